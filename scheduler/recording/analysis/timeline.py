"""From one cell's messages to blocks. A slot is held back until nothing more can be reported of it."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    SUBSTITUTE,
    TOLD_AGE,
    Block,
    Names,
    Records,
    Slots,
)
from scheduler.recording.analysis.harq import Harq
from scheduler.recording.analysis.joining import deliveries, join_outcomes, substitute
from scheduler.recording.format import MESSAGES, Kind
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

_BLOCK_ROWS = 50_000  # enough to spread NumPy's cost per call, and a few megabytes


class _Rows:
    """A growing table. Messages add Python lists, which are cheaper than an array for each."""

    def __init__(self, dtype: np.dtype[np.void], *names: str) -> None:
        self._kept, self.columns = np.empty(0, dtype), {name: list[int]() for name in names}

    def add(self, count: int, **columns: Any) -> None:
        """A number stands for a column that repeats it, and an empty list for NONE."""
        for name, values in columns.items():
            repeated = values if isinstance(values, int) else None if len(values) == count else NONE
            self.columns[name] += values[:] if repeated is None else [repeated] * count

    def take(self, origin: int, end: int) -> Records:
        """The rows before `end`. The column `time` was added in the gateway's numbers."""
        new = np.full(len(self.columns["time"]), NONE).astype(self._kept.dtype)
        for name, values in self.columns.items():
            if name == "time":
                new[name] = (np.array(values, np.uint64) - np.uint64(origin % 2**64)).view(np.int64)
            else:
                new[name] = np.array(values, np.uint64) if name == "source" else _clipped(values)
            values.clear()
        rows = np.concatenate((self._kept, new))
        self._kept = rows[rows["time"] >= end]
        return rows[rows["time"] < end]


def _clipped(values: list[int]) -> NDArray[np.int64]:
    return np.minimum(np.array(values, np.float64), size_limits.OLDEST_AGE).astype(np.int64)


