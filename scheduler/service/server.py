"""Starting and stopping a server. This module checks the settings, builds the server's parts and connects them.

A *cell* is the sources and channels of one base station. Its *gateway*, the base station's side, sends a report for
each slot on a *stream* and gets the slot's grants. *Kernels* are the functions that numba compiles. A *checkpoint*
stores each cell's state for a restart. With --record, the *recorder* writes the cells' definitions, reports and answers
to files, for later analysis.

The *registry* holds the served cells, and the *store* keeps their definitions and checkpoints in --state-dir. Gateways
connect over gRPC at --listen, or through the Unix socket at --socket.
"""

import asyncio
import contextlib
import errno
import logging
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import grpc
import prometheus_client
import uvloop
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from scheduler.errors import InputError, ServiceError
from scheduler.files.cell_file import read_cell_file
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.policies.catalog import Score
from scheduler.policies.own import load_score
from scheduler.rpc import wire
from scheduler.rpc.connection import Address, read_authority, read_identity, read_token
from scheduler.service.cells.maintenance import Maintenance
from scheduler.service.cells.registry import Registry
from scheduler.service.cells.store import Store
from scheduler.service.monitoring.log_limiter import rate_limited_log
from scheduler.service.monitoring.metrics import SchedulerCollector
from scheduler.service.native.warmup import warm_up
from scheduler.service.recorder import Recorder
from scheduler.service.settings import Settings
from scheduler.service.thread_pools import new_thread_pools
from scheduler.service.transport.servicer import Servicer
from scheduler.service.transport.socket_file import SocketFile
from scheduler.service.transport.socket_stream import accept_connections
from scheduler.service.transport.streams import HANG_UP_SECONDS, Streams
from scheduler.service.tuning import raise_open_file_limit, tune_for_serving

log = logging.getLogger(__name__)

_GRPC_OPTIONS = [
    # A frozen gateway is noticed within a minute. That is soon enough, as a newer stream takes its cell at once, and
    # an answer to a ping can be long in coming: a synchronous C++ client reads its socket only every 5 s while it
    # makes no call, and on a slow link the ping waits behind megabytes of a snapshot: the copy of a cell's sources,
    # ages and link estimates that the RPC GetSnapshot returns.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 50_000),
    ("grpc.http2.ping_timeout_ms", 50_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_channelz", 0),
    ("grpc.so_reuseport", 0),  # Otherwise a second server would silently share the port.
    ("grpc.max_receive_message_length", size_limits.MESSAGE_BYTES),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 250),
]
# How long calls may go on once the server stops. A stream waits up to HANG_UP_SECONDS to send its last response, and as
# long again for the gateway to hang up, that is, to close its side of the stream.
_GRACE_SECONDS = 2 * HANG_UP_SECONDS


class Addresses(NamedTuple):
    """Where a server listens, with the ports that the system chose in place of port 0."""

    listen: Address
    metrics: Address | None
    socket: Path | None


def serve(settings: Settings, on_ready: Callable[[Addresses], None]) -> None:
    """Serve until SIGTERM or SIGINT. `on_ready` gets the bound addresses once the server is healthy.

    Whatever can fail quickly is checked before the kernels are compiled. The slow steps of the start run on other
    threads, so that the caller's handlers of those signals can run at once on the main thread.
    """
    with contextlib.ExitStack() as stack:
        # Until the server stops, repeated log lines are limited, and a thread of its own writes the log.
        stack.enter_context(rate_limited_log())
        credentials = _credentials(settings)
        # With a token file, every call of the scheduler's own gRPC service must present the secret in it. The health
        # and reflection services need no token.
        token = None if settings.token_file is None else read_token(settings.token_file)
        files = _read_cell_files(settings)
        own_policies = _load_policies(settings)
        for option, address in (("--listen", settings.listen), ("--metrics", settings.metrics)):
            _check_free(option, address)
        if settings.socket:
            SocketFile(settings.socket).close()  # This only checks that the path can be used.
        store = stack.enter_context(contextlib.closing(Store(settings.state_dir))) if settings.state_dir else None
        recorder = None
        if settings.record:
            recorder = Recorder(settings.record, settings.record_file_mib, settings.record_total_mib)
            stack.callback(recorder.close)
        pools = new_thread_pools()  # the background threads that do slow work for the event loop
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)

        async def load_and_serve() -> None:
            """Compile the kernels, load the stored cells and the cell files, start any recorder, and then serve."""
            # The ports open last: a client that finds one open must find the stored cells and the kernels ready.
            registry = Registry(settings, pools, store, own_policies)
            if recorder:
                registry.on_registered = recorder.add  # Each cell that is loaded or created is then recorded.
            await asyncio.to_thread(warm_up)  # This compiles the kernels, or loads them from their cache.
            await registry.load(files)
            if recorder:
                await asyncio.to_thread(recorder.start, registry.cells)
            socket_file = None
            if settings.socket:
                socket_file = stack.enter_context(contextlib.closing(SocketFile(settings.socket)))
            await _serve_until_stopped(settings, registry, recorder, token, credentials, socket_file, on_ready)

        uvloop.run(load_and_serve())


