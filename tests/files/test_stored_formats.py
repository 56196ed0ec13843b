"""Files as each release wrote them. Never write a fixture again: add one for each new version."""

from pathlib import Path

import numpy as np
import pytest

from emulator.scenarios.scenario import load_scenario
from scheduler.files.cell_file import load_cell, read_cell_file
from scheduler.files.grid_file import load_grid

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_version_1_cell_file_opens():
    cell, emulator = read_cell_file(FIXTURES / "cell-v1.toml")
    assert (cell.name, cell.policy, cell.epoch_slots, cell.cost_step) == ("hall", "swim", 100, 0.25)
    assert (cell.initial_costs, cell.grant_expiry_slots) == ((3, 1.5), 64)
    assert (cell.wait_for_refresh, cell.index_table) == (True, "grid-v1.npz")
    assert [(each.name, each.count) for each in cell.channel_types] == [("low", 2), ("high", 1)]
    assert [(each.name, each.source_ids, each.success, each.weight, each.learn) for each in cell.groups] == [
        ("café", (0, 2, 3), (0.9, 0.75), 2.5, "no"),
        ("far", (1, 4242), (0.5, 0), 1, "no"),
    ]
    assert emulator == {"feedback_delay": 2}


def test_a_version_2_cell_file_opens():
    assert load_cell(FIXTURES / "cell-v2.toml") == load_cell(FIXTURES / "cell-v1.toml").replace(slot_duration=0.0005)


def test_a_version_3_cell_file_opens():
    cell = load_cell(FIXTURES / "cell-v3.toml")
    assert [each.sample_period for each in cell.groups] == [8, 16.7]
    assert (cell.max_grants, cell.candidates, cell.groups[0].age_limit, cell.groups[0].limit_share) == (2, 4, 24, 0.01)
    groups = [each.model_dump(exclude={"sample_period", "age_limit", "limit_share"}) for each in cell.groups]
    assert cell.replace(groups=groups, max_grants=None, candidates=0) == load_cell(FIXTURES / "cell-v2.toml")


@pytest.mark.parametrize("version", [1, 2])
def test_a_scenario_of_each_version_opens_with_every_key(version):
    file = FIXTURES / f"scenario-v{version}.toml"
    written, radio = read_cell_file(file)[1], load_scenario(str(file)).radio
    if "slot_duration" in written:
        written["slot_duration"] = 0.001
    for name, keys in written.pop("groups", {}).items():
        assert radio.groups[name].model_dump(include=keys.keys()) == keys
    assert [event.model_dump(exclude_none=True) for event in radio.events] == written.pop("events")
    assert {key: getattr(radio, key) for key in written} == written


def test_a_version_1_survey_opens():
    cell = load_cell(FIXTURES / "survey-v1.csv")
    assert cell.name == "survey-v1"
    assert [(each.name, each.count) for each in cell.channel_types] == [("low", 1), ("high", 1)]
    assert [(each.name, each.source_ids, each.success, each.weight) for each in cell.groups] == [
        ("pump", (0,), (0.9, 0.75), 1),
        ("café", (2,), (0.5, 0.125), 2.5),
        ("1", (1,), (1, 0), 1),
    ]


def test_a_survey_with_requirements_opens():
    cell = load_cell(FIXTURES / "survey-v2.csv", slot_duration="0.5ms")
    assert [each.name for each in cell.channel_types] == ["band"]
    assert [(each.name, each.sample_period, each.age_limit, each.limit_share) for each in cell.groups] == [
        ("vehicle/agv-3", 10, 40, 0.0001),
        ("gauge/7", 2000, 4000, 0.01),
        ("camera", None, None, 0.001),
    ]


def test_a_version_1_grid_opens():
    grid = load_grid(FIXTURES / "grid-v1.npz")
    assert (grid.success.tolist(), grid.weights.tolist()) == ([[0.9, 0.75]], [2.5])
    assert (grid.levels.tolist(), grid.centres.tolist(), grid.offsets.tolist()) == ([[1, 5], [0, 2]], [2], [-1, 0, 4])
    # The scores show that the axes still mean what they meant.
    np.testing.assert_array_equal(grid.scores(np.array([5.0, 0.0])), [[[6, 15], [8, 17], [10, 19]]])
