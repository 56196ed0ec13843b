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
from scheduler.mdp.model import Arm, System, checked_states, members, outflows


@dataclass(frozen=True, eq=False)
class FluidBound:
    """The fluid LP's optimum."""

    total_cost: float  # a slot, of all arms together; no policy does better in the long run
    dual_costs: Floats  # (resources,)
    usage: Floats  # (resources,) mean units in use
    occupancy: tuple[Floats, ...]  # for each group (states, actions), summing to 1


def fluid_bound(system: System, *, start: ArrayLike | None = None) -> FluidBound:
    """Solve the fluid LP. The bound holds wherever the arms start.

    Where some states cannot be reached from others, `start` (arms,) tightens it to arms that start in those states.
    """
    require_type("system", system, System)
    states = None if start is None else checked_states(system, "start", start)
    shares = system.counts / system.counts.sum()
    # The solver's tolerances are absolute, so it gets costs between 0 and 1.
    scale = max(float(np.ptp(arm.costs)) for arm in system.arms) or 1.0
    objective, demand, balance, totals = [], [], [], []
    for arm, share, group in zip(system.arms, shares, members(system), strict=True):
        first = None
        if states is not None and share > 0:
            first = np.bincount(states[group], minlength=arm.states) / len(states[group])
        rows, right = _balance(arm, first)
        padding = (0, rows.shape[1] - arm.costs.size)
        objective.append(np.pad(share * (arm.costs - arm.costs.min()).ravel() / scale, padding))
        demand.append(np.pad(share * np.tile(np.eye(arm.resources + 1)[1:], arm.states), ((0, 0), padding)))
        balance.append(rows)
        totals.append(right)

    # Presolve chains the balance equations into products of probabilities, and can fail when those get tiny.
    result = linprog(
        np.concatenate(objective),
        A_ub=np.hstack(demand),
        b_ub=system.capacity / system.counts.sum(),
        A_eq=sparse.block_diag(balance),
        b_eq=np.concatenate(totals),
        options={"presolve": False, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if not result.success:
        raise LimitError(f"the fluid LP was not solved: {result.message} Set negligible probabilities to 0")

    blocks = np.split(np.maximum(result.x, 0.0), np.cumsum([len(block) for block in objective])[:-1])
    occupancy = tuple(
        block[: arm.costs.size].reshape(arm.costs.shape) for arm, block in zip(system.arms, blocks, strict=True)
    )
    total_cost = system.counts @ [(arm.costs * time).sum() for arm, time in zip(system.arms, occupancy, strict=True)]
    usage = system.counts @ np.array([time.sum(axis=0)[1:] for time in occupancy])
    return FluidBound(float(total_cost), np.maximum(-scale * result.ineqlin.marginals, 0.0) + 0.0, usage, occupancy)


def _balance(arm: Arm, first: Floats | None) -> tuple[sparse.csr_array, Floats]:
    """One group's equations and their right-hand side. `first` (states,) is the law of the first state, if known."""
    net_outflow = outflows(arm).transpose(2, 1, 0).reshape(arm.states, -1)
    largest = abs(net_outflow).max(axis=1, keepdims=True)
    # Scaled, so that a state that is seldom entered or left does not balance within the tolerance by that alone.
    steady = sparse.csr_array(net_outflow / np.where(largest > 0, largest, 1.0))
    if first is None:
        return sparse.vstack([steady, np.ones((1, arm.costs.size))]), np.append(np.zeros(arm.states), 1.0)
    # Hordijk and Kallenberg's form: a second flow carries the arms from their first states to where they stay.
    stays = sparse.kron(sparse.eye(arm.states), np.ones((1, arm.resources + 1)))
    return sparse.bmat([[steady, None], [stays, sparse.csr_array(net_outflow)]]), np.append(np.zeros(arm.states), first)
