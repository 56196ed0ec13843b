"""The gateway's side of the protocol as a state machine, with no I/O, clock or thread.

Most public methods take in one event from the MAC or from the stream. Some return an encoded request, which the caller
must send. docs/protocol.md has the rules, and `states.py` the states.

The *gateway* is the base station's side, and its *cell* is that station's sources and channels. A *channel type* is a
set of equal channels, and an *instance* is one of them. A *group* is sources that share their settings and link. An
*update* changes the cell's definition while it runs, and may add channel types. On a long-lived call, the *stream*, the
gateway sends a *report* (the slot to decide, and feedback) and gets an *assignment* (the slot's grants).

- The MAC *submits* a report for a slot, and later *collects* the slot's assignment. In between, the slot is *open*.
- The scheduler's *answer* is its assignment for a slot. It is *overdue* once the slot has been closed without it. The
  MAC then gets the *fallback*, an assignment that the gateway computes locally. The fallback *learns* if it estimates
  the links' success probabilities from the reported ACKs and NACKs.
- A *substitution* tells the scheduler which grants were really issued in a slot, if they differ from its answer.
- A report that cannot be sent at once is *held*. The *backlog* keeps its contents and merges them into a later report.
- The *ledger* is the gateway's own record of the sources and their ages. Its *clock* counts slots, and goes on rising
  when the slot numbers restart.
- A *worth* is the scheduler's score for one source on one channel type.
- A slot's *constraints* are what its report allows: the usable instances, the sources with nothing to send, and a
  *cap* on the number of grants. The cell may have a cap too. The constraints' `time` is the slot on the ledger's clock.
- `Columns` is the form of a report that is checked and encoded. Each field is a one-dimensional list: a table is laid
  out row after row, and an optional number is a list of at most one. Only `slot` is a single value.
- A slot number is *stale* if it is not above the last accepted one. The MAC may also *restart its numbering*.
  A stream that is opened with the flag `restart_slots` makes the scheduler accept any number in its first report.
- The states `WITH_STREAM` are FLOWING, which sends each report at once, and STALLED, which holds reports because too
  many answers are overdue. CONNECTING, after a failure or at the start, has no stream, nor has RENUMBERING, after a
  restart of the numbering. The `FINAL` states, closed or taken over by a newer gateway, never get one again.

A report is checked and encoded first, so a bad one changes nothing but the count of stale numbers. Whenever gateway and
scheduler may disagree, the stream is abandoned, and the next stream brings the scheduler up to date from the ledger.
"""

import collections
import math

import numpy as np

from scheduler.client.answers import cap_grants, fit_to_channel_types, list_grants_as_candidates
from scheduler.client.backlog import Backlog, IssuedGrants
from scheduler.client.fallback import Fallback
from scheduler.client.ledger import Ledger, SlotConstraints
from scheduler.client.packets import check_size
from scheduler.client.states import FINAL, TRANSITIONS, WITH_STREAM, Event, State
from scheduler.errors import InputError, ReportError, ReportErrorCode, ServiceError
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.model.checks import check_report
from scheduler.model.messages import Assignment, Columns, Report, Substitution, check_slot, to_columns, to_list
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

# A stream is abandoned if its scheduler is more slots behind than this, even if the server still answers pings.
_MAX_UNANSWERED_SLOTS = 4096
# At most this many slots stay open, which bounds the memory if the MAC submits reports and never collects.
_MAX_OPEN_SLOTS = 4096
# This many stale slot numbers in a row, each higher than the one before, mean that the MAC's numbering has restarted.
# A lower value would take a brief misreading of a frame counter for a restart, and a higher one would lose more slots.
_STALE_SLOTS_FOR_RESTART = 5

_NO_SLOT = -1  # Every real slot number is higher.
_NO_GRANTS_ALLOWED = SlotConstraints(time=0, usable=([], []), empty_source_ids=[], max_grants=0)


