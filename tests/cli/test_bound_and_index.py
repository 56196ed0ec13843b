"""`swim-scheduler bound` and `index`, held against reference values."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import scheduler
from scheduler import InputError
from scheduler.cli import app
from scheduler.solver import late_bound
from tests.commands import SCENARIOS, command_json, invoke, invoke_json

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


def test_a_delay_that_is_too_long_is_shortened_with_a_warning(monkeypatch, caplog):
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
