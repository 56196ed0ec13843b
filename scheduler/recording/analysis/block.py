"""A *block* is a run of consecutive slots of one cell, joined with all that was later reported about them.

A *time* is a slot on the analysis's own clock, which keeps counting where the gateway's numbering of slots restarts.
A sample's *generation time* is the time at which it was taken, so a source's age is the time minus that of its freshest
delivered sample. A source's *wait* is the slots since its last delivery.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.model.cell import Cell, Group
from scheduler.model.messages import Outcome

Records = NDArray[Any]

# This stands for an unknown or absent value in any field.
NONE = -1

# The `outcome` of a grant.
UNREPORTED = 0
ACK = int(Outcome.ACK)
NACK = int(Outcome.NACK)
NOT_SENT = int(Outcome.NOT_SENT)
OUTCOME_COUNT = 4

# The `origin` of a grant is a position in this list.
ORIGINS = ("assigned", "dropped", "substitute", "retransmission")
ASSIGNED = 0  # the scheduler assigned it, and it went out
DROPPED = 1  # the scheduler assigned it, but it did not go out
SUBSTITUTE = 2  # the MAC or the client's fallback issued it instead
RETRANSMISSION = 3  # it is known only from its outcome

# The `version` of an event that is a delivery.
DELIVERY = -2


def _record(*names: str) -> np.dtype[np.void]:
    """A record with a `time`, the id of a `source`, and an integer field for each name."""
    return np.dtype([("time", np.int64), ("source", np.uint64), *((name, np.int64) for name in names)])


GRANT = _record(
    "type",  # the channel type
    "instance",
    "origin",
    "outcome",
    "sample_age",
    "feedback_delay",  # the slots between the grant and the report of its outcome
    "delivery_delay",  # the slots until a retransmission delivered the packet, if that was reported as this grant's ACK
)
# A report listed the source as empty, so it could not be granted.
BARRED = _record()
# A change of a source from `time` on: it delivered a sample, joined or moved to a group, or left.
EVENT = _record(
    "generation_time",  # of the sample that it delivered, or that it joined with
    "version",  # DELIVERY; or the version of its new group, as `Names` numbers them; or NONE if it left
)
# A report gave the source's age at `time`.
REPORTED_AGE = _record(
    "age",
    "generation_time",  # `time` − `age`
    "delay",  # the slots from `time` to that report
)
# A *span* is the slots from `time` to just before `end`, in which a source's age rose by 1 a slot. A wait is cut into
# several spans at the edges of blocks.
SPAN = _record(
    "end",
    "generation_time",  # of the source's freshest delivered sample
    "version",  # of its group
    "wait_start",  # the time after its last delivery, or that of its joining or move
    "wait_start_slot",  # that time in the gateway's numbering
    "failed",  # the grants in the wait that failed or had no outcome
    "empty",  # the grants in the wait that found nothing new
    "cause",  # why it passed its age limit, if it did: a position in `causes.CAUSES`
)


class Requirement(NamedTuple):
    """An age limit that a group had at some time."""

    group: str
    age_limit: float
    limit_share: float


class _Version(NamedTuple):
    group: int
    weight: float
    limit: int
    requirement: int


@dataclass
class Names:
    """Numbers a cell's groups and channel types by name, so that the numbers outlast changes of its definition.

    Each gets the next number when it first appears. A group also has a *version* for each weight and limit that it had.
    """

    types: dict[str, int] = field(default_factory=dict)
    groups: dict[str, int] = field(default_factory=dict)
    latest: dict[str, Group] = field(default_factory=dict)  # each group's latest definition
    requirements: dict[Requirement, int] = field(default_factory=dict)
    _versions: dict[_Version, int] = field(default_factory=dict)
    # These four are indexed by version.
    group_of: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    weights: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    limits: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))  # in whole slots; 0 for none
    requirement_of: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))  # NONE without a limit

    def add(self, cell: Cell) -> tuple[list[int], NDArray[np.int64]]:
        """Register a definition. Returns the version of each of its groups, and the number of each of its types."""
        self.latest |= {group.name: group for group in cell.groups}
        versions = [self._register_group(group) for group in cell.groups]
        self.group_of, self.weights, self.limits, self.requirement_of = map(np.array, zip(*self._versions, strict=True))
        types = np.array([_register(self.types, each.name) for each in cell.channel_types])
        return versions, types

    def _register_group(self, group: Group) -> int:
        """Register the group, its requirement and its version, and return the version."""
        requirement = NONE
        if group.age_limit is not None:
            requirement = _register(self.requirements, Requirement(group.name, group.age_limit, group.limit_share))
        version = _Version(_register(self.groups, group.name), group.weight, int(group.age_limit or 0), requirement)
        return _register(self._versions, version)


def _register(numbers: dict[Any, int], key: object) -> int:
    """Return the key's number, after giving it the next free one if it is new."""
    return numbers.setdefault(key, len(numbers))


