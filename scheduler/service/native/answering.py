"""Turning a request's bytes into its response's bytes. Both stream transports and the unary call use this one path.

The work is done by the compiled kernels of `slot_kernels.py`, and this module is their Python side. A `SharedCell`
shows them a cell, and an `Answerer` holds the buffers of one stream or call. The kernels' *fast path* answers an
ordinary report. For anything else, such as a bad report or a cell that must grow, it leaves the cell unchanged, and
`Answerer.answer` deals with the cause.

A *cell* is the sources and channels of one base station. Its *gateway*, the base station's side, sends a *report* (the
slot to decide, and feedback) and gets an *assignment* (the slot's grants). The *engine* is the scheduling algorithm.
Its object for one cell is a `Core` (no processor core), whose *state* is the arrays that hold all it knows of the cell.

The *index table* holds the sources' precomputed scores by age. A *refresh* computes the next one, and is due at the end
of each *epoch*, which is usually some tens of slots. A cell that sets `wait_for_refresh` decides no slot while one is
due.
"""

import functools
import socket
import time
from typing import Any, NamedTuple

import numba
import numpy as np
from google.protobuf.message import DecodeError

from scheduler.engine.core import Core
from scheduler.engine.slot.run import EXAMPLE_COLUMNS, run_slot
from scheduler.errors import InputError, ReportError, ReportErrorCode
from scheduler.jit import system
from scheduler.jit.calls import address_of
from scheduler.jit.kernel import Ints, specialize
from scheduler.model import size_limits
from scheduler.model.messages import Columns
from scheduler.service.native import slot_kernels
from scheduler.service.native.capture import CaptureBuffer
from scheduler.service.native.reader import (
    BUFFER_TOO_SMALL,
    UNREADABLE,
    WORD_BYTES,
    Bytes,
    Reader,
    Schema,
    as_array,
    read,
)
from scheduler.service.native.slot_kernels import (
    ANSWERED,
    CELL_HEADER,
    ENGINE_REFUSED,
    NO_REPORT,
    STOPPED,
    STREAM_HEADER,
    CellArrays,
    StreamArrays,
)
from scheduler.service.native.timings import Timings
from scheduler.service.native.writer import MAX_RESPONSE_BYTES, response_tags
from scheduler.v1 import scheduler_pb2 as pb

# `Columns` is the engine's form of a report. These of its fields have another name or place in the Report message.
_RENAMED_FIELDS = {
    # A report is `restricted` if it has a `usable` message, even an empty one. Only the channels that this message
    # lists may then be granted.
    "restricted": "usable",
    "usable_channel_types": "usable.channel_types",
    "usable_instances": "usable.instances",
    "substituted_slots": "substitutions.slot",
    "substitute_source_counts": "substitutions.source_ids.length",
    "substitute_type_counts": "substitutions.channel_types.length",
    "substitute_source_ids": "substitutions.source_ids",
    "substitute_channel_types": "substitutions.channel_types",
    "substituted_in_time": "substitutions.in_time",
}
# For each field of `Columns`, its path in a request.
_REPORT_PATHS = [f"report.{_RENAMED_FIELDS.get(name, name)}" for name in Columns._fields]
# The size of the buffer that a stream keeps for a report's values, 512 KiB. It trades memory against speed: a larger
# report leaves the fast path, and gets a buffer of its own for one slot.
_REPORT_BUFFER_WORDS = 2**16
# The kernels' scratch space must hold the header of an entry of the capture buffer, which is the most that they need.
_SCRATCH_WORDS = 4


