import numpy as np
import pytest

from scheduler.mdp import System, fluid_bound
from scheduler.solver import bound as age_kernels
from tests.mdp.arms import age_arm, best_policy, deterministic, random_arm


def test_truncated_age_arms_have_the_bound_of_the_age_kernels():
    success, weights, counts, capacity = np.array([[0.9, 0.5], [0.4, 0.8], [0.6, 0.6]]), [1, 2, 0.5], [7, 5, 9], [2, 3]
    arms = [age_arm(row, weight, oldest=60) for row, weight in zip(success, weights, strict=True)]
    actual = fluid_bound(System(arms, counts, capacity))
    expected = age_kernels.fluid_bound(success, weights, counts, capacity)
    assert actual.total_cost == pytest.approx(expected.total_age, rel=1e-6)
    np.testing.assert_allclose(actual.dual_costs, expected.dual_costs, rtol=1e-4)
    np.testing.assert_allclose(actual.usage, capacity)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_feasible_and_its_dual_costs_prove_it(seed):
    arms, counts, capacity = [random_arm(seed, 3, 2), random_arm(seed + 10, 4, 2)], [9, 6], [1, 2]
    bound = fluid_bound(System(arms, counts, capacity))
    averages = [best_policy(arm, bound.dual_costs)[0] for arm in arms]
    assert bound.total_cost == pytest.approx(np.dot(counts, averages) - bound.dual_costs @ capacity)
    assert (bound.usage <= np.add(capacity, 1e-8)).all()
    for arm, shares in zip(arms, bound.occupancy, strict=True):
        assert shares.sum() == pytest.approx(1)
        np.testing.assert_allclose(np.einsum("sa,ast->t", shares, arm.transitions), shares.sum(axis=1), atol=1e-8)


def test_spare_capacity_is_free():
    bound = fluid_bound(System([age_arm([0.5], 1.0, oldest=40)], [3], [5]))
    assert bound.total_cost == pytest.approx(3 / 0.5)
    assert bound.dual_costs.tolist() == [0]


def test_first_states_tighten_the_bound_where_arms_cannot_move():
    system = System([deterministic([[0, 1], [0, 1]], [1, 5])], [3], [1])
    assert fluid_bound(system).total_cost == pytest.approx(3)
    assert fluid_bound(system, start=[0, 1, 1]).total_cost == pytest.approx(11)
