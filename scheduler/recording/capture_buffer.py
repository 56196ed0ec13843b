"""The format of a *capture buffer*, in which a server keeps one cell's requests and responses until they are written.

Each entry is an ENTRY_HEADER, then the request and the response as they went over the wire, and then padding. A slot
pays only for copying those bytes. They are parsed here, in the process that writes the recording.
"""

import contextlib
import struct
from collections.abc import Iterator

from google.protobuf.message import DecodeError

from scheduler.recording.format import Kind
from scheduler.v1 import scheduler_pb2 as pb

# Nanoseconds since 1970, whether the report restarts the slots' numbering, and the lengths of request and response.
ENTRY_HEADER = struct.Struct("=4q")
# An entry is padded to a multiple of this many bytes, a machine word.
ENTRY_ALIGNMENT = 8
_RESTART_MARK = pb.RecordingMark(restarts_slots=True).SerializeToString()


def captured_messages(buffer: bytes) -> Iterator[tuple[Kind, int, bytes]]:
    """The messages to record for a capture buffer's entries: each one's kind, time in nanoseconds, and bytes."""
    start = 0
    while start < len(buffer):
        nanoseconds, restarts_slots, request_length, response_length = ENTRY_HEADER.unpack_from(buffer, start)
        request_start = start + ENTRY_HEADER.size
        response_start = request_start + request_length
        end = response_start + response_length
        request = buffer[request_start:response_start]
        response = buffer[response_start:end]
        for kind, message in _messages_of_entry(request, response, bool(restarts_slots)):
            yield kind, nanoseconds, message
        padding = -end % ENTRY_ALIGNMENT
        start = end + padding


def _messages_of_entry(request: bytes, response: bytes, restarts_slots: bool) -> Iterator[tuple[Kind, bytes]]:
    """The kind and bytes of a report and of its assignment or rejection, after a mark if the numbering restarts."""
    # The unary call's messages have the same field numbers as a stream's, so either type parses both.
    parsed = pb.ScheduleResponse.FromString(response)
    if parsed.HasField("rejection"):
        # If the request was rejected as unreadable, only its rejection is recorded.
        with contextlib.suppress(DecodeError):
            yield Kind.REJECTED_REPORT, _report_in(request)
        yield Kind.REJECTION, parsed.rejection.SerializeToString()
        return
    if restarts_slots:
        yield Kind.MARK, _RESTART_MARK
    # Protobuf refuses a few requests that the server's own parser takes, such as one whose cell name is not UTF-8.
    with contextlib.suppress(DecodeError):
        yield Kind.REPORT, _report_in(request)
        yield Kind.ASSIGNMENT, parsed.assignment.SerializeToString()


def _report_in(request: bytes) -> bytes:
    """The serialized report of a serialized request, from a stream or a unary call."""
    return pb.ScheduleSlotRequest.FromString(request).report.SerializeToString()
