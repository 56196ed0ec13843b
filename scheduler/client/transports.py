"""The two transports that carry a stream's requests and responses as bytes: gRPC, and a Unix socket on one machine.

A *stream* is the long-lived exchange in which a base station sends the scheduler a request for each slot and gets a
response to each. Neither transport decodes the bytes. `send` does not wait for the server, and does not raise if the
stream is broken: that shows on the receiving side. One thread may send while another receives, and any may close.

The server is *silent* while it owes a response and has sent neither a packet nor a reply to a ping.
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

# A server that has been silent for this long is pinged, and gRPC's keepalive pings use the same interval. A shorter
# time notices a frozen server sooner, with more pings.
PING_SECONDS = 1.0
# The longest single wait on a socket. It is well below `PING_SECONDS`, so that a ping that is due is sent soon.
WATCH_SECONDS = 0.25

# Linux's option that stamps each received packet with its time of arrival. The socket module lacks the name.
_SO_TIMESTAMPNS = 35
# Such a stamp is a C `timespec`: seconds and nanoseconds on the wall clock.
_TIMESPEC = struct.Struct("ll")
_TIMESTAMP_BYTES = socket.CMSG_SPACE(_TIMESPEC.size)
# Linux refuses a packet that is not at least this much smaller than the socket's send buffer.
_PACKET_OVERHEAD_BYTES = 32
# Sending to a closed socket must raise an error instead of the signal SIGPIPE.
_SEND_FLAGS = int(socket.MSG_NOSIGNAL)


class GrpcTransport:
    """A bidirectional gRPC stream. gRPC has no non-blocking read, so some thread must wait in `receive`.

    `start` begins the call, given an iterator of its requests. `convert_error` turns gRPC's errors into this package's.
    """

    max_request_bytes = size_limits.MESSAGE_BYTES

    def __init__(
        self, start: Callable[[Iterator[bytes]], Any], convert_error: Callable[[grpc.RpcError], Exception]
    ) -> None:
        self._convert_error = convert_error
        # A thread of gRPC's takes the requests from this queue until it meets None.
        self._requests: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._call = start(iter(self._requests.get, None))
        # That thread would wait for ever after the call has ended, so the end of the call puts None in the queue.
        stop_request_thread = functools.partial(self._requests.put, None)
        call_is_running = self._call.add_callback(stop_request_thread)
        if not call_is_running:
            stop_request_thread()

    def send(self, request: bytes) -> None:
        """Queue a request for gRPC's thread to send, so that the caller does not wait for the network."""
        self._requests.put(request)

    def receive(self) -> bytes:
        """Wait for the next response. Raises once the stream has ended, for whatever reason."""
        try:
            response: bytes = next(self._call)
        except StopIteration:
            raise ServiceError("UNAVAILABLE", "the scheduler ended the stream") from None
        except grpc.RpcError as error:
            raise self._convert_error(error) from None
        return response

    def close(self) -> None:
        """Cancel the call, which also wakes a thread that waits in `receive`."""
        self._call.cancel()


