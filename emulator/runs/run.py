"""One run of a scenario: against an engine in this process or a scheduler process, in lock step or on the clock."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emulator.radio.uplink import Uplink
from emulator.runs.clock import START_DELAY_SECONDS, ClockedCell, play_on_clock
from emulator.runs.recording import Recording
from emulator.runs.target import Target, temporary_cell
from emulator.scenarios.scenario import Scenario
from emulator.statistics.ages import ages_of, distribution_of
from emulator.statistics.bounds import Steps, bounds_of
from emulator.statistics.latencies import Latencies
from emulator.statistics.means import ratio
from emulator.statistics.result import History, Result
from emulator.statistics.summaries import Deadlines, RunSummary, Setting
from emulator.statistics.verdicts import limit_counts_of
from scheduler.client.calls import Client
from scheduler.errors import InputError, ServiceError
from scheduler.files.grid_file import find_grid, load_grid
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment, Report, Snapshot
from scheduler.policies.own import load_score

# Progress is reported once in this many slots, so that it costs little beside them.
_PROGRESS_SLOTS = 250


@dataclass(frozen=True)
class RunPlan:
    """How long a scenario is played, with which seed, and what is kept of the run."""

    slots: int  # the measured slots
    warmup: int = 0  # the slots that are played before those
    seed: int = 0
    window: int | None = None  # the slots between the points of the history, or None for no history
    recording: Recording | None = None


class _HistoryPoint(NamedTuple):
    slot: int
    total_age_sum: float  # the total age, summed over the measured slots so far
    dual_costs: Future[list[float]]


class _Monitor:
    """Reports a run's progress, and collects its history.

    The dual costs are fetched on another thread, so that a run on the clock does not wait for them.
    """

    def __init__(
        self, uplink: Uplink, plan: RunPlan, snapshot: Callable[[], Snapshot], advance: Callable[[float], None]
    ) -> None:
        self._uplink = uplink
        self._plan = plan
        self._snapshot = snapshot
        self._advance = advance
        self._points: list[_HistoryPoint] = []
        self._fetcher = ThreadPoolExecutor(1)

    def note_played(self, played_slots: int) -> None:
        """Call this after each slot, with the number of slots so far."""
        if played_slots % _PROGRESS_SLOTS == 0:
            self._advance(_PROGRESS_SLOTS)
        window = self._plan.window
        measured_slots = played_slots - self._plan.warmup
        if window and measured_slots > 0 and measured_slots % window == 0:
            world = self._uplink.world
            dual_costs = self._fetcher.submit(self.dual_costs)
            if world.radio.slot_duration is None:
                # A run in lock step waits, so that the costs are those of exactly this slot.
                dual_costs.result()
            self._points.append(_HistoryPoint(played_slots, world.air.head["total_age"][0], dual_costs))

    def dual_costs(self) -> list[float]:
        """The scheduler's present dual costs. They are NaN if it is gone, which a run on the clock survives."""
        try:
            return list(self._snapshot().dual_costs.tolist())
        except ServiceError:
            return [math.nan] * len(self._uplink.world.cell.channel_types)

    def finish_history(self) -> History:
        """Wait for the last dual costs, and return the history."""
        self._fetcher.shutdown()
        tightest_bound = Steps([], [])
        if self._points:
            _, _, tightest_bound = bounds_of(self._uplink)
        total_age_sums = [0.0, *(point.total_age_sum for point in self._points)]
        return History(
            slots=np.array([point.slot for point in self._points]),
            total_ages=np.diff(total_age_sums) / (self._plan.window or 1),
            dual_costs=np.array([point.dual_costs.result() for point in self._points]),
            bound_edges=tightest_bound.edges,
            bounds=tightest_bound.values,
        )


def prepared(scenario: Scenario) -> Scenario:
    """The scenario with the cell settings that its radio needs.

    Unless the cell sets its own expiry, grants do not expire before their latest possible outcome. In lock step the
    scheduler waits for each refresh of its indices, which makes the run reproducible.
    """
    radio = scenario.radio
    expiry_slots = scenario.cell.grant_expiry_slots
    if expiry_slots == Cell.model_fields["grant_expiry_slots"].default:
        max_outcome_delay = max(radio.feedback_delay, radio.ahead) + radio.feedback_jitter + len(radio.tdd)
        expiry_slots = max(expiry_slots, max_outcome_delay)
    on_clock = radio.slot_duration is not None
    return scenario.with_cell(
        wait_for_refresh=not on_clock, grant_expiry_slots=expiry_slots, slot_duration=scenario.slot_duration
    )


