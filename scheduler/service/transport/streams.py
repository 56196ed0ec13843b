"""The rules of a scheduling stream, whatever carries its bytes: how it opens, who holds a cell, and why it ends.

All of this runs on the event loop. A stream is never interrupted: `end` notes the reason, after which the stream
applies no further report, and its transport tells the gateway.
"""

import abc
import asyncio
import logging
from collections.abc import Callable

from google.protobuf.message import DecodeError

from scheduler.errors import InputError, LimitError, ServiceError
from scheduler.model.cell import Cell
from scheduler.rpc import wire
from scheduler.service.cells.live_cell import LiveCell, by_size
from scheduler.service.cells.registry import Author, Registry, on_thread
from scheduler.service.native.answering import STREAM, Answerer, Opening
from scheduler.service.transport.requests import decode
from scheduler.v1 import scheduler_pb2 as pb

log = logging.getLogger(__name__)

# How long a gateway has to take its last response and hang up.
FAREWELL_SECONDS = 1.0
# A stream that names no cell only takes the place of one that would.
_FIRST_REQUEST_SECONDS = 60.0


def status_of(error: BaseException) -> ServiceError:
    """What a caller is told about an error."""
    if isinstance(error, ServiceError):
        status, message = error.status, str(error)
    elif isinstance(error, InputError):
        status, message = "RESOURCE_EXHAUSTED" if isinstance(error, LimitError) else "INVALID_ARGUMENT", str(error)
    elif isinstance(error, DecodeError):
        status, message = "INVALID_ARGUMENT", "the request is not a message of this RPC"
    else:
        # Its text could hold anything, so the caller does not get it.
        log.error("a call failed", exc_info=error)
        status, message = "INTERNAL", "the scheduler failed; its log has the cause"
    # A status travels as metadata, of which a client takes 8 KiB, and non-ASCII text triples there.
    return ServiceError(status, message.encode()[:2000].decode(errors="ignore"))


def last_response(reason: ServiceError) -> bytes:
    return pb.ScheduleResponse(ended=pb.Ended(status=reason.status, message=str(reason))).SerializeToString()


class Stream(abc.ABC):
    """One gateway's stream. A transport fills in how its bytes come and go."""

    transport: str

    def __init__(self, peer: str) -> None:
        self.peer = peer
        self.answerer = Answerer(STREAM)
        self.cell: str | None = None
        self.gateway_id = 0
        # The reason, or None if the gateway hung up.
        self.ended: asyncio.Future[ServiceError | None] = asyncio.get_running_loop().create_future()

    def belongs_to(self, gateway_id: int) -> bool:
        return gateway_id != 0 and gateway_id == self.gateway_id

    def end(self, reason: ServiceError | None) -> None:
        if not self.ended.done():
            self.answerer.stop()
            self.ended.set_result(reason)

    @abc.abstractmethod
    async def read(self) -> bytes | None:
        """The next request, or None once the gateway has hung up."""

    @abc.abstractmethod
    async def write(self, response: bytes) -> None: ...

    @abc.abstractmethod
    async def answer_all(self, live: LiveCell, request: bytes | None) -> None:
        """Answer `request`, if there is one, and all that follow, until the stream ends."""

    @abc.abstractmethod
    async def say_why(self, reason: ServiceError, answering: asyncio.Task[None] | None) -> None:
        """Send the last response. `answering` is the task that called the other methods, which may still run."""

    @abc.abstractmethod
    def close(self) -> None: ...


