"""The verdicts of groups, and `run --check`."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from emulator.cli import app
from emulator.scenarios.scenario import load_scenario
from emulator.statistics.ages import ages_of
from scheduler import InputError
from tests.commands import invoke, invoke_json
from tests.emulator.scenarios import play, scenario_of, small_cell


def sawtooth(slots, **limit):
    """The measured ages of one source whose age runs from 1 to 100, again and again."""
    scenario = scenario_of(small_cell((1, 1), sources=1, **limit))
    return ages_of(play(scenario.with_age_limit("50"), slots, lambda slot: [(0, 0, 0)] * (slot % 100 == 99))[0])


def test_a_groups_own_limit_is_counted_independently_of_the_age_limit_option():
    ages = sawtooth(20_000, age_limit=97.5)
    (limit,) = ages.judgement.limits
    assert (ages.source_ages.above_limit, limit.share, limit.p999_age, limit.verdict) == (0.5, 0.03, 100, "fails")


def test_a_run_with_no_slot_above_the_limit_holds_only_once_it_has_the_recommended_length():
    (short,) = sawtooth(500, age_limit=100, limit_share=0.05).judgement.limits
    assert (short.share, short.verdict) == (0, "too_short")
    assert sawtooth(short.slots_needed, age_limit=100, limit_share=0.05).judgement.verdict == "holds"
    assert sawtooth(short.slots_needed // 5, age_limit=100, limit_share=0.05).judgement.verdict == "too_short"


@pytest.mark.parametrize(
    ("settings", "slots", "code", "said"),
    [
        (["age_limit=200"], 30_000, 0, ""),
        (["age_limit=1"], 2000, 3, "the limit fails for robots #"),
        (["age_limit=200"], 20, 3, "too short to tell for robots: about --slots"),
        (["age_limit=200", "sources=0"], 20, 3, "no source played in robots"),
    ],
)
def test_check_exits_3_unless_every_limit_is_shown_to_hold(settings, slots, code, said):
    options = [f"--set=groups.robots.{each}" for each in settings]
    command = ["run", "factory", "--in-process", f"--slots={slots}", "--warmup=500", "--check", "--json", *options]
    result = CliRunner().invoke(app, command)
    assert (result.exit_code, json.loads(result.stdout)["verdict"] == "holds") == (code, code == 0)
    assert said in result.stderr


@pytest.mark.slow
def test_the_plant_holds_its_limits():
    assert invoke_json(app, "run", "plant", "--in-process", "--slots", "60s", "--check")["settled"]


def test_check_needs_a_limit():
    with pytest.raises(InputError, match="--check needs a group with an age_limit"):
        invoke(app, "run", "factory", "--check", "--age-limit", 10)


def test_a_comparison_judges_all_seeds_together():
    length = "plant", "--slots", 1000, "--warmup", 600, "--set", "groups.drives.age_limit=6ms"
    (compared,) = invoke_json(app, "compare", *length, "--policies", "swim", "--seeds", 2)["policies"]
    runs = [invoke_json(app, "run", *length, "--in-process", "--seed", seed)["limits"][0] for seed in range(2)]
    assert compared["limits"][0]["share"] == pytest.approx(np.mean([each["share"] for each in runs]))
    assert compared["limits"][0]["age_limit_ms"] == 6


@pytest.mark.parametrize("learn", [False, True])
def test_the_scheduler_is_told_the_limits_through_learning_scaling_and_updates(learn):
    update = {"slot": 1, "action": "update", "group": "drives", "weight": 3}
    scenario = load_scenario("plant").with_radio(learn=learn, events=[update]).scaled(2)
    told = play(scenario, 2, lambda slot: [])[0].world.told
    limits = {(each.age_limit, each.limit_share, each.weight) for each in told.groups if each.source_ids}
    assert {(24, 0.001, 3), (60, 0.001, 1), (300, 0.01, 1), (None, 0.001, 1)} <= limits


@pytest.mark.parametrize("learn", [False, True])
def test_limits_that_the_scheduler_is_not_told_are_still_judged(learn):
    uplink, _ = play(load_scenario("plant").with_radio(learn=learn, tell_limits=False), 50, lambda slot: [])
    assert not any(group.age_limit for group in uplink.world.told.groups)
    assert len(ages_of(uplink).judgement.limits) == 3