async def _serve_until_stopped(
    settings: Settings,
    registry: Registry,
    recorder: Recorder | None,
    token: str | None,
    credentials: grpc.ServerCredentials | None,
    socket_file: SocketFile | None,
    on_ready: Callable[[Addresses], None],
) -> None:
    """Open the ports, and serve the loaded cells until a signal comes. Then end all streams and write a checkpoint.

    gRPC calls must use TLS with `credentials`, and all but those for health and reflection must present `token`. Either
    may be None, and is then not required. `socket_file` is the listening Unix socket, if any. `on_ready` gets the bound
    addresses.
    """
    tune_for_serving()  # This sets up the garbage collector, the GIL and the allocator for short delays.
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    # Streams take file descriptors. The result is how many of the wanted streams fit in the raised limit.
    stream_limit = raise_open_file_limit(settings.max_streams)
    if stream_limit < settings.max_streams:
        log.warning("the hard limit on open files (ulimit -Hn) lowers the limit of streams to %d", stream_limit)
    streams = Streams(registry, stream_limit)  # the open streams of both gRPC and the Unix socket
    servicer = Servicer(registry, streams, token)  # the handlers of the RPCs
    server = grpc.aio.server(options=_GRPC_OPTIONS)
    servicer.add_to(server)
    health_servicer = await _add_health_and_reflection(server)
    listen = _bind(server, settings.listen, credentials)
    metrics = None
    if settings.metrics:
        metrics = _serve_metrics(settings.metrics, SchedulerCollector(registry, servicer, recorder))
    await server.start()
    # Maintenance runs the periodic jobs: it writes checkpoints, updates the lower bounds on age, and logs faults.
    tasks = [asyncio.create_task(Maintenance(registry).run(settings.checkpoint_seconds))]
    if socket_file:
        # A stream on the socket polls for its next report for this long before it sleeps.
        poll_seconds = settings.busy_poll_us / 1e6
        tasks.append(asyncio.create_task(accept_connections(socket_file, streams, poll_seconds)))
    places = f"{listen} and {settings.socket}" if socket_file else listen
    log.info("serving %d cells on %s; metrics on %s", len(registry.cells), places, metrics or "no port")
    on_ready(Addresses(listen, metrics, settings.socket))

    await stop.wait()
    await health_servicer.enter_graceful_shutdown()  # Health checks now get NOT_SERVING.
    for task in tasks:
        task.cancel()
    # The streams are ended explicitly, or an idle one would keep the server waiting for the whole grace period.
    await asyncio.gather(streams.end_all(), server.stop(_GRACE_SECONDS))
    await registry.write_checkpoints()
    log.info("stopped")


