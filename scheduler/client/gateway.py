"""The client for a real radio: each slot gets a feasible assignment by its deadline, even if the scheduler is late.

The *gateway* is the base station's side. For each slot it sends a *report* (the slot to decide, and feedback), and the
scheduler's *answer* is an *assignment* (the slot's grants). A *cell* is the sources and channels of one base station.
A *group* is sources that share their settings and link, and a *channel type* is a set of equal channels.

The protocol itself is a `Session`, which does no I/O. This module adds a lock around it, the clock, and a *connection
thread* that keeps a stream to the scheduler open. The stream's *transport* is gRPC or a Unix socket. On gRPC the
connection thread also reads the scheduler's answers. On the socket it only watches for failures, and the caller's
thread reads the answers in `collect`. That saves waking another thread and passing it the GIL for every answer.

- The *fallback* is the assignment that the gateway computes locally when the scheduler's answer is late.
- The MAC *submits* a slot's report, and later *collects* the slot, which means that it takes the slot's assignment.
- An answer is *overdue* if its slot was collected without it. The session is *stalled* while too many are overdue. It
  then *holds* new reports instead of sending them, and merges them into the next report that it sends.
- The *numbering* is the MAC's sequence of slot numbers. A restart of it needs a new stream.
- The session is CONNECTING at the start and after a failure. `WITH_STREAM` has the states in which a stream is open.
- The gateway is *superseded* once a newer stream has taken its cell over. That state and the closed one are `FINAL`.
- A *refusal* is a failure to connect that an immediate retry would meet again, such as a wrong token or a bad cell.
- A *rejection* is the scheduler's ReportError for one report.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Self

from scheduler.client.calls import Client
from scheduler.client.fallback import Fallback
from scheduler.client.ownership import Ownership
from scheduler.client.packets import read_answer
from scheduler.client.session import Session
from scheduler.client.states import FINAL, WITH_STREAM, State
from scheduler.client.transports import WATCH_SECONDS, SocketTransport, Transport
from scheduler.errors import InputError, ReportError, ServiceError
from scheduler.model.cell import Cell
from scheduler.model.changes import check_channel_types, group_names
from scheduler.model.messages import Assignment, Report, Substitution

log = logging.getLogger(__name__)

# The pause before reconnecting. It is short, because every slot is on the fallback meanwhile.
_RETRY_SECONDS = 0.05
# The pause after a refusal, which will hardly be gone sooner. It also caps the backoff after repeated rejections.
_SLOW_RETRY_SECONDS = 1.0
# The gRPC statuses that are not refusals. The last two come from a race with whoever else deletes or creates the cell.
_TRANSIENT_STATUSES = (
    "UNAVAILABLE",
    "DEADLINE_EXCEEDED",
    "CANCELLED",
    "INTERNAL",
    "UNKNOWN",
    "NOT_FOUND",
    "ALREADY_EXISTS",
)
# On the socket, the session stalls when more answers than this are overdue; on gRPC, when any is. On the socket the end
# of a stall is usually noticed only in the MAC's next call, and a held report is not sent until then. So a report that
# is sent at once, behind at most this many others, is answered sooner than if it had been held.
_MAX_OVERDUE_ON_SOCKET = 8
# With more answers outstanding, `submit` reads the socket too, because its buffer holds only a few hundred packets.
_MAX_UNREAD_ANSWERS = 64
# The pause between attempts to read the socket while another thread is reading it. It is a small part of a slot.
_READ_RETRY_SECONDS = 1e-4
# How long `close` waits for the connection thread, which may be in a call to a server that does not answer.
_JOIN_SECONDS = 1.0


class Gateway:
    """Schedules `cell` through `client`, and falls back on a local assignment whenever an answer is late.

    It connects in the background. The gateway owns its cell: on each connection it creates or corrects it, and tells
    the scheduler the present sources and ages. It reconnects until it is closed or another stream takes the cell over.

    `on_answer` is called with each answer's slot, late or not, by the thread that reads it. On gRPC that is as it
    arrives, and on the socket usually in `collect`, which it delays. By then `answered_at` is the `time.monotonic()` of
    its arrival, so that the caller can measure round trips.
    """

    answered_at: float = math.nan

    def __init__(self, client: Client, cell: Cell, *, on_answer: Callable[[int], object] | None = None) -> None:
        self._on_answer = on_answer
        self._session = Session(cell)
        # The open stream. It is None exactly when the session's state has no stream.
        self._transport: Transport | None = None
        # This lock guards every change to the session and to `_transport`.
        self._lock = threading.Lock()
        # Waiting threads are notified when the stream opens or ends, and when an answer comes over gRPC.
        self._changed = threading.Condition(self._lock)
        # This lock lets only one thread at a time read the socket.
        self._read_lock = threading.Lock()
        self._closed = threading.Event()
        # This keeps an outage from being logged at every retry. It is None while no outage has been logged, True if the
        # last warning was about a refusal, and False if it was about another failure. A new stream resets it to None.
        self._logged_refusal: bool | None = None
        self._ownership = Ownership(client, self._cell_and_members, self._closed)
        self._connection_thread = threading.Thread(target=self._stay_connected, name="gateway", daemon=True)
        self._connection_thread.start()

    @property
    def connected(self) -> bool:
        """Whether a stream to the scheduler is open. Without one no answers come, so slots get the fallback."""
        return self._transport is not None

    def wait_until_connected(self, timeout: float) -> None:
        """Wait for a stream to open, or raise the error that prevents it.

        Called before the first slot, it reveals a wrong setup, which would otherwise leave every slot on the fallback.
        A refusal, a takeover or a closed gateway raises at once. Any other failure raises after `timeout` seconds.
        """
        session = self._session
        with self._lock:
            self._changed.wait_for(
                lambda: self.connected or session.state in FINAL or _is_refusal(session.error), timeout
            )
            if not self.connected:
                raise session.error or ServiceError("DEADLINE_EXCEEDED", f"no connection within {timeout:g} s")

    def submit(self, report: Report, *, restart_slots: bool = False) -> None:
        """Send a report without waiting; `collect` gets its assignment. A bad one raises ReportError and is not used.

        A slot number that is not above the last accepted one is *stale*, and its report is bad. Set `restart_slots`
        when the MAC starts numbering anew: the slot then counts as the one after the last, whatever its number. The
        fifth stale number in a row has the same effect, if each of the five is higher than the one before. Such a run
        shows an unannounced restart, or that the last accepted number was misread as too high. Without this rule, all
        reports would be refused until their numbers passed that one.
        """
        session = self._session
        transport = self._transport
        # No thread reads the socket in the background. Reading it here can end a stall before this report is held, and
        # keeps the buffer from filling up if the caller collects late or never.
        if type(transport) is SocketTransport and (
            session.state is State.STALLED or len(session.unanswered) > _MAX_UNREAD_ANSWERS
        ):
            self._read_socket(transport)
        with self._lock:
            request = session.submit(report, restart_slots)
            self._sync_transport(request)

    def collect(self, slot: int, timeout: float = 0.0, *, arrived_by: float = math.inf) -> Assignment:
        """A submitted slot's assignment: the scheduler's if it comes within `timeout` seconds, and else the fallback.

        A caller that collects after the slot's deadline can give that deadline as `arrived_by`, on `time.monotonic()`.
        An answer that came later is not used. Earlier slots that were not collected count as having had no grants.
        """
        transport = self._transport
        if timeout > 0:
            self._wait_for_answer(slot, time.monotonic() + timeout)
        elif type(transport) is SocketTransport:
            # The answer may be in the socket's buffer already.
            self._read_socket(transport, slot)
        with self._lock:
            return self._session.collect(slot, arrived_by)

    def decide(self, report: Report, timeout: float, *, restart_slots: bool = False) -> Assignment:
        """Submit a report and collect its slot's assignment, waiting at most `timeout` seconds for the scheduler.

        This suits a MAC that has no other work to do in between. `restart_slots` is as in `submit`.
        """
        self.submit(report, restart_slots=restart_slots)
        return self.collect(report.slot, timeout)

    def substitute(self, substitution: Substitution) -> None:
        """State the grants that the MAC really issued in a collected slot, if they differ from the assignment.

        The scheduler is told with the next report, so that it does not wait for the outcomes of grants never issued.
        """
        with self._lock:
            self._session.substitute(substitution)

    def update(self, cell: Cell) -> None:
        """Change the cell's definition, keeping its present sources. Groups and channel types may be added at the end.

        This blocks until the scheduler replies, so do not call it from the thread that submits and collects. If it
        raises, the gateway keeps the old definition, though a call whose reply was lost may have changed the server's.
        """
        with self._ownership.definition_lock:
            old = self._session.cell
            if cell.name != old.name or group_names(cell)[: len(old.groups)] != group_names(old):
                raise InputError("the cell and its groups must keep their names and order, since reports rely on them")
            check_channel_types(old, cell)  # This raises unless the old types keep their names and order.
            if self._session.state is State.SUPERSEDED:
                raise ServiceError("ABORTED", f"another gateway has taken cell {cell.name!r} over")
            # The local policy for the new definition is built outside `_lock`, so that slots do not wait for it.
            fallback = Fallback(cell)
            self._ownership.update_cell(cell)
            with self._lock:
                self._session.set_cell(cell, fallback)

    def close(self) -> None:
        """End the stream and stop reconnecting. The cell stays on the scheduler, and the client stays open."""
        with self._lock:
            self._closed.set()
            self._session.close()
            self._sync_transport()
        # `on_answer` may call this on the connection thread, which cannot wait for itself.
        if threading.current_thread() is not self._connection_thread:
            self._connection_thread.join(timeout=_JOIN_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _cell_and_members(self) -> tuple[Cell, dict[int, int]]:
        """The cell's definition and each present source's group, which `Ownership` gives the scheduler on connecting.

        Both are read under the lock, so that they fit together.
        """
        with self._lock:
            return self._session.cell, self._session.ledger.members()

    def _sync_transport(self, request: bytes | None = None) -> None:
        """Do the I/O that a call to the session has made necessary. The caller holds the lock.

        If the session has no stream now, close the transport and wake the waiting threads. Otherwise send the `request`
        that the session returned, if any.
        """
        transport = self._transport
        if self._session.state not in WITH_STREAM:
            if transport is not None:
                self._transport = None
                transport.close()
            self._changed.notify_all()
        elif request is not None and transport is not None:
            transport.send(request)

    def _fail(self, transport: Transport | None, error: Exception) -> None:
        """Tell the session that this stream failed, or with None that no stream could be opened.

        The failure of a stream that has been replaced already is ignored. An unexpected exception is logged and treated
        as a broken stream, so that a bug costs one reconnection and does not end the thread.
        """
        if not isinstance(error, InputError | ServiceError):
            log.error("the gateway's connection failed", exc_info=error)
            error = ServiceError("INTERNAL", f"the gateway's connection failed: {error!r}")
        with self._lock:
            if transport is self._transport:
                self._session.fail(error)
                self._sync_transport()

    def _handle_packet(self, transport: Transport, packet: bytes, arrived_at: float) -> None:
        """Decode one response, call `on_answer`, and pass the response to the session unless its stream is replaced.

        A response that rejects a report or ends the stream is raised as an error. Any other response that is not an
        answer is decoded as None.
        """
        assignment = read_answer(packet)
        if assignment is not None:
            self.answered_at = arrived_at
            if self._on_answer is not None:
                try:
                    self._on_answer(assignment.slot)
                except Exception:
                    log.exception("on_answer failed for slot %d", assignment.slot)
        with self._lock:
            if transport is self._transport:
                request = self._session.receive(assignment, arrived_at)
                self._sync_transport(request)
                # On the socket, a thread that wants an answer reads it itself and does not wait to be notified.
                if type(transport) is not SocketTransport:
                    self._changed.notify_all()

    def _read_socket(self, transport: SocketTransport, slot: int | None = None, wait_seconds: float = 0.0) -> bool:
        """Handle the packets that are in the socket, after waiting up to `wait_seconds` for the first one.

        Given a `slot`, it stops as soon as that slot's answer is no longer awaited. Errors go to the session and are
        not raised. Returns False, having done nothing, if another thread is reading the socket.
        """
        if not self._read_lock.acquire(blocking=False):
            return False
        try:
            if wait_seconds:
                transport.wait_readable(wait_seconds)
            while slot is None or self._session.awaits_answer(slot):
                received = transport.try_receive()
                if received is None:
                    break
                packet, arrived_at = received
                self._handle_packet(transport, packet, arrived_at)
        except Exception as error:
            self._fail(transport, error)
        finally:
            self._read_lock.release()
        return True

    def _wait_for_answer(self, slot: int, deadline: float) -> None:
        """Block until the slot's answer has come or can no longer come, or until `deadline` on `time.monotonic()`.

        On the socket this thread reads the answers itself. On gRPC, or while a stream is being reopened, it sleeps
        until the connection thread notifies it. Each wait lasts at most `WATCH_SECONDS`, a fraction of a second, and
        the transport is then looked up anew, since the stream may have been replaced.
        """
        while True:
            with self._lock:
                if not self._session.awaits_answer(slot):
                    return
                transport = self._transport
                wait_seconds = min(deadline - time.monotonic(), WATCH_SECONDS)
                if type(transport) is not SocketTransport:
                    if wait_seconds <= 0:
                        return
                    self._changed.wait(wait_seconds)
                    continue
            # The socket is read once more even after the deadline, since the answer may be in its buffer.
            if not self._read_socket(transport, slot, max(wait_seconds, 0.0)):
                time.sleep(max(0.0, min(wait_seconds, _READ_RETRY_SECONDS)))
            if wait_seconds <= 0:
                return

    def _stay_connected(self) -> None:
        """The connection thread: run one stream after another, with pauses, until closed or superseded."""
        session = self._session
        retry_seconds = _RETRY_SECONDS
        while session.state not in FINAL:
            started_at = time.monotonic()
            self._run_one_stream()
            if session.state not in (State.CONNECTING, State.SUPERSEDED):
                # The gateway was closed, or its numbering restarted. Neither is an outage, and neither needs a pause.
                continue
            refused = _is_refusal(session.error)
            self._log_outage(refused)
            # A new stream usually cures a rejection, but not one for more sources than the server allows. So the pause
            # doubles as long as each new stream is soon rejected again.
            if isinstance(session.error, ReportError) and time.monotonic() < started_at + _SLOW_RETRY_SECONDS:
                retry_seconds = min(2 * retry_seconds, _SLOW_RETRY_SECONDS)
            else:
                retry_seconds = _RETRY_SECONDS
            if session.state is State.CONNECTING:
                self._closed.wait(_SLOW_RETRY_SECONDS if refused else retry_seconds)

    def _run_one_stream(self) -> None:
        """Open a stream, and watch it until it ends. Any error goes to the session and is not raised.

        `must_restart_slots` says that the scheduler may expect other slot numbers. The stream is then opened with a
        flag that makes the scheduler accept any number in the first report.
        """
        transport = None
        try:
            restarts_slots = self._session.must_restart_slots
            transport, scheduler_members = self._ownership.connect(self._session.cell.name, restarts_slots)
            self._begin_stream(transport, scheduler_members, restarts_slots)
            self._watch_stream(transport)
        except Exception as error:
            self._fail(transport, error)

    def _log_outage(self, refused: bool) -> None:
        """Warn once for each outage, and again only if its cause changes between a refusal and a transient failure."""
        if self._logged_refusal != refused:
            log.warning("cell %r is on the local fallback: %s", self._session.cell.name, self._session.error)
            self._logged_refusal = refused

    def _begin_stream(self, transport: Transport, scheduler_members: dict[int, int], restarts_slots: bool) -> None:
        """Hand a newly opened stream to the session, wake the waiting threads, and log the end of an outage.

        `scheduler_members` maps the scheduler's sources to their groups, so that the session can send the differences.
        `restarts_slots` says whether the scheduler was told to accept any first slot number. The stream is closed again
        if the gateway has closed meanwhile, or if the numbering has restarted and the scheduler was not told so.
        """
        max_overdue = _MAX_OVERDUE_ON_SOCKET if type(transport) is SocketTransport else 0
        with self._lock:
            self._transport = transport
            request = self._session.begin_stream(
                scheduler_members, restarts_slots, transport.max_request_bytes, max_overdue
            )
            self._sync_transport(request)
            self._changed.notify_all()
        if self._logged_refusal is not None and self.connected:
            log.info("cell %r is back on the scheduler", self._session.cell.name)
            self._logged_refusal = None

    def _watch_stream(self, transport: Transport) -> None:
        """Run on the connection thread until the stream is abandoned, or raise when it fails.

        On gRPC this reads every answer. On the socket the caller's thread does that, and this steps in only if the
        socket has closed or nothing was read for `WATCH_SECONDS`. It then reads what is left, and `check_alive` pings
        a server that has long owed a response, and raises if the ping fails.
        """
        while transport is self._transport:
            if not isinstance(transport, SocketTransport):
                packet = transport.receive()
                self._handle_packet(transport, packet, time.monotonic())
            elif transport.wait_for_end_or_silence(WATCH_SECONDS):
                if not self._read_socket(transport):
                    time.sleep(_READ_RETRY_SECONDS)
                transport.check_alive()


def _is_refusal(error: Exception | None) -> bool:
    """Whether reconnecting at once would fail in the same way, as with a wrong token or an invalid definition.

    A rejected report is not a refusal, since a new stream usually cures it.
    """
    if isinstance(error, ServiceError):
        return error.status not in _TRANSIENT_STATUSES
    return error is not None and not isinstance(error, ReportError)
