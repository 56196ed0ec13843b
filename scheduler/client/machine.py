"""A gateway's protocol, with no I/O, clock or thread. docs/protocol.md has its rules, and `states.py` its states.

Each method takes in one thing that happened, and may return a request for the caller to send. A slot is *submitted*,
perhaps *answered*, and then *collected*. An answer is *overdue* once its slot has been collected without it.

A report is checked and encoded before anything changes. Whenever the two sides may be out of step, the cure is the
same: the stream is given up, and the next one starts from the ledger.
"""

import collections
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from scheduler.client.backlog import Backlog, Played
from scheduler.client.fallback import Fallback
from scheduler.client.ledger import Ledger, Offer
from scheduler.client.packets import check_size
from scheduler.client.states import FINAL, TRANSITIONS, WITH_STREAM, Event, State
from scheduler.errors import InputError, ReportError, ReportErrorCode, ServiceError
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.model.checks import check_report
from scheduler.model.messages import Assignment, Columns, Report, Substitution, check_slot, to_columns, to_list
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

# After this many slots without an answer the stream is given up, whatever its pings say.
_MOST_UNANSWERED = 4096
_MOST_OPEN = 4096  # for a MAC that submits and never collects
# So many stale slots in a row, each after the one before, are no slip: the numbering has gone back.
_STALE_RUN = 5


