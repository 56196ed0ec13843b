"""What the scheduler has not been told yet, and how it is merged into the next report.

The *gateway* is the base station's side. On a long-lived call, the *stream*, it sends the scheduler a *report* for each
slot: joins and leaves of sources, *outcomes* (ACK, NACK or NOT_SENT) of earlier grants, ages, and channel measurements
(`quality`, a row for each source). A report comes as `Columns`, with a one-dimensional list for each field;
a number that may be absent, such as `ages_slot` (the slot to which the ages refer), is a list of at most one. A *group*
is sources that share their settings and link, and a *channel type* is a set of equal channels.

While a gateway has no stream, or its scheduler lags, reports are *held* instead of sent. They are not replayed
afterwards, since their slots are past. Their contents are merged into the next report, in bounded space: what is too
old or too much is replaced by the ages that resulted from it. docs/protocol.md has the rules.

- The *ledger* is the gateway's own record of the sources and their ages. It has recorded every report, held or not.
  Its `rows` has the present sources as keys, and its `feedback_until` is the first slot that no feedback covers yet.
- An age is *pending* if the scheduler's count of it may be wrong, so that the ledger's value must be sent.
- A *batch* is the most entries of one kind (outcomes, ages, grants, or joins and leaves) that are added to one report,
  so that the request fits a message. Only grants can exceed it, by part of one substitution, which is never split.
- A *substitution* tells the scheduler which grants were really issued in a slot, if they differ from its assignment.
- The *ACK cutoff* is the first slot for which the scheduler is sure to credit an ACK. For an earlier slot it may not
  know the grant, or may have been sent an age that covers the slot. An ACK from before the cutoff therefore makes its
  source's age pending.
"""

import collections
import heapq
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from scheduler.client.ledger import Ledger
from scheduler.model.messages import Columns, Outcome, Report, Substitution

# Grants and outcomes are remembered for this many slots. By default the scheduler gives a grant up after as many.
_HISTORY_SLOTS = 256
# At most this many outcomes are held, and a batch has at most this many entries however large a request may be.
_MAX_BATCH_SIZE = 4096
# A batch has one entry for this many bytes of the largest request. One entry of every kind takes at most 74 bytes in
# all, and the rest is left for the report's own contents.
_BYTES_PER_ENTRY = 128
# A substitution uses up this many entries of a batch for its slot number and framing, and one more for each grant.
_SUBSTITUTION_OVERHEAD = 2

# Keyword arguments of `Report`.
_ReportFields = dict[str, Any]


