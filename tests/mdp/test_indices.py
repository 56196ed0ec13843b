import itertools

import numpy as np
import pytest

from scheduler.mdp import Arm, partial_indices
from scheduler.solver import indices as age_kernels
from tests.mdp.arms import NON_INDEXABLE, age_arm, best_policy, deterministic, is_optimal, random_arm


@pytest.mark.parametrize(
    ("success", "dual_costs"),
    [
        ([0.9, 0.6, 0.3], [20, 9, 2]),
        ([0.9, 0.6, 0.3], [5, 9, 4]),
        ([0.5, 0.8], [0, 0]),
        ([1.0, 0.5], [12, 3]),
        ([0.7, 0.7], [4, 6]),
        ([0.6, 0.0], [3, 1]),
    ],
)
def test_a_truncated_age_arm_has_the_indices_of_the_age_kernels(success, dual_costs):
    expected = age_kernels.partial_indices([success], [1.5], dual_costs, np.arange(1, 13))[0]
    actual = partial_indices(age_arm(success, 1.5, oldest=50), dual_costs)[:12]
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("success", [0.4, 0.7, 1.0])
def test_one_resource_gives_whittles_closed_form(success):
    ages = np.arange(1, 11)
    expected = 2.0 * success * ages * (ages + (2 - success) / success) / 2
    np.testing.assert_allclose(partial_indices(age_arm([success], 2.0, 60), [7.0])[:10, 1], expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_indices_agree_with_a_search_over_all_policies(seed):
    arm, dual_costs = random_arm(seed, states=4, resources=2), [0.1, 0.25]
    indices = partial_indices(arm, dual_costs, signed=True)
    for state, action in itertools.product(range(4), (1, 2)):
        assert is_optimal(arm, dual_costs, state, action, indices[state, action] - 1e-6)
        for above in (1e-6, 0.1, 10):
            assert not is_optimal(arm, dual_costs, state, action, indices[state, action] + above)
    to_go = best_policy(arm, dual_costs)[1]
    np.testing.assert_allclose(indices[:, 0], to_go.min(axis=1) - to_go[:, 0], atol=1e-10)


def test_indices_are_cut_off_at_zero_unless_signed():
    arm = Arm([[[1.0]], [[1.0]], [[1.0]]], [[5.0, 7.0, 1.0]])
    np.testing.assert_allclose(partial_indices(arm, [0, 1]), [[-3, 0, 4]])
    np.testing.assert_allclose(partial_indices(arm, [0, 1], signed=True), [[-3, -5, 4]])


def test_a_non_indexable_state_gets_the_last_cost_at_which_it_is_active():
    index = partial_indices(NON_INDEXABLE, [0])[2, 1]
    active = [is_optimal(NON_INDEXABLE, [0], 2, 1, cost) for cost in (0.0, index - 1e-6, index + 1e-6)]
    assert active == [False, True, False]


def test_a_choice_that_lasts_for_ever_has_infinite_indices():
    fork = deterministic([[1, 1, 2], [2, 1, 2]], [0, 1, 0])
    assert partial_indices(fork, [3])[0].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_indices_follow_the_unit_of_cost_and_ignore_its_origin(factor, shift):
    arm, dual_costs = random_arm(0, states=5, resources=2), np.array([0.1, 0.2])
    moved = partial_indices(Arm(arm.transitions, factor * arm.costs + shift), factor * dual_costs)
    np.testing.assert_allclose(moved / factor, partial_indices(arm, dual_costs), atol=1e-7)
