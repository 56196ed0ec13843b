"""The kernels that answer a slot, and the memory that they share with Python. `answering.py` is their Python side.

A *cell* is the sources and channels of one base station. On a *stream*, each request brings a *report* (the slot to
decide, and feedback), and its response brings the *assignment* (the slot's grants). The *engine* is the scheduling
algorithm (scheduler/engine/), and its *state* is the arrays that hold all it knows of one cell.

A *kernel* is a function compiled by numba, which runs without the GIL and cannot allocate. `decide` parses a request,
has the engine decide the slot, and serializes the response. It is the *fast path*: for anything out of the ordinary,
such as a bad report or a cell that must grow, it leaves the cell unchanged and returns a status for Python to act on.

A socket's thread stays inside `answer_packets` for hours, while Python replaces the cell's arrays. So `answer_packets`
and `decide` do not take those arrays as arguments. Python calls `store_value` to write their addresses into
`CellArrays`, and `decide` loads them for each slot. Both sides do so only while they hold the cell's lock.

The *index table* holds the sources' precomputed scores by age, and a *refresh* recomputes it at the end of each
*epoch*, which is usually some tens of slots. The kernels only signal that a refresh is due, and Python starts it.
"""

import socket
from typing import Any, NamedTuple

import numpy as np

from scheduler.jit import system
from scheduler.jit.calls import call_at
from scheduler.jit.kernel import Ints, Records, inlined, kernel
from scheduler.model.checks import VALID
from scheduler.model.messages import Columns
from scheduler.service.native.capture import CAPTURE_HEADER, capture_slot
from scheduler.service.native.reader import STORED, UNREADABLE, WORD_BYTES, Bytes, ReaderArrays, read
from scheduler.service.native.timings import TIME_BOUNDS
from scheduler.service.native.writer import write_response

# The statuses of `decide`. They are negative because it also passes on those of `reader.read`, which are not.
ANSWERED = -5
STOPPED = -4  # The stream has been ended.
NO_REPORT = -3  # The request is readable, but has no report.
ENGINE_REFUSED = -2  # The report is invalid, or the cell must grow first. The stream's "fault" says which.
MUST_REFRESH = -1  # A refresh is due, and this cell is set to decide no slot until it is done.

# `Columns` is the engine's form of a report. Its field `slot` is a number, and all its other fields are arrays.
_SLOT_FIELD = Columns._fields.index("slot")

_MSG_NOSIGNAL = int(getattr(socket, "MSG_NOSIGNAL", 0))  # Sending to a closed peer fails without raising SIGPIPE.
_MSG_TRUNC = int(socket.MSG_TRUNC)  # `recv` returns a packet's full length, even if the buffer is too short for it.
_MSG_DONTWAIT = int(socket.MSG_DONTWAIT)

CELL_HEADER = np.dtype(
    [
        ("mutex", np.uintp),  # the address of the cell's lock
        ("run_slot", np.uintp),  # the address of the engine's compiled slot function
        ("waits_for_refresh", np.int64),  # whether no slot may be decided while a refresh is due
        ("may_begin_refresh", np.int64),  # whether Python could start a refresh, and so wants to hear of an epoch's end
        ("refresh_due", np.int64),  # whether the epoch is over and Python should start a refresh
        ("sync_count", np.int64),  # how often Python has brought this header up to date
        ("answer_count", np.int64),  # the reports that have been answered with an assignment
        ("last_report_at", np.float64),  # Unix time
        ("decision_seconds", np.float64),  # the sum of all decision times
        ("capture", CAPTURE_HEADER),
        ("decision_counts", np.int64, len(TIME_BOUNDS) + 1),  # the histogram of decision times
    ]
)
STREAM_HEADER = np.dtype(
    [
        ("stopped", np.int64),  # whether the stream has been ended, so that it must apply no more reports
        ("restart_slots", np.int64),  # whether the next accepted report begins a new numbering of slots
        # This is 1 while `answer_packets` holds the cell's lock. If that kernel raises, its Python caller,
        # `Answerer.answer_packets`, reads this to learn whether it must release the lock.
        ("holds_lock", np.int64),
        ("has_report", np.int64),  # whether the last request had one
        ("slot", np.uint64),  # the slot of that report
        ("response_start", np.int64),  # the last response fills `StreamArrays.response` from here to its end
        ("fault", np.int64, 3),  # what the engine's `run_slot` returned when it last refused a report
    ]
)


