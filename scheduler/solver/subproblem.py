"""One source that pays a dual cost for each transmission, solved exactly.

With weight w, average cost J and f(1) = 0, the relative values obey

    f(d) = w·d − J + f(d+1) + min(0, min_m [cost_m − success_m·f(d+1)])

(Zou et al., equation 17, with the cost shifted by a constant). f rises with the age d, so the best action climbs a
*ladder*: the lower envelope of the lines cost − success·f, from staying idle up to the most reliable channel type.
Each rung serves one run of ages, over which f has a closed form. The work therefore does not grow with the ages.

Ages are floats here: a threshold between two nearly equal types can exceed any integer type.
"""

import math

import numpy as np

from scheduler.jit.kernel import Floats, Ints, Records, allocating_kernel, inlined, kernel

RUNG = np.dtype(
    [
        ("channel_type", np.int64),  # IDLE on the lowest rung
        ("success", np.float64),
        ("log_failure", np.float64),
        ("cost", np.float64),
        ("floor", np.float64),  # the rung is best at age d once f(d+1) reaches this
        ("first_age", np.float64),  # set by `descend`, which also starts its search here
        ("first_value", np.float64),  # f(first_age)
    ]
)
IDLE = -1

# A rung that starts beyond this age changes no value that can be reached, and floats stop counting soon after.
_FARTHEST_AGE = 1e15
_NEWTON_STEPS = 200


@allocating_kernel
def new_ladder(types: int) -> Records:
    return np.zeros(types + 1, RUNG)


@inlined
def log_failure(success: float) -> float:
    return math.log1p(-success) if success < 1.0 else -1e300


@inlined
def add_rung(
    ladder: Records, height: int, channel_type: int, success: float, log_fail: float, cost: float, weight: float
) -> int:
    """Put a type at least as reliable as all before it on top, dropping those it dominates. Returns the height."""
    below = ladder[height - 1]
    if success <= below["success"] and cost >= below["cost"]:
        return height
    while height > 1 and cost - below["cost"] <= below["floor"] * (success - below["success"]):
        height -= 1
        below = ladder[height - 1]
    floor = (cost - below["cost"]) / (success - below["success"])
    if height > 1 and floor * success > _FARTHEST_AGE * weight:
        return height
    rung = ladder[height]
    rung["channel_type"] = channel_type
    rung["success"] = success
    rung["log_failure"] = log_fail
    rung["cost"] = cost
    rung["floor"] = floor
    return height + 1


@kernel
def build_ladder(ladder: Records, success: Floats, order: Ints, costs: Floats, weight: float, without: int) -> int:
    """Fill `ladder` from every type but `without`. `order` sorts the types by success. Returns the height."""
    ladder[0]["channel_type"] = IDLE
    height = 1
    for channel_type in order:
        if channel_type != without and success[channel_type] > 0.0:
            height = add_rung(ladder, height, channel_type, success[channel_type], 0.0, costs[channel_type], weight)
    for rung in range(1, height):
        ladder[rung]["log_failure"] = log_failure(ladder[rung]["success"])
    return height


@inlined
def run_sums(success: float, log_fail: float, length: float) -> tuple[float, float, float]:
    """With q = 1 − success and i < length: q^length, Σ q^i and Σ i·q^i."""
    if success == 0.0 or length == 0.0:
        return 1.0, length, length * (length - 1.0) / 2.0
    exponent = length * log_fail
    if exponent > -0.01:
        ended = -math.expm1(exponent)
        survives = 1.0 - ended
    else:
        survives = math.exp(exponent) if exponent > -100.0 else 0.0
        ended = 1.0 - survives
    tries = 1.0 / success
    slots = ended * tries
    return survives, slots, ((1.0 - success) * slots - length * survives) * tries


@inlined
def _run_value(
    rung: np.void, weight: float, average: float, age: float, end: float, end_value: float
) -> tuple[float, float, float]:
    """f(age) when the rung is used until `end`, the chance to get there, and the expected slots spent on the rung."""
    survives, slots, moment = run_sums(rung["success"], rung["log_failure"], end - age)
    return slots * (weight * age - average + rung["cost"]) + weight * moment + survives * end_value, survives, slots


@inlined
def _run_start(rung: np.void, weight: float, average: float, end: float, end_value: float) -> tuple[float, ...]:
    """The least age d ≤ end with f(d+1) ≥ the rung's floor, followed by `_run_value` there."""
    floor, failure = rung["floor"], 1.0 - rung["success"]
    if end == 1.0 or end_value < floor:
        return end, end_value, 1.0, 0.0
    # The answer lies in [low, high]. Gallop from the last answer, which is nearly always right or one off.
    low, high, stride = 1.0, end - 1.0, 1.0
    age = min(max(rung["first_age"], low), high)
    while True:
        above, survives, slots = _run_value(rung, weight, average, age + 1.0, end, end_value)
        value = weight * age - average + rung["cost"] + failure * above
        if low == high or (above >= floor and (value < floor or age == low)):
            return age, value, failure * survives, 1.0 + failure * slots
        if above < floor:
            low = min(age + 1.0, high)
            age = min(age + stride, np.floor((low + high) / 2.0))
        else:
            high = age - 1.0
            age = max(age - stride, np.floor((low + high) / 2.0))
        age = min(max(age, low), high)
        stride *= 2.0


