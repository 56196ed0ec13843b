import numpy as np
import pytest

from scheduler.engine.core import Core
from scheduler.engine.planning import quick_bound
from scheduler.model.cell import POLICY_NAMES
from tests.engine.gateway import (
    ACK,
    FEASIBLE_POLICIES,
    NOT_SENT,
    Gateway,
    ages,
    decide,
    granted,
    grants_to,
    group,
    make_cell,
    outcomes,
)

LARGEST = 2**64 - 1


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_equal_sources_get_equal_shares(policy):
    grants = Gateway(make_cell([1, 2], group(range(7), [1.0, 1.0]), policy=policy)).run(700)
    assert [grants_to(grants, source) for source in range(7)] == pytest.approx([300] * 7, rel=0.15)


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
# Grants that find nothing set the sources' estimates slightly apart, so grants even out only over a longer run.
@pytest.mark.parametrize(("outcome", "age", "slots"), [(ACK, 1, 600), (NOT_SENT, 5, 6000)])
def test_no_source_starves_in_a_tie_that_never_ends(policy, outcome, age, slots):
    core, served = Core(make_cell([1], group(range(6), [1.0]), policy=policy)), []
    for slot in range(slots):
        heard = outcomes(*((slot - 1, source, outcome) for source in served[-1:]))
        served += granted(decide(core, slot, **heard, age_source_ids=range(6), ages=[age] * 6))
    assert np.bincount(served, minlength=6).min() > slots / 10


@pytest.mark.parametrize("learn", ["no", "source"])
@pytest.mark.parametrize("policy", POLICY_NAMES)
def test_a_cell_without_sources_waits_for_one_and_outlives_it(policy, learn):
    core = Core(make_cell([1, 2], group([], [0.5, 0.9], learn=learn), policy=policy, epoch_slots=3))
    assert not any(len(decide(core, slot)) for slot in range(10))
    assert (quick_bound(core.demand()).total_age, core.summary().max_age) == (0, 0)
    assert granted(decide(core, 10, joined_source_ids=[5], joined_groups=[0])) == [5]
    assert not any(len(decide(core, slot, left_source_ids=[5])) for slot in range(11, 20))
    assert ages(Core(core.cell, snapshot=core.snapshot())) == {}


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_a_cell_without_instances_keeps_ages_until_it_gets_some(policy):
    core = Core(make_cell([0, 0], group([1, 2], [0.5, 0.9]), policy=policy, epoch_slots=3))
    assert not any(len(decide(core, slot)) for slot in range(10))
    assert quick_bound(core.demand()).total_age == 0
    core.finish_change(core.begin_change(make_cell([0, 2], group([1, 2], [0.5, 0.9]), policy=policy), False)())
    assert granted(decide(core, 10)) == [1, 2]
    assert ages(core) == {1: 11, 2: 11}


def test_a_type_is_used_again_as_soon_as_its_outage_ends():
    gateway = Gateway(make_cell([1, 2], group(range(8), [0.5, 0.9])))
    assert {m for _, m in gateway.run(300, usable_channel_types=[0], usable_instances=[0])} == {0}
    assert not gateway.run(300, usable_channel_types=[])
    assert gateway.run(100).total() == 300


def test_the_largest_slots_and_ids_work():
    core = Core(make_cell([2], group([LARGEST, LARGEST - 1], [0.5])))
    assert granted(decide(core, LARGEST - 3)) == [LARGEST - 1, LARGEST]
    assignment = decide(core, LARGEST, **outcomes((LARGEST - 3, LARGEST, ACK), (0, LARGEST - 1, ACK)))
    assert assignment.slot == LARGEST
    assert ages(core) == {LARGEST: 3, LARGEST - 1: 4}


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_the_longest_skip_leaves_a_working_cell(policy):
    gateway = Gateway(make_cell([1, 1], group(range(6), [0.9, 0.5]), policy=policy))
    gateway.run(10)
    gateway.slot = LARGEST - 1000
    assert gateway.run(100).total() == 200
    gateway.run(200)
    assert gateway.mean_age() < 5


@pytest.mark.parametrize("policy", ["swim", "lagrangian", "max-weight", "max-age"])
@pytest.mark.parametrize(("younger", "older"), [(10**3, 10**6), (10**6, 10**6 + 1), (10**12, LARGEST)])
def test_the_older_source_wins_at_any_age(policy, younger, older):
    core = Core(make_cell([1], group([1, 2, 3], [0.7]), policy=policy))
    assert granted(decide(core, 0, age_source_ids=[1, 2, 3], ages=[younger, older, younger])) == [2]


def test_one_very_old_source_does_not_distort_the_costs():
    gateway = Gateway(make_cell([1, 1], group(range(10), [0.9, 0.5])))
    usual = gateway.core.dual_costs
    gateway.run(1, age_source_ids=[0, 1], ages=[10**12, 10**12])
    gateway.run(60)
    assert (gateway.core.dual_costs < 1.5 * usual).all()


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_the_lightest_source_gets_what_the_heaviest_leaves(policy):
    groups = group([0], [0.9, 0.5], weight=1e6), group([1, 2], [0.9, 0.5], weight=1e-6)
    gateway = Gateway(make_cell([1, 1], *groups, policy=policy))
    assert gateway.run(300).total() == 600
    assert gateway.mean_age([1, 2]) < 6


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_cells_of_extreme_values_grant_every_slot_and_keep_finite_costs(policy):
    random = np.random.default_rng(FEASIBLE_POLICIES.index(policy))
    for _ in range(15):
        groups = [
            group(
                range(10 * position, 10 * position + random.integers(1, 10)),
                [float(random.choice([1e-6, 0.001, 1.0])), *random.choice([0, 1e-6, 0.5, 0.5 + 1e-12, 1], 2).tolist()],
                weight=float(random.choice([1e-6, 1, 1e6])),
                learn=str(random.choice(["no", "no", "group", "source"])),
            )
            for position in range(random.integers(1, 4))
        ]
        costs = random.choice([0, 1e-300, 1, 1e18], 3).tolist() if random.random() < 0.5 else None
        counts = [1, *random.choice([0, 1, 50], 2).tolist()]
        gateway = Gateway(make_cell(counts, *groups, policy=policy, epoch_slots=4, initial_costs=costs))
        assert all(gateway.run(1) for _ in range(20))
        assert np.isfinite(gateway.core.dual_costs).all()
        assert np.isfinite(gateway.core.state.scratch.scores).all()
