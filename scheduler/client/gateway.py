"""The client for a real radio: it never blocks past a deadline, and always has a feasible assignment."""

import collections
import dataclasses
import logging
import threading
from collections.abc import Callable
from typing import Self

from scheduler.cell import Cell
from scheduler.client.calls import Client
from scheduler.client.fallback import Fallback
from scheduler.client.ledger import Ledger, Offer
from scheduler.client.stream import Stream
from scheduler.errors import InputError, ReportError, ReportErrorCode, ServiceError
from scheduler.messages import Assignment, Report, Substitution, check_slot

log = logging.getLogger(__name__)

_RETRY_SECONDS, _REFUSED_SECONDS = 0.05, 1.0
_PASSING = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "INTERNAL", "UNKNOWN", "NOT_FOUND", "ALREADY_EXISTS")
# After this many slots without an answer the stream is given up, whatever its pings say.
_MOST_UNANSWERED = 4096
_KEPT_SUBSTITUTIONS = 256


@dataclasses.dataclass
class _Link:
    """One stream, and what its scheduler has yet to hear."""

    stream: Stream
    members: dict[int, int] | None  # the scheduler's sources and their groups, until the first report corrects them
    unanswered: collections.deque[int] = dataclasses.field(default_factory=collections.deque)
    held_outcomes: list[tuple[int, int, int, int]] = dataclasses.field(default_factory=list)
    held_slot: int | None = None  # of the latest report, if that is held
    lacks_ages: bool = False  # the held outcomes alone would not bring its ages up to date
    slots_since_answer: int = 0


