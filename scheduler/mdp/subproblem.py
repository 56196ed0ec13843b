"""One arm that pays dual costs, solved at given costs and along the whole line of one resource's cost.

The Bellman equation (Zou et al., equation 10) leaves the relative values open where optimal policies have several
recurrent classes. We take the least bias, which is unique and is the limit of the discounted problem. Policy iteration
on the three levels of `evaluation` finds it (Veinott's method).

A policy's levels are affine in the cost, so it stays optimal until the first of them crosses 0. Stepping from one such
breakpoint to the next visits every change of the optimal actions, and samples nothing.

A `point` is the vector (1, *dual_costs), and a `direction` is a vector of that shape along which the point moves.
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
# SWIM meets the same policies in every epoch, so their evaluations are cached, in up to this much memory for an arm.
_CACHE_BYTES = 1 << 24
# The bytes that are allowed for the Python objects of one cached evaluation.
_CACHE_ENTRY_OVERHEAD = 1000
# However large the arm, this many evaluations are cached.
_FEWEST_CACHED = 4
# The discount rate a slot. It is small enough to rank policies nearly as the average cost does, and far above rounding.
_DISCOUNT_RATE = 1e-7


class Piece(NamedTuple):
    """One cost (low = high) or an open interval of costs, over which the optimal actions stay the same."""

    low: float
    high: float
    optimal: NDArray[np.bool_]  # (states, actions) whether the action is optimal in the state


class _Solution(NamedTuple):
    """A policy at one point, and what each action costs beyond it. Ties are exactly 0."""

    policy: Ints  # (states,) each state's action
    excess: Floats  # (levels, states, actions)
    slope: Floats  # the derivative of `excess` along the direction

    def optimal(self) -> NDArray[np.bool_]:
        """Whether each action ties with the policy's, as (states, actions)."""
        # The third level only serves to find the least bias; it is no part of the Bellman equation.
        return np.asarray(~(self.excess[:2].any(axis=0) | self.slope[:2].any(axis=0)))

    def distance_to_breakpoint(self) -> float:
        """How far along the direction the policy stays optimal, which is until some action's excess falls to 0."""
        is_nonzero = (self.excess != 0) | (self.slope != 0)
        # For each action only the first level that is not 0 counts.
        is_deciding = is_nonzero & (is_nonzero.cumsum(axis=0) == 1)
        falling = is_deciding & (self.slope < 0)
        return float((self.excess[falling] / -self.slope[falling]).min(initial=np.inf))


