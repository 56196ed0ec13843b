"""The two ways in which a stream's bytes travel. Neither knows what the bytes say.

`send` never waits and never fails: a broken stream shows on the receiving side. One thread may send while another
receives, and any thread may close.
"""

import collections
import contextlib
import errno
import functools
import math
import mmap
import queue
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import grpc

from scheduler.errors import ServiceError
from scheduler.model import size_limits

# A server that has owed an answer for this long is asked whether it still runs.
PING_SECONDS = 1.0
WATCH_SECONDS = 0.25  # how often a socket's silence is looked at

_SO_TIMESTAMPNS = 35  # Linux's; the socket module lacks the name
_TIMESPEC = struct.Struct("ll")
_STAMP_BYTES = socket.CMSG_SPACE(_TIMESPEC.size)
_PACKET_OVERHEAD = 32  # what Linux keeps back of a socket's send buffer
_SEND_FLAGS = int(socket.MSG_NOSIGNAL)


class GrpcTransport:
    """gRPC has no read that does not wait, so someone must sit in `receive`."""

    largest_request = size_limits.MESSAGE_BYTES

    def __init__(self, start: Callable[[Iterator[bytes]], Any], explain: Callable[[grpc.RpcError], Exception]) -> None:
        self._explain = explain
        self._requests: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._call = start(iter(self._requests.get, None))
        # gRPC's thread that waits for the next request would outlive a call that failed, or that was dropped.
        if not self._call.add_callback(functools.partial(self._requests.put, None)):
            self._requests.put(None)

    def send(self, request: bytes) -> None:
        self._requests.put(request)

    def receive(self) -> bytes:
        try:
            response: bytes = next(self._call)
        except StopIteration:
            raise ServiceError("UNAVAILABLE", "the scheduler ended the stream") from None
        except grpc.RpcError as error:
            raise self._explain(error) from None
        return response

    def close(self) -> None:
        self._call.cancel()


class SocketTransport:
    """A packet is a message. `take` does not wait, so whoever needs an answer can read it, with no thread in between.

    A socket has no pings. `ping` asks the same server in another way, and raises if it is frozen.
    """

    def __init__(self, path: str, ping: Callable[[], None]) -> None:
        self._path, self._ping, self._closed = path, ping, False
        self._sent = self._received = 0
        self._quiet_since = 0.0
        self._unsent: collections.deque[bytes] = collections.deque()  # while the socket's buffer is full
        self._sending = threading.Lock()
        self._buffer = mmap.mmap(-1, size_limits.PACKET_BYTES)  # takes memory only as far as packets reach
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size_limits.PACKET_BYTES)
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            self._socket.connect(path)
        except OSError as error:
            self._socket.close()
            if error.errno == errno.EACCES:
                cure = "only the server's user and group may connect"
                raise ServiceError("PERMISSION_DENIED", f"{path}: {error.strerror}; {cure}") from None
            raise self._gone(error.strerror or str(error)) from None
        granted = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)
        self.largest_request = min(size_limits.PACKET_BYTES, granted - _PACKET_OVERHEAD)

    def send(self, request: bytes) -> None:
        with self._sending:
            if self._sent <= self._received:
                self._quiet_since = time.monotonic()
            self._sent += 1
            self._unsent.append(request)
            self._flush()

    def take(self) -> tuple[bytes, float] | None:
        """The next packet and the monotonic time at which it arrived, or None if there is none yet."""
        if self._unsent:
            with self._sending:
                self._flush()
        try:
            size, stamps, flags, _ = self._socket.recvmsg_into([self._buffer], _STAMP_BYTES)
        except BlockingIOError:
            return None
        except ConnectionResetError:
            # Linux reports unread requests first. The server's last packets are still to come.
            return self.take()
        except OSError as error:
            raise self._gone(error.strerror or str(error)) from None
        if not size:
            raise self._gone("it closed the socket")
        if flags and flags & socket.MSG_TRUNC:
            raise ServiceError("RESOURCE_EXHAUSTED", f"an answer exceeds a packet's {size_limits.PACKET_BYTES:,} bytes")
        self._received += 1
        arrived = self._quiet_since = time.monotonic()
        if stamps:
            seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
            # The stamp is on the wall clock, which may have been set back since.
            arrived -= max(0.0, time.time() - seconds - nanoseconds * 1e-9)
        return self._buffer[:size], arrived

    def receive(self) -> bytes:
        while (packet := self.take()) is None:
            self.check_alive()
            self.wait(WATCH_SECONDS)
        return packet[0]

    def wait(self, seconds: float) -> None:
        """Until there may be something to take."""
        with contextlib.suppress(OSError):
            try:
                select.select([self._socket], [self._socket] if self._unsent else [], [], seconds)
            except ValueError:
                # Only select waits for less than a millisecond, but it takes no descriptor above 1,023.
                self._poll(select.POLLIN, seconds)

    def wait_for_end(self, seconds: float) -> bool:
        """Answers do not end this wait. Returns whether the stream is over, or else nothing was taken meanwhile."""
        received = self._received
        return self._poll(select.POLLRDHUP, seconds) or received == self._received

    def check_alive(self) -> None:
        """Call it when there is nothing to take. It raises if the server owes an answer and is frozen."""
        if self._sent > self._received and time.monotonic() - self._quiet_since >= PING_SECONDS:
            received = self._received
            try:
                self._ping()
            except ServiceError:
                if received == self._received and not self._poll(select.POLLIN, 0):
                    raise
            self._quiet_since = time.monotonic()

    def close(self) -> None:
        self._closed = True
        # Closing alone would not wake a thread that waits on the socket.
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _poll(self, events: int, seconds: float) -> bool:
        if (descriptor := self._socket.fileno()) < 0:
            return True
        poll = select.poll()
        poll.register(descriptor, events)
        return bool(poll.poll(math.floor(1000 * seconds)))

    def _flush(self) -> None:
        try:
            while self._unsent:
                self._socket.send(self._unsent[0], _SEND_FLAGS)
                self._unsent.popleft()
        except BlockingIOError:
            pass
        except OSError:
            # A request is lost, so no later one may follow it. The server's last packet can still be read.
            self._unsent.clear()
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)

    def _gone(self, cause: str) -> ServiceError:
        if self._closed:
            return ServiceError("CANCELLED", "the stream is closed")
        return ServiceError("UNAVAILABLE", f"no scheduler answers at {self._path}: {cause}")


Transport: TypeAlias = GrpcTransport | SocketTransport
