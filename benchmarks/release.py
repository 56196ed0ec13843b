"""Today's code beside the release's: the time of a slot in the engine, and of a server's start."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.macs import Clock, Contender, run_in_turns
from benchmarks.measure import Effort, Row, microseconds, ratio, resident_bytes
from benchmarks.processes import ROOT, python, release_tree, scheduler
from emulator.scenarios.scenario import load_scenario

# Slots. It is somewhat above the ages at which the sources of `large` are granted anyway, so that most limits bind.
_AGE_LIMIT = 78
_WARM_UP_SLOTS = 20_000
_SLOTS_PER_TURN = 500  # The engines alternate after this many slots.


def slot(effort: Effort) -> Iterator[Row]:
    cell = load_scenario("large").cell
    limited = cell.replace(groups=[{**dict(group), "age_limit": _AGE_LIMIT} for group in cell.groups])
    script = ROOT / "benchmarks/engine_slots.py"
    with python(ROOT, script) as ours, python(release_tree(), script) as release, python(ROOT, script) as with_limits:
        times: dict[object, list[float]] = {ours: [], release: [], with_limits: []}
        for engine, each in ((ours, cell), (release, cell), (with_limits, limited)):
            engine.send(each.model_dump_json(exclude_defaults=True))
            engine.ask(str(_WARM_UP_SLOTS))
        for _ in range(effort.count(60)):
            for engine in (ours, release, with_limits):
                times[engine] += map(float, engine.ask(str(_SLOTS_PER_TURN)).split())
    for label, summary in (("median", statistics.median), ("mean with the refreshes", statistics.fmean)):
        now, then, limited_time = (summary(each) for each in times.values())
        work = f"A slot of large in the engine, {label}"
        yield ratio(work, microseconds(now), f"release {microseconds(then)}", now / then)
        yield ratio(
            "The same with limits on all",
            microseconds(limited_time),
            f"without {microseconds(now)}",
            limited_time / now,
        )


def _time_to_healthy(tree: Path, cache: str) -> float:
    started = time.perf_counter()
    with scheduler(tree, {"NUMBA_CACHE_DIR": cache}):
        return time.perf_counter() - started


def start(effort: Effort) -> Iterator[Row]:
    trees = ROOT, release_tree()
    with tempfile.TemporaryDirectory() as our_cache, tempfile.TemporaryDirectory() as their_cache:
        now, then = map(_time_to_healthy, trees, (our_cache, their_cache))
        yield ratio("Start to healthy, compiling", f"{now:.1f} s", f"release {then:.1f} s", now / then)
        cached = statistics.median(_time_to_healthy(ROOT, our_cache) for _ in range(effort.count(5)))
        yield Row("Start to healthy, cached", f"{cached:.2f} s")
    with scheduler() as server:
        run_in_turns(load_scenario("large"), Clock(500), {"ours": Contender(server, "socket", "alone")}, 1, effort)
        size = resident_bytes(server.pid) / 1e6
    yield Row("Resident memory, large", f"{size:.0f} MB")