class SharedCell:
    """Keeps the kernels' view of a cell in step with its `Core`, and keeps alive the arrays that the view points to.

    The cell's lock is `mutex`. Of the values that change, only `answer_count` and `refresh_due` may be read without it.
    """

    def __init__(self, core: Core, mutex: system.Mutex, recorded: bool = False) -> None:
        """Make the kernels' view of `core`. The caller must `sync` it before the first slot.

        A cell that is `recorded` gets a buffer into which the kernels copy each request and response.
        """
        self.core = core
        self.mutex = mutex
        self.kernels = compile_kernels(numba.typeof(core.state), numba.typeof(core.table))
        state_type, table_type, _ = self.kernels.types
        self.arrays = _new_cell_arrays(state_type, table_type)
        # The header is the record of flags and counters that Python and the kernels share. Through its two addresses
        # the kernels take the cell's lock, and call the engine's compiled function that decides a slot.
        self._header = self.arrays.header[0]
        self._header["mutex"] = mutex.address
        self._header["run_slot"] = self.kernels.run_slot_address
        self._header["last_report_at"] = time.time()
        self.capture_buffer = CaptureBuffer(self._header["capture"], core) if recorded else None
        # The state and the index table whose addresses the kernels have. These references keep that memory valid.
        self._state: object = None
        self._table: object = None

    def sync(self, is_refreshing: bool) -> None:
        """Bring the kernels' view up to date, so that the next slot sees what Python has changed in the `Core`.

        Python must call this before it releases the cell's lock, if it may have changed anything. `is_refreshing` says
        whether a refresh is running in the background.
        """
        core = self.core
        header = self._header
        self.sync_arrays()
        # If both this flag and "refresh_due" are set, the kernels decide no slot.
        header["waits_for_refresh"] = core.cell.wait_for_refresh
        # The kernels set "refresh_due" at an epoch's end only if a refresh may begin. None may while another runs in
        # the background, except under `wait_for_refresh`, where slots must stop at every epoch's end.
        may_begin_refresh = core.cell.wait_for_refresh or not is_refreshing
        header["may_begin_refresh"] = may_begin_refresh
        header["refresh_due"] = may_begin_refresh and core.refresh_due
        # The kernel `answer_packets` wakes the event loop for a due refresh only once for each value of this count.
        header["sync_count"] += 1

    def sync_arrays(self) -> None:
        """Give the kernels the addresses of the cell's state and index table, if its `Core` has replaced either."""
        core = self.core
        if self._state is not core.state:
            self._state = core.state
            self.kernels.store_state(self.arrays.state, core.state)
        if self._table is not core.table:
            self._table = core.table
            self.kernels.store_table(self.arrays.table, core.table)

    @property
    def answer_count(self) -> int:
        """The number of reports that have been answered with an assignment since the cell was loaded.

        Periodic jobs compare it with an earlier value, to skip a cell that has been idle.
        """
        return int(self._header["answer_count"])

    @property
    def refresh_due(self) -> bool:
        """Whether the epoch is over and its refresh can begin. A transport checks this after an answer, to start it."""
        return bool(self._header["refresh_due"])

    @property
    def last_report_at(self) -> float:
        """The Unix time of the last accepted report, or of the cell's loading if there was none.

        The metrics and the status use it to show a gateway that has gone silent.
        """
        return float(self._header["last_report_at"])

    def decision_times(self) -> Timings:
        """A copy of the histogram in which the kernels count the time from reading a report to having its answer.

        The metrics export it as `swim_decision_seconds`, so that an operator can see whether decisions fit in a slot.
        "decision_counts" has the number of decisions in each bucket of duration, and "decision_seconds" is the sum of
        all their durations, both since the cell was loaded. The caller holds the lock, so that the two agree.
        """
        return Timings(tuple(self._header["decision_counts"].tolist()), float(self._header["decision_seconds"]))


class SchedulingRpc:
    """The tables that the kernels need to parse the requests and write the responses of one RPC that decides slots."""

    def __init__(self, name: str) -> None:
        """Derive the tables from the proto file's descriptor of the RPC `name`.

        `schema` has a column for each field of a request. `report_columns` lists the column of each field of `Columns`,
        and last that of the report itself. `tags` are the protobuf tags of the response's fields.
        """
        method = pb.DESCRIPTOR.services_by_name["SchedulerService"].methods_by_name[name]
        self.is_stream = method.client_streaming
        # These two lists have limits of their own on their length: the earlier slots in which the gateway made its own
        # grants, and its measurements of link quality. A request that exceeds a limit is refused before it is stored.
        limits = {"report.substitutions": size_limits.SUBSTITUTIONS, "report.quality": size_limits.REQUEST_ENTRIES}
        # A cell's definition comes only when a stream opens, and is left for protobuf to parse.
        self.schema = Schema(method.input_type, limits, opaque=["definition"])
        self.report_columns = np.array([self.schema.paths.index(path) for path in (*_REPORT_PATHS, "report")])
        self.tags = response_tags(method.output_type)


STREAM = SchedulingRpc("Schedule")
UNARY = SchedulingRpc("ScheduleSlot")


class Opening(NamedTuple):
    """What the first request of a stream says, apart from its report. A unary call has only the first two fields."""

    cell: str
    has_report: bool
    gateway_id: int = 0  # a random number that identifies the gateway, or 0 if it gave none
    resumes: bool = False  # The gateway is only reconnecting, and must not take the cell from another gateway.
    only_updates: bool = False  # The stream only applies `definition`, and does not take the cell over.
    definition: bytes | None = None  # a serialized Cell message


