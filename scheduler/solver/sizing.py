"""What the bounds say about a cell: each group's age and share of the channels, the worth of one more instance,
and the age limits that no policy can hold.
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
from scheduler.solver.bound import Demand, barred_of, fluid_bound
from scheduler.solver.late_bound import LateBound, late_bound, late_bounds
from scheduler.solver.mixture import Mixer
from scheduler.solver.periodic import best_success, floors_of, split_weights
from scheduler.solver.subproblem import IDLE, add_usage, build_ladder, new_ladder, solve
from scheduler.solver.tails import least_deliveries, least_share

# The mixture's costs are within about this share of the bound's.
_TRUST = 2e-3


class Sizing(NamedTuple):
    bound: LateBound
    ages: Floats  # (groups,) the mean age of one source
    shares: Floats  # (groups, types) of the type's capacity
    gains: Floats  # (types,) the fall of the bound with one more instance


class LimitCheck(NamedTuple):
    least_shares: Floats  # (groups,) of time above the limit, for a source that sends in every slot
    reasons: list[str | None]  # (groups,) why no policy can hold it: a key of `LIMIT_REASONS`
    load: float  # the least multiple of the capacity that the limits need, apart from those that no capacity holds


def demand_of(cell: Cell) -> Demand:
    """Refuses a cell whose age has no bound."""
    demand = Demand(
        known_success(cell),
        np.array([group.weight for group in cell.groups]),
        np.array([len(group.source_ids) for group in cell.groups], np.float64),
        np.array([each.count for each in cell.channel_types], np.float64),
        cell.max_grants or math.inf,
    )
    for group, reach in zip(cell.groups, demand.success @ demand.capacity, strict=True):
        if group.source_ids and not reach:
            raise InputError(
                f"no channel instance reaches group {group.name!r}, so its age has no bound; raise a count"
            )
    return demand


def _periods(cell: Cell) -> Floats:
    return np.array([group.sample_period or 1 for group in cell.groups], np.float64)


def _in_uplink(demand: Demand, uplink: float) -> Demand:
    return demand._replace(capacity=uplink * demand.capacity, most_grants=uplink * demand.most_grants)


def total_bound(cell: Cell, feedback_delay: int = 0, uplink: float = 1.0) -> float:
    """`uplink` is the share of the slots that have channels."""
    competing, at_floors = split_weights(_in_uplink(demand_of(cell), uplink), (_periods(cell) - 1) / 2)
    return late_bound(competing, feedback_delay).total_age + at_floors


def size_cell(cell: Cell, feedback_delay: int = 0) -> Sizing:
    """For that delay, or else for the longest shorter one that is within reach."""
    whole, sample_ages = demand_of(cell), (_periods(cell) - 1) / 2
    demand, at_floors = split_weights(whole, sample_ages)
    capacities = demand.capacity + np.eye(len(demand.capacity) + 1, len(demand.capacity), -1)
    bound, *larger = late_bounds(demand, capacities, feedback_delay) or _prompt_bounds(demand, capacities)
    assert bound.policies is not None
    total, totals = bound.total_age + at_floors, [each.total_age for each in larger]
    if at_floors:
        # The split of the weights suits one capacity alone.
        splits = (split_weights(whole._replace(capacity=capacity), sample_ages) for capacity in capacities[1:])
        totals = [late_bound(each.competing, bound.delay).total_age + each.at_floors for each in splits]
    eager = np.where(bound.policies[:, 0] > 0, bound.policies[:, 0] / demand.weights, np.nan)
    # Grants that would take a source below its floor find no new sample, and stay idle.
    floors = floors_of(whole, sample_ages) * (sample_ages > 0)
    ages = np.where(demand.weights < whole.weights, floors, np.maximum(eager, floors))
    shares = bound.policies[:, 1:] * (demand.sources * np.fmin(eager / ages, 1))[:, None]
    gains = np.maximum(0.0, total - np.array(totals))
    return Sizing(bound._replace(total_age=total), ages, shares / np.maximum(demand.capacity, 1), gains)


def check_limits(cell: Cell, uplink: float = 1.0) -> LimitCheck:
    """Conditions that every policy needs. A cell that meets them may still be too tight for any."""
    demand, periods = _in_uplink(demand_of(cell), uplink), _periods(cell)
    limits = np.floor([group.age_limit or 0 for group in cell.groups])
    allowed, best = np.array([group.limit_share for group in cell.groups]), best_success(demand)
    limited = (limits > 0) & (demand.sources > 0)
    perfect, least = (least_share(limits, each, periods, uplink) for each in (np.ones(1), best))
    reasons = np.select([~limited, perfect > allowed, least > allowed], ["", "sampling", "bad_link"], "").astype(object)
    rest = limited & (reasons == "")
    deliveries, loads = rest * demand.sources * least_deliveries(limits, allowed, best), list[float]()
    while not loads or loads[-1] > 1:
        load, bottleneck = _least_load(demand, deliveries)
        loads.append(load)
        reasons[bottleneck & (load > 1)], deliveries[bottleneck] = "too_few_channels", 0
    return LimitCheck(np.where(limited, least, np.nan), [each or None for each in reasons], loads[0])


def _least_load(demand: Demand, deliveries: Floats) -> tuple[float, NDArray[np.bool_]]:
    """The least multiple of the capacity for each group's deliveries a slot, and the groups that decide it."""
    bottleneck = deliveries > 0
    success = (demand.success * (demand.capacity > 0))[deliveries > 0]
    if not len(success):
        return 0.0, bottleneck
    (groups, types), grants = success.shape, min(demand.most_grants, demand.capacity.sum())
    # The unknowns are each group's grants on each type, and then the multiple.
    delivered = sparse.csr_array((-success.ravel(), np.arange(success.size), types * np.arange(groups + 1)))
    used = sparse.vstack([sparse.kron(np.ones((1, groups)), sparse.eye_array(types)), np.ones((1, success.size))])
    found = optimize.linprog(
        np.append(np.zeros(success.size), 1),
        sparse.block_array([[delivered, None], [used, -np.append(demand.capacity, grants)[:, None]]]),
        np.append(-deliveries[deliveries > 0], np.zeros(types + 1)),
    )
    bottleneck[deliveries > 0] = found.ineqlin.marginals[:groups] < 0
    return float(found.fun), bottleneck