def run_in_process(scenario: Scenario, plan: RunPlan, advance: Callable[[float], None] = lambda _: None) -> Result:
    """Play the scenario in lock step against an engine in this process. `advance` is given the slots played."""
    from scheduler.engine.engine import Engine

    if scenario.radio.slot_duration is not None:
        raise InputError(
            "a run on the clock needs a scheduler process; drop --in-process, or --slot-duration "
            "(--set slot_duration=1ms gives ages in time without a clock)"
        )
    uplink = Uplink(prepared(scenario), plan.seed, plan.warmup, plan.slots)
    cell = uplink.world.told
    grid = load_grid(find_grid(cell.index_table, [scenario.table_folder])) if cell.index_table else None
    own_policy = load_score(scenario.own_policy) if scenario.own_policy else None
    engine = Engine(cell, grid=grid, policy=own_policy)
    monitor = _Monitor(uplink, plan, engine.snapshot, advance)
    update_cell = functools.partial(engine.update, keep_sources=True)
    deadlines = _play_in_lock_step(uplink, engine.decide, update_cell, monitor, plan.recording)
    return _finish_run(scenario, plan, uplink, monitor, deadlines)


def run_over_grpc(
    scenario: Scenario,
    plan: RunPlan,
    target: Target,
    cell_name: str | None = None,
    advance: Callable[[float], None] = lambda _: None,
) -> Result:
    """Play the scenario against a scheduler process: on the clock if its radio has a slot duration, or in lock step.

    With a `cell_name`, the scheduler's cell of that name is replaced, and stays after the run.
    """
    with (
        target.started(scenario) as running_target,
        running_target.connect() as client,
        temporary_cell(client, prepared(scenario), cell_name) as renamed,
    ):
        name = renamed.cell.name
        uplink = Uplink(renamed, plan.seed, plan.warmup, plan.slots)
        monitor = _Monitor(uplink, plan, functools.partial(client.snapshot, name), advance)
        if scenario.radio.slot_duration is not None:
            deadlines = _play_on_clock(client, uplink, monitor, plan.recording)
        else:
            client.create_cell(uplink.world.told)
            update_cell = functools.partial(client.update_cell, keep_sources=True)
            with client.stream(name) as stream:
                deadlines = _play_in_lock_step(uplink, stream.decide, update_cell, monitor, plan.recording)
        return _finish_run(scenario, plan, uplink, monitor, deadlines)


def _play_in_lock_step(
    uplink: Uplink,
    decide: Callable[[Report], Assignment],
    update_cell: Callable[[Cell], None],
    monitor: _Monitor,
    recording: Recording | None,
) -> Deadlines:
    """Play every slot, waiting for each assignment. Returns the times that `decide` took, with no missed deadline."""
    world = uplink.world
    latencies = Latencies()
    # If the MAC changed the last assignment, the next report tells the scheduler what was sent instead.
    substitution = None
    if recording:
        recording.define(world.told)
    for slot in range(uplink.warmup + uplink.slots):
        cell_changed = world.advance(slot)
        if cell_changed:
            update_cell(world.told)
            world.confirm()
            if recording:
                recording.define(world.told)
        report = uplink.report(slot)
        if report is None:
            uplink.transmit(slot, None)
        else:
            report.substitutions = [substitution] if substitution else ()
            started = time.perf_counter()
            assignment = decide(report)
            if slot >= uplink.warmup:
                latencies.add(time.perf_counter() - started)
            substitution = uplink.transmit(slot, assignment)
            if recording:
                recording.report(report)
                recording.assignment(assignment, substitution)
        monitor.note_played(slot + 1)
    return Deadlines(latencies.microseconds(), missed_deadlines=0, missed_share=0.0, disconnected_slots=0)


def _play_on_clock(client: Client, uplink: Uplink, monitor: _Monitor, recording: Recording | None) -> Deadlines:
    """Play every slot in real time. Returns the round trips, and the deadlines that were missed."""
    with contextlib.closing(ClockedCell(client, uplink, recording)) as cell:

        def after_step(step: int) -> bool:
            if step >= cell.ahead:
                monitor.note_played(step - cell.ahead + 1)
            return False

        play_on_clock([cell], time.monotonic() + START_DELAY_SECONDS, after_step)
    return Deadlines(
        round_trip_us=cell.latencies.microseconds(),
        missed_deadlines=cell.missed_slots,
        missed_share=ratio(cell.missed_slots, cell.reported_slots),
        disconnected_slots=cell.disconnected_slots,
    )


def _finish_run(scenario: Scenario, plan: RunPlan, uplink: Uplink, monitor: _Monitor, deadlines: Deadlines) -> Result:
    """Complete any recording with the outcomes that are still to come, and compute the run's result."""
    if plan.recording:
        plan.recording.report(uplink.last_report())
    setting = Setting(
        scenario=scenario.cell.name,
        slots=plan.slots,
        warmup=plan.warmup,
        feedback_delay=scenario.radio.delay,
        slot_duration_us=1e6 * scenario.slot_duration if scenario.slot_duration else None,
        age_limit=scenario.age_limit,
    )
    summary = RunSummary(
        setting=setting,
        measured=ages_of(uplink),
        deadlines=deadlines,
        policy=scenario.cell.policy,
        sources=scenario.cell.source_count,
        seed=plan.seed,
        dual_costs=monitor.dual_costs(),
        never_heard=list(scenario.never_heard),
    )
    return Result(summary, monitor.finish_history(), distribution_of(uplink), limit_counts_of(uplink))
