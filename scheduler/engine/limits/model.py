"""What a source's link predicts of its age limit, and from that the urgency of a grant at each age.

A source's age may be above its `limit` for a `share` of the time, and a run of slots above it is a *violation*. Sources
compete for grants by their *bids*, which grow with the age that a delivery would remove. The *urgency* is what a limit
adds to its source's squared bid. It is scaled so that an urgency of 1 alone makes the bid as high as the lowest that
has lately been enough for a grant.

The model takes the link to be memoryless, so each try lowers the logarithm of the risk of a violation by `try_nll` =
−log(1 − success), and −log(`aimed_risk`) / `try_nll` tries bring the risk down to its aim. The `multiplier` is the
feedback (controller.py) that corrects the model. It starts at 0, rises with the source's violations and falls without
them, and asks for `multiplier` / `try_nll` more tries. The last try is due at the age `deadline`, which is near the
limit. The urgency is 1 at the *start age*, when the first try is due:

    urgency(age) = exp(min(deadline_log_urgency − slope × (deadline − age), max_log_urgency))
    deadline_log_urgency = max(−log(aimed_risk) − try_nll, 0) + multiplier
    slope = try_nll / the slots between tries

`max_log_urgency` ends the exponential rise for a source that stays unserved. A `curve` is the record that holds these
values for one source. Times are in slots, and rates are grants a slot. A *slot with grants* is one in which the uplink
may be granted, which in a TDD frame is not every slot.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.engine.estimators.links import TINY
from scheduler.engine.estimators.liveness import failure_nll
from scheduler.jit.kernel import inlined

# The part of its allowed share that a source aims at. The rest is room for random variation, so that the limit can be
# shown to hold.
AIM = 0.5
# A factor of exp(5), about 150, decides any contest of bids. An urgency that much below 1 is left out, and one that
# is past its deadline rises at least that much above 1.
_DECISIVE_LOG_FACTOR = 5.0


class Conditions(NamedTuple):
    """The conditions under which one source's samples reach the base station."""

    success: float  # The success probability on the source's best channel type.
    period: float  # Its sample period in slots, or 1 if it samples when it is granted.
    gap: float  # The mean slots from one slot with grants to the next.
    round_trip: float  # The slots from one try to the next, if the next waits for the outcome.


@inlined
def conditions_of(limits_head: np.void, grants_head: np.void, control: np.void) -> Conditions:
    """Gather the `Conditions` that the functions of this model take, for one source.

    `control` is the source's record, with the estimates from when its curve was last planned. The two heads hold
    cell-wide values: the `gap` of `Conditions`, and the mean `delay` of an outcome, which is 0 if it is known in the
    next slot.
    """
    round_trip = max(grants_head["delay"] + 1.0, limits_head["gap"])
    return Conditions(float(control["success"]), float(control["period"]), limits_head["gap"], round_trip)


@inlined
def _room_for_tries(limit: float, conditions: Conditions) -> float:
    """The slots before the limit in which a new sample is sure to be there, and so in which tries can be planned."""
    return max(limit - conditions.period + 1.0, 1.0)


@inlined
def violation_length(conditions: Conditions) -> float:
    """The mean slots that a source stays above its limit, if it is then granted in every slot with grants.

    It converts between a share of time above the limit and a number of violations.
    """
    return conditions.gap / conditions.success


