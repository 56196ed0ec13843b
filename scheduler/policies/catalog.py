"""The built-in policies. The names, help texts and plot colours that the commands use all come from `POLICIES`.

A score function takes `success` (rows, types), `weights` (rows,), `costs` (types,) and `ages` (rows, ages). It returns
what a grant gains over staying idle, as (rows, ages, types). A row is a group, or a source whose link is learned alone,
and the function may be given only some of a cell's rows at a time. In the formulas w is the weight, p the success
probability, d the age, and f the relative value function of solver/subproblem.py. The paper is that of Zou et al.

A gateway reads the names here and must not load the compiler, so score functions import the solver only when called.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Score: TypeAlias = Callable[[Floats, Floats, Floats, Floats], Floats]

# How scores become grants: by a maximum-weight matching, or by one of the two rules of allocation.py.
MATCHING, ROUNDED, RELAXED = range(3)
# What stands for d when a source's scores are looked up: the age that a delivery would remove, the age itself, or the
# slots since its last grant. The naive baselines use the last two, and also ignore how likely a delivery is.
BY_AGE_REDUCTION, BY_AGE, BY_WAITING = range(3)
# A cell names a user's own policy by this prefix and the name of its score function.
OWN = "own:"


def swim_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """SWIM's score: each type's partial index, less the passive index, which is the matching weight of staying idle."""
    from scheduler.solver.indices import partial_indices

    indices = partial_indices(success, weights, costs, ages)
    return indices[:, :, 1:] - indices[:, :, :1]


def lagrangian_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """p·f(d+1): the relative value that a transmission saves."""
    from scheduler.solver.indices import relative_values

    return relative_values(success, weights, costs, ages)[:, :, None] * success[:, None, :]


def max_weight_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """w·p·d·(d+2): how much a transmission lowers the expected weighted square of the next age (Lyapunov drift)."""
    return (weights[:, None] * ages * (ages + 2))[:, :, None] * success[:, None, :]


def max_age_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """w·d on every type. The index table then forbids the types that never deliver."""
    return (weights[:, None] * ages)[:, :, None] * np.ones(len(costs))


def waiting_scores(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """d on every type, whatever the weight. With d the slots since the last grant, this gives round robin."""
    return max_age_scores(success, np.ones(len(weights)), costs, ages)


def follow_duals(costs: Floats, duals: Floats, capacity: Floats, step: float) -> Floats:
    """Move the costs by the share `step` towards the matching's mean duals (line 8 of the paper's algorithm 1)."""
    return (1 - step) * costs + step * duals


def ascend_gradient(costs: Floats, demand: Floats, capacity: Floats, step: float) -> Floats:
    """One step of projected gradient ascent: a cost rises with the demand beyond capacity (the paper's equation 9)."""
    return np.maximum(0.0, costs + step * (demand - capacity))


@dataclass(frozen=True)
class Policy:
    """A score function, with the rules that turn its scores into grants and update the dual costs."""

    score: Score
    help: str
    colour: str  # in plots
    # It takes the costs, the epoch's mean duals (or mean demand, without a matching), the capacity and the step size,
    # and returns the next costs. If it is None, the costs stay at the bound's duals.
    update_costs: Callable[[Floats, Floats, Floats, float], Floats] | None = None
    allocation: int = MATCHING
    reads: int = BY_AGE_REDUCTION  # the quantity at which its scores are looked up
    linear: bool = False  # whether its scores end up linear in the age, because they take links to be memoryless

    @property
    def feasible(self) -> bool:
        """Whether the policy keeps to the capacity in every slot, as it must to serve a real cell."""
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