class Answerer:
    """Answers the requests of one stream or unary call. One thread at a time may use it, but any may call `stop`."""

    def __init__(self, rpc: SchedulingRpc) -> None:
        """Allocate the buffers that all requests reuse, since kernels cannot allocate. `rpc` is STREAM or UNARY."""
        self._rpc = rpc
        self._reader = Reader(rpc.schema, _REPORT_BUFFER_WORDS)
        # `header` has the stream's flags, and what the kernels note of the last request. `spans` has room for the
        # address and the length of each list of a report.
        self._arrays = StreamArrays(
            header=np.zeros(1, STREAM_HEADER),
            report_columns=rpc.report_columns,
            spans=np.empty(2 * len(_REPORT_PATHS), np.int64),
            scratch=np.empty(_SCRATCH_WORDS, np.int64),
            tags=rpc.tags,
            response=np.empty(MAX_RESPONSE_BYTES, np.uint8),  # Only the pages that are used take memory.
        )
        self._header = self._arrays.header[0]

    @property
    def slot(self) -> int | None:
        """The slot number of the last request, or None if that request had no readable report.

        Rejections and log lines name it.
        """
        return int(self._header["slot"]) if self._header["has_report"] else None

    def open(self, request: bytes) -> Opening:
        """Read how a first request opens its stream or call, and note whether it restarts the numbering of slots.

        Its report, if it has one, is not applied. Raises DecodeError if the bytes are not a request.

        A gateway sets `restart_slots` to have its first accepted report follow the cell's last slot, whatever its
        number.
        """
        reader = self._reader
        if read(reader.arrays, as_array(request)) == UNREADABLE:
            raise DecodeError
        self._header["restart_slots"] = bool(reader.last("restart_slots"))
        cell = reader.text("cell", request)
        has_report = bool(reader.last("report"))
        if not self._rpc.is_stream:
            return Opening(cell, has_report)
        return Opening(
            cell,
            has_report,
            gateway_id=reader.last("gateway_id"),
            resumes=bool(reader.last("resumes")),
            only_updates=bool(reader.last("only_updates")),
            definition=reader.content("definition", request),
        )

    def stop(self) -> None:
        """Keep all further reports from being applied. A report that is being decided right now is finished.

        It is called when the stream ends, as when a newer stream takes its cell over.
        """
        self._header["stopped"] = 1

    def try_fast_answer(self, cell: SharedCell, request: bytes) -> bytes | None:
        """The response if the fast path can give it, else None with the cell unchanged. The caller holds the lock.

        The event loop uses this, and leaves whatever is slow to `answer` on another thread.
        """
        if self._decide(cell, self._reader, request) == ANSWERED:
            return self.response()
        return None

    def answer(self, cell: SharedCell, request: bytes) -> bytes | None:
        """The response to any request, or None after `stop`. A bad request raises ReportError.

        If the kernel lacks room for the report or for new sources, this makes the room and tries again. The caller
        holds the cell's lock, and has already run any refresh that the cell must wait for.
        """
        reader = self._reader
        while True:
            status = self._decide(cell, reader, request)
            if status == ANSWERED:
                return self.response()
            if status == STOPPED:
                return None
            if status == BUFFER_TOO_SMALL:
                reader = reader.enlarged()
            elif status == ENGINE_REFUSED:
                self._grow_cell_or_raise(cell, reader)
            elif status == UNREADABLE:
                raise ReportError(ReportErrorCode.MALFORMED, "the request is not a ScheduleRequest")
            elif status == NO_REPORT:
                raise ReportError(ReportErrorCode.MALFORMED, "the request has no report")
            else:  # The only status left is that the request has more values than a size limit allows.
                raise ReportError(ReportErrorCode.LIMIT, str(reader.limit_error()))

    def _grow_cell_or_raise(self, cell: SharedCell, reader: Reader) -> None:
        """Act on the engine's refusal of the last report: enlarge a cell that lacks room, or raise the ReportError."""
        report = Columns(*map(reader.values, _REPORT_PATHS))._replace(slot=self.slot)
        # The engine's refusal is a fault's code, and two numbers that locate the bad entry or give the room needed.
        # `handle_refusal` raises for a bad report, and otherwise replaces the state with a larger one.
        fault, column, position = self._header["fault"].tolist()
        cell.core.handle_refusal(fault, column, position, report)
        cell.sync_arrays()

    def reject(self, error: ReportError) -> bytes:
        """The response that tells a stream of a bad report. For a unary call this raises, to set its status."""
        if not self._rpc.is_stream:
            raise InputError(f"REJECTION_CODE_{error.code.name}: {error}")
        return self.rejection_response(error)

    def rejection_response(self, error: ReportError) -> bytes:
        """A serialized ScheduleResponse that rejects the last request's report for this error."""
        rejection = pb.Rejection(slot=self.slot or 0, code=pb.RejectionCode.ValueType(error.code), message=str(error))
        return pb.ScheduleResponse(rejection=rejection).SerializeToString()

    def response(self) -> bytes:
        """A copy of the serialized response that holds the last assignment."""
        # The kernel fills the buffer backwards from its end, and notes where the response starts.
        return self._arrays.response[self._header["response_start"] :].tobytes()

    def answer_packets(
        self, cell: SharedCell, connection: socket.socket, wakeup_fd: int, packet: Bytes, poll_seconds: float
    ) -> tuple[bool, int]:
        """Answer a socket's requests on the fast path, until one needs Python. The caller must not hold the lock.

        Requests are received into `packet`, and each wait for one begins with `poll_seconds` of busy polling. The
        eventfd `wakeup_fd` is signalled when a refresh is due.

        Returns whether the last request was decided, in which case only sending its response failed; and what the last
        `recv` returned, which is the length of the request in `packet`, or −1 for an error.
        """
        kernels = cell.kernels
        try:
            return kernels.answer_packets(  # type: ignore[no-any-return]
                self._arrays,
                self._reader.arrays,
                cell.arrays,
                kernels.types,
                packet,
                connection.fileno(),
                wakeup_fd,
                poll_seconds,
            )
        finally:
            # The kernel sets "holds_lock" while it has the cell's lock, so the flag is still set if it raised then.
            # It can raise only if numba's bounds checks are on.
            if self._header["holds_lock"]:
                cell.mutex.release()

    def _decide(self, cell: SharedCell, reader: Reader, request: bytes) -> int:
        """Run the fast path on one request. Returns ANSWERED, or the status that says why the cell is unchanged."""
        kernels = cell.kernels
        status: int = kernels.decide(self._arrays, reader.arrays, cell.arrays, kernels.types, as_array(request))
        return status


