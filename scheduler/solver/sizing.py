"""Sizing a cell before it runs: what its lower bound says about its groups, its channels and its age limits.

`size_cell` gives each group's age and share of the channels at the bound, and the gain from one more instance.
`check_limits` finds the age limits that no policy can hold.

A source's *floor* is its mean age if it sent in every slot. `periodic.py` splits the weight of a periodic group into a
part that is counted at the floor and a part that *competes* for the channels. A *policy* is a row of numbers for one
source: its mean weighted age, followed by its transmissions per slot on each channel type.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from scheduler.errors import InputError
from scheduler.jit.kernel import Floats
from scheduler.model.cell import Cell, known_success
from scheduler.solver.bound import Demand, fluid_bound, instances_beyond_cap
from scheduler.solver.late_bound import LateBound, late_bounds
from scheduler.solver.limit_bounds import least_deliveries, least_share
from scheduler.solver.lower_bound import lower_bound, periodic_sample_ages
from scheduler.solver.mixture import Mixer
from scheduler.solver.periodic import best_success, floors_of, split_weights
from scheduler.solver.subproblem import IDLE, add_usage, build_ladder, new_ladder, solve

# The search for a mixture of policies starts within this share of the bound's dual costs, which are about that close.
_TRUST_REGION = 2e-3
# The tolerance of that search, and of the bounds with one more instance. It trades time against printed digits.
_TOLERANCE = 1e-7


class Sizing(NamedTuple):
    """A cell's lower bound, and how an ideal schedule that reaches it uses the channels."""

    bound: LateBound
    ages: Floats  # (groups,) the mean age of one source, in slots
    shares: Floats  # (groups, types) the share of each type's capacity that a group uses
    gains: Floats  # (types,) how much the bound falls with one more instance


class LimitCheck(NamedTuple):
    """Which age limits of a cell no policy can hold, and how much capacity the limits need."""

    least_shares: Floats  # (groups,) the share of time above the limit if a source sends in every slot, or NaN
    reasons: list[str | None]  # (groups,) why no policy can hold the limit, as a key of `LIMIT_REASONS`
    load: float  # the least multiple of the capacity that the limits need, apart from those that no capacity holds


def demand_of(cell: Cell) -> Demand:
    """A cell as the solver's arrays. It refuses a cell with sources that no channel instance reaches."""
    demand = Demand(
        known_success(cell),
        np.array([group.weight for group in cell.groups]),
        np.array([len(group.source_ids) for group in cell.groups], np.float64),
        np.array([each.count for each in cell.channel_types], np.float64),
        cell.max_grants or math.inf,
    )
    reachable = demand.success @ demand.capacity > 0
    for group, is_reachable in zip(cell.groups, reachable, strict=True):
        if group.source_ids and not is_reachable:
            raise InputError(
                f"no channel instance reaches group {group.name!r}, so its age has no bound; raise a count"
            )
    return demand


def total_bound(cell: Cell, feedback_delay: int = 0, uplink_share: float = 1.0) -> float:
    """The cell's least total weighted age with its declared periods, if `uplink_share` of the slots have channels."""
    demand = _with_uplink_share(demand_of(cell), uplink_share)
    return lower_bound(demand, delay=feedback_delay, sample_ages=periodic_sample_ages(_periods(cell))).total_age


def size_cell(cell: Cell, feedback_delay: int = 0) -> Sizing:
    """Size the cell for `feedback_delay`, or else for the longest shorter delay that can be solved in seconds.

    The bound is that of `lower_bound`. It is solved here for several capacities at once, and with its policies.
    """
    demand = demand_of(cell)
    sample_ages = periodic_sample_ages(_periods(cell))
    competing, age_at_floors = split_weights(demand, sample_ages)
    # Row 0 is the cell's capacity, and row m + 1 has one more instance of type m.
    type_count = len(demand.capacity)
    capacities = demand.capacity + np.eye(type_count + 1, type_count, -1)
    bounds = late_bounds(competing, capacities, feedback_delay) or _bounds_without_delay(competing, capacities)
    bound = bounds[0]
    total_age = bound.total_age + age_at_floors

    if age_at_floors:
        # The best split of the weights depends on the capacity, so each larger cell is solved from the start.
        larger_cells = [demand._replace(capacity=capacity) for capacity in capacities[1:]]
        larger_bounds = [lower_bound(each, delay=bound.delay, sample_ages=sample_ages) for each in larger_cells]
    else:
        larger_bounds = bounds[1:]
    gains = np.maximum(0.0, total_age - np.array([each.total_age for each in larger_bounds]))

    assert bound.policies is not None
    ages, shares = _ages_and_shares(demand, competing, sample_ages, bound.policies)
    return Sizing(bound._replace(total_age=total_age), ages, shares, gains)