@inlined
def plan_curve(curve: np.void, limit: float, share: float, multiplier: float, conditions: Conditions) -> None:
    """Fill the curve's `deadline`, `slope`, `deadline_log_urgency` and `max_log_urgency`, by the formula above.

    Each periodic review of the source calls this, so that the curve follows its link and its `multiplier`.
    """
    aimed_share = AIM * share
    # The risk is the probability that a cycle from one delivery to the next ends in a violation, so share = risk ×
    # violation length / cycle. As a heuristic, a cycle is taken to last half the limit.
    cycle = limit / 2.0
    aimed_risk = aimed_share * max(cycle / violation_length(conditions), 1.0)
    try_nll = failure_nll(conditions.success)
    deadline_log_urgency = max(-math.log(aimed_risk) - try_nll, 0.0) + multiplier
    tries = 1.0 + max(deadline_log_urgency, 0.0) / try_nll

    # Each try waits for the outcome of the one before, if there is room for that. If not, tries go out before it is
    # known that they are needed, and a later start wastes fewer of them. So a heuristic spaces them evenly, and a
    # little closer than the room / tries that would fill the room.
    room = _room_for_tries(limit, conditions)
    has_room_to_wait = tries * conditions.round_trip <= room
    spacing = conditions.round_trip if has_room_to_wait else room / (tries + 1.0)

    # A source that delivers every T slots is above its limit for the share (T − limit) / T of the time. The effective
    # limit is the T at which that is the aimed share. The deadline is `gap` − 1 earlier, because the last try may have
    # to wait that long for a slot with grants.
    effective_limit = limit / (1.0 - aimed_share)
    curve["deadline"] = max(effective_limit - (conditions.gap - 1.0), 1.0)
    curve["slope"] = try_nll / max(spacing, conditions.gap)
    curve["deadline_log_urgency"] = deadline_log_urgency
    curve["max_log_urgency"] = max(deadline_log_urgency, _DECISIVE_LOG_FACTOR)


@inlined
def start_age(curve: np.void) -> float:
    """The age at which the urgency reaches 1, and so from which the limit alone makes a bid that usually wins."""
    return float(curve["deadline"] - curve["deadline_log_urgency"] / curve["slope"])


@inlined
def onset_age(curve: np.void, conditions: Conditions) -> float:
    """The age up to which the urgency is too small to matter, and a later sample will still be in time.

    It is stored in the curve, so that each slot can skip the sources that are no older than this.
    """
    lead = max(_DECISIVE_LOG_FACTOR / float(curve["slope"]), conditions.period)
    return max(start_age(curve) - lead, 0.0)


@inlined
def claimed_rate(curve: np.void, conditions: Conditions) -> float:
    """The grants a slot that a source takes if it is served from its start age on.

    It then delivers about once in each start age or period, whichever is longer, and needs 1 / success tries for that.
    The controller compares this rate with its cap on the grants that one limit may take.
    """
    slots_per_grant = conditions.success * max(start_age(curve), conditions.period)
    return 1.0 / max(slots_per_grant, conditions.gap)


@inlined
def least_rate(limit: float, share: float, conditions: Conditions) -> float:
    """An estimate of the fewest grants a slot that can hold the limit, with instant feedback.

    The source waits, and then sends in every slot with grants for as many tries as it needs. Where those do not fit in
    the limit, the rate is higher than one grant in every slot with grants, by the factor that is missing. The
    controller uses the rate to decide which limits must yield when the cell cannot hold them all.
    """
    # The risk is the allowed probability that all tries before the limit fail: the share, times the length of a cycle
    # (taken as the limit and one violation), over the length of a violation.
    risk = min(share * (limit / violation_length(conditions) + 1.0), 1.0)
    # TINY keeps the logarithm finite on a perfect link.
    log_failure = math.log1p(-min(conditions.success, 1.0 - TINY))
    sending_slots = conditions.gap * math.log(risk) / log_failure
    room = _room_for_tries(limit, conditions)
    if sending_slots > room:
        return sending_slots / room / conditions.gap
    waiting_slots = max(limit - sending_slots, conditions.period - 1.0)
    # A delivery takes the wait and then `violation_length` slots of tries on average. As in `plan_curve`, the allowed
    # share stretches that time. Each delivery costs 1 / success grants.
    between_deliveries = (waiting_slots + violation_length(conditions)) / (1.0 - share)
    return 1.0 / (conditions.success * between_deliveries)


@inlined
def urgency_at(curve: np.void, age: float, reduction: float) -> float:
    """The urgency of a grant that would lower the source's `age` by `reduction`.

    A grant that removes only a part of the age counts by the square of that part. Long past the deadline the urgency
    goes on rising as the square of the reduction, as the squared bid of any source does. Up to the curve's `onset_age`
    the urgency is too small to matter, and counts as 0.
    """
    if age <= curve["onset_age"]:
        return 0.0
    until_deadline = curve["deadline"] - age
    log_urgency = min(curve["deadline_log_urgency"] - curve["slope"] * until_deadline, curve["max_log_urgency"])
    removed_part = min(reduction / age, 1.0)
    past_deadline = max(reduction / curve["deadline"], 1.0)
    scale = removed_part * past_deadline
    return float(scale * scale * math.exp(log_urgency))
