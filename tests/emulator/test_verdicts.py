"""Whether a limit holds, how sure that is, and whether a run has settled."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from emulator.cli import app
from emulator.radio import state
from emulator.runs.run import Length, run_in_process
from emulator.scenarios.overrides import overridden
from emulator.scenarios.scenario import load_scenario
from emulator.statistics.ages import ages_of
from emulator.statistics.group_shares import count_of
from emulator.statistics.settling import fitting_warmup
from emulator.statistics.summaries import GroupBatches
from scheduler import InputError
from tests.commands import invoke, invoke_json
from tests.emulator.scenarios import play, scenario_of, small_cell


def batches_of(above, slots=100_000, spell=5):
    """Of one source. `above` has a row of batches for each run."""
    batches = np.zeros(np.shape(above), state.BATCH)
    batches["slots_above_own_limit"], batches["slots"] = above, slots // batches.shape[1]
    return GroupBatches(0, batches, slots, spell)


def sawtooth(slots, **limit):
    """The age runs from 1 to 100."""
    scenario = scenario_of(small_cell((1, 1), sources=1, **limit))
    return ages_of(play(scenario.with_age_limit("50"), slots, lambda slot: [(0, 0, 0)] * (slot % 100 == 99))[0])


def test_a_groups_own_limit_is_counted_beside_the_option():
    ages = sawtooth(20_000, age_limit=97.5)
    (limit,) = ages.limits
    assert (ages.above_limit, limit.share, limit.p999_age, limit.verdict) == (0.5, 0.03, 100, "fails")


def test_a_run_with_no_slot_above_the_limit_holds_only_once_it_is_as_long_as_it_asked_for():
    (short,) = sawtooth(500, age_limit=100, limit_share=0.05).limits
    assert (short.share, short.verdict) == (0, "too_short")
    assert sawtooth(short.slots_needed, age_limit=100, limit_share=0.05).verdict == "holds"
    assert sawtooth(short.slots_needed // 5, age_limit=100, limit_share=0.05).verdict == "too_short"


@pytest.mark.parametrize("spells", [0.5, 3, 20, 300])
@pytest.mark.parametrize("runs", [1, 5])
def test_the_interval_covers_the_true_share_though_slots_above_come_in_spells(spells, runs):
    random, length, covered = np.random.default_rng(0), 8, 0
    for _ in range(400):
        counts = random.poisson(spells / (20 * runs), (runs, 20))
        above = [[random.geometric(1 / length, count).sum() for count in run] for run in counts]
        low, high = count_of(batches_of(above, spell=length)).interval()
        covered += low <= spells * length / (100_000 * runs) <= high
    assert covered >= 0.92 * 400


def test_seeds_that_disagree_widen_the_interval():
    steady = np.array([[1], [1], [1], [1], [16]]).repeat(20, axis=1)
    assert count_of(batches_of(steady.T.reshape(5, 20))).interval()[1] < 0.0012
    assert count_of(batches_of(steady)).interval()[1] > 0.0012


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
    assert len(ages_of(uplink).limits) == 3


def test_the_default_warmup_fits_the_slowest_period_and_learning_but_spares_events():
    def warmup(name, *settings):
        return fitting_warmup(overridden(load_scenario(name), settings))

    assert warmup("paper") == warmup("sensors") == 1000
    assert warmup("factory", "sample_period=2000") == 20_000
    assert warmup("factory", "groups.meters.sample_period=2000") == 6000
    assert warmup("plant") == 20_000
    assert warmup("large", "learn=true") > 10_000
    assert warmup("factory", "sample_period=2000", "events=[{slot=3000, action='die', sources=1}]") == 3000


def test_a_run_whose_start_stands_out_has_not_settled():
    slow = scenario_of(small_cell((0.9, 0.9), sources=400))
    assert not run_in_process(slow, Length(600)).summary.settled
    assert run_in_process(slow, Length(4000, 2000)).summary.settled


def test_a_warmup_shorter_than_a_period_is_warned_of():
    result = CliRunner().invoke(app, ["run", "plant", "--in-process", "--slots=5", "--warmup=10ms"])
    assert "had not settled after a warm-up of 20 slots" in result.stderr


def test_use_is_a_share_of_the_uplink():
    run = invoke_json(app, "run", "paper", "--in-process", "--slots", 500, "--tdd", "DDDSU")
    assert min(each["use"] for each in run["channel_types"]) > 0.99


def test_the_tightest_bound_leads():
    scenario = scenario_of(small_cell((0.9, 0.9), sources=10, sample_period=50))
    run, history, *_ = run_in_process(scenario, Length(3000, 1000, window=100))
    assert run.tightest_bound == run.sampling_bound == pytest.approx(10 * (24.5 + 1 / 0.9), rel=0.01)
    assert run.tightest_gap < 0.1 < 1 < run.gap
    assert history.bounds == pytest.approx([run.tightest_bound])
    arguments = "run", "sensors", "--in-process", "--slots", 300
    assert f"{invoke_json(app, *arguments)['sampling_gap']:.2%} ±" in invoke(app, *arguments)
