"""Partial and passive indices of any finite arm (Zou et al., equations 12 and 13)."""

import numpy as np
from numpy.typing import ArrayLike

from scheduler.jit.kernel import Floats
from scheduler.mdp.inputs import numbers, require_type
from scheduler.mdp.model import Arm
from scheduler.mdp.subproblem import Piece, Subproblem


def partial_indices(arm: Arm, dual_costs: ArrayLike, *, signed: bool = False) -> Floats:
    """Indices as (states, actions) at `dual_costs` (resources,), with the passive index at action 0.

    The index of action m is the supremum of the costs of its resource at which m is optimal, the other costs being
    held. That is defined whether or not the arm is indexable, and is inf where m is optimal at any cost. As in the
    paper it is cut off at 0. With `signed` it is not, and is −inf where no subsidy makes m optimal.

    The passive index is the least cost-to-go minus that of action 0: never positive, and −inf where one passive slot
    raises the average cost for good.
    """
    require_type("arm", arm, Arm)
    return index_table(Subproblem(arm), numbers("dual_costs", dual_costs, arm.resources, "resource"), signed)


def index_table(subproblem: Subproblem, dual_costs: Floats, signed: bool) -> Floats:
    """As `partial_indices`, for checked arguments and a subproblem that may be used again."""
    # Column 0 is the passive index, and the others are overwritten below. Subtracting from 0.0 avoids a −0.0.
    table = 0.0 - subproblem.regret(dual_costs)
    for action in range(1, len(dual_costs) + 1):
        column = _last_optimal_costs(subproblem.sweep(dual_costs, action, signed), action)
        table[:, action] = column if signed else np.maximum(column, 0.0)
    return table


def _last_optimal_costs(pieces: list[Piece], action: int) -> Floats:
    """For each state the supremum of the costs at which `action` is optimal, or −inf where there is none."""
    costs = np.full(len(pieces[0].optimal), -np.inf)
    # The pieces come in rising order, so the last one at which the action is optimal stays.
    for piece in pieces:
        costs[piece.optimal[:, action]] = piece.high
    return costs
