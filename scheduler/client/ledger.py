"""The gateway's own account of its cell, from which it decides alone and brings a new scheduler up to date."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from scheduler import limits
from scheduler.cell import Cell
from scheduler.checks import check_report
from scheduler.messages import Column, Columns, Outcome, Report, to_columns, to_list

_ACK = int(Outcome.ACK)


class Offer(NamedTuple):
    """What a report allows in its slot."""

    usable: list[tuple[int, int]] | None  # (channel type, instance)
    empty_source_ids: list[int]

    def as_report(self, slot: int) -> Report:
        report = Report(slot, empty_source_ids=self.empty_source_ids)
        if self.usable is not None:
            report.usable_channel_types = [m for m, _ in self.usable]
            report.usable_instances = [instance for _, instance in self.usable]
        return report


class Ledger:
    """Sources fill the first rows of the arrays without gaps. Slots there count from the first report's."""

    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        self.first_slot: int | None = None
        self.heard_until: int | None = None  # the slot after the latest one of which an outcome or an age was reported
        listed = [(source, group) for group, each in enumerate(cell.groups) for source in each.source_ids]
        self.rows = {source: row for row, (source, _) in enumerate(listed)}
        self.source_ids = np.array([source for source, _ in listed], np.uint64)
        self.groups = np.array([group for _, group in listed], np.int64)
        self.births = np.full(len(listed), -1.0)
        self.last_grants = np.full(len(listed), -1.0)

    def members(self) -> dict[int, int]:
        """Each source's group."""
        count = len(self.rows)
        return dict(zip(self.source_ids[:count].tolist(), self.groups[:count].tolist(), strict=True))

    def ages(self, slot: int) -> tuple[Column, Column]:
        count = len(self.rows)
        ages = np.clip(self.since_first(slot) - self.births[:count], 1, 2**53).astype(np.uint64)
        return self.source_ids[:count].copy(), ages

    def since_first(self, slot: int) -> int:
        return slot - (self.first_slot or 0)

    def record(self, report: Report) -> Offer:
        """Take in a report, or raise the ReportError that the scheduler would and change nothing."""
        columns = self.checked(report)
        slot, outcomes = columns.slot, (columns.outcome_slots, columns.outcome_source_ids, columns.outcomes)
        sample_ages = columns.sample_ages or itertools.repeat(0)
        joined, groups, left = columns.joined_source_ids, columns.joined_groups, columns.left_source_ids
        aged, ages, (ages_slot,) = columns.age_source_ids, columns.ages, columns.ages_slot or (slot,)
        usable = list(zip(columns.usable_channel_types, columns.usable_instances, strict=True))
        offer = Offer(usable if columns.restricted else None, list(columns.empty_source_ids))

        if self.first_slot is None:
            self.first_slot = slot
        first, rows, births = self.first_slot, self.rows, self.births
        for source in left:
            self._leave(source)
        newcomers = set(joined).difference(rows) if joined else ()
        for source, group in zip(joined, groups, strict=True):
            self._join(source, group, slot - first)
            births = self.births
        for sent, source, outcome, sample_age in zip(*outcomes, sample_ages, strict=False):
            if outcome == _ACK and sent < slot and (row := rows.get(source)) is not None:
                births[row] = max(births[row], sent - first - sample_age)
        held = ages_slot - first
        for source, age in zip(aged, ages, strict=True):
            # A sample from `ages_slot` or later was delivered after the age held. Below 0 a birth is only assumed.
            if (row := rows.get(source)) is not None and (births[row] < max(held, 0) or source in newcomers):
                births[row] = held - age
        if aged or outcomes[0]:
            heard = max(ages_slot if aged else 0, max(outcomes[0], default=-1) + 1, self.heard_until or 0)
            self.heard_until = min(heard, slot)
        return offer

    def record_grants(self, slot: int, source_ids: list[int]) -> None:
        time, rows = self.since_first(slot), self.rows
        for source in source_ids:
            if (row := rows.get(source)) is not None:
                self.last_grants[row] = time

    def checked(self, report: Report) -> Columns:
        columns, counts = to_columns(report, to_list), [each.count for each in self.cell.channel_types]
        check_report(columns, self.rows, counts, len(self.cell.groups), limits.SOURCES)
        return columns

    def _join(self, source: int, group: int, time: int) -> None:
        if source not in self.rows:
            row = len(self.rows)
            if row == len(self.source_ids):
                for name in ("source_ids", "groups", "births", "last_grants"):
                    setattr(self, name, np.resize(getattr(self, name), 2 * row + 16))
            self.source_ids[row], self.births[row], self.last_grants[row] = source, time - 1, time - 1
            self.rows[source] = row
        self.groups[self.rows[source]] = group

    def _leave(self, source: int) -> None:
        row = self.rows.pop(source, None)
        last = len(self.rows)
        if row is not None and row != last:
            self.rows[int(self.source_ids[last])] = row
            columns: tuple[Any, ...] = self.source_ids, self.groups, self.births, self.last_grants
            for column in columns:
                column[row] = column[last]
