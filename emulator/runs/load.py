"""The load test: many cells on the clock, and the search for the most that meet their deadlines."""

import contextlib
import multiprocessing
import signal
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing.synchronize import Barrier
from threading import BrokenBarrierError
from typing import NamedTuple

from emulator.radio.uplink import Uplink
from emulator.runs.clock import ClockedCell, play_on_clock
from emulator.runs.run import prepared
from emulator.runs.target import Target, borrowed_cell
from emulator.scenarios.scenario import Scenario
from emulator.statistics.bounds import over_stretches, plain_bound, time_average
from emulator.statistics.latencies import Latencies
from emulator.statistics.summaries import LimitCounts, LoadSearch, LoadSummary, ratio
from emulator.statistics.verdicts import judge_cells, limit_counts_of
from scheduler.errors import InputError, ServiceError

# An emulator that is this far behind its own clock will not catch up, and measures nothing but itself.
_GIVE_UP_SECONDS = 2.0
# One Python process cannot use much more than one core.
_BUSY_SHARE = 0.9
_FEWEST_FRAMES = 50


@dataclass(frozen=True)
class Load:
    scenario: Scenario
    seconds: float
    warmup_seconds: float
    processes: int
    seed: int

    def __post_init__(self) -> None:
        radio = self.scenario.radio
        least = _FEWEST_FRAMES * len(radio.tdd) * (radio.slot_duration or 0)
        if self.seconds < 0.999 * least:
            raise InputError(f"--duration: too few slots to measure; give at least {least:g}s")


class _Tally(NamedTuple):
    """Of one process."""

    latencies: Latencies
    asked: int
    disconnected: int
    missed: int
    missed_after_late_send: int
    total_age: float  # summed over slots and cells
    bound: float  # likewise
    seconds: float
    busy_share: float
    gave_up: bool
    limit_counts: dict[int, LimitCounts]  # by the number of the cell


def measure_load(load: Load, cells: int, target: Target, advance: Callable[[float], None]) -> LoadSummary:
    """`advance` is given the seconds that have passed."""
    processes = min(load.processes, cells)
    shares = [range(first, cells, processes) for first in range(processes)]
    if processes == 1:
        tallies = [_play(load, shares[0], target, None, advance)]
    else:
        tallies = _play_in_processes(load, shares, target, advance)
    latencies, radio = Latencies(), load.scenario.radio
    for tally in tallies:
        latencies.merge(tally.latencies)
    asked, missed = sum(each.asked for each in tallies), sum(each.missed for each in tallies)
    busy_share, gave_up = max(each.busy_share for each in tallies), any(each.gave_up for each in tallies)
    own_fault = 2 * sum(each.missed_after_late_send for each in tallies) > missed
    limit_counts = {number: counts for tally in tallies for number, counts in tally.limit_counts.items()}
    verdict, source_limits = judge_cells(load.scenario.cell, [limit_counts[number] for number in range(cells)])
    return LoadSummary(
        cells=cells,
        sources=load.scenario.cell.source_count,
        slot_duration_us=1e6 * (radio.slot_duration or 0),
        slots_ahead=radio.ahead,
        slots=asked,
        slots_per_second=sum(ratio(each.asked, each.seconds) for each in tallies),
        round_trip_us=latencies.microseconds(),
        missed_deadlines=missed,
        missed_share=ratio(missed, asked),
        disconnected_slots=sum(each.disconnected for each in tallies),
        gap=ratio(sum(each.total_age for each in tallies), sum(each.bound for each in tallies)) - 1,
        emulator_cpu=busy_share,
        emulator_limited=gave_up or busy_share > _BUSY_SHARE or (own_fault and missed > 0.001 * asked),
        stopped_early=gave_up,
        verdict=verdict,
        source_limits=source_limits,
    )