class Gateway:
    """Schedules `cell` through `client`, and falls back on a local assignment whenever an answer is late.

    It connects in the background. The gateway owns its cell: on each connection it creates or corrects it, and tells
    the scheduler the present sources and ages. It stops reconnecting only if another stream takes the cell over.
    `on_answer` is called with each answer's slot as it arrives, late or not, on the reading thread.
    """

    def __init__(self, client: Client, cell: Cell, *, on_answer: Callable[[int], object] | None = None) -> None:
        self._client, self._on_answer = client, on_answer
        self._ledger, self._fallback = Ledger(cell), Fallback(cell)
        self._last_slot = -1
        self._offers: dict[int, Offer] = {}  # of the slots submitted and not yet collected
        self._answers: dict[int, Assignment] = {}
        self._substitutions: collections.deque[Substitution] = collections.deque(maxlen=_KEPT_SUBSTITUTIONS)
        self._link: _Link | None = None
        self._error: InputError | ServiceError | None = None
        self._changed = threading.Condition(threading.Lock())  # guards all of the above
        self._defining = threading.Lock()
        self._closed = threading.Event()
        self._reader = threading.Thread(target=self._stay_connected, name="gateway", daemon=True)
        self._reader.start()

    @property
    def connected(self) -> bool:
        return self._link is not None

    def wait_until_connected(self, timeout: float) -> None:
        """Raises what stands in the way: a refusal at once, and else the last failure after `timeout` seconds."""
        with self._changed:
            self._changed.wait_for(lambda: self._link or (self._error and not _is_passing(self._error)), timeout)
            if self._link is None:
                raise self._error or ServiceError("DEADLINE_EXCEEDED", f"no connection within {timeout:g} s")

    def submit(self, report: Report) -> None:
        """Send a report without waiting. A bad one raises ReportError and changes nothing."""
        slot = check_slot(report.slot, "slot")
        with self._changed:
            if slot <= self._last_slot:
                raise ReportError(ReportErrorCode.STALE_SLOT, f"slot {slot} does not follow slot {self._last_slot}")
            if report.substitutions:
                raise ReportError(ReportErrorCode.MALFORMED, "a Gateway makes the substitutions; call its `substitute`")
            heard_before = self._ledger.heard_until
            self._offers[slot], self._last_slot = self._ledger.record(report), slot
            if link := self._link:
                self._send(link, report if link.members is None else self._catch_up(link, report, heard_before))

    def collect(self, slot: int, timeout: float = 0.0) -> Assignment:
        """A submitted slot's assignment: the scheduler's if it comes within `timeout` seconds, and else the fallback.

        Earlier slots that were not collected count as having had no grants.
        """
        with self._changed:
            if slot not in self._offers:
                raise InputError(f"slot {slot} was not submitted, or is already collected")
            if timeout > 0:
                self._changed.wait_for(lambda: not self._is_awaited(slot), timeout)
            while (oldest := next(iter(self._offers))) != slot:
                del self._offers[oldest]
                self._answers.pop(oldest, None)
                self._substitutions.append(Substitution(oldest, (), ()))
            offer, assignment = self._offers.pop(slot), self._answers.pop(slot, None)
            if assignment is None:
                assignment = self._fallback.assign(self._ledger, slot, offer)
                self._substitutions.append(Substitution(slot, assignment.source_ids, assignment.channel_types))
            self._ledger.record_grants(slot, assignment.source_ids.tolist())
            return assignment

    def decide(self, report: Report, timeout: float) -> Assignment:
        self.submit(report)
        return self.collect(report.slot, timeout)

    def substitute(self, substitution: Substitution) -> None:
        """Say that the radio sent something else than the assignment that was collected for a slot."""
        with self._changed:
            columns = self._ledger.checked(Report(2**64 - 1, substitutions=[substitution]))
            checked = Substitution(
                columns.substituted_slots[0], columns.substitute_source_ids, columns.substitute_channel_types
            )
            if checked.slot > self._last_slot or checked.slot in self._offers:
                raise InputError(f"slot {checked.slot} is not collected yet")
            for earlier in [place for place, each in enumerate(self._substitutions) if each.slot == checked.slot]:
                del self._substitutions[earlier]
            self._substitutions.append(checked)
            self._ledger.record_grants(checked.slot, list(checked.source_ids))

    def update(self, cell: Cell) -> None:
        """Change the definition, keeping the present sources. Groups may be added at the end of the list.

        This waits for the scheduler, so call it beside the slots' thread. If it raises, the old definition stands.
        """
        with self._defining:
            names = [group.name for group in self._ledger.cell.groups]
            if cell.name != self._ledger.cell.name or [group.name for group in cell.groups[: len(names)]] != names:
                raise InputError("the cell and its groups must keep their names and order, since reports rely on them")
            fallback = Fallback(cell)
            self._client.update_cell(cell, keep_sources=True)
            with self._changed:
                self._ledger.cell, self._fallback = cell, fallback

    def close(self) -> None:
        """End the stream. The cell stays on the scheduler, and the client stays open."""
        with self._changed:
            self._closed.set()
            self._drop_link()
        self._reader.join(timeout=1.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _is_awaited(self, slot: int) -> bool:
        return self._link is not None and (slot in self._link.unanswered or slot == self._link.held_slot)

    def _is_stalled(self, link: _Link) -> bool:
        """While an answer is overdue, reports are merged and held. Behind a backlog, every one would be late too."""
        return bool(link.unanswered) and link.unanswered[0] not in self._offers

    def _send(self, link: _Link, report: Report) -> None:
        link.slots_since_answer += 1
        if link.slots_since_answer > _MOST_UNANSWERED or len(link.unanswered) > _MOST_UNANSWERED:
            self._drop_link()
            return
        stalled, link.held_slot = self._is_stalled(link), None
        if stalled or link.held_outcomes:
            sample_ages = report.sample_ages if len(report.sample_ages) else [0] * len(report.outcomes)
            columns = report.outcome_slots, report.outcome_source_ids, report.outcomes, sample_ages
            link.held_outcomes += zip(*columns, strict=True)
            if stalled and not (len(report.joined_source_ids) or len(report.left_source_ids)):
                link.lacks_ages |= len(report.ages) > 0
                link.held_slot = int(report.slot)
                return
        if link.held_outcomes:
            slots, source_ids, outcomes, sample_ages = zip(*link.held_outcomes, strict=True)
            # The scheduler ignores an outcome whose grant has expired, or whose substitution was not kept.
            memory = min(self._ledger.cell.grant_expiry_slots, _KEPT_SUBSTITUTIONS)
            link.lacks_ages |= int(report.slot) - int(min(slots)) >= memory
            report = dataclasses.replace(
                report, outcome_slots=slots, outcome_source_ids=source_ids, outcomes=outcomes, sample_ages=sample_ages
            )
            link.held_outcomes.clear()
        if link.lacks_ages:
            report, link.lacks_ages = self._with_all_ages(report), False
        if self._substitutions:
            report = dataclasses.replace(report, substitutions=list(self._substitutions))
            self._substitutions.clear()
        link.unanswered.append(report.slot)
        link.stream.send(report)

    def _catch_up(self, link: _Link, report: Report, heard_before: int | None) -> Report:
        """The first report of a stream, with all that the scheduler missed."""
        theirs, ours, link.members = link.members or {}, self._ledger.members(), None
        joined = {source: group for source, group in ours.items() if theirs.get(source) != group}
        report = dataclasses.replace(
            report,
            joined_source_ids=list(joined),
            joined_groups=list(joined.values()),
            left_source_ids=list(theirs.keys() - ours.keys()),
            empty_source_ids=[source for source in self._offers[report.slot].empty_source_ids if source in ours],
        )
        in_flight = [each for each in self._substitutions if each.slot >= (heard_before or 0)]
        self._substitutions.clear()
        self._substitutions.extend(in_flight)
        return self._with_all_ages(report)

    def _with_all_ages(self, report: Report) -> Report:
        if (heard := self._ledger.heard_until) is None:
            return report
        source_ids, ages = self._ledger.ages(heard)
        return dataclasses.replace(report, age_source_ids=source_ids, ages=ages, ages_slot=heard)

    def _drop_link(self) -> None:
        if self._link is not None:
            self._link.stream.close()
        self._link = None
        self._changed.notify_all()

    def _stay_connected(self) -> None:
        name = self._ledger.cell.name
        while not self._closed.is_set():
            try:
                self._read(self._connect())
            except (InputError, ServiceError) as error:
                if self._closed.is_set():
                    return
                with self._changed:
                    known, self._error = self._error, error
                    self._drop_link()
                if known is None or _is_passing(known) != _is_passing(error):
                    log.warning("cell %r is on the local fallback: %s", name, error)
                if isinstance(error, ServiceError) and error.status == "ABORTED":
                    # Two gateways that both reconnected would take the cell from each other for ever.
                    return
                self._closed.wait(_RETRY_SECONDS if _is_passing(error) else _REFUSED_SECONDS)

    def _define(self, cell: Cell) -> None:
        """Create the cell, or correct its definition."""
        try:
            theirs = self._client.get_cell(cell.name)
        except ServiceError as error:
            if error.status != "NOT_FOUND":
                raise
            theirs = None
        self._check_open()
        if theirs is None:
            with self._changed:
                members = self._ledger.members()
            self._client.create_cell(cell.with_sources(members.keys(), members.values()))
        elif theirs.with_sources((), ()) != cell.with_sources((), ()):
            self._client.update_cell(cell, keep_sources=True)

    def _check_open(self) -> None:
        # A call can outlast `close`, and by then the cell may be a newer gateway's.
        if self._closed.is_set():
            raise ServiceError("CANCELLED", "the gateway is closed")

    def _connect(self) -> _Link:
        with self._defining:
            self._define(cell := self._ledger.cell)
        self._check_open()
        stream = self._client.stream(cell.name, restart_slots=True)
        try:
            # Not earlier: until the takeover, the backlog of an old stream can still change the sources.
            groups = self._client.get_cell(cell.name).groups
        except (InputError, ServiceError):
            stream.close()
            raise
        link = _Link(stream, {source: group for group, each in enumerate(groups) for source in each.source_ids})
        with self._changed:
            if self._error is not None:
                log.info("cell %r is back on the scheduler", cell.name)
            self._link, self._error = link, None
            if self._closed.is_set():
                self._drop_link()
            self._changed.notify_all()
        return link

    def _read(self, link: _Link) -> None:
        """Until the stream fails. A rejection ends it too: it means that the two sides disagree about the cell."""
        while True:
            assignment = link.stream.receive()
            if self._on_answer is not None:
                try:
                    self._on_answer(assignment.slot)
                except Exception:
                    log.exception("on_answer failed for slot %d", assignment.slot)
            with self._changed:
                link.unanswered.popleft()
                link.slots_since_answer = 0
                if assignment.slot in self._offers:
                    self._answers[assignment.slot] = assignment
                if link.held_slot in self._offers and not self._is_stalled(link):
                    self._send(link, self._offers[link.held_slot].as_report(link.held_slot))
                self._changed.notify_all()


def _is_passing(error: Exception) -> bool:
    return error.status in _PASSING if isinstance(error, ServiceError) else isinstance(error, ReportError)
