"""Today's code beside the release's: the time of a slot in the engine, and of a server's start."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.macs import Clock, Contender, take_turns
from benchmarks.measure import Effort, Row, microseconds, ratio, resident_bytes
from benchmarks.processes import ROOT, python, release_tree, scheduler
from emulator.scenarios.scenario import load_scenario


def slot(effort: Effort) -> Iterator[Row]:
    cell = load_scenario("large").cell.model_dump_json(exclude_none=True)
    script = ROOT / "benchmarks/engine_slots.py"
    with python(ROOT, script) as ours, python(release_tree(), script) as release:
        times: dict[object, list[float]] = {ours: [], release: []}
        for engine in (ours, release):
            engine.tell(cell)
            engine.ask("3000")
        for _ in range(effort.count(60)):
            for engine in (ours, release):
                times[engine] += map(float, engine.ask("500").split())
    for label, summary in (("median", statistics.median), ("mean with the refreshes", statistics.fmean)):
        now, then = summary(times[ours]), summary(times[release])
        work = f"A slot of large in the engine, {label}"
        yield ratio(work, microseconds(now), f"release {microseconds(then)}", now / then, 1.3)


def _time_to_healthy(tree: Path, cache: str) -> float:
    started = time.perf_counter()
    with scheduler(tree, {"NUMBA_CACHE_DIR": cache}):
        return time.perf_counter() - started


def start(effort: Effort) -> Iterator[Row]:
    trees = ROOT, release_tree()
    with tempfile.TemporaryDirectory() as our_cache, tempfile.TemporaryDirectory() as their_cache:
        # Compiling takes one core and too long for turns, so the two run side by side.
        with ThreadPoolExecutor() as pool:
            now, then = pool.map(_time_to_healthy, trees, (our_cache, their_cache))
        yield ratio("Start to healthy, compiling", f"{now:.1f} s", f"release {then:.1f} s", now / then, 1.2)
        cached = statistics.median(_time_to_healthy(ROOT, our_cache) for _ in range(effort.count(5)))
        yield Row("Start to healthy, cached", f"{cached:.2f} s", target="< 2 s", met=cached < 2)
    with scheduler() as server:
        take_turns(load_scenario("large"), Clock(500), {"ours": Contender(server, "socket", "alone")}, 1, effort)
        size = resident_bytes(server.pid) / 1e6
    yield Row("Resident memory, large", f"{size:.0f} MB", target="< 400 MB", met=size < 400)
