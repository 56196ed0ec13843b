"""How time and memory grow with the sources, and that neither grows with churn."""

import itertools
import statistics
import tracemalloc
from collections.abc import Iterator

from benchmarks.measure import Effort, Row, microseconds, ratio, resident_bytes, run_engine
from emulator.scenarios.scenario import Scenario, load_scenario
from scheduler.engine.core import Core

_CHURN_BLOCK_SLOTS = 5000  # Time and memory are sampled once for each block of this many slots.
_COMPARED_BLOCKS = 10  # The time of this many blocks at the end is compared with that of as many at the start.


def _engine_bytes(scenario: Scenario) -> int:
    """All that a cell allocates at its peak, whether or not it is ever touched."""
    tracemalloc.start()
    Core(scenario.cell)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _growth(work: str, small: str, large: str, result: float) -> Row:
    return ratio(f"{work}, 100,000 sources", large, f"10,000 sources {small}", result)


def sources(effort: Effort) -> Iterator[Row]:
    """A slot's time and a cell's memory with 100,000 sources, as multiples of those with 10,000."""
    scenarios = [load_scenario("paper").scaled(scale) for scale in (200, 2000)]
    runs = [run_engine(scenario, 300, 500) for scenario in scenarios]
    times: tuple[list[float], list[float]] = [], []
    for _ in range(effort.count(10)):
        for run, measured in zip(runs, times, strict=True):
            measured += [seconds for _, seconds in itertools.islice(run, 50)]
    small, large = map(statistics.median, times)
    yield _growth("Time a slot", microseconds(small), microseconds(large), large / small)
    small, large = map(_engine_bytes, scenarios)
    yield _growth("Memory", f"{small / 1e6:.1f} MB", f"{large / 1e6:.1f} MB", large / small)


def churn(effort: Effort) -> Iterator[Row]:
    """A slot's time and the resident memory after a long run that replaces a source every 10 slots."""
    blocks = effort.count(100)
    run = run_engine(load_scenario("paper").with_radio(replace_every=10), 0, _CHURN_BLOCK_SLOTS * blocks)
    times = []
    sizes = []
    for _ in range(blocks):
        times.append(statistics.median(seconds for _, seconds in itertools.islice(run, _CHURN_BLOCK_SLOTS)))
        sizes.append(resident_bytes())
    first = statistics.median(times[:_COMPARED_BLOCKS])
    last = statistics.median(times[-_COMPARED_BLOCKS:])
    work = f"after {_CHURN_BLOCK_SLOTS * blocks:,} slots of churn"
    yield Row(f"Time a slot {work}", microseconds(last), f"at first {microseconds(first)}", f"{last / first:.2f}×")
    yield Row(
        f"Memory {work}",
        f"{sizes[-1] / 1e6:.1f} MB",
        f"at first {sizes[1] / 1e6:.1f} MB",
        f"{sizes[-1] / sizes[1]:.3f}×",
    )