def check_limits(cell: Cell, uplink_share: float = 1.0) -> LimitCheck:
    """Test necessary conditions for the cell's age limits. Limits that pass may still be too tight for any policy.

    A limit fails for "sampling" if a perfect link could not hold it, and for "bad_link" if the source's best link could
    not, even with a grant in every uplink slot. The other limits must fit into the capacity together.
    """
    demand = _with_uplink_share(demand_of(cell), uplink_share)
    periods = _periods(cell)
    limits = np.floor([group.age_limit or 0 for group in cell.groups])
    allowed_shares = np.array([group.limit_share for group in cell.groups])
    success = best_success(demand)
    is_limited = (limits > 0) & (demand.sources > 0)

    shares_on_perfect_link = least_share(limits, np.ones(1), periods, uplink_share)
    shares_on_best_link = least_share(limits, success, periods, uplink_share)
    reasons = np.full(len(limits), None, object)
    fails_by_link = is_limited & (shares_on_best_link > allowed_shares)
    fails_by_sampling = is_limited & (shares_on_perfect_link > allowed_shares)
    reasons[fails_by_link] = "bad_link"
    reasons[fails_by_sampling] = "sampling"

    holds_alone = is_limited & ~fails_by_link & ~fails_by_sampling
    deliveries = np.where(holds_alone, demand.sources * least_deliveries(limits, allowed_shares, success), 0.0)
    load, is_overloaded = _overloaded_groups(demand, deliveries)
    reasons[is_overloaded] = "too_few_channels"
    return LimitCheck(np.where(is_limited, shares_on_best_link, np.nan), list(reasons), load)


def _periods(cell: Cell) -> Floats:
    """Each group's declared sample period in slots, or 1 without one."""
    return np.array([group.sample_period or 1 for group in cell.groups], np.float64)


def _with_uplink_share(demand: Demand, uplink_share: float) -> Demand:
    """The demand with the capacity of the uplink slots averaged over all slots."""
    return demand._replace(capacity=uplink_share * demand.capacity, most_grants=uplink_share * demand.most_grants)


def _ages_and_shares(demand: Demand, competing: Demand, sample_ages: Floats, policies: Floats) -> tuple[Floats, Floats]:
    """The `ages` and `shares` of a `Sizing`, from the (groups, 1 + types) policies that reach the competing bound."""
    weighted_ages = policies[:, 0]
    transmissions = policies[:, 1:]
    # The policies assume that every grant finds a new sample. A group without sources has no policy, and gets NaN.
    ages_if_fresh = np.where(weighted_ages > 0, weighted_ages / competing.weights, np.nan)
    floors = np.where(sample_ages > 0, floors_of(demand, sample_ages), 0.0)
    is_at_floor = competing.weights < demand.weights
    ages = np.where(is_at_floor, floors, np.maximum(ages_if_fresh, floors))
    # Grants that would take a source below its floor find no new sample, so they do not count as used.
    useful_fraction = np.fmin(ages_if_fresh / ages, 1)
    used_instances = transmissions * (competing.sources * useful_fraction)[:, None]
    return ages, used_instances / np.maximum(competing.capacity, 1)


