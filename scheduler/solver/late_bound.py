"""The lower bound on the total weighted age when outcomes are known only `delay` slots late.

As in bound.py, each source pays a dual cost for a transmission, and any costs prove a bound. Here a source's state
is its age `delay` slots ago and its *pending* actions, those of the slots since. Charging that old age changes no
average. In each step a new action becomes pending, and the outcome of the oldest one becomes known.

Only the actions that are best at some age without a delay are worth choosing, since a mix of two of them beats any
other type. They are the *rungs* of the source's ladder (subproblem.py). The pending actions are stored as one *pending
number*, whose digits in base `rungs` are the actions, with the oldest as the highest digit.

A *cycle* runs from one delivery to the next. Given the values at age 1 and a guess of the average cost, one *sweep* of
value iteration from the oldest age down gives new values at age 1. If none fell by more than x, the true average is at
least the guess less x, since a cycle lasts a slot or more. That is what is summed, so the result is a true bound even
if the iteration has not converged. The guess is the cost of the best policy known, and falls as better ones are found.

A source that reaches the oldest age gets a free delivery. That too can only lower the bound, and the oldest age is
raised until it hardly happens.

*Work* counts the actions that are valued, at about 2 ns each. It is not a time, so that every machine gives one answer.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.jit.kernel import Floats, Records, kernel
from scheduler.solver.bound import Demand, fluid_bound, instances_beyond_cap
from scheduler.solver.mixture import Mixer
from scheduler.solver.subproblem import IDLE, build_ladder, new_ladder, solve

# The relative precision of the bound.
_TOLERANCE = 2e-5
# Late feedback raises the costs by up to about this share, so their search starts in a box of this size.
_COST_BOX_SHARE = 0.15
# The next three limit the loops for one source at one set of costs. They trade time against a slightly lower bound.
_MAX_GUESSES = 20
_MAX_SWEEPS_PER_GUESS = 60
_MAX_CYCLES_PER_POLICY = 500
# Sweeping stops once the values' changes differ by less than this share of the highest. They then all move the same
# way, which shows that the guess is wrong, and more digits would be wasted.
_WRONG_GUESS_SPREAD = 0.2
# The probabilities of the pending numbers have settled once a cycle moves less than this much of them.
_SETTLED_PROBABILITY = 1e-8
# A state that is less likely than this is not followed further.
_NEGLIGIBLE_PROBABILITY = 1e-14
# Each iteration moves only this share of the way to its new values, so that it settles even if the policy is periodic.
_DAMPING = 0.8
# The oldest age first leaves room for this many times the mean tries of a delivery. It is raised if that is too few.
_TRIES_BEFORE_OLDEST_AGE = 6
# A search that is expected to take more work than this, some 3 s, is not begun.
_LIKELY_WORK = 1.5e9
# A search that does take more work than this, some 8 s, is given up.
_MAX_WORK = 4e9
# A search is expected to take this many sweeps of every group for each channel type.
_SWEEPS_PER_TYPE = 100
# The fixed overhead of one sweep, as work.
_OVERHEAD_WORK = 2000
# The most (age, pending number) states of one source. The policy takes a byte for each.
_MAX_STATES = 2**22


class LateBound(NamedTuple):
    """A lower bound on the total weighted age under a feedback delay."""

    total_age: float
    dual_costs: Floats  # (types,) the costs that prove it
    delay: int  # the delay that it allows for, in slots, which may be shorter than the one asked for
    policies: Floats | None = None  # at a delay above 0, each group's mix of policies, as in mixture.py


class _TooLargeError(Exception):
    """The search at one delay needs too much work or memory, so a shorter delay is tried."""


def late_bound(demand: Demand, delay: int) -> LateBound:
    """The bound under `delay` slots of delay, or else under the longest shorter delay that can be solved in seconds.

    At a delay of 0 it is the fluid bound.
    """
    found = late_bounds(demand, np.array([demand.capacity], np.float64), delay)
    return found[0] if found else LateBound(*fluid_bound(*demand), 0)


def late_bounds(demand: Demand, capacities: Floats, delay: int) -> list[LateBound]:
    """A bound for each row of `capacities` (rows, types), all under the longest delay up to `delay` that can be solved.

    The list is empty if no delay above 0 can be. Groups that cannot deliver under the first row are left out.
    """
    success = np.where(capacities.any(axis=0), demand.success, 0.0)
    weights = np.asarray(demand.weights, np.float64)
    sources = np.where(success @ capacities[0] > 0, demand.sources, 0.0)
    sweep_budget = _LIKELY_WORK / (_SWEEPS_PER_TYPE * success.shape[1])
    least_sweep_work = np.count_nonzero(sources) * _OVERHEAD_WORK
    if not delay or not 0 < least_sweep_work <= sweep_budget:
        return []
    fluid_costs = fluid_bound(success, weights, sources, capacities[0], demand.most_grants).dual_costs
    # Even with only two actions there are 2^delay pending numbers.
    longest_delay = min(delay, int(math.log2(_MAX_STATES)))
    for tried_delay in range(longest_delay, 0, -1):
        search = _Search(success, weights, sources, demand.most_grants, tried_delay)
        if search.sweep_work(fluid_costs) <= sweep_budget:
            with contextlib.suppress(_TooLargeError):
                first = search.find_bound(capacities[0], fluid_costs)
                return [first, *(search.find_bound(capacity, first.dual_costs) for capacity in capacities[1:])]
    return []


class _Search:
    """The search for the best dual costs under one delay. It remembers what all costs tried so far prove."""

    def __init__(self, success: Floats, weights: Floats, sources: Floats, most_grants: float, delay: int) -> None:
        self._mixer = Mixer(self._solve_groups, weights, sources, _TOLERANCE)
        self._sources = sources
        self._most_grants = most_grants
        self._delay = delay
        self._problems = {
            group: _SourceProblem(success[group], weights[group], delay) for group in np.flatnonzero(sources).tolist()
        }
        # For each set of costs tried: a lower bound on the summed average cost of all sources, and those costs.
        self._tried: list[tuple[float, Floats]] = []
        self._work = 0.0

    def sweep_work(self, costs: Floats) -> float:
        """The work of one sweep for every group, at these costs."""
        return sum(problem.sweep_work(costs) for problem in self._problems.values())

    def find_bound(self, capacity: Floats, costs: Floats) -> LateBound:
        """Search from `costs`, and return the highest bound for `capacity` that any costs tried so far prove."""
        self._work = 0.0
        beyond_cap = instances_beyond_cap(capacity, self._most_grants)
        mixture = self._mixer.mix(capacity, beyond_cap, costs, _COST_BOX_SHARE)
        # This is the dual function. The instances beyond the cap are those of the cheapest type, and are not paid for.
        bounds = [total - tried @ capacity + beyond_cap * tried[capacity > 0].min() for total, tried in self._tried]
        _, best_costs = self._tried[np.argmax(bounds)]
        return LateBound(float(max(bounds)), best_costs, self._delay, mixture.policies)

    def _solve_groups(self, costs: Floats) -> Floats:
        """Return each group's best policy (groups, 1 + types) at `costs`, and record what these costs prove."""
        policies = np.zeros((len(self._sources), 1 + len(costs)))
        total = 0.0
        for group, problem in self._problems.items():
            lower_bound, policies[group] = problem.solve(costs, self._count_work)
            total += self._sources[group] * lower_bound
        self._tried.append((total, costs))
        return policies

    def _count_work(self, work: float) -> None:
        """Add to the work done, and give the search up if that is now too much."""
        self._work += work
        if self._work > _MAX_WORK:
            raise _TooLargeError