class CellArrays(NamedTuple):
    """A cell as the kernels see it."""

    header: Records  # one CELL_HEADER
    state: Ints  # the addresses and shapes of the arrays of the engine's state, as `system.store` writes them
    table: Ints  # the same for the index table


class StreamArrays(NamedTuple):
    """One stream or unary call as the kernels see it."""

    header: Records  # one STREAM_HEADER
    report_columns: Ints  # the reader's column for each field of `Columns`, and last the column of the report itself
    spans: Ints  # room for an address and a length for each field of `Columns`
    scratch: Ints  # four words, which calls of the C library read or fill
    tags: Ints  # the protobuf tags that `write_response` needs
    response: Bytes


@kernel
def store_value(block: Ints, value: Any) -> None:
    """Write the addresses and shapes of the arrays in `value` into `block`, from which `decide` loads them.

    `value` is the engine's state or the index table, and `block` is the matching field of `CellArrays`. Python calls
    this after it has replaced either. The arrays' contents are not copied, so the caller must keep them alive. This
    wrapper exists because only a kernel can call `system.store`.
    """
    system.store(block, value)


@kernel
def decide(stream: StreamArrays, reader: ReaderArrays, cell: CellArrays, types: Any, request: Bytes) -> int:
    """Decide the slot of one serialized request. The caller holds the cell's lock.

    `types` holds the numba types of the engine's state, its index table and a report. Returns ANSWERED once the
    response is in `stream.response`. Any other status, ours or the reader's, means that the cell is unchanged.
    """
    stream_header = stream.header[0]
    cell_header = cell.header[0]
    if stream_header["stopped"]:
        return STOPPED
    if cell_header["waits_for_refresh"] and cell_header["refresh_due"]:
        return MUST_REFRESH
    started = system.seconds(system.STEADY_CLOCK, stream.scratch)

    # The reader parses the request into a *column* for each protobuf field. A column's "count" is its number of values.
    # For a field that is not a list, "last" is its value: if it is sent twice, protobuf keeps the last.
    status = read(reader, request)
    # The slot is noted even if the request is refused, because the rejection names it.
    slot = reader.columns[stream.report_columns[_SLOT_FIELD]]["last"]
    stream_header["slot"] = slot
    stream_header["has_report"] = status != UNREADABLE and reader.columns[stream.report_columns[-1]]["count"] > 0
    if status != STORED:
        return status
    if not stream_header["has_report"]:
        return NO_REPORT

    _locate_report(reader, stream.report_columns, slot, stream.spans)
    # These rebuild the report, the state and the table from the addresses of their arrays, without copying the arrays.
    report = system.views(types[2], stream.spans)
    state = system.load(cell.state, types[0])
    table = system.load(cell.table, types[1])
    restart_slots = stream_header["restart_slots"]
    # `run_slot` applies the report and decides the slot. It returns VALID, whether the epoch is over, and an entry of
    # `state.answers`. If it refuses the report, it returns a fault's code and two numbers for Python to interpret.
    result = call_at(cell_header["run_slot"], (state, table, report, restart_slots != 0))
    if result[0] != VALID:
        stream_header["fault"][0], stream_header["fault"][1], stream_header["fault"][2] = result
        return ENGINE_REFUSED
    _, epoch_over, entry = result
    stream_header["restart_slots"] = 0

    # The engine keeps its last few assignments in `answers`, and this slot's is at `entry`. There, `counts` has the
    # number of its grants, and `listed` the number of its candidates.
    answers = state.answers
    candidates = answers.candidates[entry][: answers.listed[entry]]
    # A cell may be set to list *candidates*, its best sources, for a MAC that chooses its own grants. Each has a
    # *worth*, or score, for each type of channel. `state.counts` has one entry for each type.
    worths_per_candidate = len(state.counts) if state.policy[0]["candidates"] else 0
    response_start = write_response(
        stream.tags,
        slot,
        answers.grants[entry],
        answers.counts[entry],
        candidates,
        answers.worths[entry],
        worths_per_candidate,
        stream.response,
    )
    stream_header["response_start"] = response_start

    _count_decision_time(cell_header, system.seconds(system.STEADY_CLOCK, stream.scratch) - started)
    # This leaves the wall clock's reading in `stream.scratch`, from where `capture_slot` takes it.
    cell_header["last_report_at"] = system.seconds(system.WALL_CLOCK, stream.scratch)
    # A cell that is being recorded has a capture buffer, which gets a copy of the request and the response.
    if cell_header["capture"]["address"]:
        capture_slot(cell_header["capture"], stream.scratch, restart_slots, request, stream.response[response_start:])
    if epoch_over and cell_header["may_begin_refresh"]:
        cell_header["refresh_due"] = 1
    cell_header["answer_count"] += 1
    return ANSWERED


