"""`swim-emulator run` against real scheduler processes."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from emulator.cli import app
from emulator.runs.own_scheduler import own_scheduler
from emulator.runs.run import RunPlan, run_over_grpc
from emulator.runs.target import Target
from emulator.scenarios.scenario import load_scenario
from scheduler import Client
from tests.commands import SCENARIOS, command_json, invoke_json, run_command

OWN_POLICY = f"{Path(__file__).parents[3]}/examples/own_policy.py:cubes"


def test_one_seed_gives_the_same_ages_in_process_over_grpc_and_on_a_socket(server):
    arguments = "run", "paper", "--slots", 1500, "--warmup", 100, "--seed", 3
    own = command_json("swim-emulator", *arguments)
    for others in (
        invoke_json(app, *arguments, "--in-process"),
        invoke_json(app, *arguments, "--target", server.listen),
        invoke_json(app, *arguments, "--target", server.listen, "--socket", server.socket),
    ):
        assert others["total_age"] == own["total_age"]
    assert own["gap"] == pytest.approx(own["total_age"] / own["bound"] - 1)
    assert own["mean_age"] == pytest.approx(own["total_age"] / 50)
    assert 0 < own["round_trip_us"]["p50"] <= own["round_trip_us"]["p99"]
    assert len(own["dual_costs"]) == 5


@pytest.mark.slow
def test_a_radio_with_every_impairment_gives_the_same_ages_over_grpc(server):
    arguments = "run", "testbed-5g", "--slots", 18_500, "--warmup", 0
    remote, local = (
        invoke_json(app, *arguments, "--target", server.listen),
        invoke_json(app, *arguments, "--in-process"),
    )
    assert remote["total_age"] == local["total_age"]


def test_a_run_leaves_a_cell_behind_only_if_it_was_named(server):
    arguments = "run", "paper", "--slots", 10, "--warmup", 0, "--target", server.listen
    ages = [invoke_json(app, *arguments, *more)["total_age"] for more in ([], ["--cell", "kept"], ["--cell", "kept"])]
    assert len(set(ages)) == 1
    with Client(server.listen) as client:
        assert client.list_cells() == ["kept"]
        client.delete_cell("kept")


def test_on_the_clock_a_frozen_scheduler_costs_deadlines_but_no_slot(server):
    events = [
        {"slot": 20, "action": "update", "channel_type": "type-1", "count": 1},
        {"slot": 40, "action": "update", "channel_type": "type-2", "count": 4},
    ]
    radio = {"slot_duration": "2ms", "slots_ahead": 10, "busy_instances": 0.1, "replace_every": 7, "events": events}
    signals = iter([signal.SIGSTOP, signal.SIGCONT])

    def freeze_for_250_slots(_):
        os.kill(server.pid, next(signals, signal.SIGCONT))

    try:
        scenario = load_scenario("paper").with_radio(**radio)
        summary = run_over_grpc(scenario, RunPlan(1000), Target(server.listen), advance=freeze_for_250_slots).summary
    finally:
        os.kill(server.pid, signal.SIGCONT)
    assert 230 <= summary.deadlines.missed_deadlines < 1000
    assert summary.deadlines.round_trip_us.p99 > 400_000
    assert summary.measured.gap < 0.6


@pytest.mark.parametrize("on_socket", [False, True])
def test_an_answer_that_came_after_its_deadline_is_not_played(server, on_socket):
    # Slots of a microsecond are all over before they are asked for, but 50 slots later each answer lies ready.
    scenario = load_scenario("paper").with_radio(slot_duration="1us", slots_ahead=50)
    target = Target(server.listen, socket=server.socket if on_socket else None)
    runs = [
        run_over_grpc(scenario.with_policy(each), RunPlan(300, 100), target).summary for each in ("swim", "max-age")
    ]
    assert [each.deadlines.missed_deadlines for each in runs] == [300, 300]
    assert runs[0].measured.total_age == runs[1].measured.total_age


@pytest.mark.slow
def test_an_own_policy_runs_under_its_own_name_in_process_and_on_a_scheduler(tmp_path):
    (copy := tmp_path / "copy.py").write_text("from scheduler.policies.catalog import max_weight_scores as squares")
    arguments = "run", "factory", "--slots", 300, "--warmup", 0, "--policy", OWN_POLICY
    served = command_json("swim-emulator", *arguments, "--socket", tmp_path / "s")
    assert (served["policy"], served["total_age"]) == (
        "own:cubes",
        invoke_json(app, *arguments, "--in-process")["total_age"],
    )
    chosen = "--policies", "max-weight", "--policy", f"{copy}:squares", "--plot", tmp_path / "own.png"
    theirs, own = invoke_json(app, "compare", "factory", "--slots", 300, "--seeds", 2, *chosen)["policies"]
    assert (own["policy"], own["total_age"]) == ("own:squares", pytest.approx(theirs["total_age"], rel=0.02))


@pytest.mark.slow
def test_a_run_on_the_clock_outlives_its_scheduler_and_says_so():
    with own_scheduler() as child:
        scenario, signals = load_scenario("paper").with_radio(slot_duration="2ms"), iter([signal.SIGKILL])
        kill = lambda _: os.kill(child.pid, next(signals, 0))  # noqa: E731
        summary = run_over_grpc(scenario, RunPlan(1000), Target(child.listen), advance=kill).summary
    assert 0 < summary.deadlines.disconnected_slots <= 750 <= summary.deadlines.missed_deadlines + 1
    assert summary.measured.gap < 0.6


@pytest.mark.parametrize(
    ("arguments", "code", "complaint"),
    [
        (["missing.toml"], 2, "missing.toml: no such file"),
        (["paper", "--policy", "swam"], 2, "did you mean 'swim'"),
        (["paper", "--policy", "relaxed"], 2, "--in-process"),
        (["paper", "--plot", "ages.txt"], 2, "should end in .png"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(tmp_path, arguments, code, complaint):
    done = run_command("swim-emulator", "run", *arguments, "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (code, "", 1)
    assert complaint in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_its_own_scheduler_does_not_outlive_a_killed_emulator():
    code = "from emulator.runs.own_scheduler import *\n"
    code += "with own_scheduler() as child: print(child.pid, flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        command_line = Path("/proc", parent.stdout.readline().decode().strip(), "cmdline")
        assert b"serve" in command_line.read_bytes()
        parent.kill()
    for _ in range(600):
        if not (command_line.exists() and command_line.read_bytes()):
            return
        time.sleep(0.05)
    pytest.fail("the scheduler is still running")


@pytest.mark.slow
def test_a_run_from_a_precomputed_table_is_as_good_as_an_exact_one(tmp_path):
    table = tmp_path / "paper.npz"
    built = command_json("swim-scheduler", "table", "build", SCENARIOS / "paper.toml", "--out", table, "--levels", 5)
    assert built["points"] == 5**5
    exact, gridded = (invoke_json(app, "run", "paper", "--in-process", *more) for more in ([], ["--table", table]))
    assert gridded["dual_costs"] != exact["dual_costs"]
    assert gridded["total_age"] == pytest.approx(exact["total_age"], rel=0.003)
