"""Scheduling streams on the slot socket. Each packet is one message, and each connection has a thread of its own.

That thread spends its life in `Answerer.answer_packets`, without the interpreter. It comes back here only for what
is unusual, so a peer that floods, stalls or sends rubbish holds up its own thread and nothing else.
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
from scheduler.service.cells.registry import on_thread
from scheduler.service.transport.socket_file import SocketFile
from scheduler.service.transport.streams import FAREWELL_SECONDS, Stream, Streams, last_response

log = logging.getLogger(__name__)

# What needs the interpreter takes it from the event loop, so a stream of nothing else must leave gaps.
_PAUSE_SECONDS = 200e-6
_LOOK_SECONDS = 0.5  # between looks at the file


async def accept_all(file: SocketFile, streams: Streams, poll_seconds: float) -> None:
    """Also makes the file anew if it is removed, as a cleaner of temporary files may do."""
    while True:
        accepting = asyncio.create_task(_accept(file.listener, streams, poll_seconds))
        try:
            old = await _renewed(file)
        finally:
            accepting.cancel()
        await asyncio.wait([accepting])
        old.close()


async def _renewed(file: SocketFile) -> socket.socket:
    complaint = ""
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        if not file.is_there:
            try:
                old = await asyncio.to_thread(file.renew)
            except InputError as error:
                if str(error) != complaint:
                    log.error("the socket's file is gone: %s", complaint := str(error))
            else:
                log.warning("the socket's file %s was removed, and has been made anew", file.path)
                return old


async def _accept(listener: socket.socket, streams: Streams, poll_seconds: float) -> None:
    loop = asyncio.get_running_loop()
    while True:
        try:
            connection, _ = await loop.sock_accept(listener)
            try:
                serving = streams.start(stream := SocketStream(connection, poll_seconds))
            except OSError:
                connection.close()
                raise
            await asyncio.sleep(0)  # in which it is admitted or refused
            if stream.ended.done():
                # A flood of streams that are being refused must not use up the descriptors either.
                await asyncio.wait([serving])
        except OSError as error:
            log.error("the socket cannot take a connection: %s", error.strerror)
            await asyncio.sleep(_LOOK_SECONDS / 10)


class SocketStream(Stream):
    transport = "socket"

    def __init__(self, connection: socket.socket, poll_seconds: float) -> None:
        process, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        super().__init__(f"process {process} of user {user}")
        connection.setblocking(True)
        # The system grants what it allows of this, and a packet must fit.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size_limits.PACKET_BYTES)
        self._connection, self._poll_seconds = connection, poll_seconds
        self._packet = np.empty(size_limits.PACKET_BYTES, np.uint8)  # only the pages that are used take memory
        self._thread = ThreadPoolExecutor(1, "socket")
        self._loop = asyncio.get_running_loop()
        self._bell = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)  # rung when an epoch is over

    async def read(self) -> bytes | None:
        return await on_thread(self._thread, self._receive)

    async def write(self, response: bytes) -> None:
        if not self.ended.done():
            await on_thread(self._thread, self._send, response)

    async def answer_all(self, live: LiveCell, request: bytes | None) -> None:
        def rung() -> None:
            os.eventfd_read(self._bell)
            live.turn_epoch_soon()

        if not self.ended.done():
            self._loop.add_reader(self._bell, rung)
            await on_thread(self._thread, self._answer_all, live, request)

    async def say_why(self, reason: ServiceError, answering: asyncio.Task[None] | None) -> None:
        # This wakes the thread, which sends the last response after any answer that it is at.
        self._connection.shutdown(socket.SHUT_RD)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FAREWELL_SECONDS):
                await on_thread(self._thread, self._send, last_response(reason))

    def close(self) -> None:
        self._loop.remove_reader(self._bell)
        self._connection.shutdown(socket.SHUT_RDWR)
        # Only the thread knows when it has stopped using the descriptors, whose numbers will be given out again.
        self._thread.submit(self._release)
        self._thread.shutdown(wait=False)

    def _release(self) -> None:
        # Closing with packets unread would reset the connection, and the peer would meet that before our last packet.
        with contextlib.suppress(OSError):
            while self._connection.recv(1, socket.MSG_DONTWAIT):
                pass
        self._connection.close()
        os.close(self._bell)

    def _answer_all(self, live: LiveCell, request: bytes | None) -> None:
        goes_on = request is None or self._answer(live, request)
        while goes_on:
            answered, length = self.answerer.answer_packets(
                live.shared, self._connection, self._bell, self._packet, self._poll_seconds
            )
            # Where a system call failed in the kernel, trying it again here succeeds or tells why.
            if answered:
                goes_on = self._send(self.answerer.response())
            else:
                request = self._receive() if length < 0 else self._request(length)
                goes_on = request is not None and self._answer(live, request)

    def _answer(self, live: LiveCell, request: bytes) -> bool:
        """Returns whether the stream goes on."""
        response = live.answer_in_turn(self.answerer, request)
        sent = response is not None and self._send(response)
        if live.shared.refresh_due:
            os.eventfd_write(self._bell, 1)
        time.sleep(_PAUSE_SECONDS)
        return sent

    def _receive(self) -> bytes | None:
        try:
            return self._request(self._connection.recv_into(self._packet.data, 0, socket.MSG_TRUNC))
        except ConnectionError:
            return None

    def _request(self, length: int) -> bytes | None:
        """The packet that was just received, or None if that was the end."""
        if length > len(self._packet):
            raise LimitError(
                f"a packet of {length:,} bytes exceeds the socket's limit of {len(self._packet):,}; "
                "spread the report over several slots, or use gRPC"
            )
        return None if length == 0 and self._has_hung_up() else self._packet[:length].tobytes()

    def _has_hung_up(self) -> bool:
        """An empty request and the end of the stream look alike."""
        poller = select.poll()
        poller.register(self._connection, select.POLLRDHUP)
        try:
            return bool(poller.poll(0)) and not self._connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError:
            return True

    def _send(self, response: bytes) -> bool:
        """Returns whether the peer is still there."""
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
