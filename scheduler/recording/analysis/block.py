"""A stretch of one cell's history, with all that was later reported of it.

Times are slots on the recording's own clock, which goes on where the gateway's numbering restarts.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.model.cell import Cell, Group
from scheduler.model.messages import Outcome

Records = NDArray[Any]
NONE = -1
ACK, NACK, NOT_SENT = int(Outcome.ACK), int(Outcome.NACK), int(Outcome.NOT_SENT)
ORIGINS = ("assigned", "dropped", "substitute", "retransmission")
ASSIGNED, DROPPED, SUBSTITUTE, RETRANSMISSION = range(len(ORIGINS))


def _record(*numbers: str) -> np.dtype[np.void]:
    return np.dtype([("time", np.int64), ("source", np.uint64), *((name, np.int64) for name in numbers)])


# An outcome of 0 was never reported. `lag` is the slots between the grant and its outcome's report. Others may be NONE.
# `delivery_delay` is the slots until a retransmission delivered its packet, if that was reported as this grant's ACK.
GRANT = _record("type", "instance", "origin", "outcome", "sample_age", "lag", "delivery_delay")
BARRED = _record()  # the report listed the source as empty
# From `time` on, the source holds a sample from `birth`; or it is in a `version` of a group, or NONE.
EVENT = _record("birth", "version")
DELIVERY = -2  # for a version
TOLD_AGE = _record("birth", "lag")
# The slots from `time` to before `end`, in which a source held one sample. The rest counts from its last delivery,
# which ended at `since`, or in the gateway's numbers at `slot`. `cause` says why it passed its limit, if it did.
SPAN = _record("end", "birth", "version", "since", "slot", "failed", "empty", "cause")


class Requirement(NamedTuple):
    """An age limit that a group had at some time."""

    group: str
    age_limit: float
    limit_share: float


@dataclass
class Names:
    """Groups and channel types by name, as they first appeared. A group has a *version* for each weight and limit."""

    types: dict[str, int] = field(default_factory=dict)
    groups: dict[str, int] = field(default_factory=dict)
    latest: dict[str, Group] = field(default_factory=dict)
    requirements: dict[Requirement, int] = field(default_factory=dict)
    _versions: dict[tuple[int, float, int, int], int] = field(default_factory=dict)
    # For each version:
    group_of: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    weights: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    limits: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))  # 0 for none
    requirement_of: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))  # or NONE

    def add(self, cell: Cell) -> tuple[list[int], NDArray[np.int64]]:
        """The version of each of its groups, and the number of each of its types."""
        self.latest |= {group.name: group for group in cell.groups}
        keys = [
            (
                self.groups.setdefault(group.name, len(self.groups)),
                group.weight,
                int(group.age_limit or 0),
                self._requirement(group),
            )
            for group in cell.groups
        ]
        versions = [self._versions.setdefault(key, len(self._versions)) for key in keys]
        self.group_of, self.weights, self.limits, self.requirement_of = map(np.array, zip(*self._versions, strict=True))
        return versions, np.array([self.types.setdefault(each.name, len(self.types)) for each in cell.channel_types])

    def _requirement(self, group: Group) -> int:
        if group.age_limit is None:
            return NONE
        requirement = Requirement(group.name, group.age_limit, group.limit_share)
        return self.requirements.setdefault(requirement, len(self.requirements))


class Slots(NamedTuple):
    """Those that had a report."""

    times: NDArray[np.int64]
    nanoseconds: NDArray[np.int64]
    usable: NDArray[np.int64]  # (slots, types) instances
    defined: NDArray[np.int64]  # the same, of those that the cell had


@dataclass
class Block:
    cell: Cell
    names: Names
    start: int
    end: int
    origin: int  # the gateway's number for time 0
    slots: Slots
    clock: Slots  # the same, but never cut, and so never empty
    late: NDArray[np.int64]  # times
    rejected: NDArray[np.int64]  # the time of the last report before each
    measured: bool  # whether any report had channel measurements
    grants: Records  # GRANT, by time
    events: Records  # EVENT
    barred: Records  # BARRED, in a cell with limits
    spans: Records = field(default_factory=lambda: np.empty(0, SPAN))  # by source and time
    grant_spans: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))  # NONE for a stranger's

    def nanoseconds_at(self, times: Any) -> Any:
        """When the last report up to each time was decided, or else the block's first."""
        return self.clock.nanoseconds[np.maximum(self.clock.times.searchsorted(times, "right") - 1, 0)]


def grown(array: NDArray[Any], rows: int) -> NDArray[Any]:
    missing = rows - len(array)
    return np.concatenate((array, np.zeros((missing, *array.shape[1:]), array.dtype))) if missing > 0 else array


def pair_keys(*tables: Records) -> list[NDArray[np.int64]]:
    """For each table, numbers that order its rows by source and then by time, and compare across the tables."""
    ranks = [
        np.unique(np.concatenate([table[name] for table in tables]), return_inverse=True)[1]
        for name in ("source", "time")
    ]
    return np.split(ranks[0] * len(ranks[1]) + ranks[1], np.cumsum([len(table) for table in tables[:-1]]))
