"""The load test: many copies of a cell on the clock, and the search for the most copies that meet their deadlines.

The cells are numbered from 0, and may be divided among several emulator processes. A barrier makes the processes start
together, and breaking it stops all of them.
"""

import contextlib
import multiprocessing
import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing.synchronize import Barrier
from threading import BrokenBarrierError
from typing import NamedTuple

from emulator.radio.uplink import Uplink
from emulator.runs.clock import START_DELAY_SECONDS, ClockedCell, play_on_clock
from emulator.runs.run import prepared
from emulator.runs.target import Target, temporary_cell
from emulator.scenarios.scenario import Scenario
from emulator.statistics.bounds import plain_bound
from emulator.statistics.latencies import Latencies
from emulator.statistics.means import ratio
from emulator.statistics.summaries import Deadlines, LoadSearch, LoadSummary
from emulator.statistics.verdicts import LimitCounts, judge_cells, limit_counts_of
from scheduler.errors import InputError, ServiceError

# An emulator that is this far behind its own clock will not catch up, and would measure only its own speed.
_MAX_LAG_SECONDS = 2.0
# A process that used this share of a core was the bottleneck, since Python cannot use much more than one core.
_MAX_CPU_SHARE = 0.9
# Up to this share of missed deadlines, late reports are too few to call the emulator the bottleneck.
_NEGLIGIBLE_MISSED_SHARE = 0.001
# A test must last this many TDD frames, or it has too few slots to measure.
_MIN_FRAMES = 50
# A duration of this share of the minimum is accepted, so that the rounded minimum in the message is itself valid.
_MIN_DURATION_TOLERANCE = 0.999
# How often a process reports its progress, and checks whether another process has failed.
_CHECK_SECONDS = 0.25
# A search ends when it knows the number of cells to within one part in this many. More precision costs more trials.
_SEARCH_PRECISION = 20


@dataclass(frozen=True)
class LoadTest:
    """The settings of a load test, apart from the number of cells."""

    scenario: Scenario
    seconds: float  # the measured time
    warmup_seconds: float
    processes: int
    seed: int  # that of cell 0; each further cell takes the next seed

    def __post_init__(self) -> None:
        radio = self.scenario.radio
        min_seconds = _MIN_FRAMES * len(radio.tdd) * (radio.slot_duration or 0)
        if self.seconds < _MIN_DURATION_TOLERANCE * min_seconds:
            raise InputError(f"--duration: too few slots to measure; give at least {min_seconds:g}s")


class _ProcessCounts(NamedTuple):
    """What one emulator process counted in the measured slots, summed over its cells."""

    latencies: Latencies
    reported_slots: int
    disconnected_slots: int
    missed_slots: int
    missed_after_late_send: int
    total_age_sum: float  # the total age, summed over the slots
    bound_sum: float  # the plain bound, summed over the slots
    seconds: float  # the time that the measured slots took
    cpu_share: float  # the share of a core that the process used
    stopped_early: bool
    limit_counts: dict[int, LimitCounts]  # by the number of the cell


def measure_load(test: LoadTest, cell_count: int, target: Target, advance: Callable[[float], None]) -> LoadSummary:
    """Play `cell_count` cells against a running scheduler. `advance` is given the seconds that have passed."""
    process_count = min(test.processes, cell_count)
    cells_by_process = [range(first, cell_count, process_count) for first in range(process_count)]
    if process_count == 1:
        counts = [_play_cells(test, cells_by_process[0], target, None, advance)]
    else:
        counts = _play_in_processes(test, cells_by_process, target, advance)
    return _summarise(test, cell_count, counts)


