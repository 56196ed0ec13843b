import numpy as np
import pytest

from scheduler.mdp import Arm, Swim, System, fluid_bound, simulate
from tests.mdp.arms import age_arm, deterministic, random_arm


def age_system(scale):
    arms = [age_arm([0.9, 0.5], 1.0, oldest=20), age_arm([0.4, 0.8], 2.0, oldest=20)]
    return System(arms, [7 * scale, 5 * scale], [2 * scale, scale])


def test_swim_nears_the_bound_as_the_system_grows():
    gaps = []
    for system, slots in ((age_system(1), 6000), (age_system(30), 1000)):
        run = simulate(system, Swim(system, epoch_slots=200), slots, warmup=100, seed=1)
        gaps.append(run.total_cost / fluid_bound(system).total_cost - 1)
    assert abs(gaps[1]) < 0.008 < gaps[0]


def test_dual_costs_find_their_way_from_zero_to_those_of_the_bound():
    system = age_system(30)
    swim = Swim(system, dual_costs=[0, 0], cost_step=0.5, epoch_slots=20)
    simulate(system, swim, 500, seed=1)
    np.testing.assert_allclose(swim.dual_costs, fluid_bound(system).dual_costs, rtol=0.15)


@pytest.mark.parametrize("cost_step", [0, 0.25, 1])
def test_costs_move_towards_the_matchings_duals_once_an_epoch(cost_step):
    # Two arms that each gain 4 from the one unit. At cost 1 the passive index adds 3, which makes the dual 7.
    system = System([deterministic([[0], [0]], [[4, 0]])], [2], [1])
    swim = Swim(system, dual_costs=[1], cost_step=cost_step, epoch_slots=2)
    swim([0, 0])
    assert swim.dual_costs.tolist() == [1]
    swim([0, 0])
    assert swim.dual_costs == pytest.approx([1 + cost_step * 6])


def test_equal_arms_take_turns():
    swim = Swim(System([deterministic([[0], [0]], [[4, 0]])], [3], [1]))
    assert sum(swim([0, 0, 0]) for _ in range(6)).tolist() == [2, 2, 2]


def test_a_waiting_arm_takes_a_harmful_spare_resource_only_with_the_papers_cut_off():
    system = System([deterministic([[0], [0], [0]], [[4, 0, 9]])], [2], [1, 1])
    assert sorted(Swim(system, dual_costs=[3, 0])([0, 0])) == [0, 1]
    assert sorted(Swim(system, dual_costs=[3, 0], signed=False)([0, 0])) == [1, 2]


def test_infinite_indices_go_first_and_leave_the_costs_finite():
    lasting_cure, steady_gain = deterministic([[0, 1], [1, 1]], [1, 0]), deterministic([[0], [0]], [[100, 0]])
    swim = Swim(System([steady_gain, lasting_cure], [1, 2], [1]), epoch_slots=1)
    assert swim([0, 0, 1]).tolist() == [0, 1, 0]
    assert swim([0, 0, 0])[0] == 0
    assert np.isfinite(swim.dual_costs).all()


def test_empty_groups_and_resources_change_nothing():
    arm = random_arm(1, states=4, resources=2)
    padded = System([random_arm(2, 3, 2), arm], [0, 8], [0, 2])
    plain = System([Arm(arm.transitions[[0, 2]], arm.costs[:, [0, 2]])], [8], [2])
    with_padding, without = (simulate(system, Swim(system), 120) for system in (padded, plain))
    np.testing.assert_allclose(with_padding.slot_costs, without.slot_costs)
    assert with_padding.usage.tolist() == [0, without.usage[0]]


def test_a_run_counts_the_slots_after_the_warmup():
    system = System([deterministic([[1, 2, 0], [1, 2, 0]], [[1, 0], [10, 0], [100, 0]])], [2], [1])
    run = simulate(system, lambda states: [0, 1], 2, warmup=1, start=[1, 0])
    assert (run.slot_costs.tolist(), run.total_cost, run.usage.tolist()) == ([100, 1], 50.5, [1])


def test_draws_follow_the_transitions_and_the_seed():
    system = System([Arm([[[0.9, 0.1], [0.3, 0.7]]] * 2, [0, 1])], [400], [1])
    first, again, other = (simulate(system, np.zeros_like, 200, warmup=20, seed=seed) for seed in (1, 1, 2))
    assert first.total_cost == again.total_cost != other.total_cost
    assert first.total_cost == pytest.approx(400 * 0.25, rel=0.05)
