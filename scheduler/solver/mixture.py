"""Shares the channels among groups by mixing policies: the primal side of a bound, found by column generation.

A *policy* here is a row of numbers for one source: its mean weighted age, then its transmissions a slot by type.
An LP mixes the known policies of each group within capacity. Its duals are costs, at which each group offers its best
policy, until none is better than the mixture. Dual costs alone give no solution: at the optimum some groups mix
policies that tie.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

_ROUNDS = 1000


class Mixture(NamedTuple):
    policies: NDArray[np.float64]  # (groups, 1 + types) each group's mix
    dual_costs: NDArray[np.float64]


class Mixer:
    """Keeps the policies that it has seen, so a second capacity costs less than the first.

    `best_policies(costs)` gives (groups, 1 + types). It is not asked again once none gains `tolerance` of its cost.
    """

    def __init__(
        self,
        best_policies: Callable[[NDArray[np.float64]], NDArray[np.float64]],
        weights: NDArray[np.float64],
        sources: NDArray[np.float64],
        tolerance: float,
    ) -> None:
        self._best_policies, self._weights, self._sources, self._tolerance = best_policies, weights, sources, tolerance
        self._known: dict[tuple[int, bytes], NDArray[np.float64]] = {}

    def mix(self, capacity: NDArray[np.float64], barred: float, costs: NDArray[np.float64], trust: float) -> Mixture:
        """`barred` instances stay idle. The search starts within `trust` of `costs`, which keeps the policies few."""
        unit = max(costs.max(), self._weights.min())
        margin = trust * (costs + 0.01 * unit)
        self._add(self._best_policies(costs), np.arange(len(self._sources)))
        for _ in range(_ROUNDS):
            mixture, confined = self._solve(capacity, barred, np.maximum(costs - margin, 0.0), costs + margin, unit)
            offered, worth = self._best_policies(mixture.dual_costs), np.concatenate(([1.0], mixture.dual_costs))
            better = (offered @ worth < (1 - self._tolerance) * (mixture.policies @ worth)) & (self._sources > 0)
            if self._add(offered, np.flatnonzero(better)):
                continue
            if not confined.any():
                return mixture
            margin[confined] *= 8
        raise ArithmeticError("the mixture of policies did not converge")

    def _add(self, policies: NDArray[np.float64], groups: NDArray[np.intp]) -> bool:
        """Whether any is new. Within the LP's tolerance, a policy that it already has can still look better."""
        before = len(self._known)
        for group in groups.tolist():
            self._known.setdefault((group, policies[group].round(9).tobytes()), policies[group])
        return len(self._known) > before

    def _solve(
        self,
        capacity: NDArray[np.float64],
        barred: float,
        low: NDArray[np.float64],
        high: NDArray[np.float64],
        unit: float,
    ) -> tuple[Mixture, NDArray[np.bool_]]:
        """The best mixture if capacity can be sold at `low` and bought at `high`, and the types of which it does."""
        owners, policies = np.array([group for group, _ in self._known]), np.array(list(self._known.values()))
        groups, types = len(self._sources), len(capacity)
        totals = policies * self._sources[owners, None]
        each, idle = sparse.eye_array(types), sparse.csr_array((capacity > 0)[None].astype(float))
        found = optimize.linprog(
            np.concatenate((totals[:, 0], high, -low, np.zeros(types))) / unit,
            A_eq=sparse.block_array(
                [
                    [sparse.csr_array(totals[:, 1:].T), -each, each, sparse.diags_array(idle.toarray()[0])],
                    [sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners))))), None, None, None],
                    [None, None, None, idle],
                ]
            ),
            b_eq=np.concatenate((capacity, np.ones(groups), [barred])),
        )
        if not found.success:
            raise ArithmeticError(f"the LP that mixes policies was not solved: {found.message}")
        mixed = np.zeros((groups, 1 + types))
        np.add.at(mixed, owners, found.x[: len(owners), None] * policies)
        bought, sold, _ = found.x[len(owners) :].reshape(3, types)
        costs = np.maximum(-unit * found.eqlin.marginals[:types], 0.0)
        return Mixture(mixed, costs), (bought > 1e-7) | ((sold > 1e-7) & (low > 0))
