"""The fluid lower bound on the total weighted age (Zou et al., LP 15), in its dual form:

    max over costs ≥ 0 of  Σ_g sources_g·J_g(costs) − Σ_m capacity_m·cost_m

J_g is the least average cost of one source of group g that pays `costs` for its transmissions (subproblem.py). Under a
cap on grants, the instances beyond the cap stay idle and are not paid for. They are those of the cheapest type.

The dual needs no cap on ages, has one variable a channel type however many groups there are, and is a true lower
bound wherever the search stops. It is concave and piecewise linear, which suits Shor's r-algorithm. As a kernel
it runs beside the slots without the interpreter's lock, which an LP library would take.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.jit.background import pause_if_background
from scheduler.jit.kernel import Floats, Ints, Records, allocating_kernel, inlined, kernel
from scheduler.solver.subproblem import IDLE, add_usage, build_ladder, new_ladder, solve, sort_types

# The costs are sought on a sample of at most this many groups, which places them within a percent.
SAMPLED_GROUPS = 20_000
# The groups between two pauses of a background thread: about 100 µs of work.
_GROUPS_PER_PAUSE = 256

# The r-algorithm's three factors have the values that Shor and Stetsyuk recommend for functions with kinks.
# Each iteration dilates space by this factor.
_DILATION = 3.0
# The stride grows by this factor at each step of a line search beyond the first `_STEPS_BEFORE_GROWTH`.
_STRIDE_GROWTH = 1.2
_STEPS_BEFORE_GROWTH = 2
# It shrinks by this factor after a line search that passes the maximum in its first step.
_STRIDE_DECAY = 0.95
# The search fails after the first number of iterations plus the second for each type. They only stop an endless search.
_BASE_ITERATIONS = 2000
_ITERATIONS_PER_TYPE = 400


class Bound(NamedTuple):
    """A lower bound on the total weighted age, and the dual costs (types,) that prove it."""

    total_age: float
    dual_costs: Floats


class Demand(NamedTuple):
    """A cell as the arguments of `fluid_bound`."""

    success: Floats  # (groups, types) the success probabilities
    weights: Floats  # (groups,)
    sources: Floats  # (groups,) how many sources each group has
    capacity: Floats  # (types,) the mean instances a slot
    most_grants: float = math.inf  # the cap on the mean grants a slot


def fluid_bound(
    success: Floats,
    weights: Floats,
    sources: Floats,
    capacity: Floats,
    most_grants: float = math.inf,
    *,
    tolerance: float = 1e-8,
    sample: int = SAMPLED_GROUPS,
) -> Bound:
    """The bound for the cell that the arguments describe (see `Demand`), to the relative precision `tolerance`.

    Groups for which no type with capacity delivers are left out. With more than `sample` groups the costs are sought on
    a sample of that size, and the bound is then evaluated on all groups.
    """
    capacity = np.array(capacity, np.float64)
    success = np.where(capacity > 0, success, 0.0)
    counted = (np.asarray(sources) > 0) & success.any(axis=1)
    success = np.ascontiguousarray(success[counted])
    weights = np.array(weights, np.float64)[counted]
    sources = np.array(sources, np.float64)[counted]
    costs = np.zeros(len(capacity))
    if not len(sources) or not most_grants:
        return Bound(0.0, costs)

    is_useful = success.any(axis=0)
    if most_grants < capacity.sum():
        # A type that delivers for nobody is idle anyway, and its cost of 0 must not pass for the cheapest.
        capacity[~is_useful] = 0.0
    load = loads(success, weights, sources)
    # The search starts from the one cost at which the groups would use all grants, each on its best type.
    costs[is_useful] = (load.sum() / min(capacity.sum(), most_grants)) ** 2
    sampled, sampled_sources = _sample_groups(load, sources, sample)
    beyond_cap = instances_beyond_cap(capacity, most_grants)
    costs = _maximize_dual(success[sampled], weights[sampled], sampled_sources, capacity, beyond_cap, costs, tolerance)
    return Bound(bound_at(Demand(success, weights, sources, capacity, most_grants), costs), costs)


def _sample_groups(load: Floats, sources: Floats, size: int) -> tuple[Ints, Floats]:
    """Draw `size` groups in proportion to their load (importance sampling), or take all if there are no more.

    Returns the groups, and for each a number of sources such that the sample stands for the whole cell. The seed is
    fixed, so that a cell always gets the same bound.
    """
    if len(load) <= size:
        return np.arange(len(load)), sources
    probabilities = load / load.sum()
    drawn = np.random.default_rng(0).choice(len(load), size, p=probabilities)
    groups, draws = np.unique(drawn, return_counts=True)
    return groups, sources[groups] * draws / (size * probabilities[groups])


def instances_beyond_cap(capacity: Floats, most_grants: float) -> float:
    """How many instances a slot must stay idle because of the cap `most_grants` on its grants."""
    return max(float(capacity.sum()) - most_grants, 0.0)


def loads(success: Floats, weights: Floats, sources: Floats) -> Floats:
    """Each group's load (groups,): sources × √(weight / 2p), where p is its best success probability.

    At a high dual cost c on its best type, a group makes about load / √c transmissions a slot. The load is 0 if no type
    delivers for the group.
    """
    best = success.max(axis=1)
    squares: Floats = np.divide(weights, 2 * best, out=np.zeros(len(best)), where=best > 0)
    return sources * np.sqrt(squares)


@allocating_kernel
def _type_orders(success: Floats) -> Ints:
    """For each group, its types by rising success probability, as (groups, types)."""
    orders = np.empty(success.shape, np.int64)
    for group in range(len(success)):
        sort_types(success[group], orders[group])
    return orders


def bound_at(demand: Demand, costs: Floats) -> float:
    """The lower bound that `costs` (types,) prove: the dual function there. Some type must deliver for every group."""
    success, weights, sources, capacity, most_grants = demand
    beyond_cap = instances_beyond_cap(capacity, most_grants)
    ladder = new_ladder(len(costs))
    unused_gradient = np.empty(len(costs))
    return _dual(success, _type_orders(success), weights, sources, capacity, beyond_cap, costs, ladder, unused_gradient)


@kernel
def _dual(
    success: Floats,
    orders: Ints,
    weights: Floats,
    sources: Floats,
    capacity: Floats,
    beyond_cap: float,
    costs: Floats,
    ladder: Records,
    gradient: Floats,
) -> float:
    """The dual function at `costs`. It fills `gradient` (types,) with a supergradient: the demand beyond capacity.

    `orders` comes from `_type_orders`, `beyond_cap` instances stay idle, and `ladder` is scratch.
    """
    total = 0.0
    cheapest = 0  # among the types that have capacity
    for channel_type, cost in enumerate(costs):
        gradient[channel_type] = -capacity[channel_type]
        total -= capacity[channel_type] * cost
        if capacity[channel_type] > 0.0 and (cost < costs[cheapest] or capacity[cheapest] == 0.0):
            cheapest = channel_type
    total += beyond_cap * float(costs[cheapest])
    gradient[cheapest] += beyond_cap
    for group, weight in enumerate(weights):
        if (group + 1) % _GROUPS_PER_PAUSE == 0:
            pause_if_background()
        height = build_ladder(ladder, success[group], orders[group], costs, weight, IDLE)
        total += sources[group] * solve(ladder, height, weight)
        add_usage(ladder, height, sources[group], gradient)
    return total


@kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> float:
    """Fill `product` with matrix·vector, and return its Euclidean length."""
    square = 0.0
    for row in range(len(product)):
        product[row] = 0.0
        for column in range(len(vector)):
            product[row] += matrix[row, column] * vector[column]
        square += product[row] ** 2
    return math.sqrt(square)


@inlined
def _dilate(space: Floats, change: Floats, transformed: Floats, direction: Floats) -> None:
    """The r-algorithm's update of its matrix B, `space`, for a `change` of the gradient. The other two are scratch.

    With ξ the unit vector along Bᵀ·change, it sets B ← B + (1 / _DILATION − 1)·(B·ξ)·ξᵀ. Later steps across the kink
    that caused the change are then shorter, and steps along it are not.
    """
    length = _multiply(space.T, change, transformed)
    if length > 0.0:
        _multiply(space, transformed, direction)
        for row in range(len(space)):
            for column in range(len(space)):
                space[row, column] += (1.0 / _DILATION - 1.0) * direction[row] * transformed[column] / length**2


@allocating_kernel
def _maximize_dual(
    success: Floats,
    weights: Floats,
    sources: Floats,
    capacity: Floats,
    beyond_cap: float,
    start: Floats,
    tolerance: float,
) -> Floats:
    """The costs (types,) that maximize the dual function, by Shor's r-algorithm from the costs `start`.

    That is subgradient ascent in a space which is dilated along each change of the gradient. It moves an unconstrained
    `point`, and the costs are |point|, so they are never negative. A cost that starts at 0 stays there. The search ends
    once an iteration changes the price of all capacity by less than `tolerance` of the bound.
    """
    types = len(start)
    orders = _type_orders(success)
    ladder = new_ladder(types)
    point = start.copy()
    costs = start.copy()
    best_costs = start.copy()
    gradient = np.zeros(types)
    gradient_change = np.zeros(types)
    transformed = np.zeros(types)  # a vector in the dilated space
    direction = np.zeros(types)
    space = np.zeros((types, types))  # the matrix B, which maps the dilated space to that of the costs
    stride = 0.0
    best = _dual(success, orders, weights, sources, capacity, beyond_cap, costs, ladder, gradient)
    for m in range(types):
        space[m, m] = 1.0
        stride = max(stride, start[m] / 2.0)
        if start[m] == 0.0:
            gradient[m] = 0.0

    iterations_per_pause = max(1, _GROUPS_PER_PAUSE // (2 * len(weights) + types))
    for iteration in range(_BASE_ITERATIONS + _ITERATIONS_PER_TYPE * types):
        if (iteration + 1) % iterations_per_pause == 0:
            pause_if_background()
        # The direction of the search is B·Bᵀ·gradient / |Bᵀ·gradient|.
        length = _multiply(space.T, gradient, transformed)
        if length == 0.0:
            return best_costs
        _multiply(space, transformed, direction)
        for m in range(types):
            gradient_change[m] = -gradient[m]

        # The line search takes steps for as long as the function still rises in that direction.
        steps = 0
        rise = 1.0
        price_change = 0.0
        while rise > 0.0:
            for m in range(types):
                point[m] += stride * direction[m] / length
                costs[m] = abs(point[m])
            total = _dual(success, orders, weights, sources, capacity, beyond_cap, costs, ladder, gradient)
            if total > best:
                best = total
                best_costs = costs.copy()
            rise = 0.0
            for m in range(types):
                if start[m] == 0.0:
                    gradient[m] = 0.0
                else:
                    # This is the chain rule for |point|. A step can land on 0 exactly, and `copysign` still gives ±1
                    # there: a gradient of 0 would pass for the maximum.
                    gradient[m] *= math.copysign(1.0, point[m])
                rise += gradient[m] * direction[m]
                price_change += stride * abs(direction[m]) / length * capacity[m]
            steps += 1
            if steps > _STEPS_BEFORE_GROWTH:
                stride *= _STRIDE_GROWTH
        if steps == 1:
            stride *= _STRIDE_DECAY
        if price_change <= tolerance * best:
            return best_costs

        for m in range(types):
            gradient_change[m] += gradient[m]
        _dilate(space, gradient_change, transformed, direction)
    raise ArithmeticError("the bound did not converge")
