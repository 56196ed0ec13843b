"""What a source's link predicts of its age limit, and from that the urgency of a grant at each age.

The model takes the link to be memoryless, with success probability p. Each try lowers the logarithm of the risk of a
violation by ν = −log(1 − p). The source needs k tries before its deadline to bring the risk down to its aim, and its
multiplier θ asks for θ / ν more. The *urgency* is 1 at the *start age*, when the first of those tries is due:

    urgency(age) = exp(top − slope × (deadline − age)),   top = ν × (k − 1) + θ,   slope = ν / the slots between tries

Times are in slots, and rates are grants a slot. A `curve` is a CURVE record of state/arrays.py.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.engine.estimators.links import TINY
from scheduler.engine.estimators.liveness import failure_nll
from scheduler.jit.kernel import inlined

# The part of its allowed share that a source aims at. The rest is room for chance, so that a verdict can be reached.
AIM = 0.5
# A factor of exp(5), about 150, decides any contest of bids. An urgency that much below 1 is left out, and one that
# is past its deadline rises at least that much above 1.
_DECISIVE = 5.0


class Path(NamedTuple):
    """How one source's samples reach the gateway."""

    success: float  # on its best channel type
    period: float  # 1 if it samples when granted
    gap: float  # from one slot with grants to the next
    round_trip: float  # from one try to the next, if that waits for the outcome


@inlined
def _room_for_tries(limit: float, path: Path) -> float:
    """The slots before the limit in which a new sample is sure to be there."""
    return max(limit - path.period + 1.0, 1.0)


@inlined
def violation_length(path: Path) -> float:
    """The mean slots that a source stays above its limit, if it is then granted in every slot."""
    return path.gap / path.success


@inlined
def plan_curve(curve: np.void, limit: float, share: float, multiplier: float, path: Path) -> None:
    """Fill the curve's `deadline`, `slope`, `top` and `most`."""
    aimed_share = AIM * share
    # The time between two deliveries is about half the limit, and each time that it fails adds one violation.
    aimed_risk = aimed_share * max(limit / 2.0 / violation_length(path), 1.0)
    per_try = failure_nll(path.success)
    top = max(-math.log(aimed_risk) - per_try, 0.0) + multiplier
    tries = 1.0 + max(top, 0.0) / per_try
    # Each try waits for the outcome of the one before, if there is room for that. If not, some tries are wasted
    # anyway, and a later start wastes fewer.
    room = _room_for_tries(limit, path)
    spacing = path.round_trip if tries * path.round_trip <= room else room / (tries + 1.0)
    # Where a large share may be above it, the limit is as good as longer. The last try needs a slot with grants.
    curve["deadline"] = max(limit / (1.0 - aimed_share) - (path.gap - 1.0), 1.0)
    curve["slope"] = per_try / max(spacing, path.gap)
    curve["top"] = top
    curve["most"] = max(top, _DECISIVE)


@inlined
def start_age(curve: np.void) -> float:
    return float(curve["deadline"] - curve["top"] / curve["slope"])


@inlined
def calm_age(curve: np.void, path: Path) -> float:
    """The age up to which the urgency is too small to matter, and a later sample will still be in time."""
    return max(start_age(curve) - max(_DECISIVE / float(curve["slope"]), path.period), 0.0)


@inlined
def claimed_rate(curve: np.void, path: Path) -> float:
    """The grants a slot that a source takes if it is served from its start age on."""
    return 1.0 / max(path.success * max(start_age(curve), path.period), path.gap)


@inlined
def least_rate(limit: float, share: float, path: Path) -> float:
    """The fewest grants a slot that can hold the limit, with instant feedback.

    The source waits, and then sends in every slot for as many tries as it needs. Where those do not fit in the limit,
    the rate is higher than one grant in every slot, by the factor that is missing.
    """
    risk = min(share * (limit / violation_length(path) + 1.0), 1.0)
    sending = path.gap * math.log(risk) / math.log1p(-min(path.success, 1.0 - TINY))
    room = _room_for_tries(limit, path)
    if sending > room:
        return sending / room / path.gap
    waiting = max(limit - sending, path.period - 1.0)
    between_deliveries = (waiting + violation_length(path)) / (1.0 - share)
    return 1.0 / (path.success * between_deliveries)


@inlined
def urgency_at(curve: np.void, age: float, reduction: float) -> float:
    """The urgency of a grant that would lower the age by `reduction`.

    A grant that removes only a part of the age counts by the square of that part. Long past the deadline the urgency
    goes on rising as the square of the reduction, as any bid does.
    """
    if age <= curve["calm"]:
        return 0.0
    level = min(curve["top"] - curve["slope"] * (curve["deadline"] - age), curve["most"])
    part = min(reduction / age, 1.0) * max(reduction / curve["deadline"], 1.0)
    return float(part * part * math.exp(level))