class _SourceProblem:
    """One source's problem under a delay. Each solution starts from the last one, whose costs were usually close."""

    def __init__(self, success: Floats, weight: float, delay: int) -> None:
        self._success = success
        self._order = np.argsort(success)
        self._weight = weight
        self._delay = delay
        self._ladder = new_ladder(len(success))
        self._oldest_age = 0
        self._rung_types = np.zeros(0, np.int64)  # the channel types that the pending numbers' digits stand for
        self._values = np.zeros(0)  # (pending,) the relative values at age 1
        self._start_probabilities = np.zeros(0)  # (pending,) how likely a cycle is to start with each pending number
        self._policies = np.zeros((0, 1 + len(success)))  # all that were found so far, as in mixture.py

    def sweep_work(self, costs: Floats) -> float:
        """The work of one sweep at these costs: every action is valued at every age and pending number."""
        rungs, average = self._solve_without_delay(costs)
        return self._first_oldest_age(average) * float(len(rungs)) ** (self._delay + 1) + _OVERHEAD_WORK

    def solve(self, costs: Floats, count_work: Callable[[float], None]) -> tuple[float, Floats]:
        """A lower bound on the average cost at `costs`, and a policy (as in mixture.py) that comes close to it.

        It alternates between value iteration at a guess of the average cost, and evaluating the policy that results,
        whose cost is the next guess. `count_work` is told the work of the sweeps.
        """
        rungs, undelayed_average = self._solve_without_delay(costs)
        pending = self._prepare_states(rungs, undelayed_average)
        rung_success = rungs["success"].copy()
        rung_costs = rungs["cost"].copy()
        prices = np.concatenate(([1.0], costs))  # a policy's average cost is its product with these
        actions = np.zeros((self._oldest_age, pending), np.int8)
        scratch = np.zeros((3, pending))

        lower_bound = undelayed_average  # a delay can only add to the cost
        guess = (self._policies @ prices).min() if len(self._policies) else undelayed_average
        for _ in range(_MAX_GUESSES):
            fall, sweeps = _iterate_values(
                rung_success, rung_costs, self._weight, guess, self._values, actions, scratch
            )
            count_work(sweeps * (actions.size * len(rungs) + _OVERHEAD_WORK))
            lower_bound = max(lower_bound, guess - fall)

            rung_shares = np.zeros(len(rungs))
            mean_age, free_rate = _evaluate_policy(
                rung_success, actions, self._start_probabilities, rung_shares, scratch
            )
            if free_rate * self._oldest_age > _TOLERANCE:
                # Free deliveries are frequent enough to matter, so start again with an oldest age half as high again.
                self._oldest_age += self._oldest_age // 2
                return self.solve(costs, count_work)
            self._add_policy(mean_age, rung_shares)

            last_guess = guess
            guess = (self._policies @ prices).min()
            if guess - lower_bound <= _TOLERANCE * guess or guess == last_guess:
                break
        return lower_bound, self._policies[(self._policies @ prices).argmin()]

    def _prepare_states(self, rungs: Records, undelayed_average: float) -> int:
        """Fit the oldest age and the stored values to these rungs. Returns how many pending numbers there are."""
        self._oldest_age = max(self._oldest_age, self._first_oldest_age(undelayed_average))
        pending: int = len(rungs) ** self._delay
        if self._oldest_age * pending > _MAX_STATES:
            raise _TooLargeError
        if not np.array_equal(rungs["channel_type"], self._rung_types):
            # The digits now stand for other actions, so the last solution is of no use. Number 0 is all idle.
            self._rung_types = rungs["channel_type"]
            self._values = np.zeros(pending)
            self._start_probabilities = np.zeros(pending)
            self._start_probabilities[0] = 1.0
        return pending

    def _add_policy(self, mean_age: float, rung_shares: Floats) -> None:
        """Remember a policy with this mean age, which spends `rung_shares` of the slots on each rung."""
        policy = np.zeros(1 + len(self._success))
        policy[0] = self._weight * mean_age
        # Rung 0 is staying idle, which uses no channel.
        policy[1 + self._rung_types[1:]] = rung_shares[1:]
        self._policies = np.vstack((self._policies, policy))

    def _solve_without_delay(self, costs: Floats) -> tuple[Records, float]:
        """The rungs at these costs, and the least average cost if there were no delay."""
        height = build_ladder(self._ladder, self._success, self._order, costs, self._weight, IDLE)
        average = solve(self._ladder, height, self._weight)
        return self._ladder[:height].copy(), average

    def _first_oldest_age(self, average: float) -> int:
        """A first choice of the oldest age, for a source whose average cost is about `average`.

        Below 2 × average / weight, waiting for the free delivery would beat sending. The rest is a heuristic margin for
        failed tries and for the delay.
        """
        return int(2 * average / self._weight + _TRIES_BEFORE_OLDEST_AGE / self._success.max()) + 2 * self._delay