class Machine:
    def __init__(self, cell: Cell) -> None:
        self.state = State.CONNECTING
        self.error: InputError | ServiceError | None = None  # why there is no stream
        # Whether the next stream must set restart_slots. That hides an outage's length from the scheduler, which would
        # lose the rhythm of every periodic source, so it is only for a scheduler that may have other numbers in mind.
        self.restarts_slots = True
        self.ledger = Ledger(cell)
        self._first_types = len(cell.channel_types)
        self.define(cell, Fallback(cell))
        self.unanswered: collections.deque[int] = collections.deque()
        self._backlog = Backlog(self.ledger)
        self._offers: dict[int, Offer] = {}  # of the slots submitted and not yet collected
        self._answers: dict[int, tuple[Assignment, float]] = {}  # and when each arrived
        self._held: int | None = None  # the latest slot, if its report was not sent
        self._stale_slots: list[int] = []
        self._largest_request, self._most_overdue = 0, 0
        self._slots_since_answer = 0
        self._last_sent = -1  # on this stream
        self._abandoned: dict[int, Offer] = {}  # the slots that were open when the numbering restarted
        self._closed_until = -1  # slots up to here were closed for being too many

    def define(self, cell: Cell, fallback: Fallback) -> None:
        self.cell, self._fallback = cell, fallback
        self._counts = [each.count for each in cell.channel_types]

    # What the radio does.

    def submit(self, report: Report, restart_slots: bool = False) -> bytes | None:
        columns = self._checked(report)
        if columns.substituted_slots:
            raise ReportError(ReportErrorCode.MALFORMED, "a Gateway makes the substitutions; call its `substitute`")
        request, slot, last = _encoded(columns), columns.slot, self.ledger.last_slot
        if self.state in WITH_STREAM:
            check_size(request.SerializeToString(), self._largest_request)
        if last is not None and (restart_slots or slot <= last):
            if not restart_slots:
                self._refuse_stale(slot, last)
            self._renumber()
        self._stale_slots.clear()
        if len(self._offers) == _MOST_OPEN:
            self._closed_until = self._close_oldest()
        self._offers[slot] = self.ledger.record(columns, learning=self._fallback.learns)
        self._slots_since_answer += 1
        if self.state in WITH_STREAM and max(self._slots_since_answer, len(self.unanswered)) > _MOST_UNANSWERED:
            self.fail(ServiceError("DEADLINE_EXCEEDED", f"the scheduler is {_MOST_UNANSWERED:,} slots behind"))
        if self.state is State.FLOWING:
            return self._send(columns, request)
        self._held = slot
        self._backlog.hold(columns, has_stream=self.state is State.STALLED)
        return None

    def awaits(self, slot: int) -> bool:
        """Whether the slot's answer is still to come."""
        if slot not in self._offers or self.state is State.CONNECTING or self.state in FINAL:
            return False
        return slot in self.unanswered or slot == self._held

    def collect(self, slot: int, arrived_by: float = math.inf) -> Assignment:
        if slot not in self._offers:
            return self._collect_closed(slot)
        while next(iter(self._offers)) != slot:
            self._close_oldest()
        slot = next(iter(self._offers))  # as a plain number
        offer, (answer, arrived) = self._offers.pop(slot), self._answers.pop(slot, (None, 0.0))
        whole = False
        if answer is None or arrived > arrived_by:
            assignment = self._fallback.assign(self.ledger, slot, offer)
        else:
            answer, whole = _on_types(answer, len(self._counts))
            assignment = _capped(answer, self._fallback.most_grants(offer))
        grants = Substitution(slot, assignment.source_ids.tolist(), assignment.channel_types.tolist())
        if not assignment.worths.shape[1] and self.cell.candidates:
            _list_grants(assignment, self.cell.candidates, len(self._counts))
        told = whole and assignment is answer and self.state in WITH_STREAM
        self._record(Played(grants, not assignment.fallback), offer.time, told=told)
        if self._is_overdue():
            self._on(Event.OVERDUE)
        return assignment

    def substitute(self, substitution: Substitution) -> None:
        slot, last = check_slot(substitution.slot, "a substitution's slot"), self.ledger.last_slot
        if last is None or slot > last or slot in self._offers:
            raise InputError(f"slot {slot} is not collected yet")
        columns = self._checked(Report(slot + 1, substitutions=[substitution]))
        grants = Substitution(slot, columns.substitute_source_ids, columns.substitute_channel_types)
        self.ledger.withdraw_turns(time := self.ledger.time_of(slot))
        self._record(Played(grants, self._backlog.came_in_time(slot)), time, told=False)

    def close(self) -> None:
        self.error = self.error or ServiceError("CANCELLED", "the gateway is closed")
        self._on(Event.CLOSE)

    # What the stream does.

    def open(
        self, members: dict[int, int], restarts_slots: bool, largest_request: int, most_overdue: int
    ) -> bytes | None:
        """A new stream's scheduler has `members`. It is stalled while more than `most_overdue` answers are overdue."""
        if self.state in FINAL or (self.restarts_slots and not restarts_slots):
            self.fail(ServiceError("CANCELLED", "the numbering restarted while the stream was opening"))
            return None
        self.error, self._largest_request, self._most_overdue = None, largest_request, most_overdue
        self._slots_since_answer, self._last_sent = 0, -1
        self._answers.clear()
        self._backlog.begin_stream(members, largest_request)
        self._on(Event.OPENED)
        return self._send_held()

    def receive(self, assignment: Assignment | None, arrived: float = 0.0) -> bytes | None:
        """None stands for a kind of response that a later release has added."""
        if assignment is None:
            # It counts as the oldest request's answer. If that was wrong, the true answer still finds its slot.
            if self.unanswered:
                self.unanswered.popleft()
        elif assignment.slot <= self._last_sent:
            self._slots_since_answer, self.restarts_slots = 0, False
            while self.unanswered and self.unanswered[0] <= assignment.slot:
                self.unanswered.popleft()
            if assignment.slot in self._offers:
                self._answers[assignment.slot] = assignment, arrived
        if self.state is not State.STALLED or self._is_overdue():
            return None
        self._on(Event.CAUGHT_UP)
        return self._send_held()

    def fail(self, error: InputError | ServiceError) -> None:
        """The stream ended, could not be opened, or rejected a report that our own check had passed."""
        if self.state not in FINAL:
            self.error = error
            self.restarts_slots |= isinstance(error, ReportError)
            self._on(Event.TAKEN_OVER if getattr(error, "status", None) == "ABORTED" else Event.BROKE)

    def _on(self, event: Event) -> None:
        before, self.state = self.state, TRANSITIONS[self.state].get(event, self.state)
        if before in WITH_STREAM and self.state not in WITH_STREAM:
            self.unanswered.clear()
            self._backlog.lose_stream()

    def _columns(self, report: Report) -> Columns:
        """Measurements from before an update get NaN for the types that it has added."""
        columns, types = to_columns(report, to_list), len(self._counts)
        if self._first_types < types and (rows := len(columns.quality_source_ids)):
            width, rest = divmod(len(columns.quality), rows)
            if self._first_types <= width < types and not rest:
                quality = np.full((rows, types), np.nan, np.float32)
                quality[:, :width] = columns.quality.reshape(rows, width)
                return columns._replace(quality=quality.ravel())
        return columns

    def _checked(self, report: Report) -> Columns:
        columns = self._columns(report)
        check_report(columns, self.ledger.rows, self._counts, len(self.cell.groups), size_limits.SOURCES)
        return columns

    def _refuse_stale(self, slot: int, last: int) -> None:
        run = self._stale_slots
        run[:] = [*run, slot] if run and slot > run[-1] else [slot]
        if len(run) < _STALE_RUN:
            raise ReportError(
                ReportErrorCode.STALE_SLOT,
                f"slot {slot} does not follow slot {last}; if the numbering starts anew, set restart_slots",
            )

    def _renumber(self) -> None:
        self.restarts_slots = True
        self.ledger.renumber()
        self._backlog.renumber()
        self._answers.clear()
        self._abandoned, self._offers, self._closed_until = self._offers, {}, -1
        self._on(Event.RENUMBERED)

    def _close_oldest(self) -> int:
        """As a slot in which nothing was sent."""
        slot = next(iter(self._offers))
        self._answers.pop(slot, None)
        self._record(Played(Substitution(slot, (), ()), False), self._offers.pop(slot).time, told=False)
        return slot

    def _collect_closed(self, slot: int) -> Assignment:
        """The scheduler cannot be told of such a slot any more."""
        if slot not in self._abandoned and not 0 <= slot <= self._closed_until:
            raise InputError(f"slot {slot} was not submitted, or is already collected")
        return self._fallback.assign(self.ledger, slot, self._abandoned.pop(slot, Offer(0, ([], []), [], 0)))

    def _record(self, played: Played, time: int, *, told: bool) -> None:
        self.ledger.record_turns(time, played.grants, self._fallback.success)
        self._backlog.play(played, told=told)

    def _is_overdue(self) -> bool:
        slots = self.unanswered
        return len(slots) > self._most_overdue and slots[self._most_overdue] not in self._offers

    def _send_held(self) -> bytes | None:
        if self._held is None or (offer := self._offers.get(self._held)) is None:
            return None
        report = Report(self._held, empty_source_ids=offer.empty_source_ids, max_grants=offer.max_grants)
        if offer.usable is not None:
            report.usable_channel_types, report.usable_instances = offer.usable
        return self._send(to_columns(report, to_list))

    def _send(self, report: Columns, request: pb.ScheduleRequest | None = None) -> bytes | None:
        """`request` holds the report as it was submitted, which will do unless the backlog adds to it."""
        if self._backlog.has_too_many_changes:
            self.fail(ServiceError("UNAVAILABLE", "the scheduler has missed more joins and leaves than fit a report"))
            return None
        substitutions = self._backlog.take_substitutions(report.slot)
        if request is None or self._backlog.adds_to(report):
            request = _encoded(self._columns(self._backlog.merged(report, self.cell.grant_expiry_slots)))
        for grants, in_time in substitutions:
            request.report.substitutions.add(**grants._asdict(), in_time=in_time)
        if len(packet := request.SerializeToString()) > self._largest_request:
            del request.report.quality_source_ids[:], request.report.quality[:]
            if len(packet := request.SerializeToString()) > self._largest_request:
                self.fail(ServiceError("UNAVAILABLE", "what the scheduler has missed does not fit one message"))
                return None
        self._held, self._last_sent = None, report.slot
        self.unanswered.append(report.slot)
        return packet


