"""Loading and checking scenarios, and what the scheduler is told of them."""

import pytest

from emulator.radio.world import World
from emulator.runs.run import RunPlan, run_in_process
from emulator.scenarios.scenario import BUNDLED, load_scenario
from emulator.scenarios.settings import parse_duration
from scheduler import InputError
from tests.commands import SCENARIOS

FACTORY = (SCENARIOS / "factory.toml").read_text()


def written(tmp_path, text):
    """Write a scenario file, and return its path."""
    (tmp_path / "scenario.toml").write_text(text)
    return str(tmp_path / "scenario.toml")


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_scenario_loads_by_its_name(name):
    assert load_scenario(name).cell.name == name


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'near-far'"):
        load_scenario("nearfar")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[emulator]\nfeedback_dealy = 4", "did you mean 'feedback_delay'"),
        ("[emulator]\nlost_outcomes = 5", "lost_outcomes.*percentage"),
        ("[emulator]\ntdd = 'DDD'", "at least one U"),
        ("[emulator]\nslot_duration = 1", "its unit"),
        ("[emulator]\nreports = 'age'", "did you mean 'ages'"),
        ("[[emulator.events]]\nslot = 1\naction = 'die'\ngroup = 'robot'", r"events\[0\].*did you mean 'robots'"),
        ("[[emulator.events]]\nslot = 1\naction = 'join'\nsources = 2", "needs a group"),
        ("[[emulator.events]]\nslot = 1\naction = 'leave'\nweight = 2", "takes no weight"),
        ("[[emulator.events]]\nslot = 1\naction = 'leave'\nsource_ids = [999]", "no source 999"),
        ("[[emulator.events]]\nslot = 1\naction = 'drift'\nsuccess = [0.5]", "1 values for 3"),
        ("[[emulator.events]]\nslot = 5\naction = 'outage'\nuntil = 5", "after slot 5"),
    ],
)
def test_a_bad_setting_is_named_with_its_file(tmp_path, text, complaint):
    with pytest.raises(InputError, match=f"scenario.toml: .*{complaint}"):
        load_scenario(written(tmp_path, f"{FACTORY}\n{text}"))


def test_a_group_without_success_needs_its_true_probabilities_from_an_event(tmp_path):
    unknown = FACTORY.replace("success = [0.8, 0.4, 0.0]", "")
    with pytest.raises(InputError, match="'meters' has no success"):
        load_scenario(written(tmp_path, unknown))
    event = "[[emulator.events]]\nslot = 0\naction = 'drift'\ngroup = 'meters'\nsuccess = [0.8, 0.4, 0.0]"
    summary = run_in_process(
        load_scenario(written(tmp_path, f"{unknown}\n{event}")), RunPlan(3000, 2000)
    ).summary.measured
    assert summary.bounds.bound == pytest.approx(1515.434, rel=1e-5)
    assert summary.gap < 0.03


def test_learning_hides_probabilities_and_groups_but_not_weights():
    paper, factory = (World(load_scenario(name).with_radio(learn=True), 0, 0, 1).told for name in ("paper", "factory"))
    assert [(len(group.source_ids), group.success, group.learn) for group in paper.groups] == [(50, None, "source")]
    assert [(group.weight, len(group.source_ids)) for group in factory.groups] == [(1, 60), (2, 24), (10, 8)]


@pytest.mark.parametrize("learn", [False, True])
def test_a_new_weight_reaches_the_scheduler(learn):
    event = {"slot": 100, "action": "update", "group": "group-2", "weight": 9}
    scenario = load_scenario("paper").with_radio(learn=learn, events=[event])
    summary = run_in_process(scenario, RunPlan(3000, 3000)).summary.measured
    assert summary.groups[1].source_ages.mean_age < 0.6 * summary.groups[4].source_ages.mean_age
    assert summary.gap < 0.04


def test_a_trace_is_replayed_or_averaged(tmp_path):
    rows = [
        f"2020-01-01 {hour:02}:00:00,{source},0,11,-70,{pdr},100"
        for hour, ratios in enumerate([(1, 1), (1, 0), (1, 1), (1, 1), (1, 1)])
        for source, pdr in enumerate(ratios, 1)
    ]
    trace = tmp_path / "site.k7"
    trace.write_text("\n".join(["{}", "datetime,src,dst,channel,mean_rssi,pdr,tx_count", *rows]))
    replayed, averaged = (
        run_in_process(load_scenario(str(trace), 0, None, average), RunPlan(4000)).summary.measured
        for average in (False, True)
    )
    assert [(each.source_id, each.slots) for each in replayed.out_of_reach] == [(2, 1000)]
    assert replayed.others_mean_age < 1.5 < 50 < replayed.source_ages.mean_age
    assert not averaged.out_of_reach
    assert averaged.channel_types[0].acks == pytest.approx(4000 * 0.89, rel=0.03)


@pytest.mark.parametrize(("text", "seconds"), [("1ms", 1e-3), ("0.5 ms", 5e-4), ("250µs", 2.5e-4), ("2min", 120)])
def test_durations_have_units(text, seconds):
    assert parse_duration(text) == pytest.approx(seconds)