@kernel
def _iterate_values(
    success: Floats,
    costs: Floats,
    weight: float,
    guess: float,
    values: Floats,
    actions: NDArray[np.int8],
    scratch: Floats,
) -> tuple[float, int]:
    """Relative value iteration: sweep until `values` (pending,), those at age 1, settle for the average cost `guess`.

    `success` and `costs` are (rungs,). It fills `actions` (ages, pending) with the best rung in each state. Returns the
    most that a value fell in the last sweep, and the number of sweeps.
    """
    rungs = len(success)
    pending = len(values)
    later_numbers = pending // rungs  # how many values the digits after the oldest can take
    fall = 0.0
    sweeps = 0
    while sweeps < _MAX_SWEEPS_PER_GUESS:
        sweeps += 1
        # Past the oldest age the delivery is free, so the values there are those of age 1.
        next_age_values = values
        for row in range(len(actions) - 1, -1, -1):
            age_values = scratch[row % 2]
            slot_cost = weight * (row + 1) - guess
            for oldest in range(rungs):
                delivers = success[oldest]
                for later in range(later_numbers):
                    best_value = math.inf
                    best_rung = 0
                    for rung in range(rungs):
                        following = later * rungs + rung
                        undelivered_value = next_age_values[following]
                        value = costs[rung] + undelivered_value + delivers * (values[following] - undelivered_value)
                        if value < best_value:
                            best_value = value
                            best_rung = rung
                    number = oldest * later_numbers + later
                    age_values[number] = slot_cost + best_value
                    actions[row, number] = best_rung
            next_age_values = age_values

        new_values = next_age_values
        lowest = math.inf
        highest = -math.inf
        for number in range(pending):
            change = new_values[number] - values[number]
            lowest = min(lowest, change)
            highest = max(highest, change)
        # Only differences between values matter, so the common part of the change is left out.
        for number in range(pending):
            values[number] += _DAMPING * (new_values[number] - values[number] - lowest)
        fall = max(-lowest, 0.0)
        if highest - lowest <= max(0.5 * _TOLERANCE * guess, _WRONG_GUESS_SPREAD * abs(highest)):
            break
    return fall, sweeps


