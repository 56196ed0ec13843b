import numpy as np
import pytest
from numpy.testing import assert_allclose

from scheduler.engine.core import Core
from scheduler.model.cell import POLICY_NAMES
from scheduler.policies.allocation import relax, round_to_capacity
from scheduler.policies.catalog import POLICIES, ascend_gradient, follow_duals
from scheduler.solver.matching import UNMATCHED
from tests.engine.gateway import FEASIBLE_POLICIES, Gateway, decide, granted, grants_to, group, make_cell
from tests.solver import plain

SUCCESS, WEIGHT, COSTS, AGES = np.array([0.9, 0.4]), 2.0, np.array([12.0, 3.0]), np.array([1, 4, 9])


def scores_of(policy):
    return POLICIES[policy].score(SUCCESS[None], np.array([WEIGHT]), COSTS, AGES[None].astype(float))[0]


def test_every_policy_that_a_cell_may_name_exists():
    assert set(POLICIES) == set(POLICY_NAMES)


def test_swim_scores_the_partial_index_over_the_passive_one():
    passive = plain.action_values(SUCCESS, WEIGHT, COSTS)[0].min(axis=1)
    expected = [
        [plain.partial_index(SUCCESS, WEIGHT, COSTS, age, m) - passive[age - 1] for m in (0, 1)] for age in AGES
    ]
    assert_allclose(scores_of("swim"), expected, atol=1e-4)


def test_lagrangian_scores_the_relative_value_that_a_grant_saves():
    values = plain.action_values(SUCCESS, WEIGHT, COSTS)[1]
    assert_allclose(scores_of("lagrangian"), np.outer(values[AGES - 1], SUCCESS), rtol=1e-6)


def test_max_weight_scores_the_drift_of_the_squared_age():
    assert_allclose(scores_of("max-weight"), np.outer([2 * 3, 2 * 24, 2 * 99], SUCCESS))


@pytest.mark.parametrize(("policy", "winner"), [("max-age", 1), ("max-weight", 2)])
def test_max_age_serves_the_oldest_where_max_weight_prefers_a_better_link(policy, winner):
    core = Core(make_cell([1], group([1], [0.1]), group([2], [0.9]), policy=policy))
    assert granted(decide(core, 0, age_source_ids=[1, 2], ages=[10, 8])) == [winner]


def test_round_robin_keeps_its_order_whatever_the_weights_and_outcomes():
    gateway = Gateway(make_cell([1], group([0, 1], [0.2], weight=50), group([2, 3, 4], [1.0]), policy="round-robin"))
    order = [next(iter(gateway.run(1)))[0] for _ in range(100)]
    assert sorted(order[:5]) == [0, 1, 2, 3, 4]
    assert order == order[:5] * 20


@pytest.mark.parametrize("policy", ["swim", "lagrangian", "max-weight"])
def test_sources_get_the_type_that_suits_them(policy):
    grants = Gateway(make_cell([1, 1], group(range(4), [0.9, 0.2]), group(range(4, 8), [0.2, 0.9]), policy=policy)).run(
        500
    )
    assert sum(count for (source, m), count in grants.items() if m == source // 4) > 950


@pytest.mark.parametrize("policy", ["swim", "lagrangian", "max-weight", "rounded"])
def test_four_times_the_weight_earns_twice_the_grants(policy):
    grants = Gateway(make_cell([1], group(range(5), [1.0], weight=4), group(range(5, 10), [1.0]), policy=policy)).run(
        1500
    )
    heavy = sum(grants_to(grants, source) for source in range(5))
    assert heavy / (1500 - heavy) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_no_source_gets_a_type_on_which_it_never_delivers(policy):
    grants = Gateway(make_cell([1, 3], group(range(5), [0.5, 0.0]), group([5], [0.0, 0.5]), policy=policy)).run(300)
    assert set(grants) == {*((source, 0) for source in range(5)), (5, 1)}


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_no_instance_idles_while_a_source_could_use_it(policy):
    gateway = Gateway(make_cell([2, 1], group(range(6), [0.9, 0.3]), group([6, 7], [0.5, 0.5]), policy=policy))
    assert gateway.run(300).total() == 900


def test_relaxed_breaks_capacity_in_a_slot_but_keeps_it_on_average():
    gateway = Gateway(make_cell([4], group(range(20), [0.7]), policy="relaxed"))
    counts = [gateway.run(1).total() for _ in range(2000)]
    assert max(counts) > 4
    assert np.mean(counts) == pytest.approx(4, rel=0.1)


def test_relaxing_gives_each_source_its_best_gain_over_the_costs():
    scores = np.array([[5.0, 3.0, 9.0], [6.0, 1.0, 9.0], [3.0, 0.5, 9.0], [7.0, 1.0, 9.0]])
    chosen, demand = np.empty(4, np.int64), np.empty(3)
    relax(scores, np.array([4.0, 1.0, 0.0]), np.array([1, 1, 0]), chosen, demand)
    assert chosen.tolist() == [1, 0, UNMATCHED, 0]
    assert demand.tolist() == [2, 1, 0]


def test_rounding_keeps_a_fair_sample_of_an_oversubscribed_type():
    kept = np.zeros(5)
    for seed in range(0, 20_000, 10):
        chosen = np.zeros(5, np.int64)
        round_to_capacity(np.ones((5, 1)), np.arange(1.0, 6), np.array([2]), seed, chosen, np.array([5.0]))
        assert (chosen == 0).sum() == 2
        kept += chosen == 0
    assert_allclose(kept / 2000, 0.4, atol=0.04)


def test_rounding_fills_an_undersubscribed_type_with_the_oldest_that_can_use_it():
    chosen = np.array([0, UNMATCHED, UNMATCHED, UNMATCHED])
    scores, ages = np.array([[1.0], [1.0], [1.0], [0.0]]), np.array([1.0, 2, 3, 9])
    round_to_capacity(scores, ages, np.array([2]), 0, chosen, np.array([1.0]))
    assert chosen.tolist() == [0, UNMATCHED, 0, UNMATCHED]


def test_costs_move_a_step_toward_the_duals():
    assert_allclose(follow_duals(np.array([10.0, 0.0]), np.array([20.0, 5.0]), np.ones(2), 0.2), [12, 1])


def test_relaxed_costs_follow_excess_demand_and_stay_at_or_above_zero():
    assert_allclose(ascend_gradient(np.array([1.0, 0.1]), np.array([5.0, 0.0]), np.array([2.0, 2.0]), 0.5), [2.5, 0])


@pytest.mark.parametrize("policy", ["swim", "lagrangian"])
def test_wrong_first_costs_settle_near_those_of_the_bound(policy):
    cell = plain.scenario("paper").replace(policy=policy)
    gateway = Gateway(cell.replace(initial_costs=[0.0, 60.0, 0.0, 60.0, 0.0]))
    gateway.run(2500)
    assert_allclose(gateway.core.dual_costs, Core(cell).dual_costs, rtol=0.25)
