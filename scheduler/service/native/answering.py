"""From a request's bytes to its response's bytes: the one path of a slot, for both transports and the unary call.

The kernel `_decide` reads the request, runs the engine's slot and writes the response. It does what is *usual*. For
anything else, such as a bad report or a cell that must grow, it changes nothing, and `Answerer.any_answer` steps in.

A socket's thread stays inside a kernel for hours, while others replace the cell's arrays. So a kernel takes no arrays
of the cell as arguments: it loads them, for each slot, from a `SharedCell`. That is safe because both sides touch a
`SharedCell` only in the cell's turn, and because it keeps alive whatever it points to.
"""

import bisect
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
from scheduler.jit.calls import address_of, call_at
from scheduler.jit.kernel import Ints, Records, kernel, specialize
from scheduler.model import size_limits
from scheduler.model.checks import VALID
from scheduler.model.messages import Columns
from scheduler.service.native.capture import TAPE, Tape, copy_to_tape
from scheduler.service.native.reader import NO_BUFFER, READ, UNREADABLE, Bytes, Parts, Reader, Schema, as_array, read
from scheduler.service.native.writer import LONGEST_RESPONSE, tags_of, write_response
from scheduler.v1 import scheduler_pb2 as pb

# Where the members of `Columns` are in a Report, unless they have the same name there.
_PATHS = {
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
_REPORT_PATHS = [f"report.{_PATHS.get(name, name)}" for name in Columns._fields]
_SLOT = Columns._fields.index("slot")
_USUAL_ENTRIES = 2**16  # a larger report gets a buffer of its own, for one slot

# Why `_decide` returns, beside the reader's reasons.
_ANSWERED, _STOPPED, _NOT_A_REPORT, _REFUSED, _MUST_REFRESH = range(-5, 0)

TIME_BOUNDS = (
    *(step / 10**power for power in (5, 4, 3) for step in (1, 1.5, 2, 3, 5, 7.5)),
    0.01,
    0.03,
    0.1,
    0.3,
    1.0,
    3.0,
)
_NO_SIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))
_TRUE_LENGTH, _NO_WAIT = int(socket.MSG_TRUNC), int(socket.MSG_DONTWAIT)


class Timings(NamedTuple):
    """A histogram over TIME_BOUNDS."""

    counts: tuple[int, ...] = (0,) * (len(TIME_BOUNDS) + 1)
    total: float = 0.0

    def plus(self, seconds: float) -> "Timings":
        bucket = bisect.bisect_left(TIME_BOUNDS, seconds)
        return Timings(
            tuple(count + (place == bucket) for place, count in enumerate(self.counts)), self.total + seconds
        )


_CELL = np.dtype(
    [
        ("mutex", np.uintp),
        ("run_slot", np.uintp),
        ("waits", np.int64),  # for its refreshes
        ("watching", np.int64),  # for the end of the epoch
        ("refresh_due", np.int64),
        ("turns", np.int64),  # that Python has had
        ("answers", np.int64),
        ("last_report_at", np.float64),
        ("seconds", np.float64),
        ("tape", TAPE),
        ("counts", np.int64, len(TIME_BOUNDS) + 1),
    ]
)
_STREAM = np.dtype(
    [
        ("stopped", np.int64),
        ("restart_slots", np.int64),  # until a report is accepted
        ("in_turn", np.int64),  # `_answer_packets` has the cell's turn
        ("has_slot", np.int64),
        ("slot", np.uint64),  # of the last report
        ("first", np.int64),  # where the last response starts
        ("fault", np.int64, 3),  # what `run_slot` returned
    ]
)


class _Cell(NamedTuple):
    head: Records  # _CELL
    state: Ints  # blocks for `system.store`
    table: Ints


class _Stream(NamedTuple):
    head: Records  # _STREAM
    members: Ints  # the reader's column for each member of `Columns`, and then that of the report itself
    spans: Ints  # for `system.views`
    words: Ints  # four, for the C library to read or fill
    tags: Ints
    response: Bytes


