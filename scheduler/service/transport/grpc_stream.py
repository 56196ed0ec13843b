"""A scheduling stream over gRPC, on which a gateway sends a report for each slot and gets its assignment.

The *gateway* is a base station's side, a *report* names the slot to decide and brings feedback, and an *assignment* is
the slot's grants. The base class `Stream` provides `ended`, a future that is done once the stream has ended, and
`answerer`, which holds the stream's buffers for parsing and answering.

A *cell* is the sources and channels of one base station. A cell's precomputed scores for its sources are recomputed, or
*refreshed*, at the end of each *epoch*, which is usually some tens of slots. `advance_epoch_if_due` starts that refresh
if the last slot ended an epoch.
"""

import asyncio
import contextlib
import time
import urllib.parse
from typing import Any

import grpc

from scheduler.errors import ServiceError
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.transport.streams import HANG_UP_SECONDS, Stream, ended_response

Context = grpc.aio.ServicerContext[Any, Any]

# If the next request comes within this time after an answer was written, it is taken to have been waiting already,
# which means that the gateway is sending ahead of the answers. It is a tuned value: a smaller one would miss backlogs,
# and a larger one would take a quick gateway for a backlog.
_BACKLOG_SECONDS = 120e-6


def metadata_of(context: Context, key: str) -> list[str]:
    """All the values that the call's metadata (its headers) has for this key, such as "authorization"."""
    return [str(value) for name, value in context.invocation_metadata() or () if name == key]


def peer_of(context: Context) -> str:
    """The caller's address for people to read, without gRPC's scheme, such as "ipv4:", and its percent-encoding."""
    return urllib.parse.unquote(context.peer()).partition(":")[2]


class GrpcStream(Stream):
    """One call of the Schedule RPC. All its methods run on the event loop."""

    transport = "grpc"

    def __init__(self, context: Context) -> None:
        """`context` is gRPC's handle of the call, through which requests are read and responses written."""
        super().__init__(peer_of(context))
        self._context = context
        self._write_lock = asyncio.Lock()  # gRPC allows only one write at a time.

    async def read(self) -> bytes | None:
        """The next request, or None once the gateway has closed its side of the stream."""
        request = await self._context.read()
        return None if request is grpc.aio.EOF else request

    async def write(self, response: bytes) -> None:
        """Send a response, unless the stream has ended. A failed write counts as a hang-up of the gateway."""
        try:
            async with self._write_lock:
                if not self.ended.done():
                    await self._context.write(response)
        except grpc.aio.InternalError:
            self.end(None)  # This sets `ended`, and None stands for a hang-up.

    async def answer_all(self, live: LiveCell, request: bytes | None) -> None:
        """Answer `request`, if there is one, and then each request that follows, until the stream ends.

        `request` is the stream's first request, or None if that had no report and has been answered already. `live` is
        the served cell. `live.answer` decides a request's slot and returns the response. If the stream has been ended,
        as when a newer one takes the cell over, it decides nothing and returns None.

        If requests are queueing, the next one is read while the answer is written, which takes one wake-up of the event
        loop for each report instead of two. Without such a backlog, starting that read would only delay the answer.
        """
        read_started = 0.0
        if request is None:
            request = await self.read()
        while request is not None:
            has_backlog = time.perf_counter() - read_started < _BACKLOG_SECONDS
            response = await live.answer(self.answerer, request)
            if response is None:
                return
            early_read = asyncio.ensure_future(self.read()) if has_backlog else None
            try:
                await self.write(response)
                live.advance_epoch_if_due()
                # Only the wait that remains from here is timed, even if an early read began before the write.
                read_started = time.perf_counter()
                if early_read is None:
                    request = await self.read()
                else:
                    request = await early_read
            finally:
                if early_read is not None:
                    early_read.cancel()

    async def send_end_reason(self, reason: ServiceError, answering: asyncio.Task[None] | None) -> None:
        """Send a last response that says why the server ends the stream, and give the gateway time to hang up.

        Some proxies lose a stream's final status, so a gateway can ask for this response in its metadata. One that has
        not asked gets nothing here. `answering` is the task that reads this stream's requests, if there is one.

        The write and the wait for the hang-up each get at most HANG_UP_SECONDS. Requests that still come are discarded.
        """
        # "x-swim-accept" is this project's own header. It is a comma-separated list, in which "ended" asks for the
        # response that `ended_response` builds: the reason's status and message.
        accepted = ",".join(metadata_of(self._context, "x-swim-accept")).replace(" ", "").split(",")
        if "ended" not in accepted:
            return
        with contextlib.suppress(TimeoutError, grpc.aio.InternalError):
            async with asyncio.timeout(HANG_UP_SECONDS), self._write_lock:
                await self._context.write(ended_response(reason))
            # HAProxy 2.6 can drop what comes just before the end of a stream, so the gateway should hang up first.
            async with asyncio.timeout(HANG_UP_SECONDS):
                if answering:
                    await answering
                while await self.read() is not None:
                    pass

    def close(self) -> None:
        """There is nothing to release, since gRPC closes the stream when the RPC's handler returns."""
