"""The lower bound on the total weighted age when outcomes are known only `delay` slots late.

As in bound.py, each source pays a dual cost for a transmission, and any costs prove a bound. Here a source's state
is its age `delay` slots ago and its *pending* actions, those of the slots since. Charging that old age changes no
average. In each step a new action becomes pending and the oldest one *resolves*.

Only the rungs of the source's ladder (subproblem.py) are worth choosing: a mix of two beats any other type. Pending
actions are the digits of one number in base `rungs`, the oldest highest.

A *cycle* runs from one delivery to the next. Given the values at age 1 and a guess of the average cost, one sweep
from the oldest age down gives new values at age 1. If none fell by more than x, the true average is at least the
guess less x, since a cycle lasts a slot or more. That is what is summed, so the result is a true bound however well
the iteration has converged. The guess is the cost of the best policy known, and falls as better ones are found.

A source that reaches the oldest age gets a free delivery. That too can only lower the bound, and the oldest age is
raised until it hardly happens.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.jit.kernel import Floats, kernel
from scheduler.solver.bound import Demand, barred_of, fluid_bound
from scheduler.solver.mixture import Mixer
from scheduler.solver.subproblem import IDLE, build_ladder, new_ladder, solve

_TOLERANCE = 2e-5
# Feedback that is late raises the costs by up to about this share.
_TRUST = 0.15
_SWEEPS = 60
_GUESSES = 20
_CYCLES = 500
_NO_MASS = 1e-14
# A step that keeps some of the old value settles even where the best policy is periodic.
_STEP = 0.8
# Work counts the actions that are valued, at about 2 ns each. It is not a time, so that every machine gives one answer.
_LIKELY_WORK = 1.5e9  # a search that is expected to take more is not begun
_MOST_WORK = 4e9  # one that does take more is given up
_SWEEPS_A_TYPE = 100
_WORK_A_CALL = 2000
_MOST_STATES = 2**22


class LateBound(NamedTuple):
    total_age: float
    dual_costs: Floats
    delay: int  # the one allowed for, which may be shorter than the one asked for
    policies: Floats | None = None  # at a delay above 0, each group's mix as in mixture.py


class _TooLargeError(Exception):
    pass


def late_bound(demand: Demand, delay: int) -> LateBound:
    """As `fluid_bound`, for `delay` or else for the longest shorter delay that can be solved in seconds."""
    found = late_bounds(demand, np.array([demand.capacity], np.float64), delay)
    return found[0] if found else LateBound(*fluid_bound(*demand), 0)


def late_bounds(demand: Demand, capacities: Floats, delay: int) -> list[LateBound]:
    """One for each row of `capacities`, all for the same delay; or none, if no delay above 0 is within reach."""
    success, weights = np.where(capacities.any(axis=0), demand.success, 0.0), np.asarray(demand.weights, np.float64)
    sources = np.where(success @ capacities[0] > 0, demand.sources, 0.0)
    sweep_budget = _LIKELY_WORK / (_SWEEPS_A_TYPE * success.shape[1])
    if not delay or not 0 < np.count_nonzero(sources) * _WORK_A_CALL <= sweep_budget:
        return []
    fluid_costs = fluid_bound(success, weights, sources, capacities[0], demand.most_grants).dual_costs
    for shorter in range(min(delay, int(math.log2(_MOST_STATES))), 0, -1):
        search = _Search(success, weights, sources, demand.most_grants, shorter)
        if search.sweep_work(fluid_costs) <= sweep_budget:
            with contextlib.suppress(_TooLargeError):
                first = search.bound(capacities[0], fluid_costs)
                return [first, *(search.bound(capacity, first.dual_costs) for capacity in capacities[1:])]
    return []


class _Search:
    """All groups under one delay, and what the costs tried so far prove."""

    def __init__(self, success: Floats, weights: Floats, sources: Floats, most_grants: float, delay: int) -> None:
        self._mixer = Mixer(self._best_policies, weights, sources, _TOLERANCE)
        self._sources, self._most_grants, self._delay = sources, most_grants, delay
        self._groups = {g: _Source(success[g], weights[g], delay) for g in np.flatnonzero(sources).tolist()}
        self._proofs: list[tuple[float, Floats]] = []
        self._work = 0.0

    def sweep_work(self, costs: Floats) -> float:
        return sum(source.sweep_work(costs) for source in self._groups.values())

    def bound(self, capacity: Floats, costs: Floats) -> LateBound:
        """The search starts at `costs`."""
        self._work, barred = 0.0, barred_of(capacity, self._most_grants)
        mixture = self._mixer.mix(capacity, barred, costs, _TRUST)
        proven = [total - each @ capacity + barred * each[capacity > 0].min() for total, each in self._proofs]
        return LateBound(float(max(proven)), self._proofs[np.argmax(proven)][1], self._delay, mixture.policies)

    def _best_policies(self, costs: Floats) -> Floats:
        policies, total = np.zeros((len(self._sources), 1 + len(costs))), 0.0
        for group, source in self._groups.items():
            least, policies[group] = source.solve(costs, self._spend)
            total += self._sources[group] * least
        self._proofs.append((total, costs))
        return policies

    def _spend(self, work: float) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise _TooLargeError


class _Source:
    """One source's problem, which starts each solution from the last."""

    def __init__(self, success: Floats, weight: float, delay: int) -> None:
        self._success, self._order, self._weight, self._delay = success, np.argsort(success), weight, delay
        self._ladder = new_ladder(len(success))
        self._ages = 0
        self._types = np.zeros(0, np.int64)
        self._values = self._starts = np.zeros(0)
        self._policies = np.zeros((0, 1 + len(success)))

    def sweep_work(self, costs: Floats) -> float:
        rungs, average = self._rungs(costs)
        return self._first_ages(average) * float(len(rungs)) ** (self._delay + 1) + _WORK_A_CALL

    def solve(self, costs: Floats, spend: Callable[[float], None]) -> tuple[float, Floats]:
        """A lower bound on the average cost, and a policy (as in mixture.py) that comes close to it."""
        rungs, fluid = self._rungs(costs)
        self._ages = max(self._ages, self._first_ages(fluid))
        pending = len(rungs) ** self._delay
        if self._ages * pending > _MOST_STATES:
            raise _TooLargeError
        if not np.array_equal(rungs["channel_type"], self._types):
            self._types, self._values, self._starts = rungs["channel_type"], np.zeros(pending), np.eye(1, pending)[0]
        success, prices, worth = rungs["success"].copy(), rungs["cost"].copy(), np.concatenate(([1.0], costs))
        actions, scratch = np.zeros((self._ages, pending), np.int8), np.zeros((3, pending))
        least, guess = fluid, (self._policies @ worth).min() if len(self._policies) else fluid
        for _ in range(_GUESSES):
            fall, sweeps = _iterate(success, prices, self._weight, guess, self._values, actions, scratch)
            spend(sweeps * (actions.size * len(rungs) + _WORK_A_CALL))
            least = max(least, guess - fall)
            uses = np.zeros(len(rungs))
            age, free = _follow(success, actions, self._starts, uses, scratch)
            if free * self._ages > _TOLERANCE:
                self._ages += self._ages // 2
                return self.solve(costs, spend)
            policy = np.zeros(len(worth))
            policy[0], policy[1 + self._types[1:]] = self._weight * age, uses[1:]
            self._policies = np.vstack((self._policies, policy))
            before, guess = guess, (self._policies @ worth).min()
            if guess - least <= _TOLERANCE * guess or guess == before:
                break
        return least, self._policies[(self._policies @ worth).argmin()]

    def _rungs(self, costs: Floats) -> tuple[NDArray[np.void], float]:
        """The ladder, and the average cost without a delay."""
        height = build_ladder(self._ladder, self._success, self._order, costs, self._weight, IDLE)
        average = solve(self._ladder, height, self._weight)
        return self._ladder[:height].copy(), average

    def _first_ages(self, average: float) -> int:
        """Below twice the average, waiting for the free delivery would beat sending."""
        return int(2 * average / self._weight + 6 / self._success.max()) + 2 * self._delay


