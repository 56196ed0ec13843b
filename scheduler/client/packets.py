"""What the bytes of a stream and the status of a call mean, including what only a later release may send."""

from google.protobuf.message import DecodeError

from scheduler.errors import InputError, ReportError, ReportErrorCode, ServiceError
from scheduler.model.messages import Assignment
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb


def check_size(request: bytes, largest: int) -> bytes:
    if len(request) > largest:
        raise ReportError(
            ReportErrorCode.LIMIT,
            f"the report takes {len(request):,} bytes, and a message of this stream at most {largest:,}; "
            "spread its lists over several reports",
        )
    return request


def read_answer(packet: bytes) -> Assignment | None:
    """None for a kind of response that holds no assignment. A rejection or an ending is raised."""
    try:
        response = pb.ScheduleResponse.FromString(packet)
    except DecodeError:
        raise ServiceError("INTERNAL", "the scheduler sent something that is not a ScheduleResponse") from None
    kind = response.WhichOneof("result")
    if kind == "assignment":
        return wire.assignment_from_proto(response.assignment)
    if kind == "rejection":
        code, message = int(response.rejection.code), response.rejection.message
        if code in list(ReportErrorCode):
            raise ReportError(ReportErrorCode(code), message)
        raise ReportError(ReportErrorCode.MALFORMED, f"{message} (rejection code {code})")
    if kind == "ended":
        raise from_status(response.ended.status or "UNKNOWN", response.ended.message)
    return None


def from_status(status: str, details: str) -> InputError | ServiceError:
    if status != "INVALID_ARGUMENT":
        return ServiceError(status, details or status)
    code, _, text = details.partition(": ")
    name = code.removeprefix("REJECTION_CODE_")
    if name in ReportErrorCode.__members__:
        return ReportError(ReportErrorCode[name], text)
    return InputError(details) if name == code else ReportError(ReportErrorCode.MALFORMED, details)