class Session:
    """One gateway's protocol state. It outlives the streams that carry its requests. It is not thread-safe."""

    def __init__(self, cell: Cell) -> None:
        self.state = State.CONNECTING
        # The reason why there is no stream, if one is known.
        self.error: InputError | ServiceError | None = None
        # Whether the next stream must be opened with `restart_slots`, because the scheduler may expect other slot
        # numbers. The flag is avoided otherwise: it hides the length of an outage from the scheduler, which then loses
        # the sampling phase of every periodic source.
        self.must_restart_slots = True
        self.ledger = Ledger(cell)
        self._backlog = Backlog(self.ledger)
        self._initial_type_count = len(cell.channel_types)
        self.set_cell(cell, Fallback(cell))

        # The open slots, oldest first.
        self._open_slots: dict[int, SlotConstraints] = {}
        # The answers that have come for open slots, each with its time of arrival.
        self._answers: dict[int, tuple[Assignment, float]] = {}
        # The latest slot, if its report is held.
        self._held_slot: int | None = None
        # The current run of rising slot numbers that were refused as stale.
        self._stale_slots: list[int] = []
        # The slots that were open when the numbering last restarted, by their old numbers.
        self._open_before_restart: dict[int, SlotConstraints] = {}
        # The latest slot that was evicted, which means closed because too many slots were open.
        self._last_evicted_slot = _NO_SLOT

        # The remaining attributes describe the current stream. `unanswered` has the slots that were sent, oldest first.
        self.unanswered: collections.deque[int] = collections.deque()
        self._max_request_bytes = 0
        self._max_overdue = 0
        self._slots_since_answer = 0
        self._last_sent_slot = _NO_SLOT

    def set_cell(self, cell: Cell, fallback: Fallback) -> None:
        """Use a new definition of the cell. The ledger keeps the present sources, whichever ones `cell` lists.

        The caller builds the cell's `fallback` first, so that it need not hold the lock on the session for that work.
        """
        self.cell = cell
        self._fallback = fallback
        self._instance_counts = [channel_type.count for channel_type in cell.channel_types]

    # Events from the MAC.

    def submit(self, report: Report, restart_slots: bool = False) -> bytes | None:
        """Check a report, record it and open its slot. Returns the request to send, or None if none can be sent now.

        The MAC sets `restart_slots` when it starts numbering anew: the report's slot then counts as the one after the
        last, whatever its number. A bad report raises ReportError.
        """
        columns = self._checked_columns(report)
        # The session writes the substitutions itself, from its record of the issued grants, so a report may have none.
        if columns.substituted_slots:
            raise ReportError(ReportErrorCode.MALFORMED, "a Gateway makes the substitutions; call its `substitute`")
        request = _to_request(columns)
        if self.state in WITH_STREAM:
            check_size(request.SerializeToString(), self._max_request_bytes)

        slot = columns.slot
        last_slot = self.ledger.last_slot
        if last_slot is not None and (restart_slots or slot <= last_slot):
            if not restart_slots:
                self._refuse_stale_slot_unless_restarted(slot, last_slot)
            self._restart_numbering()
        self._stale_slots.clear()

        if len(self._open_slots) == _MAX_OPEN_SLOTS:
            self._last_evicted_slot = self._close_oldest_slot()
        # The ledger applies the report's feedback, and returns the slot's constraints.
        self._open_slots[slot] = self.ledger.record_report(columns, count_outcomes=self._fallback.learns)

        self._slots_since_answer += 1
        slots_behind = max(self._slots_since_answer, len(self.unanswered))
        if slots_behind > _MAX_UNANSWERED_SLOTS and self.state in WITH_STREAM:
            self.fail(ServiceError("DEADLINE_EXCEEDED", f"the scheduler is {_MAX_UNANSWERED_SLOTS:,} slots behind"))

        if self.state is State.FLOWING:
            return self._prepare_request(columns, request)
        self._held_slot = slot
        self._backlog.hold(columns, has_stream=self.state is State.STALLED)
        return None

    def awaits_answer(self, slot: int) -> bool:
        """Whether waiting could still bring the slot's answer. If not, the gateway collects the slot without delay.

        The slot must be open, and its report either sent and unanswered, or held until a stall or a restart of the
        numbering is over.
        """
        if slot not in self._open_slots or self.state is State.CONNECTING or self.state in FINAL:
            return False
        return slot in self.unanswered or slot == self._held_slot

    def collect(self, slot: int, arrived_by: float = math.inf) -> Assignment:
        """Close a slot, and return its assignment: the answer if it came by the time `arrived_by`, else the fallback.

        `arrived_by` is the slot's deadline, on the clock of `receive`'s `arrived_at`. Earlier slots that are still open
        are closed without grants. The returned grants count as issued by the MAC, unless `substitute` replaces them.
        """
        if slot not in self._open_slots:
            return self._collect_closed_slot(slot)
        while next(iter(self._open_slots)) != slot:
            self._close_oldest_slot()
        slot = int(slot)  # The caller may have given a NumPy integer.
        constraints = self._open_slots.pop(slot)
        type_count = len(self._instance_counts)

        answer, arrived_at = self._answers.pop(slot, (None, 0.0))
        if answer is None or arrived_at > arrived_by:
            assignment = self._fallback.assign(self.ledger, slot, constraints)
            scheduler_knows = False
        else:
            # While the cell is being redefined, the scheduler's channel types may differ from the session's, and an
            # older server ignores the cap on grants. Grants on unknown types, and those beyond the cap, are dropped.
            assignment = fit_to_channel_types(answer, type_count)
            assignment = cap_grants(assignment, self._fallback.max_grants(constraints))
            # The scheduler assumes that all its grants were issued. After a reconnection it may have forgotten them.
            kept_all_grants = len(assignment) == len(answer)
            scheduler_knows = kept_all_grants and self.state in WITH_STREAM
        # The cell asks for candidates, the best sources for the MAC to choose from, but an older server lists none.
        # Its table of worths then has no columns, and the granted sources are listed instead.
        if self.cell.candidates and not assignment.worths.shape[1]:
            list_grants_as_candidates(assignment, self.cell.candidates, type_count)

        grants = Substitution(slot, assignment.source_ids.tolist(), assignment.channel_types.tolist())
        # The second field is `answered_in_time`, which holds unless the fallback made the assignment.
        issued = IssuedGrants(grants, not assignment.fallback)
        self._record_issued(issued, constraints.time, scheduler_knows=scheduler_knows)
        if self._too_many_overdue():
            self._transition(Event.OVERDUE)
        return assignment

    def substitute(self, substitution: Substitution) -> None:
        """Replace the recorded grants of a collected slot with those that the MAC really issued.

        The next request passes them on, so that the scheduler expects the outcomes of the right grants.
        """
        slot = check_slot(substitution.slot, "a substitution's slot")
        last_slot = self.ledger.last_slot
        if last_slot is None or slot > last_slot or slot in self._open_slots:
            raise InputError(f"slot {slot} is not collected yet")
        # Wrapping the substitution in a report for the next slot lets the ordinary check validate it.
        columns = self._checked_columns(Report(slot + 1, substitutions=[substitution]))
        grants = Substitution(slot, columns.substitute_source_ids, columns.substitute_channel_types)
        time = self.ledger.time_of(slot)
        self.ledger.undo_grants(time)  # The fallback no longer counts the replaced grants' sources as served.
        issued = IssuedGrants(grants, self._backlog.was_answered_in_time(slot))
        self._record_issued(issued, time, scheduler_knows=False)

    def close(self) -> None:
        """End the session for good. An earlier error is kept, since it says more about why there is no stream."""
        if self.error is None:
            self.error = ServiceError("CANCELLED", "the gateway is closed")
        self._transition(Event.CLOSE)

    # Events from the stream.

    def begin_stream(
        self, scheduler_members: dict[int, int], restarts_slots: bool, max_request_bytes: int, max_overdue: int
    ) -> bytes | None:
        """Start using a stream that was just opened. Returns the request for the held slot, if that is still open.

        `scheduler_members` maps the id of each source that the scheduler has to the number of its group (sources that
        share their settings and link). Where that differs from the ledger, the next request has joins and leaves.
        `restarts_slots` is the flag, given as the stream was opened, that makes the scheduler accept any first slot
        number. The transport decides `max_request_bytes`, and `max_overdue`, the most overdue answers without a stall.

        The stream is refused if the session has ended, or if the numbering restarted while the stream was being opened
        without that flag. It is abandoned at once if the held slot's request cannot carry all that the scheduler has
        missed. In each case None is returned, the state has no stream, and the caller must close the one that it
        opened.
        """
        if self.state in FINAL or (self.must_restart_slots and not restarts_slots):
            self.fail(ServiceError("CANCELLED", "the numbering restarted while the stream was opening"))
            return None
        self.error = None
        self._max_request_bytes = max_request_bytes
        self._max_overdue = max_overdue
        self._slots_since_answer = 0
        self._last_sent_slot = _NO_SLOT
        self._answers.clear()
        # The backlog will send the missed joins and leaves, and every source's age.
        self._backlog.begin_stream(scheduler_members, max_request_bytes)
        self._transition(Event.OPENED)
        return self._prepare_held_request()

    def receive(self, assignment: Assignment | None, arrived_at: float = 0.0) -> bytes | None:
        """Take in one response. If it ends a stall, returns the request for the held slot.

        `assignment` is None for a kind of response that a later release has added. An answer for a slot beyond the
        last one sent is ignored. `arrived_at` is kept with the answer, so that `collect` can tell if it came in time.
        """
        if assignment is None:
            # The response is taken to answer the oldest request. If it did not, the real answer is still accepted.
            if self.unanswered:
                self.unanswered.popleft()
        elif assignment.slot <= self._last_sent_slot:
            self._slots_since_answer = 0
            self.must_restart_slots = False  # The scheduler has accepted the present numbering.
            # Answers come in order, so none will follow for an earlier slot.
            while self.unanswered and self.unanswered[0] <= assignment.slot:
                self.unanswered.popleft()
            if assignment.slot in self._open_slots:
                self._answers[assignment.slot] = (assignment, arrived_at)
        if self.state is not State.STALLED or self._too_many_overdue():
            return None
        self._transition(Event.CAUGHT_UP)
        return self._prepare_held_request()

    def fail(self, error: InputError | ServiceError) -> None:
        """Abandon the stream: it ended, could not be opened, or rejected a report that had passed the local check.

        The status ABORTED means that a newer gateway has the cell, and is final. Any other error leads to reconnection.
        """
        if self.state in FINAL:
            return
        self.error = error
        if isinstance(error, ReportError):
            # The scheduler may have rejected the report because it expects other slot numbers.
            self.must_restart_slots = True
        if isinstance(error, ServiceError) and error.status == "ABORTED":
            self._transition(Event.TAKEN_OVER)
        else:
            self._transition(Event.FAILED)

    def _transition(self, event: Event) -> None:
        """Move to the state that the event leads to. If that loses the stream, stop expecting its answers."""
        had_stream = self.state in WITH_STREAM
        self.state = TRANSITIONS[self.state].get(event, self.state)
        if had_stream and self.state not in WITH_STREAM:
            self.unanswered.clear()
            self._backlog.end_stream()  # The grants that await outcomes will be sent again on the next stream.

    def _padded_columns(self, report: Report) -> Columns:
        """The report as `Columns`, with a measurement for every channel type of the present definition.

        `quality` has a row of channel measurements, such as SINR, for each source in `quality_source_ids`. Rows that
        were made before an update added channel types are too short. They are padded with NaN, which means "not
        measured". Rows of any other wrong length are left for the check to refuse.
        """
        columns = to_columns(report, to_list)
        type_count = len(self._instance_counts)
        if type_count <= self._initial_type_count or not columns.quality_source_ids:
            return columns
        row_count = len(columns.quality_source_ids)
        width, remainder = divmod(len(columns.quality), row_count)
        if remainder or not self._initial_type_count <= width < type_count:
            return columns
        quality = np.full((row_count, type_count), np.nan, np.float32)
        quality[:, :width] = columns.quality.reshape(row_count, width)
        return columns._replace(quality=quality.ravel())

    def _checked_columns(self, report: Report) -> Columns:
        """The report as `Columns`. Raises ReportError if it fails the check that the scheduler also applies.

        Checking here tells the MAC at once, and keeps a bad report out of the ledger and the backlog. The check is
        given the present sources (the keys of `rows`), the cell's sizes, and the most sources that any cell may have.
        """
        columns = self._padded_columns(report)
        check_report(columns, self.ledger.rows, self._instance_counts, len(self.cell.groups), size_limits.SOURCES)
        return columns

    def _refuse_stale_slot_unless_restarted(self, slot: int, last_slot: int) -> None:
        """Raise ReportError for a slot number that does not rise, unless the MAC's numbering has evidently restarted.

        The evidence is a run of stale numbers that rise among themselves. Without this rule, one misread frame counter
        could leave every later report stale.
        """
        if self._stale_slots and slot <= self._stale_slots[-1]:
            self._stale_slots.clear()
        self._stale_slots.append(slot)
        if len(self._stale_slots) < _STALE_SLOTS_FOR_RESTART:
            raise ReportError(
                ReportErrorCode.STALE_SLOT,
                f"slot {slot} does not follow slot {last_slot}; if the numbering starts anew, set restart_slots",
            )

    def _restart_numbering(self) -> None:
        """Drop all that refers to the old slot numbers, and the stream too. The sources' ages carry over.

        The open slots are set aside, so that the MAC can still collect a fallback assignment for them.
        """
        self.must_restart_slots = True
        self.ledger.restart_numbering()
        self._backlog.restart_numbering()
        self._answers.clear()
        self._open_before_restart = self._open_slots
        self._open_slots = {}
        self._last_evicted_slot = _NO_SLOT
        self._transition(Event.RENUMBERED)

    def _close_oldest_slot(self) -> int:
        """Close the oldest open slot, which the MAC has not collected, as one without grants. Returns its number."""
        slot = next(iter(self._open_slots))
        constraints = self._open_slots.pop(slot)
        self._answers.pop(slot, None)
        no_grants = IssuedGrants(Substitution(slot, (), ()), answered_in_time=False)
        self._record_issued(no_grants, constraints.time, scheduler_knows=False)
        return slot

    def _collect_closed_slot(self, slot: int) -> Assignment:
        """The assignment for a slot that the session itself closed before the MAC collected it.

        A slot from before a restart of the numbering gets the fallback, and an evicted slot gets no grants. Nothing is
        recorded, because the scheduler can no longer be told of such a slot. Evicted slots are not listed, so every
        number up to the last evicted one counts as evicted. Any other slot raises InputError.
        """
        was_evicted = 0 <= slot <= self._last_evicted_slot
        if slot not in self._open_before_restart and not was_evicted:
            raise InputError(f"slot {slot} was not submitted, or is already collected")
        constraints = self._open_before_restart.pop(slot, _NO_GRANTS_ALLOWED)
        return self._fallback.assign(self.ledger, slot, constraints)

    def _record_issued(self, issued: IssuedGrants, time: int, *, scheduler_knows: bool) -> None:
        """Record a slot's grants in the ledger, for the fallback, and in the backlog, for the scheduler.

        `time` is the slot on the ledger's clock. Unless `scheduler_knows` the grants, they are sent as a substitution.
        With the fallback's `success` probabilities the ledger estimates what they deliver, until their outcomes come.
        """
        self.ledger.record_grants(time, issued.grants, self._fallback.success)
        self._backlog.record_issued(issued, scheduler_knows=scheduler_knows)

    def _too_many_overdue(self) -> bool:
        """Whether more than `_max_overdue` of the unanswered slots are closed already, so that the session must stall.

        A report that was sent behind such a queue would be answered late too.
        """
        if len(self.unanswered) <= self._max_overdue:
            return False
        # Slots close in order, so if this one is closed then so are the `_max_overdue` slots before it.
        return self.unanswered[self._max_overdue] not in self._open_slots

    def _prepare_held_request(self) -> bytes | None:
        """The request for the held slot, or None if there is no such slot or it has been collected meanwhile.

        Only the slot's constraints are put in the report here. The backlog adds the rest of what the held reports said.
        """
        if self._held_slot is None or self._held_slot not in self._open_slots:
            return None
        constraints = self._open_slots[self._held_slot]
        report = Report(
            self._held_slot, empty_source_ids=constraints.empty_source_ids, max_grants=constraints.max_grants
        )
        if constraints.usable is not None:
            report.usable_channel_types, report.usable_instances = constraints.usable
        return self._prepare_request(to_columns(report, to_list))

    def _prepare_request(self, report: Columns, request: pb.ScheduleRequest | None = None) -> bytes | None:
        """Encode a report together with all that the scheduler has missed, and count its slot as sent.

        `request` is the report already converted, which is reused if the backlog has nothing to merge into it. If the
        result cannot fit one message, the stream is abandoned and None is returned.
        """
        if self._backlog.has_too_many_membership_changes:
            self.fail(ServiceError("UNAVAILABLE", "the scheduler has missed more joins and leaves than fit a report"))
            return None
        substitutions = self._backlog.take_substitutions(report.slot)
        if request is None or self._backlog.needs_merge(report):
            merged = self._backlog.merge_into(report, self.cell.grant_expiry_slots)
            request = _to_request(self._padded_columns(merged))
        # With `in_time`, the scheduler does not count the slot as late: its answer came, but other grants were issued.
        for grants, answered_in_time in substitutions:
            request.report.substitutions.add(**grants._asdict(), in_time=answered_in_time)

        packet = request.SerializeToString()
        if len(packet) > self._max_request_bytes:
            # Measurements are the only part that can be lost without leaving the two sides in disagreement.
            del request.report.quality_source_ids[:]
            del request.report.quality[:]
            packet = request.SerializeToString()
            if len(packet) > self._max_request_bytes:
                self.fail(ServiceError("UNAVAILABLE", "what the scheduler has missed does not fit one message"))
                return None

        self._held_slot = None
        self._last_sent_slot = report.slot
        self.unanswered.append(report.slot)
        return packet


def _to_request(report: Columns) -> pb.ScheduleRequest:
    """The protobuf request that carries this report."""
    request = pb.ScheduleRequest()
    wire.write_columns(report, request.report)
    return request
