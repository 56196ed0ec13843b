"""The gateway's own account of its cell, from which it decides alone and brings a scheduler up to date.

A *time* is a slot on the ledger's own clock, which goes on when the gateway's numbering restarts. A *birth* is the time
at which a source's freshest delivered sample was made. Its *turn* is when it was last served, as far as can be
expected: a grant moves it towards the present by its chance of success, and an outcome then settles it. Sources fill
the rows of the arrays without gaps.
"""

import collections
import itertools
from array import array
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.model.cell import Cell
from scheduler.model.messages import Columns, Outcome, Substitution
from scheduler.model.size_limits import LONGEST_SKIP, OLDEST_AGE

_ACK, _NACK, _NOT_SENT = int(Outcome.ACK), int(Outcome.NACK), int(Outcome.NOT_SENT)
_NEVER = -(2**62)
# A NACK gives a source its turn back, until so many deliveries were expected of it in vain. A healthy link gets there
# in at most one run in 50. After that, a silent source takes the turns of a healthy one with its group's chances.
_PATIENCE = 4.0


class Offer(NamedTuple):
    """What a report allows in its slot."""

    time: int
    usable: tuple[list[int], list[int]] | None  # channel types and instances
    empty_source_ids: list[int]
    max_grants: int | None


def members_of(cell: Cell) -> dict[int, int]:
    """Each source's group."""
    return {source: group for group, each in enumerate(cell.groups) for source in each.source_ids}