def search_load(measure: Callable[[int], LoadSummary], first: int, max_missed: float) -> LoadSearch:
    """Double the cells until too many deadlines are missed, then halve the interval, to within 5%."""
    trials: list[LoadSummary] = []
    cells, good, bad = first, 0, None
    best: LoadSummary | None = None
    while bad is None or bad - good > max(1, good // 20):
        try:
            trial = measure(cells)
        except ServiceError as error:
            if error.status != "RESOURCE_EXHAUSTED" or not trials:
                raise
            raise InputError(f"{good} cells met the deadline, and {cells} are refused: {error}") from None
        if trial.disconnected_slots:
            raise ServiceError(
                "UNAVAILABLE", f"the scheduler was lost under {cells} cells; {good} had met the deadline"
            )
        trials.append(replace(trial, source_limits=[]))
        if trial.missed_share <= max_missed and not trial.stopped_early:
            good, best = cells, trial
        else:
            bad, limited = cells, trial.emulator_limited
        cells = 2 * cells if bad is None else (good + bad) // 2
    chosen = replace(best or trial, emulator_limited=limited)
    return LoadSearch(**vars(chosen), max_cells=good, trials=trials)


def _play_in_processes(
    load: Load, shares: list[range], target: Target, advance: Callable[[float], None]
) -> list[_Tally]:
    context = multiprocessing.get_context("spawn")
    ready = context.Barrier(len(shares))
    with ProcessPoolExecutor(len(shares) - 1, context, _join_test, (ready,)) as pool:
        # Workers inherit this, and so leave Ctrl-C to us.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            others = [pool.submit(_play_as_worker, load, share, target) for share in shares[1:]]
        finally:
            signal.signal(signal.SIGINT, handler)
        try:
            return [_play(load, shares[0], target, ready, advance), *(each.result() for each in others)]
        except BrokenBarrierError:
            errors = (each.exception() for each in others)
            raise next(each for each in errors if each and not isinstance(each, BrokenBarrierError)) from None
        finally:
            ready.abort()


# A barrier reaches a worker only as it starts.
_barriers: list[Barrier] = []


def _join_test(ready: Barrier) -> None:
    _barriers.append(ready)


def _play_as_worker(load: Load, numbers: range, target: Target) -> _Tally:
    return _play(load, numbers, target, _barriers[0], None)


def _play(
    load: Load, numbers: range, target: Target, ready: Barrier | None, advance: Callable[[float], None] | None
) -> _Tally:
    duration = load.scenario.radio.slot_duration
    assert duration is not None
    warmup, slots = round(load.warmup_seconds / duration), round(load.seconds / duration)
    with contextlib.ExitStack() as stack:
        if ready is not None:
            # Or the other processes would wait for one that failed, or play on without it.
            stack.push(lambda failure, *_: ready.abort() if failure else None)
        cells = []
        for number in numbers:
            client = stack.enter_context(target.connect())
            scenario = stack.enter_context(borrowed_cell(client, prepared(load.scenario)))
            uplink = Uplink(scenario, load.seed + number, warmup, slots)
            cells.append(stack.enter_context(contextlib.closing(ClockedCell(client, uplink))))
        if ready is not None:
            ready.wait()
        start, used, steps = time.monotonic() + 0.01, time.process_time(), 0
        every = max(1, round(0.25 / duration))

        def after_step(step: int) -> bool:
            nonlocal steps
            steps = step + 1
            if steps % every == 0:
                if ready is not None and ready.broken:
                    raise BrokenBarrierError
                if advance is not None:
                    advance(every * duration)
            return time.monotonic() > start + steps * duration + _GIVE_UP_SECONDS

        play_on_clock(cells, start, after_step)
        seconds, used = time.monotonic() - start, time.process_time() - used
        for cell in cells:
            cell.close()
    played = max(0, steps - cells[0].ahead - warmup)
    latencies = Latencies()
    for cell in cells:
        latencies.merge(cell.latencies)
    return _Tally(
        latencies,
        sum(cell.asked for cell in cells),
        sum(cell.disconnected for cell in cells),
        sum(cell.missed for cell in cells),
        sum(cell.missed_after_late_send for cell in cells),
        sum(float(cell.uplink.world.air.head["total_age"][0]) for cell in cells),
        time_average(*over_stretches(cells[0].uplink, plain_bound)) * played * len(cells),
        seconds * played / steps,
        used / seconds,
        played < slots,
        {number: limit_counts_of(cell.uplink) for number, cell in zip(numbers, cells, strict=True)},
    )
