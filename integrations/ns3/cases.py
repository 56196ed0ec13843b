"""What is compared: the cases, and each scheduler's settings in them."""

from collections.abc import Mapping
from typing import NamedTuple

from harness import STOCK, attribute

Settings = Mapping[str, object]  # attributes, by name

SCHEDULERS = ("stock", "round-robin", "swim")


class Case(NamedTuple):
    title: str
    options: tuple[str, ...]
    # The best that was found for each, on the very seeds that are then measured. `compare.py --tune` looks again.
    stock: Settings
    round_robin: Settings
    swim: Settings

    def settings(self, scheduler: str) -> Settings:
        return {"stock": self.stock, "round-robin": self.round_robin, "swim": self.swim}[scheduler]

    def command(self, scheduler: str, settings: Settings) -> list[str]:
        choice = STOCK if scheduler == "stock" else attribute("Policy", scheduler)
        return [*self.options, choice, *(attribute(name, value) for name, value in settings.items())]


def _stock(offset: int, harq: bool = True) -> Settings:
    return {"SrsOffset": offset, "HarqEnabled": str(harq).lower()}


def _adapter(layout: str, pieces: int = 3) -> Settings:
    return {"Layout": layout, "MaxPieces": pieces}


_DEEP = "--queue=10240"  # ns-3's default

CASES = {
    "static": Case("Latest sample, static channel", ("--doppler=0",), _stock(14), _adapter("1"), _adapter("1")),
    "5hz": Case("Latest sample, 5 Hz", (), _stock(14), _adapter("1", 1), _adapter("1")),
    "70hz": Case("Latest sample, 70 Hz", ("--doppler=70",), _stock(15), _adapter("1", 1), _adapter("2")),
    "20ms": Case("A sample every 20 ms", ("--period=20",), _stock(12), _adapter("3"), _adapter("1,1,3")),
    "queue-7ms": Case("Deep queue, every 7 ms", ("--period=7", _DEEP), _stock(16, False), _adapter("2"), _adapter("1")),
    "queue-5ms": Case(
        "Deep queue, every 5 ms, 15–30 dB",
        ("--period=5", _DEEP, "--minSnr=15", "--maxSnr=30"),
        _stock(10, False),
        _adapter("1"),
        _adapter("1"),
    ),
}


def candidates(case: Case, scheduler: str) -> list[Settings]:
    """What `--tune` tries. For the stock scheduler these are the neighbours of its present settings."""
    if scheduler == "stock":
        offset = int(str(case.stock["SrsOffset"]))
        return [_stock(offset + step, harq) for harq in (True, False) for step in (-1, 0, 1)]
    return [_adapter(layout, pieces) for layout in ("1", "1,1,3", "2", "3") for pieces in (1, 3)]
