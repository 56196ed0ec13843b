"""The lower bound on the total weighted age for sources that make a sample only once a period.

A source's *floor* is the mean age that it would have if it sent in every slot, and no policy does better. So any part
of its weight may be counted at the floor, and only the rest need compete for the channels in the fluid bound. Every
such *split* gives a true bound. The best one leaves just the weight at which the source would be granted once a period.

`sample_ages` (groups,) is the mean age of a source's newest sample, which is (period − 1) / 2 slots for a periodic one.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.jit.kernel import Floats
from scheduler.solver.bound import SAMPLED_GROUPS, Demand, fluid_bound

# How often the split is improved. Each time corrects the ratios between the types' costs, and a third would move the
# bound by under 0.1%.
_IMPROVEMENTS = 2
# The least factor on the threshold ages. It is reached where all periods fit, so that the costs fall to 0.
_MIN_SCALE = 1e-4
# These narrow that factor's range of eight decades to a relative 2e-5.
_BISECTIONS = 20
# The relative precision of each fluid bound.
_TOLERANCE = 1e-6


class Split(NamedTuple):
    """A cell whose weights are divided into a part that competes for channels, and a part counted at the floors."""

    competing: Demand  # the cell with the competing weights alone
    at_floors: float  # the weighted age of the other part


def best_success(demand: Demand) -> Floats:
    """Each group's highest success probability (groups,) on the types that have capacity."""
    best: Floats = np.where(demand.capacity > 0, demand.success, 0.0).max(axis=1)
    return best


def floors_of(demand: Demand, sample_ages: Floats) -> Floats:
    """Each group's floor (groups,): the mean age of its newest sample, plus the mean tries on its best type."""
    best = best_success(demand)
    return sample_ages + np.divide(1.0, best, out=np.zeros(len(best)), where=best > 0)


def split_weights(demand: Demand, sample_ages: Floats, sample: int = SAMPLED_GROUPS) -> Split:
    """The split that gives the highest bound, of a few that a heuristic tries. `sample` is passed to `fluid_bound`."""
    served = (best_success(demand) > 0) & (demand.sources > 0)
    if not (sample_ages[served] > 0).any():
        return Split(demand, 0.0)
    success = np.where(demand.capacity > 0, demand.success, 0.0)[served]
    weights = demand.weights[served]
    sources = demand.sources[served]
    periods = 2 * sample_ages[served] + 1
    floors = floors_of(demand, sample_ages)[served]

    shares = np.ones(len(weights))  # the competing share of each weight
    best = Split(demand, 0.0)
    best_total = -math.inf
    for _ in range(_IMPROVEMENTS + 1):
        competing = demand._replace(weights=demand.weights.copy())
        competing.weights[served] *= shares
        bound = fluid_bound(*competing, tolerance=_TOLERANCE, sample=sample)
        at_floors = float((sources * weights * (1 - shares)) @ floors)
        if bound.total_age + at_floors > best_total:
            best = Split(competing, at_floors)
            best_total = bound.total_age + at_floors
        shares = _improved_shares(shares, bound.dual_costs, success, weights, sources, periods)
    return best


def _improved_shares(
    shares: Floats, costs: Floats, success: Floats, weights: Floats, sources: Floats, periods: Floats
) -> Floats:
    """The competing shares (groups,) of the weights at which no source would deliver more than once a period.

    `costs` (types,) are the bound's duals under the present `shares`. This is a heuristic: it takes each source to use
    only the type on which a delivery is cheapest, and to deliver every √(2 × that price / its weight) slots.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        delivery_prices = np.where(success > 0, costs / success, np.inf)
    cheapest_success = success[np.arange(len(success)), delivery_prices.argmin(axis=1)]
    tries = sources / cheapest_success  # the grants that it takes for each of the group's sources to deliver once
    threshold_ages = np.sqrt(2 * delivery_prices.min(axis=1) / weights)  # at the full weight
    grants = (tries / np.maximum(threshold_ages / np.sqrt(shares), 1)).sum()
    # The grants that periodic sources cannot use go to the others, which lowers all threshold ages by one factor.
    scaled_ages = _threshold_scale(grants, tries, threshold_ages, periods) * threshold_ages
    # A threshold age goes as 1 / √weight, so this share raises it to the period.
    return np.where(periods > 1, np.clip(scaled_ages / periods, _MIN_SCALE, 1.0) ** 2, 1.0)


def _threshold_scale(grants: float, tries: Floats, threshold_ages: Floats, periods: Floats) -> float:
    """The factor on all threshold ages at which the groups take `grants` grants a slot, by geometric bisection.

    A group takes `tries` grants once in its scaled threshold age, or once in its period if that is longer.
    """
    low = _MIN_SCALE
    high = 1 / _MIN_SCALE
    for _ in range(_BISECTIONS):
        scale = math.sqrt(low * high)
        if (tries / np.maximum(scale * threshold_ages, periods)).sum() > grants:
            low = scale
        else:
            high = scale
    return high


def sampling_bound(demand: Demand, sample_ages: Floats, sample: int = SAMPLED_GROUPS) -> float:
    """A lower bound on the total weighted age, from the best split found. `sample` is passed to `fluid_bound`."""
    competing, at_floors = split_weights(demand, sample_ages, sample)
    return fluid_bound(*competing, tolerance=_TOLERANCE, sample=sample).total_age + at_floors
