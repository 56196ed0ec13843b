"""One source that pays a dual cost for each transmission, solved exactly.

With weight w, average cost J and f(1) = 0, the relative values obey

    f(d) = w·d − J + f(d+1) + min(0, min_m [cost_m − success_m·f(d+1)])

(Zou et al., equation 17, with the cost shifted by a constant). f rises with the age d, so the best action moves along
the lower envelope of the lines cost − success·f, from staying idle up to the most reliable channel type. We call that
envelope the *ladder*, each action on it a *rung*, and the number of rungs its *height*. Each rung is best over one
*run* of ages, where f has a closed form. The work therefore does not grow with the ages.

Ages are floats here: a threshold between two nearly equal types can exceed any integer type.
"""

import math

import numpy as np

from scheduler.jit.kernel import Floats, Ints, Records, allocating_kernel, inlined, kernel

RUNG = np.dtype(
    [
        ("channel_type", np.int64),  # IDLE on the lowest rung
        ("success", np.float64),
        ("log_failure", np.float64),  # log(1 − success)
        ("cost", np.float64),
        ("breakpoint", np.float64),  # the rung beats the one below it at age d once f(d+1) reaches this value
        ("first_age", np.float64),  # where its run starts; `backward_pass` sets this, and searches from the last value
        ("first_value", np.float64),  # f(first_age)
    ]
)
IDLE = -1

# A rung that starts beyond this age changes no value that can be reached, and floats stop counting soon after.
_FARTHEST_AGE = 1e15
# The top rung's run starts at this age at the latest. Adding 1 to it is still exact in a float.
_LATEST_START = 4 * _FARTHEST_AGE
# This stands for log(0). It is finite, so that multiplying it by 0 gives 0.
_LOG_OF_ZERO = -1e300
# Above this exponent x, 1 − exp(x) would lose digits, so it is computed with the slower expm1.
_EXPM1_EXPONENT = -0.01
# Below this exponent x, exp(x) is taken to be 0.
_NEGLIGIBLE_EXPONENT = -100.0
# Newton's method needs only a few steps. This limit ends it where rounding keeps it from settling.
_NEWTON_STEPS = 200
# It has converged once a step is below this share of the average cost, which is close to the precision of a float.
_TOLERANCE = 1e-13
# If it reaches the limit on steps, a last step below this share of the average cost is still accepted.
_LOOSE_TOLERANCE = 1e-6


@allocating_kernel
def new_ladder(types: int) -> Records:
    """Memory for a ladder: a rung for staying idle, and one for each channel type."""
    return np.zeros(types + 1, RUNG)


@inlined
def log_failure(success: float) -> float:
    """log(1 − success), kept finite."""
    return math.log1p(-success) if success < 1.0 else _LOG_OF_ZERO


@inlined
def add_rung(
    ladder: Records, height: int, channel_type: int, success: float, log_fail: float, cost: float, weight: float
) -> int:
    """Add a type that is at least as reliable as all before it to the lower envelope. Returns the new height.

    Rungs that the new type makes useless are dropped. The type itself is left out if it is never best, or only at ages
    beyond `_FARTHEST_AGE`. `log_fail` is log(1 − success).
    """
    below = ladder[height - 1]
    if success <= below["success"] and cost >= below["cost"]:
        return height
    # A rung is useless if the new line undercuts it already at the rung's own breakpoint.
    while height > 1 and cost - below["cost"] <= below["breakpoint"] * (success - below["success"]):
        height -= 1
        below = ladder[height - 1]
    crossing = (cost - below["cost"]) / (success - below["success"])
    # f(d) is about weight·d / success at great ages, so this tests the age at which the two lines cross.
    if height > 1 and crossing * success > _FARTHEST_AGE * weight:
        return height
    rung = ladder[height]
    rung["channel_type"] = channel_type
    rung["success"] = success
    rung["log_failure"] = log_fail
    rung["cost"] = cost
    rung["breakpoint"] = crossing
    return height + 1


@kernel
def build_ladder(ladder: Records, success: Floats, order: Ints, costs: Floats, weight: float, without: int) -> int:
    """Fill `ladder` from every type but `without`, which is IDLE to leave out none. Returns the height.

    `success` and `costs` are (types,), and `order` lists the types by rising success. The height is 1 if no type
    delivers.
    """
    ladder[0]["channel_type"] = IDLE
    height = 1
    for channel_type in order:
        if channel_type != without and success[channel_type] > 0.0:
            height = add_rung(ladder, height, channel_type, success[channel_type], 0.0, costs[channel_type], weight)
    # The logarithms are taken last, so that none is spent on a rung that is dropped.
    for level in range(1, height):
        ladder[level]["log_failure"] = log_failure(ladder[level]["success"])
    return height


