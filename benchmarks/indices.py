"""The indices beside markovianbandit-pkg, and beside a compiled root search for each entry."""

import functools
import math
import time
from collections.abc import Iterator

import numba
import numpy as np

from benchmarks.measure import Effort, Row, in_turns, microseconds, played, speed_up
from emulator.scenarios.scenario import load_scenario
from scheduler.engine.planning import Planner, Supply, population
from scheduler.jit.kernel import Floats
from scheduler.model.cell import known_success
from scheduler.policies.catalog import POLICIES
from scheduler.policies.grid import build_grid, cost_levels
from scheduler.solver.bound import fluid_bound
from scheduler.solver.indices import partial_indices
from scheduler.solver.sizing import demand_of

_REPEATS = 50


def _one_type(effort: Effort) -> Row:
    # The package turns NumPy's floating-point warnings into errors as it is imported.
    with np.errstate():
        from markovianbandit import restless_bandit_from_P0P1_R0R1

    success, ages = 0.7, np.arange(1.0, 121)
    waits = np.eye(len(ages), k=1)
    waits[-1, -1] = 1
    sends = (1 - success) * waits
    sends[:, 0] += success
    arguments = np.array([[success]]), np.ones(1), np.zeros(1), ages

    def theirs() -> Floats:
        return np.asarray(restless_bandit_from_P0P1_R0R1(waits, sends, -ages, -ages).whittle_indices(False))

    # Their ages end at 120, which bends the last indices.
    np.testing.assert_allclose(partial_indices(*arguments)[0, :100, 1], theirs()[:100], rtol=1e-6)
    times = in_turns(
        {"ours": lambda: [partial_indices(*arguments) for _ in range(_REPEATS)], "theirs": theirs}, effort.count(100)
    )
    return speed_up("One group's indices, 120 ages", times["ours"] / _REPEATS, {"markovianbandit": times["theirs"]})


@numba.njit  # type: ignore[untyped-decorator]
def _advantage(success: Floats, weight: float, costs: Floats, m: int, age: int, average: Floats) -> float:
    """How much better type m is at `age` than any other action, by backward passes and Newton steps on `average`."""
    top, floor = np.argmax(success), 0.0
    best = success[top]
    for other in range(len(costs)):
        if success[other] < best:
            floor = max(floor, (costs[top] - costs[other]) / (best - success[other]), costs[top] / best)
    while True:
        last = max(age + 1, math.ceil((floor * best + average[0] - costs[top]) / weight) + 1)
        value = (weight * last - average[0] + costs[top]) / best + weight * (1 - best) / best**2
        slope, watched = 1 / best, value
        for d in range(last - 1, 0, -1):
            watched, least, chance = value if d == age else watched, 0.0, 0.0
            for other in range(len(costs)):
                if costs[other] - success[other] * value < least:
                    least, chance = costs[other] - success[other] * value, success[other]
            value, slope = weight * d - average[0] + value + least, 1 + (1 - chance) * slope
        average[0] += value / slope
        if abs(value) < 1e-9 * slope:
            break
    rival = 0.0
    for other in range(len(costs)):
        if other != m:
            rival = min(rival, costs[other] - success[other] * watched)
    return float(rival - (costs[m] - success[m] * watched))


@numba.njit  # type: ignore[untyped-decorator]
def _root_search(success: Floats, costs: Floats, ages: int) -> Floats:
    """Bisection to 1e-4, the accuracy that the indices are held to."""
    indices, average = np.zeros((len(success), ages, len(costs))), np.ones(1)
    for group, m, row in np.ndindex(len(success), len(costs), ages):
        trial, low, high = costs.copy(), 0.0, 4.0 * float(costs.max())
        while high - low > 1e-4:
            middle = trial[m] = (low + high) / 2
            low, high = (
                (middle, high) if _advantage(success[group], 1.0, trial, m, row + 1, average) > 0 else (low, middle)
            )
        indices[group, row, m] = low
    return indices


def _paper_table(effort: Effort) -> Row:
    scenario = load_scenario("paper")
    success, (core, _) = known_success(scenario.cell), next(played(scenario, 2000, 1))
    arguments = success, np.ones(len(success)), core.dual_costs, np.arange(1.0, 65)
    np.testing.assert_allclose(
        partial_indices(*arguments)[:, :, 1:], _root_search(success, core.dual_costs, 64), atol=2e-4
    )
    times = in_turns(
        {
            "ours": lambda: [partial_indices(*arguments) for _ in range(_REPEATS)],
            "theirs": lambda: _root_search(success, core.dual_costs, 64),
        },
        effort.count(30),
    )
    return speed_up("The paper cell's table, 64 ages", times["ours"] / _REPEATS, {"root search": times["theirs"]})


def tables(effort: Effort) -> Iterator[Row]:
    """A whole refresh on the paper's cell, by the exact solver and from a precomputed grid."""
    core, _ = next(played(load_scenario("paper"), 2000, 1))
    demand, started = demand_of(core.cell), time.perf_counter()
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
    times = in_turns(
        {name: functools.partial(planner.plan, *arguments) for name, planner in planners.items()}, effort.count(500)
    )
    yield Row("A refresh from the grid", microseconds(times["grid"]), f"exact {microseconds(times['exact'])}")


def run(effort: Effort) -> Iterator[Row]:
    yield _one_type(effort)
    yield _paper_table(effort)
