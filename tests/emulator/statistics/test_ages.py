"""The gap and the channel use that a run reports."""

import pytest

from emulator.cli import app
from emulator.runs.run import RunPlan, run_in_process
from tests.commands import invoke, invoke_json
from tests.emulator.scenarios import scenario_of, small_cell


def test_use_is_a_share_of_the_uplink():
    run = invoke_json(app, "run", "paper", "--in-process", "--slots", 500, "--tdd", "DDDSU")
    assert min(each["use"] for each in run["channel_types"]) > 0.99


def test_the_gap_that_is_shown_is_to_the_tightest_bound():
    scenario = scenario_of(small_cell((0.9, 0.9), sources=10, sample_period=50))
    result = run_in_process(scenario, RunPlan(3000, 1000, window=100))
    run = result.summary.measured
    assert run.bounds.tightest_bound == run.bounds.sampling_bound == pytest.approx(10 * (24.5 + 1 / 0.9), rel=0.01)
    assert run.tightest_gap < 0.1 < 1 < run.gap
    assert result.history.bounds == pytest.approx([run.bounds.tightest_bound])
    arguments = "run", "sensors", "--in-process", "--slots", 300
    assert f"{invoke_json(app, *arguments)['sampling_gap']:.2%} ±" in invoke(app, *arguments)
