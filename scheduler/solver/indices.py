"""Partial and passive indices (Zou et al., equations 12 and 13), and the relative values behind them.

The partial index of type m at age d is the cost at which m ties there with the best other action:

    cost = success_m·f(d+1) + min(0, min_{u≠m} [cost_u − success_u·f(d+1)]),    f solved at that cost.

Under a fixed policy f is affine in J and in the cost, so one backward pass gives a Newton step in both. Started from
the previous ages' answers, the first step nearly always lands on the solution and a second pass confirms it.
"""

import numpy as np

from scheduler.jit.background import step_aside
from scheduler.jit.kernel import Floats, Ints, Records, allocating_kernel, inlined, kernel
from scheduler.solver.subproblem import (
    IDLE,
    add_rung,
    build_ladder,
    cheapest,
    descend,
    log_failure,
    new_ladder,
    relative_value,
    solve,
    sort_types,
)

_JOINT_STEPS = 8
_TOLERANCE = 1e-11
# Each is about 100 µs of work.
_PAUSE_ENTRIES, _PAUSE_GROUPS = 512, 128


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
    """Fill `order` and `ladder`. Returns the height, which is 1 if no type reaches the group, and J."""
    sort_types(success, order)
    height = build_ladder(ladder, success, order, costs, weight, IDLE)
    return height, solve(ladder, height, weight) if height > 1 else 0.0


@allocating_kernel
def _fill_indices(success: Floats, weights: Floats, costs: Floats, ages: Floats, indices: Floats) -> None:
    types = len(costs)
    others, ladder, order = new_ladder(types), new_ladder(types), np.empty(types, np.int64)
    entries = 0
    for group in range(len(weights)):
        weight = weights[group]
        height, average = _solve_group(ladder, order, success[group], costs, weight)
        for row, age in enumerate(ages[group]):
            value = relative_value(ladder, height, weight, average, age + 1.0) if height > 1 else 0.0
            indices[group, row, 0] = cheapest(ladder, height, value)[0]
        for channel_type in range(types):
            height = build_ladder(others, success[group], order, costs, weight, channel_type)
            column = indices[group, :, channel_type + 1]
            _fill_column(others, height, ladder, success[group, channel_type], weight, ages[group], column)
            entries += len(column)
            if entries >= _PAUSE_ENTRIES:
                entries = 0
                step_aside()


# Marks the type whose index is sought; the others on the ladder need no names.
_SOUGHT = -2


@inlined
def _insert(
    others: Records, count: int, ladder: Records, success: float, log_fail: float, cost: float, weight: float
) -> int:
    """Build on `ladder` the other types' rungs together with the sought type at `cost`."""
    height, placed = 1, False
    for level in range(1, count):
        rung = others[level]
        if not placed and success < rung["success"]:
            height, placed = add_rung(ladder, height, _SOUGHT, success, log_fail, cost, weight), True
        height = add_rung(ladder, height, 0, rung["success"], rung["log_failure"], rung["cost"], weight)
    return height if placed else add_rung(ladder, height, _SOUGHT, success, log_fail, cost, weight)


@kernel
def _fill_column(
    others: Records, count: int, ladder: Records, success: float, weight: float, ages: Floats, column: Floats
) -> None:
    if count == 1 or success == 0.0:
        # Without a rival this is Whittle's index.
        for row, age in enumerate(ages):
            column[row] = weight * age * (success * (age - 1.0) + 2.0) / 2.0 if success > 0.0 else 0.0
        return
    log_fail = log_failure(success)
    last_age, last_cost, last_average = 0.0, 0.0, weight / success
    cost_slope, average_slope = weight, weight
    for row, age in enumerate(ages):
        if age == last_age:
            column[row] = last_cost
            continue
        stride = age - last_age
        cost, average = _tie(
            others,
            count,
            ladder,
            success,
            log_fail,
            weight,
            age,
            max(0.0, last_cost + cost_slope * stride),
            max(weight, last_average + average_slope * stride),
        )
        column[row] = cost
        if cost == 0.0:
            # Even free of charge the type has been outgrown, and it stays so at greater ages.
            for later in range(row, len(ages)):
                column[later] = 0.0
            return
        cost_slope, average_slope = (cost - last_cost) / stride, (average - last_average) / stride
        last_age, last_cost, last_average = age, cost, average


@inlined
def _tie(
    others: Records,
    count: int,
    ladder: Records,
    success: float,
    log_fail: float,
    weight: float,
    age: float,
    cost: float,
    average: float,
) -> tuple[float, float]:
    """The index at `age`, and J at that cost, from a guess of both."""
    for _ in range(_JOINT_STEPS):
        height = _insert(others, count, ladder, success, log_fail, cost, weight)
        start, start_slots, start_uses, value, slots, uses = descend(
            ladder, height, weight, average, _SOUGHT, age + 1.0
        )
        rival_cost, rival_success = cheapest(others, count, value)
        excess = success * value + rival_cost - cost
        edge, per_slot = success - rival_success, 1.0 / start_slots
        slope = 1.0 - edge * (uses - slots * start_uses * per_slot)
        cost_step = max(-cost, (excess - edge * slots * start * per_slot) / slope)
        average_step = (start + start_uses * cost_step) * per_slot
        cost, average = cost + cost_step, average + average_step
        if abs(cost_step) <= _TOLERANCE * cost and abs(average_step) <= _TOLERANCE * average:
            return cost, average
        if not (slope > 0.0 and average > 0.0):
            break
    return _bisect(others, count, ladder, success, weight, age)


@kernel
def _bisect(
    others: Records, count: int, ladder: Records, success: float, weight: float, age: float
) -> tuple[float, float]:
    """The slow and sure way, for where Newton's method circles between two policies."""
    log_fail = log_failure(success)
    low, high, cost = 0.0, np.inf, 0.0
    while True:
        height = _insert(others, count, ladder, success, log_fail, cost, weight)
        average = solve(ladder, height, weight)
        value = relative_value(ladder, height, weight, average, age + 1.0)
        if success * value + cheapest(others, count, value)[0] > cost:
            low = cost
        else:
            high = cost
        if high - low <= _TOLERANCE * (low + weight):
            return high, average
        cost = (low + high) / 2.0 if high < np.inf else 4.0 * cost + weight


@allocating_kernel
def relative_values(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """f(age + 1), which a delivery saves, as (groups, ages). It is 0 for a group that no type reaches."""
    ladder, order = new_ladder(len(costs)), np.empty(len(costs), np.int64)
    values = np.zeros(ages.shape)
    for group, weight in enumerate(weights):
        if (group + 1) % _PAUSE_GROUPS == 0:
            step_aside()
        height, average = _solve_group(ladder, order, success[group], costs, weight)
        if height > 1:
            for row, age in enumerate(ages[group]):
                values[group, row] = relative_value(ladder, height, weight, average, age + 1.0)
    return values


@allocating_kernel
def thresholds(success: Floats, weights: Floats, costs: Floats) -> Floats:
    """The age at which each group first transmits, as (groups,)."""
    ladder, order = new_ladder(len(costs)), np.empty(len(costs), np.int64)
    ages = np.ones(len(weights))
    for group, weight in enumerate(weights):
        if (group + 1) % _PAUSE_GROUPS == 0:
            step_aside()
        height, _ = _solve_group(ladder, order, success[group], costs, weight)
        if height > 1:
            ages[group] = ladder[1]["first_age"]
    return ages
