"""Starting and stopping a server: this builds the parts and hands them to each other."""

import asyncio
import contextlib
import errno
import logging
import signal
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import grpc
import prometheus_client
import uvloop
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from scheduler.errors import InputError, ServiceError
from scheduler.files.cell_file import read_cell_file
from scheduler.jit.background import enter_background
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.policies.catalog import Score
from scheduler.policies.own import load_score
from scheduler.rpc import wire
from scheduler.rpc.connection import Address, read_authority, read_identity, read_token
from scheduler.service.cells.registry import Registry, Threads
from scheduler.service.cells.store import Store
from scheduler.service.cells.upkeep import Upkeep
from scheduler.service.monitoring.journal import journal
from scheduler.service.monitoring.metrics import SchedulerCollector
from scheduler.service.native.warmup import warm_up
from scheduler.service.recorder import Recorder
from scheduler.service.settings import Settings
from scheduler.service.transport.servicer import Servicer
from scheduler.service.transport.socket_file import SocketFile
from scheduler.service.transport.socket_stream import accept_all
from scheduler.service.transport.streams import FAREWELL_SECONDS, Streams
from scheduler.service.tuning import most_streams, tune_for_serving

log = logging.getLogger(__name__)

_OPTIONS = [
    # A frozen gateway is noticed within a minute. There is no hurry, since a newer stream takes its cell at once, and
    # an answer to a ping can be long in coming: a synchronous C++ client reads its socket only every 5 s while it
    # makes no call, and on a slow link the ping waits behind megabytes of a snapshot.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 50_000),
    ("grpc.http2.ping_timeout_ms", 50_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_channelz", 0),
    ("grpc.so_reuseport", 0),  # or a second server would share the port in silence
    ("grpc.max_receive_message_length", size_limits.MESSAGE_BYTES),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 250),
]
_GRACE_SECONDS = 2 * FAREWELL_SECONDS


class Addresses(NamedTuple):
    listen: Address
    metrics: Address | None
    socket: Path | None


