"""Scheduling streams on a Unix socket. Each packet is one message, and each connection has a thread of its own.

On a *stream*, a *gateway* (a base station's side) sends a *report* for each slot of its *cell*, and gets the slot's
grants. The base class `Stream` provides `ended`, a future that is done once the stream has ended, and `answerer`, which
holds the stream's buffers and turns requests into responses. `live` is the served cell, and `live.shared` is the view
of it that compiled code reads and writes.

A stream's thread spends nearly all its time on the *fast path*, in the compiled loop `Answerer.answer_packets`, which
runs without the GIL. It returns to Python only for what is out of the ordinary, such as a bad report or a failed system
call. A peer that stalls thus blocks only its own thread. One that floods or sends bad requests also uses processor time
and its cell's lock, and each bad request takes the GIL.

A cell's precomputed scores for its sources are recomputed, or *refreshed*, at the end of each *epoch*, which is usually
some tens of slots. The thread then wakes the event loop through an eventfd, and the loop starts the refresh by calling
`advance_epoch_soon`.

`run_on(self._thread, work, ...)` runs `work` on the stream's thread, and waits for it without blocking the event loop.
"""

import asyncio
import contextlib
import errno
import logging
import os
import select
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from scheduler.errors import InputError, LimitError, ServiceError
from scheduler.model import size_limits
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.thread_pools import run_on
from scheduler.service.transport.socket_file import SocketFile
from scheduler.service.transport.streams import HANG_UP_SECONDS, Stream, Streams, ended_response

log = logging.getLogger(__name__)

# A thread pauses for this long after each request that it answered in Python. Such a request takes the GIL from
# the event loop, which a flood of them would starve. A longer pause would slow down their own stream more.
_SLOW_PATH_PAUSE_SECONDS = 200e-6
# The time between two checks of the socket's file, so that a removed one is back within a second.
_FILE_CHECK_SECONDS = 0.5
# The wait after a failed `accept`, as when file descriptors have run out. Trying again at once would spin.
_ACCEPT_RETRY_SECONDS = 0.05
# Linux's `struct ucred`: a peer's process id, user id and group id.
_PEER_CREDENTIALS = struct.Struct("iII")


async def accept_connections(file: SocketFile, streams: Streams, poll_seconds: float) -> None:
    """Serve each connection to the socket as a stream, until this task is cancelled.

    If the socket's file is removed, as by a cleaner of temporary files, this goes on with a new socket at that path.
    A stream busy-polls for `poll_seconds` before it sleeps.
    """
    while True:
        accepting = asyncio.create_task(_accept_on(file.listener, streams, poll_seconds))
        try:
            old_listener = await _recreate_when_removed(file)
        finally:
            accepting.cancel()
        await asyncio.wait([accepting])
        old_listener.close()


async def _recreate_when_removed(file: SocketFile) -> socket.socket:
    """Wait until the socket's file is gone, and then try until it has been made again. Returns the old listener."""
    logged_error = ""
    while True:
        await asyncio.sleep(_FILE_CHECK_SECONDS)
        if file.is_in_place:
            continue
        try:
            old_listener = await asyncio.to_thread(file.recreate)
        except InputError as error:
            if str(error) != logged_error:
                logged_error = str(error)
                log.error("the socket's file is gone: %s", logged_error)
        else:
            log.warning("the socket's file %s was removed, and has been made anew", file.path)
            return old_listener


async def _accept_on(listener: socket.socket, streams: Streams, poll_seconds: float) -> None:
    """Accept connections on one listener for ever, and start a stream for each."""
    loop = asyncio.get_running_loop()
    while True:
        try:
            connection, _ = await loop.sock_accept(listener)
            try:
                stream = SocketStream(connection, poll_seconds)
                # This starts the task that serves the stream until it ends, and then closes it.
                serving = streams.start(stream)
            except OSError:
                connection.close()
                raise
            # This lets the stream's task run far enough to admit the stream, or to refuse it by ending it at once. It
            # is refused if the server is stopping, or already has as many streams as it allows.
            await asyncio.sleep(0)
            if stream.ended.done():
                # A refused stream is closed before the next is accepted, or a flood of them could use up descriptors.
                await asyncio.wait([serving])
        except OSError as error:
            log.error("the socket cannot take a connection: %s", error.strerror)
            await asyncio.sleep(_ACCEPT_RETRY_SECONDS)


