"""Partial and passive indices (Zou et al., equations 12 and 13), and the relative values behind them.

As in subproblem.py, f is one source's relative value function, J its average cost, and a *ladder* the list of the
actions that are best at some age, by rising success probability. The partial index of type m at age d is the cost at
which m ties there with the best other action, its *rival*:

    cost = success_m·f(d+1) + min(0, min_{u≠m} [cost_u − success_u·f(d+1)]),    f solved at that cost.

The passive index is min(0, min_m [cost_m − success_m·f(d+1)]) at the given costs.

Under a fixed policy f is affine in J and in the cost, so one backward pass gives a Newton step in both. Started from
the previous ages' answers, the first step nearly always lands on the solution and a second pass confirms it.
"""

import numpy as np

from scheduler.jit.background import pause_if_background
from scheduler.jit.kernel import Floats, Ints, Records, allocating_kernel, inlined, kernel
from scheduler.solver.subproblem import (
    IDLE,
    add_rung,
    backward_pass,
    best_action,
    build_ladder,
    log_failure,
    new_ladder,
    relative_value,
    solve,
    sort_types,
)

# Newton's method usually needs two steps. After this many it is given up for bisection.
_NEWTON_STEPS = 8
# The relative precision of an index.
_TOLERANCE = 1e-11
# Until bisection has an upper end, it multiplies the cost by this. Only the speed depends on the value.
_BRACKET_GROWTH = 4.0
# The indices between two pauses of a background thread: about 100 µs of work.
_ENTRIES_PER_PAUSE = 512
# The groups between two such pauses, where each is solved only once.
_GROUPS_PER_PAUSE = 128
# On a ladder, this marks the type whose index is sought. The other types there need not be told apart.
_SOUGHT = -2
_OTHER = 0


def partial_indices(success: Floats, weights: Floats, costs: Floats, ages: Floats | Ints) -> Floats:
    """Indices as (groups, ages, 1 + types), with the passive index at action 0.

    `success` is (groups, types), `weights` (groups,) and `costs` (types,). `ages` rise, and are (ages,) for all groups
    or (groups, ages). A type with success 0 has index 0.
    """
    success, weights, costs = (np.array(each, np.float64, order="C") for each in (success, weights, costs))
    if success.ndim != 2 or weights.shape != success.shape[:1] or costs.shape != success.shape[1:]:
        raise ValueError(
            "expected success (groups, types), weights (groups,) and costs (types,); "
            f"got {success.shape}, {weights.shape} and {costs.shape}"
        )
    group_ages = np.empty((len(weights), np.shape(ages)[-1]))
    group_ages[:] = ages
    indices = np.empty((*group_ages.shape, len(costs) + 1))
    _fill_indices(success, weights, costs, group_ages, indices)
    return indices


@inlined
def _solve_group(ladder: Records, order: Ints, success: Floats, costs: Floats, weight: float) -> tuple[int, float]:
    """Fill `order` with the types by rising success, and build and solve one group's `ladder`.

    Returns the ladder's height and J. They are 1 and 0 if no type delivers for the group.
    """
    sort_types(success, order)
    height = build_ladder(ladder, success, order, costs, weight, IDLE)
    average = solve(ladder, height, weight) if height > 1 else 0.0
    return height, average


@allocating_kernel
def _fill_indices(success: Floats, weights: Floats, costs: Floats, ages: Floats, indices: Floats) -> None:
    """The work of `partial_indices`: fill `indices` (groups, ages, 1 + types) for `ages` (groups, ages)."""
    types = len(costs)
    ladder = new_ladder(types)
    rivals = new_ladder(types)
    order = np.empty(types, np.int64)
    entries_since_pause = 0
    for group in range(len(weights)):
        weight = weights[group]
        height, average = _solve_group(ladder, order, success[group], costs, weight)
        for row, age in enumerate(ages[group]):
            value = relative_value(ladder, height, weight, average, age + 1.0) if height > 1 else 0.0
            passive_index, _ = best_action(ladder, height, value)
            indices[group, row, 0] = passive_index
        for channel_type in range(types):
            rival_height = build_ladder(rivals, success[group], order, costs, weight, channel_type)
            column = indices[group, :, channel_type + 1]
            _fill_column(rivals, rival_height, ladder, success[group, channel_type], weight, ages[group], column)
            entries_since_pause += len(column)
            if entries_since_pause >= _ENTRIES_PER_PAUSE:
                entries_since_pause = 0
                pause_if_background()


@inlined
def _build_with_sought_type(
    rivals: Records, rival_height: int, ladder: Records, success: float, log_fail: float, cost: float, weight: float
) -> int:
    """Fill `ladder` from `rivals` and the sought type, which has `success` and `cost`. Returns the height."""
    height = 1
    placed = False
    for level in range(1, rival_height):
        rung = rivals[level]
        if not placed and success < rung["success"]:
            height = add_rung(ladder, height, _SOUGHT, success, log_fail, cost, weight)
            placed = True
        height = add_rung(ladder, height, _OTHER, rung["success"], rung["log_failure"], rung["cost"], weight)
    if not placed:
        height = add_rung(ladder, height, _SOUGHT, success, log_fail, cost, weight)
    return height


