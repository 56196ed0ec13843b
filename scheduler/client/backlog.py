"""What the scheduler has yet to hear, and how it is folded into the next report that is sent.

Reports that a stall holds back end up here, and so does what a new stream's scheduler has missed. Nothing here grows
with the length of an outage. Where outcomes are given up, the ledger's ages make up for them: those are *owed*.

A scheduler may not credit an ACK from before the ages that it was told, or from before its stream. Such an ACK, as
after a retransmission, makes its source's age owed again. The *horizon* is the slot below which that holds.
"""

import collections
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.client.ledger import KEPT_SLOTS, Ledger
from scheduler.messages import Columns, Outcome, Report, Substitution

# The most entries that one kind of news adds to a report. All kinds together then fit a packet of the socket.
INSTALMENT = 4096
# Measurements that are merged get one date, so they must lie close together.
_MEASURED_SLOTS = 16


class _Outcome(NamedTuple):
    slot: int
    source: int
    outcome: int
    sample_age: int | None
    channel_type: int | None


class _Measured(NamedTuple):
    slot: int
    source_ids: list[int]
    values: NDArray[np.float32]


class Backlog:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._outcomes: collections.deque[_Outcome] = collections.deque()
        self._joined: dict[int, int] = {}
        self._left: set[int] = set()
        self._measured: collections.deque[_Measured] = collections.deque(maxlen=_MEASURED_SLOTS)
        self._substituted: set[int] = set()  # slots
        self._owed: set[int] = set()  # sources
        self._horizon = 0
        self._horizon_moves = False  # up to the latest slot heard of, at the next report
        self._new_stream = False

    def lose_stream(self) -> None:
        """The next stream's scheduler may know nothing of the grants in flight."""
        heard = self._ledger.heard_until or 0
        self._substituted.update(slot for slot in self._ledger.grants if slot >= heard)

    def begin_stream(self, theirs: dict[int, int]) -> None:
        """Its scheduler has these sources in these groups."""
        ours = self._ledger.members()
        self._left = theirs.keys() - ours.keys()
        self._joined = {s: group for s, group in ours.items() if theirs.get(s) != group or s in self._joined}
        self._horizon, self._new_stream = 0, True
        self._owe(ours)

    def renumber(self) -> None:
        for held in (self._outcomes, self._measured, self._substituted):
            held.clear()

    def substitute(self, slot: int) -> None:
        self._substituted.add(slot)
        if len(self._substituted) > 2 * KEPT_SLOTS:
            self._substituted.intersection_update(self._ledger.grants)

    def hold(self, report: Columns, *, has_stream: bool) -> None:
        """Keep what a report says."""
        self._hold_members(report)
        self._hold_measurements(report)
        self._hold_outcomes(report)
        # The scheduler would date a join by the report that carries it.
        self._owe([*report.age_source_ids, *report.joined_source_ids])
        if not has_stream:
            # These would grow with the outage, and `begin_stream` works them out anew.
            self._left.clear()
            self._owed.clear()

    def take_substitutions(self, before: int) -> list[Substitution]:
        """For the report of slot `before`. Call it ahead of `adds_to` and `merged`."""
        if not self._substituted:
            return []
        substitutions, room = [], INSTALMENT
        for slot in sorted(self._substituted, reverse=True):
            if slot < before and room > 0 and (grants := self._ledger.grants.get(slot)):
                substitutions.append(grants)
                room -= len(grants.source_ids)
            else:
                # The scheduler will take the outcomes of this slot for strays.
                self._horizon = max(self._horizon, min(slot + 1, before))
        self._substituted.clear()
        return substitutions[::-1]

    def adds_to(self, report: Columns) -> bool:
        if self._owed or self._outcomes or self._joined or self._left or self._measured:
            return True
        return self._new_stream or (bool(report.outcomes) and min(report.outcome_slots) < self._horizon)

    def merged(self, report: Columns, expiry: int) -> Report:
        """The report, which the ledger has recorded, with all that is held and an instalment of the ages owed."""
        rows, oldest = self._ledger.rows, report.slot - min(expiry, KEPT_SLOTS)
        if self._new_stream:
            self._horizon, self._new_stream = report.slot, False
        if any(each.slot <= oldest for each in self._outcomes):
            self._outcomes = collections.deque(each for each in self._outcomes if each.slot > oldest)
            self._owe(rows)
        self._hold_members(report)
        self._hold_measurements(report)
        outcomes = [*self._outcomes, *_outcomes_of(report)]
        parts = self._outcome_parts(outcomes) if outcomes else {}
        parts |= self._measurement_parts() | self._age_parts(report, outcomes)
        parts["left_source_ids"] = list(self._left)
        parts["joined_source_ids"], parts["joined_groups"] = list(self._joined), list(self._joined.values())
        parts["empty_source_ids"] = [source for source in report.empty_source_ids if source in rows]
        for held in (self._outcomes, self._measured, self._left, self._joined):
            held.clear()
        if report.restricted:
            parts["usable_channel_types"], parts["usable_instances"] = (
                report.usable_channel_types,
                report.usable_instances,
            )
        return Report(report.slot, **parts)

    def _owe(self, source_ids: Iterable[int]) -> None:
        if source_ids:
            self._owed.update(source_ids)
            self._horizon_moves = True

    def _hold_members(self, report: Columns) -> None:
        self._left.update(report.left_source_ids)
        for source in report.left_source_ids:
            self._joined.pop(source, None)
        self._joined.update(zip(report.joined_source_ids, report.joined_groups, strict=True))

    def _hold_outcomes(self, report: Columns) -> None:
        self._outcomes.extend(_outcomes_of(report))
        self._owe([self._outcomes.popleft().source for _ in range(len(self._outcomes) - INSTALMENT)])

    def _hold_measurements(self, report: Columns) -> None:
        if report.quality_source_ids:
            heard = self._ledger.heard_until
            (slot,) = report.quality_slot or (max(0, (report.slot if heard is None else heard) - 1),)
            self._measured.append(_Measured(slot, report.quality_source_ids, report.quality))

    def _outcome_parts(self, outcomes: list[_Outcome]) -> dict[str, Any]:
        if typed := any(each.channel_type is not None for each in outcomes):
            # Types are given for all outcomes or none. One that has neither a type nor a grant would be ignored anyway.
            filled = (each._replace(channel_type=self._channel_type(each)) for each in outcomes)
            outcomes = [each for each in filled if each.channel_type is not None]
        slots, source_ids, results, sample_ages, types = map(list, zip(*outcomes, strict=True))
        return {
            "outcome_slots": slots,
            "outcome_source_ids": source_ids,
            "outcomes": results,
            "sample_ages": [age or 0 for age in sample_ages] if sample_ages.count(None) < len(slots) else [],
            "outcome_channel_types": types if typed else [],
        }

    def _channel_type(self, outcome: _Outcome) -> int | None:
        if outcome.channel_type is not None or (grants := self._ledger.grants.get(outcome.slot)) is None:
            return outcome.channel_type
        granted = zip(grants.source_ids, grants.channel_types, strict=True)
        return next((int(m) for source, m in granted if source == outcome.source), None)

    def _measurement_parts(self) -> dict[str, Any]:
        """The latest value for each source and type, dated by the oldest of them, so that none passes for fresher."""
        batches = sorted(self._measured, key=lambda each: each.slot)[::-1]
        latest: dict[int, list[float]] = {}
        date = None
        for slot, source_ids, values in batches:
            if slot <= batches[0].slot - _MEASURED_SLOTS:
                break
            for source, row in zip(source_ids, values.reshape(len(source_ids), -1).tolist(), strict=True):
                if source not in self._ledger.rows:
                    continue
                if (newer := latest.get(source)) is None:
                    latest[source], date = row, slot
                elif any(math.isnan(new) and not math.isnan(old) for new, old in zip(newer, row, strict=True)):
                    latest[source] = [old if math.isnan(new) else new for new, old in zip(newer, row, strict=True)]
                    date = slot
        return {"quality_source_ids": list(latest), "quality": list(latest.values()), "quality_slot": date}

    def _age_parts(self, report: Columns, outcomes: list[_Outcome]) -> dict[str, Any]:
        ledger, heard = self._ledger, self._ledger.heard_until
        if heard is None:
            # The ledger knows no more than the scheduler does.
            self._owed.clear()
            return {}
        if self._horizon_moves:
            self._horizon, self._horizon_moves = max(self._horizon, heard), False
        for slot, source, outcome, _, _ in outcomes:
            missed = slot < self._horizon and outcome == Outcome.ACK and source in ledger.rows
            if missed and ledger.age(source, self._horizon) > 0:
                self._owed.add(source)
        instalment = {self._owed.pop() for _ in range(min(INSTALMENT, len(self._owed)))}
        slot = min(self._horizon, heard)
        if report.ages:
            (own,) = report.ages_slot or (report.slot,)
            slot = max(slot, own) if instalment else own
        if instalment:
            self._horizon = max(self._horizon, slot)
        source_ids = [source for source in instalment.union(report.age_source_ids) if source in ledger.rows]
        ages = [max(1, ledger.age(source, slot)) for source in source_ids]
        return {"age_source_ids": source_ids, "ages": ages, "ages_slot": slot if ages else None}


def _outcomes_of(report: Columns) -> Iterable[_Outcome]:
    sample_ages = report.sample_ages or itertools.repeat(None)
    types = report.outcome_channel_types or itertools.repeat(None)
    return map(_Outcome, report.outcome_slots, report.outcome_source_ids, report.outcomes, sample_ages, types)
