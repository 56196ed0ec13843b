"""What a source's link predicts of its age limit, and from that the urgency of a grant at each age.

The *urgency* is what a limit adds to its source's bid. An urgency of 1 alone just wins a grant. The model takes the
link to be memoryless, so each try lowers the logarithm of the risk of a violation by `try_nll` = −log(1 − success).
The source needs some tries before its *deadline* to bring the risk down to its aim, and its `multiplier` asks for
`multiplier` / `try_nll` more. The urgency is 1 at the *start age*, when the first of those tries is due:

    urgency(age) = exp(deadline_log_urgency − slope × (deadline − age))
    deadline_log_urgency = max(−log(aimed_risk) − try_nll, 0) + multiplier
    slope = try_nll / the slots between tries

Times are in slots, and rates are grants a slot. A `curve` is a CURVE record of state/limits.py, and a `share` is the
share of the time in which the age may be above the `limit`.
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
    """The conditions under which one source's samples reach the gateway."""

    success: float  # The success probability on the source's best channel type.
    period: float  # Its sample period in slots, or 1 if it samples when it is granted.
    gap: float  # The mean slots from one slot with grants to the next.
    round_trip: float  # The slots from one try to the next, if the next waits for the outcome.


@inlined
def conditions_of(limits_head: np.void, grants_head: np.void, control: np.void) -> Conditions:
    """The conditions of the source whose CONTROL record is `control`, from its last plan and the cell's timing."""
    round_trip = max(grants_head["delay"] + 1.0, limits_head["gap"])
    return Conditions(float(control["success"]), float(control["period"]), limits_head["gap"], round_trip)


@inlined
def _room_for_tries(limit: float, conditions: Conditions) -> float:
    """The slots before the limit in which a new sample is sure to be there."""
    return max(limit - conditions.period + 1.0, 1.0)


@inlined
def violation_length(conditions: Conditions) -> float:
    """The mean slots that a source stays above its limit, if it is then granted in every slot."""
    return conditions.gap / conditions.success


@inlined
def plan_curve(curve: np.void, limit: float, share: float, multiplier: float, conditions: Conditions) -> None:
    """Fill the curve's `deadline`, `slope`, `deadline_log_urgency` and `max_log_urgency`, by the formula above."""
    aimed_share = AIM * share
    # The risk is the probability that a cycle from one delivery to the next ends in a violation. A cycle is taken to
    # last half the limit.
    cycle = limit / 2.0
    aimed_risk = aimed_share * max(cycle / violation_length(conditions), 1.0)
    try_nll = failure_nll(conditions.success)
    deadline_log_urgency = max(-math.log(aimed_risk) - try_nll, 0.0) + multiplier
    tries = 1.0 + max(deadline_log_urgency, 0.0) / try_nll

    # Each try waits for the outcome of the one before, if there is room for that. If not, some tries are wasted
    # anyway, and a later start wastes fewer.
    room = _room_for_tries(limit, conditions)
    has_room_to_wait = tries * conditions.round_trip <= room
    spacing = conditions.round_trip if has_room_to_wait else room / (tries + 1.0)

    # A large allowed share makes the limit as good as longer. The last try needs a slot with grants before the limit.
    effective_limit = limit / (1.0 - aimed_share)
    curve["deadline"] = max(effective_limit - (conditions.gap - 1.0), 1.0)
    curve["slope"] = try_nll / max(spacing, conditions.gap)
    curve["deadline_log_urgency"] = deadline_log_urgency
    curve["max_log_urgency"] = max(deadline_log_urgency, _DECISIVE_LOG_FACTOR)


@inlined
def start_age(curve: np.void) -> float:
    """The age at which the urgency reaches 1."""
    return float(curve["deadline"] - curve["deadline_log_urgency"] / curve["slope"])


@inlined
def onset_age(curve: np.void, conditions: Conditions) -> float:
    """The age up to which the urgency is too small to matter, and a later sample will still be in time."""
    lead = max(_DECISIVE_LOG_FACTOR / float(curve["slope"]), conditions.period)
    return max(start_age(curve) - lead, 0.0)


@inlined
def claimed_rate(curve: np.void, conditions: Conditions) -> float:
    """The grants a slot that a source takes if it is served from its start age on.

    It then delivers about once in each start age or period, whichever is longer, and needs 1 / success tries for that.
    """
    slots_per_grant = conditions.success * max(start_age(curve), conditions.period)
    return 1.0 / max(slots_per_grant, conditions.gap)


@inlined
def least_rate(limit: float, share: float, conditions: Conditions) -> float:
    """The fewest grants a slot that can hold the limit, with instant feedback.

    The source waits, and then sends in every slot for as many tries as it needs. Where those do not fit in the limit,
    the rate is higher than one grant in every slot, by the factor that is missing.
    """
    # The risk is the allowed probability that all tries before the limit fail.
    risk = min(share * (limit / violation_length(conditions) + 1.0), 1.0)
    log_failure = math.log1p(-min(conditions.success, 1.0 - TINY))
    sending_slots = conditions.gap * math.log(risk) / log_failure
    room = _room_for_tries(limit, conditions)
    if sending_slots > room:
        return sending_slots / room / conditions.gap
    waiting_slots = max(limit - sending_slots, conditions.period - 1.0)
    between_deliveries = (waiting_slots + violation_length(conditions)) / (1.0 - share)
    return 1.0 / (conditions.success * between_deliveries)


@inlined
def urgency_at(curve: np.void, age: float, reduction: float) -> float:
    """The urgency of a grant that would lower the source's `age` by `reduction`.

    A grant that removes only a part of the age counts by the square of that part. Long past the deadline the urgency
    goes on rising as the square of the reduction, as the squared bid of any source does.
    """
    if age <= curve["onset_age"]:
        return 0.0
    until_deadline = curve["deadline"] - age
    log_urgency = min(curve["deadline_log_urgency"] - curve["slope"] * until_deadline, curve["max_log_urgency"])
    removed_part = min(reduction / age, 1.0)
    past_deadline = max(reduction / curve["deadline"], 1.0)
    scale = removed_part * past_deadline
    return float(scale * scale * math.exp(log_urgency))
