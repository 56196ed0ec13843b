"""What the commands share: their help, their files and their errors."""

import tomllib

import pytest

import scheduler
from emulator import cli as emulator_cli
from scheduler import InputError
from scheduler.cli import app
from scheduler.cli.terminal import parse_numbers
from tests.commands import SCENARIOS, invoke, invoke_json, run_command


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
    ("arguments", "message"),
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
def test_a_bad_option_says_how_to_correct_it(arguments, message):
    with pytest.raises(InputError, match=message):
        invoke(app, *arguments, SCENARIOS / "paper.toml")


@pytest.mark.parametrize("command", ["serve", "bound", "index", "table build", "run", "compare", "reproduce", "load"])
def test_every_command_has_an_example(command):
    program = app if command.split()[0] in ("serve", "bound", "index", "table") else emulator_cli.app
    assert f" {command} " in invoke(program, *command.split(), "--help").partition("Example:")[2]


def test_every_public_name_resolves():
    assert [getattr(scheduler, name).__name__ for name in scheduler.__all__] == scheduler.__all__
