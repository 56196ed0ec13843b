"""What the bound says about a cell: each group's age and share of the channels, and the worth of one more instance."""

import functools
import math
from typing import NamedTuple

import numpy as np

from scheduler.cell import Cell, known_success
from scheduler.errors import InputError
from scheduler.solver.bound import Demand, barred_of, fluid_bound
from scheduler.solver.kernel import Floats
from scheduler.solver.late_bound import LateBound, late_bounds
from scheduler.solver.mixture import Mixer
from scheduler.solver.subproblem import IDLE, add_usage, build_ladder, new_ladder, solve

# The mixture's costs are within about this share of the bound's.
_TRUST = 2e-3


class Sizing(NamedTuple):
    bound: LateBound
    ages: Floats  # (groups,) the mean age of one source
    shares: Floats  # (groups, types) of the type's capacity
    gains: Floats  # (types,) the fall of the bound with one more instance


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


def size_cell(cell: Cell, feedback_delay: int = 0) -> Sizing:
    """For that delay, or else for the longest shorter one that is within reach."""
    demand = demand_of(cell)
    capacities = demand.capacity + np.eye(len(demand.capacity) + 1, len(demand.capacity), -1)
    bound, *larger = late_bounds(demand, capacities, feedback_delay) or _prompt_bounds(demand, capacities)
    assert bound.policies is not None
    ages = np.where(bound.policies[:, 0] > 0, bound.policies[:, 0] / demand.weights, np.nan)
    shares = bound.policies[:, 1:] * demand.sources[:, None] / np.maximum(demand.capacity, 1)
    return Sizing(bound, ages, shares, np.maximum(0.0, bound.total_age - np.array([each.total_age for each in larger])))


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
