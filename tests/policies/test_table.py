import numpy as np
import pytest
from numpy.testing import assert_allclose

from scheduler.engine.planning import Planner, Population, Supply
from scheduler.policies.catalog import POLICIES
from scheduler.policies.table import age_offsets, ceiling, default_epoch_slots, look_up, table_ages
from tests.solver import plain

SCORING_POLICIES = ["swim", "lagrangian", "max-weight", "max-age"]


def table_for(policy, success, weights, sources, capacity, costs=None):
    arrays = (np.array(each, float) for each in (success, weights, sources))
    links = Population(*arrays, np.empty(0, np.uint64), np.empty(0, np.int64))
    return Planner(POLICIES[policy]).plan(links, Supply(np.array(capacity, float), 0.0), costs, None).table


def looked_up(table, ages):
    """Scores as (rows, ages, types), for `ages` (ages,) or (rows, ages)."""
    ages = np.broadcast_to(np.array(ages, float), (len(table.threshold_ages), np.shape(ages)[-1]))
    scores = np.empty((*ages.shape, len(table.costs)))
    for row, place in np.ndindex(ages.shape):
        look_up(table, row, ages[row, place], scores[row, place])
    return scores


def exact(policy, table, weights, ages):
    """The policy's scores (rows, ages, types) at the table's costs, with 0 on the types that never deliver."""
    ages = np.broadcast_to(np.array(ages, float), (len(weights), np.shape(ages)[-1])).copy()
    scores = POLICIES[policy].score(table.success, np.array(weights, float), table.costs, ages)
    return np.where(table.success[:, None] > 0, scores, 0.0)


def assert_close(table, policy, weights, ages):
    """Interpolation cuts the corners of an index, so a few ages are further off than the rest."""
    expected = exact(policy, table, weights, ages)
    errors = np.abs(looked_up(table, ages) - expected) / expected.max(axis=2, keepdims=True)
    assert errors.max() < 0.05
    assert errors.mean() < 0.003


@pytest.mark.parametrize("policy", SCORING_POLICIES)
@pytest.mark.parametrize("name", plain.SCENARIOS)
def test_the_table_is_exact_at_its_own_ages_and_close_between_them(name, policy):
    arrays = plain.scenario_arrays(name)
    table = table_for(policy, *arrays)
    ages = table_ages(table.threshold_ages, table.offsets)
    assert_allclose(looked_up(table, ages), exact(policy, table, arrays[1], ages), rtol=1e-6)
    assert_close(table, policy, arrays[1], np.arange(1, 300))


@pytest.mark.parametrize("policy", SCORING_POLICIES)
def test_scores_far_beyond_the_table_stay_close_to_exact(policy):
    arrays = plain.scenario_arrays("paper")
    table, ages = table_for(policy, *arrays), [10**3, 10**6, 10**9]
    assert_allclose(looked_up(table, ages), exact(policy, table, arrays[1], ages), rtol=0.01)


@pytest.mark.parametrize("policy", SCORING_POLICIES)
def test_a_crowded_cell_is_close_to_exact_around_the_ages_that_decide(policy):
    weights = [1.0, 20.0]
    table = table_for(policy, [[0.9, 0.4], [0.3, 0.6]], weights, [50_000, 50_000], [4, 4])
    ages = np.round(table.threshold_ages[:, None] * np.linspace(0.5, 3, 50))
    assert table.threshold_ages.min() > 1000
    assert_close(table, policy, weights, ages)


def test_an_age_between_two_whole_ones_is_interpolated():
    scores = looked_up(table_for("swim", *plain.scenario_arrays("paper")), [3, 3.25, 4])
    assert_allclose(scores[:, 1], 0.75 * scores[:, 0] + 0.25 * scores[:, 2])


@pytest.mark.parametrize("policy", SCORING_POLICIES)
def test_the_best_score_rises_with_the_age_without_end(policy):
    random, ages = np.random.default_rng(0), [1, 2, 30, 10**3, 10**6, 10**9, 2**53]
    for _ in range(25):
        success = random.choice([0.0, 0.001, 0.3, 0.5, 0.500001, 1.0], (3, 3))
        success[:, 0] = np.maximum(success[:, 0], 0.001)
        table = table_for(policy, success, random.choice([0.01, 1, 100], 3), random.choice([1, 200], 3), [1, 2, 3])
        scores = looked_up(table, ages)
        assert (np.diff(scores.max(axis=2)) > 0).all()
        assert ((scores > 0) == (success > 0)[:, None]).all()


def test_a_very_old_source_scores_its_most_reliable_type_highest():
    random = np.random.default_rng(0)
    for _ in range(100):
        success = np.sort(random.uniform(0.05, 1, (4, 4)))
        table = table_for("swim", success, np.ones(4), random.integers(1, 60, 4), random.integers(1, 4, 4))
        scores = looked_up(table, [10**6, 10**9])
        assert (scores[:, :, -1] >= 0.99 * scores.max(axis=2)).all()


@pytest.mark.parametrize("count", [16, 64, 128])
@pytest.mark.parametrize("threshold_age", [1.0, 2.0, 3.0, 9.0, 64.0, 1e4, 1e12])
def test_offsets_rise_from_age_one_to_well_past_the_threshold_age(count, threshold_age):
    offsets = age_offsets(count, threshold_age)
    assert len(offsets) == count
    assert (np.diff(offsets) >= 1).all()
    assert threshold_age + offsets[0] == 1
    assert offsets[-1] >= 4 * threshold_age


def test_only_a_large_table_lengthens_the_epoch():
    assert default_epoch_slots(5, 5, False) == 50
    assert default_epoch_slots(1024, 16, False) > 500


@pytest.mark.parametrize("policy", SCORING_POLICIES)
def test_no_score_is_above_its_ceiling(policy):
    random = np.random.default_rng(0)
    for _ in range(10):
        success = random.choice([0.0, 0.05, 0.5, 0.9], (3, 3)) + np.array([0.05, 0, 0])
        table = table_for(policy, success, random.choice([0.1, 1, 10], 3), random.choice([1, 30, 2000], 3), [1, 2, 3])
        ages = np.maximum(1, table.threshold_ages[:, None] * random.uniform(0, 0.9, 20))
        ceilings = [[ceiling(table, row, age) for age in each] for row, each in enumerate(ages)]
        assert np.isfinite(ceilings).all()
        assert (looked_up(table, ages).max(axis=2) <= ceilings).all()
