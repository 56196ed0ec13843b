"""The default warm-up, and whether a run has settled."""

from typer.testing import CliRunner

from emulator.cli import app
from emulator.runs.run import RunPlan, run_in_process
from emulator.scenarios.overrides import overridden
from emulator.scenarios.scenario import load_scenario
from emulator.statistics.settling import default_warmup
from tests.emulator.scenarios import scenario_of, small_cell


def test_the_default_warmup_fits_the_slowest_period_and_learning_but_ends_by_the_first_event():
    def warmup(name, *settings):
        return default_warmup(overridden(load_scenario(name), settings))

    assert warmup("paper") == warmup("sensors") == 1000
    assert warmup("factory", "sample_period=2000") == 20_000
    assert warmup("factory", "groups.meters.sample_period=2000") == 6000
    assert warmup("plant") == 20_000
    assert warmup("large", "learn=true") > 10_000
    assert warmup("factory", "sample_period=2000", "events=[{slot=3000, action='die', sources=1}]") == 3000


def test_a_run_whose_start_differs_from_its_end_has_not_settled():
    slow = scenario_of(small_cell((0.9, 0.9), sources=400))
    assert not run_in_process(slow, RunPlan(600)).summary.measured.judgement.settled
    assert run_in_process(slow, RunPlan(4000, 2000)).summary.measured.judgement.settled


def test_a_warmup_shorter_than_a_period_is_warned_of():
    result = CliRunner().invoke(app, ["run", "plant", "--in-process", "--slots=5", "--warmup=10ms"])
    assert "had not settled after a warm-up of 20 slots" in result.stderr