class Ledger:
    def __init__(self, cell: Cell) -> None:
        self.last_slot: int | None = None
        self.heard_on: collections.Counter[tuple[int, int, int]] = collections.Counter()  # by group, type and 1 for ACK
        self.rows: dict[int, int] = {}
        self.source_ids, self._groups, self._births = array("Q"), array("q"), array("q")
        self._settled = array("q")  # the birth counts every delivery known from before this time
        # The last grant's time, channel type and chance of success.
        self._granted, self._types, self._chances = array("q"), array("q"), array("d")
        self._turns, self._earlier_turns = array("d"), array("d")  # with that grant, and without it
        self._in_vain = array("d")  # the summed chances of the NACKs since the last ACK
        self._now, self._origin = -1, 0  # the last slot's time, and the slot of time 0
        self._heard = _NEVER
        for source, group in members_of(cell).items():
            self._join(source, group, 0)

    @property
    def heard_until(self) -> int | None:
        """The slot after the latest one of which an outcome or an age was reported."""
        return None if self._heard == _NEVER else max(0, self._origin + self._heard)

    def members(self) -> dict[int, int]:
        return dict(zip(self.source_ids, self._groups, strict=True))

    def age(self, source: int, slot: int) -> int:
        """Below 1 if its freshest delivered sample was made in `slot` or later."""
        return slot - self._origin - self._births[self.rows[source]]

    def waits(self, offer: Offer) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """For each row its group, and how long it has waited for a turn: 0 or less if it cannot have this one."""
        waits = offer.time - np.frombuffer(self._turns)
        if offer.empty_source_ids:
            waits[[self.rows[source] for source in offer.empty_source_ids if source in self.rows]] = 0
        return np.frombuffer(self._groups[:], np.int64), waits

    def renumber(self) -> None:
        """The next report follows the last one, whatever its slot."""
        self.last_slot = None

    def record(self, report: Columns, *, learning: bool) -> Offer:
        """Take in a report that has passed the check. Its outcomes are counted in `heard_on` if `learning`."""
        slot = report.slot
        self._now += 1 if self.last_slot is None else min(slot - self.last_slot, LONGEST_SKIP)
        self.last_slot, self._origin = slot, slot - self._now
        for source in report.left_source_ids:
            self._leave(source)
        if report.joined_source_ids:
            for source, group in zip(report.joined_source_ids, report.joined_groups, strict=True):
                self._join(source, group, self._now)
        if report.outcomes:
            self._record_outcomes(report, learning)
        if report.ages:
            self._record_ages(report)
        usable = (report.usable_channel_types, report.usable_instances) if report.restricted else None
        return Offer(self._now, usable, report.empty_source_ids, next(iter(report.max_grants), None))

    def record_turns(self, time: int, grants: Substitution, success: list[list[float]]) -> None:
        """`success` has a row for each group."""
        rows, turns = self.rows, self._turns
        for source, m in zip(grants.source_ids, grants.channel_types, strict=True):
            if (row := rows.get(source)) is not None and self._granted[row] < time:
                self._granted[row], self._types[row] = time, m
                chance = self._chances[row] = success[self._groups[row]][m]
                turn = self._earlier_turns[row] = turns[row]
                turns[row] = turn + chance * (time - turn)

    def withdraw_turns(self, time: int) -> None:
        """Before the grants that went out instead are recorded."""
        for row in np.flatnonzero(np.frombuffer(self._granted, np.int64) == time).tolist():
            self._granted[row], self._turns[row] = time - 1, self._earlier_turns[row]

    def time_of(self, slot: int) -> int:
        return max(slot - self._origin, self._now - LONGEST_SKIP)

    def _record_outcomes(self, report: Columns, learning: bool) -> None:
        rows, births, settled, turns = self.rows, self._births, self._settled, self._turns
        now, origin, latest = self._now, self._origin, _NEVER
        sample_ages = report.sample_ages or itertools.repeat(0)
        for slot, source, outcome, sample_age in zip(
            report.outcome_slots, report.outcome_source_ids, report.outcomes, sample_ages, strict=False
        ):
            time, row = slot - origin, rows.get(source)
            if row is None or time >= now:
                continue
            if time > latest:
                latest = time
            if learning and outcome != _NOT_SENT and self._granted[row] == time:
                self.heard_on[self._groups[row], self._types[row], int(outcome == _ACK)] += 1
            if outcome == _ACK:
                self._in_vain[row] = 0.0
                if time - sample_age > births[row]:
                    births[row] = time - sample_age
                if time >= settled[row]:
                    settled[row] = time + 1
            elif outcome == _NACK:
                self._in_vain[row] += self._chances[row]
                if self._in_vain[row] < _PATIENCE and self._granted[row] == time:
                    turns[row] = self._earlier_turns[row]
                continue
            if time > turns[row]:
                turns[row] = time
        if latest > _NEVER and latest >= self._heard:
            self._heard = latest + 1

    def _record_ages(self, report: Columns) -> None:
        rows, births, settled = self.rows, self._births, self._settled
        time = self.time_of(report.ages_slot[0]) if report.ages_slot else self._now
        for source, age in zip(report.age_source_ids, report.ages, strict=True):
            if (row := rows.get(source)) is not None:
                birth = time - min(age, OLDEST_AGE)
                if time >= settled[row]:
                    births[row], settled[row] = birth, time
                elif birth > births[row]:
                    births[row] = birth
        self._heard = max(self._heard, time)

    def _columns(self) -> tuple["array[Any]", ...]:
        ages = self.source_ids, self._groups, self._births, self._settled
        return *ages, self._granted, self._types, self._chances, self._turns, self._earlier_turns, self._in_vain

    def _join(self, source: int, group: int, time: int) -> None:
        if source in self.rows:
            self._groups[self.rows[source]] = group
            return
        self.rows[source] = len(self.rows)
        values = source, group, time - 1, _NEVER, time - 1, 0, 0.0, time - 1, time - 1, 0.0
        for column, value in zip(self._columns(), values, strict=True):
            column.append(value)

    def _leave(self, source: int) -> None:
        if source in self.rows:
            row = self.rows[self.source_ids[-1]] = self.rows[source]
            del self.rows[source]
            for column in self._columns():
                column[row] = column[-1]
                column.pop()
