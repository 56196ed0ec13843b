"""A *tape*: the requests and responses of one cell as they went over the wire, on their way to a file.

Each entry is a HEAD, the request and the response, padded to whole words. Copying that is all that a slot pays.
"""

import contextlib
import struct
from collections.abc import Iterator

from google.protobuf.message import DecodeError

from scheduler.recording.format import Kind
from scheduler.v1 import scheduler_pb2 as pb

# Nanoseconds since 1970, whether the report restarts the numbering, and the lengths of the request and the response.
HEAD = struct.Struct("=4q")
WORD = 8
_RESTART = pb.RecordingMark(restarts_slots=True).SerializeToString()


def messages_on(tape: bytes) -> Iterator[tuple[Kind, int, bytes]]:
    """The unary call's messages have the same field numbers as a stream's."""
    start = 0
    while start < len(tape):
        nanoseconds, restarts, asked, answered = HEAD.unpack_from(tape, start)
        middle = start + HEAD.size + asked
        request, response = (
            tape[start + HEAD.size : middle],
            pb.ScheduleResponse.FromString(tape[middle : middle + answered]),
        )
        start = middle + answered + -(asked + answered) % WORD
        if response.HasField("rejection"):
            with contextlib.suppress(DecodeError):
                yield Kind.REJECTED_REPORT, nanoseconds, _report_in(request)
            yield Kind.REJECTION, nanoseconds, response.rejection.SerializeToString()
            continue
        if restarts:
            yield Kind.MARK, nanoseconds, _RESTART
        # Protobuf refuses a few requests that the server's reader takes, such as one whose cell is not UTF-8.
        with contextlib.suppress(DecodeError):
            yield Kind.REPORT, nanoseconds, _report_in(request)
            yield Kind.ASSIGNMENT, nanoseconds, response.assignment.SerializeToString()


def _report_in(request: bytes) -> bytes:
    return pb.ScheduleSlotRequest.FromString(request).report.SerializeToString()
