"""The handlers of the gRPC service. Each converts its request, calls the registry or the streams, and converts back.

One wrapper checks the bearer token of every unary call, and turns its errors into gRPC statuses.

A *cell* is the sources and channels of one base station, and the *registry* has the served cells. A cell's *gateway*,
the base station's side, asks for each slot's grants on a *stream*, which then *holds* the cell, or in unary calls. An
*age limit* is an age that a source should stay within.

`live` is a served cell. A cell's precomputed scores for its sources are recomputed, or *refreshed*, at the end of each
*epoch*, which is usually some tens of slots. `advance_epoch_if_due` starts that refresh if the last slot ended an
epoch.

`pb` has the service's protobuf messages, and `wire` converts between them and the scheduler's own objects.
`run_on_thread_if_large(work, request)` returns `work(request)`, and leaves the event loop only for a large request.
"""

import asyncio
import functools
import hmac
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

import grpc

from scheduler.errors import ServiceError
from scheduler.rpc import wire
from scheduler.service.cells.registry import Registry
from scheduler.service.monitoring.status import cell_status
from scheduler.service.native.answering import UNARY, Answerer
from scheduler.service.thread_pools import run_on, run_on_thread_if_large
from scheduler.service.transport.grpc_stream import Context, GrpcStream, metadata_of, peer_of
from scheduler.service.transport.requests import decode
from scheduler.service.transport.streams import Streams, to_service_error
from scheduler.v1 import scheduler_pb2 as pb

log = logging.getLogger(__name__)

_REFUSED = "%s from %s was refused with %s: %s"
# How many of a cell's stalest sources GetStatus lists by default, and at most. The proto file promises these numbers.
_DEFAULT_STALEST = 10
_MAX_STALEST = 1000
# How many of the sources that do worst against their age limits it lists by default.
_DEFAULT_WORST = 10