def serve(settings: Settings, on_ready: Callable[[Addresses], None]) -> None:
    """Serve until SIGTERM or SIGINT. `on_ready` gets the bound addresses once the server is healthy.

    Until then the main thread only waits for others, so that the caller's handlers of those signals run at once.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(journal())
        credentials = _credentials(settings)
        token = None if settings.token_file is None else read_token(settings.token_file)
        files, own_policies = _read_cells(settings), _load_policies(settings)
        for option, address in (("--listen", settings.listen), ("--metrics", settings.metrics)):
            _check_free(option, address)
        if settings.socket:
            SocketFile(settings.socket).close()
        store = stack.enter_context(contextlib.closing(Store(settings.state_dir))) if settings.state_dir else None
        recorder = None
        if settings.record:
            recorder = Recorder(settings.record, settings.record_file_mib, settings.record_total_mib)
            stack.callback(recorder.close)
        sizes = {"refreshes": 2, "definitions": 2}
        threads = Threads(*(ThreadPoolExecutor(sizes.get(name, 1), name, enter_background) for name in Threads._fields))
        for pool in threads:
            stack.callback(pool.shutdown, cancel_futures=True)

        async def run() -> None:
            # The ports open last: a client that finds one open must find the stored cells and warm kernels behind it.
            registry = Registry(settings, threads, store, own_policies)
            if recorder:
                registry.on_added = recorder.add
            await asyncio.to_thread(warm_up)
            await registry.load(files)
            if recorder:
                await asyncio.to_thread(recorder.start, registry.cells)
            listener = stack.enter_context(contextlib.closing(SocketFile(settings.socket))) if settings.socket else None
            await _run(settings, registry, recorder, token, credentials, listener, on_ready)

        uvloop.run(run())


async def _run(
    settings: Settings,
    registry: Registry,
    recorder: Recorder | None,
    token: str | None,
    credentials: grpc.ServerCredentials | None,
    listener: SocketFile | None,
    on_ready: Callable[[Addresses], None],
) -> None:
    tune_for_serving()
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    server, health_servicer = grpc.aio.server(options=_OPTIONS), health.aio.HealthServicer()
    if (limit := most_streams(settings.max_streams)) < settings.max_streams:
        log.warning("the hard limit on open files (ulimit -Hn) lowers the limit of streams to %d", limit)
    streams = Streams(registry, limit)
    servicer = Servicer(registry, streams, token)
    servicer.add_to(server)
    health_pb2_grpc.add_HealthServicer_to_server(health_servicer, server)
    await health_servicer.set(wire.SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection([wire.SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    listen = _bind(server, settings.listen, credentials)
    metrics = settings.metrics and _serve_metrics(settings.metrics, SchedulerCollector(registry, servicer, recorder))
    await server.start()
    tasks = [asyncio.create_task(Upkeep(registry).run(settings.checkpoint_seconds))]
    if listener:
        tasks.append(asyncio.create_task(accept_all(listener, streams, settings.busy_poll_us / 1e6)))
    places = f"{listen} and {settings.socket}" if listener else listen
    log.info("serving %d cells on %s; metrics on %s", len(registry.cells), places, metrics or "no port")
    on_ready(Addresses(listen, metrics, settings.socket))

    await stop.wait()
    await health_servicer.enter_graceful_shutdown()
    for task in tasks:
        task.cancel()
    # An idle stream would use up the whole grace.
    await asyncio.gather(streams.end_all(), server.stop(_GRACE_SECONDS))
    await registry.checkpoint()
    log.info("stopped")


def _credentials(settings: Settings) -> grpc.ServerCredentials | None:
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


def _read_cells(settings: Settings) -> list[tuple[Path, Cell]]:
    files: dict[str, tuple[Path, Cell]] = {}
    for path in settings.cell_files:
        cell = read_cell_file(path, settings.read_options)[0]
        if cell.name in files:
            raise InputError(f"{path}: cell {cell.name!r} is also in {files[cell.name][0]}; rename one")
        files[cell.name] = path, cell
    return list(files.values())


def _load_policies(settings: Settings) -> dict[str, Score]:
    scores: dict[str, Score] = {}
    for text in settings.policies:
        score = load_score(text)
        if scores.setdefault(score.__name__, score) is not score:
            raise InputError(f"--policy {text}: another policy is also called {score.__name__!r}; rename one")
    return scores


def _check_free(option: str, address: Address | None) -> None:
    """Fail before the kernels compile, and with the system's reason, which gRPC does not pass on."""
    if address is None:
        return
    try:
        family, _, _, _, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        socket.create_server(place[:2], family=family).close()
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).split(" (while")[0]
        # At boot the network or its names may come up later. This exits 1, which a service manager tries again.
        if isinstance(error, socket.gaierror) or getattr(error, "errno", None) == errno.EADDRNOTAVAIL:
            cure = f"try again once this machine has that address, or choose another {option}"
            raise ServiceError("UNAVAILABLE", f"cannot listen on {address}: {reason}; {cure}") from None
        raise _port_error(option, address, reason) from None


def _port_error(option: str, address: Address, reason: str) -> InputError:
    return InputError(f"cannot listen on {address}: {reason}; stop what uses it, or choose another {option}")


def _bind(server: grpc.aio.Server, address: Address, credentials: grpc.ServerCredentials | None) -> Address:
    try:
        if credentials is None:
            return address._replace(port=server.add_insecure_port(str(address)))
        return address._replace(port=server.add_secure_port(str(address), credentials))
    except RuntimeError:
        raise _port_error("--listen", address, "it is in use") from None


def _serve_metrics(address: Address, collector: SchedulerCollector) -> Address:
    registry = prometheus_client.CollectorRegistry()
    registry.register(collector)
    prometheus_client.ProcessCollector(registry=registry)
    try:
        http_server, _ = prometheus_client.start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise _port_error("--metrics", address, str(error.strerror)) from None
    return address._replace(port=http_server.server_port)