class Reports(NamedTuple):
    """The slots that had a report, as parallel arrays in the order of time."""

    times: NDArray[np.int64]
    nanoseconds: NDArray[np.int64]  # when each was decided, on the wall clock
    usable: NDArray[np.int64]  # (reports, types) the instances that were usable
    defined: NDArray[np.int64]  # (reports, types) the instances that the cell's definition had


@dataclass
class Block:
    """The times from `start` to just before `end`. `ages.py` fills the last two fields."""

    cell: Cell  # the latest definition
    names: Names
    start: int
    end: int
    slot_offset: int  # the gateway's slot number minus the time
    reports: Reports
    uncut_reports: Reports  # `reports` before the block was cut to a time range, and so never empty
    late: NDArray[np.int64]  # the times whose answers came too late
    rejected: NDArray[np.int64]  # for each rejected report, the time of the last valid one before it
    has_measurements: bool  # whether any report so far had channel measurements
    grants: Records  # GRANT, by time
    events: Records  # EVENT
    barred: Records  # BARRED, only in a cell with age limits
    spans: Records = field(default_factory=lambda: np.empty(0, SPAN))  # SPAN, by source and time
    # For each grant, the position of its span, or NONE if its source is unknown.
    grant_spans: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))

    def nanoseconds_at(self, times: Any) -> Any:
        """The wall clock of the last report up to each time, or of the block's first report for an earlier time."""
        places = self.uncut_reports.times.searchsorted(times, "right") - 1
        return self.uncut_reports.nanoseconds[np.maximum(places, 0)]

    def slots_at(self, times: NDArray[np.int64]) -> NDArray[np.uint64]:
        """The gateway's slot number for each time. The sum wraps around, because slot numbers use all 64 bits."""
        return times.astype(np.uint64) + np.uint64(self.slot_offset % 2**64)


def padded(array: NDArray[Any], rows: int) -> NDArray[Any]:
    """The array with zeros appended, so that it has at least so many rows."""
    missing = rows - len(array)
    if missing <= 0:
        return array
    return np.concatenate((array, np.zeros((missing, *array.shape[1:]), array.dtype)))


def is_first_of_source(rows: Records) -> NDArray[np.bool_]:
    """Whether each row is the first of its source, in rows that are sorted by source."""
    is_first = np.ones(len(rows), np.bool_)
    is_first[1:] = rows["source"][1:] != rows["source"][:-1]
    return is_first


def is_last_of_source(rows: Records) -> NDArray[np.bool_]:
    """Whether each row is the last of its source, in rows that are sorted by source."""
    return np.roll(is_first_of_source(rows), -1)


def source_time_keys(*tables: Records) -> list[NDArray[np.int64]]:
    """For each table, an integer key for each row, which sorts by source and then by time across all the tables.

    The key is made of ranks, because an id and a time together would not fit into 64 bits.
    """

    def ranks(name: str) -> NDArray[np.intp]:
        return np.unique(np.concatenate([table[name] for table in tables]), return_inverse=True)[1]

    source_ranks = ranks("source")
    keys = source_ranks * len(source_ranks) + ranks("time")
    return np.split(keys, np.cumsum([len(table) for table in tables[:-1]]))