def _on_types(answer: Assignment, types: int) -> tuple[Assignment, bool]:
    """The answer for a cell of `types`, and whether it kept all grants. The scheduler may have more types, or fewer."""
    if (width := answer.worths.shape[1]) and width != types:
        answer = replace(answer, worths=np.pad(answer.worths[:, :types], ((0, 0), (0, max(types - width, 0)))))
    if max(answer.channel_types.tolist(), default=0) < types:
        return answer, True
    return _with_grants(answer, np.flatnonzero(answer.channel_types < types)), False


def _capped(answer: Assignment, most: int) -> Assignment:
    """An older server knows no cap and no order of worth, so the grants that stay take turns."""
    if len(answer) <= most:
        return answer
    return _with_grants(answer, (answer.slot % len(answer) + np.arange(most)) % len(answer))


def _with_grants(answer: Assignment, kept: NDArray[np.intp]) -> Assignment:
    return replace(
        answer, **{name: getattr(answer, name)[kept] for name in ("source_ids", "channel_types", "instances")}
    )


def _list_grants(answer: Assignment, most: int, types: int) -> None:
    """An older server lists no candidates, so its grants stand in for them, and take turns to be first."""
    places = (answer.slot % max(len(answer), 1) + np.arange(min(most, len(answer)))) % max(len(answer), 1)
    answer.candidate_source_ids = answer.source_ids[places]
    answer.worths = np.eye(types, dtype=np.float32)[answer.channel_types[places]]


def _encoded(report: Columns) -> pb.ScheduleRequest:
    request = pb.ScheduleRequest()
    wire.write_columns(report, request.report)
    return request