@inlined
def run_sums(success: float, log_fail: float, length: float) -> tuple[float, float, float]:
    """The geometric sums of a run of `length` slots, which ends early at a delivery.

    With q = 1 − success and i < length it returns q^length, the probability of no delivery; Σ q^i, the expected slots
    that are spent in the run; and Σ i·q^i, the expected sum of the ages beyond the run's first.
    """
    if success == 0.0 or length == 0.0:
        return 1.0, length, length * (length - 1.0) / 2.0
    exponent = length * log_fail
    if exponent > _EXPM1_EXPONENT:
        delivered = -math.expm1(exponent)
        undelivered = 1.0 - delivered
    else:
        undelivered = math.exp(exponent) if exponent > _NEGLIGIBLE_EXPONENT else 0.0
        delivered = 1.0 - undelivered
    mean_tries = 1.0 / success
    slots = delivered * mean_tries
    added_ages = ((1.0 - success) * slots - length * undelivered) * mean_tries
    return undelivered, slots, added_ages


@inlined
def _run_value(
    rung: np.void, weight: float, average: float, age: float, end: float, end_value: float
) -> tuple[float, float, float]:
    """Evaluate using the rung from `age` up to the age `end`, where f(end) = `end_value` and J = `average`.

    Returns f(age), the probability of reaching `end` without a delivery, and the expected slots on the rung.
    """
    undelivered, slots, added_ages = run_sums(rung["success"], rung["log_failure"], end - age)
    first_slot_cost = weight * age - average + rung["cost"]
    value = slots * first_slot_cost + weight * added_ages + undelivered * end_value
    return value, undelivered, slots


@inlined
def _run_start(rung: np.void, weight: float, average: float, end: float, end_value: float) -> tuple[float, ...]:
    """Find where the rung's run starts: the least age d ≤ `end` at which f(d+1) reaches the rung's breakpoint.

    Returns that age, followed by the three results of `_run_value` there. The run is empty if the age is `end`.
    """
    crossing = rung["breakpoint"]
    failure = 1.0 - rung["success"]
    if end == 1.0 or end_value < crossing:
        return end, end_value, 1.0, 0.0
    # The answer lies in [low, high]. This is an exponential search from the last answer, which is nearly always right
    # or one off. Its stride never passes the middle of the interval, so it ends as a bisection.
    low = 1.0
    high = end - 1.0
    stride = 1.0
    age = min(max(rung["first_age"], low), high)
    while True:
        next_value, undelivered, slots = _run_value(rung, weight, average, age + 1.0, end, end_value)
        value = weight * age - average + rung["cost"] + failure * next_value
        if low == high or (next_value >= crossing and (value < crossing or age == low)):
            return age, value, failure * undelivered, 1.0 + failure * slots
        if next_value < crossing:
            low = min(age + 1.0, high)
            age = min(age + stride, np.floor((low + high) / 2.0))
        else:
            high = age - 1.0
            age = max(age - stride, np.floor((low + high) / 2.0))
        age = min(max(age, low), high)
        stride *= 2.0


@inlined
def backward_pass(
    ladder: Records, height: int, weight: float, average: float, watched_type: int, watched_age: float
) -> tuple[float, float, float, float, float, float]:
    """Compute f from the top rung down to age 1, for the average cost J = `average`, and store where each run starts.

    Returns f(1), the expected slots from age 1 until a delivery, and the expected uses of `watched_type` meanwhile;
    then the same three from `watched_age`. The last two of each three are −∂f/∂J and ∂f/∂(that type's cost).
    """
    # The top rung is used until a delivery, so there f is linear: f(d) = weight·slots·d + intercept.
    top = ladder[height - 1]
    slots = 1.0 / top["success"]
    intercept = (top["cost"] - average + weight * (slots - 1.0)) * slots
    first_age = np.ceil((top["breakpoint"] - intercept) * top["success"] / weight - 1.0)
    end = min(max(1.0, first_age), _LATEST_START)
    value = weight * slots * end + intercept
    uses = slots if top["channel_type"] == watched_type else 0.0
    top["first_age"] = end
    top["first_value"] = value
    # These three are replaced below if the watched age lies in the run of a lower rung.
    watched_value = weight * slots * watched_age + intercept
    watched_slots = slots
    watched_uses = uses

    # At the start of each round, `value`, `slots` and `uses` belong to the age `end`, where the rung above takes over.
    for level in range(height - 2, -1, -1):
        rung = ladder[level]
        if level == 0:
            start = 1.0
            start_value, undelivered, run_slots = _run_value(rung, weight, average, start, end, value)
        else:
            start, start_value, undelivered, run_slots = _run_start(rung, weight, average, end, value)
        uses_per_slot = 1.0 if rung["channel_type"] == watched_type else 0.0
        if start <= watched_age < end:
            watched_value, part_undelivered, part_slots = _run_value(rung, weight, average, watched_age, end, value)
            watched_slots = part_slots + part_undelivered * slots
            watched_uses = uses_per_slot * part_slots + part_undelivered * uses
        end = start
        value = start_value
        slots = run_slots + undelivered * slots
        uses = uses_per_slot * run_slots + undelivered * uses
        rung["first_age"] = start
        rung["first_value"] = start_value
    return value, slots, uses, watched_value, watched_slots, watched_uses


