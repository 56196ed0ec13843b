"""One run of a scenario: against the engine or over gRPC, in lock step or on the clock."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from emulator.radio.uplink import Uplink
from emulator.runs.clock import ClockedCell, play_on_clock
from emulator.runs.recording import Recording
from emulator.runs.target import Target, borrowed_cell
from emulator.scenarios.scenario import Scenario
from emulator.statistics.ages import ages_of, distribution_of
from emulator.statistics.bounds import Steps, bounds_of
from emulator.statistics.latencies import Latencies
from emulator.statistics.summaries import Deadlines, History, Result, RunSummary, ratio
from emulator.statistics.verdicts import limit_counts_of
from scheduler.client.calls import Client
from scheduler.errors import InputError, ServiceError
from scheduler.files.grid_file import find_grid, load_grid
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment, Report, Snapshot
from scheduler.policies.own import load_score

_PROGRESS_SLOTS = 250


@dataclass(frozen=True)
class Length:
    slots: int
    warmup: int = 0
    seed: int = 0
    window: int | None = None  # slots between the points of the history, if one is wanted
    recording: Recording | None = None


class _Watcher:
    """Shows progress and keeps the history. Dual costs are fetched on another thread, which a slot may wait for."""

    def __init__(
        self, uplink: Uplink, length: Length, snapshot: Callable[[], Snapshot], advance: Callable[[float], None]
    ) -> None:
        self._uplink, self._length, self._snapshot, self._advance = uplink, length, snapshot, advance
        self._points: list[tuple[int, float, Future[list[float]]]] = []
        self._fetcher = ThreadPoolExecutor(1)

    def after(self, played: int) -> None:
        if played % _PROGRESS_SLOTS == 0:
            self._advance(_PROGRESS_SLOTS)
        window, measured = self._length.window, played - self._length.warmup
        if window and measured > 0 and measured % window == 0:
            costs = self._fetcher.submit(self.dual_costs)
            if self._uplink.world.radio.slot_duration is None:
                costs.result()
            self._points.append((played, self._uplink.world.air.head["total_age"][0], costs))

    def dual_costs(self) -> list[float]:
        try:
            return list(self._snapshot().dual_costs.tolist())
        except ServiceError:
            # A run on the clock outlives its scheduler.
            return [math.nan] * len(self._uplink.world.cell.channel_types)

    def history(self) -> History:
        self._fetcher.shutdown()
        sums = [0.0, *(total for _, total, _ in self._points)]
        return History(
            np.array([slot for slot, _, _ in self._points]),
            np.diff(sums) / (self._length.window or 1),
            np.array([costs.result() for _, _, costs in self._points]),
            *(bounds_of(self._uplink)[-1] if self._points else Steps([], [])),
        )


def prepared(scenario: Scenario) -> Scenario:
    """The scenario with the cell settings that its radio calls for."""
    radio, expiry = scenario.radio, scenario.cell.grant_expiry_slots
    latest = max(radio.feedback_delay, radio.ahead) + radio.feedback_jitter + len(radio.tdd)
    if expiry == Cell.model_fields["grant_expiry_slots"].default:
        expiry = max(expiry, latest)
    on_clock = radio.slot_duration is not None
    return scenario.with_cell(
        wait_for_refresh=not on_clock, grant_expiry_slots=expiry, slot_duration=scenario.slot_duration
    )


def run_in_process(scenario: Scenario, length: Length, advance: Callable[[float], None] = lambda _: None) -> Result:
    from scheduler.engine.engine import Engine

    if scenario.radio.slot_duration is not None:
        raise InputError(
            "a run on the clock needs a scheduler process; drop --in-process, or --slot-duration "
            "(--set slot_duration=1ms gives ages in time without a clock)"
        )
    uplink = Uplink(prepared(scenario), length.seed, length.warmup, length.slots)
    cell = uplink.world.told
    grid = load_grid(find_grid(cell.index_table, [scenario.table_folder])) if cell.index_table else None
    engine = Engine(cell, grid=grid, policy=load_score(scenario.own_policy) if scenario.own_policy else None)
    watcher = _Watcher(uplink, length, engine.snapshot, advance)
    deadlines = _lock_step(
        uplink, engine.decide, functools.partial(engine.update, keep_sources=True), watcher, length.recording
    )
    return _result(scenario, length, uplink, watcher, deadlines)


def run_over_grpc(
    scenario: Scenario,
    length: Length,
    target: Target,
    cell_name: str | None = None,
    advance: Callable[[float], None] = lambda _: None,
) -> Result:
    with (
        target.started(scenario) as running,
        running.connect() as client,
        borrowed_cell(client, prepared(scenario), cell_name) as named,
    ):
        uplink = Uplink(named, length.seed, length.warmup, length.slots)
        watcher = _Watcher(uplink, length, functools.partial(client.snapshot, named.cell.name), advance)
        if scenario.radio.slot_duration is not None:
            return _result(scenario, length, uplink, watcher, _on_clock(client, uplink, watcher, length.recording))
        client.create_cell(uplink.world.told)
        with client.stream(named.cell.name) as stream:
            update = functools.partial(client.update_cell, keep_sources=True)
            deadlines = _lock_step(uplink, stream.decide, update, watcher, length.recording)
        return _result(scenario, length, uplink, watcher, deadlines)


def _lock_step(
    uplink: Uplink,
    decide: Callable[[Report], Assignment],
    update: Callable[[Cell], None],
    watcher: _Watcher,
    recording: Recording | None,
) -> Deadlines:
    world, latencies, sent = uplink.world, Latencies(), None
    if recording:
        recording.define(world.told)
    for slot in range(uplink.warmup + uplink.slots):
        if world.advance(slot):
            update(world.told)
            world.confirm()
            if recording:
                recording.define(world.told)
        report, assignment = uplink.report(slot), None
        if report is not None:
            report.substitutions, sent = [sent] if sent else (), None
            started = time.perf_counter()
            assignment = decide(report)
            if slot >= uplink.warmup:
                latencies.add(time.perf_counter() - started)
        instead = uplink.transmit(slot, assignment)
        if recording and report is not None and assignment is not None:
            recording.report(report)
            recording.assignment(assignment, instead)
        sent = instead or sent
        watcher.after(slot + 1)
    return Deadlines(latencies.microseconds(), 0, 0.0, 0)


def _on_clock(client: Client, uplink: Uplink, watcher: _Watcher, recording: Recording | None) -> Deadlines:
    with contextlib.closing(ClockedCell(client, uplink, recording)) as cell:

        def after_step(step: int) -> bool:
            if step >= cell.ahead:
                watcher.after(step - cell.ahead + 1)
            return False

        play_on_clock([cell], time.monotonic() + 0.01, after_step)
    return Deadlines(cell.latencies.microseconds(), cell.missed, ratio(cell.missed, cell.asked), cell.disconnected)


def _result(scenario: Scenario, length: Length, uplink: Uplink, watcher: _Watcher, deadlines: Deadlines) -> Result:
    if length.recording:
        length.recording.report(uplink.last_report())
    summary = RunSummary(
        **vars(ages_of(uplink)),
        **vars(deadlines),
        scenario=scenario.cell.name,
        slots=length.slots,
        warmup=length.warmup,
        feedback_delay=scenario.radio.delay,
        slot_duration_us=scenario.slot_duration and 1e6 * scenario.slot_duration,
        age_limit=scenario.age_limit,
        policy=scenario.cell.policy,
        sources=scenario.cell.source_count,
        seed=length.seed,
        dual_costs=watcher.dual_costs(),
        never_heard=list(scenario.never_heard),
    )
    return Result(summary, watcher.history(), distribution_of(uplink), limit_counts_of(uplink))
