"""The client for a real radio: it never blocks past a deadline, and always has a feasible assignment.

The protocol is in `machine.py`. This adds the lock, the clock, and a thread that keeps a stream open. On gRPC that
thread also reads the answers. On the socket it only watches, and `collect` reads them itself: waking a thread and
passing it the interpreter's lock would cost more than the slot.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Self

from scheduler.client.calls import Client
from scheduler.client.claim import Claim
from scheduler.client.fallback import Fallback
from scheduler.client.machine import Machine
from scheduler.client.packets import read_answer
from scheduler.client.states import FINAL, WITH_STREAM, State
from scheduler.client.transports import WATCH_SECONDS, SocketTransport, Transport
from scheduler.errors import InputError, ReportError, ServiceError
from scheduler.model.cell import Cell
from scheduler.model.changes import check_channel_types, group_names
from scheduler.model.messages import Assignment, Report, Substitution

log = logging.getLogger(__name__)

_RETRY_SECONDS, _REFUSED_SECONDS = 0.05, 1.0
_PASSING = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "INTERNAL", "UNKNOWN", "NOT_FOUND", "ALREADY_EXISTS")
# On the socket a held report can only leave in the radio's next call, and a short backlog clears sooner than that.
_OVERDUE_ON_SOCKET = 8
# A socket's buffer holds a few hundred packets, so answers that nobody has asked for must be read in time.
_MOST_UNREAD = 64
_TURN_SECONDS = 1e-4  # between tries, while another thread reads the socket


class Gateway:
    """Schedules `cell` through `client`, and falls back on a local assignment whenever an answer is late.

    It connects in the background. The gateway owns its cell: on each connection it creates or corrects it, and tells
    the scheduler the present sources and ages. It stops reconnecting only if another stream takes the cell over.

    `on_answer` is called with each answer's slot, late or not, by the thread that reads it. On gRPC that is as it
    arrives, and on the socket usually in `collect`. By then `answered_at` is the `time.monotonic()` of its arrival.
    """

    answered_at: float = math.nan

    def __init__(self, client: Client, cell: Cell, *, on_answer: Callable[[int], object] | None = None) -> None:
        self._on_answer = on_answer
        self._machine = Machine(cell)
        self._transport: Transport | None = None  # there is one in just the states that have a stream
        self._lock = threading.Lock()  # guards changes to the two above
        self._changed = threading.Condition(self._lock)
        self._reading = threading.Lock()  # held by whoever reads the socket
        self._closed = threading.Event()
        self._logged: bool | None = None  # whether this outage's last log line was of a refusal
        self._claim = Claim(client, self._definition, self._closed)
        self._keeper = threading.Thread(target=self._stay_connected, name="gateway", daemon=True)
        self._keeper.start()

    @property
    def connected(self) -> bool:
        return self._transport is not None

    def wait_until_connected(self, timeout: float) -> None:
        """Raises what stands in the way: a refusal at once, and else the last failure after `timeout` seconds."""
        machine = self._machine
        with self._lock:
            self._changed.wait_for(
                lambda: self.connected or machine.state in FINAL or _is_refusal(machine.error), timeout
            )
            if not self.connected:
                raise machine.error or ServiceError("DEADLINE_EXCEEDED", f"no connection within {timeout:g} s")

    def submit(self, report: Report, *, restart_slots: bool = False) -> None:
        """Send a report without waiting. A bad one raises ReportError and changes nothing.

        With `restart_slots` its slot follows the last one whatever its number. So does the fifth stale slot in a row,
        if each followed the one before.
        """
        machine, transport = self._machine, self._transport
        if type(transport) is SocketTransport and (
            machine.state is State.STALLED or len(machine.unanswered) > _MOST_UNREAD
        ):
            self._read_socket(transport)
        with self._lock:
            self._act(machine.submit(report, restart_slots))

    def collect(self, slot: int, timeout: float = 0.0, *, arrived_by: float = math.inf) -> Assignment:
        """A submitted slot's assignment: the scheduler's if it comes within `timeout` seconds, and else the fallback.

        An answer that came after `arrived_by`, on `time.monotonic()`, is not used. Earlier slots that were not
        collected count as having had no grants.
        """
        if timeout > 0:
            self._wait(slot, time.monotonic() + timeout)
        elif type(transport := self._transport) is SocketTransport:
            self._read_socket(transport, slot)
        with self._lock:
            return self._machine.collect(slot, arrived_by)

    def decide(self, report: Report, timeout: float, *, restart_slots: bool = False) -> Assignment:
        self.submit(report, restart_slots=restart_slots)
        return self.collect(report.slot, timeout)

    def substitute(self, substitution: Substitution) -> None:
        """Say that the radio sent something else than the assignment that was collected for a slot."""
        with self._lock:
            self._machine.substitute(substitution)

    def update(self, cell: Cell) -> None:
        """Change the definition, keeping the present sources. Groups and channel types may be added at the end.

        This waits for the scheduler, so call it beside the slots' thread. If it raises, the old definition stands.
        """
        with self._claim.defining:
            old = self._machine.cell
            if cell.name != old.name or group_names(cell)[: len(old.groups)] != group_names(old):
                raise InputError("the cell and its groups must keep their names and order, since reports rely on them")
            check_channel_types(old, cell)
            if self._machine.state is State.SUPERSEDED:
                raise ServiceError("ABORTED", f"another gateway has taken cell {cell.name!r} over")
            fallback = Fallback(cell)
            self._claim.update(cell)
            with self._lock:
                self._machine.define(cell, fallback)

    def close(self) -> None:
        """End the stream. The cell stays on the scheduler, and the client stays open."""
        with self._lock:
            self._closed.set()
            self._machine.close()
            self._act(None)
        if threading.current_thread() is not self._keeper:
            self._keeper.join(timeout=1.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _definition(self) -> tuple[Cell, dict[int, int]]:
        with self._lock:
            return self._machine.cell, self._machine.ledger.members()

    def _act(self, request: bytes | None) -> None:
        """With the lock held, carry out what the machine has just decided."""
        transport = self._transport
        if self._machine.state not in WITH_STREAM:
            if transport is not None:
                self._transport = None
                transport.close()
            self._changed.notify_all()
        elif request is not None and transport is not None:
            transport.send(request)

    def _fail(self, transport: Transport | None, error: Exception) -> None:
        if not isinstance(error, InputError | ServiceError):
            log.error("the gateway's connection failed", exc_info=error)
            error = ServiceError("INTERNAL", f"the gateway's connection failed: {error!r}")
        with self._lock:
            if transport is self._transport:
                self._machine.fail(error)
                self._act(None)

    def _take(self, transport: Transport, packet: bytes, arrived: float) -> None:
        if (assignment := read_answer(packet)) is not None:
            self.answered_at = arrived
            if self._on_answer is not None:
                try:
                    self._on_answer(assignment.slot)
                except Exception:
                    log.exception("on_answer failed for slot %d", assignment.slot)
        with self._lock:
            if transport is self._transport:
                self._act(self._machine.receive(assignment, arrived))
                if type(transport) is not SocketTransport:
                    self._changed.notify_all()

    def _read_socket(self, transport: SocketTransport, slot: int | None = None, seconds: float = 0.0) -> bool:
        """Take what has come, up to `slot`'s answer, waiting at most `seconds`. False if another thread is at it."""
        if not self._reading.acquire(blocking=False):
            return False
        try:
            if seconds:
                transport.wait(seconds)
            while (slot is None or self._machine.awaits(slot)) and (packet := transport.take()):
                self._take(transport, *packet)
        except Exception as error:
            self._fail(transport, error)
        finally:
            self._reading.release()
        return True

    def _wait(self, slot: int, deadline: float) -> None:
        while True:
            with self._lock:
                if not self._machine.awaits(slot):
                    return
                transport, left = self._transport, min(deadline - time.monotonic(), WATCH_SECONDS)
                if type(transport) is not SocketTransport:
                    if left <= 0:
                        return
                    self._changed.wait(left)
                    continue
            if not self._read_socket(transport, slot, max(left, 0.0)):
                time.sleep(max(0.0, min(left, _TURN_SECONDS)))
            if left <= 0:
                return

    def _stay_connected(self) -> None:
        machine, pause = self._machine, _RETRY_SECONDS
        while machine.state not in FINAL:
            transport, began = None, time.monotonic()
            try:
                restarts_slots = machine.restarts_slots
                transport, members = self._claim.connect(machine.cell.name, restarts_slots)
                self._begin(transport, members, restarts_slots)
                self._listen(transport)
            except Exception as error:
                self._fail(transport, error)
            if machine.state in (State.CONNECTING, State.SUPERSEDED):
                refused = _is_refusal(machine.error)
                if self._logged != refused:
                    log.warning("cell %r is on the local fallback: %s", machine.cell.name, machine.error)
                    self._logged = refused
                # A new stream usually cures a rejection, but not one for sources beyond the server's limit.
                rejected_again = isinstance(machine.error, ReportError) and time.monotonic() < began + _REFUSED_SECONDS
                pause = min(2 * pause, _REFUSED_SECONDS) if rejected_again else _RETRY_SECONDS
                if machine.state is State.CONNECTING:
                    self._closed.wait(_REFUSED_SECONDS if refused else pause)

    def _begin(self, transport: Transport, members: dict[int, int], restarts_slots: bool) -> None:
        most_overdue = _OVERDUE_ON_SOCKET if type(transport) is SocketTransport else 0
        with self._lock:
            self._transport = transport
            self._act(self._machine.open(members, restarts_slots, transport.largest_request, most_overdue))
            self._changed.notify_all()
        if self._logged is not None and self.connected:
            log.info("cell %r is back on the scheduler", self._machine.cell.name)
            self._logged = None

    def _listen(self, transport: Transport) -> None:
        while transport is self._transport:
            if not isinstance(transport, SocketTransport):
                self._take(transport, transport.receive(), time.monotonic())
            elif transport.wait_for_end(WATCH_SECONDS):
                if not self._read_socket(transport):
                    time.sleep(_TURN_SECONDS)
                transport.check_alive()


def _is_refusal(error: Exception | None) -> bool:
    """Whether trying again at once would only meet the same."""
    if isinstance(error, ServiceError):
        return error.status not in _PASSING
    return error is not None and not isinstance(error, ReportError)
