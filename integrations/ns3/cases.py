"""What is compared: the cases, and the stock scheduler's settings in them."""

from collections.abc import Mapping
from typing import NamedTuple

from harness import STOCK, attribute

Settings = Mapping[str, object]  # attributes, by name

SCHEDULERS = ("stock", "round-robin", "swim")


class Case(NamedTuple):
    title: str
    options: tuple[str, ...]
    stock: Settings  # the best that `compare.py --tune` finds, on other seeds than are measured

    def settings(self, scheduler: str) -> Settings:
        """The attributes to set. Only the stock scheduler is tuned; the adapter keeps its defaults in every case."""
        return self.stock if scheduler == "stock" else {}

    def command(self, scheduler: str, settings: Settings) -> list[str]:
        choice = STOCK if scheduler == "stock" else attribute("Policy", scheduler)
        return [*self.options, choice, *(attribute(name, value) for name, value in settings.items())]


def _stock(offset: int, harq: bool = True) -> Settings:
    return {"SrsOffset": offset, "HarqEnabled": str(harq).lower()}


_DEEP = "--queue=10240"  # ns-3's default

CASES = {
    "static": Case("Latest sample, static channel", ("--doppler=0",), _stock(14)),
    "5hz": Case("Latest sample, 5 Hz", (), _stock(14)),
    "70hz": Case("Latest sample, 70 Hz", ("--doppler=70",), _stock(16)),
    "20ms": Case("A sample every 20 ms", ("--period=20",), _stock(12)),
    "queue-7ms": Case("Deep queue, every 7 ms", ("--period=7", _DEEP), _stock(16, False)),
    "queue-5ms": Case(
        "Deep queue, every 5 ms, 15–30 dB",
        ("--period=5", _DEEP, "--minSnr=15", "--maxSnr=30"),
        _stock(10, False),
    ),
}


def neighbours(case: Case) -> list[Settings]:
    """What `--tune` tries for the stock scheduler."""
    offset = int(str(case.stock["SrsOffset"]))
    return [_stock(offset + step, harq) for harq in (True, False) for step in (-1, 0, 1)]