class Streams:
    def __init__(self, registry: Registry, limit: int) -> None:
        self.holders: dict[str, Stream] = {}
        self._all: set[Stream] = set()
        self._tasks: set[asyncio.Task[ServiceError | None]] = set()
        self._registry, self._limit = registry, limit
        self._closing: ServiceError | None = None

    def __len__(self) -> int:
        return len(self._all)

    async def serve(self, stream: Stream) -> ServiceError | None:
        """Returns why the server ended the stream, or None if the gateway did."""
        if self._closing:
            stream.end(self._closing)
        elif len(self._all) >= self._limit:
            limit = f"its limit of {self._limit:,} streams (--max-streams, or the limit on open files)"
            stream.end(status_of(LimitError(f"the server has {limit}")))
        answering = None if stream.ended.done() else asyncio.create_task(self._answer(stream))
        try:
            reason = await self._hold(stream)
            if reason:
                await stream.say_why(reason, answering)
            return reason
        finally:
            if answering:
                answering.cancel()
            stream.close()

    def start(self, stream: Stream) -> asyncio.Task[ServiceError | None]:
        """Serve a stream that has no task yet."""
        self._tasks.add(task := asyncio.create_task(self.serve(stream)))
        task.add_done_callback(self._tasks.discard)
        return task

    async def update(self, cell: Cell, keep_sources: bool, gateway_id: int) -> None:
        """With an id, only if no other gateway holds the cell when the change is due."""

        def check() -> None:
            if gateway_id:
                self._refuse_if_taken(cell.name, gateway_id)

        await self._registry.update(cell, keep_sources, author=self._author(cell.name, check, gateway_id != 0))

    def _author(self, name: str, check: Callable[[], None], is_gateway: bool) -> Author:
        return Author(check, is_gateway, lambda: name in self.holders)

    def _refuse_if_taken(self, name: str, gateway_id: int) -> None:
        holder = self.holders.get(name)
        if holder and not holder.ended.done() and not holder.belongs_to(gateway_id):
            raise ServiceError("ABORTED", f"a newer stream of another gateway holds cell {name!r}")

    def end_deleted(self, name: str) -> None:
        if name in self.holders:
            self.holders[name].end(ServiceError("NOT_FOUND", f"cell {name!r} was deleted"))

    async def end_all(self) -> None:
        self._closing = ServiceError("UNAVAILABLE", "the scheduler is shutting down")
        for stream in self._all:
            stream.end(self._closing)
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def _hold(self, stream: Stream) -> ServiceError | None:
        self._all.add(stream)
        try:
            return await asyncio.shield(stream.ended)
        finally:
            stream.end(None)
            self._all.remove(stream)
            if stream.cell is not None and self.holders.get(stream.cell) is stream:
                del self.holders[stream.cell]
            _log_end(stream)

    async def _answer(self, stream: Stream) -> None:
        silent = ServiceError("INVALID_ARGUMENT", f"the stream named no cell within {_FIRST_REQUEST_SECONDS:g} s")
        patience = asyncio.get_running_loop().call_later(_FIRST_REQUEST_SECONDS, stream.end, silent)
        try:
            first = await stream.read()
            patience.cancel()
            if first is not None:
                opening = await by_size(stream.answerer.open, first)
                # A gateway that hangs up must not stop a change between the store and the cell.
                live = await asyncio.shield(self._open(stream, opening))
                if not opening.has_report or live is None:
                    first, opened = None, pb.Opened(defined=opening.definition is not None)
                    await stream.write(pb.ScheduleResponse(opened=opened).SerializeToString())
                if live is not None:
                    await stream.answer_all(live, first)
            stream.end(None)
        except Exception as error:
            stream.end(status_of(error))
        finally:
            patience.cancel()

    async def _open(self, stream: Stream, opening: Opening) -> LiveCell | None:
        """The cell that the stream now holds, unless it only updates."""
        registry, name, cell = self._registry, opening.cell, None

        def check() -> None:
            if stream.ended.done():
                raise ServiceError("CANCELLED", "the stream has ended")
            if opening.resumes:
                self._refuse_if_taken(name, opening.gateway_id)

        if opening.definition is not None:
            cell = await on_thread(registry.threads.definitions, _read_definition, opening.definition, name)
            name = cell.name
            if opening.only_updates:
                await self.update(cell, True, opening.gateway_id)
                return None
            await registry.define(cell, self._author(name, check, opening.resumes))
        elif not name or opening.only_updates:
            raise InputError(
                "only_updates needs a definition" if name else "the first request of a stream must name its cell"
            )
        await registry.settled(name)
        check()
        live = registry.find(name)
        self._take_over(stream, name, opening.gateway_id)
        await registry.offer_all_types(live)
        # Until the takeover, an older stream could still change the cell.
        if cell is not None and not await registry.has(cell):
            await registry.update(cell, False, author=self._author(name, check, is_gateway=True))
        return live

    def _take_over(self, stream: Stream, name: str, gateway_id: int) -> None:
        if holder := self.holders.get(name):
            status = "CANCELLED" if holder.belongs_to(gateway_id) else "ABORTED"
            holder.end(ServiceError(status, f"a newer stream took over cell {name!r}"))
        stream.cell, stream.gateway_id = name, gateway_id
        self.holders[name] = stream
        log.info("cell %r has a new stream, over %s from %s", name, stream.transport, stream.peer)


def _read_definition(message: bytes, name: str) -> Cell:
    cell = wire.cell_from_proto(decode(pb.Cell, message))
    if name not in ("", cell.name):
        raise InputError(f"the request names the cell {name[:200]!r}, but defines {cell.name!r}")
    return cell


def _log_end(stream: Stream) -> None:
    reason = stream.ended.result()
    why = f"{reason.status}: {reason}" if reason else "the gateway hung up, or its connection was lost"
    if stream.cell is not None:
        slot = "no report" if stream.answerer.slot is None else f"slot {stream.answerer.slot}"
        log.info("cell %r lost its stream from %s, after %s: %s", stream.cell, stream.peer, slot, why)
    elif reason:
        log.warning("a stream over %s from %s was refused with %s", stream.transport, stream.peer, why)
