"""The RPCs: each converts, calls and converts back. One wrapper checks the token and turns errors into statuses."""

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
from scheduler.service.cells.live_cell import by_size
from scheduler.service.cells.registry import Registry, on_thread
from scheduler.service.monitoring.status import cell_status
from scheduler.service.native.answering import UNARY, Answerer
from scheduler.service.transport.grpc_stream import Context, GrpcStream, metadata_of, peer_of
from scheduler.service.transport.requests import decode
from scheduler.service.transport.streams import Streams, status_of
from scheduler.v1 import scheduler_pb2 as pb

log = logging.getLogger(__name__)

_REFUSED = "%s from %s was refused with %s: %s"
_USUAL_STALEST, _MOST_STALEST = 10, 1000
_USUAL_WORST = 10


class Servicer:
    def __init__(self, registry: Registry, streams: Streams, token: str | None) -> None:
        self.streams = streams
        self.unauthenticated_calls = 0
        self._registry, self._started = registry, time.monotonic()
        self._authorization = None if token is None else f"Bearer {token}".encode()

    def add_to(self, server: grpc.aio.Server) -> None:
        # Requests arrive as bytes, so that nothing is parsed before the token is checked, and so that a stream
        # survives a request that cannot be parsed.
        handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Schedule": grpc.stream_stream_rpc_method_handler(self._schedule),
            "ScheduleSlot": self._unary("ScheduleSlot", self._schedule_slot),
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
            handlers[name] = self._unary(name, _with_messages(method, getattr(pb, f"{name}Request")))
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(wire.SERVICE_NAME, handlers)])

    def _unary(self, name: str, method: Callable[[bytes], Awaitable[bytes | None]]) -> Any:
        async def call(request: bytes, context: Context) -> bytes | None:
            try:
                if refusal := self._refusal(context):
                    raise refusal
                # A client that hangs up must not stop a change between the store and the cell.
                return await asyncio.shield(method(request))
            except Exception as error:
                reason = status_of(error)
                # Asking for a cell is how a gateway finds out that it must create it.
                if reason.status != "NOT_FOUND":
                    log.warning(_REFUSED, name, peer_of(context), reason.status, reason)
                await _abort(context, reason)

        return grpc.unary_unary_rpc_method_handler(call)

    def _refusal(self, context: Context) -> ServiceError | None:
        if self._authorization is None:
            return None
        offered = next(iter(metadata_of(context, "authorization")), "")
        if hmac.compare_digest(offered.encode(errors="replace"), self._authorization):
            return None
        self.unauthenticated_calls += 1
        return ServiceError("UNAUTHENTICATED", "the bearer token is missing or wrong")

    async def _convert(self, convert: Callable[[Any], Any], value: Any) -> Any:
        return await on_thread(self._registry.threads.definitions, convert, value)

    async def _create_cell(self, request: pb.CreateCellRequest) -> pb.CreateCellResponse:
        cell = await self._convert(wire.cell_from_proto, request.cell)
        return pb.CreateCellResponse(created=await self._registry.create(cell))

    async def _get_cell(self, request: pb.GetCellRequest) -> pb.GetCellResponse:
        cell = await self._registry.definition(request.name)
        return pb.GetCellResponse(cell=await self._convert(wire.cell_to_proto, cell))

    async def _list_cells(self, request: pb.ListCellsRequest) -> pb.ListCellsResponse:
        return pb.ListCellsResponse(names=sorted(self._registry.cells))

    async def _update_cell(self, request: pb.UpdateCellRequest) -> pb.UpdateCellResponse:
        cell = await self._convert(wire.cell_from_proto, request.cell)
        await self.streams.update(cell, request.keep_sources, request.gateway_id)
        return pb.UpdateCellResponse()

    async def _delete_cell(self, request: pb.DeleteCellRequest) -> pb.DeleteCellResponse:
        await self._registry.delete(request.name)
        self.streams.end_deleted(request.name)
        return pb.DeleteCellResponse()

    async def _get_snapshot(self, request: pb.GetSnapshotRequest) -> Any:
        return await self._convert(
            lambda live: wire.snapshot_to_proto(live.snapshot()[1]), self._registry.find(request.name)
        )

    async def _get_status(self, request: pb.GetStatusRequest) -> pb.GetStatusResponse:
        response = pb.GetStatusResponse(uptime_seconds=time.monotonic() - self._started)
        stalest = min(request.stalest or _USUAL_STALEST, _MOST_STALEST) if request.name else 0
        worst = request.worst or _USUAL_WORST
        cells = [self._registry.find(request.name)] if request.name else self._registry.cells.values()
        for live in sorted(cells, key=lambda live: live.name):
            status = await self._convert(functools.partial(cell_status, stalest=stalest, worst=worst), live)
            if stream := self.streams.holders.get(live.name):
                status.transport, status.peer = stream.transport, stream.peer
            response.cells.append(status)
        return response

    async def _schedule_slot(self, request: bytes) -> bytes | None:
        answerer = Answerer(UNARY)
        live = self._registry.find((await by_size(answerer.open, request)).cell)
        response = await live.answer(answerer, request)
        asyncio.get_running_loop().call_soon(live.after_slot)
        return response

    async def _schedule(self, _: Any, context: Context) -> None:
        stream = GrpcStream(context)
        if reason := self._refusal(context):
            log.warning(_REFUSED, "Schedule", stream.peer, reason.status, reason)
            await stream.say_why(reason, None)
        else:
            reason = await self.streams.serve(stream)
        if reason:
            await _abort(context, reason)


def _with_messages(method: Callable[[Any], Awaitable[Any]], request_type: Any) -> Callable[[bytes], Awaitable[bytes]]:
    async def call(request: bytes) -> bytes:
        return bytes(
            (await method(await by_size(functools.partial(decode, request_type), request))).SerializeToString()
        )

    return call


async def _abort(context: Context, reason: ServiceError) -> NoReturn:
    await context.abort(grpc.StatusCode[reason.status], str(reason))
