"""The gateway's own record of its cell's sources, kept from the reports that pass through it.

The *gateway* is the base station's side, and its *cell* is that station's sources and channels. For each slot it sends
the scheduler a *report*: the slot to decide, the sources that joined or left, any stated ages, and the *outcomes* (ACK,
NACK or NOT_SENT) of earlier grants. A *group* is sources that share their settings and link. A *channel type* is a set
of equal channels, and an *instance* is one of them.

The record has two uses. Its ages bring a scheduler up to date after an outage. Its waiting times are the input of the
*fallback*, the assignment that the gateway computes locally when the scheduler's answer is late.

- A *time* is a slot on the ledger's own clock, which starts at 0 and keeps rising when the MAC's numbering restarts.
- A source's *generation time* is when its freshest delivered sample was generated. Its age is the time since then.
- A source's *service time* is the expected time at which it was last served, and its *waiting time* is the time since
  then. A grant with success probability p moves the service time the fraction p of the way to the grant's time. The
  grant's outcome, if one is reported, then corrects that expectation.

Each source has one *row* in a set of parallel arrays, which have no gaps. A report comes as `Columns`, with a
one-dimensional list for each field; a number that may be absent, such as `max_grants`, is a list of at most one.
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

# Plain integers compare faster than members of an enum.
_ACK = int(Outcome.ACK)
_NACK = int(Outcome.NACK)
_NOT_SENT = int(Outcome.NOT_SENT)

# A time before every real one.
_NEVER = -(2**62)

# A NACK normally restores a source's waiting time, so that it is retried soon. An unreachable source would then take a
# grant in every slot. So the waiting time is no longer restored once the success probabilities of a source's
# consecutive NACKs add up to this value. A healthy link has such a run with a probability below e^-4, or 2%.
_MAX_MISSED_DELIVERIES = 4.0


class SlotConstraints(NamedTuple):
    """What a report allows to be granted in its slot."""

    time: int  # the slot on the ledger's clock
    usable: tuple[list[int], list[int]] | None  # parallel lists of channel types and instances, or None for all
    empty_source_ids: list[int]  # the sources that have nothing to send, and must not be granted
    max_grants: int | None


def members_of(cell: Cell) -> dict[int, int]:
    """Maps each source id in a cell's definition to the position of its group.

    This gives a new ledger its sources, and puts the scheduler's copy of a cell in the form of `Ledger.members`.
    """
    return {source: position for position, group in enumerate(cell.groups) for source in group.source_ids}


class Ledger:
    """The present sources, with the group, generation time and service time of each."""

    def __init__(self, cell: Cell) -> None:
        # The slot of the last report. It is None before the first report of a numbering.
        self.last_slot: int | None = None
        # The time of the last report.
        self._now = -1
        # A slot number minus its time.
        self._slot_offset = 0
        # The slot of the property `feedback_until`, as a time, or `_NEVER` before any feedback.
        self._feedback_until_time = _NEVER
        # Transmissions by (group, channel type, 1 for ACK or 0 for NACK). The fallback reads and clears them.
        self.outcome_counts: collections.Counter[tuple[int, int, int]] = collections.Counter()

        # The row of each source id in the arrays below.
        self.rows: dict[int, int] = {}
        self.source_ids = array("Q")
        self._groups = array("q")
        self._generation_times = array("q")
        # A source's generation time reflects the deliveries before this time, which its latest ACK or stated age sets.
        self._known_until = array("q")
        # The time, channel type and success probability of a source's last grant.
        self._grant_times = array("q")
        self._grant_types = array("q")
        self._grant_success = array("d")
        self._service_times = array("d")
        # The service time as it was before the last grant, so that the grant can be undone.
        self._previous_service_times = array("d")
        # The deliveries that were expected and did not happen: the summed success probabilities of consecutive NACKs.
        self._missed_deliveries = array("d")
        for source, group in members_of(cell).items():
            self._join(source, group, 0)

    @property
    def feedback_until(self) -> int | None:
        """The first slot that the MAC's feedback does not cover yet, or None if it has reported no outcome or age.

        It is the later of the slot after the latest outcome's, and the latest slot to which a stated age refers.
        Feedback lags behind the slot being decided, so the ledger's ages are reliable only up to this slot. The gateway
        uses it to date the ages that it sends, and to find the grants whose outcomes may still come.
        """
        if self._feedback_until_time == _NEVER:
            return None
        return max(0, self._slot_offset + self._feedback_until_time)

    def members(self) -> dict[int, int]:
        """Maps each present source id to the position of its group.

        On each connection the gateway compares this with the scheduler's sources, to send the missed joins and leaves.
        """
        return dict(zip(self.source_ids, self._groups, strict=True))

    def age(self, source: int, slot: int) -> int:
        """The source's age in `slot`, which the gateway sends to a scheduler that has missed some of its feedback.

        It is below 1 if the freshest delivered sample is from that slot or later.
        """
        return slot - self._slot_offset - self._generation_times[self.rows[source]]

    def time_of(self, slot: int) -> int:
        """The time of a past slot number, for recording grants or ages that the MAC states for that slot.

        A slot more than `LONGEST_SKIP` slots ago counts as that long ago, so that its time fits 64 bits.
        """
        return max(slot - self._slot_offset, self._now - LONGEST_SKIP)

    def groups_and_waiting_times(self, constraints: SlotConstraints) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Two new arrays by row: each source's group, and its waiting time in the slot of `constraints`.

        The fallback scores the sources from these. The waiting time is 0 or less for a source that must not be granted:
        one that the report lists as empty, or one that joined after that slot.
        """
        waiting_times = constraints.time - np.frombuffer(self._service_times)
        if constraints.empty_source_ids:
            empty_rows = [self.rows[source] for source in constraints.empty_source_ids if source in self.rows]
            waiting_times[empty_rows] = 0
        # The slice makes a copy, because an `array` cannot grow while NumPy has a view of it.
        groups = np.frombuffer(self._groups[:], np.int64)
        return groups, waiting_times

    def restart_numbering(self) -> None:
        """Make the next report count as one slot after the last report, whatever its slot number is.

        It is called when the MAC starts numbering its slots anew, so that ages and waiting times carry over.
        """
        self.last_slot = None

    def record_report(self, report: Columns, *, count_outcomes: bool) -> SlotConstraints:
        """Advance the clock to a valid report's slot, and apply its leaves, joins, outcomes and ages, in that order.

        Returns what the report allows in its slot, which the fallback must obey. `count_outcomes` is set if the
        fallback learns its success probabilities; the outcomes are then added to `outcome_counts`.
        """
        slot = report.slot
        if self.last_slot is None:
            self._now += 1
        else:
            # The cap on a jump of the slot number keeps the clock within 64 bits.
            self._now += min(slot - self.last_slot, LONGEST_SKIP)
        self.last_slot = slot
        self._slot_offset = slot - self._now

        for source in report.left_source_ids:
            self._leave(source)
        if report.joined_source_ids:
            for source, group in zip(report.joined_source_ids, report.joined_groups, strict=True):
                self._join(source, group, self._now)
        if report.outcomes:
            self._record_outcomes(report, count_outcomes)
        if report.ages:
            self._record_ages(report)

        # `restricted` is set if the report lists the only instances that may be granted.
        usable = (report.usable_channel_types, report.usable_instances) if report.restricted else None
        max_grants = report.max_grants[0] if report.max_grants else None
        return SlotConstraints(self._now, usable, report.empty_source_ids, max_grants)

    def record_grants(self, time: int, grants: Substitution, success: list[list[float]]) -> None:
        """Move each granted source's service time to its expected value, so that it is not granted again at once.

        `grants` are those that the MAC issued at `time`, whoever chose them. Their type, `Substitution`, serves here
        only as a pair of parallel lists: the sources and their channel types.

        With the success probability p = `success[group][channel type]`, that value is p × `time` + (1 − p) × the old
        service time. A source that has left, or that already has a grant at this time or later, is skipped.
        """
        rows = self.rows
        service_times = self._service_times
        for source, channel_type in zip(grants.source_ids, grants.channel_types, strict=True):
            row = rows.get(source)
            if row is None or self._grant_times[row] >= time:
                continue
            probability = success[self._groups[row]][channel_type]
            previous = service_times[row]
            self._grant_times[row] = time
            self._grant_types[row] = channel_type
            self._grant_success[row] = probability
            self._previous_service_times[row] = previous
            service_times[row] = previous + probability * (time - previous)

    def undo_grants(self, time: int) -> None:
        """Undo the grants of this time, which the MAC did not issue, so that its real grants can be recorded instead.

        Only a source's last grant can be undone. A source that has been granted again since is left as it is.
        """
        granted_rows = np.flatnonzero(np.frombuffer(self._grant_times, np.int64) == time)
        for row in granted_rows.tolist():
            self._grant_times[row] = time - 1  # Any earlier time lets `record_grants` accept a grant at `time` again.
            self._service_times[row] = self._previous_service_times[row]

    def _record_outcomes(self, report: Columns, count_outcomes: bool) -> None:
        """Update the sources' generation times and service times from a report's outcomes.

        An ACK serves the source, and delivers a sample that was `sample_age` slots old when it was sent. NOT_SENT also
        serves it, since it had nothing to send. A NACK undoes the service that was expected of the grant, but only for
        the source's last grant, since only that one's previous service time is kept, and not if the source has failed
        too often in a row. Outcomes of unknown sources, and of slots that are not yet past, are ignored.
        """
        # This loop runs for every grant of every slot, so it uses local names and calls no helper.
        rows = self.rows
        generation_times = self._generation_times
        known_until = self._known_until
        service_times = self._service_times
        now = self._now
        slot_offset = self._slot_offset
        latest_time = _NEVER
        sample_ages = report.sample_ages or itertools.repeat(0)
        for slot, source, outcome, sample_age in zip(
            report.outcome_slots, report.outcome_source_ids, report.outcomes, sample_ages, strict=False
        ):
            time = slot - slot_offset
            row = rows.get(source)
            if row is None or time >= now:
                continue
            if time > latest_time:
                latest_time = time
            # The channel type is known only for the source's last grant.
            if count_outcomes and outcome != _NOT_SENT and self._grant_times[row] == time:
                self.outcome_counts[self._groups[row], self._grant_types[row], int(outcome == _ACK)] += 1

            if outcome == _NACK:
                self._missed_deliveries[row] += self._grant_success[row]
                if self._missed_deliveries[row] < _MAX_MISSED_DELIVERIES and self._grant_times[row] == time:
                    service_times[row] = self._previous_service_times[row]
                continue
            if outcome == _ACK:
                self._missed_deliveries[row] = 0.0
                if time - sample_age > generation_times[row]:
                    generation_times[row] = time - sample_age
                if time >= known_until[row]:
                    known_until[row] = time + 1
            if time > service_times[row]:
                service_times[row] = time

        if latest_time > _NEVER and latest_time >= self._feedback_until_time:
            self._feedback_until_time = latest_time + 1

    def _record_ages(self, report: Columns) -> None:
        """Set generation times from the ages that a report states for its `ages_slot`, or else for its own slot.

        A stated age overrules the ledger's own count. But if the ledger has later knowledge of the source, the age can
        only make the source fresher, so that an old age does not undo a newer delivery.
        """
        generation_times = self._generation_times
        known_until = self._known_until
        time = self.time_of(report.ages_slot[0]) if report.ages_slot else self._now
        for source, age in zip(report.age_source_ids, report.ages, strict=True):
            row = self.rows.get(source)
            if row is None:
                continue
            generation_time = time - min(age, OLDEST_AGE)  # The cap keeps the result within 64 bits.
            if time >= known_until[row]:
                generation_times[row] = generation_time
                known_until[row] = time
            elif generation_time > generation_times[row]:
                generation_times[row] = generation_time
        self._feedback_until_time = max(self._feedback_until_time, time)

    def _join(self, source: int, group: int, time: int) -> None:
        """Add a source whose age and waiting time are both 1 at `time`. A source that is present only changes group."""
        if source in self.rows:
            self._groups[self.rows[source]] = group
            return
        self.rows[source] = len(self.rows)
        self.source_ids.append(source)
        self._groups.append(group)
        self._generation_times.append(time - 1)
        self._known_until.append(_NEVER)
        self._grant_times.append(time - 1)
        self._grant_types.append(0)
        self._grant_success.append(0.0)
        self._service_times.append(time - 1)
        self._previous_service_times.append(time - 1)
        self._missed_deliveries.append(0.0)

    def _leave(self, source: int) -> None:
        """Remove a source, if it is present. The last row moves into its place, so that the arrays have no gaps."""
        if source not in self.rows:
            return
        row = self.rows[source]
        last_source = self.source_ids[-1]
        self.rows[last_source] = row
        del self.rows[source]
        for values in self._arrays():
            values[row] = values[-1]
            values.pop()

    def _arrays(self) -> tuple["array[Any]", ...]:
        """All the arrays that have one row for each source."""
        return (
            self.source_ids,
            self._groups,
            self._generation_times,
            self._known_until,
            self._grant_times,
            self._grant_types,
            self._grant_success,
            self._service_times,
            self._previous_service_times,
            self._missed_deliveries,
        )
