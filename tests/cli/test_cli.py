import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import scheduler
from emulator import cli as emulator_cli
from scheduler import InputError
from scheduler.cli import app
from scheduler.cli.terminal import parse_numbers
from scheduler.solver import late_bound
from tests.commands import SCENARIOS, command_json, invoke, invoke_json, run_command

NAMES = ["paper", "near-far", "blocked-beams", "factory"]


def reference(name):
    return json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_index_prints_the_reference_indices(name):
    expected = reference(name)
    costs, ages = ",".join(map(str, expected["costs"])), np.array(expected["ages"])
    index = invoke_json(app, "index", SCENARIOS / f"{name}.toml", "--costs", costs, "--max-age", ages.max())["index"]
    np.testing.assert_allclose(np.array(index)[:, ages - 1], expected["index"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_the_groups_ages_add_up_to_the_bound_within_capacity(name):
    sizing, cell = (
        invoke_json(app, "bound", SCENARIOS / f"{name}.toml"),
        scheduler.load_cell(SCENARIOS / f"{name}.toml"),
    )
    assert sizing["bound"] == pytest.approx(reference(name)["bound"], rel=1e-4)
    ages = [
        group.weight * each["sources"] * each["mean_age"]
        for group, each in zip(cell.groups, sizing["groups"], strict=True)
    ]
    assert sum(ages) == pytest.approx(sizing["bound"], rel=1e-5)
    assert np.sum([each["shares"] for each in sizing["groups"]], axis=0) == pytest.approx(1, abs=1e-5)


def test_the_gain_is_the_bound_of_the_cell_with_one_more_instance(tmp_path):
    before = command_json("swim-scheduler", "bound", SCENARIOS / "factory.toml")
    (tmp_path / "more.toml").write_text((SCENARIOS / "factory.toml").read_text().replace("count = 2", "count = 3"))
    after = invoke_json(app, "bound", tmp_path / "more.toml")
    assert before["channel_types"][0]["gain"] == pytest.approx(before["bound"] - after["bound"], rel=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_bound_of_a_bundled_cell_under_late_feedback_is_the_reference(name):
    for delay, expected in reference("late-feedback")[name].items():
        found = invoke_json(app, "bound", name, "--feedback-delay", delay)
        assert (found["bound"], found["feedback_delay"]) == (pytest.approx(expected, rel=3e-4), int(delay))
        assert found["bound_without_delay"] == pytest.approx(reference(name)["bound"], rel=1e-4)


def test_a_delay_that_is_too_long_is_shortened_aloud(monkeypatch, caplog):
    monkeypatch.setattr(late_bound, "_LIKELY_WORK", 1e7)
    found = invoke_json(app, "bound", "paper", "--feedback-delay", 1000)
    assert 0 < found["feedback_delay"] < 8
    assert f"This is the bound for {found['feedback_delay']}" in caplog.text
    assert found == invoke_json(app, "bound", "paper", "--feedback-delay", found["feedback_delay"])


def test_the_bound_tells_what_it_leaves_out_of_a_scenario_and_what_tdd_costs(tmp_path, caplog):
    cell = 'slot_duration = "2ms"\n[[channel_types]]\nname = "a"\n[[groups]]\nname = "b"\nsources = 5\nsuccess = [1]\n'
    (file := tmp_path / "cell.toml").write_text(cell + '[emulator]\ntdd = "DDSU"\nlost_outcomes = 0.1\n')
    # Each of five sources is served every 5 slots, or every 20.
    found = invoke_json(app, "bound", file)
    assert (found["bound"], found["bound_with_tdd"]) == pytest.approx((5 * 3, 5 * 10.5))
    assert "(tdd, lost_outcomes)" in caplog.text
    assert re.search(r"TDD, it is 52.500.*in ms.* 3.00 +6.00 ", invoke(app, "bound", file), re.DOTALL)


def test_the_bound_takes_a_delay_in_time():
    assert invoke_json(app, "bound", "plant", "--feedback-delay", "1ms")["feedback_delay"] == 2
    with pytest.raises(InputError, match="--feedback-delay"):
        invoke(app, "bound", "plant", "--feedback-delay", "-1")


def test_a_misspelt_scenario_is_told_the_right_name():
    with pytest.raises(InputError, match="did you mean 'factory'"):
        invoke(app, "bound", "factroy")


@pytest.mark.parametrize("program", [app, emulator_cli.app])
def test_both_programs_tell_the_version(program):
    project = tomllib.loads((SCENARIOS.parents[1] / "pyproject.toml").read_text())["project"]
    assert invoke(program, "--version") == f"swim-scheduler {project['version']}\n"


def test_a_list_of_numbers_may_hold_ranges():
    assert parse_numbers("26, 11-14", "--channels") == [26, 11, 12, 13, 14]
    for text in ("14-11", "1-999999999", "11-"):
        with pytest.raises(InputError, match="--channels: cannot read"):
            parse_numbers(text, "--channels")


def test_a_site_survey_works_where_a_cell_file_does(tmp_path):
    (survey := tmp_path / "hall.csv").write_text("source;a;b\n1;1,0;0,5\n2;0,5;1,0\n")
    assert invoke_json(app, "bound", survey)["bound"] == pytest.approx(2)
    assert invoke_json(emulator_cli.app, "run", survey, "--in-process", "--slots", 10)["total_age"] == 2


def test_a_malformed_file_exits_2_with_one_line(tmp_path):
    (tmp_path / "cell.toml").write_text((SCENARIOS / "factory.toml").read_text().replace("0.9, 0.7", "90, 70"))
    done = run_command("swim-scheduler", "bound", "cell.toml", "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "cell.toml: groups['conveyors'].success[0]" in done.stderr
    assert "percentage" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["index", "--costs", "1,2"], "5 channel types"),
        (["index", "--costs", "1,2,3,4,nan"], "give a cost"),
        (["index", "--costs", "1;2"], "cannot read"),
        (["index", "--max-age", 10**9], "lower --max-age"),
        (["bound", "--scale", 10**9], "exceed the limit"),
        (["table", "build", "--levels", 100], "GiB"),
        (["table", "build", "--low", 3], "low < high"),
    ],
)
def test_a_bad_option_names_its_cure(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        invoke(app, *arguments, SCENARIOS / "paper.toml")


@pytest.mark.parametrize("command", ["serve", "bound", "index", "table build", "run", "compare", "reproduce", "load"])
def test_every_command_has_an_example(command):
    program = app if command.split()[0] in ("serve", "bound", "index", "table") else emulator_cli.app
    assert f" {command} " in invoke(program, *command.split(), "--help").partition("Example:")[2]


def test_every_public_name_resolves():
    assert [getattr(scheduler, name).__name__ for name in scheduler.__all__] == scheduler.__all__
