"""The feedback that makes age limits hold, and that keeps them from taking the cell.

Each source has one *multiplier* θ. It is a virtual queue of its time above the limit:

    θ ← clip(θ + step × (slots above the limit that a grant could have saved − AIM × share × slots watched))

An urgency of 1 makes a bid equal to the *price*, which is what a bid without urgency needs to win. A grant that is won
with an urgency of 1 or more is *claimed*. Those do not enter the price, so limits cannot bid each other up.

The upper bound on θ is set by the *ration*: the most grants a slot that one limit may claim. It falls while limits
claim more than 1 − LEAST_SHARE of the grants, and rises again as soon as they do not. So the costliest limits yield
first. A limit that cannot hold gets less than the ration, and the less the further it is from holding.

`head`, `sums`, `control` and `curve` are LIMITS_HEAD, ROUND, CONTROL and CURVE records of state/arrays.py.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import TINY
from scheduler.engine.limits.model import AIM, Path, claimed_rate, least_rate, start_age, violation_length
from scheduler.jit.kernel import inlined

# Only a winning bid with less urgency sets the price. Under half of it comes from the price, which so cannot run away.
PLAIN_URGENCY = 0.5
# Of the grants, what limits never claim. A source without a limit also keeps this much of its grants without limits.
LEAST_SHARE = 0.1
# Each source is reviewed once in so many slots, so that a silent one shows soon and a slot pays next to nothing.
# The ration is set once in such a round, and the price is a mean over as long.
ROUND_SLOTS = 32
# So many violations of the usual length raise a multiplier by 1. Rare shares give few violations to learn from.
_VIOLATIONS_PER_STEP = 2.0
# A limit that has held by itself must still be ready for more load, so it keeps about a quarter of the model's urgency.
_LEAST_MULTIPLIER = -1.5
# Enough for a link that fades, or for a MAC that divides worths by ten. The model is then wrong 3,000 times over.
_MOST_MULTIPLIER = 8.0
# How far the ration's logarithm moves in a round, for each unit of excess. Claims can rise as the cube of the ration,
# and the loop is stable while three times this is below 2.
_RATION_GAIN = 0.5


@inlined
def start_control(control: np.void) -> None:
    control["multiplier"] = 0.0
    control["feasibility"] = 1.0


@inlined
def note_violation(control: np.void, path: Path, savable: float, unavoidable: float) -> None:
    """Take in the slots of a violation that has ended. One violation moves the multiplier by 2 at most.

    Slots that no earlier start would have saved lower the `feasibility`, by as much as a whole limit's length of them.
    """
    control["multiplier"] += min(_step(path) * savable, _VIOLATIONS_PER_STEP)
    control["feasibility"] *= math.exp(-min(unavoidable / control["limit"], 1.0) / _VIOLATIONS_PER_STEP)


@inlined
def note_watched(control: np.void, path: Path, slots: float) -> None:
    """Take in the passing of time.

    The `feasibility` settles at the allowed share over the unavoidable one, times _VIOLATIONS_PER_STEP, or else at 1.
    """
    allowed = control["share"] * slots
    multiplier = control["multiplier"] - _step(path) * AIM * allowed
    control["multiplier"] = min(max(multiplier, _LEAST_MULTIPLIER), _MOST_MULTIPLIER)
    control["feasibility"] = min(control["feasibility"] + allowed / control["limit"], 1.0)


@inlined
def _step(path: Path) -> float:
    return 1.0 / (_VIOLATIONS_PER_STEP * violation_length(path))


@inlined
def apply_ration(head: np.void, sums: np.void, curve: np.void, control: np.void, path: Path) -> None:
    """Put off and lower the curve of a source whose limit claims more than its ration, and add it to the `sums`.

    Its own ration is the cell's, times the square of how near it is to holding: by the model, and by its
    `feasibility`. That is never less than the source would get in a cell without limits.
    """
    ration = head["ration"]
    needed = least_rate(control["limit"], control["share"], path)
    if needed > ration:
        sums["costly"] += 1.0
        ration *= (ration / needed) ** 2
    else:
        sums["fitting_rates"] += needed
    free_rate = 1.0 / (path.success * curve["threshold"])
    # The feasibility falls no further than matters, so that a link which recovers is not kept waiting.
    control["feasibility"] = max(control["feasibility"], math.sqrt(min(free_rate / ration, 1.0)))
    ration = max(ration * control["feasibility"] ** 2, free_rate)

    claimed = claimed_rate(curve, path)
    sums["highest_rate"] = max(sums["highest_rate"], claimed)
    control["link_too_weak"] = needed * path.gap > 1.0 or claimed * path.gap > control["feasibility"] ** 2
    if claimed <= ration:
        return
    delay = 1.0 / (path.success * ration) - start_age(curve)
    curve["deadline"] += delay
    curve["most"] *= ration / claimed
    # Anti-windup. It stops at the model's prediction, from which the limit goes on once there is room for it.
    if control["multiplier"] > 0.0:
        control["multiplier"] = max(control["multiplier"] - delay * curve["slope"], 0.0)


@inlined
def follow_price(head: np.void, lowest_bid: float) -> None:
    """Take in the lowest bid that won a grant in this slot with less than PLAIN_URGENCY."""
    bounded = min(max(lowest_bid, 1.0), 1.0 / LEAST_SHARE)
    head["price"] += (bounded - head["price"]) / ROUND_SLOTS


@inlined
def note_waiting(head: np.void, sums: np.void, bid: float, usual_bid: float) -> None:
    """Note whether a source without a limit is starving. Both bids are in the unit of the price.

    Limits can take one channel type whole while the cell has room. But a source that outbids every claim and still
    waits is held up by something else, such as the MAC.
    """
    if LEAST_SHARE * bid > usual_bid and bid < head["highest_claim"]:
        sums["starving"] = 1


@inlined
def end_round(head: np.void, sums: np.void) -> None:
    """Set the next ration from a round's sums, and clear those."""
    most_claimed = 1.0 - LEAST_SHARE
    excess = sums["claimed"] / max(sums["offered"], 1.0) - most_claimed
    if sums["starving"]:
        excess = most_claimed
    ration = head["ration"]
    if excess > 0.0 and sums["highest_rate"] > 0.0:
        # A ration above every claim has no effect.
        ration = min(ration, sums["highest_rate"])
    ration *= math.exp(-_RATION_GAIN * excess)

    # Water-filling: even the least rates that can hold the limits must fit, each cut to the ration.
    capacity = most_claimed * head["grants"]
    if sums["fitting_rates"] >= capacity:
        ration = min(ration, head["ration"] * capacity / sums["fitting_rates"])
    elif sums["costly"]:
        ration = min(ration, (capacity - sums["fitting_rates"]) / sums["costly"])
    head["ration"] = min(max(ration, TINY), 1.0 / head["gap"])

    head["highest_claim"] = sums["highest_claim"]
    sums["offered"] = 0.0
    sums["claimed"] = 0.0
    sums["highest_claim"] = 0.0
    sums["highest_rate"] = 0.0
    sums["fitting_rates"] = 0.0
    sums["costly"] = 0.0
    sums["starving"] = 0
