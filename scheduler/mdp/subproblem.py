"""One arm that pays dual costs, solved at given costs and along the whole line of one resource's cost.

The Bellman equation (Zou et al., equation 10) leaves the relative values open where optimal policies have several
recurrent classes. We take the least bias, which is unique and is the limit of the discounted problem. Policy iteration
on the three levels of `evaluation` finds it (Veinott's method).

A policy's levels are affine in the cost, so it stays optimal until the first of them crosses 0. Stepping from one such
breakpoint to the next visits every change of the optimal actions, and samples nothing.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.errors import LimitError
from scheduler.jit.kernel import Floats, Ints
from scheduler.mdp.evaluation import Evaluation, evaluate
from scheduler.mdp.model import Arm, outflows

# A difference below this share of the terms behind it is a tie. The wider ones serve where rounding makes two
# policies each look better than the other.
_TIE_TOLERANCES = (1e-12, 1e-11, 1e-10, 1e-9, 1e-8)
# SWIM meets the same policies in every epoch, so their evaluations are kept.
_CACHE_BYTES = 1 << 24
# Small enough to rank policies nearly as the average cost does, and far above rounding.
_INTEREST = 1e-7


class Piece(NamedTuple):
    """One cost (low = high) or an open interval of costs, over which the optimal actions stay the same."""

    low: float
    high: float
    optimal: NDArray[np.bool_]  # (states, actions)


class _Solution(NamedTuple):
    """An optimal policy, and what each action costs beyond it: (levels, states, actions), with ties exactly 0."""

    policy: Ints
    excess: Floats
    slope: Floats  # of `excess`, along the heading

    def optimal(self) -> NDArray[np.bool_]:
        # The third level only serves to find the least bias; it is no part of the Bellman equation.
        return np.asarray(~(self.excess[:2].any(axis=0) | self.slope[:2].any(axis=0)))

    def reach(self) -> float:
        """How far along the heading the policy stays optimal."""
        moving = (self.excess != 0) | (self.slope != 0)
        falling = moving & (moving.cumsum(axis=0) == 1) & (self.slope < 0)
        return float((self.excess[falling] / -self.slope[falling]).min(initial=np.inf))


class Subproblem:
    def __init__(self, arm: Arm) -> None:
        actions = arm.resources + 1
        costs = np.tile(np.eye(actions), (arm.states, 1, 1))
        # A constant changes no decision, and a large one would drown the differences.
        costs[:, :, 0] = arm.costs - arm.costs.min()
        flows = outflows(arm)

        @functools.lru_cache(max(4, _CACHE_BYTES // (3 * costs.nbytes + 1000)))
        def evaluated(policy: bytes) -> Evaluation:
            return evaluate(flows, costs, np.frombuffer(policy, np.int64))

        self._flows, self._costs, self._evaluated = flows, costs, evaluated
        self._first_policy: Ints = arm.costs.argmin(axis=1)

    def regret(self, dual_costs: Floats) -> Floats:
        """(states, actions): the cost-to-go beyond the best action's, or inf where the average cost itself rises."""
        point = np.concatenate([[1.0], dual_costs])
        excess = self._solve(self._first_policy, point, np.zeros(len(point))).excess
        return np.where(excess[0] > 0, np.inf, excess[1])

    def sweep(self, dual_costs: Floats, action: int, signed: bool) -> list[Piece]:
        """The pieces, in rising order, as the cost of `action` runs from 0 (or −inf if `signed`) to inf."""
        point = np.concatenate([[1.0], dual_costs])
        point[action] = 0.0
        start = self._solve(self._first_policy, point, np.zeros(len(point)))
        below = list(self._walk(start.policy, point, action, -1.0)) if signed else []
        return [*reversed(below), Piece(0.0, 0.0, start.optimal()), *self._walk(start.policy, point, action, 1.0)]

    def _walk(self, policy: Ints, point: Floats, action: int, direction: float) -> Iterator[Piece]:
        point, heading, still = point.copy(), np.zeros(len(point)), np.zeros(len(point))
        heading[action] = direction
        while True:
            ahead = self._solve(policy, point, heading)
            cost = float(point[action])
            # The reach exceeds the tie tolerance, so the walk always advances, and no policy's turn comes twice.
            end = cost + direction * ahead.reach()
            yield Piece(min(cost, end), max(cost, end), ahead.optimal())
            if np.isinf(end):
                return
            point[action] = end
            # The bias can jump where two recurrent classes tie, so a breakpoint is solved on its own.
            there = self._solve(ahead.policy, point, still)
            yield Piece(end, end, there.optimal())
            policy = there.policy

    def _solve(self, policy: Ints, point: Floats, heading: Floats) -> _Solution:
        """The solution an infinitely small step from `point` along `heading`; both are (1 + resources,)."""
        try:
            return self._iterate(policy, point, heading)
        except LimitError:
            # A policy on the way can mix far more slowly than the best one: a queue served everywhere but when full.
            return self._iterate(self._discounted_policy(policy, point), point, heading)

    def _discounted_policy(self, policy: Ints, point: Floats) -> Ints:
        """The best policy under a slight discount, which keeps every policy's equations well conditioned."""
        states, costs, seen = np.arange(len(policy)), self._costs @ point, set()
        while (key := policy.tobytes()) not in seen:
            seen.add(key)
            chain = self._flows[policy, states] + _INTEREST * np.eye(len(states))
            policy = (costs - (self._flows @ np.linalg.solve(chain, costs[states, policy])).T).argmin(axis=1)
        return policy

    def _iterate(self, policy: Ints, point: Floats, heading: Floats) -> _Solution:
        for tolerance in _TIE_TOLERANCES:
            seen = set()
            while (key := policy.tobytes()) not in seen:
                seen.add(key)
                evaluation = self._evaluated(key)
                solution = _Solution(policy, _at(evaluation, point, tolerance), _at(evaluation, heading, tolerance))
                policy = _improve(solution)
                if policy is solution.policy:
                    return solution
        raise LimitError(
            f"rounding hides the arm's best policy at dual costs {point[1:].tolist()}: expected ties to be clear "
            f"within {_TIE_TOLERANCES[-1]:.0e}. Set negligible probabilities to 0, or narrow the range of the costs"
        )


def _at(evaluation: Evaluation, point: Floats, tolerance: float) -> Floats:
    values = evaluation.excess @ point
    values[abs(values) <= tolerance * (evaluation.size @ abs(point))[:, None, None]] = 0.0
    return values


def _improve(solution: _Solution) -> Ints:
    """A better policy, or the same object where there is none."""
    policy, excess, slope = solution
    keys = np.stack([excess, slope], axis=1).reshape(-1, *excess.shape[1:])
    # lexsort takes its last key first.
    best = np.lexsort(keys[::-1])[:, 0]
    better = keys[:, np.arange(len(policy)), best].any(axis=0)
    return np.where(better, best, policy) if better.any() else policy
