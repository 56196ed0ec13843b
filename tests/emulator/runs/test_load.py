"""`swim-emulator load`, and its search for the most cells."""

import dataclasses

import pytest

from emulator.cli import app
from emulator.runs.load import search_load
from emulator.statistics.summaries import Deadlines, LoadSummary
from scheduler import Client
from tests.commands import invoke, invoke_json


@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_load_plays_every_slot_of_every_cell_and_cleans_up(server, processes):
    options = "--cells", 3, "--slot-duration", "20ms", "--duration", "1s", "--processes", processes
    summary = invoke_json(app, "load", "paper", *options, "--target", server.listen)
    assert summary["slots"] == 150
    assert summary["missed_deadlines"] < 150
    assert abs(summary["gap"]) < 0.5
    with Client(server.listen) as client:
        assert client.list_cells() == []


def test_a_search_reports_its_trials_and_the_best_one(server):
    options = "--slot-duration", "1us", "--duration", "1ms", "--search", "--cells", 2, "--target", server.listen
    summary = invoke_json(app, "load", "paper", *options)
    assert (summary["max_cells"], [each["cells"] for each in summary["trials"]]) == (0, [2, 1])


def test_a_load_says_when_the_emulator_was_the_limit(server):
    text = invoke(app, "load", "paper", "--slot-duration", "1us", "--duration", "1ms", "--target", server.listen)
    assert "The emulator was the limit" in text


@pytest.mark.parametrize(("first", "capacity"), [(1, 0), (1, 1), (1, 13), (32, 13), (1, 200)])
def test_the_search_finds_the_most_cells_that_meet_the_deadline(first, capacity):
    def measure(cells):
        blank = dict.fromkeys((field.name for field in dataclasses.fields(LoadSummary)), 0)
        deadlines = Deadlines(None, 0, missed_share=0.5 if cells > capacity else 0, disconnected_slots=0)
        return LoadSummary(**blank | {"cells": cells, "deadlines": deadlines})

    assert 0.95 * capacity <= search_load(measure, first, 0.01).max_cells <= capacity
