"""One server process: how soon it is healthy, how large it is, and how many cells it holds."""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

from benchmarks.measure import Row, resident_bytes, undisturbed
from emulator.runs.load import Load, measure_load, search_load
from emulator.runs.own_scheduler import own_scheduler
from emulator.runs.run import Length, run_over_grpc
from emulator.runs.target import Target
from emulator.scenarios.scenario import load_scenario


def _time_to_healthy() -> float:
    started = time.perf_counter()
    with own_scheduler():
        return time.perf_counter() - started


def start() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        yield Row("Start to healthy, cold", f"{_time_to_healthy():.1f} s")
        cached = statistics.median(_time_to_healthy() for _ in range(5))
        yield Row("Start to healthy, cached", f"{cached:.2f} s", target="< 2 s", met=cached < 2)
        with own_scheduler() as server:
            run_over_grpc(load_scenario("large").with_radio(learn=True), Length(5000), Target(server.listen), "large")
            size = resident_bytes(server.pid) / 1e6
        yield Row("Resident memory, large", f"{size:.0f} MB", target="< 400 MB", met=size < 400)


def cells() -> Iterator[Row]:
    with own_scheduler() as server:
        for duration, ahead in (("1ms", 1), ("1ms", 4), ("10ms", 1)):
            load = Load(load_scenario("paper").with_radio(slot_duration=duration, slots_ahead=ahead), 5, 1, 1, 0)

            def measure(count: int, load: Load = load) -> dict[str, Any]:
                return undisturbed(lambda: measure_load(load, count, Target(server.listen), lambda _: None))

            found = search_load(measure, 1, 0.01)
            limit = "the emulator was the limit" if found["emulator_limited"] else ""
            missed = f"{found['missed_share']:.2%} missed with {found['cells']}"
            yield Row(f"Paper cells at {duration}, asked {ahead} ahead", str(found["max_cells"]), limit, missed)