class Subproblem:
    """One arm that pays a dual cost for each unit of a resource. It caches the policies that it has evaluated."""

    def __init__(self, arm: Arm) -> None:
        actions = arm.resources + 1
        # These are coefficients of (1, *dual_costs): action m pays its own cost, and once the dual cost of resource m.
        costs = np.tile(np.eye(actions), (arm.states, 1, 1))
        # A constant changes no decision, and a large one would drown the differences.
        costs[:, :, 0] = arm.costs - arm.costs.min()
        flows = outflows(arm)
        # An evaluation has three levels, each as large as `costs`.
        entry_bytes = 3 * costs.nbytes + _CACHE_ENTRY_OVERHEAD

        @functools.lru_cache(max(_FEWEST_CACHED, _CACHE_BYTES // entry_bytes))
        def evaluated(policy: bytes) -> Evaluation:
            return evaluate(flows, costs, np.frombuffer(policy, np.int64))

        self._flows = flows
        self._costs = costs
        self._evaluated = evaluated
        self._first_policy: Ints = arm.costs.argmin(axis=1)

    def regret(self, dual_costs: Floats) -> Floats:
        """Each action's cost-to-go beyond the best one's, as (states, actions). It is inf if the average cost rises."""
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

    def _walk(self, policy: Ints, point: Floats, action: int, sign: float) -> Iterator[Piece]:
        """Yield the pieces as the cost of `action` moves from `point` to inf (`sign` 1) or to −inf (`sign` −1).

        Open intervals alternate with the breakpoints between them. `policy` is optimal at `point`.
        """
        point = point.copy()
        no_direction = np.zeros(len(point))
        direction = np.zeros(len(point))
        direction[action] = sign
        while True:
            interval = self._solve(policy, point, direction)
            cost = float(point[action])
            # The distance exceeds the tie tolerance, so the walk always advances, and visits no policy twice.
            end = cost + sign * interval.distance_to_breakpoint()
            yield Piece(min(cost, end), max(cost, end), interval.optimal())
            if np.isinf(end):
                return
            point[action] = end
            # The bias can jump where two recurrent classes tie, so a breakpoint is solved on its own.
            at_breakpoint = self._solve(interval.policy, point, no_direction)
            yield Piece(end, end, at_breakpoint.optimal())
            policy = at_breakpoint.policy

    def _solve(self, policy: Ints, point: Floats, direction: Floats) -> _Solution:
        """The optimal policy an infinitely small step from `point` along `direction`, sought from `policy`."""
        try:
            return self._iterate(policy, point, direction)
        except LimitError:
            # A policy on the way can mix far more slowly than the best one, such as one that serves a queue except
            # when it is full. A start close to the best policy avoids those.
            return self._iterate(self._discounted_policy(policy, point), point, direction)

    def _discounted_policy(self, policy: Ints, point: Floats) -> Ints:
        """The best policy under a slight discount, which keeps every policy's equations well conditioned."""
        states = np.arange(len(policy))
        costs = self._costs @ point
        seen = set()
        # This is policy iteration, until a policy repeats.
        while policy.tobytes() not in seen:
            seen.add(policy.tobytes())
            chain = self._flows[policy, states] + _DISCOUNT_RATE * np.eye(len(states))
            values = np.linalg.solve(chain, costs[states, policy])
            policy = (costs - (self._flows @ values).T).argmin(axis=1)
        return policy

    def _iterate(self, policy: Ints, point: Floats, direction: Floats) -> _Solution:
        """Policy iteration from `policy`. If rounding makes it cycle, it goes on with a wider tolerance for ties."""
        for tolerance in _TIE_TOLERANCES:
            seen = set()
            while policy.tobytes() not in seen:
                seen.add(policy.tobytes())
                evaluation = self._evaluated(policy.tobytes())
                excess = _levels_at(evaluation, point, tolerance)
                slope = _levels_at(evaluation, direction, tolerance)
                solution = _Solution(policy, excess, slope)
                policy = _improve(solution)
                if policy is solution.policy:
                    return solution
        raise LimitError(
            f"rounding hides the arm's best policy at dual costs {point[1:].tolist()}: expected ties to be clear "
            f"within {_TIE_TOLERANCES[-1]:.0e}. Set negligible probabilities to 0, or narrow the range of the costs"
        )


def _levels_at(evaluation: Evaluation, point: Floats, tolerance: float) -> Floats:
    """The levels (levels, states, actions) at `point`. Those within `tolerance` of their terms' size are set to 0."""
    values = evaluation.excess @ point
    rounding = tolerance * (evaluation.size @ abs(point))
    values[abs(values) <= rounding[:, None, None]] = 0.0
    return values


def _improve(solution: _Solution) -> Ints:
    """One step of policy improvement. Returns a better policy, or the same object if at_breakpoint is none.

    Actions are compared lexicographically: by the first level, then by its slope, then by the second level, and so on.
    """
    policy, excess, slope = solution
    keys = np.stack([excess, slope], axis=1).reshape(-1, *excess.shape[1:])
    # lexsort takes its last key first.
    best = np.lexsort(keys[::-1])[:, 0]
    # The policy's own action has only zeros, so the best action beats it if any of its keys is not 0.
    better = keys[:, np.arange(len(policy)), best].any(axis=0)
    return np.where(better, best, policy) if better.any() else policy
