"""A scheduling stream over gRPC."""

import asyncio
import contextlib
import time
import urllib.parse
from typing import Any

import grpc

from scheduler.errors import ServiceError
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.transport.streams import FAREWELL_SECONDS, Stream, last_response

Context = grpc.aio.ServicerContext[Any, Any]

# A request that comes this soon after asking was already waiting. Reading the next while writing the answer then drains
# the backlog with one wake-up a report instead of two; without a backlog it would only delay the answer.
_BACKLOG_SECONDS = 120e-6


def metadata_of(context: Context, key: str) -> list[str]:
    return [str(value) for name, value in context.invocation_metadata() or () if name == key]


def peer_of(context: Context) -> str:
    return urllib.parse.unquote(context.peer()).partition(":")[2]


class GrpcStream(Stream):
    transport = "grpc"

    def __init__(self, context: Context) -> None:
        super().__init__(peer_of(context))
        self._context = context
        self._writing = asyncio.Lock()  # gRPC takes one write at a time

    async def read(self) -> bytes | None:
        request = await self._context.read()
        return None if request is grpc.aio.EOF else request

    async def write(self, response: bytes) -> None:
        try:
            async with self._writing:
                if not self.ended.done():
                    await self._context.write(response)
        except grpc.aio.InternalError:
            self.end(None)

    async def answer_all(self, live: LiveCell, request: bytes | None) -> None:
        listening = 0.0
        if request is None:
            request = await self.read()
        while request is not None:
            backlog = time.perf_counter() - listening < _BACKLOG_SECONDS
            if (response := await live.answer(self.answerer, request)) is None:
                return
            reading = asyncio.ensure_future(self.read()) if backlog else None
            try:
                await self.write(response)
                live.after_slot()
                listening = time.perf_counter()
                request = await (reading or self.read())
            finally:
                if reading is not None:
                    reading.cancel()

    async def say_why(self, reason: ServiceError, answering: asyncio.Task[None] | None) -> None:
        accepted = ",".join(metadata_of(self._context, "x-swim-accept")).replace(" ", "").split(",")
        if "ended" not in accepted:
            return
        # HAProxy 2.6 can drop what comes just before the end of a stream, so the gateway gets to hang up first.
        with contextlib.suppress(TimeoutError, grpc.aio.InternalError):
            async with asyncio.timeout(FAREWELL_SECONDS), self._writing:
                await self._context.write(last_response(reason))
            async with asyncio.timeout(FAREWELL_SECONDS):
                if answering:
                    await answering
                while await self.read() is not None:
                    pass

    def close(self) -> None:
        """gRPC does that, when the call returns."""