class SharedCell:
    """A cell as kernels see it. Only `answers` and `refresh_due` may be read outside its turn."""

    def __init__(self, core: Core, mutex: system.Mutex, recorded: bool = False) -> None:
        self.core, self.mutex = core, mutex
        self.kernels = kernels_for(numba.typeof(core.state), numba.typeof(core.table))
        self.parts = _new_cell(*self.kernels.types[:2])
        self._head = head = self.parts.head[0]
        head["mutex"], head["run_slot"], head["last_report_at"] = mutex.address, self.kernels.run_slot, time.time()
        self.tape = Tape(head["tape"], core) if recorded else None
        self._state: object = None
        self._table: object = None

    def follow(self, is_refreshing: bool) -> None:
        """Catch up with the core. Every turn that Python has on it must end with this."""
        core, head = self.core, self._head
        self.follow_arrays()
        waits = head["waits"] = core.cell.wait_for_refresh
        # While one refresh is under way the next cannot begin, so nobody need be told that it is due.
        watching = head["watching"] = waits or not is_refreshing
        head["refresh_due"] = watching and core.refresh_due
        head["turns"] += 1

    def follow_arrays(self) -> None:
        core = self.core
        if self._state is not core.state:
            self._state = core.state
            self.kernels.store_state(self.parts.state, core.state)
        if self._table is not core.table:
            self._table = core.table
            self.kernels.store_table(self.parts.table, core.table)

    @property
    def answers(self) -> int:
        return int(self._head["answers"])

    @property
    def refresh_due(self) -> bool:
        return bool(self._head["refresh_due"])

    @property
    def last_report_at(self) -> float:
        return float(self._head["last_report_at"])

    def decision_times(self) -> Timings:
        return Timings(tuple(self._head["counts"].tolist()), float(self._head["seconds"]))


class Method:
    """The messages of one of the two RPCs that schedule."""

    def __init__(self, name: str) -> None:
        method = pb.DESCRIPTOR.services_by_name["SchedulerService"].methods_by_name[name]
        self.is_stream = method.client_streaming
        most = {"report.substitutions": size_limits.SUBSTITUTIONS, "report.quality": size_limits.REQUEST_ENTRIES}
        self.schema = Schema(method.input_type, most, opaque=["definition"])
        self.members = np.array([self.schema.paths.index(path) for path in (*_REPORT_PATHS, "report")])
        self.tags = tags_of(method.output_type)


STREAM, UNARY = Method("Schedule"), Method("ScheduleSlot")


class Opening(NamedTuple):
    cell: str
    has_report: bool
    gateway_id: int = 0
    resumes: bool = False
    only_updates: bool = False
    definition: bytes | None = None  # a Cell message


