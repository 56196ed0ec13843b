"""The fluid lower bound on the total weighted age (Zou et al., LP 15), in its dual form:

    max over costs ≥ 0 of  Σ_g sources_g·J_g(costs) − Σ_m capacity_m·cost_m

Under a cap on grants, the instances beyond it stay idle and are not paid for. They are those of the cheapest type.

The dual needs no cap on ages, has one variable a channel type however many groups there are, and is a true lower
bound wherever the search stops. It is concave and piecewise linear, which suits Shor's r-algorithm. As a kernel
it runs beside the slots without the interpreter's lock, which an LP library would take.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.jit.background import step_aside
from scheduler.jit.kernel import Floats, Ints, Records, allocating_kernel, kernel
from scheduler.solver.subproblem import IDLE, add_usage, build_ladder, new_ladder, solve, sort_types

SAMPLE = 20_000  # groups, which place the costs within a percent
_PAUSE_GROUPS = 256  # about 100 µs of work


class Bound(NamedTuple):
    total_age: float
    dual_costs: Floats


class Demand(NamedTuple):
    """A cell as the arguments of `fluid_bound`."""

    success: Floats  # (groups, types)
    weights: Floats  # (groups,)
    sources: Floats  # (groups,)
    capacity: Floats  # (types,) the mean instances a slot
    most_grants: float = math.inf  # likewise


def fluid_bound(
    success: Floats,
    weights: Floats,
    sources: Floats,
    capacity: Floats,
    most_grants: float = math.inf,
    *,
    tolerance: float = 1e-8,
    sample: int = SAMPLE,
) -> Bound:
    """Groups that no type with capacity reaches are left out.

    With more than `sample` groups the costs are sought on that many, and the bound is then evaluated on all.
    """
    capacity = np.array(capacity, np.float64)
    success = np.where(capacity > 0, success, 0.0)
    counted = (np.asarray(sources) > 0) & success.any(axis=1)
    success = np.ascontiguousarray(success[counted])
    weights, sources = np.array(weights, np.float64)[counted], np.array(sources, np.float64)[counted]
    costs = np.zeros(len(capacity))
    if not len(sources) or not most_grants:
        return Bound(0.0, costs)

    load = loads(success, weights, sources)
    chosen, stand_ins = np.arange(len(load)), sources
    if len(load) > sample:
        chance = load / load.sum()
        chosen, draws = np.unique(np.random.default_rng(0).choice(len(load), sample, p=chance), return_counts=True)
        stand_ins = sources[chosen] * draws / (sample * chance[chosen])
    if most_grants < capacity.sum():
        # A type that reaches nobody is idle anyway, and its cost of 0 must not pass for the cheapest.
        capacity *= success.any(axis=0)
    costs[success.any(axis=0)] = (load.sum() / min(capacity.sum(), most_grants)) ** 2
    barred = barred_of(capacity, most_grants)
    costs = _ascend(success[chosen], weights[chosen], stand_ins, capacity, barred, costs, tolerance)
    return Bound(bound_at(Demand(success, weights, sources, capacity, most_grants), costs), costs)


def barred_of(capacity: Floats, most_grants: float) -> float:
    """The instances that the cap leaves idle."""
    return max(float(capacity.sum()) - most_grants, 0.0)


def loads(success: Floats, weights: Floats, sources: Floats) -> Floats:
    """Each group's transmissions a slot, times the root of the cost, were it always to get its best type."""
    best = success.max(axis=1)
    squares: Floats = np.divide(weights, 2 * best, out=np.zeros(len(best)), where=best > 0)
    return sources * np.sqrt(squares)


@allocating_kernel
def _orders(success: Floats) -> Ints:
    orders = np.empty(success.shape, np.int64)
    for group in range(len(success)):
        sort_types(success[group], orders[group])
    return orders


def bound_at(demand: Demand, costs: Floats) -> float:
    """The lower bound that `costs` prove. Some type must reach every group."""
    success, weights, sources, capacity, most_grants = demand
    barred, ladder = barred_of(capacity, most_grants), new_ladder(len(costs))
    return _dual(success, _orders(success), weights, sources, capacity, barred, costs, ladder, np.empty(len(costs)))


