import itertools

import numpy as np
import pytest
from scipy import optimize, sparse

from scheduler.solver import late_bound as module
from scheduler.solver.bound import Demand, fluid_bound
from scheduler.solver.late_bound import late_bound


def linear_program(success, sources, capacity, delay, ages=50):
    """The bound for one group, from how often each (age, pending actions, new action) occurs. It uses every type."""
    probabilities = [0, *success]
    actions = range(len(probabilities))
    states = list(itertools.product(range(1, ages + 1), itertools.product(actions, repeat=delay)))
    row_of, choices = {state: row for row, state in enumerate(states)}, list(itertools.product(states, actions))
    flow = sparse.lil_array((len(states) + 1, len(choices)))
    for column, ((age, pending), action) in enumerate(choices):
        after, probability = (*pending[1:], action), probabilities[pending[0]]
        flow[row_of[age, pending], column] -= 1
        flow[row_of[1, after], column] += probability
        flow[row_of[min(age + 1, ages), after], column] += 1 - probability
        flow[-1, column] = 1
    return optimize.linprog(
        [age for (age, _), _ in choices],
        A_ub=[[action == used for _, action in choices] for used in actions[1:]],
        b_ub=capacity,
        A_eq=flow.tocsr(),
        b_eq=[0] * len(states) + [sources],
    ).fun


CELLS = [([0.5], 4, [1], 3), ([0.9, 0.4], 6, [0.5, 1.5], 2), ([0.6, 0.3, 0.8], 5, [1, 0.7, 0.2], 1)]


def bound_of(success, sources, capacity, delay):
    return late_bound(Demand(np.array([success], float), np.ones(1), np.array([sources]), np.array(capacity)), delay)


@pytest.mark.parametrize("cell", CELLS)
def test_the_late_bound_is_the_optimum_of_the_linear_program(cell):
    exact = linear_program(*cell)
    assert exact * (1 - 1e-4) <= bound_of(*cell).total_age <= exact * (1 + 1e-7)


@pytest.mark.parametrize("cell", CELLS)
def test_the_result_stays_a_bound_when_the_search_stops_early(cell, monkeypatch):
    settled = bound_of(*cell).total_age
    monkeypatch.setattr(module, "_MAX_GUESSES", 1)
    assert bound_of(*cell).total_age <= settled * (1 + 1e-4)


def test_a_link_that_never_fails_loses_nothing_to_the_delay():
    assert bound_of([1], 6, [1], 3).total_age == pytest.approx(6 * 3.5, rel=1e-4)


def test_a_search_that_runs_out_of_work_falls_back_on_a_shorter_delay(monkeypatch):
    monkeypatch.setattr(module, "_MAX_WORK", 1e6)
    found = bound_of([0.5], 4, [1], 12)
    assert 0 < found.delay < 12
    assert found.total_age == bound_of([0.5], 4, [1], found.delay).total_age


def test_a_cell_too_large_for_any_delay_gets_the_fluid_bound():
    demand = np.random.default_rng(0).uniform(0.1, 1, (4000, 4)), np.ones(4000), np.ones(4000), np.ones(4)
    found = late_bound(Demand(*demand), 4)
    assert (found.total_age, found.delay) == (fluid_bound(*demand).total_age, 0)


def test_groups_that_are_empty_or_unreachable_are_left_out():
    success, capacity = np.array([[0.5, 0.9], [0, 0.9], [0.7, 0.7]]), np.array([1, 0])
    found = late_bound(Demand(success, np.ones(3), np.array([4, 5, 0]), capacity), 3)
    assert found.total_age == pytest.approx(bound_of(*CELLS[0]).total_age, rel=1e-4)