def batch_size(max_request_bytes: int) -> int:
    """The most entries of one kind that may be added to a report, on a stream that limits requests to this size."""
    return max(1, min(_MAX_BATCH_SIZE, max_request_bytes // _BYTES_PER_ENTRY))


class _OutcomeRow(NamedTuple):
    """One outcome of a report. The last two fields are None if the report left their lists out."""

    slot: int
    source: int
    outcome: int
    sample_age: int | None  # how many slots old the sample was when it was sent
    channel_type: int | None


class IssuedGrants(NamedTuple):
    """The grants that the MAC issued in a slot, and whether the scheduler's answer for the slot had come in time."""

    grants: Substitution  # the slot, and the granted sources with their channel types
    answered_in_time: bool


class Backlog:
    """The contents of the held reports, the recent grants, and the sources whose ages are pending."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._batch_size = _MAX_BATCH_SIZE

        # These four attributes keep the contents of the held reports.
        self._outcomes: collections.deque[_OutcomeRow] = collections.deque()  # oldest first
        self._joined: dict[int, int] = {}  # each source's group
        self._left: set[int] = set()
        self._measurements: Columns | None = None  # the latest report that had any

        # A ring buffer of the recent slots' grants, keyed by slot modulo `_HISTORY_SLOTS`.
        self._issued: dict[int, IssuedGrants] = {}
        # The slots in that buffer whose grants must still be sent as substitutions.
        self._unreported_slots: set[int] = set()

        # The sources whose ages are pending.
        self._pending_ages: set[int] = set()
        # Whether `_mark_ages_pending` has added a source since `_take_ages` last raised the cutoff to `feedback_until`.
        self._has_new_pending_ages = False
        self._ack_cutoff = 0
        # Whether the current stream has yet to carry a report.
        self._stream_is_new = False

    @property
    def has_too_many_membership_changes(self) -> bool:
        """Whether the held joins and leaves exceed a batch. They are never split over several reports.

        The gateway then abandons the stream, since opening a new one can replace all the scheduler's sources at once.
        """
        return len(self._joined) + len(self._left) > self._batch_size

    def begin_stream(self, scheduler_members: dict[int, int], max_request_bytes: int) -> None:
        """Prepare to bring a new stream's scheduler up to date. `scheduler_members` maps its sources to their groups.

        The differences from the ledger's sources become joins and leaves, and every age becomes pending.
        """
        members = self._ledger.members()
        self._left = scheduler_members.keys() - members.keys()
        self._joined = {source: group for source, group in members.items() if scheduler_members.get(source) != group}
        self._stream_is_new = True
        self._batch_size = batch_size(max_request_bytes)
        self._pending_ages.clear()
        self._mark_ages_pending(members)

    def end_stream(self) -> None:
        """Note that the stream is lost: the grants that still await outcomes will be sent again as substitutions.

        The next stream's scheduler may not know these grants, and would then ignore their outcomes.
        """
        first_in_flight = self._ledger.feedback_until or 0
        for issued in self._issued.values():
            if issued.grants.slot >= first_in_flight:
                self._unreported_slots.add(issued.grants.slot)

    def restart_numbering(self) -> None:
        """Forget the measurements, outcomes and grants, whose slot numbers mean nothing in the new numbering.

        The session calls this when the MAC starts to number its slots anew.
        """
        self._measurements = None
        self._outcomes.clear()
        self._issued.clear()
        self._unreported_slots.clear()

    def was_answered_in_time(self, slot: int) -> bool:
        """Whether the scheduler's answer for a past slot came in time. False if the slot is no longer kept.

        A substitution carries this flag, so that the scheduler does not count the MAC's own choice as a late answer.
        """
        issued = self._issued.get(slot % _HISTORY_SLOTS)
        return issued is not None and issued.grants.slot == slot and issued.answered_in_time

    def record_issued(self, issued: IssuedGrants, *, scheduler_knows: bool) -> None:
        """Store a slot's grants in the ring buffer. Unless `scheduler_knows` them, they will be sent as a substitution.

        If two slots compete for one position, the later slot keeps it, and the earlier one can no longer be reported.
        """
        slot = issued.grants.slot
        position = slot % _HISTORY_SLOTS
        occupant = self._issued.get(position)
        if occupant is not None:
            occupant_slot = occupant.grants.slot
            if occupant_slot > slot:
                self._move_cutoff_past(slot)
                return
            if occupant_slot < slot and occupant_slot in self._unreported_slots:
                self._unreported_slots.remove(occupant_slot)
                self._move_cutoff_past(occupant_slot)
        self._issued[position] = issued
        if not scheduler_knows:
            self._unreported_slots.add(slot)

    def hold(self, report: Columns, *, has_stream: bool) -> None:
        """Keep the contents of a report that cannot be sent now, to merge them into a later report.

        `has_stream` is True if the stream is open and the scheduler only lags, and False if there is no stream.
        """
        self._hold_measurements(report)
        self._drop_incompatible_outcomes(report)
        self._outcomes.extend(_outcome_rows(report))
        self._trim_outcomes(_MAX_BATCH_SIZE)
        # Reported ages are sent later from the ledger. So is the age of a source that joins, because the scheduler
        # would count it from the later report that carries the join.
        self._mark_ages_pending([*report.age_source_ids, *report.joined_source_ids])
        if has_stream:
            self._hold_membership_changes(report)
        else:
            # `begin_stream` works out the joins, leaves and pending ages afresh, so they need not grow in an outage.
            self._pending_ages.clear()

    def take_substitutions(self, report_slot: int) -> list[IssuedGrants]:
        """Remove the unreported grants, and return those to send with the report for `report_slot`, oldest first.

        The newest slots before `report_slot` are taken until a batch is full, and the last one taken may overfill it.
        The others are never reported, so the ACK cutoff moves past them, but no further than to `report_slot`. Call
        this before `needs_merge` and `merge_into`, which depend on the cutoff.
        """
        taken = []
        room = self._batch_size
        for slot in sorted(self._unreported_slots, reverse=True):
            if slot < report_slot and room > 0:
                issued = self._issued[slot % _HISTORY_SLOTS]
                taken.append(issued)
                room -= _SUBSTITUTION_OVERHEAD + len(issued.grants.source_ids)
            else:
                self._move_cutoff_past(min(slot, report_slot - 1))
        self._unreported_slots.clear()
        return taken[::-1]

    def needs_merge(self, report: Columns) -> bool:
        """Whether the report must pass through `merge_into`. Usually it need not, and is sent as it was submitted."""
        if self._stream_is_new or self._pending_ages:
            return True
        if self._outcomes or self._joined or self._left or self._measurements is not None:
            return True
        # An outcome from before the cutoff may make an age pending.
        return bool(report.outcomes) and min(report.outcome_slots) < self._ack_cutoff

    def merge_into(self, report: Columns, grant_expiry_slots: int) -> Report:
        """Remove all that is held and a batch of the pending ages, and return the report with those added.

        The ledger must have recorded the report already. The scheduler forgets a grant after `grant_expiry_slots`.
        """
        if self._stream_is_new:
            # A new stream's scheduler cannot be relied on to know any earlier grant.
            self._ack_cutoff = report.slot
            self._stream_is_new = False
        outcomes = self._take_outcomes(report, grant_expiry_slots)
        fields = _outcome_fields(outcomes)
        fields |= self._take_membership_changes(report)
        fields |= self._take_measurements(report)
        fields |= self._take_ages(report, outcomes)
        fields |= self._constraint_fields(report)
        return Report(report.slot, **fields)

    def _move_cutoff_past(self, slot: int) -> None:
        """Note that the scheduler will never be told this slot's grants, and so will ignore their outcomes."""
        self._ack_cutoff = max(self._ack_cutoff, slot + 1)

    def _mark_ages_pending(self, source_ids: Iterable[int]) -> None:
        """Note that the ledger's ages of these sources must be sent, as of the latest feedback."""
        if source_ids:
            self._pending_ages.update(source_ids)
            self._has_new_pending_ages = True

    def _trim_outcomes(self, max_count: int) -> None:
        """Drop the oldest held outcomes beyond `max_count`. Their sources' ages become pending in their place."""
        excess = len(self._outcomes) - max_count
        dropped = [self._outcomes.popleft() for _ in range(excess)]
        self._mark_ages_pending([row.source for row in dropped])

    def _drop_incompatible_outcomes(self, report: Columns) -> None:
        """Replace the held outcomes by pending ages, if they cannot share a report with this report's outcomes.

        A report gives the channel type either for all of its outcomes or for none.
        """
        if not self._outcomes or not report.outcomes:
            return
        held_have_types = self._outcomes[0].channel_type is not None
        new_have_types = bool(report.outcome_channel_types)
        if held_have_types != new_have_types:
            self._trim_outcomes(0)

    def _hold_membership_changes(self, report: Columns) -> None:
        """Add a report's leaves and joins to the held ones.

        A leave cancels a held join, and is itself still sent, since the scheduler may have the source from before that
        join. A join does not cancel a held leave: the scheduler applies leaves first, so a source that left and came
        back starts afresh.
        """
        self._left.update(report.left_source_ids)
        for source in report.left_source_ids:
            self._joined.pop(source, None)
        self._joined.update(zip(report.joined_source_ids, report.joined_groups, strict=True))

    def _hold_measurements(self, report: Columns) -> None:
        """Keep a report's channel measurements, if it has any, in place of the ones held before.

        Measurements without a slot belong to the latest slot with feedback. That slot is filled in now, because the
        scheduler would otherwise take them to be as fresh as the later report that carries them.
        """
        if not report.quality_source_ids:
            return
        if report.quality_slot:  # This is the slot in which they were measured, if the report gives it.
            self._measurements = report
            return
        feedback_until = self._ledger.feedback_until
        next_slot = report.slot if feedback_until is None else feedback_until
        self._measurements = report._replace(quality_slot=[max(0, next_slot - 1)])

    def _take_outcomes(self, report: Columns, grant_expiry_slots: int) -> list[_OutcomeRow]:
        """Remove the held outcomes, and return those that can still be sent, followed by the report's own.

        A held outcome is replaced by a pending age if it does not fit the batch, or if its grant is too old for the
        scheduler to know.
        """
        self._drop_incompatible_outcomes(report)
        self._trim_outcomes(self._batch_size)
        last_expired_slot = report.slot - min(grant_expiry_slots, _HISTORY_SLOTS)
        self._mark_ages_pending([row.source for row in self._outcomes if row.slot <= last_expired_slot])
        outcomes = [row for row in self._outcomes if row.slot > last_expired_slot]
        outcomes.extend(_outcome_rows(report))
        self._outcomes.clear()
        return outcomes

    def _take_membership_changes(self, report: Columns) -> _ReportFields:
        """Remove the held joins and leaves, and return them, combined with the report's own, as fields of a report."""
        self._hold_membership_changes(report)
        joined = sorted(self._joined)
        fields = {
            "left_source_ids": sorted(self._left),
            "joined_source_ids": joined,
            "joined_groups": [self._joined[source] for source in joined],
        }
        self._left.clear()
        self._joined.clear()
        return fields

    def _take_measurements(self, report: Columns) -> _ReportFields:
        """Remove the held measurements, and return them, or the report's own if it has any, as fields of a report.

        Sources that have left since are omitted, because the scheduler rejects a measurement of an unknown source.
        """
        self._hold_measurements(report)
        measured = self._measurements
        if measured is None:
            return {}
        self._measurements = None
        is_present = [source in self._ledger.rows for source in measured.quality_source_ids]
        return {
            "quality_source_ids": list(itertools.compress(measured.quality_source_ids, is_present)),
            "quality": measured.quality.reshape(len(is_present), -1)[is_present],
            "quality_slot": measured.quality_slot[0],
        }

    def _take_ages(self, report: Columns, outcomes: list[_OutcomeRow]) -> _ReportFields:
        """Remove a batch of the pending ages, lowest ids first, and return them with the report's own ages as fields.

        `outcomes` are those that travel in the same report. All ages in a report refer to one slot, so the report's own
        ages are read back from the ledger too.
        """
        ledger = self._ledger
        feedback_until = ledger.feedback_until
        if feedback_until is None:
            # No outcome or age was ever reported, so the ledger knows no more than the scheduler does.
            self._pending_ages.clear()
            return {}
        if self._has_new_pending_ages:
            # The ages must reflect all feedback so far, including the outcomes that they replace.
            self._ack_cutoff = max(self._ack_cutoff, feedback_until)
            self._has_new_pending_ages = False
        self._mark_uncredited_acks(outcomes)
        batch = heapq.nsmallest(self._batch_size, self._pending_ages)
        self._pending_ages.difference_update(batch)

        # The ages are stated for the cutoff slot, or for `feedback_until` if that is earlier. Ages for a later slot
        # would push the cutoff forward with every batch, and delayed ACKs would then keep making ages pending.
        ages_slot = min(self._ack_cutoff, feedback_until)
        if report.ages:
            reported_slot = report.ages_slot[0] if report.ages_slot else report.slot
            ages_slot = max(ages_slot, reported_slot) if batch else reported_slot
        if batch:
            self._ack_cutoff = max(self._ack_cutoff, ages_slot)

        source_ids = sorted(source for source in {*batch, *report.age_source_ids} if source in ledger.rows)
        # A sample from `ages_slot` or later gives an age below 1, and the protocol's least age is 1.
        ages = [max(1, ledger.age(source, ages_slot)) for source in source_ids]
        return {"age_source_ids": source_ids, "ages": ages, "ages_slot": ages_slot if ages else None}

    def _mark_uncredited_acks(self, outcomes: list[_OutcomeRow]) -> None:
        """Make the age pending for each ACK from before the cutoff, which the scheduler may ignore.

        No age is needed if the source has since delivered a sample that was generated at the cutoff or later, because
        the scheduler credits that delivery itself.
        """
        for row in outcomes:
            is_uncredited = row.slot < self._ack_cutoff and row.outcome == Outcome.ACK
            if is_uncredited and row.source in self._ledger.rows and self._ledger.age(row.source, self._ack_cutoff) > 0:
                self._pending_ages.add(row.source)

    def _constraint_fields(self, report: Columns) -> _ReportFields:
        """The report's limits on its own slot's grants, as fields, so that the merged report keeps them.

        They are the sources with nothing to send, less those that have left; the cap on grants; and, if the report is
        `restricted`, the only channels that may be granted, each as its type and its instance (its number in the type).
        """
        fields: _ReportFields = {
            "empty_source_ids": [source for source in report.empty_source_ids if source in self._ledger.rows],
            "max_grants": report.max_grants[0] if report.max_grants else None,
        }
        if report.restricted:
            fields["usable_channel_types"] = report.usable_channel_types
            fields["usable_instances"] = report.usable_instances
        return fields


def _outcome_rows(report: Columns) -> Iterable[_OutcomeRow]:
    """A report's parallel lists of outcomes, as one row for each, so that they can be held and dropped one by one."""
    sample_ages = report.sample_ages or itertools.repeat(None)
    types = report.outcome_channel_types or itertools.repeat(None)
    return map(_OutcomeRow, report.outcome_slots, report.outcome_source_ids, report.outcomes, sample_ages, types)


def _outcome_fields(rows: list[_OutcomeRow]) -> _ReportFields:
    """Rows of outcomes as the parallel lists of a report. An optional list is left out if no row has a value for it."""
    if not rows:
        return {}
    slots, source_ids, outcomes, sample_ages, channel_types = map(list, zip(*rows, strict=True))
    fields = {"outcome_slots": slots, "outcome_source_ids": source_ids, "outcomes": outcomes}
    if any(age is not None for age in sample_ages):
        # An outcome without a sample age stands for a fresh sample.
        fields["sample_ages"] = [age or 0 for age in sample_ages]
    if channel_types[0] is not None:
        fields["outcome_channel_types"] = channel_types
    return fields
