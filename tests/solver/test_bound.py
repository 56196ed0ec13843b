import numpy as np
import pytest

from scheduler.solver.bound import fluid_bound
from tests.solver import plain


def bound_of(*arrays, **options):
    return fluid_bound(*(np.array(each, float) for each in arrays), **options)


@pytest.mark.parametrize("name", plain.SCENARIOS)
def test_bounds_match_the_reference(name):
    bound = fluid_bound(*plain.scenario_arrays(name))
    assert bound.total_age == pytest.approx(plain.reference(name)["bound"], rel=1e-4)


def test_the_bound_of_measured_links_matches_the_reference():
    expected = plain.reference("grenoble")
    success = list(expected["success"].values())
    ones = np.ones(len(success))
    assert bound_of(success, ones, ones, np.ones(4)).total_age == pytest.approx(expected["bound"], rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_bounds_of_random_cells_match_the_linear_program(seed):
    random = np.random.default_rng(seed)
    groups, types = random.integers(1, 5, 2)
    # Every other cell has ties, zeros and certain deliveries.
    shape = groups, types
    success = random.uniform(0.3, 1, shape) if seed % 2 else random.choice([0.0, 0.5, 0.5 + 1e-9, 1.0], shape)
    success[:, 0] = np.maximum(success[:, 0], 0.5)
    cell = success, random.uniform(0.5, 3, groups), random.integers(1, 7, groups), random.integers(1, 4, types)
    assert bound_of(*cell).total_age == pytest.approx(plain.linear_program_bound(*cell), rel=1e-5)


def test_certain_deliveries_give_the_age_of_round_robin():
    assert bound_of([[1.0]], [1], [12], [2]).total_age == pytest.approx(12 * (6 + 1) / 2)


@pytest.mark.parametrize("success", [1e-6, 0.001, 0.4])
def test_ample_capacity_is_free(success):
    bound = bound_of([[success]], [2], [3], [5])
    assert bound.total_age == pytest.approx(2 * 3 / success, rel=1e-6)
    assert bound.dual_costs[0] <= 1e-6 * bound.total_age


def test_the_bound_grows_in_proportion_to_the_cell():
    success, weights, sources, capacity = plain.scenario_arrays("paper")
    assert bound_of(success, weights, 7 * sources, 7 * capacity).total_age == pytest.approx(1201.16, rel=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_bound_grows_in_proportion_to_the_weights(factor):
    success, weights, sources, capacity = plain.scenario_arrays("paper")
    assert bound_of(success, factor * weights, sources, capacity).total_age / factor == pytest.approx(171.594, rel=1e-4)


def test_groups_that_are_empty_or_unreachable_are_left_out():
    bound = bound_of([[0.5, 0.9], [0.0, 0.9], [0.7, 0.7]], [1, 1, 1], [6, 4, 0], [1, 0])
    assert bound.total_age == pytest.approx(bound_of([[0.5]], [1], [6], [1]).total_age)


@pytest.mark.parametrize(("sources", "capacity"), [(0, 1), (3, 0)])
def test_a_cell_with_nothing_to_schedule_has_bound_zero(sources, capacity):
    assert bound_of([[0.5]], [1], [sources], [capacity]).total_age == 0


def test_costs_from_a_sample_of_groups_give_a_slightly_lower_bound():
    cell = np.random.default_rng(0).uniform(0.1, 1, (600, 3)), np.ones(600), np.ones(600), [4, 8, 12]
    exact = bound_of(*cell).total_age
    assert 0.98 * exact < bound_of(*cell, sample=200).total_age <= exact * (1 + 1e-7)


def test_extreme_cells_have_a_bound_no_less_than_that_of_free_channels():
    random = np.random.default_rng(0)
    for _ in range(150):
        groups, types = random.integers(1, 6, 2)
        success = random.choice([0.0, 1e-6, 0.001, 0.5, 0.5 + 1e-12, 1.0], (groups, types))
        success[:, 0] = np.maximum(success[:, 0], 1e-6)
        weights, sources = random.choice([1e-6, 1, 1e6], groups), random.choice([1, 30, 10**5], groups)
        bound = bound_of(success, weights, sources, random.choice([0.01, 1, 1000], types))
        assert (1 - 1e-4) * (weights * sources / success.max(axis=1)).sum() <= bound.total_age < np.inf
