"""Every policy. Names, help and colours elsewhere follow from `POLICIES`.

A score function takes `success` (rows, types), `weights` (rows,), `costs` (types,) and `ages` (rows, ages). It returns
what a grant is worth over staying idle, as (rows, ages, types). It may be given only some of a cell's rows at a time.

A gateway reads the names here and must not load the compiler, so the scores import the solver when they are called.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Score: TypeAlias = Callable[[Floats, Floats, Floats, Floats], Floats]

# How scores become grants.
MATCHING, ROUNDED, RELAXED = range(3)
# What a source's scores are read at: what a delivery would remove, its age, or the slots since its last grant.
# The last two are the naive baselines', which also take no notice of how likely a delivery is.
BY_AGE_REDUCTION, BY_AGE, BY_WAITING = range(3)
# A cell names a user's own policy with this before the function's name.
OWN = "own:"


def swim_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """The partial index less the passive index, which is the weight of staying idle."""
    from scheduler.solver.indices import partial_indices

    indices = partial_indices(success, weights, costs, ages)
    return indices[:, :, 1:] - indices[:, :, :1]


def lagrangian_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """p·f(d+1): the relative value that a transmission saves."""
    from scheduler.solver.indices import relative_values

    return relative_values(success, weights, costs, ages)[:, :, None] * success[:, None, :]


def max_weight_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """w·p·d·(d+2): the drift of the sum of squared ages."""
    return (weights[:, None] * ages * (ages + 2))[:, :, None] * success[:, None, :]


def max_age_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """w·d, on any type that can reach the source at all."""
    return (weights[:, None] * ages)[:, :, None] * np.ones(len(costs))


def waiting_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    return max_age_scores(success, np.ones(len(weights)), costs, ages)


def follow_duals(costs: Floats, duals: Floats, capacity: Floats, step: float) -> Floats:
    """Line 8 of the paper's Algorithm 1."""
    return (1 - step) * costs + step * duals


def ascend_gradient(costs: Floats, demand: Floats, capacity: Floats, step: float) -> Floats:
    """The paper's equation 9."""
    return np.maximum(0.0, costs + step * (demand - capacity))


@dataclass(frozen=True)
class Policy:
    score: Score
    help: str
    colour: str  # in plots
    # Takes the epoch's mean of what the allocation reports. Without it the costs stay the bound's duals.
    update_costs: Callable[[Floats, Floats, Floats, float], Floats] | None = None
    allocation: int = MATCHING
    reads: int = BY_AGE_REDUCTION
    linear: bool = False  # whether its scores end up linear in the age, because they take links to be memoryless

    @property
    def feasible(self) -> bool:
        """Whether it keeps to the capacity, and so can be served."""
        return self.allocation != RELAXED


POLICIES = {
    "swim": Policy(swim_scores, "partial indices and a matching", "C0", follow_duals, linear=True),
    "lagrangian": Policy(lagrangian_scores, "relative values and a matching", "C2", follow_duals, linear=True),
    "max-weight": Policy(max_weight_scores, "the drift of squared ages and a matching", "C4"),
    "rounded": Policy(lagrangian_scores, "each source picks alone, cut to capacity", "C1", allocation=ROUNDED),
    "max-age": Policy(max_age_scores, "the oldest first", "C3", reads=BY_AGE),
    "round-robin": Policy(waiting_scores, "turns", "C5", reads=BY_WAITING),
    "relaxed": Policy(lagrangian_scores, "each source picks alone, beyond capacity", "C7", ascend_gradient, RELAXED),
}