class SocketStream(Stream):
    """One connection to the socket. Its public methods run on the event loop, and its private ones on its thread."""

    transport = "socket"

    def __init__(self, connection: socket.socket, poll_seconds: float) -> None:
        """Set up an accepted connection, which the log and the status will name by its peer's process and user.

        The thread busy-polls for `poll_seconds` before it sleeps in wait for a request.
        """
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER_CREDENTIALS.size)
        process, user, _ = _PEER_CREDENTIALS.unpack(credentials)
        super().__init__(f"process {process} of user {user}")
        connection.setblocking(True)
        # A whole packet, of at most PACKET_BYTES, must fit in the send buffer. The system may grant less than that.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size_limits.PACKET_BYTES)
        self._connection = connection
        self._poll_seconds = poll_seconds
        self._packet = np.empty(size_limits.PACKET_BYTES, np.uint8)  # Only the pages that are used take memory.
        self._thread = ThreadPoolExecutor(1, "socket")
        self._loop = asyncio.get_running_loop()
        self._wakeup_fd = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)  # It is signalled when a refresh is due.

    async def read(self) -> bytes | None:
        """The next request, or None once the gateway has hung up.

        It is used for the first request only. The thread receives the later ones itself.
        """
        return await run_on(self._thread, self._receive)

    async def write(self, response: bytes) -> None:
        """Send a response, unless the stream has ended."""
        if not self.ended.done():
            await run_on(self._thread, self._send, response)

    async def answer_all(self, live: LiveCell, request: bytes | None) -> None:
        """Have the thread answer `request`, if there is one, and all that follow, until the stream ends.

        `request` is the stream's first request. It is None if that had no report and has been answered already, and the
        thread then begins by waiting for the next one. Meanwhile the event loop starts a refresh whenever the thread
        signals that one is due.
        """

        def on_wakeup() -> None:
            """Clear the thread's signal, and start the refresh that is due, without waiting for it."""
            os.eventfd_read(self._wakeup_fd)
            live.advance_epoch_soon()

        if not self.ended.done():
            self._loop.add_reader(self._wakeup_fd, on_wakeup)
            await run_on(self._thread, self._answer_until_end, live, request)

    async def send_end_reason(self, reason: ServiceError, answering: asyncio.Task[None] | None) -> None:
        """Send a last response that says why the server ends the stream, giving up if the peer does not read.

        `answering`, the task that serves the requests, is not needed here, since the thread does its jobs in order.
        """
        # This makes the thread's `recv` return. The thread finishes any answer that it is working on, and then sends.
        self._connection.shutdown(socket.SHUT_RD)
        # `ended_response` serializes the reason's status and message. The peer has HANG_UP_SECONDS to take it.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HANG_UP_SECONDS):
                await run_on(self._thread, self._send, ended_response(reason))

    def close(self) -> None:
        """Shut the connection down, which unblocks the thread, and have the thread close the descriptors and end."""
        self._loop.remove_reader(self._wakeup_fd)
        self._connection.shutdown(socket.SHUT_RDWR)
        # If they were closed here, their numbers could be given to another file while the thread still uses them.
        self._thread.submit(self._close_descriptors)
        self._thread.shutdown(wait=False)

    def _close_descriptors(self) -> None:
        """Discard the unread packets, and close the connection and the eventfd."""
        # Closing with packets unread would reset the connection, and the peer would see that before our last packet.
        with contextlib.suppress(OSError):
            while self._connection.recv(1, socket.MSG_DONTWAIT):
                pass
        self._connection.close()
        os.close(self._wakeup_fd)

    def _answer_until_end(self, live: LiveCell, first_request: bytes | None) -> None:
        """The thread's loop: run the fast path, and deal with each case that it hands back, until the stream ends.

        `first_request` is the request that opened the stream, if it has a report to answer.
        """
        is_open = True
        if first_request is not None:
            is_open = self._answer_in_python(live, first_request)
        while is_open:
            # `only_send_failed` means that a slot was decided but its answer, `response()`, was not sent. Otherwise
            # `length` is that of an unanswered request in `_packet`, or is negative if receiving failed.
            only_send_failed, length = self.answerer.answer_packets(
                live.shared, self._connection, self._wakeup_fd, self._packet, self._poll_seconds
            )
            # The fast path cannot tell why a system call failed. Repeating the call here succeeds, or gives the reason.
            if only_send_failed:
                is_open = self._send(self.answerer.response())
                continue
            receive_failed = length < 0
            request = self._receive() if receive_failed else self._request_in_packet(length)
            if request is None:
                return
            is_open = self._answer_in_python(live, request)

    def _answer_in_python(self, live: LiveCell, request: bytes) -> bool:
        """Answer one request of any kind, outside the compiled loop. Returns whether the stream is still open."""
        response = live.answer_blocking(self.answerer, request)
        # `answer_blocking` has waited for the cell's lock, and decided the slot or rejected a bad report. It gives no
        # response if the server has ended the stream.
        is_open = False
        if response is not None:
            is_open = self._send(response)
        # If this slot ended an epoch, the event loop is woken to start the refresh.
        if live.shared.refresh_due:
            os.eventfd_write(self._wakeup_fd, 1)
        time.sleep(_SLOW_PATH_PAUSE_SECONDS)
        return is_open

    def _receive(self) -> bytes | None:
        """Wait for the next request. Returns None if the peer has hung up or the connection is lost."""
        try:
            # With MSG_TRUNC this gives the packet's full length, even if that exceeds the buffer.
            length = self._connection.recv_into(self._packet.data, 0, socket.MSG_TRUNC)
        except ConnectionError:
            return None
        return self._request_in_packet(length)

    def _request_in_packet(self, length: int) -> bytes | None:
        """A copy of the packet for which `recv` has just returned `length`, or None if that meant the stream's end.

        Raises LimitError if the packet was longer than the buffer.
        """
        if length > len(self._packet):
            raise LimitError(
                f"a packet of {length:,} bytes exceeds the socket's limit of {len(self._packet):,}; "
                "spread the report over several slots, or use gRPC"
            )
        if length == 0 and self._has_hung_up():
            return None
        return self._packet[:length].tobytes()

    def _has_hung_up(self) -> bool:
        """Whether the peer has closed its side, and left no request to read.

        `recv` returns 0 both for an empty packet and at the end of the stream, and this tells the two apart.
        """
        poller = select.poll()
        poller.register(self._connection, select.POLLRDHUP)
        try:
            if not poller.poll(0):
                return False
            return not self._connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError:
            return True

    def _send(self, response: bytes) -> bool:
        """Send one packet. Returns whether the peer is still there. Raises LimitError if the packet is too large."""
        try:
            self._connection.send(response, socket.MSG_NOSIGNAL)
        except ConnectionError:
            return False
        except OSError as error:
            if error.errno not in (errno.EMSGSIZE, errno.ENOBUFS):
                raise
            raise LimitError(
                f"an answer of {len(response):,} bytes is too large for a packet; raise net.core.wmem_max, or use gRPC"
            ) from None
        return True
