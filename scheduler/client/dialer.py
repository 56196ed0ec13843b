"""How calls and streams reach a scheduler: gRPC channels, their keepalive pings, metadata, and error messages.

A *channel* in this module is always gRPC's object for a connection to a server, and never a radio channel. A *cell* is
what the scheduler schedules for one base station. Its *stream* is the long-lived call that carries a *report* to the
scheduler for each slot, and the slot's grants back.

A large message delays the pings and reports that follow it on its connection. So there are two channels, each with
its own connection. The *quick* channel carries streams and small calls, and its pings detect a frozen server within
3.5 s. The *bulk* channel carries the calls that may list every source, and its pings allow 30 s.

If the client was given the path of the server's Unix socket, streams use that socket instead of the quick channel.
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

from scheduler.client.packets import error_from_status, read_answer
from scheduler.client.transports import PING_SECONDS, GrpcTransport, SocketTransport, Transport
from scheduler.errors import InputError, ServiceError
from scheduler.model import size_limits
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

T = TypeVar("T")

# How long a ping on the quick channel may take. A shorter time notices a failure sooner, but fails on a slow link.
_PING_TIMEOUT_SECONDS = 2.5
# The bulk channel's pings allow 30 s in all. A link of 2 Mbit/s empties Linux's largest TCP buffers in that time.
_BULK_PING_SECONDS = 5.0
_BULK_PING_TIMEOUT_SECONDS = 25.0
# How long a connection may take to open. It equals the time in which pings detect a frozen server; gRPC's own is 20 s.
_CONNECT_TIMEOUT_SECONDS = 3.5
# The pauses between gRPC's attempts to reconnect. Its own grow to two minutes, and slots would go unanswered meanwhile.
_FIRST_BACKOFF_SECONDS = 0.1
_MAX_BACKOFF_SECONDS = 0.25
# Within this time a channel has tried to reconnect: it is the longest pause, with a margin for gRPC's random jitter.
_RECONNECT_SECONDS = 1.5 * _MAX_BACKOFF_SECONDS

# A larger request goes on the bulk channel. This size takes a quarter of a second at 2 Mbit/s.
_MAX_QUICK_REQUEST_BYTES = 2**16
# These calls go on the bulk channel because their responses list every source.
_BULK_RPCS = ("GetCell", "GetSnapshot")

# The statuses with which gRPC reports that no server answered.
_NO_ANSWER_STATUSES = ("UNAVAILABLE", "DEADLINE_EXCEEDED")
# gRPC's words for a channel that has no connection, and for a peer that closed one during the handshake.
_NOT_CONNECTED = "failed to connect to all addresses"
_HUNG_UP = ("Socket closed", "reset by peer", "End of TCP stream")


def _channel_options(ping_seconds: float, ping_timeout_seconds: float) -> list[tuple[str, int]]:
    """gRPC's options for a channel that notices a frozen server, and reconnects quickly.

    It pings after `ping_seconds` of silence, and drops the connection if no reply comes in `ping_timeout_seconds`.
    """
    return [
        ("grpc.keepalive_time_ms", round(1000 * ping_seconds)),
        ("grpc.keepalive_timeout_ms", round(1000 * ping_timeout_seconds)),
        ("grpc.http2.ping_timeout_ms", round(1000 * ping_timeout_seconds)),
        ("grpc.http2.max_pings_without_data", 0),  # 0 means no limit, so that an idle stream is pinged too.
        ("grpc.enable_channelz", 0),
        ("grpc.enable_http_proxy", 0),  # Otherwise gRPC obeys http_proxy, even for localhost.
        ("grpc.initial_reconnect_backoff_ms", round(1000 * _FIRST_BACKOFF_SECONDS)),
        ("grpc.max_reconnect_backoff_ms", round(1000 * _MAX_BACKOFF_SECONDS)),
        # Despite its name, this option is the time that connecting may take.
        ("grpc.min_reconnect_backoff_ms", round(1000 * _CONNECT_TIMEOUT_SECONDS)),
        ("grpc.use_local_subchannel_pool", 1),  # Each channel gets a connection of its own.
        ("grpc.max_receive_message_length", -1),  # -1 means no limit.
        ("grpc.enable_retries", 0),
    ]


# gRPC's bandwidth probes are turned off, because they are pings too, and are sent just when the connection is busiest.
_QUICK_OPTIONS = [*_channel_options(PING_SECONDS, _PING_TIMEOUT_SECONDS), ("grpc.http2.bdp_probe", 0)]
_BULK_OPTIONS = _channel_options(_BULK_PING_SECONDS, _BULK_PING_TIMEOUT_SECONDS)


class Dialer:
    """The two channels to the server at `target`, and any open sockets. It raises InputError or ServiceError.

    Without `credentials` the channels are plaintext. `token` is sent with each gRPC call as a bearer token.
    `socket_path` is the server's Unix socket, if streams are to use it. `timeout` limits each unary call, in seconds.
    """

    def __init__(
        self,
        target: str,
        credentials: grpc.ChannelCredentials | None,
        token: str | None,
        socket_path: str | None,
        timeout: float,
    ) -> None:
        self._target = target
        self._uses_tls = credentials is not None
        self._socket_path = socket_path
        self._timeout = timeout
        self._authorization = () if token is None else (("authorization", f"Bearer {token}"),)
        self._quick_channel = _new_channel(target, credentials, _QUICK_OPTIONS)
        self._bulk_channel = _new_channel(target, credentials, _BULK_OPTIONS)
        self._sockets: weakref.WeakSet[SocketTransport] = weakref.WeakSet()
        # This lock keeps a socket from being opened while `close` closes the others.
        self._close_lock = threading.Lock()
        self._closed = False
        self._last_success_at = -math.inf

    def call(self, rpc: str, cell_name: str, request: Any) -> Any:
        """Make the unary call named `rpc`, on the channel that suits its size, and return its decoded response.

        `cell_name` is sent as metadata, for a proxy to route by. It is "" for a call that concerns no single cell.
        """
        payload = request.SerializeToString()
        is_bulk = rpc in _BULK_RPCS or len(payload) > _MAX_QUICK_REQUEST_BYTES
        channel = self._bulk_channel if is_bulk else self._quick_channel
        response = self._retry_if_reconnecting(
            lambda: self._invoke(channel.unary_unary, rpc, cell_name, payload, self._timeout)
        )
        # The protocol names each response's message type after its call.
        return getattr(pb, f"{rpc}Response").FromString(response)

    def open_stream(self, first_request: pb.ScheduleRequest) -> Transport:
        """Open a stream, wait until the scheduler has accepted it, and return the transport that carries its bytes.

        `first_request` names the cell and has no report, so a refusal is raised here, before any slot depends on it.
        """
        return self._retry_if_reconnecting(lambda: self._open_stream_once(first_request))

    def close(self) -> None:
        """Close both channels and every socket. Streams and calls that are under way fail with CANCELLED."""
        with self._close_lock:
            self._closed = True
            for transport in self._sockets:
                transport.close()
        self._quick_channel.close()
        self._bulk_channel.close()

    def _retry_if_reconnecting(self, action: Callable[[], T]) -> T:
        """Run a call, and run it once more if it found no connection although another call has just succeeded.

        The two channels reconnect independently. When a server comes back, one can be connected while the other is
        still in its backoff, so the second attempt waits until that backoff must be over.
        """
        try:
            result = action()
        except ServiceError as error:
            wait_seconds = self._last_success_at + _RECONNECT_SECONDS - time.monotonic()
            if wait_seconds <= 0 or _NOT_CONNECTED not in str(error):
                raise
            time.sleep(wait_seconds)
            result = action()
        self._last_success_at = time.monotonic()
        return result

    def _open_stream_once(self, first_request: pb.ScheduleRequest) -> Transport:
        """Connect over the socket if there is one, else over gRPC, send the first request, and await its response."""
        transport: Transport
        if self._socket_path is None:
            start = functools.partial(self._invoke, self._quick_channel.stream_stream, "Schedule", first_request.cell)
            transport = GrpcTransport(start, self._convert_error)
        else:
            with self._close_lock:
                self._check_not_closed()
                transport = SocketTransport(self._socket_path, self._ping)
                self._sockets.add(transport)
        try:
            transport.send(first_request.SerializeToString())
            read_answer(transport.receive())  # This raises if the scheduler refuses the stream.
        except BaseException:
            transport.close()
            raise
        return transport

    def _ping(self) -> None:
        """Check over gRPC that the server behind a silent socket is alive, and raise ServiceError if it is not.

        Any response to a cheap call proves that it is alive, even an error such as a refused token.
        """
        try:
            self._invoke(self._quick_channel.unary_unary, "ListCells", "", b"", _PING_TIMEOUT_SECONDS)
        except ServiceError as error:
            if error.status in _NO_ANSWER_STATUSES:
                raise ServiceError("UNAVAILABLE", f"{self._socket_path} is silent, and {error}") from None

    def _invoke(
        self, make_stub: Callable[[str], Any], rpc: str, cell_name: str, payload: Any, timeout: float | None = None
    ) -> Any:
        """Start an RPC with the protocol's metadata, and convert gRPC's errors.

        `make_stub` is a channel's `unary_unary`, with the request's bytes as `payload`, and the response's bytes are
        returned. Or it is `stream_stream`, with an iterator of requests, and the running call is returned.
        """
        metadata = (
            *self._authorization,
            # A proxy in front of several servers routes by the cell's name. No valid name exceeds `NAME_LENGTH`. A
            # longer one is cut, so that the call is refused for its name and not for the size of its metadata.
            ("x-cell-id", urllib.parse.quote(cell_name[: size_limits.NAME_LENGTH], safe="")),
            # This header is the scheduler's own, not gRPC's. It asks the server to say why it ends a stream in a last
            # response, of the kind "ended", since some proxies lose gRPC's status.
            ("x-swim-accept", "ended"),
        )
        try:
            stub = make_stub(f"/{wire.SERVICE_NAME}/{rpc}")
            return stub(payload, timeout=timeout, metadata=metadata)
        except grpc.RpcError as error:
            raise self._convert_error(error) from None
        except ValueError:
            # gRPC raises ValueError for a call on a closed channel.
            self._check_not_closed()
            raise

    def _check_not_closed(self) -> None:
        """Raise ServiceError after `close`, so that a late call gets a clear error and opens no new socket."""
        if self._closed:
            raise ServiceError("CANCELLED", "the client is closed") from None

    def _convert_error(self, error: grpc.RpcError) -> InputError | ServiceError:
        """This package's error for one of gRPC's. If no server answered, the message names the address.

        Callers get an InputError for the status INVALID_ARGUMENT, and a ServiceError for any other.
        """
        status = error.code().name
        details = error.details() or ""
        if status in _NO_ANSWER_STATUSES:
            details = f"no scheduler answers at {self._target}: {details}{self._tls_hint(details)}"
        return error_from_status(status, details)

    def _tls_hint(self, details: str) -> str:
        """Advice to append to gRPC's message if it suggests that client and server disagree about TLS, or else "".

        A server that hangs up during the handshake either speaks the other protocol or wants a client certificate.
        """
        if _NOT_CONNECTED not in details:
            return ""
        if "WRONG_VERSION_NUMBER" in details:
            return "; it does not seem to use TLS, so leave out --tls-ca (tls_ca)"
        if not any(words in details for words in _HUNG_UP):
            return ""
        if self._uses_tls:
            return "; if it uses mutual TLS, give a --tls-cert and --tls-key that it trusts, and if no TLS, no --tls-ca"
        return "; if it uses TLS, give --tls-ca (tls_ca)"


def _new_channel(
    target: str, credentials: grpc.ChannelCredentials | None, options: list[tuple[str, int]]
) -> grpc.Channel:
    """A channel with TLS if there are credentials, and a plaintext one otherwise. It connects on first use."""
    if credentials is None:
        return grpc.insecure_channel(target, options)
    return grpc.secure_channel(target, credentials, options)