class Servicer:
    """Implements SchedulerService on the event loop. With a `token`, every call must present it as a bearer token."""

    def __init__(self, registry: Registry, streams: Streams, token: str | None) -> None:
        """`streams` has the open streams. The metrics read it and the count of calls without the right token."""
        self.streams = streams
        self.unauthenticated_calls = 0
        self._registry = registry
        self._started = time.monotonic()
        self._authorization = None if token is None else f"Bearer {token}".encode()

    def add_to(self, server: grpc.aio.Server) -> None:
        """Register a handler for each RPC with the gRPC server.

        The handlers take requests as bytes, unlike generated ones. So nothing is parsed before the token is checked,
        and a stream survives a request that cannot be parsed.
        """
        handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Schedule": grpc.stream_stream_rpc_method_handler(self._schedule),
            "ScheduleSlot": self._unary_handler("ScheduleSlot", self._schedule_slot),
        }
        for name, method in (
            ("CreateCell", self._create_cell),
            ("GetCell", self._get_cell),
            ("ListCells", self._list_cells),
            ("UpdateCell", self._update_cell),
            ("DeleteCell", self._delete_cell),
            ("GetSnapshot", self._get_snapshot),
            ("GetStatus", self._get_status),
        ):
            handlers[name] = self._unary_handler(name, _on_bytes(method, getattr(pb, f"{name}Request")))
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(wire.SERVICE_NAME, handlers)])

    def _unary_handler(self, name: str, method: Callable[[bytes], Awaitable[bytes | None]]) -> Any:
        """The gRPC handler of the RPC `name`. It checks the token, calls `method`, and turns errors into statuses."""

        async def call(request: bytes, context: Context) -> bytes | None:
            """Handle one call. `to_service_error` gives any error its gRPC status and a message for the caller."""
            try:
                refusal = self._check_token(context)
                if refusal:
                    raise refusal
                # A client that hangs up must not cancel a change that has been stored but not yet applied.
                return await asyncio.shield(method(request))
            except Exception as error:
                reason = to_service_error(error)
                # NOT_FOUND is not worth a warning, since that is how a gateway learns that it must create its cell.
                if reason.status != "NOT_FOUND":
                    log.warning(_REFUSED, name, peer_of(context), reason.status, reason)
                await _abort(context, reason)

        return grpc.unary_unary_rpc_method_handler(call)

    def _check_token(self, context: Context) -> ServiceError | None:
        """Returns None if the call has the right token or needs none. Else it counts the call and returns its error."""
        if self._authorization is None:
            return None
        # This is the value of the call's first "authorization" header. It is compared in constant time.
        offered = next(iter(metadata_of(context, "authorization")), "")
        if hmac.compare_digest(offered.encode(errors="replace"), self._authorization):
            return None
        self.unauthenticated_calls += 1
        return ServiceError("UNAUTHENTICATED", "the bearer token is missing or wrong")

    async def _on_thread(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Return `work(*arguments)` from another thread, since a large cell would hold up the event loop."""
        return await run_on(self._registry.pools.calls, work, *arguments)

    async def _create_cell(self, request: pb.CreateCellRequest) -> pb.CreateCellResponse:
        """The RPC CreateCell. It builds a new cell from the request's definition, and starts to serve it.

        If a cell with this name and an equal definition exists, nothing changes and `created` is false, so a client may
        safely repeat the call. A cell with this name and another definition makes it fail with ALREADY_EXISTS.
        """
        cell = await self._on_thread(wire.cell_from_proto, request.cell)
        return pb.CreateCellResponse(created=await self._registry.create(cell))

    async def _get_cell(self, request: pb.GetCellRequest) -> pb.GetCellResponse:
        """The RPC GetCell: the cell's definition, with the sources that it has now."""
        cell = await self._registry.current_definition(request.name)
        return pb.GetCellResponse(cell=await self._on_thread(wire.cell_to_proto, cell))

    async def _list_cells(self, request: pb.ListCellsRequest) -> pb.ListCellsResponse:
        """The RPC ListCells: the names of the served cells."""
        return pb.ListCellsResponse(names=sorted(self._registry.cells))

    async def _update_cell(self, request: pb.UpdateCellRequest) -> pb.UpdateCellResponse:
        """The RPC UpdateCell: change a running cell's definition.

        With `keep_sources` the cell keeps its present sources. `gateway_id` identifies the gateway that asks, or is 0
        for an operator. The call goes through `streams`, which refuses a gateway whose cell another one holds.
        """
        cell = await self._on_thread(wire.cell_from_proto, request.cell)
        await self.streams.update(cell, request.keep_sources, request.gateway_id)
        return pb.UpdateCellResponse()

    async def _delete_cell(self, request: pb.DeleteCellRequest) -> pb.DeleteCellResponse:
        """The RPC DeleteCell: remove the cell, and end the stream that holds it."""
        await self._registry.delete(request.name)
        self.streams.end_stream_of_deleted_cell(request.name)
        return pb.DeleteCellResponse()

    async def _get_snapshot(self, request: pb.GetSnapshotRequest) -> Any:
        """The RPC GetSnapshot: a copy of the cell's sources, ages and link estimates."""
        live = self._registry.find(request.name)
        # `live.snapshot()` returns the cell's definition and the copy of its state. Only the second is sent.
        return await self._on_thread(lambda: wire.snapshot_to_proto(live.snapshot()[1]))

    async def _get_status(self, request: pb.GetStatusRequest) -> pb.GetStatusResponse:
        """The detailed status of the cell that the request names, or else an overview of every cell.

        The request's `stalest` and `worst` say how many sources to list: those with the highest ratio of their age to
        their expected age, and those that do worst against their age limits. A source's expected age is the lesser of
        its age limit and its sampling period, or without either is based on its usual gap between samples.
        """
        response = pb.GetStatusResponse(uptime_seconds=time.monotonic() - self._started)
        if request.name:
            cells = [self._registry.find(request.name)]
            stalest_count = min(request.stalest or _DEFAULT_STALEST, _MAX_STALEST)
        else:
            cells = sorted(self._registry.cells.values(), key=lambda live: live.name)
            stalest_count = 0  # This leaves out all details.
        worst_count = request.worst or _DEFAULT_WORST
        for live in cells:
            # `cell_status` fills in all but the stream's transport (gRPC or the Unix socket) and its other end.
            status = await self._on_thread(cell_status, live, stalest_count, worst_count)
            stream = self.streams.holders.get(live.name)
            if stream:
                status.transport = stream.transport
                status.peer = stream.peer
            response.cells.append(status)
        return response

    async def _schedule_slot(self, request: bytes) -> bytes | None:
        """The unary RPC ScheduleSlot: decide one slot of the cell that the serialized request names."""
        # An Answerer has the buffers in which one call's request is parsed and its response written, and UNARY selects
        # this RPC's message types. `open` reads the cell's name, and `live.answer` then decides the slot.
        answerer = Answerer(UNARY)
        opening = await run_on_thread_if_large(answerer.open, request)
        live = self._registry.find(opening.cell)
        response = await live.answer(answerer, request)
        # This slot may have ended an epoch. The refresh is left to a later callback, so this handler returns first.
        asyncio.get_running_loop().call_soon(live.advance_epoch_if_due)
        return response

    async def _schedule(self, _: Any, context: Context) -> None:
        """The streaming RPC Schedule: check the token, serve the stream, and fail the call if the server ended it."""
        stream = GrpcStream(context)  # It reads the requests from `context`, so the first argument is unused.
        reason = self._check_token(context)
        if reason:
            log.warning(_REFUSED, "Schedule", stream.peer, reason.status, reason)
            # A gateway may ask for the reason in a last response too. None says that no task is reading the stream.
            await stream.send_end_reason(reason, None)
        else:
            # This answers reports until the stream ends. It returns the server's reason, or None after a hang-up.
            reason = await self.streams.serve(stream)
        if reason:
            await _abort(context, reason)


def _on_bytes(method: Callable[[Any], Awaitable[Any]], request_type: Any) -> Callable[[bytes], Awaitable[bytes]]:
    """Wrap a method that takes and returns protobuf messages, so that it takes and returns their bytes."""

    async def call(serialized: bytes) -> bytes:
        """Parse the request with `decode`, which refuses one that is too large, and serialize the method's response."""
        request = await run_on_thread_if_large(functools.partial(decode, request_type), serialized)
        response = await method(request)
        return bytes(response.SerializeToString())

    return call


async def _abort(context: Context, reason: ServiceError) -> NoReturn:
    """End the call with the error's gRPC status and message."""
    await context.abort(grpc.StatusCode[reason.status], str(reason))
