import numpy as np
import pytest

from scheduler.mdp import Arm, check_indexability, check_precise_division
from tests.mdp.arms import NON_INDEXABLE, age_arm, deterministic, is_optimal, random_arm


@pytest.mark.parametrize(("success", "dual_costs"), [([0.9, 0.6, 0.3], [20, 9, 2]), ([1, 0.5], [0, 0]), ([0.7], [3])])
def test_the_age_arm_has_both_properties_as_the_paper_proves(success, dual_costs):
    arm = age_arm(success, 1.0, oldest=30)
    assert check_indexability(arm, dual_costs)
    verdict = check_precise_division(arm, dual_costs)
    assert (verdict.counterexample, str(verdict)) == (None, "holds")


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("check", [check_indexability, check_precise_division])
def test_the_known_non_indexable_arm_fails_and_brute_force_confirms_it(check, signed):
    verdict = check(NON_INDEXABLE, [0], signed=signed)
    fault = verdict.counterexample
    assert not verdict
    assert (fault.kind, fault.state, fault.action) == ("returns", 2, 1)
    assert fault.cost < fault.optimal_cost <= fault.index
    assert not is_optimal(NON_INDEXABLE, [0], 2, 1, fault.cost)
    assert is_optimal(NON_INDEXABLE, [0], 2, 1, fault.optimal_cost)
    assert str(verdict).startswith("fails: in state 2, action 1 is not optimal at cost")


def test_a_fault_at_negative_costs_counts_only_when_signed():
    costlier = Arm(NON_INDEXABLE.transitions, NON_INDEXABLE.costs + np.array([0, 1]))
    assert check_indexability(costlier, [0])
    assert check_indexability(costlier, [0], signed=True).counterexample.optimal_cost < 0


def test_indexability_depends_on_the_other_resources_costs():
    # Action 1 is the passive action at a price, so a subsidy for it moves the fault of action 2 below 0.
    arm = Arm(NON_INDEXABLE.transitions[[0, 0, 1]], NON_INDEXABLE.costs[:, [0, 0, 1]] - np.array([0, 1, 0]))
    assert check_indexability(arm, [0, 5])
    assert check_indexability(arm, [2, 5]).counterexample.action == 2


# Few random arms fail, so the last three seeds are picked from those that do.
@pytest.mark.parametrize("seed", [*range(6), 64, 104, 150])
def test_checks_of_random_arms_agree_with_brute_force(seed):
    arm = random_arm(seed, states=4, resources=1)
    fault = check_indexability(arm, [0], signed=True).counterexample
    if fault:
        assert not is_optimal(arm, [0], fault.state, 1, fault.cost)
        assert is_optimal(arm, [0], fault.state, 1, fault.optimal_cost)
    else:
        for state in range(4):
            active = [is_optimal(arm, [0], state, 1, cost) for cost in np.linspace(-2, 2, 41)]
            assert active == sorted(active, reverse=True)


def test_a_job_that_can_as_well_wait_is_indexable_but_not_precisely_divided():
    # States: new, last chance, done. Missing the job costs 3, so below that, now and later are equally good.
    job = deterministic([[1, 0, 0], [2, 0, 0]], [[0, 0], [3, 0], [0, 0]])
    assert check_indexability(job, [1])
    fault = check_precise_division(job, [1]).counterexample
    assert (fault.kind, fault.state, fault.action) == ("tie", 0, 1)
    assert fault.cost < fault.index == pytest.approx(3)
    assert "ties with another action" in str(fault)


def test_a_resource_that_is_worth_any_cost_is_not_indexable():
    lasting_cure = deterministic([[0, 1], [1, 1]], [1, 0])
    fault = check_indexability(lasting_cure, [0]).counterexample
    assert (fault.kind, fault.state, fault.index) == ("never_leaves", 0, np.inf)


def test_an_index_at_which_the_action_is_not_optimal_breaks_precise_division():
    # Resting in state 0 costs 2 a slot, and working in state 1 the dual cost. At 2 the move from 0 to 1 stops paying.
    arm = Arm([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]]], [[2, 3], [3, 0]])
    assert check_indexability(arm, [0])
    fault = check_precise_division(arm, [0]).counterexample
    assert (fault.kind, fault.state) == ("jump", 0)
    assert fault.cost == fault.index == pytest.approx(2)