@inlined
def _locate_report(reader: ReaderArrays, report_columns: Ints, slot: np.uint64, spans: Ints) -> None:
    """Fill `spans` with the address and the length of each list of the report that the reader has just parsed.

    From these, `system.views` makes a `Columns` whose arrays lie in the reader's buffer, so that nothing is copied. For
    a field that is a number it takes the length as the value, so the slot number goes there.
    """
    buffer_address = np.int64(reader.buffer.ctypes.data)
    for field in range(len(report_columns) - 1):
        column = reader.columns[report_columns[field]]
        spans[2 * field] = buffer_address + WORD_BYTES * column["start"]
        spans[2 * field + 1] = column["count"]
    spans[2 * _SLOT_FIELD + 1] = np.int64(slot)


@inlined
def _count_decision_time(cell_header: np.void, seconds: float) -> None:
    """Add one duration to the cell's histogram of decision times.

    TIME_BOUNDS are the buckets' rising upper bounds, in seconds. The metrics show the histogram.
    """
    bucket = 0
    for upper_bound in TIME_BOUNDS:
        if seconds > upper_bound:
            bucket += 1
    cell_header["decision_counts"][bucket] += 1
    cell_header["decision_seconds"] += seconds


@kernel
def answer_packets(
    stream: StreamArrays,
    reader: ReaderArrays,
    cell: CellArrays,
    types: Any,
    packet: Bytes,
    connection: int,
    wakeup_fd: int,
    poll_seconds: float,
) -> tuple[bool, int]:
    """Receive, decide and answer requests on the socket `connection`, until one needs Python.

    Requests are received into `packet`, after up to `poll_seconds` of busy polling. The other arguments are as in
    `decide`. It takes the cell's lock for each decision. When a refresh is due, it signals the eventfd `wakeup_fd`, on
    which the event loop listens. It returns whether the last request was decided, and what the last `recv` returned:

    - (True, length) means that only sending the response failed.
    - (False, length) means that `recv` failed (length −1), that the peer hung up or sent an empty packet (0), that the
      packet was too long, or that the request in `packet` cannot be answered on the fast path.
    """
    stream_header = stream.header[0]
    cell_header = cell.header[0]
    sync_count_at_wakeup = -1
    while True:
        length = _receive(connection, packet, poll_seconds, stream.scratch)
        if not 0 < length <= len(packet):
            return False, length

        system.lock(cell_header["mutex"])
        stream_header["holds_lock"] = 1
        status = decide(stream, reader, cell, types, packet[:length])
        sync_count = cell_header["sync_count"]
        refresh_due = cell_header["refresh_due"]
        stream_header["holds_lock"] = 0
        system.unlock(cell_header["mutex"])
        if status != ANSWERED:
            return False, length

        response = stream.response[stream_header["response_start"] :]
        sent = system.send(connection, response.ctypes.data, len(response), _MSG_NOSIGNAL)
        # `refresh_due` stays set until Python acts on it. So that not every slot wakes the event loop meanwhile, it is
        # woken again only once `sync_count` has changed. Python adds 1 to that each time it updates the cell's header.
        if refresh_due and sync_count != sync_count_at_wakeup:
            sync_count_at_wakeup = sync_count
            stream.scratch[0] = 1  # An eventfd is signalled by writing a word, which is added to its counter.
            system.write(wakeup_fd, stream.scratch.ctypes.data, WORD_BYTES)
        if sent < 0:
            return True, length


@inlined
def _receive(connection: int, packet: Bytes, poll_seconds: float, scratch: Ints) -> int:
    """Receive one packet into `packet`. Returns its full length, which may exceed the buffer's, or −1 on an error.

    It busy-polls for `poll_seconds` before it blocks, because waking a sleeping thread adds to the round trip.
    """
    poll_until = system.seconds(system.STEADY_CLOCK, scratch) + poll_seconds
    while system.seconds(system.STEADY_CLOCK, scratch) < poll_until:
        length: int = system.recv(connection, packet.ctypes.data, len(packet), _MSG_TRUNC | _MSG_DONTWAIT)
        if length >= 0:
            return length
    length = system.recv(connection, packet.ctypes.data, len(packet), _MSG_TRUNC)
    return length
