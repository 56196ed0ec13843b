"""The arrays that hold a cell between slots, in named parts. A kernel takes only the parts that it touches.

Times are on the cell's own clock, `now`, which follows the gateway's slot numbers but survives their restart.
Sources fill the first *rows* of each part without gaps; `room` is how many rows there are. A *link* is a row of success
probabilities: link g belongs to group g, and link groups + r to the source in row r, if that source is learned alone.
A part's `head` is a single record, since a kernel can change only arrays.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.solver.kernel import Floats, Ids, Ints, Records
from scheduler.solver.matching import Workspace

NONE = -1
LONG_AGO = -(2**62)

FIXED, LEARN_GROUP, LEARN_SOURCE = range(3)
LEARN_MODES = {"no": FIXED, "group": LEARN_GROUP, "source": LEARN_SOURCE}

# Slots whose answers are kept for a gateway that asks again: more than any has in its pipeline.
REMEMBERED_SLOTS = 32


def _whole(*names: str) -> list[tuple[str, type]]:
    return [(name, np.int64) for name in names]


POLICY = np.dtype([*_whole("allocation", "reads"), ("dual_ceiling", np.float64)])

SOURCES_HEAD = np.dtype(_whole("count", "limit"))
SOURCE = np.dtype([("id", np.uint64), ("group", np.int32), ("table_row", np.int32)])
GROUP = np.dtype([("weight", np.float64), ("learn", np.int64)])


class Sources(NamedTuple):
    """Who is in the cell."""

    head: Records  # SOURCES_HEAD
    rows: Records  # (room,) SOURCE
    buckets: NDArray[np.int32]  # a hash table from source id to row
    groups: Records  # (groups,) GROUP


SAMPLE = np.dtype(
    [
        ("birth", np.int64),  # when its freshest delivered sample was made
        ("known", np.int64),  # when its age was last reported
        ("last_ack", np.int64),  # the latest transmission that was acknowledged
        ("sample_age", np.float32),  # how old its samples tend to be when sent
    ],
    align=True,
)

LINKS_HEAD = np.dtype(
    _whole(
        "dead_sources",
        "revived_at",  # when a dead source last returned, and
        "revived_after",  # how long it had been dead
        "bursty_situations",  # those with a shortfall
    )
)
LINK = np.dtype(
    [
        ("surprise", np.float32),  # −log of the chance of its present run of NACKs
        ("probes", np.int32),
        ("dead_since", np.int64),  # LONG_AGO while it lives
        ("failing_types", np.int64),  # a bit for each type whose last outcome was a NACK; only those have a RUN
    ]
)
EVIDENCE = np.dtype([("acks", np.float32), ("trials", np.float32), ("fall", np.float32), ("rise", np.float32)])
# See bursts.py. A run's end is kept modulo 2^32, and its lag is sorted into this many octaves.
RUN = np.dtype([("surprise", np.float32), ("ended", np.uint32)])
SITUATION = np.dtype([(name, np.float64) for name in ("acks", "expected", "variance", "shortfall")])
LAGS = 9


class Links(NamedTuple):
    """Whether a transmission will get through."""

    head: Records  # LINKS_HEAD
    rows: Records  # (room,) LINK
    success: Floats  # (links, types) what the policy is told: given, or an optimistic estimate
    evidence: Records  # (links, types) EVIDENCE
    runs: Records  # (room, types) RUN
    situations: Records  # (3·LAGS,) SITUATION


GRANTS_HEAD = np.dtype(
    [
        *_whole(
            "expiry",
            "in_flight",
            "used",  # pool entries ever used; the rest of the pool is untouched memory
            "free",  # heads the list of entries that are free again
            "oldest",  # no grant in flight is older
            "hears_outcomes",
        ),
        ("delay", np.float64),  # slots that are usually decided between a grant and its outcome
    ]
)
GRANT_LIST = np.dtype(
    _whole(
        "newest",  # the pool entry that heads the source's list, or NONE
        "oldest",  # no grant on that list is older
        "last",  # when it was last granted
    )
)
GRANT = np.dtype(
    [
        ("time", np.int64),
        ("older", np.int32),
        ("channel_type", np.int16),
        ("situation", np.int16),
        ("success", np.float64),
    ]
)


class Grants(NamedTuple):
    """The grants in flight."""

    head: Records  # GRANTS_HEAD
    rows: Records  # (room,) GRANT_LIST
    pool: Records  # GRANT


CELL_COUNTERS = np.dtype(
    [
        *_whole("slots", "membership_changes", "probes", "substituted_slots"),
        *_whole("stray_outcomes", "expired_outcomes", "stray_removals"),
        ("summed_age", np.float64),
    ]
)
TYPE_COUNTERS = np.dtype(_whole("grants", "idle", "ack", "nack", "not_sent", "expired"))


class Counters(NamedTuple):
    """What only ever rises."""

    cell: Records  # CELL_COUNTERS
    types: Records  # (types,) TYPE_COUNTERS


EPOCH_HEAD = np.dtype(
    _whole(
        "length",
        "slots",  # those in which anything could be granted
        "span",  # all its slots, skipped ones too
    )
)
EPOCH_TYPE = np.dtype([("duals", np.float64), *_whole("slots", "capacity")])


class Epoch(NamedTuple):
    """What the next dual costs are made from."""

    head: Records  # EPOCH_HEAD
    sums: Records  # (types,) EPOCH_TYPE
    duals: Floats  # (types,) of the last matching


CLOCK = np.dtype(
    [
        ("now", np.int64),
        ("last_slot", np.uint64),  # the gateway's number for `now`
        ("answered", np.int64),  # slots since its numbering started; the last one's answer is at (answered − 1) % 32
    ]
)


class Answers(NamedTuple):
    """The assignments of the last slots."""

    slots: Ids  # (REMEMBERED_SLOTS,)
    counts: Ints  # (REMEMBERED_SLOTS,)
    grants: Ids  # (REMEMBERED_SLOTS, 3, most grants) source id, channel type, instance


class Scratch(NamedTuple):
    """Rewritten in every slot."""

    capacity: Ints  # (types,) usable instances that are still free
    first_instance: Ints  # (types,) where each type's start in `instances`
    taken: Ints  # (types,)
    instances: Ints  # (instances,) the numbers of the usable ones
    ages: Floats  # (room,) expected, given the grants in flight
    scores: Floats  # (room, types)
    chosen: Ints  # (room,) a type, or UNMATCHED
    probed: Ints  # (room,) a type, or NONE
    granted_rows: Ints  # (room,)
    matching: Workspace


class State(NamedTuple):
    clock: Records  # CLOCK
    policy: Records  # POLICY
    counts: Ints  # (types,) instances
    sources: Sources
    samples: Records  # (room,) SAMPLE
    links: Links
    grants: Grants
    counters: Counters
    epoch: Epoch
    answers: Answers
    scratch: Scratch
