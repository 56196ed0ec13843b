"""Sharing the channels among groups by mixing policies: the primal side of a bound, found by column generation.

A *policy* here is a row of numbers for one source: its mean weighted age, and then its transmissions a slot by type.
The master LP mixes the known policies of each group within capacity. Its duals are costs, at which each group offers
its best policy, until none is better than the mixture. Dual costs alone give no solution, because at the optimum some
groups mix policies that tie.

The duals are kept inside a box around a first guess (the boxstep method), so that few policies need to be generated.
The box is widened wherever it binds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from scheduler.jit.kernel import Floats

# The most times that the master LP is solved. It only stops an endless search.
_ROUNDS = 1000
# This share of the highest cost is added to each cost to size its box, so that a cost of 0 has room to move too.
_MIN_BOX_SHARE = 0.01
# A side of the box that binds is widened by this factor. It trades more rounds against more policies.
_BOX_GROWTH = 8
# Two policies that agree to this many decimals count as the same.
_POLICY_DECIMALS = 9
# Instances a slot. The LP solver's feasibility tolerance is this large, so a smaller amount counts as 0.
_NEGLIGIBLE_CAPACITY = 1e-7


class Mixture(NamedTuple):
    """A solution of the master LP."""

    policies: Floats  # (groups, 1 + types) each group's mix of policies
    dual_costs: Floats  # (types,)


class Mixer:
    """Finds the best mixture for a capacity. It keeps the policies that it has seen, so a second capacity is quicker.

    `best_policies(costs)` returns each group's best policy at those costs, as (groups, 1 + types). The search ends when
    none of them is cheaper than the group's mix by the share `tolerance`. `weights` and `sources` are (groups,).
    """

    def __init__(
        self, best_policies: Callable[[Floats], Floats], weights: Floats, sources: Floats, tolerance: float
    ) -> None:
        self._best_policies = best_policies
        self._weights = weights
        self._sources = sources
        self._tolerance = tolerance
        # Each policy is kept under its group and its rounded numbers.
        self._known: dict[tuple[int, bytes], Floats] = {}

    def mix(self, capacity: Floats, beyond_cap: float, costs: Floats, box_share: float) -> Mixture:
        """The mixture with the least total weighted age within `capacity` (types,), of which `beyond_cap` stay idle.

        The duals start in a box that extends the share `box_share` of `costs` (types,) to either side of them.
        """
        cost_unit = max(costs.max(), self._weights.min())
        half_width = box_share * (costs + _MIN_BOX_SHARE * cost_unit)
        self._add(self._best_policies(costs), np.arange(len(self._sources)))
        for _ in range(_ROUNDS):
            low = np.maximum(costs - half_width, 0.0)
            mixture, box_binds = self._solve_master(capacity, beyond_cap, low, costs + half_width, cost_unit)
            offered = self._best_policies(mixture.dual_costs)
            # A policy's cost is its weighted age plus the dual costs of its transmissions.
            prices = np.concatenate(([1.0], mixture.dual_costs))
            is_better = offered @ prices < (1 - self._tolerance) * (mixture.policies @ prices)
            any_new = self._add(offered, np.flatnonzero(is_better & (self._sources > 0)))
            if any_new:
                continue
            if not box_binds.any():
                return mixture
            half_width[box_binds] *= _BOX_GROWTH
        raise ArithmeticError("the mixture of policies did not converge")

    def _add(self, policies: Floats, groups: NDArray[np.intp]) -> bool:
        """Remember the rows `groups` of `policies`, and return whether any was new.

        Within the LP's tolerance, a policy that is already known can still look better than the mixture.
        """
        before = len(self._known)
        for group in groups.tolist():
            self._known.setdefault((group, policies[group].round(_POLICY_DECIMALS).tobytes()), policies[group])
        return len(self._known) > before

    def _solve_master(
        self, capacity: Floats, beyond_cap: float, low: Floats, high: Floats, cost_unit: float
    ) -> tuple[Mixture, NDArray[np.bool_]]:
        """Solve the master LP over the known policies, with its duals kept between `low` and `high` (types,).

        The LP does that by letting capacity be bought at `high` and sold at `low`. Returns the mixture, and for each
        type whether it trades, which means that the box binds. The objective is scaled by `cost_unit`.
        """
        group_of_policy = np.array([group for group, _ in self._known])
        policies = np.array(list(self._known.values()))
        count = len(policies)
        groups = len(self._sources)
        types = len(capacity)
        group_totals = policies * self._sources[group_of_policy, None]
        has_capacity = (capacity > 0).astype(float)

        # The variables are each policy's share of its group, and then by type the capacity bought, sold and left idle.
        objective = np.concatenate((group_totals[:, 0], high, -low, np.zeros(types))) / cost_unit
        usage = sparse.csr_array(group_totals[:, 1:].T)
        membership = sparse.csr_array((np.ones(count), (group_of_policy, np.arange(count))))
        identity = sparse.eye_array(types)
        equations = sparse.block_array(
            [
                [usage, -identity, identity, sparse.diags_array(has_capacity)],  # each type's capacity is accounted for
                [membership, None, None, None],  # each group's shares add up to 1
                [None, None, None, sparse.csr_array(has_capacity[None])],  # the idle instances are those beyond the cap
            ]
        )
        right_side = np.concatenate((capacity, np.ones(groups), [beyond_cap]))
        result = optimize.linprog(objective, A_eq=equations, b_eq=right_side)
        if not result.success:
            raise ArithmeticError(f"the LP that mixes policies was not solved: {result.message}")

        mixed = np.zeros((groups, 1 + types))
        np.add.at(mixed, group_of_policy, result.x[:count, None] * policies)
        costs = np.maximum(-cost_unit * result.eqlin.marginals[:types], 0.0)
        bought, sold, _ = result.x[count:].reshape(3, types)
        # Selling at a price of 0 is only leaving capacity unused.
        box_binds = (bought > _NEGLIGIBLE_CAPACITY) | ((sold > _NEGLIGIBLE_CAPACITY) & (low > 0))
        return Mixture(mixed, costs), box_binds
