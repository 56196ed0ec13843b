"""The rules of a scheduling stream on any transport: how it opens, which stream holds a cell, and how it ends.

A *cell* is the sources and channels of one base station, and its *gateway* is the base station's side. On a *stream*,
a gateway sends one cell's *reports* (a slot to decide, and feedback) and gets their *assignments* (the slot's grants).
One stream at a time *holds* a cell, and a newer stream takes the cell over. A gateway may identify itself by a random
id, where 0 means none.

The `Streams` run on the event loop. A stream is never interrupted in the middle of a slot. `Stream.end` notes the
reason, after which the stream applies no further report, and its transport tells the gateway.

The *registry* has the served cells. A cell's *definition* is its settings, its channel types (sets of equal channels)
and its sources. A `ServiceError` is a gRPC status, such as ABORTED, with a message.
"""

import abc
import asyncio
import logging
from collections.abc import Callable

from google.protobuf.message import DecodeError

from scheduler.errors import InputError, LimitError, ServiceError
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.rpc import wire
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.cells.registry import Registry, Requester
from scheduler.service.native.answering import STREAM, Answerer, Opening
from scheduler.service.thread_pools import run_on, run_on_thread_if_large
from scheduler.service.transport.requests import decode
from scheduler.v1 import scheduler_pb2 as pb

log = logging.getLogger(__name__)

# How long a gateway has to take its last response, and to hang up. A longer time would hold up a stopping server.
HANG_UP_SECONDS = 1.0
# A stream that has sent nothing for this long after connecting is ended, since it counts against the limit of streams.
_FIRST_REQUEST_SECONDS = 60.0
# A status's message travels as gRPC metadata, of which a client takes 8 KiB. Non-ASCII text triples in size there.
_MAX_MESSAGE_BYTES = 2000


def to_service_error(error: BaseException) -> ServiceError:
    """The gRPC status and the message that a caller gets for any error. An unexpected error is logged here.

    A LimitError means that a size limit was exceeded, and an InputError that the caller's input is invalid.
    """
    message = str(error)
    if isinstance(error, ServiceError):
        status = error.status
    elif isinstance(error, LimitError):
        status = "RESOURCE_EXHAUSTED"
    elif isinstance(error, InputError):
        status = "INVALID_ARGUMENT"
    elif isinstance(error, DecodeError):
        status = "INVALID_ARGUMENT"
        message = "the request is not a message of this RPC"
    else:
        # The error's text could reveal anything about the server, so the caller does not get it.
        log.error("a call failed", exc_info=error)
        status = "INTERNAL"
        message = "the scheduler failed; its log has the cause"
    return ServiceError(status, message.encode()[:_MAX_MESSAGE_BYTES].decode(errors="ignore"))


def ended_response(reason: ServiceError) -> bytes:
    """The serialized last response of a stream, which tells the gateway why the server has ended it."""
    return pb.ScheduleResponse(ended=pb.Ended(status=reason.status, message=str(reason))).SerializeToString()


