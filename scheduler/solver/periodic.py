"""The bound for sources whose samples come only so often.

No policy takes such a source's mean age below its *floor*. So any part of its weight may be counted at the floor, and
only the rest need compete for the channels. Every such split gives a true bound. The best one leaves just the weight
at which the source would be granted once a period.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.jit.kernel import Floats
from scheduler.solver.bound import SAMPLE, Demand, fluid_bound

_ROUNDS = 2  # each corrects the ratios between the types' costs; a third moves the bound by under 0.1%
_LEAST_SCALE = 1e-4  # of the thresholds. Where all periods fit, the costs fall to 0
_BISECTIONS = 20


class Split(NamedTuple):
    competing: Demand
    at_floors: float  # the rest of the total age


def best_success(demand: Demand) -> Floats:
    """Each group's, on the types that have capacity."""
    best: Floats = np.where(demand.capacity > 0, demand.success, 0.0).max(axis=1)
    return best


def floors_of(demand: Demand, sample_ages: Floats) -> Floats:
    """The mean ages if all sent in every slot. `sample_ages` are the mean ages of their newest samples."""
    best = best_success(demand)
    return sample_ages + np.divide(1.0, best, out=np.zeros(len(best)), where=best > 0)


def split_weights(demand: Demand, sample_ages: Floats, sample: int = SAMPLE) -> Split:
    """`sample` goes to `fluid_bound`."""
    reached = (best_success(demand) > 0) & (demand.sources > 0)
    if not (sample_ages[reached] > 0).any():
        return Split(demand, 0.0)
    success = np.where(demand.capacity > 0, demand.success, 0.0)[reached]
    weights, sources, periods = demand.weights[reached], demand.sources[reached], 2 * sample_ages[reached] + 1
    floors, shares = floors_of(demand, sample_ages)[reached], np.ones(len(weights))
    best, best_total = Split(demand, 0.0), -math.inf
    for _ in range(_ROUNDS + 1):
        competing = demand._replace(weights=demand.weights.copy())
        competing.weights[reached] *= shares
        bound = fluid_bound(*competing, tolerance=1e-6, sample=sample)
        split = Split(competing, float((sources * weights * (1 - shares)) @ floors))
        if bound.total_age + split.at_floors > best_total:
            best, best_total = split, bound.total_age + split.at_floors
        with np.errstate(divide="ignore", invalid="ignore"):
            prices = np.where(success > 0, bound.dual_costs / success, np.inf)
        tries = sources / np.take_along_axis(success, prices.argmin(axis=1)[:, None], axis=1)[:, 0]
        thresholds = np.sqrt(2 * prices.min(axis=1) / weights)
        used = (tries / np.maximum(thresholds / np.sqrt(shares), 1)).sum()
        scaled = _scale_for(used, tries, thresholds, periods) * thresholds
        shares = np.where(periods > 1, np.clip(scaled / periods, _LEAST_SCALE, 1.0) ** 2, 1.0)
    return best


def _scale_for(grants: float, tries: Floats, thresholds: Floats, periods: Floats) -> float:
    """The factor on all thresholds at which the sources take so many `grants` a slot, and none sends a sample twice."""
    low, high = _LEAST_SCALE, 1 / _LEAST_SCALE
    for _ in range(_BISECTIONS):
        scale = math.sqrt(low * high)
        if (tries / np.maximum(scale * thresholds, periods)).sum() > grants:
            low = scale
        else:
            high = scale
    return high


def sampling_bound(demand: Demand, sample_ages: Floats, sample: int = SAMPLE) -> float:
    """The least total weighted age. `sample_ages` are as for `floors_of`: (period − 1) / 2 for a periodic source."""
    competing, at_floors = split_weights(demand, sample_ages, sample)
    return fluid_bound(*competing, tolerance=1e-6, sample=sample).total_age + at_floors