@kernel
def _iterate(
    success: Floats,
    costs: Floats,
    weight: float,
    guess: float,
    values: Floats,
    actions: NDArray[np.int8],
    scratch: Floats,
) -> tuple[float, int]:
    """Sweep until `values`, those at age 1, settle, and fill `actions` (ages, pending) with the best rungs.

    Returns the most that a value fell in the last sweep, and the number of sweeps.
    """
    rungs, pending = len(success), len(values)
    younger = pending // rungs
    fall, sweeps = 0.0, 0
    while sweeps < _SWEEPS:
        sweeps += 1
        older = values
        for row in range(len(actions) - 1, -1, -1):
            here, charge = scratch[row % 2], weight * (row + 1) - guess
            for oldest in range(rungs):
                chance = success[oldest]
                for rest in range(younger):
                    best, choice = math.inf, 0
                    for rung in range(rungs):
                        after = rest * rungs + rung
                        value = costs[rung] + older[after] + chance * (values[after] - older[after])
                        if value < best:
                            best, choice = value, rung
                    here[oldest * younger + rest], actions[row, oldest * younger + rest] = charge + best, choice
            older = here
        lowest, highest = math.inf, -math.inf
        for state in range(pending):
            change = older[state] - values[state]
            lowest, highest = min(lowest, change), max(highest, change)
        for state in range(pending):
            values[state] += _STEP * (older[state] - values[state] - lowest)
        fall = max(-lowest, 0.0)
        # Once all values move the same way the guess is wrong, and more digits would be wasted.
        if highest - lowest <= max(0.5 * _TOLERANCE * guess, 0.2 * abs(highest)):
            break
    return fall, sweeps


@kernel
def _follow(
    success: Floats, actions: NDArray[np.int8], starts: Floats, uses: Floats, scratch: Floats
) -> tuple[float, float]:
    """Play cycles until `starts`, the chance of each pending number at age 1, settles.

    Fills `uses` with each rung's share of the slots. Returns the mean age and the free deliveries a slot.
    """
    rungs, pending = len(success), len(starts)
    younger = pending // rungs
    ends = scratch[2]
    slots = ages = free = 0.0
    for _ in range(_CYCLES):
        slots = ages = free = 0.0
        for rung in range(rungs):
            uses[rung] = 0.0
        for state in range(pending):
            scratch[0, state], scratch[1, state], ends[state] = starts[state], 0.0, 0.0
        for row in range(len(actions)):
            here, older = scratch[row % 2], scratch[1 - row % 2]
            for state in range(pending):
                mass = here[state]
                here[state] = 0.0
                if mass > _NO_MASS:
                    rung = actions[row, state]
                    after, delivered = state % younger * rungs + rung, mass * success[state // younger]
                    slots, ages = slots + mass, ages + mass * (row + 1)
                    uses[rung] += mass
                    ends[after] += delivered
                    older[after] += mass - delivered
        moved = 0.0
        for state in range(pending):
            left = scratch[len(actions) % 2, state]
            change = ends[state] + left - starts[state]
            free, moved = free + left, moved + abs(change)
            starts[state] += _STEP * change
        if moved < 1e-8:
            break
    for rung in range(rungs):
        uses[rung] /= slots
    return ages / slots, free / slots