async def _add_health_and_reflection(server: grpc.aio.Server) -> Any:
    """Add gRPC's standard health and reflection services. Returns the health servicer, which says SERVING.

    They let a supervisor probe the server, and a generic client list its RPCs. Neither asks for the token.
    `wire.SERVICE_NAME` is the full name of the scheduler's own gRPC service.
    """
    health_servicer = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(health_servicer, server)
    await health_servicer.set(wire.SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection([wire.SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    return health_servicer


def _credentials(settings: Settings) -> grpc.ServerCredentials | None:
    """The TLS credentials, or None for plain text, which is allowed only on loopback or with --allow-plaintext.

    The *identity* is the server's private key and certificate chain, or None if neither was given. With an *authority*,
    the certificates of --tls-client-ca, each client must present a certificate signed by that authority.
    """
    identity = read_identity(settings.tls_cert, settings.tls_key)
    if identity is not None:
        authority = None if settings.tls_client_ca is None else read_authority(settings.tls_client_ca)
        return grpc.ssl_server_credentials([identity], authority, require_client_auth=authority is not None)
    if settings.tls_client_ca is not None:
        raise InputError("--tls-client-ca needs --tls-cert and --tls-key")
    if not (settings.listen.is_loopback or settings.allow_plaintext):
        raise InputError(
            f"--listen {settings.listen} is not loopback; give --tls-cert and --tls-key, or --allow-plaintext"
        )
    return None


def _read_cell_files(settings: Settings) -> list[tuple[Path, Cell]]:
    """The path and the cell of each cell file in the settings. Two files must not name the same cell."""
    files: dict[str, tuple[Path, Cell]] = {}
    for path in settings.cell_files:
        # A cell file defines one cell. The reader also returns the file's settings for the emulator, unused here.
        cell = read_cell_file(path, settings.read_options)[0]
        if cell.name in files:
            raise InputError(f"{path}: cell {cell.name!r} is also in {files[cell.name][0]}; rename one")
        files[cell.name] = path, cell
    return list(files.values())


def _load_policies(settings: Settings) -> dict[str, Score]:
    """Import the score functions that --policy names. Returns them by function name, which is how cells choose one.

    A *score function* is a scheduling policy that the operator wrote. Each option is FILE.py:FUNCTION or
    MODULE:FUNCTION, and `load_score` runs that code and returns the function.
    """
    scores: dict[str, Score] = {}
    for text in settings.policies:
        score = load_score(text)
        if scores.setdefault(score.__name__, score) is not score:
            raise InputError(f"--policy {text}: another policy is also called {score.__name__!r}; rename one")
    return scores


def _check_free(option: str, address: Address | None) -> None:
    """Raise unless the address that `option` gave can be bound, which this tries out with a socket of its own.

    The server thus fails before the kernels compile, and with the system's reason, which gRPC would not pass on.
    """
    if address is None:
        return
    try:
        family, _, _, _, socket_address = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        socket.create_server(socket_address[:2], family=family).close()
    except (OSError, UnicodeError) as error:
        # Python appends "(while attempting to bind ...)", which would repeat the address.
        reason = str(getattr(error, "strerror", error)).split(" (while")[0]
        # At boot, the network or DNS may come up later. A ServiceError makes the exit status 1, after which a service
        # manager starts the server again.
        if isinstance(error, socket.gaierror) or getattr(error, "errno", None) == errno.EADDRNOTAVAIL:
            advice = f"try again once this machine has that address, or choose another {option}"
            raise ServiceError("UNAVAILABLE", f"cannot listen on {address}: {reason}; {advice}") from None
        raise _port_error(option, address, reason) from None


def _port_error(option: str, address: Address, reason: str) -> InputError:
    """The error for an address that cannot be bound. It names `option`, the flag with which to choose another."""
    return InputError(f"cannot listen on {address}: {reason}; stop what uses it, or choose another {option}")


def _bind(server: grpc.aio.Server, address: Address, credentials: grpc.ServerCredentials | None) -> Address:
    """Give the gRPC server its port, with TLS if there are credentials. Returns the address with the actual port."""
    try:
        if credentials is None:
            return address._replace(port=server.add_insecure_port(str(address)))
        return address._replace(port=server.add_secure_port(str(address), credentials))
    except RuntimeError:
        raise _port_error("--listen", address, "it is in use") from None


def _serve_metrics(address: Address, collector: SchedulerCollector) -> Address:
    """Start an HTTP server for the scheduler's and the process's metrics. Returns its address with the actual port."""
    registry = prometheus_client.CollectorRegistry()
    registry.register(collector)
    prometheus_client.ProcessCollector(registry=registry)
    try:
        http_server, _ = prometheus_client.start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise _port_error("--metrics", address, str(error.strerror)) from None
    return address._replace(port=http_server.server_port)
