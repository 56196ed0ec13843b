"""`State`, which holds all the arrays of a cell in named parts, and the parts that belong to the slot function itself.

Times are on the cell's own clock, `now`, which follows the gateway's slot numbers but survives their restart. They are
all kept in 64 bits. Sources fill the first *rows* of each array of SOURCES without gaps. A part's `head` is an array of
one record, because a kernel can change only arrays.

A *channel type* is a set of equal channels, and an *instance* is one of them. The *gateway* is the base station's side.
The *index table* holds the sources' scores by age at given *dual costs*, the prices of using each type for a slot. An
*epoch* is the slots between two refreshes of both. The *duals* are the dual variables of a slot's matching of sources
to types. A *bidder* is a source that is scored in a slot, and a *candidate* is one that is listed with its scores for a
MAC that chooses its own grants. A score is called a *worth* on the wire.

A *group* is sources that share their settings and link. A source's *age reduction* is the slots of age that a delivery
would remove. A source is labelled *dead* after an improbably long run of failed transmissions. The *relaxed* policy
lets each source pick a type alone, whatever the capacity, and the *rounded* policy then fits those picks to the
capacity.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import float32, float64, int64, uint64

from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import SOURCES, TYPES, Array, record
from scheduler.engine.state.grants import Grants
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Floats, Ids, Ints, Records, Singles, inlined
from scheduler.solver.matching import Workspace

# The assignments of this many slots are kept for a gateway that asks again. No gateway's pipeline is that deep.
REMEMBERED_SLOTS = 32

EPOCH_HEAD = record(
    length=int64,  # The epoch ends when `slots` reaches this number.
    slots=int64,  # The epoch's slots so far in which sources were scored.
    span=int64,  # All the epoch's slots so far, with those that were skipped or had no usable instance.
    barred=int64,  # The usable instances that a cap on grants kept idle, summed over `slots`.
    living=int64,  # The number of sources that were not dead when the epoch's index table was made.
)
# One channel type's sums over the epoch. They leave out the slots in which the type was unusable or had failed.
EPOCH_SUMS = record(
    duals=float64,  # The sum of the type's duals, in the unit of the scores.
    slots=int64,  # The number of slots in the sums.
    capacity=int64,  # The sum of the type's usable instances.
)


class Epoch(NamedTuple):
    """The sums over the present epoch, from which the next dual costs are made."""

    head: Annotated[Records, Array(EPOCH_HEAD)]
    sums: Annotated[Records, Array(EPOCH_SUMS, (TYPES,))]
    # The duals of the last matching. A policy without a matching keeps the demand for each type here, in sources.
    duals: Annotated[Floats, Array(float64, (TYPES,))]


class Answers(NamedTuple):
    """A ring buffer of the last slots' assignments. A position in it is an *entry*."""

    # The gateway's number of the slot.
    slots: Annotated[Ids, Array(uint64, (REMEMBERED_SLOTS,))]
    # The number of grants.
    counts: Annotated[Ints, Array(int64, (REMEMBERED_SLOTS,))]
    # Three parallel lists: the grants' source ids, channel types and instances.
    grants: Annotated[Ids, Array(uint64, (REMEMBERED_SLOTS, 3, "most_grants"))]
    # The number of candidates.
    listed: Annotated[Ints, Array(int64, (REMEMBERED_SLOTS,))]
    # The candidates' source ids, best first.
    candidates: Annotated[Ids, Array(uint64, (REMEMBERED_SLOTS, "most_listed"))]
    # Each candidate's score on each channel type.
    worths: Annotated[Singles, Array(float32, (REMEMBERED_SLOTS, "most_listed", TYPES))]


