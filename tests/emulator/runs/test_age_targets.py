"""The ages that the scheduler must reach. A run over gRPC gives the same ones, which test_run.py shows."""

import json
import statistics
from pathlib import Path

import pytest

from emulator.runs.run import RunPlan, run_in_process
from emulator.scenarios.scenario import BUNDLED, load_scenario
from scheduler import Cell, ChannelType, Group
from tests.emulator.scenarios import scenario_of


def measure(scenario, slots=20_000, warmup=2000, seed=0):
    return run_in_process(scenario, RunPlan(slots, warmup, seed)).summary.measured


@pytest.mark.parametrize(
    ("name", "slots", "max_gap"),
    [
        ("paper", 20_000, 0.01),
        ("near-far", 100_000, 0.035),
        ("factory", 50_000, 0.007),
    ],
)
@pytest.mark.slow
def test_swim_stays_near_the_bound(name, slots, max_gap):
    assert 0 < measure(load_scenario(name), slots).gap <= max_gap


@pytest.mark.slow
def test_swim_stays_near_the_bound_with_blocked_beams():
    """The gap of one run differs by about 0.008 from the mean of 0.07, so this averages several runs."""
    gaps = [measure(load_scenario("blocked-beams"), 100_000, seed=seed).gap for seed in range(4)]
    assert 0 < statistics.mean(gaps) <= 0.08


def test_at_scale_seven_swim_meets_the_bound_and_max_age_does_not():
    scenario = load_scenario("paper").scaled(7)
    swim = measure(scenario, 10_000)
    assert swim.bounds.bound == pytest.approx(1201.16, abs=0.01)
    assert 0 < swim.gap <= 0.003
    assert measure(scenario.with_policy("max-age"), 2000).total_age == pytest.approx(1970, rel=0.02)


@pytest.mark.parametrize(
    ("name", "radio", "max_gap"),
    [
        ("paper", {"feedback_delay": 4}, 0.115),
        ("paper", {"feedback_delay": 8}, 0.125),
        ("near-far", {"feedback_delay": 4}, 0.25),
        ("paper", {"learn": True}, 0.025),
        ("near-far", {"learn": True}, 0.1),
        ("paper", {"lost_outcomes": 0.05}, 0.025),
        ("paper", {"reports": "ages"}, 0.01),
        ("paper", {"reports": "both", "feedback_delay": 2, "feedback_jitter": 6}, 0.115),
        # Over ten seeds, these two gaps reach at most 0.013 and 0.029.
        ("paper", {"burst_slots": 20}, 0.02),
        ("paper", {"burst_slots": 20, "learn": True}, 0.04),
        ("paper", {"tdd": "DDDDDDDUUU"}, 0.05),
    ],
    ids=str,
)
@pytest.mark.slow
def test_swim_stays_near_the_bound_on_an_imperfect_radio(name, radio, max_gap):
    assert 0 < measure(load_scenario(name).with_radio(**radio)).gap <= max_gap


@pytest.mark.parametrize("policy", ["lagrangian", "max-weight", "max-age", "rounded", "round-robin"])
def test_every_policy_accounts_for_grants_in_flight(policy):
    scenario = load_scenario("paper").with_policy(policy)
    late = measure(scenario.with_radio(feedback_delay=4), 3000, 500)
    assert late.total_age < 1.5 * measure(scenario, 3000, 500).total_age


def test_learning_recovers_within_2000_slots_of_a_rotation():
    scenario = load_scenario("paper").with_radio(learn=True, events=[{"slot": 5000, "action": "drift", "rotate": 2}])
    assert measure(scenario, 50, 5000).gap > 0.1
    assert measure(scenario, 500, 6500).gap <= 0.05


@pytest.mark.parametrize("learn", [False, True])
def test_dead_sources_cost_the_others_little_and_are_named(learn):
    dead, gone = (
        measure(load_scenario("paper").with_radio(learn=learn, events=[{"slot": 1000, "action": action, "sources": 5}]))
        for action in ("die", "leave")
    )
    assert sorted(each.source_id for each in dead.out_of_reach) == [0, 10, 20, 30, 40]
    assert dead.others_total_age == pytest.approx(gone.total_age, rel=0.03)


@pytest.mark.parametrize("learn", [False, True])
def test_a_cell_recovers_within_200_slots_of_a_blackout(learn):
    events = [{"slot": 3000, "action": "die", "sources": 50, "until": 4000}]
    assert measure(load_scenario("paper").with_radio(learn=learn, events=events), 200, 4200).gap <= 0.06


def test_sources_leave_a_type_that_was_given_as_their_best_and_fails():
    events = [{"slot": 100, "action": "drift", "group": "group-2", "success": [0.1, 0, 0.7, 0.5, 0.3]}]
    assert measure(load_scenario("paper").with_radio(events=events)).groups[1].source_ages.mean_age < 10


def test_swim_stays_near_the_bound_on_measured_links():
    reference = json.loads((Path(__file__).parents[2] / "reference" / "grenoble.json").read_text())
    groups = [Group(name=key, source_ids=[int(key)], success=row) for key, row in reference["success"].items()]
    types = [ChannelType(name=str(channel)) for channel in reference["channels"]]
    result = measure(scenario_of(Cell(name="grenoble", channel_types=types, groups=groups)), 50_000)
    assert result.bounds.bound == pytest.approx(56.447, rel=1e-4)
    assert 0 < result.gap <= 0.025


@pytest.mark.parametrize("name", BUNDLED)
def test_swim_beats_the_naive_policies_on_every_bundled_scenario(name):
    scenario = load_scenario(name)
    swim, *naive = (measure(scenario.with_policy(each), 1500, 1000) for each in ("swim", "max-age", "round-robin"))
    assert swim.total_age < min(each.total_age for each in naive)


def test_measurements_lower_the_age_under_fading_and_useless_ones_do_no_harm():
    radios = {}, {"quality": "useless"}, {"measure_every": 0}
    true, useless, none = (measure(load_scenario("fading").with_radio(**each), 4000).total_age for each in radios)
    assert true < 0.9 * none
    assert useless < 1.05 * none