class Timeline:
    def __init__(self, take_block: Callable[[Block], None]) -> None:
        self.names, self._take_block = Names(), take_block
        self.dropped = self.restarts = 0
        self.cell: Cell | None = None
        self.last_rejection = ""
        self.has_sample_ages = False  # whether any report said how old a sample was
        self._harq = Harq()
        self._next_cell: Cell | None = None
        self._members: dict[int, int] = {}  # each present source's version
        self._waiting: tuple[dict[int, int], dict[int, int]] | None = None  # members and ages, until the next report
        self._last_slot: int | None = None
        self._restarts, self._had_report, self._measured = True, False, False
        self._origin = self._start = self._assigned = self._longest_lag = self._rows = 0
        self._clear()

    def _clear(self) -> None:
        self._slots: list[tuple[int, int, list[int], list[int]]] = []
        self._rejected: list[int] = []
        self._events: list[tuple[int, int, int, int]] = []
        self._substitutions: dict[int, pb.Substitution] = {}
        self._grants = _Rows(GRANT, "time", "source", "type", "instance")
        self._outcomes = _Rows(GRANT, "time", "source", "type", "outcome", "sample_age", "lag")
        self._ages = _Rows(TOLD_AGE, "time", "source", "birth", "lag")
        self._barred = _Rows(BARRED, "time", "source")

    def add(self, kind: Kind, nanoseconds: int, content: bytes) -> None:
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
            self._rejected.append(self._slots[-1][0] if self._slots else self._start)
        elif self._slots and message.slot - self._origin >= self._assigned:
            # An earlier one was only repeated, for a gateway that asked again.
            self._assigned, count = message.slot - self._origin + 1, len(message.source_ids)
            columns = {"source": message.source_ids, "type": message.channel_types, "instance": message.instances}
            self._grants.add(count, time=message.slot, **columns)
            self._rows += count

    def _add_mark(self, mark: pb.RecordingMark) -> None:
        if mark.restarts_slots:
            self._restarts = True
            return
        if (cell := self._next_cell) is None:
            raise InputError("is damaged: a mark has no cell before it")
        self.dropped += mark.dropped_reports
        last_slot = mark.last_slot if mark.HasField("last_slot") else None
        goes_on = last_slot is not None and last_slot == self._last_slot and self._waiting is None
        if not goes_on:
            self.finish()
        self.cell, (self._versions, self._types) = cell, self.names.add(cell)
        self._counts = [each.count for each in cell.channel_types]
        members = {source: self._versions[g] for g, group in enumerate(cell.groups) for source in group.source_ids}
        if goes_on:
            self._become(members, {}, mark.last_slot - self._origin + 1)
        else:
            self._waiting = members, dict(zip(mark.source_ids, mark.ages, strict=False))
            # After a gap the clock leaves the missing slots out, but counts them.
            follows = (
                last_slot is not None
                and self._last_slot is not None
                and 0 < last_slot - self._last_slot <= size_limits.LONGEST_SKIP
            )
            self._restarts, self._last_slot, self._had_report = False, last_slot, last_slot is not None
            if last_slot is not None and not follows:
                self._origin = last_slot + 1 - self._start

    def _become(self, members: dict[int, int], births: dict[int, int], time: int) -> None:
        self._events += ((time, source, time, NONE) for source in self._members.keys() - members.keys())
        for source, version in members.items():
            if self._members.get(source) != version:
                self._events.append((time, source, births.get(source, time - 1), version))
        self._members = members

    def _add_report(self, cell: Cell, nanoseconds: int, report: pb.Report) -> None:
        slot, last = report.slot, self._last_slot
        if last is not None and slot <= last and not self._restarts:
            return
        if self._restarts or last is None or slot - last > size_limits.LONGEST_SKIP:
            self.restarts += self._start > 0 or bool(self._slots)
            self.finish(keep_sources=True)
            self._origin, last = slot - self._start, slot - 1
        time, self._last_slot, self._restarts = slot - self._origin, slot, False
        if self._waiting is not None:
            (members, ages), self._waiting = self._waiting, None
            self._start = self._assigned = last + 1 - self._origin
            self._become({}, {}, self._start)
            births = {
                source: self._start - min(age + self._had_report, size_limits.OLDEST_AGE)
                for source, age in ages.items()
            }
            self._become(members, births, self._start)
        usable = self._counts
        if report.HasField("usable"):
            usable = np.bincount(report.usable.channel_types[:], minlength=len(usable)).tolist()
        self._slots.append((time, nanoseconds, usable, self._counts))
        self._add_news(report, time)
        self._rows += 1
        if self._rows >= _BLOCK_ROWS and time - cell.grant_expiry_slots > self._slots[0][0]:
            self._settle(time - cell.grant_expiry_slots)

    def _add_news(self, report: pb.Report, time: int) -> None:
        for source in report.left_source_ids:
            if self._members.pop(source, None) is not None:
                self._events.append((time, source, time, NONE))
        for source, group in zip(report.joined_source_ids, report.joined_groups, strict=True):
            self._members[source] = self._versions[group]
            self._events.append((time, source, time - 1, self._versions[group]))
        for each in report.substitutions:
            self._substitutions[each.slot - self._origin] = pb.Substitution.FromString(each.SerializeToString())
        if count := len(report.outcomes):
            columns = {"source": report.outcome_source_ids, "type": report.outcome_channel_types}
            columns |= {"outcome": report.outcomes, "sample_age": report.sample_ages}  # type: ignore[dict-item]
            # The time of the report stands for the lag, until the rows are taken.
            self._outcomes.add(count, time=report.outcome_slots, lag=time, **columns)
        if count := len(report.ages):
            slot = report.ages_slot if report.HasField("ages_slot") else report.slot
            self._ages.add(count, time=slot, source=report.age_source_ids, birth=report.ages, lag=report.slot - slot)
            self._rows += count
        if self.names.requirements and (count := len(report.empty_source_ids)):
            self._barred.add(count, time=report.slot, source=report.empty_source_ids)
            self._rows += count
        self.has_sample_ages = self.has_sample_ages or len(report.sample_ages) > 0 or len(report.ages) > 0
        self._measured = self._measured or len(report.quality) > 0

    def finish(self, keep_sources: bool = False) -> None:
        """Settle all, but for the last slots whose outcomes have not come."""
        if self._slots:
            self._settle(max(self._assigned, self._slots[-1][0]), last=not keep_sources)
        self._start = self._assigned = max(self._start, self._assigned)
        rejected = self._rejected
        self._clear()
        self._rejected = [self._start] * len(rejected)

    def _settle(self, end: int, last: bool = False) -> None:
        assert self.cell is not None
        start, origin = self._start, self._origin
        grants, outcomes = self._grants.take(origin, end), self._outcomes.take(origin, end)
        grants["origin"], grants["outcome"] = ASSIGNED, 0
        grants["delivery_delay"] = 0
        outcomes["lag"] -= outcomes["time"] + 1
        outcomes, ages = outcomes[outcomes["lag"] >= 0], self._ages.take(origin, end + last)
        self._harq.set_delivery_delays(outcomes, np.array([time for time, *_ in self._slots], np.int64))
        ages["birth"] = ages["time"] - ages["birth"]
        changed = {time: self._substitutions.pop(time) for time in list(self._substitutions) if time < end}
        changed = {time: each for time, each in changed.items() if time >= start}
        sent = [
            (time, source, m, NONE, SUBSTITUTE, 0, NONE, NONE, 0)
            for time, each in changed.items()
            for source, m in zip(each.source_ids, each.channel_types, strict=True)
        ]
        grants = substitute(grants, np.array(list(changed), np.int64), np.array(sent, GRANT))
        grants = join_outcomes(grants, outcomes[outcomes["time"] >= start])
        delivered = deliveries(grants, outcomes[outcomes["time"] < start], ages)
        grants["type"] = self._types[grants["type"]]
        self._longest_lag = max(self._longest_lag, int(grants["lag"].max(initial=0)))
        if last:
            unheard = (grants["outcome"] == 0) & (grants["origin"] != DROPPED)
            # Without outcomes, a failure is known only from the ages after it.
            since = end - 1 - self._longest_lag if len(outcomes) else ages["time"].max() if len(ages) else end
            end = int(grants["time"][unheard & (grants["time"] >= since)].min(initial=end))

        count = sum(time < end for time, *_ in self._slots)
        slots, self._slots = self._columns(self._slots[:count]), self._slots[count:]
        # A retransmission may deliver in a later block than that of its grant.
        self._events += delivered[delivered["time"] > end].tolist()
        delivered = delivered[delivered["time"] <= end]
        events = np.concatenate((np.array([each for each in self._events if each[0] < end], EVENT), delivered))
        block = Block(
            *(self.cell, self.names, start, end, origin),
            slots,
            slots,
            np.array(sorted(time for time, each in changed.items() if not each.in_time and time < end), np.int64),
            np.minimum([each for each in self._rejected if each < end or last], end - 1),
            self._measured,
            grants[grants["time"] < end],
            events,
            self._barred.take(origin, end),
        )
        self._events = [each for each in self._events if each[0] >= end]
        self._rejected = [] if last else [each for each in self._rejected if each >= end]
        self._start, self._rows = end, 0
        if count:
            self._take_block(block)

    def _columns(self, slots: list[tuple[int, int, list[int], list[int]]]) -> Slots:
        """A type that was added later has no instances in the earlier ones."""
        counts = np.zeros((2, len(slots), len(self.names.types)), np.int64)
        for table, lists in zip(counts, ([each[2] for each in slots], [each[3] for each in slots]), strict=True):
            for m, column in zip(self._types, itertools.zip_longest(*lists, fillvalue=0), strict=False):
                table[:, m] = column
        times, nanoseconds = np.array([each[:2] for each in slots], np.int64).reshape(-1, 2).T
        return Slots(times, nanoseconds, counts[0], counts[1])
