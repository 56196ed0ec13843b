"""What recording costs a slot and a disk, and what reading a recording takes."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.macs import Clock, Contender, run_in_turns
from benchmarks.measure import PERCENTILES, Effort, Row, microseconds, ratio
from benchmarks.processes import ROOT, python, scheduler
from emulator.runs.recording import Recording
from emulator.runs.run import RunPlan, run_in_process
from emulator.scenarios.scenario import load_scenario

_SLOTS_A_MINUTE = 60_000  # of 1 ms
# The command prints its own peak memory, since what `wait4` says of a child includes its parent's.
_WITH_PEAK = """
import atexit, scheduler.cli
atexit.register(lambda: print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]))
scheduler.cli.main()
"""


def round_trips(effort: Effort) -> Iterator[Row]:
    for name in ("paper", "large"):
        with (
            tempfile.TemporaryDirectory() as folder,
            scheduler(settings={"SWIM_RECORD": folder}) as recording,
            scheduler() as plain,
        ):
            contenders = {
                "with": Contender(recording, "socket", "alone"),
                "without": Contender(plain, "socket", "alone"),
            }
            times = run_in_turns(load_scenario(name), Clock(500), contenders, 12, effort)
        for label, percent in PERCENTILES.items():
            on, off = (float(np.percentile(each, percent)) for each in times.values())
            work = f"Round trip on the socket while recording, {label}, {name}"
            yield ratio(work, microseconds(on), f"without {microseconds(off)}", on / off)


def _read(path: str) -> tuple[list[dict[str, int]], float, int]:
    """Run `swim-scheduler recording`. Returns the cells that it lists, its seconds, and its peak memory in bytes."""
    started = time.perf_counter()
    with python(ROOT, "-c", _WITH_PEAK, "recording", path, "--json") as command:
        cells = json.loads(command.receive())["cells"]
        memory = 1024 * int(command.receive())
    return cells, time.perf_counter() - started, memory


def many_cells(effort: Effort) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        with scheduler(settings={"SWIM_RECORD": folder}) as server:
            contenders = {"ours": Contender(server, "socket", "alone")}
            run_in_turns(load_scenario("paper"), Clock(1000, ahead=1, cells=12), contenders, 10, effort)
            time.sleep(1)
        cells, _, _ = _read(folder)
        size = sum(each.stat().st_size for each in Path(folder).iterdir())
    reports, dropped = (sum(cell[key] for cell in cells) for key in ("reports", "dropped_reports"))
    yield Row("Reports dropped, 12 × paper, 1 ms", f"{dropped:,} of {reports:,}")
    yield Row("An hour of one such cell, with measurements", f"{size / reports * 60 * _SLOTS_A_MINUTE / 1e6:,.0f} MB")


def reading(effort: Effort) -> Iterator[Row]:
    for minutes in (1, effort.count(10)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "paper.mcap")
            with Recording(path) as recording:
                run_in_process(load_scenario("paper"), RunPlan(minutes * _SLOTS_A_MINUTE, recording=recording))
            size = path.stat().st_size
            _, seconds, memory = _read(folder)
        took = f"{seconds:.1f} s and {memory / 1e6:.0f} MB"
        yield Row(f"Reading {minutes} min of paper", took, result=f"{size * 60 / minutes / 1e6:,.0f} MB an hour")
