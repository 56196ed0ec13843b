"""The arrays that hold a cell between slots, in named parts. A kernel takes only the parts that it touches.

Times are on the cell's own clock, `now`, which follows the gateway's slot numbers but survives their restart.
Sources fill the first *rows* of each part without gaps; `room` is how many rows there are. A *link* is a row of success
probabilities: link g belongs to group g, and link groups + r to the source in row r.
A part's `head` is a single record, since a kernel can change only arrays.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.solver.kernel import Floats, Ids, Ints, Records, Singles
from scheduler.solver.matching import Workspace

NONE = -1
LONG_AGO = -(2**62)

FIXED, LEARN_GROUP, LEARN_SOURCE = range(3)
LEARN_MODES = {"no": FIXED, "group": LEARN_GROUP, "source": LEARN_SOURCE}

# Slots whose answers are kept for a gateway that asks again: more than any has in its pipeline.
REMEMBERED_SLOTS = 32


def _whole(*names: str) -> list[tuple[str, type]]:
    return [(name, np.int64) for name in names]


def _single(*names: str) -> list[tuple[str, type]]:
    return [(name, np.float32) for name in names]


POLICY = np.dtype([*_whole("allocation", "reads", "linear"), ("dual_ceiling", np.float64), ("floor", np.float64)])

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
        *_whole(
            "birth",  # when its freshest delivered sample was made
            "settled",  # `birth` allows for every grant before this
            "emptied",  # when it last had nothing more to send
            "check",  # when to make sure that it has no sample between those that we know of
        ),
        ("due", np.float64),  # when its next sample can be sent, if it has a period
        *_single(
            "period",  # 0 if it has none
            "spread",  # the standard deviation of `due`
            "backlog",  # how long its last sample had queued
            "pace",  # scales the slots since it was emptied
        ),
    ]
)
HABIT = np.dtype(
    [
        *_whole(
            "known",  # when its age was last reported, and
            "told",  # the birth that this gave
            "last_ack",  # the latest transmission that was acknowledged
            "made",  # the last sample whose time we were told, and
            "sent",  # when that was delivered
            "found_empty",  # the latest grant that found nothing new
            "refused",  # the latest NACK
        ),
        *_single(
            "advance",  # from the sample before `made` to it
            "usual_advance",
            "usual_age",  # of its newest sample, when it is emptied
            "latency",  # from making a sample to being able to send it
            "quiet",  # the longest that it was lately seen to go without a new sample
            "queues",  # 0 to 1: how much it behaves like a queue
            "empty_again",  # the chance that a retry after NOT_SENT finds nothing
        ),
        ("times", np.int8),  # how many of `Samples.times` are filled
        ("timed", np.int8),  # whether those were told, or only bracketed by grants
        ("retried", np.int8),  # whether its last NOT_SENT was taken for a dropped grant
        ("too_early", np.int8),  # rises with each sample that a grant missed although it was made
        ("overruled", np.int8),  # grants to go until a reported age may again undo a delivery
    ]
)
TIMES = 12


class Samples(NamedTuple):
    """What a delivery would remove. See samples.py."""

    rows: Records  # (room,) SAMPLE, which every slot reads
    habits: Records  # (room,) HABIT, which only outcomes and ages do
    times: Floats  # (room, TIMES) when its last samples were made, oldest first


LINKS_HEAD = np.dtype(
    _whole(
        "dead_sources",
        "returned_at",  # when a dead source last returned, and
        "returned_after",  # how long it had been dead
        "bursty_situations",  # those with a shortfall
        "failed_types",  # a bit for each type that fails everyone while another works
    )
)
LINK = np.dtype(
    [
        *_whole(
            "dead_since",  # LONG_AGO while it lives
            "probed",  # when it died, or last got a probe that was due
            "failing_types",  # a bit for each type whose last outcome was a NACK; only those have a RUN
        ),
        *_single(
            "surprise",  # −log of the chance of its present run of failures
            "recovers",  # the chance that an ACK follows its NACK
            "sleeps",  # the evidence that its long runs are outages, and not a weak link's
        ),
        ("failures", np.int32),  # in that run
        ("hope", np.int8),  # that it returns, should it die
        ("streak", np.int8),  # deliveries since it joined or returned
        ("rebounds", np.int8),  # whether its last outcome was a delivery that ended a long run
        ("own", np.int8),  # whether it goes by its own link, not by its group's
    ],
    align=True,
)
# `recent` counts the failures since the source's last delivery. `fall` and `rise` watch for a sudden change.
EVIDENCE = np.dtype(_single("acks", "trials", "recent", "fall", "rise"))
# A run of NACKs on one type. Its end is kept modulo 2^32, and its lag is sorted into LAGS octaves.
RUN = np.dtype([("surprise", np.float32), ("ended", np.uint32)])
LAGS = 9
SITUATION = np.dtype([(name, np.float64) for name in ("acks", "expected", "variance", "shortfall")])
TYPE_RUN = np.dtype([("surprise", np.float64), ("ended", np.int64)])


class Links(NamedTuple):
    """Whether a transmission will get through. See links.py for the long run, and outages.py for the moment."""

    head: Records  # LINKS_HEAD
    rows: Records  # (room,) LINK
    success: Floats  # (groups + room, types) what the policy is told: given, or an optimistic estimate
    evidence: Records  # (groups + room, types) EVIDENCE
    runs: Records  # (room, types) RUN
    situations: Records  # (3·LAGS,) SITUATION
    type_runs: Records  # (types,) TYPE_RUN


QUALITY_HEAD = np.dtype(
    [
        *_whole("useful_ranges"),  # a bit for each range whose model beats the long-run estimates
        *((name, np.float64) for name in ("count", "mean", "deviation")),  # of all measurements
    ]
)
MEASURED = np.dtype(
    [
        ("review", np.int64),  # when its `chances` must be worked out again
        *_single("usual", "count"),  # the mean of its measurements, and how many are behind that
    ]
)
MODEL = np.dtype([(name, np.float64) for name in ("error", "gain", "gain_square")])
RANGES, FEATURES = 8, 5


class Quality(NamedTuple):
    """Channel measurements, and what they mean. See quality.py."""

    head: Records  # QUALITY_HEAD
    rows: Records  # (room,) MEASURED
    values: Singles  # (room, types) the latest measurements, and
    stamps: NDArray[np.uint32]  # (room, types) their times modulo 2^32; 0 for none
    chances: Floats  # (room, types) what those predict
    type_offsets: Floats  # (types,) how far above a source's usual value each type reads
    models: Records  # (RANGES,) MODEL
    weights: Floats  # (RANGES, FEATURES)
    covariances: Floats  # (RANGES, FEATURES, FEATURES)


GRANTS_HEAD = np.dtype(
    [
        *_whole(
            "expiry",
            "in_flight",
            "used",  # pool entries ever used; the rest of the pool is untouched memory
            "free",  # heads the list of entries that are free again
            "oldest",  # no grant in flight is older
            "hears_outcomes",
            "heard_until",  # the latest slot of which an outcome or an age was reported
            "judged_until",  # grants before this were overdue, and have been dealt with
        ),
        ("delay", np.float64),  # slots that are usually decided between a grant and its outcome
        ("longest_delay", np.float64),
        ("nack_share", np.float64),  # of the outcomes
        ("lost_share", np.float64),  # of the grants to sources that answer
    ]
)
GRANT_LIST = np.dtype(
    [
        *_whole(
            "oldest",  # no grant on the source's list is older
            "last",  # when it was last granted
        ),
        ("newest", np.int32),  # the pool entry that heads its list, or NONE
        ("unanswered", np.int16),  # grants in a row that got no outcome
        ("nacks", np.int8),  # the place of its last one in `Grants.nacks`
        ("doubt", np.int8),  # above 0 while its reported ages lag behind its outcomes
    ]
)
GRANT = np.dtype(
    [
        ("time", np.int64),
        ("older", np.int32),
        ("channel_type", np.int8),
        ("situation", np.int8),  # or NONE
        ("range", np.int8),  # of its measurement's age, or NONE
        ("verdict", np.int8),  # what is presumed of it while its outcome is missing
        *_single(
            "success",  # what the link was expected to deliver, were it memoryless
            "has_sample",  # the chance that there was something to send
            "delivers",  # the chance that it has emptied the source
            "odds",  # this and the next two are what its measurement's model was given
            "distance",
            "usual",
            "type_offset",
        ),
        ("judged", np.int32),  # whether the beliefs have taken its verdict in
    ]
)
OPEN, DELIVERED, FRUITLESS, HIDDEN = range(4)
HARQ_PROCESSES = 16


class Grants(NamedTuple):
    """What is still unknown. See grants.py and verdicts.py."""

    head: Records  # GRANTS_HEAD
    rows: Records  # (room,) GRANT_LIST
    pool: Records  # GRANT
    nacks: Ints  # (room, HARQ_PROCESSES) its last NACKs, as time · 64 + type; 0 for none


CELL_COUNTERS = np.dtype(
    [
        *_whole("slots", "membership_changes", "probes", "substituted_slots", "empty_grants", "measurements"),
        *_whole("stray_outcomes", "expired_outcomes", "stray_removals"),
        ("summed_age", np.float64),
        ("summed_sampling_age", np.float64),  # the part of that which no delivery could have removed
    ]
)
TYPE_COUNTERS = np.dtype(_whole("grants", "idle", "ack", "nack", "not_sent", "expired"))


# The first groups each have a histogram of their ages, and the others share one.
AGE_GROUPS = 32
AGE_EDGES = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 1000, 2000, 5000, 10_000)


class Counters(NamedTuple):
    """What only ever rises."""

    cell: Records  # CELL_COUNTERS
    types: Records  # (types,) TYPE_COUNTERS
    age_counts: Floats  # (at most AGE_GROUPS + 1, len(AGE_EDGES) + 2) the ages up to each edge, the rest, and their sum


EPOCH_HEAD = np.dtype(
    _whole(
        "length",
        "slots",  # those in which anything could be granted
        "span",  # all its slots, skipped ones too
        "living",  # the sources that its table was made for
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

    capacity: Ints  # (types,) usable instances
    first_instance: Ints  # (types,) where each type's start in `instances`
    taken: Ints  # (types,)
    instances: Ints  # (instances,) the numbers of the usable ones
    ages: Floats  # (room,) expected, given the grants in flight
    stakes: Floats  # (room,) what its scores are read at
    candidates: Ints  # (room,) the rows of the sources that may win a grant; the next two are in their order
    scores: Floats  # (room, types)
    chosen: Ints  # (room,) a type, or UNMATCHED
    matching: Workspace


class State(NamedTuple):
    clock: Records  # CLOCK
    policy: Records  # POLICY
    counts: Ints  # (types,) instances
    sources: Sources
    samples: Samples
    links: Links
    quality: Quality
    grants: Grants
    counters: Counters
    epoch: Epoch
    answers: Answers
    scratch: Scratch
