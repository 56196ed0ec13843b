"""Turns one cell's recorded messages into blocks. A slot is held back until nothing more can be reported about it.

A *slot* here is the gateway's number. A *time* is a slot minus the `slot_offset`, which is chosen so that times keep
counting where the gateway's numbering restarts. A *mark* is a message of the recorder's. It either announces such a
restart, or follows a cell's definition and gives the ages at that point. A *version* is a group with one weight and
limit. `block.py` describes the records.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scheduler.errors import InputError
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.recording.analysis.block import (
    ASSIGNED,
    BARRED,
    DROPPED,
    EVENT,
    GRANT,
    NONE,
    REPORTED_AGE,
    SUBSTITUTE,
    UNREPORTED,
    Block,
    Names,
    Records,
    Reports,
)
from scheduler.recording.analysis.harq import Harq
from scheduler.recording.analysis.joining import apply_substitutions, collect_deliveries, join_outcomes
from scheduler.recording.analysis.row_buffer import RowBuffer
from scheduler.recording.format import MESSAGES, Kind
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

# A block is made once so many rows are buffered. That spreads NumPy's cost per call, and takes a few megabytes.
_BLOCK_ROWS = 50_000


class _ReportedSlot(NamedTuple):
    """One row of `Reports`. The lists go by the channel types of the definition that held then."""

    time: int
    nanoseconds: int
    usable: list[int]
    defined: list[int]


class _StartingState(NamedTuple):
    """What a mark at the start, or after a gap, says about the sources. It takes effect with the next report."""

    members: dict[int, int]  # each source's version
    ages: dict[int, int]  # each source's age
    has_last_slot: bool  # whether the ages are those of the last reported slot, and so are one slot old


class Timeline:
    """Takes a cell's messages in order, and calls `on_block` with each finished block. Call `finish` at the end."""

    def __init__(self, on_block: Callable[[Block], None]) -> None:
        self.names = Names()
        self.cell: Cell | None = None
        self.dropped_reports = 0  # those that the recorder lost
        self.restarts = 0  # of the gateway's numbering of slots
        self.last_rejection = ""
        self.has_sample_ages = False  # whether any report said how old a sample was

        self._on_block = on_block
        self._harq = Harq()
        self._has_measurements = False
        self._longest_feedback_delay = 0
        self._next_cell: Cell | None = None  # the latest definition, which takes effect with the mark after it
        # These three go by the positions of groups and channel types in `cell`.
        self._versions: list[int] = []
        self._type_numbers = np.empty(0, np.int64)
        self._instance_counts: list[int] = []
        self._members: dict[int, int] = {}  # each present source's version
        self._starting_state: _StartingState | None = None

        self._last_slot: int | None = None  # that of the latest report
        self._expects_restart = True  # whether the next report begins a new numbering
        self._slot_offset = 0
        self._start = 0  # the first time that is in no block yet
        self._assigned_until = 0  # the time after that of the latest assignment
        self._buffered_rows = 0
        self._clear_buffers()

    def _clear_buffers(self) -> None:
        self._reports: list[_ReportedSlot] = []
        self._rejected: list[int] = []  # for each rejected report, the time of the last valid one
        self._events: list[tuple[int, int, int, int]] = []  # EVENT rows: time, source, generation time, version
        self._substitutions: dict[int, pb.Substitution] = {}  # by time
        self._grants = RowBuffer(GRANT, "time", "source", "type", "instance")
        self._outcomes = RowBuffer(GRANT, "time", "source", "type", "outcome", "sample_age", "feedback_delay")
        self._ages = RowBuffer(REPORTED_AGE, "time", "source", "age", "delay")
        self._barred = RowBuffer(BARRED, "time", "source")

    def add(self, kind: Kind, nanoseconds: int, content: bytes) -> None:
        """Take in the cell's next serialized message, which was recorded at `nanoseconds` on the wall clock."""
        if kind == Kind.REJECTED_REPORT:
            return
        message = MESSAGES[kind].FromString(content)
        if kind == Kind.CELL:
            self._next_cell = wire.cell_from_proto(message)
        elif kind == Kind.MARK:
            self._add_mark(message)
        elif self.cell is None:
            raise InputError("is damaged: a cell has a message before its definition")
        elif kind == Kind.REPORT:
            self._add_report(self.cell, nanoseconds, message)
        elif kind == Kind.REJECTION:
            self.last_rejection = message.message
            self._rejected.append(self._reports[-1].time if self._reports else self._start)
        else:
            self._add_assignment(message)

    def finish(self, will_continue: bool = False) -> None:
        """Emit all buffered slots as a block, and empty the buffers.

        The last slots, whose outcomes have not come, are left out unless the times `will_continue` without a gap.
        """
        if self._reports:
            self._emit_block(max(self._assigned_until, self._reports[-1].time), is_final=not will_continue)
        self._start = max(self._start, self._assigned_until)
        self._assigned_until = self._start
        rejections = len(self._rejected)
        self._clear_buffers()
        # Rejections that are in no block yet count in the next one.
        self._rejected = [self._start] * rejections

    def _add_assignment(self, assignment: pb.Assignment) -> None:
        """Buffer the grants, unless the assignment only repeats an earlier one for a gateway that asked again."""
        time = assignment.slot - self._slot_offset
        if not self._reports or time < self._assigned_until:
            return
        self._assigned_until = time + 1
        count = len(assignment.source_ids)
        self._grants.add(
            count,
            time=assignment.slot,
            source=assignment.source_ids,
            type=assignment.channel_types,
            instance=assignment.instances,
        )
        self._buffered_rows += count

    def _add_mark(self, mark: pb.RecordingMark) -> None:
        """Note a coming restart, or put the definition before the mark into effect.

        If the mark follows the latest report directly, the sources keep their ages. Otherwise this is the start of the
        recording or the end of a gap, and they start again from the mark's ages.
        """
        if mark.restarts_slots:
            self._expects_restart = True
            return
        cell = self._next_cell
        if cell is None:
            raise InputError("is damaged: a mark has no cell before it")
        self.dropped_reports += mark.dropped_reports
        last_slot = mark.last_slot if mark.HasField("last_slot") else None
        is_seamless = last_slot is not None and last_slot == self._last_slot and self._starting_state is None
        if not is_seamless:
            self.finish()
        self.cell = cell
        self._versions, self._type_numbers = self.names.add(cell)
        self._instance_counts = [each.count for each in cell.channel_types]
        members = {source: self._versions[g] for g, group in enumerate(cell.groups) for source in group.source_ids}
        if is_seamless:
            self._set_members(members, {}, mark.last_slot - self._slot_offset + 1)
            return

        ages = dict(zip(mark.source_ids, mark.ages, strict=False))
        self._starting_state = _StartingState(members, ages, has_last_slot=last_slot is not None)
        # If the numbering goes on after a gap, the offset stays, and so the times skip the missing slots too.
        if last_slot is not None and not self._continues_numbering(last_slot):
            self._slot_offset = last_slot + 1 - self._start
        self._expects_restart = False
        self._last_slot = last_slot

    def _continues_numbering(self, slot: int) -> bool:
        """Whether `slot` lies after the latest report's, by no more than a gateway may skip."""
        return self._last_slot is not None and 0 < slot - self._last_slot <= size_limits.LONGEST_SKIP

    def _set_members(self, members: dict[int, int], generation_times: dict[int, int], time: int) -> None:
        """Add the leaves, joins and moves at `time` that make `members` the cell's sources, each with its version.

        A source that joins without an entry in `generation_times` starts with an age of 1.
        """
        for source in self._members.keys() - members.keys():
            self._events.append((time, source, time, NONE))
        for source, version in members.items():
            if self._members.get(source) != version:
                self._events.append((time, source, generation_times.get(source, time - 1), version))
        self._members = members

    def _add_report(self, cell: Cell, nanoseconds: int, report: pb.Report) -> None:
        """Buffer a report, unless it repeats an earlier slot, and emit a block once enough rows are buffered."""
        slot = report.slot
        previous_slot = self._last_slot
        if previous_slot is not None and slot <= previous_slot and not self._expects_restart:
            return
        if self._expects_restart or previous_slot is None or slot - previous_slot > size_limits.LONGEST_SKIP:
            self._restart_numbering(slot)
            previous_slot = slot - 1
        self._last_slot = slot
        self._expects_restart = False
        if self._starting_state is not None:
            self._start_from(self._starting_state, previous_slot + 1 - self._slot_offset)
            self._starting_state = None

        time = slot - self._slot_offset
        usable = self._instance_counts
        if report.HasField("usable"):
            usable = np.bincount(report.usable.channel_types[:], minlength=len(usable)).tolist()
        self._reports.append(_ReportedSlot(time, nanoseconds, usable, self._instance_counts))
        self._buffered_rows += 1
        self._add_joins_and_leaves(report, time)
        self._add_feedback(report, time)
        # No more outcomes are awaited for the grants that have expired.
        expired_until = time - cell.grant_expiry_slots
        if self._buffered_rows >= _BLOCK_ROWS and expired_until > self._reports[0].time:
            self._emit_block(expired_until)

    def _restart_numbering(self, slot: int) -> None:
        """Emit what is buffered, and choose the offset so that `slot` gets the next time."""
        if self._start > 0 or self._reports:
            self.restarts += 1
        self.finish(will_continue=True)
        self._slot_offset = slot - self._start

    def _start_from(self, state: _StartingState, time: int) -> None:
        """Begin the next block at `time`, with the sources and ages of a mark."""
        self._start = time
        self._assigned_until = time
        slots_since_mark = 1 if state.has_last_slot else 0
        generation_times = {
            source: time - min(age + slots_since_mark, size_limits.OLDEST_AGE) for source, age in state.ages.items()
        }
        # All sources leave and join again, because a source that stays would keep its old sample.
        self._set_members({}, {}, time)
        self._set_members(state.members, generation_times, time)

    def _add_joins_and_leaves(self, report: pb.Report, time: int) -> None:
        for source in report.left_source_ids:
            if source in self._members:
                del self._members[source]
                self._events.append((time, source, time, NONE))
        for source, group in zip(report.joined_source_ids, report.joined_groups, strict=True):
            self._members[source] = self._versions[group]
            self._events.append((time, source, time - 1, self._versions[group]))

    def _add_feedback(self, report: pb.Report, time: int) -> None:
        """Buffer the report's substitutions, outcomes, ages and empty sources."""
        for each in report.substitutions:
            # A copy does not keep the whole report in memory.
            self._substitutions[each.slot - self._slot_offset] = pb.Substitution.FromString(each.SerializeToString())
        if report.outcomes:
            self._outcomes.add(
                len(report.outcomes),
                time=report.outcome_slots,
                source=report.outcome_source_ids,
                type=report.outcome_channel_types,
                outcome=report.outcomes,
                sample_age=report.sample_ages,
                feedback_delay=time,  # `_take_outcomes` turns the report's time into the delay
            )
        if report.ages:
            slot = report.ages_slot if report.HasField("ages_slot") else report.slot
            count = len(report.ages)
            self._ages.add(count, time=slot, source=report.age_source_ids, age=report.ages, delay=report.slot - slot)
            self._buffered_rows += count
        # Only the causes of violations need the empty sources.
        if self.names.requirements and report.empty_source_ids:
            count = len(report.empty_source_ids)
            self._barred.add(count, time=report.slot, source=report.empty_source_ids)
            self._buffered_rows += count
        if report.sample_ages or report.ages:
            self.has_sample_ages = True
        if report.quality:
            self._has_measurements = True

    def _emit_block(self, end: int, is_final: bool = False) -> None:
        """Join the buffered rows before the time `end` into a block, and pass that on if it has any report.

        A final block is the last before a gap or the end, and it stops where outcomes are still missing.
        """
        assert self.cell is not None
        start = self._start
        outcomes = self._take_outcomes(end)
        # The ages at `end` tell about the slot before it, and after a final block nothing else would use them.
        ages = self._take_ages(end + 1 if is_final else end)
        substitutions = self._take_substitutions(end)
        grants = self._take_grants(end, substitutions)
        grants = join_outcomes(grants, outcomes[outcomes["time"] >= start])
        deliveries = collect_deliveries(grants, outcomes[outcomes["time"] < start], ages)
        grants["type"] = self._type_numbers[grants["type"]]
        self._longest_feedback_delay = max(self._longest_feedback_delay, int(grants["feedback_delay"].max(initial=0)))
        if is_final:
            end = self._first_time_awaiting_outcome(grants, outcomes, ages, end)

        reports = self._take_reports(end)
        late_times = sorted(time for time, each in substitutions.items() if not each.in_time and time < end)
        block = Block(
            cell=self.cell,
            names=self.names,
            start=start,
            end=end,
            slot_offset=self._slot_offset,
            reports=reports,
            uncut_reports=reports,
            late=np.array(late_times, np.int64),
            rejected=np.minimum(self._take_rejections(end, is_final), end - 1),
            has_measurements=self._has_measurements,
            grants=grants[grants["time"] < end],
            events=self._take_events(end, deliveries),
            barred=self._barred.take(self._slot_offset, end),
        )
        self._start = end
        self._buffered_rows = 0
        if len(reports.times):
            self._on_block(block)

    def _take_outcomes(self, end: int) -> Records:
        """Remove and return the outcomes of the times before `end`, with their feedback and delivery delays."""
        outcomes = self._outcomes.take(self._slot_offset, end)
        outcomes["feedback_delay"] -= outcomes["time"] + 1
        outcomes = outcomes[outcomes["feedback_delay"] >= 0]
        self._harq.set_delivery_delays(outcomes, np.array([each.time for each in self._reports], np.int64))
        return outcomes

    def _take_ages(self, end: int) -> Records:
        ages = self._ages.take(self._slot_offset, end)
        ages["generation_time"] = ages["time"] - ages["age"]
        return ages

    def _take_substitutions(self, end: int) -> dict[int, pb.Substitution]:
        """Remove the substitutions before `end`, and return those that are not too late for this block, by time."""
        taken = {time: each for time, each in self._substitutions.items() if self._start <= time < end}
        self._substitutions = {time: each for time, each in self._substitutions.items() if time >= end}
        return taken

    def _take_grants(self, end: int, substitutions: dict[int, pb.Substitution]) -> Records:
        """Remove and return the assigned grants before `end`, with the substitutions applied and no outcomes yet."""
        grants = self._grants.take(self._slot_offset, end)
        grants["origin"] = ASSIGNED
        grants["outcome"] = UNREPORTED
        grants["delivery_delay"] = 0
        # A substitute's instance, sample age and feedback delay are unknown.
        sent = [
            (time, source, channel_type, NONE, SUBSTITUTE, UNREPORTED, NONE, NONE, 0)
            for time, each in substitutions.items()
            for source, channel_type in zip(each.source_ids, each.channel_types, strict=True)
        ]
        return apply_substitutions(grants, np.array(list(substitutions), np.int64), np.array(sent, GRANT))

    def _first_time_awaiting_outcome(self, grants: Records, outcomes: Records, ages: Records, end: int) -> int:
        """The time of the first grant whose outcome may still have been on its way at `end`; `end` if there is none."""
        if len(outcomes):
            in_flight_from = end - 1 - self._longest_feedback_delay
        elif len(ages):
            # Without outcomes, a failure is known only from the ages after it.
            in_flight_from = ages["time"].max()
        else:
            in_flight_from = end
        is_unreported = (grants["outcome"] == UNREPORTED) & (grants["origin"] != DROPPED)
        return int(grants["time"][is_unreported & (grants["time"] >= in_flight_from)].min(initial=end))

    def _take_events(self, end: int, deliveries: Records) -> Records:
        """Remove and return the buffered events before `end`, followed by the `deliveries` that take effect by then."""
        # A retransmission may deliver in a later block than that of its grant, so its event is buffered.
        self._events += deliveries[deliveries["time"] > end].tolist()
        taken = np.array([event for event in self._events if event[0] < end], EVENT)
        self._events = [event for event in self._events if event[0] >= end]
        return np.concatenate((taken, deliveries[deliveries["time"] <= end]))

    def _take_rejections(self, end: int, is_final: bool) -> list[int]:
        """Remove and return the times of the rejections before `end`. A final block takes them all."""
        taken = [time for time in self._rejected if time < end or is_final]
        self._rejected = [time for time in self._rejected if time >= end and not is_final]
        return taken

    def _take_reports(self, end: int) -> Reports:
        """Remove the reported slots before `end`, and return them as arrays."""
        taken = [each for each in self._reports if each.time < end]
        self._reports = self._reports[len(taken) :]
        return Reports(
            times=np.array([each.time for each in taken], np.int64),
            nanoseconds=np.array([each.nanoseconds for each in taken], np.int64),
            usable=self._instance_table([each.usable for each in taken]),
            defined=self._instance_table([each.defined for each in taken]),
        )

    def _instance_table(self, counts: list[list[int]]) -> Records:
        """Each report's instances, as (reports, types) by the numbers of `names`. A type has 0 before it was added."""
        table = np.zeros((len(counts), len(self.names.types)), np.int64)
        for number, column in zip(self._type_numbers, itertools.zip_longest(*counts, fillvalue=0), strict=False):
            table[:, number] = column
        return table
