"""What the scheduler has yet to hear, and how it is folded into the next report. docs/protocol.md has the rules."""

import collections
import heapq
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from scheduler.client.ledger import Ledger
from scheduler.model.messages import Columns, Outcome, Report, Substitution

# Slots whose grants and outcomes are remembered. No MAC waits longer for an outcome.
KEPT_SLOTS = 256
_LARGEST_INSTALMENT = 4096
_BYTES_AN_ENTRY = 128  # one of each kind takes at most 74, which leaves the report itself some room


def instalment(largest_request: int) -> int:
    """The most entries that one kind of news adds to a report."""
    return max(1, min(_LARGEST_INSTALMENT, largest_request // _BYTES_AN_ENTRY))


class _Outcome(NamedTuple):
    slot: int
    source: int
    outcome: int
    sample_age: int | None
    channel_type: int | None


class Played(NamedTuple):
    """What was sent over the air in a slot."""

    grants: Substitution
    in_time: bool


class Backlog:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._instalment = ledger, _LARGEST_INSTALMENT
        self._outcomes: collections.deque[_Outcome] = collections.deque()
        self._joined: dict[int, int] = {}
        self._left: set[int] = set()
        self._measured: Columns | None = None
        self._played: dict[int, Played] = {}  # by slot modulo KEPT_SLOTS
        self._untold: set[int] = set()  # slots
        self._owed: set[int] = set()  # sources
        self._horizon = 0
        self._horizon_moves = False  # up to the latest slot heard of, at the next report
        self._new_stream = False

    @property
    def has_too_many_changes(self) -> bool:
        return len(self._joined) + len(self._left) > self._instalment

    def lose_stream(self) -> None:
        """The next stream's scheduler may know nothing of the grants in flight."""
        heard = self._ledger.heard_until or 0
        self._untold.update(each.grants.slot for each in self._played.values() if each.grants.slot >= heard)

    def begin_stream(self, theirs: dict[int, int], largest_request: int) -> None:
        """Its scheduler has these sources in these groups."""
        ours = self._ledger.members()
        self._left = theirs.keys() - ours.keys()
        self._joined = {source: group for source, group in ours.items() if theirs.get(source) != group}
        self._new_stream, self._instalment = True, instalment(largest_request)
        self._owed.clear()
        self._owe(ours)

    def renumber(self) -> None:
        self._measured = None
        for held in (self._outcomes, self._played, self._untold):
            held.clear()

    def came_in_time(self, slot: int) -> bool:
        played = self._played.get(slot % KEPT_SLOTS)
        return played is not None and played.grants.slot == slot and played.in_time

    def play(self, played: Played, *, told: bool) -> None:
        slot, before = played.grants.slot, self._played.get(played.grants.slot % KEPT_SLOTS)
        if before is not None and before.grants.slot > slot:
            return self._give_up(slot)
        if before is not None and before.grants.slot != slot and before.grants.slot in self._untold:
            self._untold.remove(before.grants.slot)
            self._give_up(before.grants.slot)
        self._played[slot % KEPT_SLOTS] = played
        if not told:
            self._untold.add(slot)

    def hold(self, report: Columns, *, has_stream: bool) -> None:
        """Keep what a report says."""
        self._hold_measurements(report)
        self._make_way_for(report)
        self._outcomes.extend(_outcomes_of(report))
        self._keep_outcomes(_LARGEST_INSTALMENT)
        # The scheduler would date a join by the report that carries it.
        self._owe([*report.age_source_ids, *report.joined_source_ids])
        if has_stream:
            self._hold_members(report)
        else:
            # It would grow with the outage, and a new stream owes all.
            self._owed.clear()

    def take_substitutions(self, before: int) -> list[Played]:
        """For the report of slot `before`. Call it ahead of `adds_to` and `merged`."""
        taken, room = [], self._instalment
        for slot in sorted(self._untold, reverse=True):
            if slot < before and room > 0:
                taken.append(self._played[slot % KEPT_SLOTS])
                room -= 2 + len(taken[-1].grants.source_ids)
            else:
                self._give_up(min(slot, before - 1))
        self._untold.clear()
        return taken[::-1]

    def adds_to(self, report: Columns) -> bool:
        if self._owed or self._outcomes or self._joined or self._left or self._measured:
            return True
        return self._new_stream or (bool(report.outcomes) and min(report.outcome_slots) < self._horizon)

    def merged(self, report: Columns, expiry: int) -> Report:
        """The report, which the ledger has recorded, with all that is held and an instalment of the ages owed."""
        rows, oldest = self._ledger.rows, report.slot - min(expiry, KEPT_SLOTS)
        if self._new_stream:
            self._horizon, self._new_stream = report.slot, False
        self._make_way_for(report)
        self._keep_outcomes(self._instalment)
        self._owe([each.source for each in self._outcomes if each.slot <= oldest])
        self._hold_members(report)
        self._hold_measurements(report)
        outcomes = [*(each for each in self._outcomes if each.slot > oldest), *_outcomes_of(report)]
        parts = _outcome_parts(outcomes) | self._measurement_parts() | self._age_parts(report, outcomes)
        parts["left_source_ids"], parts["joined_source_ids"] = sorted(self._left), sorted(self._joined)
        parts["joined_groups"] = [self._joined[source] for source in parts["joined_source_ids"]]
        parts["empty_source_ids"] = [source for source in report.empty_source_ids if source in rows]
        self._measured = None
        for held in (self._outcomes, self._left, self._joined):
            held.clear()
        if report.restricted:
            parts |= {"usable_channel_types": report.usable_channel_types, "usable_instances": report.usable_instances}
        return Report(report.slot, max_grants=next(iter(report.max_grants), None), **parts)

    def _give_up(self, slot: int) -> None:
        """The scheduler will take the outcomes of this slot for strays."""
        self._horizon = max(self._horizon, slot + 1)

    def _owe(self, source_ids: Iterable[int]) -> None:
        if source_ids:
            self._owed.update(source_ids)
            self._horizon_moves = True

    def _keep_outcomes(self, most: int) -> None:
        self._owe([self._outcomes.popleft().source for _ in range(len(self._outcomes) - most)])

    def _make_way_for(self, report: Columns) -> None:
        """Channel types are given for all outcomes of a report, or for none."""
        typed = bool(report.outcome_channel_types)
        if self._outcomes and report.outcomes and (self._outcomes[0].channel_type is not None) != typed:
            self._keep_outcomes(0)

    def _hold_members(self, report: Columns) -> None:
        self._left.update(report.left_source_ids)
        for source in report.left_source_ids:
            self._joined.pop(source, None)
        self._joined.update(zip(report.joined_source_ids, report.joined_groups, strict=True))

    def _hold_measurements(self, report: Columns) -> None:
        if report.quality_source_ids:
            heard = self._ledger.heard_until
            date = report.quality_slot or [max(0, (report.slot if heard is None else heard) - 1)]
            self._measured = report._replace(quality_slot=date)

    def _measurement_parts(self) -> dict[str, Any]:
        if (measured := self._measured) is None:
            return {}
        present = [source in self._ledger.rows for source in measured.quality_source_ids]
        return {
            "quality_source_ids": list(itertools.compress(measured.quality_source_ids, present)),
            "quality": measured.quality.reshape(len(present), -1)[present],
            "quality_slot": measured.quality_slot[0],
        }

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
        due = heapq.nsmallest(self._instalment, self._owed)
        self._owed.difference_update(due)
        slot = min(self._horizon, heard)
        if report.ages:
            (own,) = report.ages_slot or (report.slot,)
            slot = max(slot, own) if due else own
        if due:
            self._horizon = max(self._horizon, slot)
        source_ids = sorted(source for source in {*due, *report.age_source_ids} if source in ledger.rows)
        ages = [max(1, ledger.age(source, slot)) for source in source_ids]
        return {"age_source_ids": source_ids, "ages": ages, "ages_slot": slot if ages else None}


def _outcomes_of(report: Columns) -> Iterable[_Outcome]:
    sample_ages = report.sample_ages or itertools.repeat(None)
    types = report.outcome_channel_types or itertools.repeat(None)
    return map(_Outcome, report.outcome_slots, report.outcome_source_ids, report.outcomes, sample_ages, types)


def _outcome_parts(outcomes: list[_Outcome]) -> dict[str, Any]:
    if not outcomes:
        return {}
    slots, source_ids, results, sample_ages, types = map(list, zip(*outcomes, strict=True))
    return {
        "outcome_slots": slots,
        "outcome_source_ids": source_ids,
        "outcomes": results,
        "sample_ages": [age or 0 for age in sample_ages] if sample_ages.count(None) < len(slots) else [],
        "outcome_channel_types": [] if types[0] is None else types,
    }