def _prompt_bounds(demand: Demand, capacities: Floats) -> list[LateBound]:
    """As `late_bounds`, with no delay. Only the first has policies."""
    bound = fluid_bound(*demand)
    usable = demand._replace(success=demand.success * (demand.capacity > 0))
    mixer = Mixer(functools.partial(_best_policies, usable), demand.weights, demand.sources, tolerance=1e-7)
    barred = barred_of(demand.capacity, demand.most_grants)
    return [
        LateBound(*bound, 0, mixer.mix(demand.capacity, barred, bound.dual_costs, _TRUST).policies),
        *(
            LateBound(*fluid_bound(*demand._replace(capacity=capacity), tolerance=1e-7), 0)
            for capacity in capacities[1:]
        ),
    ]


def _best_policies(demand: Demand, costs: Floats) -> Floats:
    """For one source of each group that pays `costs`: its weighted age, then its transmissions a slot by type."""
    policies, ladder = np.zeros((len(demand.weights), 1 + len(costs))), new_ladder(len(costs))
    orders = np.argsort(demand.success, axis=1)
    for policy, success, order, weight in zip(policies, demand.success, orders, demand.weights, strict=True):
        height = build_ladder(ladder, success, order, costs, weight, IDLE)
        if height > 1:
            policy[0] = solve(ladder, height, weight)
            add_usage(ladder, height, 1.0, policy[1:])
    policies[:, 0] -= policies[:, 1:] @ costs
    return policies
