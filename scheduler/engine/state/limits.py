"""The arrays that hold each source's age limit, its multiplier and its violations.

A *violation* is a run of slots above the limit. A source's *bid* is the value with which it competes for a grant, and
its limit adds an *urgency* to that, which feedback corrects by the *multiplier*. A grant that is won with an urgency of
1 or more is *claimed*. A *round* is the slots in which each source is reviewed once. The package `limits` uses these
arrays.

An *age limit* is an age that a source should stay within. It is set for a *group*, which is sources that share their
settings. A source's *age reduction* is the slots of age that a delivery would remove.
"""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int8, int64

from scheduler.engine.state.declaring import LONG_AGO, NAMED_GROUPS, SOURCES, Array, record
from scheduler.jit.kernel import Floats, Records

# What a group asks for each of its sources.
LIMIT = record(
    age=int64,  # The age limit in slots, or 0 for none.
    share=float64,  # The share of the time in which the age may be above the limit.
)

# The columns of `Limits.totals`. The first counts all slots in which a limit applied, whatever the age was. Each other
# one counts the slots above the limit that had one *cause*, and has the number of that cause's `LimitReason` on the
# wire.
WATCHED = 0
CHANNELS = 1  # The source did not get grants soon enough.
LINK = 2  # The source was unreachable, or its link is too weak for the limit.
SAMPLING = 3  # The source's samples are too rare, or were too old when they arrived.
NO_NEW_SAMPLE = 4  # The source was granted and had nothing new.
BARRED = 5  # The gateway listed the source as empty.
CAUSES = 5  # The number of causes.

LIMITS_HEAD = record(
    count=int64,  # The number of groups with a limit.
    shortest=int64,  # The shortest limit, in slots.
    gap=float64,  # The mean time from one slot with grants to the next, in slots.
    grants=float64,  # The mean number of grants that a slot allows.
    price=float64,  # The bid that just wins a grant without urgency, as a multiple of the threshold age.
    rate_cap=float64,  # The most grants a slot that one source's limit may claim.
    last_slot_with_grants=int64,  # The last slot in which a grant was allowed.
    highest_claimed_bid=float64,  # The field of this name in the last complete ROUND.
    last_report_with_ages=int64,  # The last slot whose report had an age, of a source or of a sample.
    last_report_without_ages=int64,  # The last slot whose report had outcomes, but no age.
    has_unplanned=int64,  # 1 if some source may have an UNPLANNED curve.
    round_slots=int64,  # The number of slots of the present round that are over.
)
# The sums over one round, from which the next rate cap is made.
ROUND = record(
    allowed_grants=float64,  # The number of grants that the slots allowed.
    claimed_grants=float64,  # The number of grants that were won with an urgency of 1 or more.
    highest_claimed_bid=float64,  # The highest bid among the claimed grants, as a multiple of the threshold age.
    highest_claimed_rate=float64,  # The most grants a slot that one source's limit would claim without the cap.
    rates_within_cap=float64,  # The sum of `least_rate`, in grants a slot, over the limits that need at most the cap.
    limits_over_cap=float64,  # The number of sources whose limit needs more than the cap.
    has_starving_source=int64,  # 1 if claims keep a source without a limit waiting far longer than is usual for it.
)
# A source's urgency as a function of its age. limits/model.py has the formula. Every slot reads this record.
CURVE = record(
    onset_age=float32,  # The urgency is 0 up to this age, in slots. UNPLANNED if the curve is out of date.
    deadline=float32,  # The age at which the last try is due, in slots. It is near the limit, or later under the cap.
    slope=float32,  # The rise of the urgency's logarithm with each slot of age.
    deadline_log_urgency=float32,  # The urgency's logarithm at the deadline.
    max_log_urgency=float32,  # The urgency's logarithm rises no higher than this value.
    threshold=float32,  # The threshold age: the age reduction, in slots, that would win a grant without any limits.
    urgency=float32,  # The urgency in the last slot in which the source bid with an age above `onset_age`.
)
UNPLANNED = -1.0
# The controller's state for one source.
CONTROL = record(
    limit=int64,  # The source's age limit in slots, or 0 for none.
    share=float64,  # The share of the time in which its age may be above the limit.
    first_urgent_grant=int64,  # The slot of its first grant past `onset_age` since it was emptied, even if withdrawn.
    last_pause_end=int64,  # The slot that ended the last time without grants that was longer than the limit.
    multiplier=float32,  # The logarithm of the factor by which feedback has corrected the model's urgency.
    feasibility=float32,  # From 0 to 1. It falls with the slots above the limit that no earlier grant would have saved.
    success=float32,  # The success probability on its best channel type, when its curve was planned.
    period=float32,  # Its sample period in slots when its curve was planned, or 1 if it has none.
    link_too_weak=int8,  # 1 if the model or a low `feasibility` shows that the link cannot hold the limit.
)
# How far a source's slots have been counted, and its latest violation.
PROGRESS = record(
    counted_until=int64,  # The last slot that has been counted.
    violation_end=int64,  # The last slot that has been counted of the latest violation.
    violation_length=float64,  # The expected length of that violation so far, in slots.
    presumed_generation_time=int64,  # The slot of the freshest sample that is taken as delivered without an ACK.
)
# A source's counts over half of the window that its verdict rests on.
HALF_WINDOW = record(
    watched=float64,  # The number of slots that were counted.
    violations=float32,  # The expected number of violations.
    squared_lengths=float32,  # The sum of the violations' squared lengths, in slots².
    longest=float32,  # The length of the longest violation, in slots.
    above=(float32, (CAUSES,)),  # The number of slots above the limit for each cause, starting with CHANNELS.
)
_NEW_HEAD = {
    "gap": 1.0,
    "price": 1.0,
    "rate_cap": 1.0,
    "last_report_with_ages": LONG_AGO,
    "last_report_without_ages": LONG_AGO,
}


class Limits(NamedTuple):
    """A cell's age limits, the state of their controller, and the counts of their violations."""

    head: Annotated[Records, Array(LIMITS_HEAD, start=_NEW_HEAD)]
    round: Annotated[Records, Array(ROUND)]
    # Each group's limit, as the cell defines it.
    asked: Annotated[Records, Array(LIMIT, (NAMED_GROUPS,))]
    # Each group's slots since the start, summed over its sources. The columns are WATCHED and the causes.
    totals: Annotated[Floats, Array(float64, (NAMED_GROUPS, CAUSES + 1))]
    curves: Annotated[Records, Array(CURVE, (SOURCES,), {"threshold": 1.0})]
    controls: Annotated[Records, Array(CONTROL, (SOURCES,), {"success": 1.0, "period": 1.0})]
    progress: Annotated[Records, Array(PROGRESS, (SOURCES,), {"presumed_generation_time": LONG_AGO})]
    # The two halves of each source's window. The newer half comes first.
    windows: Annotated[Records, Array(HALF_WINDOW, (SOURCES, 2))]