def _overloaded_groups(demand: Demand, deliveries: Floats) -> tuple[float, NDArray[np.bool_]]:
    """Find the groups whose `deliveries` per slot do not fit into the capacity.

    The groups at the bottleneck are set aside until the rest fit. Returns the load of all groups together, and a mask
    of those that were set aside.
    """
    total_load, bottleneck = _least_load(demand, deliveries)
    load = total_load
    is_overloaded = np.zeros(len(deliveries), np.bool_)
    while load > 1:
        is_overloaded |= bottleneck
        load, bottleneck = _least_load(demand, np.where(is_overloaded, 0.0, deliveries))
    return total_load, is_overloaded


def _least_load(demand: Demand, deliveries: Floats) -> tuple[float, NDArray[np.bool_]]:
    """The least multiple of the capacity that gives each group its `deliveries` per slot, by a linear program:

        minimise load, where  Σ_m success[g, m]·grants[g, m] ≥ deliveries[g]  for each group g,
                              Σ_g grants[g, m] ≤ load·capacity[m]             for each type m,
                              Σ grants ≤ load·(the most grants in a slot).

    Returns the load, and a mask of the *bottleneck*: the groups whose constraint has a dual value other than 0.
    """
    has_need = deliveries > 0
    bottleneck = np.zeros(len(deliveries), np.bool_)
    if not has_need.any():
        return 0.0, bottleneck
    success = np.where(demand.capacity > 0, demand.success, 0.0)[has_need]
    groups, types = success.shape
    max_grants = min(demand.most_grants, demand.capacity.sum())

    # The unknowns are the grants, group by group, and then the load. Each constraint is written as "at most".
    objective = np.append(np.zeros(success.size), 1)
    row_starts = types * np.arange(groups + 1)
    negated_deliveries = sparse.csr_array((-success.ravel(), np.arange(success.size), row_starts))
    grants_by_type = sparse.kron(np.ones((1, groups)), sparse.eye_array(types))
    grants_used = sparse.vstack([grants_by_type, np.ones((1, success.size))])
    grants_available = np.append(demand.capacity, max_grants)[:, None]
    constraints = sparse.block_array([[negated_deliveries, None], [grants_used, -grants_available]])
    upper_limits = np.append(-deliveries[has_need], np.zeros(types + 1))
    solution = optimize.linprog(objective, constraints, upper_limits)

    bottleneck[has_need] = solution.ineqlin.marginals[:groups] < 0
    return float(solution.fun), bottleneck


def _bounds_without_delay(demand: Demand, capacities: Floats) -> list[LateBound]:
    """The fluid bound for each row of `capacities`. The first row is the demand's own, and only it gets policies."""
    total_age, dual_costs = fluid_bound(*demand)
    usable = demand._replace(success=np.where(demand.capacity > 0, demand.success, 0.0))
    mixer = Mixer(functools.partial(_best_policies, usable), demand.weights, demand.sources, tolerance=_TOLERANCE)
    idle_instances = instances_beyond_cap(demand.capacity, demand.most_grants)
    mixture = mixer.mix(demand.capacity, idle_instances, dual_costs, _TRUST_REGION)
    bounds = [LateBound(total_age, dual_costs, 0, mixture.policies)]
    for capacity in capacities[1:]:
        bounds.append(lower_bound(demand._replace(capacity=capacity), tolerance=_TOLERANCE))
    return bounds


def _best_policies(demand: Demand, costs: Floats) -> Floats:
    """The optimal policy of one source of each group that pays `costs` per transmission, as (groups, 1 + types).

    `subproblem.py` solves each source's problem. A source that never transmits keeps a row of zeros.
    """
    policies = np.zeros((len(demand.weights), 1 + len(costs)))
    ladder = new_ladder(len(costs))
    orders = np.argsort(demand.success, axis=1)
    for policy, success, order, weight in zip(policies, demand.success, orders, demand.weights, strict=True):
        height = build_ladder(ladder, success, order, costs, weight, IDLE)
        if height > 1:
            policy[0] = solve(ladder, height, weight)
            add_usage(ladder, height, 1.0, policy[1:])
    # `solve` gives the weighted age plus the cost of the transmissions, and a policy holds the age alone.
    policies[:, 0] -= policies[:, 1:] @ costs
    return policies