@kernel
def solve(ladder: Records, height: int, weight: float) -> float:
    """The least average cost J, by Newton's method on f(1) = 0. That is policy iteration, so it ends exactly.

    The ladder needs a height of 2 or more. Afterwards it is *solved*: each rung holds where its run starts.
    """
    # The first guess is the cost of waiting for the first rung's threshold, plus the age that failures add.
    first_rung = ladder[1]
    average: float = math.sqrt(2.0 * weight * first_rung["breakpoint"]) + weight / ladder[height - 1]["success"]
    for _ in range(_NEWTON_STEPS):
        value, slots, _, _, _, _ = backward_pass(ladder, height, weight, average, IDLE, 0.0)
        step = value / slots
        if abs(step) <= _TOLERANCE * average:
            return average
        average += step
    # Rounding can keep the steps from shrinking further where probabilities are tiny.
    if not abs(step) <= _LOOSE_TOLERANCE * average:
        raise ArithmeticError("the subproblem did not converge")
    return average


@kernel
def relative_value(ladder: Records, height: int, weight: float, average: float, age: float) -> float:
    """f(age) on a solved ladder, whose average cost is `average`."""
    top = ladder[height - 1]
    if age >= top["first_age"]:
        return float(top["first_value"] + weight * (age - top["first_age"]) / top["success"])
    level = height - 2
    while age < ladder[level]["first_age"]:
        level -= 1
    above = ladder[level + 1]
    return _run_value(ladder[level], weight, average, age, above["first_age"], above["first_value"])[0]


@inlined
def best_action(ladder: Records, height: int, value: float) -> tuple[float, float]:
    """Find the best rung at an age where f(d+1) = `value`.

    Returns its net cost, min(0, min_m [cost_m − success_m·value]), and its success probability.
    """
    level = height - 1
    while level > 0 and value < ladder[level]["breakpoint"]:
        level -= 1
    rung = ladder[level]
    return rung["cost"] - rung["success"] * value, rung["success"]


@inlined
def _whole_run(ladder: Records, height: int, level: int) -> tuple[float, float]:
    """From the start of a rung's run: the probability of passing it undelivered, and the expected slots in it."""
    rung = ladder[level]
    if level == height - 1:
        return 0.0, 1.0 / rung["success"]
    length = ladder[level + 1]["first_age"] - rung["first_age"]
    undelivered, slots, _ = run_sums(rung["success"], rung["log_failure"], length)
    return undelivered, slots


@kernel
def add_usage(ladder: Records, height: int, sources: float, usage: Floats) -> None:
    """Add to `usage` (types,) the transmissions a slot that `sources` sources on a solved ladder make.

    By the renewal-reward theorem, a rung's share of the slots is its share of the time between two deliveries.
    """
    cycle_slots = 0.0
    reached = 1.0  # the probability that a cycle gets as far as this rung
    for level in range(height):
        undelivered, slots = _whole_run(ladder, height, level)
        cycle_slots += reached * slots
        reached *= undelivered
    reached = 1.0
    for level in range(height):
        undelivered, slots = _whole_run(ladder, height, level)
        if level > 0:
            usage[ladder[level]["channel_type"]] += sources * reached * slots / cycle_slots
        reached *= undelivered


@kernel
def sort_types(success: Floats, order: Ints) -> None:
    """Fill `order` with the types by rising success. Insertion sort suits so few, and compiles quickly."""
    for channel_type in range(len(success)):
        place = channel_type
        while place > 0 and success[order[place - 1]] > success[channel_type]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = channel_type
