"""The arrays that hold a cell between slots, in named parts. A kernel takes only the parts that it touches.

Times are on the cell's own clock, `now`, which follows the gateway's slot numbers but survives their restart. They are
all kept in 64 bits. Sources fill the first *rows* of each array of SOURCES without gaps. A part's `head` is a single
record, since a kernel can change only arrays.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import float32, float64, int64, uint64

from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import SOURCES, TYPES, Array, record
from scheduler.engine.state.grants import (
    Grants,
)
from scheduler.engine.state.limits import (
    Limits,
)
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import (
    Quality,
)
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.sources import (
    Sources,
)
from scheduler.jit.kernel import Floats, Ids, Ints, Records, Singles
from scheduler.solver.matching import Workspace

# Slots whose answers are kept for a gateway that asks again: more than any has in its pipeline.
REMEMBERED_SLOTS = 32


EPOCH_HEAD = record(
    length=int64,
    slots=int64,  # those in which anything could be granted
    span=int64,  # all its slots, skipped ones too
    barred=int64,  # the usable instances beyond the cap on grants, summed
    living=int64,  # the sources that its table was made for
)


class Epoch(NamedTuple):
    """What the next dual costs are made from."""

    head: Annotated[Records, Array(EPOCH_HEAD)]
    sums: Annotated[Records, Array(record(duals=float64, slots=int64, capacity=int64), (TYPES,))]
    duals: Annotated[Floats, Array(float64, (TYPES,))]  # of the last matching


class Answers(NamedTuple):
    """The assignments of the last slots."""

    slots: Annotated[Ids, Array(uint64, (REMEMBERED_SLOTS,))]
    counts: Annotated[Ints, Array(int64, (REMEMBERED_SLOTS,))]
    grants: Annotated[Ids, Array(uint64, (REMEMBERED_SLOTS, 3, "most_grants"))]  # source id, channel type, instance
    listed: Annotated[Ints, Array(int64, (REMEMBERED_SLOTS,))]
    candidates: Annotated[Ids, Array(uint64, (REMEMBERED_SLOTS, "most_listed"))]
    worths: Annotated[Singles, Array(float32, (REMEMBERED_SLOTS, "most_listed", TYPES))]


class Scratch(NamedTuple):
    """Rewritten in every slot."""

    capacity: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]  # usable instances
    first_instance: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]  # where each type's start in `instances`
    taken: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]
    chances: Annotated[Floats, Array(float64, (TYPES,), lasts=False)]  # of the source that is being scored
    instances: Annotated[Ints, Array(int64, ("instances",), lasts=False)]  # the numbers of the usable ones
    ages: Annotated[Floats, Array(float64, (SOURCES,), 1.0)]  # expected, given the grants in flight
    age_reductions: Annotated[Floats, Array(float64, (SOURCES,), lasts=False)]  # what its scores are read at
    longest_queue: Annotated[Floats, Array(float64)]  # the most samples that any one source holds
    # The rows of the sources that may win or be listed; and in their order their scores, and their type or UNMATCHED.
    bidders: Annotated[Ints, Array(int64, (SOURCES,), lasts=False)]
    bidder_reductions: Annotated[Floats, Array(float64, (SOURCES,), lasts=False)]  # for the rounded policy alone
    scores: Annotated[Floats, Array(float64, (SOURCES, TYPES), lasts=False)]
    chosen: Annotated[Ints, Array(int64, (SOURCES,), lasts=False)]
    ranks: Annotated[Ints, Array(int64, (SOURCES,), lasts=False)]  # keys of ranking.py
    spare: Annotated[Ints, Array(int64, ("spare",), lasts=False)]
    matching: Workspace


CLOCK = record(
    now=int64,
    last_slot=uint64,  # the gateway's number for `now`
    answered=int64,  # slots since its numbering started; the last one's answer is at (answered − 1) % 32
)
# Types can be added to a cell before its gateway has heard of them.
GATEWAY = record(
    known_types=int64,  # the later ones are not granted
    fewest_types=int64,  # that it has ever known; a row of measurements may be that short
)
POLICY = record(
    **dict.fromkeys(("allocation", "reads", "linear", "most_grants", "candidates"), int64),
    dual_ceiling=float64,
    floor=float64,  # a source that cannot score above it is not scored
)


class State(NamedTuple):
    halves: Annotated[Ids, Array(uint64, (2,))]  # where the code is that `run_slot` calls
    clock: Annotated[Records, Array(CLOCK)]
    gateway: Annotated[Records, Array(GATEWAY)]
    policy: Annotated[Records, Array(POLICY, start={"dual_ceiling": np.inf})]
    counts: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]  # instances
    sources: Sources
    samples: Samples
    links: Links
    quality: Quality
    grants: Grants
    limits: Limits
    counters: Counters
    epoch: Epoch
    answers: Answers
    scratch: Scratch
