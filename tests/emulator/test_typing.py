"""What people type, and what fits their terminal."""

import pytest
from matplotlib import font_manager
from rich.cells import cell_len

from emulator.cli import app
from emulator.scenarios.overrides import overridden
from emulator.scenarios.scenario import load_scenario
from scheduler import InputError
from scheduler.cli import figures
from scheduler.cli.terminal import print_table
from scheduler.model.cell import parse_duration
from tests.commands import invoke, invoke_json

SHORT = "--slots", 20, "--warmup", 0


def plant(*settings):
    return overridden(load_scenario("plant"), settings)


@pytest.fixture(autouse=True)
def _narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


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
def test_a_time_that_cannot_be_meant_is_refused(setting, complaint):
    with pytest.raises(InputError, match=complaint):
        plant(setting)


def test_an_age_limit_below_a_slot_is_refused():
    with pytest.raises(InputError, match="less than a slot"):
        plant().with_age_limit("0.2ms")


def test_times_may_have_units_wherever_slots_go():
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


@pytest.mark.parametrize(
    "command",
    [("run", "--in-process"), ("compare", "--seeds", 2), ("compare", "--seeds", 2, "--sweep", "feedback_delay=0,1")],
)
def test_every_table_fits_80_columns(command):
    printed = invoke(app, *command, "plant", *SHORT, "--age-limit", "20ms")
    assert max(map(cell_len, printed.splitlines())) <= 80


def test_a_wide_table_loses_nothing_and_repeats_the_names_of_its_rows(capsys):
    rows = [
        ["温度计" * 4, policy, *(f"{row}{column},000.00 ± 1.00" for column in range(9))]
        for row, policy in enumerate("ab")
    ]
    print_table(["group", "policy", *["a long heading"] * 9], rows)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(cell_len, lines)) <= 80
    for name, policy, *cells in rows:
        assert all(any(cell in line and line.split()[:2] == [name, policy] for line in lines) for cell in cells)


def test_a_name_longer_than_the_terminal_is_folded(capsys):
    print_table(["group", "age"], [["x" * 200, "12.50"]])
    printed = capsys.readouterr().out
    assert (printed.count("x"), "12.50" in printed, max(map(len, printed.splitlines()))) == (200, True, 80)


def test_format_characters_are_spelled_out(tmp_path):
    name = "--set", 'groups.drives.name="a\\u202eb"'
    printed = invoke(app, "run", "plant", "--in-process", *SHORT, *name, "--plot", tmp_path / "run.svg")
    for text in (printed, (tmp_path / "run.svg").read_text(encoding="utf-8")):
        assert "a\\u202eb" in text
        assert "\u202e" not in text


def test_a_name_gets_a_font_that_has_it_or_a_warning(tmp_path, monkeypatch, capsys):
    # Of matplotlib's own fonts this one has the Hiragana の, which the default lacks. None has 温.
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [font_manager.findfont("STIXGeneral")])
    figure, axes = figures.new_figure()
    axes.barh(["の温"], [1])
    figures.save(figure, tmp_path / "plot.png")
    assert "STIXGeneral" in axes.get_yticklabels()[0].get_fontfamily()
    assert "no font here has 温," in capsys.readouterr().err
