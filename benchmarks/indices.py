"""The indices beside markovianbandit-pkg, and beside a compiled root search for each entry."""

import functools
import math
import time
from collections.abc import Iterator

import numba
import numpy as np

from benchmarks.measure import WARM_UP_SLOTS, Effort, Row, microseconds, run_engine, speed_up, time_alternately
from emulator.scenarios.scenario import load_scenario
from scheduler.engine.planning import Planner, Supply, population
from scheduler.jit.kernel import Floats
from scheduler.model.cell import known_success
from scheduler.policies.catalog import POLICIES
from scheduler.policies.grid import build_grid, cost_levels
from scheduler.solver.bound import fluid_bound
from scheduler.solver.indices import partial_indices
from scheduler.solver.sizing import demand_of

_REPEATS = 50  # Our solver is timed over this many calls, because one call takes only microseconds.
_NEWTON_TOLERANCE = 1e-9  # The peer's Newton steps on the average cost end once they are smaller than this.
_INDEX_TOLERANCE = 1e-4  # The peer bisects each index to the accuracy that ours are tested to.


def _one_type(effort: Effort) -> Row:
    """With one channel type the partial index is Whittle's, which markovianbandit computes from the transitions."""
    # The package turns NumPy's floating-point warnings into errors as it is imported.
    with np.errstate():
        from markovianbandit import restless_bandit_from_P0P1_R0R1

    success = 0.7
    ages = np.arange(1.0, 121)
    waits = np.eye(len(ages), k=1)
    waits[-1, -1] = 1
    sends = (1 - success) * waits
    sends[:, 0] += success
    arguments = np.array([[success]]), np.ones(1), np.zeros(1), ages

    def theirs() -> Floats:
        return np.asarray(restless_bandit_from_P0P1_R0R1(waits, sends, -ages, -ages).whittle_indices(False))

    # Their ages end at 120, which distorts the last indices.
    np.testing.assert_allclose(partial_indices(*arguments)[0, :100, 1], theirs()[:100], rtol=1e-6)
    times = time_alternately(
        {"ours": lambda: [partial_indices(*arguments) for _ in range(_REPEATS)], "theirs": theirs}, effort.count(100)
    )
    return speed_up("One group's indices, 120 ages", times["ours"] / _REPEATS, {"markovianbandit": times["theirs"]})


@numba.njit  # type: ignore[untyped-decorator]
def _advantage(success: Floats, weight: float, costs: Floats, m: int, age: int, average: Floats) -> float:
    """How much better type m is at `age` than any other action, for one source that pays `costs` for its grants.

    Each pass computes the relative values backward, from an age beyond which the most reliable type is always best.
    A Newton step then corrects the average cost, `average[0]`, until the relative value of age 1 is 0. The caller keeps
    `average` as the next call's starting point.
    """
    best_type = np.argmax(success)
    best = success[best_type]
    # Above this relative value, the most reliable type beats every other action.
    threshold = 0.0
    for other in range(len(costs)):
        if success[other] < best:
            break_even = (costs[best_type] - costs[other]) / (best - success[other])
            threshold = max(threshold, break_even, costs[best_type] / best)
    while True:
        last = max(age + 1, math.ceil((threshold * best + average[0] - costs[best_type]) / weight) + 1)
        value = (weight * last - average[0] + costs[best_type]) / best + weight * (1 - best) / best**2
        slope = 1 / best  # how fast the value falls as the average cost rises
        next_value = value  # the relative value of `age` + 1
        for d in range(last - 1, 0, -1):
            if d == age:
                next_value = value
            least = 0.0
            chosen_success = 0.0
            for other in range(len(costs)):
                if costs[other] - success[other] * value < least:
                    least = costs[other] - success[other] * value
                    chosen_success = success[other]
            value = weight * d - average[0] + value + least
            slope = 1 + (1 - chosen_success) * slope
        average[0] += value / slope
        if abs(value) < _NEWTON_TOLERANCE * slope:
            break
    rival = 0.0
    for other in range(len(costs)):
        if other != m:
            rival = min(rival, costs[other] - success[other] * next_value)
    return float(rival - (costs[m] - success[m] * next_value))


@numba.njit  # type: ignore[untyped-decorator]
def _root_search(success: Floats, costs: Floats, ages: int) -> Floats:
    """The indices by (group, age, type): for each, the cost of the type at which it stops being the best action."""
    indices = np.zeros((len(success), ages, len(costs)))
    average = np.ones(1)
    for group, m, row in np.ndindex(len(success), len(costs), ages):
        trial = costs.copy()
        low = 0.0
        high = 4.0 * float(costs.max())
        while high - low > _INDEX_TOLERANCE:
            middle = (low + high) / 2
            trial[m] = middle
            if _advantage(success[group], 1.0, trial, m, row + 1, average) > 0:
                low = middle
            else:
                high = middle
        indices[group, row, m] = low
    return indices


def _paper_table(effort: Effort) -> Row:
    scenario = load_scenario("paper")
    success = known_success(scenario.cell)
    core, _ = next(run_engine(scenario, WARM_UP_SLOTS, 1))
    arguments = success, np.ones(len(success)), core.dual_costs, np.arange(1.0, 65)
    np.testing.assert_allclose(
        partial_indices(*arguments)[:, :, 1:], _root_search(success, core.dual_costs, 64), atol=2e-4
    )
    times = time_alternately(
        {
            "ours": lambda: [partial_indices(*arguments) for _ in range(_REPEATS)],
            "theirs": lambda: _root_search(success, core.dual_costs, 64),
        },
        effort.count(30),
    )
    return speed_up("The paper cell's table, 64 ages", times["ours"] / _REPEATS, {"root search": times["theirs"]})


def tables(effort: Effort) -> Iterator[Row]:
    """A whole refresh on the paper's cell, by the exact solver and from a precomputed grid."""
    core, _ = next(run_engine(load_scenario("paper"), WARM_UP_SLOTS, 1))
    demand = demand_of(core.cell)
    started = time.perf_counter()
    levels = cost_levels(fluid_bound(*demand).dual_costs, demand.weights, 7, 0.5, 2)
    grid = build_grid(demand.success, demand.weights, levels, lambda: None)
    size = (grid.partial.nbytes + grid.passive.nbytes) / 2**20
    yield Row("Building the paper cell's grid", f"{time.perf_counter() - started:.1f} s", result=f"{size:.0f} MiB")
    arguments = population(core.state, optimistic=True), Supply(demand.capacity, 0), core.dual_costs, None
    planners = {
        "exact": Planner(POLICIES["swim"]),
        "grid": Planner(POLICIES["swim"], grid, np.arange(len(demand.weights))),
    }
    assert not planners["grid"].plan(*arguments).missed_grid
    times = time_alternately(
        {name: functools.partial(planner.plan, *arguments) for name, planner in planners.items()}, effort.count(500)
    )
    yield Row("A refresh from the grid", microseconds(times["grid"]), f"exact {microseconds(times['exact'])}")


def run(effort: Effort) -> Iterator[Row]:
    yield _one_type(effort)
    yield _paper_table(effort)
