"""How calls and streams reach a scheduler: connections, their pings, metadata, and the causes of failure.

A ping waits behind all that its connection has yet to deliver, and so do slots. So there are two connections. The
quick one carries streams and small calls, and its pings find a frozen server in 3.5 s. The bulk one is opened for calls
that may list every source. Its pings allow 30 s, in which 2 Mbit/s empty the largest buffers that Linux gives TCP.
"""

import functools
import math
import threading
import time
import urllib.parse
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import grpc

from scheduler.client.packets import from_status, read_answer
from scheduler.client.transports import PING_SECONDS, GrpcTransport, SocketTransport, Transport
from scheduler.errors import InputError, ServiceError
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

T = TypeVar("T")

_PING_TIMEOUT_SECONDS = 2.5
_BACKOFF_SECONDS = 0.25  # gRPC's own grows to two minutes
_BULK_BYTES = 2**16
_BULK_ANSWERS = ("GetCell", "GetSnapshot")
_NOT_CONNECTED = "failed to connect to all addresses"


def _options(ping_after: float, ping_timeout: float) -> list[tuple[str, int]]:
    return [
        ("grpc.keepalive_time_ms", round(1000 * ping_after)),
        ("grpc.keepalive_timeout_ms", round(1000 * ping_timeout)),
        ("grpc.http2.ping_timeout_ms", round(1000 * ping_timeout)),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.enable_channelz", 0),
        ("grpc.enable_http_proxy", 0),  # or http_proxy would be obeyed, even for localhost
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", round(1000 * _BACKOFF_SECONDS)),
        ("grpc.min_reconnect_backoff_ms", 3500),  # despite its name, how long connecting may take; gRPC's own is 20 s
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.max_receive_message_length", -1),
        ("grpc.enable_retries", 0),
    ]


# gRPC also pings to measure the bandwidth, just when the connection is busiest.
_QUICK = [*_options(PING_SECONDS, _PING_TIMEOUT_SECONDS), ("grpc.http2.bdp_probe", 0)]
_BULK = _options(5, 25)


class Dialer:
    def __init__(
        self,
        target: str,
        credentials: grpc.ChannelCredentials | None,
        token: str | None,
        socket: str | None,
        timeout: float,
    ) -> None:
        self._target, self._secure, self._socket, self._timeout = target, credentials is not None, socket, timeout
        self._authorization = () if token is None else (("authorization", f"Bearer {token}"),)
        self._quick, self._bulk = (
            grpc.secure_channel(target, credentials, options) if credentials else grpc.insecure_channel(target, options)
            for options in (_QUICK, _BULK)
        )
        self._sockets: weakref.WeakSet[SocketTransport] = weakref.WeakSet()
        self._closing = threading.Lock()  # so that no socket is opened behind `close`
        self._answered_at, self._closed = -math.inf, False

    def call(self, rpc: str, name: str, request: Any) -> Any:
        """One unary call about the cell `name`."""
        sent = request.SerializeToString()
        channel = self._bulk if rpc in _BULK_ANSWERS or len(sent) > _BULK_BYTES else self._quick
        response = self._attempt(lambda: self._invoke(channel.unary_unary, rpc, name, sent, self._timeout))
        return getattr(pb, f"{rpc}Response").FromString(response)

    def open(self, first: pb.ScheduleRequest) -> Transport:
        """Send the first request of a stream, which has no report, and wait until the stream is open."""
        return self._attempt(lambda: self._open(first))

    def close(self) -> None:
        with self._closing:
            self._closed = True
            for transport in self._sockets:
                transport.close()
        self._quick.close()
        self._bulk.close()

    def _attempt(self, action: Callable[[], T]) -> T:
        try:
            result = action()
        except ServiceError as error:
            # A server that just answered on one connection is back, though the other may not have tried again yet.
            wait = self._answered_at + 1.5 * _BACKOFF_SECONDS - time.monotonic()
            if wait <= 0 or _NOT_CONNECTED not in str(error):
                raise
            time.sleep(wait)
            result = action()
        self._answered_at = time.monotonic()
        return result

    def _open(self, first: pb.ScheduleRequest) -> Transport:
        transport: Transport
        if self._socket is None:
            start = functools.partial(self._invoke, self._quick.stream_stream, "Schedule", first.cell)
            transport = GrpcTransport(start, self._explain)
        else:
            with self._closing:
                self._check_open()
                self._sockets.add(transport := SocketTransport(self._socket, self._ping))
        try:
            transport.send(first.SerializeToString())
            read_answer(transport.receive())
        except BaseException:
            transport.close()
            raise
        return transport

    def _ping(self) -> None:
        """Any answer will do, even a refusal."""
        try:
            self._invoke(self._quick.unary_unary, "ListCells", "", b"", _PING_TIMEOUT_SECONDS)
        except ServiceError as error:
            if error.status in ("UNAVAILABLE", "DEADLINE_EXCEEDED"):
                raise ServiceError("UNAVAILABLE", f"{self._socket} is silent, and {error}") from None

    def _invoke(self, kind: Callable[[str], Any], rpc: str, name: str, sent: Any, timeout: float | None = None) -> Any:
        cell = urllib.parse.quote(name[:200], safe="")
        metadata = (*self._authorization, ("x-cell-id", cell), ("x-swim-accept", "ended"))
        try:
            return kind(f"/{wire.SERVICE_NAME}/{rpc}")(sent, timeout=timeout, metadata=metadata)
        except grpc.RpcError as error:
            raise self._explain(error) from None
        except ValueError:
            self._check_open()
            raise

    def _check_open(self) -> None:
        if self._closed:
            raise ServiceError("CANCELLED", "the client is closed") from None

    def _explain(self, error: grpc.RpcError) -> InputError | ServiceError:
        status, details = error.code().name, error.details() or ""
        if status in ("UNAVAILABLE", "DEADLINE_EXCEEDED"):
            details = f"no scheduler answers at {self._target}: {details}{self._hint(details)}"
        return from_status(status, details)

    def _hint(self, details: str) -> str:
        """A server that hangs up before its first word speaks another protocol, or wants a certificate."""
        if _NOT_CONNECTED not in details:
            return ""
        if "WRONG_VERSION_NUMBER" in details:
            return "; it does not seem to use TLS, so leave out --tls-ca (tls_ca)"
        if not any(words in details for words in ("Socket closed", "reset by peer", "End of TCP stream")):
            return ""
        if self._secure:
            return "; if it uses mutual TLS, give a --tls-cert and --tls-key that it trusts, and if no TLS, no --tls-ca"
        return "; if it uses TLS, give --tls-ca (tls_ca)"