class Stream(abc.ABC):
    """One gateway's stream. Each transport has a subclass, which receives and sends the bytes."""

    transport: str  # its name in the status and the log

    def __init__(self, peer: str) -> None:
        """Begin a stream that holds no cell yet. Its first request will name the cell and the gateway."""
        self.peer = peer  # the other end, described for people
        # It holds the stream's buffers, and turns its requests into responses. STREAM selects the streaming RPC's
        # message types.
        self.answerer = Answerer(STREAM)
        self.cell: str | None = None  # the name of its cell, once it has taken one over
        self.gateway_id = 0
        # This is done once the stream has ended. Its result is the server's reason, or None if the gateway hung up.
        self.ended: asyncio.Future[ServiceError | None] = asyncio.get_running_loop().create_future()

    def belongs_to(self, gateway_id: int) -> bool:
        """Whether the gateway with this id opened the stream. Gateways without an id never count as the same."""
        return gateway_id != 0 and gateway_id == self.gateway_id

    def end(self, reason: ServiceError | None) -> None:
        """Stop applying this stream's reports, and note why. Only the first call has any effect."""
        if not self.ended.done():
            self.answerer.stop()
            self.ended.set_result(reason)

    @abc.abstractmethod
    async def read(self) -> bytes | None:
        """The next request, or None once the gateway has hung up."""

    @abc.abstractmethod
    async def write(self, response: bytes) -> None:
        """Send a response, unless the stream has ended."""

    @abc.abstractmethod
    async def answer_all(self, live: LiveCell, request: bytes | None) -> None:
        """Answer `request`, if there is one, and all that follow, until the stream ends."""

    @abc.abstractmethod
    async def send_end_reason(self, reason: ServiceError, answering: asyncio.Task[None] | None) -> None:
        """Tell the gateway why the server has ended the stream.

        `answering` is the task that has been reading and answering the stream's requests, and it may still be running.
        """

    @abc.abstractmethod
    def close(self) -> None:
        """Release what the transport holds for this stream."""


