"""What every benchmark shares: its rows of results, alternating timings, and a warmed-up engine."""

import math
import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from emulator.radio.uplink import Uplink
from emulator.scenarios.scenario import Scenario
from scheduler.engine.core import Core

T = TypeVar("T")

PERCENTILES = {"median": 50, "99th percentile": 99}
# The slots that a cell runs before its state is used, so that its ages and dual costs have settled.
WARM_UP_SLOTS = 2000

# A short run does this fraction of the work.
_SHORT_SHARE = 0.25
# The time that a whole run may spend on repeating disturbed measurements, so that it ends on a busy host too.
_REPEAT_SECONDS = 60.0
# A measurement is disturbed if a virtual machine's host took more than this share of its processors meanwhile.
_MAX_STOLEN_SHARE = 0.01


class Row(NamedTuple):
    work: str
    ours: str
    beside: str = ""
    result: str = ""


def microseconds(seconds: float) -> str:
    return f"{1e6 * seconds:,.{1 if seconds < 1e-4 else 0}f} µs"


def ratio(work: str, ours: str, beside: str, result: float) -> Row:
    return Row(work, ours, beside, f"{result:.2f}×")


def speed_up(work: str, ours: float, peers: Mapping[str, float]) -> Row:
    factor = min(peers.values()) / ours
    beside = "; ".join(f"{name} {microseconds(seconds)}" for name, seconds in sorted(peers.items(), key=lambda p: p[1]))
    return Row(work, microseconds(ours), beside, f"{factor:,.1f}× faster")


def time_alternately(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each contender's median time. They alternate, so that a change in the machine's speed affects all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            started = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(each) for name, each in times.items()}


class Effort:
    """How long to measure."""

    def __init__(self, short: bool) -> None:
        self._short = short
        self._seconds_for_repeats = 0.0 if short else _REPEAT_SECONDS
        self.disturbed = False  # whether a disturbed measurement had to be kept

    def count(self, full: int) -> int:
        """The repetitions to make, given those of a full run."""
        return math.ceil(full * _SHORT_SHARE) if self._short else full

    def undisturbed(self, measure: Callable[[], T]) -> T:
        """Repeat a measurement until it is not disturbed, or the time for repeats is used up. Returns the last one."""
        while True:
            started = time.monotonic()
            before = _stolen_seconds()
            result = measure()
            seconds = time.monotonic() - started
            share = (_stolen_seconds() - before) / seconds / (os.cpu_count() or 1)
            if share <= _MAX_STOLEN_SHARE:
                return result
            if seconds > self._seconds_for_repeats:
                self.disturbed = True
                return result
            self._seconds_for_repeats -= seconds


def _stolen_seconds() -> float:
    """Linux's steal time since boot: how long the host ran something else while this machine had work."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def run_engine(scenario: Scenario, warmup: int, slots: int) -> Iterator[tuple[Core, float]]:
    """The engine after each slot that follows the warm-up, and the time that the slot took."""
    uplink = Uplink(scenario, 0, warmup, slots)
    core = Core(uplink.world.told)
    for slot in range(warmup + slots):
        uplink.world.advance(slot)
        report = uplink.report(slot)
        assert report is not None
        started = time.perf_counter()
        assignment = core.decide(report)
        seconds = time.perf_counter() - started
        uplink.transmit(slot, assignment)
        if slot >= warmup:
            yield core, seconds
        if core.refresh_due:
            core.finish_refresh(core.begin_refresh()())


def resident_bytes(pid: int | str = "self") -> int:
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().partition("VmRSS:")[2].split()[0])