class _Kernels(NamedTuple):
    """The functions of `slot_kernels.py`, compiled for exact types so that a call skips numba's dispatch."""

    types: tuple[Any, Any, Any]  # the numba types of the engine's state, its index table and a report
    run_slot_address: int  # where the engine's compiled slot function is
    store_state: Any  # writes the addresses and shapes of a state's arrays into the kernels' view of a cell
    store_table: Any  # does the same for an index table
    decide: Any
    answer_packets: Any


@functools.cache
def compile_kernels(state_type: Any, table_type: Any) -> _Kernels:
    """Compile the kernels for these numba types, or load them from the disk cache.

    All cells have the same types, so the work is done once in a process.
    """
    report_type = numba.typeof(EXAMPLE_COLUMNS)
    types = state_type, table_type, report_type
    # The engine's `run_slot` takes those three, and whether the report restarts the numbering of slots.
    run_slot_address = address_of(run_slot, (*types, numba.boolean))
    # Only the types of these example arguments matter.
    answerer = Answerer(STREAM)
    cell = _new_cell_arrays(state_type, table_type)
    examples = answerer._arrays, answerer._reader.arrays, cell, types, as_array(b"")
    block_type = numba.typeof(cell.state)
    store_value: Any = slot_kernels.store_value
    return _Kernels(
        types=types,
        run_slot_address=run_slot_address,
        store_state=store_value.compile((block_type, state_type)),
        store_table=store_value.compile((block_type, table_type)),
        decide=specialize(slot_kernels.decide, *examples),
        answer_packets=specialize(slot_kernels.answer_packets, *examples, 0, 0, 0.0),
    )


def _new_cell_arrays(state_type: Any, table_type: Any) -> CellArrays:
    """A blank view of a cell, with room for the addresses and shapes of a state and a table of these numba types."""

    def block_for(value_type: Any) -> Ints:
        """Enough words for the addresses and shapes of a value of this type, whose bytes `size_of` counts."""
        return np.zeros(system.size_of(value_type) // WORD_BYTES + 1, np.int64)

    return CellArrays(np.zeros(1, CELL_HEADER), block_for(state_type), block_for(table_type))
