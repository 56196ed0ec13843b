"""The fluid LP (Zou et al., problem 15): the least cost if the capacities need only hold on average.

Its variables are the long-run shares of time that an arm of each group spends on each (state, action).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from scheduler.errors import LimitError
from scheduler.jit.kernel import Floats
from scheduler.mdp.inputs import require_type
from scheduler.mdp.model import Arm, System, checked_states, group_slices, outflows

_SOLVER_OPTIONS = {
    # Presolve chains the balance equations into products of probabilities, and can fail when those get tiny.
    "presolve": False,
    # These are absolute, in shares of time and in costs scaled to between 0 and 1.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}


@dataclass(frozen=True, eq=False)
class FluidBound:
    """The fluid LP's optimum."""

    total_cost: float  # the cost a slot of all arms together; no policy does better in the long run
    dual_costs: Floats  # (resources,)
    usage: Floats  # (resources,) the mean units in use
    occupancy: tuple[Floats, ...]  # for each group, the shares of time (states, actions), which sum to 1


def fluid_bound(system: System, *, start: ArrayLike | None = None) -> FluidBound:
    """Solve the fluid LP. The bound holds wherever the arms start.

    Where some states cannot be reached from others, `start` (arms,) tightens it to arms that start in those states.
    """
    require_type("system", system, System)
    states = None if start is None else checked_states(system, "start", start)
    shares = system.counts / system.counts.sum()
    # The solver's tolerances are absolute, so it gets costs between 0 and 1.
    scale = max(float(np.ptp(arm.costs)) for arm in system.arms) or 1.0
    # Each of these lists has one block for each group.
    objective = []
    demand = []
    balance = []
    right_sides = []
    for arm, share, group in zip(system.arms, shares, group_slices(system), strict=True):
        initial = None
        if states is not None and share > 0:
            initial = np.bincount(states[group], minlength=arm.states) / len(states[group])
        equations, right_side = _balance_equations(arm, initial)
        balance.append(equations)
        right_sides.append(right_side)
        # The variables that an initial distribution adds cost nothing and use no resource.
        padding = (0, equations.shape[1] - arm.costs.size)
        objective.append(np.pad(share * (arm.costs - arm.costs.min()).ravel() / scale, padding))
        uses_resource = np.tile(np.eye(arm.resources + 1)[1:], arm.states)  # (resources, states × actions)
        demand.append(np.pad(share * uses_resource, ((0, 0), padding)))

    result = linprog(
        np.concatenate(objective),
        A_ub=np.hstack(demand),
        b_ub=system.capacity / system.counts.sum(),
        A_eq=sparse.block_diag(balance),
        b_eq=np.concatenate(right_sides),
        options=_SOLVER_OPTIONS,
    )
    if not result.success:
        raise LimitError(f"the fluid LP was not solved: {result.message} Set negligible probabilities to 0")

    block_ends = np.cumsum([len(block) for block in objective])
    blocks = np.split(np.maximum(result.x, 0.0), block_ends[:-1])
    occupancy = tuple(
        block[: arm.costs.size].reshape(arm.costs.shape) for arm, block in zip(system.arms, blocks, strict=True)
    )
    arm_costs = [(arm.costs * time).sum() for arm, time in zip(system.arms, occupancy, strict=True)]
    usage = system.counts @ np.array([time.sum(axis=0)[1:] for time in occupancy])
    # Adding 0.0 turns a −0.0 into 0.0.
    dual_costs = np.maximum(-scale * result.ineqlin.marginals, 0.0) + 0.0
    return FluidBound(float(system.counts @ arm_costs), dual_costs, usage, occupancy)


def _balance_equations(arm: Arm, initial: Floats | None) -> tuple[sparse.csr_array, Floats]:
    """The equations that make one group's shares of time stationary. Returns their matrix and right-hand side.

    `initial` (states,) is the distribution of the first state, if that is known. It doubles the variables.
    """
    net_outflow = outflows(arm).transpose(2, 1, 0).reshape(arm.states, -1)
    largest = abs(net_outflow).max(axis=1, keepdims=True)
    # The rows are scaled, so that a state that is seldom entered or left does not balance within the tolerance anyway.
    steady = sparse.csr_array(net_outflow / np.where(largest > 0, largest, 1.0))
    if initial is None:
        return sparse.vstack([steady, np.ones((1, arm.costs.size))]), np.append(np.zeros(arm.states), 1.0)
    # In Hordijk and Kallenberg's form, a second flow carries the arms from their first states to where they stay.
    stays = sparse.kron(sparse.eye(arm.states), np.ones((1, arm.resources + 1)))
    equations = sparse.bmat([[steady, None], [stays, sparse.csr_array(net_outflow)]])
    return equations, np.append(np.zeros(arm.states), initial)
