import numpy as np
import pytest
from numpy.testing import assert_allclose

from scheduler.solver.indices import partial_indices, relative_values, thresholds
from tests.solver import plain


def indices_of(success, costs, ages, weight=1.0):
    return partial_indices(np.array([success]), np.array([weight]), np.array(costs), np.array(ages))[0]


def random_link(seed):
    random = np.random.default_rng(seed)
    types = random.integers(2, 5)
    return random.uniform(0.25, 1, types), random.uniform(0.5, 3), random.uniform(0, 20, types)


def assert_like_policy_iteration(success, weight, costs, ages):
    indices = indices_of(success, costs, ages, weight)
    passive = plain.action_values(success, weight, costs)[0].min(axis=1)
    for age, row in zip(ages, indices, strict=True):
        partial = [plain.partial_index(success, weight, costs, age, m) for m in range(len(costs))]
        assert_allclose(row, [passive[age - 1], *partial], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", plain.SCENARIOS)
def test_indices_match_the_reference(name):
    success, weights, _, _ = plain.scenario_arrays(name)
    expected = plain.reference(name)
    indices = partial_indices(success, weights, expected["costs"], expected["ages"])
    assert_allclose(indices, expected["index"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(10))
def test_indices_of_random_links_match_policy_iteration(seed):
    assert_like_policy_iteration(*random_link(seed), [1 + seed % 3, 5 + seed])


@pytest.mark.parametrize(
    ("success", "costs"),
    [
        pytest.param([0.6, 0.6], [4.0, 4.0], id="equal probabilities and costs"),
        pytest.param([0.6, 0.6, 0.3], [4.0, 7.0, 1.0], id="equal probabilities"),
        pytest.param([0.6, 0.6 + 1e-9], [4.0, 7.0], id="nearly equal probabilities"),
        pytest.param([0.6, np.nextafter(0.6, 1)], [4.0, 7.0], id="neighbouring floats"),
        pytest.param([1.0, 0.5], [9.0, 2.0], id="certain delivery"),
        pytest.param([1.0, 1.0], [3.0, 3.0], id="two certain types"),
        pytest.param([0.0, 0.7, 0.4], [0.0, 5.0, 2.0], id="a free type that never delivers"),
        pytest.param([0.8, 0.4], [0.0, 0.0], id="no costs"),
        pytest.param([0.8, 0.4], [6.0, 0.0], id="a free weak type"),
    ],
)
def test_indices_of_degenerate_links_match_policy_iteration(success, costs):
    assert_like_policy_iteration(np.array(success), 1.0, np.array(costs), [1, 6])


@pytest.mark.parametrize("success", [1e-6, 0.001, 0.3, 1.0])
@pytest.mark.parametrize("weight", [1e-6, 2.5, 1e6])
def test_one_type_has_whittles_index(success, weight):
    ages = np.array([1.0, 2, 7, 1e3, 1e6])
    assert_allclose(indices_of([success], [3.0], ages, weight)[:, 1], plain.whittle_index(success, weight, ages))


@pytest.mark.parametrize("success", [0.001, 0.05, 0.5, 1.0])
def test_another_type_too_costly_to_use_leaves_whittles_index(success):
    ages = np.array([1.0, 2, 3, 10, 100, 1000])
    indices = indices_of([success, success / 2], [1.0, 1e9], ages)
    assert_allclose(indices[:, 1], plain.whittle_index(success, 1.0, ages), rtol=1e-6)


def test_a_type_that_never_delivers_has_index_zero():
    assert not indices_of([0.0, 0.5], [1.0, 1.0], [1, 10, 10**6])[:, 1].any()
    assert not indices_of([0.0, 0.0], [1.0, 1.0], [1, 10, 10**6]).any()


@pytest.mark.parametrize("success", [[0.9, 0.5], [1.0, 0.999], [0.001, 0.0005], [0.5, 0.5]])
def test_a_greater_age_always_outranks_a_smaller_one(success):
    indices = indices_of(success, [10.0, 4.0], [1, 10**3, 10**6, 10**9, 10**12])
    assert (np.diff(indices[:, 1] - indices[:, 0]) > 0).all()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_indices_scale_with_the_weight_and_the_costs(factor):
    success, weight, costs = random_link(1)
    ages = np.arange(1, 40)
    scaled = indices_of(success, costs * factor, ages, weight * factor)
    assert_allclose(scaled / factor, indices_of(success, costs, ages, weight), rtol=1e-7, atol=1e-7)


def test_an_index_does_not_depend_on_its_own_cost():
    ages = np.arange(1, 30)
    cheap, costly = (indices_of([0.9, 0.6, 0.3], [8.0, cost, 2.0], ages)[:, 2] for cost in (0.0, 50.0))
    assert_allclose(cheap, costly, atol=1e-8)


def test_an_index_does_not_depend_on_the_ages_asked_with_it():
    random = np.random.default_rng(0)
    ages = np.unique(np.geomspace(1, 1e7, 40).round())
    for _ in range(60):
        success = random.choice([0.0, 0.001, 0.02, 0.5, 0.500001, 0.9, 1.0], 4)
        costs = random.choice([0.0, 0.1, 10.0, 1e3, 1e6], 4) * random.uniform(1, 2, 4)
        alone = [indices_of(success, costs, [age])[0] for age in ages]
        assert_allclose(indices_of(success, costs, ages), alone, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_relative_values_and_thresholds_match_policy_iteration(seed):
    success, weight, costs = random_link(seed)
    actions, values = plain.action_values(success, weight, costs)
    link = success[None], np.array([weight]), costs
    assert_allclose(relative_values(*link, np.arange(1.0, 21)[None])[0], values[:20], rtol=1e-6)
    assert thresholds(*link)[0] == 1 + np.flatnonzero(actions.argmin(axis=1))[0]


def test_a_wrong_shape_is_refused_with_the_shapes():
    with pytest.raises(ValueError, match=r"\(1, 2\), \(1,\) and \(3,\)"):
        indices_of([0.5, 0.5], [1.0, 1.0, 1.0], [1])