@kernel
def _fill_column(
    rivals: Records, rival_height: int, ladder: Records, success: float, weight: float, ages: Floats, column: Floats
) -> None:
    """Fill `column` with one type's partial index at each of the rising `ages`.

    The type's success probability is `success`. `rivals` is the ladder of all other types, and `ladder` is scratch.
    """
    if rival_height == 1 or success == 0.0:
        # Without another type the index is Whittle's, which has a closed form.
        for row, age in enumerate(ages):
            column[row] = weight * age * (success * (age - 1.0) + 2.0) / 2.0 if success > 0.0 else 0.0
        return
    log_fail = log_failure(success)
    # Each age's search starts from a linear extrapolation of the cost and J that were found at the last two ages.
    last_age = 0.0
    last_cost = 0.0
    last_average = weight / success
    cost_slope = weight
    average_slope = weight
    for row, age in enumerate(ages):
        if age == last_age:
            column[row] = last_cost
            continue
        stride = age - last_age
        cost_guess = max(0.0, last_cost + cost_slope * stride)
        average_guess = max(weight, last_average + average_slope * stride)
        cost, average = _index_by_newton(
            rivals, rival_height, ladder, success, log_fail, weight, age, cost_guess, average_guess
        )
        column[row] = cost
        if cost == 0.0:
            # A more reliable type is better even when this one is free, and that stays so at greater ages.
            for later in range(row, len(ages)):
                column[later] = 0.0
            return
        cost_slope = (cost - last_cost) / stride
        average_slope = (average - last_average) / stride
        last_age = age
        last_cost = cost
        last_average = average


@inlined
def _index_by_newton(
    rivals: Records,
    rival_height: int,
    ladder: Records,
    success: float,
    log_fail: float,
    weight: float,
    age: float,
    cost: float,
    average: float,
) -> tuple[float, float]:
    """The sought type's index at `age`, and J at that cost, from the guesses `cost` and `average`.

    Newton's method solves two equations at once: f(1) = 0, and a tie between the type and its rival at `age`. If it
    does not converge, bisection takes over.
    """
    for _ in range(_NEWTON_STEPS):
        height = _build_with_sought_type(rivals, rival_height, ladder, success, log_fail, cost, weight)
        # The `start_` results are those at age 1, and the others at age + 1. Slots are −∂f/∂J, and uses ∂f/∂cost.
        start_value, start_slots, start_uses, value, slots, uses = backward_pass(
            ladder, height, weight, average, _SOUGHT, age + 1.0
        )
        rival_net_cost, rival_success = best_action(rivals, rival_height, value)
        advantage = success * value + rival_net_cost - cost  # of the type over its rival; 0 at the tie
        extra_success = success - rival_success
        delivery_rate = 1.0 / start_slots
        # The first equation gives J's step in terms of the cost's. With that put into the second, `slope` is how fast
        # the advantage falls as the cost rises. The cost is kept at 0 or above.
        slope = 1.0 - extra_success * (uses - slots * start_uses * delivery_rate)
        corrected_advantage = advantage - extra_success * slots * start_value * delivery_rate
        cost_step = max(-cost, corrected_advantage / slope)
        average_step = (start_value + start_uses * cost_step) * delivery_rate
        cost += cost_step
        average += average_step
        if abs(cost_step) <= _TOLERANCE * cost and abs(average_step) <= _TOLERANCE * average:
            return cost, average
        if not (slope > 0.0 and average > 0.0):
            break
    return _index_by_bisection(rivals, rival_height, ladder, success, weight, age)


@kernel
def _index_by_bisection(
    rivals: Records, rival_height: int, ladder: Records, success: float, weight: float, age: float
) -> tuple[float, float]:
    """The sought type's index at `age`, and J at that cost, by bisection on the cost.

    It is slow, but it also converges where Newton's method cycles between two policies.
    """
    log_fail = log_failure(success)
    low = 0.0
    high = np.inf
    cost = 0.0
    while True:
        height = _build_with_sought_type(rivals, rival_height, ladder, success, log_fail, cost, weight)
        average = solve(ladder, height, weight)
        value = relative_value(ladder, height, weight, average, age + 1.0)
        rival_net_cost, _ = best_action(rivals, rival_height, value)
        if success * value + rival_net_cost > cost:
            low = cost
        else:
            high = cost
        if high - low <= _TOLERANCE * (low + weight):
            return high, average
        cost = (low + high) / 2.0 if high < np.inf else _BRACKET_GROWTH * cost + weight


@allocating_kernel
def relative_values(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """f(age + 1), the future cost that a delivery saves, for `ages` (groups, ages) and in that shape.

    The other arguments are those of `partial_indices`. The value is 0 for a group for which no type delivers.
    """
    ladder = new_ladder(len(costs))
    order = np.empty(len(costs), np.int64)
    values = np.zeros(ages.shape)
    for group, weight in enumerate(weights):
        if (group + 1) % _GROUPS_PER_PAUSE == 0:
            pause_if_background()
        height, average = _solve_group(ladder, order, success[group], costs, weight)
        if height > 1:
            for row, age in enumerate(ages[group]):
                values[group, row] = relative_value(ladder, height, weight, average, age + 1.0)
    return values


@allocating_kernel
def thresholds(success: Floats, weights: Floats, costs: Floats) -> Floats:
    """Each group's threshold age (groups,): the least age at which it transmits, if it pays `costs` (types,).

    It is 1 for a group for which no type delivers.
    """
    ladder = new_ladder(len(costs))
    order = np.empty(len(costs), np.int64)
    ages = np.ones(len(weights))
    for group, weight in enumerate(weights):
        if (group + 1) % _GROUPS_PER_PAUSE == 0:
            pause_if_background()
        height, _ = _solve_group(ladder, order, success[group], costs, weight)
        if height > 1:
            ages[group] = ladder[1]["first_age"]
    return ages