class Streams:
    """All of a server's open streams, of which there may be at most `limit`."""

    def __init__(self, registry: Registry, limit: int) -> None:
        """Begin with no stream. The streams will find, create and update their cells in `registry`."""
        self.holders: dict[str, Stream] = {}  # by cell name, the stream that holds the cell
        self._open_streams: set[Stream] = set()
        self._tasks: set[asyncio.Task[ServiceError | None]] = set()  # those that `start` has made, while they run
        self._registry = registry
        self._limit = limit
        self._shutdown_reason: ServiceError | None = None  # This is set once the server is stopping.

    def __len__(self) -> int:
        """The number of open streams, which the metrics show."""
        return len(self._open_streams)

    async def serve(self, stream: Stream) -> ServiceError | None:
        """Serve a new stream until it ends, or refuse it if the server is stopping or full, and then close it.

        Returns why the server ended the stream, or None if the gateway ended it.
        """
        if self._shutdown_reason:
            stream.end(self._shutdown_reason)
        elif len(self._open_streams) >= self._limit:
            limit = f"its limit of {self._limit:,} streams (--max-streams, or the limit on open files)"
            stream.end(to_service_error(LimitError(f"the server has {limit}")))
        answering = None
        if not stream.ended.done():
            answering = asyncio.create_task(self._answer_requests(stream))
        try:
            reason = await self._track_until_ended(stream)
            if reason:
                await stream.send_end_reason(reason, answering)
            return reason
        finally:
            if answering:
                answering.cancel()
            stream.close()

    def start(self, stream: Stream) -> asyncio.Task[ServiceError | None]:
        """Run `serve` in a new task, which `end_all` waits for. A gRPC stream needs none, since its call is a task.

        The Unix socket uses this for each connection that it accepts.
        """
        task = asyncio.create_task(self.serve(stream))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def update(self, cell: Cell, keep_sources: bool, gateway_id: int) -> None:
        """Update a cell's definition on behalf of a gateway. A `gateway_id` of 0 is treated as an operator.

        With `keep_sources` the cell keeps its present sources, and otherwise it gets those that `cell` lists.

        A gateway's update raises ABORTED if another gateway holds the cell when the change is about to be stored.
        """
        is_gateway = gateway_id != 0

        def check_allowed() -> None:
            """Raise if another gateway holds the cell. An operator may always update it."""
            if is_gateway:
                self._refuse_if_held_by_another(cell.name, gateway_id)

        await self._registry.update(cell, keep_sources, requester=self._requester(cell.name, check_allowed, is_gateway))

    def _requester(self, name: str, check_allowed: Callable[[], None], is_gateway: bool) -> Requester:
        """Tell the registry who asks to change the cell `name`, and how to find out if a stream holds that cell.

        The registry calls `check_allowed` just before it stores the change, and that raises to refuse it.

        A gateway must not be granted a *channel type* (a set of equal channels) that it has not heard of. So a type
        that is added while a stream holds the cell is withheld at first. With `is_gateway`, the definition counts as
        that of the cell's own gateway: later types that it lacks stay in the cell, and only those that it lists are
        granted.
        """
        return Requester(check_allowed, is_gateway, cell_has_stream=lambda: name in self.holders)

    def _refuse_if_held_by_another(self, name: str, gateway_id: int) -> None:
        """Raise ABORTED if an open stream of a different gateway holds the cell."""
        holder = self.holders.get(name)
        if holder and not holder.ended.done() and not holder.belongs_to(gateway_id):
            raise ServiceError("ABORTED", f"a newer stream of another gateway holds cell {name!r}")

    def end_stream_of_deleted_cell(self, name: str) -> None:
        """After the RPC DeleteCell, end the stream that holds the cell, if any, so that it decides no more slots."""
        if name in self.holders:
            self.holders[name].end(ServiceError("NOT_FOUND", f"cell {name!r} was deleted"))

    async def end_all(self) -> None:
        """For a stopping server: end every stream, refuse new ones, and wait for the tasks that `start` has made."""
        self._shutdown_reason = ServiceError("UNAVAILABLE", "the scheduler is shutting down")
        for stream in self._open_streams:
            stream.end(self._shutdown_reason)
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def _track_until_ended(self, stream: Stream) -> ServiceError | None:
        """Count the stream as open until it ends, and then release its cell and log the end. Returns the reason."""
        self._open_streams.add(stream)
        try:
            # gRPC cancels this task when the gateway goes away. The shield keeps `ended` from being cancelled with it.
            return await asyncio.shield(stream.ended)
        finally:
            stream.end(None)
            self._open_streams.remove(stream)
            if stream.cell is not None and self.holders.get(stream.cell) is stream:
                del self.holders[stream.cell]
            _log_end(stream)

    async def _answer_requests(self, stream: Stream) -> None:
        """Wait a limited time for the stream's first request, and serve the stream from there.

        Afterwards it ends the stream: with the status for any error that was raised, and otherwise without a reason.
        """
        timeout = ServiceError("INVALID_ARGUMENT", f"the stream named no cell within {_FIRST_REQUEST_SECONDS:g} s")
        timer = asyncio.get_running_loop().call_later(_FIRST_REQUEST_SECONDS, stream.end, timeout)
        try:
            first_request = await stream.read()
            timer.cancel()
            if first_request is not None:
                await self._open_and_answer(stream, first_request)
            stream.end(None)
        except Exception as error:
            stream.end(to_service_error(error))
        finally:
            timer.cancel()

    async def _open_and_answer(self, stream: Stream, first_request: bytes) -> None:
        """Open the stream as its first request asks, and answer that request and all later ones.

        The first answer is an assignment if there is a report to decide, and otherwise the message Opened.
        """
        # `open` parses the request, on another thread if it is large, and applies nothing. `opening` says which cell it
        # names, and whether it brings a definition or a report.
        opening = await run_on_thread_if_large(stream.answerer.open, first_request)
        # A gateway that hangs up must not cancel a change that has been stored but not yet applied.
        live = await asyncio.shield(self._open(stream, opening))
        if live is not None and opening.has_report:
            await stream.answer_all(live, first_request)
            return
        # `defined` confirms to the gateway that its definition was applied. `live` is None if the request asked only
        # for that, and the stream then answers no reports.
        opened = pb.Opened(defined=opening.definition is not None)
        await stream.write(pb.ScheduleResponse(opened=opened).SerializeToString())
        if live is not None:
            await stream.answer_all(live, None)

    async def _open(self, stream: Stream, opening: Opening) -> LiveCell | None:
        """Apply the cell's definition if the first request has one, and make the stream the cell's holder.

        Returns the cell, or None if the request asks only for an update. The definition is applied before the
        takeover, so that one which is refused leaves the older stream alone. Its sources are applied after the
        takeover, because until then the older stream's reports can still change them.

        `opening` is what the first request says. Its `resumes` means that the gateway is only reconnecting, and its
        `only_updates` that the stream is to apply the definition without taking the cell over.
        """
        registry = self._registry
        name = opening.cell
        cell = None

        def check_allowed() -> None:
            """Raise if this stream may no longer change the cell or take it over."""
            if stream.ended.done():
                raise ServiceError("CANCELLED", "the stream has ended")
            # A gateway that is only reconnecting must not take the cell back from one that has replaced it.
            if opening.resumes:
                self._refuse_if_held_by_another(name, opening.gateway_id)

        if opening.definition is not None:
            cell = await run_on(registry.pools.calls, _read_definition, opening.definition, name)
            name = cell.name
            if opening.only_updates:
                await self.update(cell, keep_sources=True, gateway_id=opening.gateway_id)
                return None
            # Only a stream that resumes counts as the cell's own gateway here, since any other has yet to take the cell
            # over. It sends its old definition, which lacks any channel types that were added meanwhile, and
            # `is_gateway` keeps those in the cell. Any other stream's definition must list all of the cell's types.
            await registry.create_or_update(cell, self._requester(name, check_allowed, is_gateway=opening.resumes))
        elif not name:
            raise InputError("the first request of a stream must name its cell")
        elif opening.only_updates:
            raise InputError("only_updates needs a definition")

        # An update that is already being stored was allowed on the basis of who holds the cell now, and can no longer
        # be refused. This waits until it has been applied, before the holder changes.
        await registry.wait_for_commit(name)
        check_allowed()
        live = registry.find(name)
        self._take_over(stream, name, opening.gateway_id)
        # Channel types that the older stream's gateway had not heard of were withheld. This lets them all be granted.
        await registry.offer_all_types(live)
        # If the served cell still differs from the definition, as in its sources, it gets the definition's.
        if cell is not None and not await registry.matches(cell):
            requester = self._requester(name, check_allowed, is_gateway=True)
            await registry.update(cell, keep_sources=False, requester=requester)
        return live

    def _take_over(self, stream: Stream, name: str, gateway_id: int) -> None:
        """Make the stream the holder of the cell, and end the stream that held it before.

        That stream gets ABORTED, which tells its gateway that another has the cell now. If both streams belong to the
        same gateway, which has only reconnected, it gets CANCELLED.
        """
        holder = self.holders.get(name)
        if holder:
            status = "CANCELLED" if holder.belongs_to(gateway_id) else "ABORTED"
            holder.end(ServiceError(status, f"a newer stream took over cell {name!r}"))
        stream.cell = name
        stream.gateway_id = gateway_id
        self.holders[name] = stream
        log.info("cell %r has a new stream, over %s from %s", name, stream.transport, stream.peer)


def _read_definition(message: bytes, name: str) -> Cell:
    """Parse and validate a serialized Cell. `name` is the cell that the request names, which must agree or be empty."""
    cell = wire.cell_from_proto(decode(pb.Cell, message))
    if name not in ("", cell.name):
        raise InputError(f"the request names the cell {name[: size_limits.NAME_LENGTH]!r}, but defines {cell.name!r}")
    return cell


def _log_end(stream: Stream) -> None:
    """Log why a stream has ended. One that never held a cell is logged only if the server refused it."""
    reason = stream.ended.result()
    why = f"{reason.status}: {reason}" if reason else "the gateway hung up, or its connection was lost"
    if stream.cell is not None:
        # `answerer.slot` is the slot number of the stream's last request, or None if that had no readable report.
        slot = "no report" if stream.answerer.slot is None else f"slot {stream.answerer.slot}"
        log.info("cell %r lost its stream from %s, after %s: %s", stream.cell, stream.peer, slot, why)
    elif reason:
        log.warning("a stream over %s from %s was refused with %s", stream.transport, stream.peer, why)
