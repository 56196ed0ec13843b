"""What every benchmark shares: its rows of results, timing in turns, and cells in full swing."""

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


def in_turns(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each one's median time. Taking turns makes a change in the machine's speed hit all alike."""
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
        self._seconds_for_repeats = 0.0 if short else 60.0  # of the whole run, so that it ends on a busy host too
        self.disturbed = False  # a measurement had to be kept all the same

    def count(self, full: int) -> int:
        return math.ceil(full / 4) if self._short else full

    def undisturbed(self, measure: Callable[[], T]) -> T:
        """Measure again if a virtual machine's host took over 1% of its processors meanwhile."""
        while True:
            started, before = time.monotonic(), _stolen_seconds()
            result = measure()
            seconds = time.monotonic() - started
            share = (_stolen_seconds() - before) / seconds / (os.cpu_count() or 1)
            if share <= 0.01:
                return result
            if seconds > self._seconds_for_repeats:
                self.disturbed = True
                return result
            self._seconds_for_repeats -= seconds


def _stolen_seconds() -> float:
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def played(scenario: Scenario, warmup: int, slots: int) -> Iterator[tuple[Core, float]]:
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
