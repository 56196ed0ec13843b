"""Keys from the command line, ages in time, and the figures that accompany the gap."""

import numpy as np
import pytest

from emulator.cli import app
from emulator.scenarios.overrides import overridden
from emulator.scenarios.scenario import load_scenario
from emulator.statistics.ages import ages_of
from scheduler import InputError
from tests.commands import SCENARIOS, invoke, invoke_json
from tests.emulator.scenarios import play, scenario_of, small_cell

SHORT = "--slots", 300, "--warmup", 0


def test_options_and_set_do_what_the_same_keys_in_a_file_do(tmp_path):
    keys = '[emulator]\ntdd = "DDUU"\nlost_outcomes = 0.1\nsample_ages = false\ngroups.Meters.sample_period = 9'
    text = (SCENARIOS / "factory.toml").read_text().replace("weight = 10.0", "weight = 4").replace("meters", "Meters")
    (file := tmp_path / "cell.toml").write_text(text + keys)
    options = ["--tdd", "DDUU", "--lost-outcomes", 0.1, "--set", "sample_ages=false"]
    options += ["--set", "groups.robots.weight=4", "--set", "emulator.groups.meters.sample_period=9"]
    written, given, plain = (
        invoke_json(app, "run", *each, "--in-process", *SHORT)["total_age"]
        for each in ([file], ["factory", *options], ["factory"])
    )
    assert written == given != plain


def test_a_setting_changes_only_its_key_and_none_restores_a_default():
    testbed = load_scenario("testbed-5g")
    assert overridden(testbed, []) == testbed
    radio = overridden(testbed, ["burst_slots=none", "events.0.slot=7", "emulator.groups.machines.queue=2"]).radio
    assert (radio.burst_slots, radio.events[0].slot) == (None, 7)
    machines = radio.devices_of(testbed.cell.groups[1])
    assert (machines.queue, machines.sampling) == (2, "periodic")


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("tdd", "KEY=VALUE"),
        ("=1", "cannot read the key"),
        ("lost_outcome=0.1", "did you mean 'lost_outcomes'"),
        ("lost_outcomes=5", "percentage"),
        ("groups.robot.weight=2", "did you mean 'robots'"),
        ("emulator.groups.robot.queue=1", "did you mean 'robots'"),
        ("emulator.groups.robots.queue=2", "'robots': a polled source has no queue"),
        ("name.x=1", "plain value"),
        ("sleep_period=5", "give both"),
        ("sample_jitter=1", "less than the sample_period"),
        ("quality=rssi", "needs a K7 trace"),
        ("quality=cqi", "give measure_every"),
    ],
)
def test_a_bad_setting_says_what_is_wrong(setting, complaint):
    with pytest.raises(InputError, match=complaint):
        overridden(load_scenario("factory"), [setting])


def test_percentiles_and_the_time_above_a_limit_are_those_of_a_sawtooth():
    cell = small_cell(success=(1, 1), sources=1).replace(slot_duration="0.1ms")
    uplink, _ = play(scenario_of(cell).with_age_limit("0.3ms"), 1000, lambda slot: [(0, 0, 0)] * (slot % 100 == 99))
    ages = ages_of(uplink).groups[0].source_ages
    assert (ages.p50_age, ages.p90_age, ages.p99_age, ages.peak_age, ages.above_limit) == (50, 90, 99, 100, 0.97)


def test_ages_appear_in_time_only_where_a_slot_has_a_length():
    timed = "factory", *SHORT, "--set", "slot_duration=500us", "--age-limit", "5ms"
    run = invoke_json(app, "run", *timed, "--in-process")
    compared = invoke_json(app, "compare", *timed, "--policies", "swim", "--seeds", 2)["policies"][0]
    for ages in (run, compared, run["groups"][2], compared["groups"][2]):
        assert ages["p99_age_ms"] == ages["p99_age"] / 2
        assert 0 < ages["above_limit"] < 1
    assert "above 5 ms" in invoke(app, "run", *timed, "--in-process")
    in_slots = invoke_json(app, "run", "factory", *SHORT, "--age-limit", 10, "--in-process")
    assert (in_slots["above_limit"], "mean_age_ms" in in_slots) == (run["above_limit"], False)
    with pytest.raises(InputError, match="slot_duration=1ms"):
        load_scenario("factory").with_age_limit("5ms")


def test_the_interval_of_the_gap_has_the_width_that_theory_gives():
    scenario = scenario_of(small_cell(success=(0.5, 0), sources=1))
    widths = [ages_of(play(scenario, 2000, seed=seed)[0]).gap_ci for seed in range(5)]
    # An age with success p has the variance (1 - p) / p², and the correlation (1 - p)^lag. Its bound is 1 / p.
    assert np.mean(widths) == pytest.approx(2.09 * np.sqrt(2 * 3 / 2000) / 2, rel=0.25)


def test_the_bound_under_late_feedback_is_given_with_the_plain_one():
    arguments = "run", "paper", "--in-process", *SHORT, "--feedback-delay", 4
    run = invoke_json(app, *arguments)
    assert (run["bound"], run["late_bound"], run["late_bound_delay"]) == pytest.approx((171.594, 186.93, 4), rel=1e-3)
    assert run["late_gap"] == pytest.approx(run["total_age"] / run["late_bound"] - 1)
    assert "takes one of 0" in invoke(
        app, "run", "large", "--in-process", "--slots", 1, "--warmup", 0, "--feedback-delay", 4
    )


def test_a_trace_gives_its_rssi_as_quality(tmp_path):
    rows = [
        f"2020-01-01 0{hour}:00:00,1,0,{channel},{-70 - hour},0.9,100" for hour in range(3) for channel in (11, 12, 13)
    ]
    (trace := tmp_path / "site.k7").write_text(
        "\n".join(["{}", "datetime,src,dst,channel,mean_rssi,pdr,tx_count", *rows])
    )
    scenario = overridden(load_scenario(str(trace), 0, ["11-12"]), ["quality=rssi", "measure_every=50"])
    told = [each.quality.tolist() for each in play(scenario, 100, lambda slot: [])[1] if len(each.quality)]
    assert told == [[[-70, -70]], [[-71, -71]]]
    with pytest.raises(InputError, match="0 hears 1"):
        load_scenario(str(trace))


@pytest.mark.parametrize(("radio", "period"), [({}, 10), ({"sample_period": 20}, 20), ({"sampling": "polled"}, 1)])
def test_a_declared_period_is_played_unless_the_radio_says_otherwise(radio, period):
    uplink, _ = play(scenario_of(small_cell((1, 1), sources=1, sample_period=10), **radio), 1000)
    assert ages_of(uplink).source_ages.empty_share == pytest.approx(1 - 1 / period, abs=0.002)
