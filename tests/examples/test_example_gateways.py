"""The example gateway closes the loop with a real server."""

import socket
import sys

import pytest

from emulator.runs.own_scheduler import own_scheduler
from scheduler import Client
from scheduler.solver.sizing import size_cell
from tests.deploy.processes import ROOT, run

COMMAND = sys.executable, ROOT / "examples/stub_gateway.py"


@pytest.fixture(scope="module")
def server():
    with own_scheduler() as running:
        yield running.listen


def test_it_comes_within_five_percent_of_the_bound_also_on_a_cell_that_it_used_before(server):
    ages = [float(run(*COMMAND, server).stdout.removeprefix("total age ")) for _ in range(2)]
    with Client(server) as client:
        bound = size_cell(client.get_cell("stub-gateway")).bound.total_age
    print(f"total ages {ages}, bound {bound:.3f}")
    # The bound holds for the expectation, so a short run may fall a little below it.
    assert all(0.98 * bound < age < 1.05 * bound for age in ages)


def test_without_a_server_it_fails_and_names_the_address():
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{not_listening.getsockname()[1]}"
        errors = run(*COMMAND, address, status=1).stderr
    assert address in errors
    assert "Traceback" not in errors


def test_the_python_gateway_imports_nothing_of_ours_but_the_stubs():
    script = "import runpy, sys; runpy.run_path('examples/stub_gateway.py'); print(*sys.modules)"
    modules = run(sys.executable, "-c", script, cwd=ROOT).stdout.split()
    ours = {name for name in modules if name.startswith(("scheduler.", "emulator"))}
    assert ours == {"scheduler.v1", "scheduler.v1.scheduler_pb2", "scheduler.v1.scheduler_pb2_grpc"}
