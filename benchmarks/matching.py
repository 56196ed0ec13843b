"""The matching beside SciPy, POT and OR-Tools, on consecutive slots of real runs.

Each source's scores are scaled by a factor of its own, so that no two rows are equal and ours has none to merge. The
peers' inputs and graphs are laid out before the timing starts. Every contender finds its input in the cache, as it
would just after scoring. Ours begins from the previous slot's duals, as in service.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ot
from numpy.typing import NDArray
from ortools.graph.python import min_cost_flow
from scipy.optimize import linear_sum_assignment

from benchmarks.measure import WARM_UP_SLOTS, Effort, Row, run_engine, speed_up
from emulator.scenarios.scenario import Scenario, load_scenario
from scheduler.jit.kernel import Floats, Ints, specialize
from scheduler.model.cell import known_success
from scheduler.solver.indices import partial_indices
from scheduler.solver.matching import UNMATCHED, match, new_workspace

_TOO_MANY_FOR_SCIPY = 10_000  # With this many sources, it takes seconds for one slot.
_INTEGER_COST_RANGE = 1e6  # OR-Tools needs integer costs, so the largest weight is scaled to this.


class Solver(NamedTuple):
    """One slot's problem. `solve` is what is timed, and returns a function that computes the total weight."""

    weights: NDArray[Any]
    solve: Callable[[], Callable[[], float]]


def _ours(slots: list[Floats], capacity: Ints) -> list[Solver]:
    rows, types = slots[0].shape
    work = new_workspace(rows, types, int(capacity.sum()))
    duals = np.zeros(types)
    compiled = specialize(match, slots[0], capacity, 0, 0, duals, capacity, work)

    def solver(slot: int, weights: Floats) -> Solver:
        def solve() -> Callable[[], float]:
            chosen = np.empty(rows, np.int64)
            compiled(weights, capacity, 0, slot, duals, chosen, work)
            return lambda: float(weights[chosen != UNMATCHED, chosen[chosen != UNMATCHED]].sum())

        return Solver(weights, solve)

    return [solver(slot, weights) for slot, weights in enumerate(slots)]


def _scipy(weights: Floats, capacity: Ints) -> Solver:
    costs = np.ascontiguousarray(-np.repeat(weights, capacity, axis=1).T)

    def solve() -> Callable[[], float]:
        pairs = linear_sum_assignment(costs)
        return lambda: -float(costs[pairs].sum())

    return Solver(costs, solve)


def _with_idle(weights: Floats, capacity: Ints) -> tuple[Floats, Ints]:
    """The weights and capacities with one more type, of weight 0, that takes every source without a grant."""
    return np.column_stack((weights, np.zeros(len(weights)))), np.append(capacity, len(weights) - capacity.sum())


def _pot(weights: Floats, capacity: Ints) -> Solver:
    gains, demand = _with_idle(weights, capacity)
    problem = np.ones(len(gains)), demand.astype(np.float64), gains.max() - gains

    def solve() -> Callable[[], float]:
        plan, _ = ot.emd(*problem, numItermax=10**8, log=True, center_dual=False, check_marginals=False)
        return lambda: float((plan * gains).sum())

    return Solver(problem[2], solve)


def _ortools(weights: Floats, capacity: Ints) -> Solver:
    gains, demand = _with_idle(weights, capacity)
    tails, heads = (each.ravel().astype(np.int32) for each in np.indices(gains.shape))
    arcs = (
        tails,
        heads + len(gains),
        np.ones(gains.size, np.int64),
        -np.rint(gains.ravel() * _INTEGER_COST_RANGE / gains.max()).astype(np.int64),
    )
    supplies = np.arange(sum(gains.shape), dtype=np.int32), np.concatenate((np.ones(len(gains), np.int64), -demand))

    flow: Any = min_cost_flow.SimpleMinCostFlow()
    numbers = flow.add_arcs_with_capacity_and_unit_cost(*arcs)
    flow.set_nodes_supplies(*supplies)

    def solve() -> Callable[[], float]:
        flow.solve()
        return lambda: float(flow.flows(numbers) @ gains.ravel())

    return Solver(arcs[3], solve)


def _mean_time(solvers: list[Solver]) -> float:
    """The mean time that solving one slot takes."""
    total = 0.0
    for weights, solve in solvers:
        weights.max()  # This reads the input into the cache.
        started = time.perf_counter()
        solve()
        total += time.perf_counter() - started
    return total / len(solvers)


def _scores(scenario: Scenario, slots: int) -> Iterator[Floats]:
    """The indices of each source at its age, slot after slot."""
    cell = scenario.cell
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (cell.source_count, 1))
    for core, _ in run_engine(scenario, WARM_UP_SLOTS, slots):
        now = core.snapshot()
        weights = np.array([group.weight for group in cell.groups])[now.groups]
        indices = partial_indices(known_success(cell)[now.groups], weights, now.dual_costs, now.ages[:, None])
        yield factors * indices[:, 0, 1:]


def run(effort: Effort) -> Iterator[Row]:
    paper = load_scenario("paper")
    for label, scenario, count in (
        ("350 sources", paper.scaled(7), 200),
        ("1,000 sources", paper.scaled(20), 50),
        ("10,000 sources", paper.scaled(200), 5),
        ("large", load_scenario("large"), 200),
    ):
        slots = list(_scores(scenario, effort.count(count)))
        capacity = np.array([each.count for each in scenario.cell.channel_types])
        peers = {"SciPy": _scipy, "POT": _pot, "OR-Tools": _ortools}
        if scenario.cell.source_count >= _TOO_MANY_FOR_SCIPY:
            del peers["SciPy"]
        contenders = {"ours": _ours(slots, capacity)}
        for name, peer in peers.items():
            contenders[name] = [peer(weights, capacity) for weights in slots]
        totals = {name: [each.solve()() for each in solvers] for name, solvers in contenders.items()}
        for name, theirs in totals.items():
            np.testing.assert_allclose(totals["ours"], theirs, rtol=1e-6, err_msg=f"{name} disagrees")
        rounds = [{name: _mean_time(solvers) for name, solvers in contenders.items()} for _ in range(3)]
        times = {name: statistics.median(each[name] for each in rounds) for name in contenders}
        yield speed_up(f"Matching, {label}", times.pop("ours"), times)
