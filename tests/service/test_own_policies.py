"""`serve --policy`, and what a slow or failing refresh does to other cells."""

import contextlib
import runpy

import pytest

from scheduler import Engine, InputError, Report
from tests.service.cells import Radio, small_cell, wide_cell
from tests.service.peers import GrpcPeer
from tests.service.servers import wait_for
from tests.service.serving import refused

POLICY = """
import pathlib, time

HERE = pathlib.Path(__file__).parent

def youngest(success, weights, costs, ages):
    if (HERE / "fail").exists():
        return ages
    while (HERE / "hold").exists():
        (HERE / f"held-{len(costs)}").touch()
        time.sleep(0.01)
    return success[:, None, :] / ages[:, :, None]
"""


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "mine.py").write_text(POLICY)
    return f"{tmp_path}/mine.py:youngest"


def test_a_policy_that_the_operator_loaded_is_served_and_stored(start, policy, tmp_path):
    server, cell = start("--policy", policy, "--state-dir", tmp_path).ready(), small_cell(policy="own:youngest")
    engine = Engine(small_cell(), policy=runpy.run_path(tmp_path / "mine.py")["youngest"])
    with server.client() as client:
        client.create_cell(cell)
        with client.stream(cell.name) as stream:
            grants = Radio(cell).play(stream.decide, 30)
        assert grants == Radio(cell).play(engine.decide, 30) != Radio(cell).play(Engine(small_cell()).decide, 30)
    assert server.stop() == 0

    # Without the flag the cell is set aside, and nothing is lost.
    server = start("--state-dir", tmp_path).ready()
    with server.client() as client, refused("NOT_FOUND", "stored but not served.*--policy"):
        client.get_cell(cell.name)
    assert (server.stop(), "is not served" in server.log) == (0, True)
    server = start("--state-dir", tmp_path, environment={"SWIM_POLICY": policy}).ready()
    with server.client() as client:
        assert client.get_cell(cell.name) == cell
    assert server.stop() == 0

    server = start("--state-dir", tmp_path).ready()
    with server.client() as client:
        client.delete_cell(cell.name)
        with refused("NOT_FOUND", "there is no cell"):
            client.get_cell(cell.name)


def test_a_call_cannot_load_a_policy(client):
    with pytest.raises(InputError, match="is not loaded"):
        client.create_cell(small_cell(policy="own:youngest"))


def test_two_policies_of_one_name_are_refused(start, policy):
    server = start("--policy", policy, "--policy", policy)
    assert (server.exit_code(), "also called 'youngest'" in server.log) == (2, True)


@pytest.mark.parametrize("waits", [False, True])
def test_a_policy_that_fails_later_leaves_the_last_table_in_use(start, policy, tmp_path, waits):
    server = start("--policy", policy).ready()
    with server.client() as client:
        client.create_cell(cell := small_cell(policy="own:youngest", wait_for_refresh=waits))
        (tmp_path / "fail").touch()
        with client.stream(cell.name) as stream:
            radio = Radio(cell)
            wait_for(lambda: all(radio.play(stream.decide, 10)) and server.log.count("keeps its last index table") > 1)
    assert "expected numbers as (rows, ages, types)" in server.log


def test_no_slot_waits_for_the_refreshes_of_other_cells(start, policy, tmp_path, connect):
    server = start("--policy", policy).ready()
    with server.client() as client, contextlib.ExitStack() as stack:
        waiting = [wide_cell(8, types).replace(policy="own:youngest", epoch_slots=1) for types in (2, 3, 4)]
        others = [wide_cell(6000, 8), small_cell()]
        for cell in waiting + others:
            client.create_cell(cell)
        (tmp_path / "hold").touch()
        peers = [stack.enter_context(contextlib.closing(GrpcPeer(server).open(cell.name))) for cell in waiting]
        for peer in peers:
            peer.decide(Report(0))
            peer.send(report={"slot": 1})
        wait_for(lambda: len(list(tmp_path.glob("held-*"))) == len(waiting))
        for cell in others:
            assert all(Radio(cell).play(connect(server).open(cell.name).decide, 15))
        (tmp_path / "hold").unlink()
        assert [peer.receive().assignment.slot for peer in peers] == [1, 1, 1]