class SocketTransport:
    """A non-blocking Unix socket on which each packet is one message, and each request gets one response.

    `try_receive` does not wait, so the thread that needs an answer can read it with no other thread in between. A
    socket has no keepalive, so the caller supplies `ping`, which reaches the same server in another way and raises if
    the server is frozen.
    """

    def __init__(self, path: str, ping: Callable[[], None]) -> None:
        self._path = path
        self._ping = ping
        self._closed = False
        self._sent_count = 0
        self._received_count = 0
        # The monotonic time since which a response has been outstanding, with no sign that the server is alive.
        self._silent_since = 0.0
        # Requests wait here while the socket's send buffer is full.
        self._unsent: collections.deque[bytes] = collections.deque()
        self._send_lock = threading.Lock()
        # An anonymous mapping takes memory only as far as packets have filled it.
        self._receive_buffer = mmap.mmap(-1, size_limits.PACKET_BYTES)
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size_limits.PACKET_BYTES)
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            self._socket.connect(path)
        except OSError as error:
            self._socket.close()
            if error.errno == errno.EACCES:
                advice = "only the server's user and group may connect"
                raise ServiceError("PERMISSION_DENIED", f"{path}: {error.strerror}; {advice}") from None
            raise self._disconnection_error(error.strerror or str(error)) from None
        # A packet must fit the send buffer, and the system may have given a smaller buffer than was asked for.
        send_buffer_bytes = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)
        self.max_request_bytes = min(size_limits.PACKET_BYTES, send_buffer_bytes - _PACKET_OVERHEAD_BYTES)

    def send(self, request: bytes) -> None:
        """Send a request now, or queue it if the socket's buffer is full. Later sends and receives empty that queue."""
        with self._send_lock:
            if self._sent_count <= self._received_count:
                # No response was outstanding, so the server's silence until now says nothing about it.
                self._silent_since = time.monotonic()
            self._sent_count += 1
            self._unsent.append(request)
            self._flush()

    def try_receive(self) -> tuple[bytes, float] | None:
        """The next packet and the monotonic time at which it arrived, or None if there is none yet. It never waits.

        The time is the kernel's, so a packet that is read late still shows that it came in time. Queued requests are
        sent first. Raises ServiceError if the stream is over.
        """
        if self._unsent:
            with self._send_lock:
                self._flush()
        try:
            size, ancillary_data, flags, _ = self._socket.recvmsg_into([self._receive_buffer], _TIMESTAMP_BYTES)
        except BlockingIOError:
            return None
        except ConnectionResetError:
            # Linux reports once that the server closed with requests unread. Its last packets can still be read.
            return self.try_receive()
        except OSError as error:
            raise self._disconnection_error(error.strerror or str(error)) from None
        if not size:
            raise self._disconnection_error("it closed the socket")
        # The flags are nearly always 0, and testing that first avoids a slow operation on an enum.
        if flags and flags & socket.MSG_TRUNC:
            raise ServiceError("RESOURCE_EXHAUSTED", f"an answer exceeds a packet's {size_limits.PACKET_BYTES:,} bytes")
        self._received_count += 1
        now = time.monotonic()
        self._silent_since = now
        seconds_in_buffer = 0.0
        if ancillary_data:
            _, _, timestamp = ancillary_data[0]
            seconds, nanoseconds = _TIMESPEC.unpack(timestamp)
            # The stamp is on the wall clock, which may have been set back since.
            seconds_in_buffer = max(0.0, time.time() - seconds - nanoseconds * 1e-9)
        return self._receive_buffer[:size], now - seconds_in_buffer

    def receive(self) -> bytes:
        """Wait for the next packet. Raises ServiceError if the stream ends, or if the server turns out to be frozen.

        This serves callers without a deadline, such as one that waits for the scheduler to accept a new stream.
        """
        while True:
            received = self.try_receive()
            if received is not None:
                packet, _ = received
                return packet
            self.check_alive()
            self.wait_readable(WATCH_SECONDS)

    def wait_readable(self, seconds: float) -> None:
        """Wait at most `seconds` until `try_receive` may have work: a packet to read, or room for queued requests.

        It lets a reader sleep between calls of `try_receive`. An error of the socket only ends the wait, since
        `try_receive` will report it. With a descriptor above 1,023, room for queued requests does not end the wait.
        """
        writers = [self._socket] if self._unsent else []
        with contextlib.suppress(OSError):
            try:
                select.select([self._socket], writers, [], seconds)
            except ValueError:
                # `select` is preferred because it can wait under a millisecond, but it takes no descriptor above 1,023.
                # This `poll` watches only for packets, so queued requests wait for a packet or for the timeout.
                self._poll(select.POLLIN, seconds)

    def wait_for_end_or_silence(self, seconds: float) -> bool:
        """Sleep for `seconds`, or until the socket closes. Arriving packets do not wake the thread.

        A background thread calls this in a loop to notice a lost server, while another thread reads the responses.
        Returns True if the socket has closed, or if no packet was read during the sleep, whether or not an answer was
        due. The background thread then reads what is left in the socket, and calls `check_alive`.
        """
        received_before = self._received_count
        has_closed = self._poll(select.POLLRDHUP, seconds)
        return has_closed or self._received_count == received_before

    def check_alive(self) -> None:
        """Ping the server if it has been silent for `PING_SECONDS`, and raise ServiceError if the ping fails.

        A frozen server keeps its socket open, so reading alone would not reveal it. Call this only when there is
        nothing to read. A failed ping is ignored if a packet has come meanwhile.
        """
        response_is_outstanding = self._sent_count > self._received_count
        if not response_is_outstanding or time.monotonic() - self._silent_since < PING_SECONDS:
            return
        received_before = self._received_count
        try:
            self._ping()
        except ServiceError:
            if self._received_count == received_before and not self._poll(select.POLLIN, 0):
                raise
        self._silent_since = time.monotonic()

    def close(self) -> None:
        """Close the socket, and wake any thread that waits on it."""
        self._closed = True
        # It is the shutdown that wakes such a thread. Closing alone would not.
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _poll(self, events: int, seconds: float) -> bool:
        """Wait at most `seconds` for one of `poll`'s `events`. Returns whether one happened or the socket is closed."""
        descriptor = self._socket.fileno()
        if descriptor < 0:
            return True
        poll = select.poll()
        poll.register(descriptor, events)
        return bool(poll.poll(math.floor(1000 * seconds)))

    def _flush(self) -> None:
        """Send the queued requests in order, until the socket's buffer is full. The caller holds the send lock."""
        try:
            while self._unsent:
                self._socket.send(self._unsent[0], _SEND_FLAGS)
                self._unsent.popleft()
        except BlockingIOError:
            pass
        except OSError:
            # A request is lost, so no later one may follow it. Only the sending side is shut down, because the server's
            # last packet may say why the stream ended.
            self._unsent.clear()
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)

    def _disconnection_error(self, cause: str) -> ServiceError:
        """The error for a socket that no longer works: CANCELLED if this side closed it, and else UNAVAILABLE."""
        if self._closed:
            return ServiceError("CANCELLED", "the stream is closed")
        return ServiceError("UNAVAILABLE", f"no scheduler answers at {self._path}: {cause}")


Transport: TypeAlias = GrpcTransport | SocketTransport
