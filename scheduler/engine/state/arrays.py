"""The arrays that hold a cell between slots, in named parts. A kernel takes only the parts that it touches.

Times are on the cell's own clock, `now`, which follows the gateway's slot numbers but survives their restart. They are
all kept in 64 bits. Sources fill the first *rows* of each array of SOURCES without gaps. A part's `head` is a single
record, since a kernel can change only arrays.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import float32, float64, int8, int16, int32, int64, uint16, uint64
from numpy.typing import NDArray

from scheduler.engine.state.declaring import GROUPS, NAMED_GROUPS, SOURCES, TYPES, Array, record
from scheduler.solver.kernel import Floats, Ids, Ints, Records, Singles
from scheduler.solver.matching import Workspace

NONE = -1
LONG_AGO = -(2**62)

FIXED, LEARN_GROUP, LEARN_SOURCE = range(3)
LEARN_MODES = {"no": FIXED, "group": LEARN_GROUP, "source": LEARN_SOURCE}

# Slots whose answers are kept for a gateway that asks again: more than any has in its pipeline.
REMEMBERED_SLOTS = 32
HARQ_PROCESSES = 16  # NR's most

SOURCE = record(id=uint64, group=int32, table_row=int32)
SURPRISES = record(rate=float32, watched=float32)  # samples outside a trusted period, per period that was watched
GROUP = record(weight=float64, learn=int32, period=float32, surprises=SURPRISES)  # a period of 0 is not declared
LIMIT = record(age=int64, share=float64)  # an age of 0 for none


class Sources(NamedTuple):
    """Who is in the cell."""

    head: Annotated[Records, Array(record(count=int64, limit=int64))]
    rows: Annotated[Records, Array(SOURCE, (SOURCES,))]
    buckets: Annotated[NDArray[int32], Array(int32, ("buckets",), NONE, lasts=False)]  # from source id to row
    groups: Annotated[Records, Array(GROUP, (GROUPS,))]


# All that `samples.stake_of` reads.
SAMPLE = record(
    birth=int64,  # when its freshest delivered sample was made
    emptied=int64,  # when it last had nothing more to send
    due=float64,  # when its next sample can be sent, if it has a period
    period=float32,  # 0 if it has none
    spread=float32,  # how far from `due` its samples usually come
    passed=float32,  # the chance that the sample due had come by `emptied`, before we knew that it had not
    periodic=float32,  # the weight of the periodic belief
    plain=float32,  # what a slot adds to the plain stake: its pace, times the root of its weight
    backlog=float32,  # how long its last sample had queued; above 0 for a queue alone
    spared=float32,  # the plain stake below which it is left alone
)
HABIT = record(
    known=int64,  # when its age was last reported, and
    told=int64,  # the birth that this gave
    last_ack=int64,  # the latest transmission that was acknowledged
    made=int64,  # the last sample whose time we were told
    sent=int64,  # the last delivery that brought news
    found_empty=int64,  # the latest NOT_SENT
    held_back=int64,  # the latest slot in which the gateway said that it had nothing to send
    refused=int64,  # the first NACK after `emptied`
    came=float64,  # when its last sample could first be sent, as far as we can tell, and
    gap=float32,  # how long that was after the one before
    other_gap=float32,  # the last gap of another length
    lull=float32,  # for how long it has been seen without a sample since
    usual_lull=float32,
    trust=float32,  # the chance that its period holds
    declared=float32,  # its group's period, when it last took notice of that
    surprises=SURPRISES,
    age=float32,  # of its last sample, when that was sent
    advance=float32,  # from the sample before `made` to it
    latency=float32,  # from making a sample to being able to send it
    missed_by=float32,  # the least latency that its last sample showed
    queues=float32,  # 0 to 1: how much it behaves like a queue
    empty_again=float32,  # the chance that a retry after NOT_SENT finds nothing
    samples=int8,  # seen so far, up to a cap
    fitted=int8,  # samples behind `due`; 0 while the phase is unknown
    timed=int8,  # whether it has ever told of a sample that was not fresh
    retried=int8,  # whether its last NOT_SENT was taken for a dropped grant
    overruled=int8,  # grants to go until a reported age may again undo a delivery
)
_NEVER = dict.fromkeys(("known", "told", "last_ack", "made", "found_empty", "held_back", "refused"), LONG_AGO)


class Samples(NamedTuple):
    """What a delivery would remove. See samples.py, periods.py and stamps.py."""

    rows: Annotated[Records, Array(SAMPLE, (SOURCES,), {"plain": 1.0})]
    habits: Annotated[Records, Array(HABIT, (SOURCES,), _NEVER | {"empty_again": 0.35})]


LIFE = record(
    dead=int32,  # 1 while it has that label
    first_try=float32,  # the share of its recent deliveries that took one try; a newcomer is taken to be good
    spent=float64,  # its stake up to this time is used up, unless it is in reach
    reach=float32,  # the chance that it is there to be reached
    turns=float32,  # of a healthy source, that it waits if it is not
    surprise=float32,  # −log of the chance of its present run of failures
    effort=float32,  # the surprise after which it usually delivers; at least 1
    failures=int32,  # in that run
    deliveries=int32,
)
EVIDENCE = record(acks=float32, trials=float32, fall=float32, rise=float32)  # the last two watch for a sudden change
# One source on one type: its present run of NACKs, and its own outcomes in the fixed point of own_links.py.
RUN = record(ended=int64, surprise=float32, acks=uint16, trials=uint16)
LEVELS, LAGS = 4, 9  # runs are sorted by their surprise, and by the octave of the slots since they ended
SITUATION = record(acks=float64, expected=float64, variance=float64, shortfall=float64)
# Of a type, from when it has failed until it delivers again. The times are those of its last one.
OUTAGE = record(count=int64, down=int64, since=int64, until=int64)
_NEW_LIFE = {"reach": 1.0, "effort": 1.0, "first_try": 0.85}


class Links(NamedTuple):
    """Whether a transmission will get through. See links.py, life.py and bursts.py.

    `success` is what the policy is told: given, or an optimistic estimate. Only sources that are learned alone use
    their own, and in a cell without any those arrays have no columns.
    """

    head: Annotated[
        Records, Array(record(dead_sources=int64, crowd=float64, bursty_situations=int64, failed_types=int64))
    ]
    success: Annotated[Floats, Array(float64, (GROUPS, TYPES))]
    evidence: Annotated[Records, Array(EVIDENCE, (GROUPS, TYPES))]
    own_success: Annotated[Floats, Array(float64, (SOURCES, "own_types"))]
    own_evidence: Annotated[Records, Array(EVIDENCE, (SOURCES, "own_types"))]
    lives: Annotated[Records, Array(LIFE, (SOURCES,), _NEW_LIFE)]
    failing: Annotated[Ints, Array(int64, (SOURCES,))]  # a bit for each type on which it has a run
    unlike: Annotated[Ints, Array(int64, (SOURCES,))]  # a bit for each type on which it differs from its group
    returns: Annotated[Singles, Array(float32, (SOURCES,))]  # the evidence that it no longer does
    runs: Annotated[Records, Array(RUN, (SOURCES, TYPES))]
    situations: Annotated[Records, Array(SITUATION, (LEVELS * LAGS,))]
    type_surprises: Annotated[Floats, Array(float64, (TYPES,))]  # of the failures since anyone delivered on it
    outages: Annotated[Records, Array(OUTAGE, (TYPES,))]


SCALE = record(median=float64, spread=float64, pools=int64, pooled=int64)
POOL = 32  # measurements of which a median is taken
MEASURED = record(
    review=int64,  # when its `chances` must be worked out again
    newest=int64,  # the time of its newest measurement; LONG_AGO for none
    usual=float32,  # the mean of its measurements on the cell's scale, and
    count=float32,  # how many are behind that
    stuck=int8,  # whether each of its newest measurements repeated the one before, or was off the scale
    predicted=int8,  # whether a useful model made any of its `chances`
)
RANGES, FEATURES = 8, 5
MODELS = 2 * RANGES  # one for each range of ages, and then the same for stuck sources
MODEL = record(error=float64, gain=float64, gain_square=float64, loss=float64)  # the last watches for a sudden change
# A model starts as the long-run odds alone, with these variances.
FIRST_WEIGHTS, FIRST_VARIANCES = (0.0, 1.0, 0.0, 0.0, 0.0), (1.0, 0.5, 9.0, 9.0, 9.0)


class Quality(NamedTuple):
    """Channel measurements, and what they mean. See scale.py and quality.py."""

    head: Annotated[Records, Array(record(useful_ranges=int64, draws=int64))]  # a bit for each useful model
    scale: Annotated[Records, Array(SCALE)]
    pool: Annotated[Floats, Array(float64, (POOL,))]
    rows: Annotated[Records, Array(MEASURED, (SOURCES,), {"newest": LONG_AGO})]
    values: Annotated[Singles, Array(float32, (SOURCES, TYPES))]  # the latest measurements, and
    lags: Annotated[Singles, Array(float32, (SOURCES, TYPES), np.inf)]  # how long before `newest` they were made
    chances: Annotated[Floats, Array(float64, (SOURCES, TYPES))]  # what they predict
    type_offsets: Annotated[Singles, Array(float32, (TYPES,))]  # how far above a source's usual value each type reads
    models: Annotated[Records, Array(MODEL, (MODELS,))]
    weights: Annotated[Floats, Array(float64, (MODELS, FEATURES), FIRST_WEIGHTS)]
    covariances: Annotated[Floats, Array(float64, (MODELS, FEATURES, FEATURES), np.diag(FIRST_VARIANCES))]


GRANTS_HEAD = record(
    expiry=int64,
    in_flight=int64,
    used=int64,  # pool entries ever used; the rest of the pool is untouched memory
    free=int64,  # heads the list of entries that are free again
    oldest=int64,  # no grant in flight is older
    hears_outcomes=int64,
    heard_until=int64,  # the latest slot of which an outcome or an age was reported
    judged_until=int64,  # grants before this were overdue, and have been dealt with
    delay=float64,  # slots that are usually decided between a grant and its outcome
    median_delay=float64,  # which retransmissions do not move
    longest_delay=float64,
    nack_share=float64,  # of the outcomes
    lost_share=float64,  # of the grants to sources that answer
)
GRANT_LIST = record(
    oldest=int64,  # no grant on the source's list is older
    last=int64,  # when it was last granted
    served=int64,  # its last grant that is no longer in flight, and was not withdrawn
    newest=int32,  # the pool entry that heads its list, or NONE
    unanswered=int16,  # grants in a row that got no outcome
    nacks=int8,  # the place of its last one in `Grants.nacks`
    lagging=int8,  # above 0 while its reported ages lag behind its outcomes
)
GRANT = record(
    time=int64,
    older=int32,
    channel_type=int8,
    situation=int8,  # or NONE
    range=int8,  # the model of its measurement, or NONE
    verdict=int8,  # what is presumed of it while its outcome is missing
    success=float32,  # what the link was expected to deliver, were it memoryless
    delivers=float32,  # the chance that it has emptied the source
    measured=float32,  # its measurement, on the cell's scale
    judged=int8,  # whether the beliefs have taken its verdict in
    kept=int8,  # while a substitution is applied: whether that confirms it
)
OPEN, DELIVERED, FRUITLESS, HIDDEN = range(4)


class Grants(NamedTuple):
    """What is still unknown. See grants.py and verdicts.py."""

    head: Annotated[Records, Array(GRANTS_HEAD, start={"free": NONE})]
    rows: Annotated[Records, Array(GRANT_LIST, (SOURCES,), {"newest": NONE})]
    # Its life's `spent` before its last grant, in case a substitution withdraws that.
    undo: Annotated[Floats, Array(float64, (SOURCES,))]
    pool: Annotated[Records, Array(GRANT, ("pool",))]
    nacks: Annotated[Ints, Array(int64, (SOURCES, HARQ_PROCESSES))]  # its last NACKs, as time · 64 + type; 0 for none


CELL_COUNTERS = record(
    **dict.fromkeys(("slots", "membership_changes", "probes", "substituted_slots", "late_slots"), int64),
    **dict.fromkeys(("empty_grants", "measurements", "stray_outcomes", "expired_outcomes", "stray_removals"), int64),
    summed_age=float64,
    summed_sampling_age=float64,  # the part of that which no delivery could have removed
    summed_slots=int64,  # behind those two sums
)
TYPE_COUNTERS = record(**dict.fromkeys(("grants", "idle", "ack", "nack", "not_sent", "expired"), int64))

# The first groups each have a histogram of their ages, and the others share one.
AGE_GROUPS = 32
AGE_EDGES = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 1000, 2000, 5000, 10_000)


class Counters(NamedTuple):
    """What only ever rises."""

    cell: Annotated[Records, Array(CELL_COUNTERS)]
    types: Annotated[Records, Array(TYPE_COUNTERS, (TYPES,))]
    # The ages up to each edge, the rest, and their sum.
    age_counts: Annotated[Floats, Array(float64, ("age_groups", len(AGE_EDGES) + 2))]


# Columns of `Limits.totals`, in slots of one source: those watched, and those above the limit by their cause.
# A cause has the number of its `LimitReason` on the wire.
WATCHED, CHANNELS, LINK, SAMPLING, NO_NEW_SAMPLE, BARRED = range(6)
CAUSES = BARRED
LIMITS_HEAD = record(
    count=int64,  # of the groups with a limit
    shortest=int64,  # of the limits
    gap=float64,  # the mean slots from one slot with grants to the next
    grants=float64,  # the mean grants that a slot allows
    price=float64,  # the age reduction that just wins a grant, over the one that would without limits
    ration=float64,  # the most grants a slot that one source's limit may claim
    last_open=int64,  # the last slot in which a grant was allowed
    highest_claim=float64,  # of the last round
    told_age=int64,  # the last slot whose report had an age, of a source or of a sample
    untold_age=int64,  # the last slot whose report had outcomes, but no age
    has_unplanned=int64,  # 1 if a source may have an UNPLANNED curve
    phase=int64,  # how many slots of this round of reviews are over
)
# Sums over one round of reviews, from which the next ration is made.
ROUND = record(
    offered=float64,  # grants that were allowed
    claimed=float64,  # those that were won by a limit's urgency
    highest_claim=float64,  # the highest bid among those, in the unit of the price
    highest_rate=float64,  # the most grants a slot that one source's limit claims
    fitting_rates=float64,  # the summed least grants a slot of the limits that need less than the ration
    costly=float64,  # the limits that need more
    starving=int64,  # 1 if a source is outbid by claims for far longer than it would wait without limits
)
# What a limit adds to its source's bid, by age. See limits/model.py. Every slot reads this.
CURVE = record(
    calm=float32,  # up to this age it adds nothing; UNPLANNED if the rest is still to be worked out
    deadline=float32,  # the limit, or a later age if the source is rationed
    slope=float32,  # of the urgency's logarithm, for each slot of age
    top=float32,  # that logarithm at the deadline
    most=float32,  # and the most that it rises to
    threshold=float32,  # the age reduction at which the source would be granted in a cell without limits
    urgency=float32,  # in the last slot in which its age was past `calm`
)
UNPLANNED = -1.0
CONTROL = record(
    limit=int64,  # 0 for none
    share=float64,
    first_offer=int64,  # its first grant since its last delivery, whether or not the MAC issued that
    last_pause=int64,  # when the cell last came out of a time without grants that was longer than the limit
    multiplier=float32,  # the logarithm of a factor on its urgency
    feasibility=float32,  # 0 to 1; falls with the slots above the limit that no earlier start would have saved
    success=float32,  # the estimates that its curve was planned with: on its best type, and
    period=float32,  # 1 if it has none
    link_too_weak=int8,  # whether the limit would need more than its link allows, with the cell to itself
)
# A source's last violation, and how far it is counted.
PROGRESS = record(
    counted=int64,
    violation_end=int64,
    violation_length=float64,
    presumed_birth=int64,  # of the freshest sample that must have been delivered, though its ACK was lost
)
# The fields of `verdict.TALLY`, and the slots above the limit by cause. Two such halves make a source's window.
HALF_WINDOW = record(
    watched=float64,
    violations=float32,
    squared_lengths=float32,
    longest=float32,
    above=(float32, (CAUSES,)),
)
_NEW_LIMITS = {"gap": 1.0, "price": 1.0, "ration": 1.0, "told_age": LONG_AGO, "untold_age": LONG_AGO}


class Limits(NamedTuple):
    """Age limits, and how they fare. See the package `limits`."""

    head: Annotated[Records, Array(LIMITS_HEAD, start=_NEW_LIMITS)]
    round: Annotated[Records, Array(ROUND)]
    asked: Annotated[Records, Array(LIMIT, (NAMED_GROUPS,))]
    totals: Annotated[Floats, Array(float64, (NAMED_GROUPS, CAUSES + 1))]
    curves: Annotated[Records, Array(CURVE, (SOURCES,), {"threshold": 1.0})]
    controls: Annotated[Records, Array(CONTROL, (SOURCES,), {"success": 1.0, "period": 1.0})]
    progress: Annotated[Records, Array(PROGRESS, (SOURCES,), {"presumed_birth": LONG_AGO})]
    windows: Annotated[Records, Array(HALF_WINDOW, (SOURCES, 2))]  # the newer half first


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
    stakes: Annotated[Floats, Array(float64, (SOURCES,), lasts=False)]  # what its scores are read at
    longest_queue: Annotated[Floats, Array(float64)]  # the most samples that any one source holds
    # The rows of the sources that may win or be listed; and in their order their scores, and their type or UNMATCHED.
    bidders: Annotated[Ints, Array(int64, (SOURCES,), lasts=False)]
    bidder_stakes: Annotated[Floats, Array(float64, (SOURCES,), lasts=False)]  # for the rounded policy alone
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