@inlined
def descend(
    ladder: Records, height: int, weight: float, average: float, watched_type: int, watched_age: float
) -> tuple[float, float, float, float, float, float]:
    """One backward pass at the average cost `average`, which records where each rung starts.

    Returns f(1), the expected slots from age 1 until a delivery, and the expected uses of `watched_type` meanwhile;
    then the same three from `watched_age`. The last two of each are −∂f/∂J and ∂f/∂cost.
    """
    top = ladder[height - 1]
    slots = 1.0 / top["success"]
    offset = (top["cost"] - average + weight * (slots - 1.0)) * slots
    end = min(max(1.0, np.ceil((top["floor"] - offset) * top["success"] / weight - 1.0)), 4 * _FARTHEST_AGE)
    value = weight * slots * end + offset
    uses = slots if top["channel_type"] == watched_type else 0.0
    top["first_age"], top["first_value"] = end, value
    watched = weight * slots * watched_age + offset, slots, uses

    for level in range(height - 2, -1, -1):
        rung = ladder[level]
        if level == 0:
            age = 1.0
            start_value, survives, run_slots = _run_value(rung, weight, average, age, end, value)
        else:
            age, start_value, survives, run_slots = _run_start(rung, weight, average, end, value)
        counted = 1.0 if rung["channel_type"] == watched_type else 0.0
        if age <= watched_age < end:
            part_value, part_survives, part_slots = _run_value(rung, weight, average, watched_age, end, value)
            watched = part_value, part_slots + part_survives * slots, counted * part_slots + part_survives * uses
        end, value = age, start_value
        slots, uses = run_slots + survives * slots, counted * run_slots + survives * uses
        rung["first_age"], rung["first_value"] = end, value
    return value, slots, uses, watched[0], watched[1], watched[2]


@kernel
def solve(ladder: Records, height: int, weight: float) -> float:
    """The least average cost J, by Newton's method on f(1) = 0. It is policy iteration, so it ends exactly."""
    rung = ladder[1]
    average: float = math.sqrt(2.0 * weight * rung["floor"]) + weight / ladder[height - 1]["success"]
    for _ in range(_NEWTON_STEPS):
        value, slots, _, _, _, _ = descend(ladder, height, weight, average, IDLE, 0.0)
        step = value / slots
        if abs(step) <= 1e-13 * average:
            return average
        average += step
    # Rounding can keep the steps from shrinking further where probabilities are tiny.
    if not abs(step) <= 1e-6 * average:
        raise ArithmeticError("the subproblem did not converge")
    return average


@kernel
def relative_value(ladder: Records, height: int, weight: float, average: float, age: float) -> float:
    """f(age) on a solved ladder."""
    top = ladder[height - 1]
    if age >= top["first_age"]:
        return float(top["first_value"] + weight * (age - top["first_age"]) / top["success"])
    level = height - 2
    while age < ladder[level]["first_age"]:
        level -= 1
    above = ladder[level + 1]
    return _run_value(ladder[level], weight, average, age, above["first_age"], above["first_value"])[0]


@inlined
def cheapest(ladder: Records, height: int, value: float) -> tuple[float, float]:
    """min(0, min_m [cost_m − success_m·value]), and the success of the action that attains it."""
    level = height - 1
    while level > 0 and value < ladder[level]["floor"]:
        level -= 1
    rung = ladder[level]
    return rung["cost"] - rung["success"] * value, rung["success"]


@kernel
def add_usage(ladder: Records, height: int, sources: float, usage: Floats) -> None:
    """Add to `usage` the transmissions a slot, by type, that `sources` sources on a solved ladder make."""
    cycle = 0.0
    for adding in (False, True):
        reached = 1.0
        for level in range(height):
            rung = ladder[level]
            if level == height - 1:
                survives, slots = 0.0, 1.0 / rung["success"]
            else:
                length = ladder[level + 1]["first_age"] - rung["first_age"]
                survives, slots, _ = run_sums(rung["success"], rung["log_failure"], length)
            if not adding:
                cycle += reached * slots
            elif level > 0:
                usage[rung["channel_type"]] += sources * reached * slots / cycle
            reached *= survives


@kernel
def sort_types(success: Floats, order: Ints) -> None:
    """Fill `order` with the types by rising success. Insertion sort: there are few, and it compiles at once."""
    for channel_type in range(len(success)):
        place = channel_type
        while place > 0 and success[order[place - 1]] > success[channel_type]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = channel_type
