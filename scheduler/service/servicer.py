"""The RPCs: each converts, calls and converts back. One wrapper checks the token and turns errors into statuses."""

import asyncio
import hmac
import time
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

import grpc

from scheduler import wire
from scheduler.errors import InputError, ReportError, ServiceError
from scheduler.service.grpc_stream import Context, GrpcStream, metadata_of, report_of
from scheduler.service.registry import Registry, on_thread
from scheduler.service.streams import Streams, status_of
from scheduler.v1 import scheduler_pb2 as pb


class Servicer:
    def __init__(self, registry: Registry, streams: Streams, token: str | None) -> None:
        self.streams = streams
        self.unauthenticated_calls = 0
        self._registry = registry
        self._authorization = None if token is None else f"Bearer {token}".encode()

    def add_to(self, server: grpc.aio.Server) -> None:
        # Requests arrive as bytes, so that nothing is parsed before the token is checked, and so that a stream
        # survives a request that cannot be parsed.
        handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Schedule": grpc.stream_stream_rpc_method_handler(self._schedule)
        }
        for name, method in (
            ("CreateCell", self._create_cell),
            ("GetCell", self._get_cell),
            ("ListCells", self._list_cells),
            ("UpdateCell", self._update_cell),
            ("DeleteCell", self._delete_cell),
            ("GetSnapshot", self._get_snapshot),
            ("ScheduleSlot", self._schedule_slot),
        ):
            handlers[name] = grpc.unary_unary_rpc_method_handler(self._guarded(method, getattr(pb, f"{name}Request")))
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(wire.SERVICE_NAME, handlers)])

    def _guarded(self, method: Callable[[Any], Awaitable[Any]], request_type: Any) -> Any:
        async def call(request: bytes, context: Context) -> bytes:
            try:
                if refusal := self._refusal(context):
                    raise refusal
                # A client that hangs up must not stop a change between the store and the cell.
                response = await asyncio.shield(method(request_type.FromString(request)))
                return bytes(response.SerializeToString())
            except Exception as error:
                await _abort(context, status_of(error))

        return call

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
        if request.gateway_id:
            self.streams.refuse_if_taken(cell.name, request.gateway_id)
        await self._registry.update(cell, request.keep_sources)
        return pb.UpdateCellResponse()

    async def _delete_cell(self, request: pb.DeleteCellRequest) -> pb.DeleteCellResponse:
        await self._registry.delete(request.name)
        self.streams.end_deleted(request.name)
        return pb.DeleteCellResponse()

    async def _get_snapshot(self, request: pb.GetSnapshotRequest) -> Any:
        _, snapshot = await self._registry.find(request.name).snapshot()
        return await self._convert(wire.snapshot_to_proto, snapshot)

    async def _schedule_slot(self, request: pb.ScheduleSlotRequest) -> pb.ScheduleSlotResponse:
        started, live, response = time.perf_counter(), self._registry.find(request.cell), pb.ScheduleSlotResponse()
        try:
            wire.write_assignment(await live.decide(report_of(request), request.restart_slots), response.assignment)
        except ReportError as error:
            live.rejected[error.code] += 1
            raise InputError(f"REJECTION_CODE_{error.code.name}: {error}") from None
        live.decision_times.observe(time.perf_counter() - started)
        asyncio.get_running_loop().call_soon(live.after_slot)
        return response

    async def _schedule(self, _: Any, context: Context) -> None:
        stream = GrpcStream(context)
        if reason := self._refusal(context):
            await stream.say_why(reason, None)
        else:
            reason = await self.streams.serve(stream)
        if reason:
            await _abort(context, reason)


async def _abort(context: Context, reason: ServiceError) -> NoReturn:
    await context.abort(grpc.StatusCode[reason.status], str(reason))
