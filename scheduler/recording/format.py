"""What a recording holds. It is an MCAP file of protobuf messages, which docs/recordings.md describes."""

import enum
from typing import Any

from scheduler.v1 import scheduler_pb2 as pb

VERSION = 1
# This is the name of the metadata record that follows the header and holds the version.
FORMAT = "swim-recording"
SUFFIX = ".mcap"


class Kind(enum.IntEnum):
    """The kind of a message. Each cell has an MCAP channel for each kind, whose metadata name the cell and the kind."""

    CELL = 1
    MARK = 2
    REPORT = 3
    ASSIGNMENT = 4
    REJECTED_REPORT = 5
    REJECTION = 6


# The protobuf class of each kind.
MESSAGES: dict[Kind, Any] = {
    Kind.CELL: pb.Cell,
    Kind.MARK: pb.RecordingMark,
    Kind.REPORT: pb.Report,
    Kind.ASSIGNMENT: pb.Assignment,
    Kind.REJECTED_REPORT: pb.Report,
    Kind.REJECTION: pb.Rejection,
}