@kernel
def _dual(
    success: Floats,
    orders: Ints,
    weights: Floats,
    sources: Floats,
    capacity: Floats,
    barred: float,
    costs: Floats,
    ladder: Records,
    excess: Floats,
) -> float:
    """The dual function. `excess`, the demand beyond capacity, is its supergradient."""
    total, cheapest = 0.0, 0
    for channel_type, cost in enumerate(costs):
        excess[channel_type] = -capacity[channel_type]
        total -= capacity[channel_type] * cost
        if capacity[channel_type] > 0.0 and (cost < costs[cheapest] or capacity[cheapest] == 0.0):
            cheapest = channel_type
    total += barred * float(costs[cheapest])
    excess[cheapest] += barred
    for group, weight in enumerate(weights):
        if (group + 1) % _PAUSE_GROUPS == 0:
            step_aside()
        height = build_ladder(ladder, success[group], orders[group], costs, weight, IDLE)
        total += sources[group] * solve(ladder, height, weight)
        add_usage(ladder, height, sources[group], excess)
    return total


@kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> float:
    """product = matrix·vector. Returns its length."""
    square = 0.0
    for row in range(len(product)):
        product[row] = 0.0
        for column in range(len(vector)):
            product[row] += matrix[row, column] * vector[column]
        square += product[row] ** 2
    return math.sqrt(square)


# The settings that Shor and Stetsyuk recommend for functions with kinks.
_DILATION = 3.0
_STRIDE_GROWTH = 1.2
_STRIDE_DECAY = 0.95


@allocating_kernel
def _ascend(
    success: Floats, weights: Floats, sources: Floats, capacity: Floats, barred: float, start: Floats, tolerance: float
) -> Floats:
    """Subgradient ascent that shrinks space along each change of gradient. Costs are |point|, so never negative."""
    types = len(start)
    orders, ladder = _orders(success), new_ladder(types)
    point, costs, best_costs = start.copy(), start.copy(), start.copy()
    gradient, change, turned, direction = np.zeros(types), np.zeros(types), np.zeros(types), np.zeros(types)
    space, stride = np.zeros((types, types)), 0.0
    for m in range(types):
        space[m, m] = 1.0
        stride = max(stride, start[m] / 2.0)
    best = _dual(success, orders, weights, sources, capacity, barred, costs, ladder, gradient)
    for m in range(types):
        gradient[m] *= point[m] > 0.0

    for iteration in range(2000 + 400 * types):
        if (iteration + 1) % max(1, _PAUSE_GROUPS // (2 * len(weights) + types)) == 0:
            step_aside()
        length = _multiply(space.T, gradient, turned)
        if length == 0.0:
            break
        _multiply(space, turned, direction)
        for m in range(types):
            change[m] = -gradient[m]
        steps, climbing, promised = 0, 1.0, 0.0
        while climbing > 0.0:
            for m in range(types):
                point[m] += stride * direction[m] / length
                costs[m] = abs(point[m])
            total = _dual(success, orders, weights, sources, capacity, barred, costs, ladder, gradient)
            if total > best:
                best, best_costs = total, costs.copy()
            climbing = 0.0
            for m in range(types):
                # A step can land on 0 exactly, and a gradient of 0 there would pass for the top.
                gradient[m] *= (start[m] > 0.0) * math.copysign(1.0, point[m])
                climbing += gradient[m] * direction[m]
                promised += stride * abs(direction[m]) / length * capacity[m]
            steps += 1
            if steps > 2:
                stride *= _STRIDE_GROWTH
        if steps == 1:
            stride *= _STRIDE_DECAY
        if promised <= tolerance * best:
            break
        for m in range(types):
            change[m] += gradient[m]
        length = _multiply(space.T, change, turned)
        if length > 0.0:
            _multiply(space, turned, direction)
            for m in range(types):
                for other in range(types):
                    space[m, other] += (1.0 / _DILATION - 1.0) * direction[m] * turned[other] / length**2
    else:
        raise ArithmeticError("the bound did not converge")
    return best_costs