class Answerer:
    """One stream's or call's side of the path. It belongs to one thread at a time, but any may call `stop`."""

    def __init__(self, method: Method) -> None:
        self._method, self._reader = method, Reader(method.schema, _USUAL_ENTRIES)
        spans, words = np.empty(2 * len(_REPORT_PATHS), np.int64), np.empty(4, np.int64)
        response = np.empty(LONGEST_RESPONSE, np.uint8)  # only the pages that are used take memory
        self._parts = _Stream(np.zeros(1, _STREAM), method.members, spans, words, method.tags, response)
        self._head = self._parts.head[0]

    @property
    def slot(self) -> int | None:
        """That of the last request, if it had a report."""
        return int(self._head["slot"]) if self._head["has_slot"] else None

    def open(self, request: bytes) -> Opening:
        """Read a first request, but leave its report for later."""
        reader = self._reader
        if read(reader.parts, as_array(request)) == UNREADABLE:
            raise DecodeError
        self._head["restart_slots"] = bool(reader.last("restart_slots"))
        opening = Opening(reader.text("cell", request), bool(reader.last("report")))
        if not self._method.is_stream:
            return opening
        flags = bool(reader.last("resumes")), bool(reader.last("only_updates"))
        return Opening(*opening[:2], reader.last("gateway_id"), *flags, reader.content("definition", request))

    def stop(self) -> None:
        """Apply no report that has not begun."""
        self._head["stopped"] = 1

    def usual_answer(self, cell: SharedCell, request: bytes) -> bytes | None:
        """In the cell's turn. None means that nothing was done."""
        return self.response() if self._decide(cell, self._reader, request) == _ANSWERED else None

    def any_answer(self, cell: SharedCell, request: bytes) -> bytes | None:
        """In the cell's turn, with no refresh to wait for. Raises ReportError, or returns None after `stop`."""
        reader = self._reader
        while (status := self._decide(cell, reader, request)) != _ANSWERED:
            if status == _STOPPED:
                return None
            if status == NO_BUFFER:
                reader = reader.enlarged()
            elif status == _REFUSED:
                report = Columns(*map(reader.values, _REPORT_PATHS))._replace(slot=self.slot)
                cell.core.mend(*self._head["fault"].tolist(), report)  # type: ignore[call-arg]
                cell.follow_arrays()
            elif status == UNREADABLE:
                raise ReportError(ReportErrorCode.MALFORMED, "the request is not a ScheduleRequest")
            elif status == _NOT_A_REPORT:
                raise ReportError(ReportErrorCode.MALFORMED, "the request has no report")
            else:
                raise ReportError(ReportErrorCode.LIMIT, str(reader.excess()))
        return self.response()

    def refusal(self, error: ReportError) -> bytes:
        """A stream is told in a response, and a unary call by its status."""
        if not self._method.is_stream:
            raise InputError(f"REJECTION_CODE_{error.code.name}: {error}")
        return self.rejection(error)

    def rejection(self, error: ReportError) -> bytes:
        rejection = pb.Rejection(slot=self.slot or 0, code=pb.RejectionCode.ValueType(error.code), message=str(error))
        return pb.ScheduleResponse(rejection=rejection).SerializeToString()

    def response(self) -> bytes:
        """The last assignment."""
        return self._parts.response[self._head["first"] :].tobytes()

    def answer_packets(
        self, cell: SharedCell, connection: socket.socket, bell: int, packet: Bytes, poll: float
    ) -> tuple[bool, int]:
        """Outside the cell's turn: answer for as long as all is usual, and ring the eventfd `bell` after each epoch.

        Each wait for a packet begins with `poll` seconds of asking without sleeping.
        Returns what `recv` last did, after whether that packet was answered and only `send` failed.
        """
        kernels = cell.kernels
        try:
            return kernels.answer_packets(  # type: ignore[no-any-return]
                self._parts, self._reader.parts, cell.parts, kernels.types, packet, connection.fileno(), bell, poll
            )
        finally:
            # Only a kernel with bounds checks on can raise.
            if self._head["in_turn"]:
                cell.mutex.release()

    def _decide(self, cell: SharedCell, reader: Reader, request: bytes) -> int:
        kernels = cell.kernels
        return kernels.decide(self._parts, reader.parts, cell.parts, kernels.types, as_array(request))  # type: ignore[no-any-return]


class _Kernels(NamedTuple):
    types: tuple[Any, ...]  # of the state, the table and the report
    run_slot: int
    store_state: Any
    store_table: Any
    decide: Any
    answer_packets: Any


@functools.cache
def kernels_for(state: Any, table: Any) -> _Kernels:
    """All cells have the same types, so this runs once."""
    report = numba.typeof(EXAMPLE_COLUMNS)
    address = address_of(run_slot, (state, table, report, numba.boolean))
    types, answerer, cell = (state, table, report), Answerer(STREAM), _new_cell(state, table)
    examples = answerer._parts, answerer._reader.parts, cell, types, as_array(b"")
    store_state, store_table = (_store.compile((numba.typeof(cell.state), each)) for each in (state, table))  # type: ignore[attr-defined]
    decide, answer_packets = specialize(_decide, *examples), specialize(_answer_packets, *examples, 0, 0, 0.0)
    return _Kernels(types, address, store_state, store_table, decide, answer_packets)


