"""SWIM for any system of arms (Zou et al., algorithm 1): match on the indices, and move the costs towards the duals."""

import numpy as np
from numpy.typing import ArrayLike

from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints
from scheduler.mdp.fluid import fluid_bound
from scheduler.mdp.indices import index_table
from scheduler.mdp.inputs import numbers, require, require_type, whole_number
from scheduler.mdp.model import Arm, System, checked_states
from scheduler.mdp.subproblem import Subproblem
from scheduler.solver.matching import UNMATCHED, max_weight_matching

# An infinite index is replaced by this many times the largest finite one, for each action. Matching one more arm moves
# at most one arm from each resource, and each such move loses at most four of the largest finite index.
_INFINITE_INDEX_FACTOR = 4


class Swim:
    """A policy: call it once a slot with the arms' states, and it returns their actions.

    The dual costs start at `dual_costs` (resources,), or else at the fluid bound's. After every `epoch_slots` slots
    they move by the share `cost_step` towards the mean of the matching's duals; a step of 0 holds them.

    `signed=False` cuts the indices off at 0 as the paper does. An arm that waits for a busy resource then takes any
    spare one, even one that harms it, which is why that is not the default.
    """

    def __init__(
        self,
        system: System,
        *,
        dual_costs: ArrayLike | None = None,
        cost_step: float = 0.2,
        epoch_slots: int = 50,
        signed: bool = True,
    ) -> None:
        require_type("system", system, System)
        if not (isinstance(cost_step, int | float | np.integer | np.floating) and 0 <= cost_step <= 1):
            raise InputError(f"cost_step: expected a number from 0 to 1; got {cost_step!r}")
        self._system = system
        self._cost_step = float(cost_step)
        self._signed = signed
        self._epoch_slots = whole_number("epoch_slots", epoch_slots, 1)
        if dual_costs is None:
            dual_costs = fluid_bound(system).dual_costs
        self._costs = numbers("dual_costs", dual_costs, len(system.capacity), "resource")
        require("dual_costs", self._costs, self._costs >= 0, "0 or more")

        # The matching puts no price on a resource without capacity, so the arms must not count on it.
        self._usable = np.flatnonzero(system.capacity)
        actions = np.append(0, self._usable + 1)
        if not len(self._usable):
            raise InputError(f"capacity: expected a unit of some resource to assign; got {system.capacity.tolist()}")
        arms = [arm for arm, count in zip(system.arms, system.counts, strict=True) if count]
        self._subproblems = [Subproblem(Arm(arm.transitions[actions], arm.costs[:, actions])) for arm in arms]
        # The groups' weights are stacked in one table, in which an arm's row is its group's first row plus its state.
        first_rows = np.cumsum([0, *(arm.states for arm in arms[:-1])])
        self._first_row = np.repeat(first_rows, system.counts[system.counts > 0])

        self._slot = 0
        self._dual_sum = np.zeros(len(self._usable))
        self._weights, self._highest_dual = self._matching_weights(self._costs[self._usable])

    @property
    def dual_costs(self) -> Floats:
        """The costs (resources,) behind the indices now in use."""
        return self._costs.copy()

    def __call__(self, states: ArrayLike) -> Ints:
        """The actions (arms,) for `states` (arms,). No resource is used beyond its capacity."""
        rows = self._first_row + checked_states(self._system, "states", states)
        # The matching breaks ties by row, so each arm in turn goes first.
        order = (np.arange(len(rows)) + self._slot) % len(rows)
        chosen, duals = max_weight_matching(self._weights[rows[order]], self._system.capacity[self._usable])
        actions = np.empty(len(rows), np.int64)
        actions[order] = np.where(chosen == UNMATCHED, 0, self._usable[chosen] + 1)

        dual_sum = self._dual_sum + np.minimum(duals, self._highest_dual)
        if self._cost_step > 0 and (self._slot + 1) % self._epoch_slots == 0:
            self._update_costs(dual_sum)
            dual_sum[:] = 0.0
        self._slot += 1
        self._dual_sum = dual_sum
        return actions

    def _update_costs(self, dual_sum: Floats) -> None:
        """End an epoch: move the costs towards the mean of its duals, and compute the indices at the new costs."""
        step = self._cost_step
        costs = (1 - step) * self._costs[self._usable] + step * dual_sum / self._epoch_slots
        # This can raise a LimitError, so it comes before any change.
        self._weights, self._highest_dual = self._matching_weights(costs)
        self._costs[self._usable] = costs

    def _matching_weights(self, costs: Floats) -> tuple[Floats, float]:
        """The weights of the matching at `costs` (usable resources,), and the most that a dual may count for.

        A weight is a partial index less the passive index. The weights are (all groups' states, usable resources).
        """
        table = np.vstack([index_table(each, costs, self._signed) for each in self._subproblems])
        finite = np.where(np.isfinite(table), table, 0.0)
        # Only an infinite index can cause a higher dual than this, and such a dual must not enter the costs.
        highest_dual = float((np.maximum(finite[:, 1:], 0.0) - finite[:, :1]).max())
        # This finite stand-in for infinity outweighs all that the other arms can lose by making room.
        stand_in = _INFINITE_INDEX_FACTOR * table.shape[1] * float(abs(finite).max()) or 1.0
        bounded = np.clip(table, -stand_in, stand_in)
        weights = np.where(table[:, 1:] == -np.inf, 0.0, bounded[:, 1:] - bounded[:, :1])
        return weights, highest_dual