def search_load(measure: Callable[[int], LoadSummary], first_count: int, max_missed_share: float) -> LoadSearch:
    """Find the most cells that miss at most `max_missed_share` of their deadlines. `measure` runs one trial.

    The number of cells is doubled from `first_count` until a trial fails, and then found by bisection.
    """
    trials: list[LoadSummary] = []
    best_trial: LoadSummary | None = None
    most_passing = 0
    least_failing: int | None = None
    cell_count = first_count
    while least_failing is None or least_failing - most_passing > max(1, most_passing // _SEARCH_PRECISION):
        try:
            trial = measure(cell_count)
        except ServiceError as error:
            if error.status != "RESOURCE_EXHAUSTED" or not trials:
                raise
            raise InputError(f"{most_passing} cells met the deadline, and {cell_count} are refused: {error}") from None
        if trial.deadlines.disconnected_slots:
            message = f"the scheduler was lost under {cell_count} cells; {most_passing} had met the deadline"
            raise ServiceError("UNAVAILABLE", message)
        trials.append(replace(trial, source_limits=[]))
        if trial.deadlines.missed_share <= max_missed_share and not trial.stopped_early:
            most_passing = cell_count
            best_trial = trial
        else:
            least_failing = cell_count
            emulator_limited = trial.emulator_limited
        cell_count = 2 * cell_count if least_failing is None else (most_passing + least_failing) // 2
    # The smallest trial that failed shows whether the emulator or the scheduler limited the search.
    return LoadSearch(replace(best_trial or trial, emulator_limited=emulator_limited), most_passing, trials)


def _summarise(test: LoadTest, cell_count: int, counts: Sequence[_ProcessCounts]) -> LoadSummary:
    """Combine the counts of all processes, and decide whether the emulator itself was the bottleneck."""
    latencies = Latencies()
    limit_counts: dict[int, LimitCounts] = {}
    for each in counts:
        latencies.merge(each.latencies)
        limit_counts |= each.limit_counts
    verdict, source_limits = judge_cells(test.scenario.cell, [limit_counts[number] for number in range(cell_count)])

    reported_slots = sum(each.reported_slots for each in counts)
    missed_slots = sum(each.missed_slots for each in counts)
    cpu_share = max(each.cpu_share for each in counts)
    stopped_early = any(each.stopped_early for each in counts)
    misses_are_notable = missed_slots > _NEGLIGIBLE_MISSED_SHARE * reported_slots
    most_were_sent_late = sum(each.missed_after_late_send for each in counts) > missed_slots / 2
    radio = test.scenario.radio
    return LoadSummary(
        deadlines=Deadlines(
            round_trip_us=latencies.microseconds(),
            missed_deadlines=missed_slots,
            missed_share=ratio(missed_slots, reported_slots),
            disconnected_slots=sum(each.disconnected_slots for each in counts),
        ),
        cells=cell_count,
        sources=test.scenario.cell.source_count,
        slot_duration_us=1e6 * (radio.slot_duration or 0),
        slots_ahead=radio.ahead,
        slots=reported_slots,
        slots_per_second=sum(ratio(each.reported_slots, each.seconds) for each in counts),
        gap=ratio(sum(each.total_age_sum for each in counts), sum(each.bound_sum for each in counts)) - 1,
        emulator_cpu=cpu_share,
        emulator_limited=stopped_early or cpu_share > _MAX_CPU_SHARE or (misses_are_notable and most_were_sent_late),
        stopped_early=stopped_early,
        verdict=verdict,
        source_limits=source_limits,
    )


def _play_in_processes(
    test: LoadTest, cells_by_process: list[range], target: Target, advance: Callable[[float], None]
) -> list[_ProcessCounts]:
    """Play the first range of cell numbers in this process, and each of the others in a worker process."""
    own_cells, *worker_cells = cells_by_process
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(len(cells_by_process))
    with ProcessPoolExecutor(len(worker_cells), context, _store_worker_barrier, (barrier,)) as pool:
        # The workers inherit the ignored signal, so that only this process handles Ctrl-C.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            workers = [pool.submit(_play_as_worker, test, numbers, target) for numbers in worker_cells]
        finally:
            signal.signal(signal.SIGINT, handler)
        try:
            own_counts = _play_cells(test, own_cells, target, barrier, advance)
            return [own_counts, *(worker.result() for worker in workers)]
        except BrokenBarrierError:
            # A worker failed and broke the barrier. Its own error says why.
            errors = (worker.exception() for worker in workers)
            raise next(error for error in errors if error and not isinstance(error, BrokenBarrierError)) from None
        finally:
            barrier.abort()


# A barrier can be passed to a worker process only when that starts, and not with a task. So the worker stores it here.
_worker_barrier: Barrier | None = None


def _store_worker_barrier(barrier: Barrier) -> None:
    global _worker_barrier
    _worker_barrier = barrier


def _play_as_worker(test: LoadTest, cell_numbers: range, target: Target) -> _ProcessCounts:
    return _play_cells(test, cell_numbers, target, _worker_barrier, None)


def _play_cells(
    test: LoadTest,
    cell_numbers: range,
    target: Target,
    barrier: Barrier | None,
    advance: Callable[[float], None] | None,
) -> _ProcessCounts:
    """Create this process's cells on the scheduler, play them once all processes are ready, and delete them."""
    slot_duration = test.scenario.radio.slot_duration
    assert slot_duration is not None
    warmup = round(test.warmup_seconds / slot_duration)
    slots = round(test.seconds / slot_duration)

    def break_barrier_on_error(error_type: type[BaseException] | None, *_: object) -> None:
        # Otherwise the other processes would wait for this one, or play on without it.
        if error_type is not None and barrier is not None:
            barrier.abort()

    with contextlib.ExitStack() as stack:
        stack.push(break_barrier_on_error)
        cells = []
        for number in cell_numbers:
            client = stack.enter_context(target.connect())
            scenario = stack.enter_context(temporary_cell(client, prepared(test.scenario)))
            uplink = Uplink(scenario, test.seed + number, warmup, slots)
            cells.append(stack.enter_context(contextlib.closing(ClockedCell(client, uplink))))
        if barrier is not None:
            barrier.wait()
        start = time.monotonic() + START_DELAY_SECONDS
        cpu_start = time.process_time()
        steps = _play_until_behind(cells, start, barrier, advance)
        seconds = time.monotonic() - start
        cpu_seconds = time.process_time() - cpu_start
        # The cells are closed before any is deleted, so that the deletions do not add to unanswered round trips.
        for cell in cells:
            cell.close()

    measured_slots = max(0, steps - cells[0].ahead - warmup)
    latencies = Latencies()
    for cell in cells:
        latencies.merge(cell.latencies)
    return _ProcessCounts(
        latencies=latencies,
        reported_slots=sum(cell.reported_slots for cell in cells),
        disconnected_slots=sum(cell.disconnected_slots for cell in cells),
        missed_slots=sum(cell.missed_slots for cell in cells),
        missed_after_late_send=sum(cell.missed_after_late_send for cell in cells),
        total_age_sum=sum(float(cell.uplink.world.air.head["total_age"][0]) for cell in cells),
        bound_sum=plain_bound(cells[0].uplink).time_average() * measured_slots * len(cells),
        seconds=seconds * measured_slots / steps,
        cpu_share=cpu_seconds / seconds,
        stopped_early=measured_slots < slots,
        limit_counts={number: limit_counts_of(cell.uplink) for number, cell in zip(cell_numbers, cells, strict=True)},
    )


def _play_until_behind(
    cells: Sequence[ClockedCell], start: float, barrier: Barrier | None, advance: Callable[[float], None] | None
) -> int:
    """Play the cells until they end or the emulator is too far behind its clock. Returns the steps that were played.

    Raises `BrokenBarrierError` if another process has failed.
    """
    slot_duration = cells[0].slot_duration
    steps_per_check = max(1, round(_CHECK_SECONDS / slot_duration))
    steps = 0

    def after_step(step: int) -> bool:
        nonlocal steps
        steps = step + 1
        if steps % steps_per_check == 0:
            if barrier is not None and barrier.broken:
                raise BrokenBarrierError
            if advance is not None:
                advance(steps_per_check * slot_duration)
        return time.monotonic() > start + steps * slot_duration + _MAX_LAG_SECONDS

    play_on_clock(cells, start, after_step)
    return steps