def _new_cell(state: Any, table: Any) -> _Cell:
    return _Cell(np.zeros(1, _CELL), *(np.zeros(system.size_of(each) // 8 + 1, np.int64) for each in (state, table)))


@kernel
def _store(block: Ints, content: Any) -> None:
    system.store(block, content)


@kernel
def _decide(stream: _Stream, reader: Parts, cell: _Cell, types: Any, request: Bytes) -> int:
    ours, shared = stream.head[0], cell.head[0]
    if ours["stopped"]:
        return _STOPPED
    if shared["waits"] and shared["refresh_due"]:
        return _MUST_REFRESH
    started, status = system.seconds(system.STEADY_CLOCK, stream.words), read(reader, request)
    ours["has_slot"] = status != UNREADABLE and reader.columns[stream.members[-1]]["count"] > 0
    slot = ours["slot"] = reader.columns[stream.members[_SLOT]]["last"]
    if status != READ or not ours["has_slot"]:
        return _NOT_A_REPORT if status == READ else status

    for member in range(len(stream.members) - 1):
        column = reader.columns[stream.members[member]]
        stream.spans[2 * member] = np.int64(reader.buffer.ctypes.data) + 8 * column["start"]
        stream.spans[2 * member + 1] = np.int64(slot) if member == _SLOT else column["count"]
    state, table = system.load(cell.state, types[0]), system.load(cell.table, types[1])
    arguments = state, table, system.views(types[2], stream.spans), ours["restart_slots"] != 0
    result = call_at(shared["run_slot"], arguments)
    if result[0] != VALID:
        ours["fault"][0], ours["fault"][1], ours["fault"][2] = result
        return _REFUSED
    _, epoch_over, entry = result
    restarted, ours["restart_slots"] = ours["restart_slots"], 0
    answers, row = state.answers, len(state.counts) if state.policy[0]["candidates"] else 0
    grants, count, listed = (
        answers.grants[entry],
        answers.counts[entry],
        answers.candidates[entry][: answers.listed[entry]],
    )
    ours["first"] = write_response(
        stream.tags, slot, grants, count, listed, answers.worths[entry], row, stream.response
    )

    seconds = system.seconds(system.STEADY_CLOCK, stream.words) - started
    bucket = 0
    for bound in TIME_BOUNDS:
        bucket += seconds > bound
    shared["counts"][bucket] += 1
    shared["seconds"] += seconds
    shared["last_report_at"] = system.seconds(system.WALL_CLOCK, stream.words)
    if shared["tape"]["address"]:
        copy_to_tape(shared["tape"], stream.words, restarted, request, stream.response[ours["first"] :])
    shared["refresh_due"] |= epoch_over & shared["watching"]
    shared["answers"] += 1
    return _ANSWERED


@kernel
def _answer_packets(
    stream: _Stream, reader: Parts, cell: _Cell, types: Any, packet: Bytes, connection: int, bell: int, poll: float
) -> tuple[bool, int]:
    ours, shared, rung_at = stream.head[0], cell.head[0], -1
    while True:
        until = system.seconds(system.STEADY_CLOCK, stream.words) + poll
        while True:
            polls = system.seconds(system.STEADY_CLOCK, stream.words) < until
            length = system.recv(connection, packet.ctypes.data, len(packet), _TRUE_LENGTH + polls * _NO_WAIT)
            if length >= 0 or not polls:
                break
        if not 0 < length <= len(packet):
            return False, length
        system.lock(shared["mutex"])
        ours["in_turn"] = 1
        status = _decide(stream, reader, cell, types, packet[:length])
        # One ring is enough until Python has had a turn.
        turns, due = shared["turns"], shared["refresh_due"]
        ours["in_turn"] = 0
        system.unlock(shared["mutex"])
        if status != _ANSWERED:
            return False, length
        response = stream.response[ours["first"] :]
        sent = system.send(connection, response.ctypes.data, len(response), _NO_SIGNAL)
        if due and turns != rung_at:
            rung_at, stream.words[0] = turns, 1
            system.write(bell, stream.words.ctypes.data, 8)
        if sent < 0:
            return True, length
