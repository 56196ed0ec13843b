"""The arrays that hold each source's age limit, its multiplier and its violations."""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int8, int64

from scheduler.engine.state.declaring import LONG_AGO, NAMED_GROUPS, SOURCES, Array, record
from scheduler.jit.kernel import Floats, Records

LIMIT = record(age=int64, share=float64)  # an age of 0 for none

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
    presumed_generation_time=int64,  # of the freshest sample that must have been delivered, though its ACK was lost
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
    progress: Annotated[Records, Array(PROGRESS, (SOURCES,), {"presumed_generation_time": LONG_AGO})]
    windows: Annotated[Records, Array(HALF_WINDOW, (SOURCES, 2))]  # the newer half first
