"""Turns a stream's responses and a call's gRPC status into assignments and errors, and checks a request's size.

A *stream* is the long-lived call on which a base station sends a *report* (the slot to decide, and feedback) and gets
an *assignment* (the slot's grants). If the scheduler *rejects* a bad report, the stream stays open.

A server of a later release may send kinds of responses and rejection codes that are unknown here. None of them is
mistaken for an assignment.
"""

from google.protobuf.message import DecodeError

from scheduler.errors import InputError, ReportError, ReportErrorCode, ServiceError
from scheduler.model.messages import Assignment
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

_REJECTION_PREFIX = "REJECTION_CODE_"


def check_size(request: bytes, max_bytes: int) -> None:
    """Raise ReportError if an encoded request exceeds `max_bytes`, the largest message that its stream carries.

    It is called before sending, because such a request would otherwise break the stream.
    """
    if len(request) > max_bytes:
        raise ReportError(
            ReportErrorCode.LIMIT,
            f"the report takes {len(request):,} bytes, and a message of this stream at most {max_bytes:,}; "
            "spread its lists over several reports",
        )


def read_answer(packet: bytes) -> Assignment | None:
    """Decode one response of a stream, and return its assignment.

    Returns None for the response that confirms the stream's opening, and for an unknown kind. A rejected report raises
    ReportError, and a response that ends the stream raises the error for its status.
    """
    try:
        response = pb.ScheduleResponse.FromString(packet)
    except DecodeError:
        raise ServiceError("INTERNAL", "the scheduler sent something that is not a ScheduleResponse") from None
    kind = response.WhichOneof("result")
    if kind == "assignment":
        return wire.assignment_from_proto(response.assignment)
    if kind == "rejection":
        code = int(response.rejection.code)
        message = response.rejection.message
        if code in list(ReportErrorCode):
            raise ReportError(ReportErrorCode(code), message)
        # A later release has added this code.
        raise ReportError(ReportErrorCode.MALFORMED, f"{message} (rejection code {code})")
    if kind == "ended":
        raise error_from_status(response.ended.status or "UNKNOWN", response.ended.message)
    return None


def error_from_status(status: str, details: str) -> InputError | ServiceError:
    """The error for a gRPC status name and its message: an InputError for INVALID_ARGUMENT, and else a ServiceError.

    Callers thus see this package's errors on either transport, and can tell bad input from a failing service. The
    message for a rejected report starts with its code, as in "REJECTION_CODE_STALE_SLOT: ...". That gives a
    ReportError, with the code MALFORMED if the real one is unknown here.
    """
    if status != "INVALID_ARGUMENT":
        return ServiceError(status, details or status)
    prefix, _, message = details.partition(": ")
    code_name = prefix.removeprefix(_REJECTION_PREFIX)
    if code_name in ReportErrorCode.__members__:
        return ReportError(ReportErrorCode[code_name], message)
    if prefix.startswith(_REJECTION_PREFIX):
        return ReportError(ReportErrorCode.MALFORMED, details)
    return InputError(details)