class Scratch(NamedTuple):
    """The working memory of one slot. The stages pass their results on through it."""

    # The number of instances that are usable in this slot.
    capacity: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]
    # The position in `instances` at which each type's usable instances start.
    first_instance: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]
    # The number of grants that this slot has issued so far.
    issued: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]
    # The success probabilities of the source that is being scored.
    success: Annotated[Floats, Array(float64, (TYPES,), lasts=False)]
    # The numbers by which the gateway knows the usable instances.
    instances: Annotated[Ints, Array(int64, ("instances",), lasts=False)]
    # Each source's expected age given its grants in flight, in slots.
    ages: Annotated[Floats, Array(float64, (SOURCES,), 1.0)]
    # The age at which each source's scores are read from the index table, in slots. 0 forbids a grant.
    age_reductions: Annotated[Floats, Array(float64, (SOURCES,), lasts=False)]
    # The most samples that any one source is expected to hold.
    longest_queue: Annotated[Floats, Array(float64)]
    # The bidders' rows. A position in this list is a *place*, and the next three arrays are indexed by place.
    bidders: Annotated[Ints, Array(int64, (SOURCES,), lasts=False)]
    # Each bidder's age reduction, in slots. Only the rounded policy fills it.
    bidder_reductions: Annotated[Floats, Array(float64, (SOURCES,), lasts=False)]
    # Each bidder's score on each channel type.
    scores: Annotated[Floats, Array(float64, (SOURCES, TYPES), lasts=False)]
    # The channel type that each bidder has won, or UNMATCHED.
    chosen: Annotated[Ints, Array(int64, (SOURCES,), lasts=False)]
    # The sort keys (solver/ranking.py) of the candidates, and later of the grants, by falling score.
    ranks: Annotated[Ints, Array(int64, (SOURCES,), lasts=False)]
    # The working memory of the sort.
    spare: Annotated[Ints, Array(int64, ("spare",), lasts=False)]
    matching: Workspace


CLOCK = record(
    now=int64,  # The present slot on the cell's own clock.
    last_slot=uint64,  # The gateway's number for the slot `now`.
    answered=int64,  # The number of slots that were decided since the gateway's numbering started.
)
# Channel types can be added to a cell before its gateway has heard of them.
GATEWAY = record(
    known_types=int64,  # The number of types that the gateway has heard of. Later types are not granted.
    fewest_types=int64,  # The least that `known_types` has been. A row of measurements may be that short.
)
# The first three fields are those of the cell's `Policy` in policies/catalog.py.
POLICY = record(
    allocation=int64,  # How scores become grants: MATCHING, ROUNDED or RELAXED.
    reads=int64,  # What scores are read at: BY_AGE_REDUCTION, BY_AGE or BY_WAITING.
    linear=int64,  # 1 if the scores are linear in the age past the threshold age.
    most_grants=int64,  # The cell's cap on the grants of one slot.
    candidates=int64,  # The number of candidates that an assignment lists at most.
    dual_ceiling=float64,  # The most that a dual counts for in the epoch's sums, in the unit of the scores.
    floor=float64,  # A source that cannot score above this value is not scored.
)


class State(NamedTuple):
    """All that a cell keeps between slots, apart from its index table."""

    # The addresses of the compiled `take_in` and `answer`, the two halves of `run_slot`.
    halves: Annotated[Ids, Array(uint64, (2,))]
    clock: Annotated[Records, Array(CLOCK)]
    gateway: Annotated[Records, Array(GATEWAY)]
    policy: Annotated[Records, Array(POLICY, start={"dual_ceiling": np.inf})]
    # The number of instances of each channel type.
    counts: Annotated[Ints, Array(int64, (TYPES,), lasts=False)]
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


class Estimators(NamedTuple):
    """The parts of `State` that hold the sources and all that is estimated of them.

    A stage that needs several of these parts takes this tuple. Stages take their parts in one order: the estimators,
    the limits, the counters, the epoch, the answers, the scratch arrays, and then the policy and the index table.
    """

    sources: Sources  # Which sources and groups are in the cell.
    samples: Samples  # When each source generates its samples.
    links: Links  # How likely a transmission is to succeed, and whether each source is reachable.
    quality: Quality  # The channel measurements, and what they predict.
    grants: Grants  # The grants whose outcomes have not come yet.


@inlined
def estimators_of(state: State) -> Estimators:
    """Bundle these parts of `state`, so that a stage of the slot takes them as one argument. No array is copied."""
    return Estimators(state.sources, state.samples, state.links, state.quality, state.grants)
