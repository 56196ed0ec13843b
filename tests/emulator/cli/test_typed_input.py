"""The forms in which people type times, shares and keys on the command line."""

import pytest

from emulator.cli import app
from emulator.scenarios.overrides import overridden
from emulator.scenarios.scenario import load_scenario
from scheduler import InputError
from scheduler.model.durations import parse_duration
from tests.commands import invoke_json


def plant(*settings):
    """The scenario "plant" with these KEY=VALUE settings."""
    return overridden(load_scenario("plant"), settings)


@pytest.mark.parametrize("text", [".5ms", "0,5ms", "0.5 msec", "500 usecs", "0.5 Milliseconds", "0.0005 sec", "500µs"])
def test_a_duration_has_many_spellings(text):
    assert parse_duration(text) == pytest.approx(5e-4)


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("slot_duration=0.5", "needs a unit"),
        ("emulator.slot_duration=0.5", "its unit"),
        ("slot_duration=1,000ms", "ambiguous"),
        ("slot_duration=none", "needs the length of a slot"),
        ("groups.drives.age_limit=0.2ms", r"age_limit: '0.2ms' is less than a slot; write 0.5ms or more"),
        ("feedback_delay=1.2ms", "write 1ms or 1.5ms"),
    ],
)
def test_an_ambiguous_or_impossible_time_is_refused(setting, complaint):
    with pytest.raises(InputError, match=complaint):
        plant(setting)


def test_an_age_limit_below_a_slot_is_refused():
    with pytest.raises(InputError, match="less than a slot"):
        plant().with_age_limit("0.2ms")


def test_times_may_have_units_wherever_slots_are_accepted():
    keys = ["epoch_slots", "grant_expiry_slots", "feedback_jitter", "harq_slots", "measure_every", "measurement_delay"]
    keys += ["replace_every", "slots_ahead", "burst_slots", "fading_slots", "sleep_period", "awake_slots"]
    keys += ["emulator.groups.monitors.sample_period", "emulator.groups.gauges.sample_jitter"]
    event = "events=[{{action='outage', slot={}, until={}}}]"
    timed = plant(*(f"{key}=4ms" for key in keys), event.format("'1s'", "'2 s'"))
    assert timed == plant(*(f"{key}=8" for key in keys), event.format(2000, 4000))


@pytest.mark.parametrize("key", ["slot_duration", "emulator.slot_duration"])
def test_a_time_with_a_unit_keeps_its_length_on_other_slots(key):
    scenario = plant(f"{key}=1ms")
    assert (scenario.cell.groups[0].age_limit, scenario.radio.feedback_delay) == (12, 2)


def test_set_reaches_the_keys_that_only_a_file_has():
    cell = plant("groups.drives.sources=20", "groups.gauges.source_ids=[7]", "groups.drives.Learn=true").cell
    assert [len(group.source_ids) for group in cell.groups] == [20, 24, 1, 60]
    assert cell.groups[0].learn == "group"
    assert overridden(load_scenario("large"), ["groups.source-3.sources=5"]).cell.source_count == 1028


def test_options_take_times_percentages_and_any_case():
    typed = "--slots", "50ms", "--warmup", "5 msec", "--feedback-delay", "1ms", "--lost-outcomes", "5%"
    plain = "--slots", 100, "--warmup", 10, "--feedback-delay", 2, "--lost-outcomes", "0,05"
    first, second = (
        invoke_json(app, "compare", "plant", "--seeds", 2, "--policies", *options)
        for options in (("SWIM,swim", *typed), ("swim", *plain))
    )
    assert first == second