@kernel
def _evaluate_policy(
    success: Floats, actions: NDArray[np.int8], start_probabilities: Floats, rung_shares: Floats, scratch: Floats
) -> tuple[float, float]:
    """The long-run mean age of the policy `actions` (ages, pending), and its free deliveries a slot.

    It follows the probability of each state through one cycle after another (power iteration), until
    `start_probabilities` (pending,), those at age 1, settle. `rung_shares` receives each rung's share of the slots.
    """
    rungs = len(success)
    pending = len(start_probabilities)
    later_numbers = pending // rungs  # how many values the digits after the oldest can take
    next_starts = scratch[2]
    # These three are expected totals over one cycle.
    slots = 0.0
    age_sum = 0.0
    free_deliveries = 0.0
    for _ in range(_MAX_CYCLES_PER_POLICY):
        slots = 0.0
        age_sum = 0.0
        free_deliveries = 0.0
        for rung in range(rungs):
            rung_shares[rung] = 0.0
        for number in range(pending):
            scratch[0, number] = start_probabilities[number]
            scratch[1, number] = 0.0
            next_starts[number] = 0.0

        for row in range(len(actions)):
            this_age = scratch[row % 2]
            next_age = scratch[1 - row % 2]
            for number in range(pending):
                probability = this_age[number]
                this_age[number] = 0.0
                if probability > _NEGLIGIBLE_PROBABILITY:
                    rung = actions[row, number]
                    following = number % later_numbers * rungs + rung
                    delivered = probability * success[number // later_numbers]
                    slots += probability
                    age_sum += probability * (row + 1)
                    rung_shares[rung] += probability
                    next_starts[following] += delivered
                    next_age[following] += probability - delivered

        moved = 0.0
        for number in range(pending):
            past_oldest_age = scratch[len(actions) % 2, number]
            change = next_starts[number] + past_oldest_age - start_probabilities[number]
            free_deliveries += past_oldest_age
            moved += abs(change)
            start_probabilities[number] += _DAMPING * change
        if moved < _SETTLED_PROBABILITY:
            break
    for rung in range(rungs):
        rung_shares[rung] /= slots
    return age_sum / slots, free_deliveries / slots
