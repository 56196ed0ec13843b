"""How a stream opens and ends, on each transport."""

import contextlib

import grpc
import pytest

from scheduler import Engine, Report
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb
from scheduler.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.service.cells import Radio, ages_of, small_cell, wide_cell
from tests.service.peers import GrpcPeer
from tests.service.servers import wait_for
from tests.service.serving import plain_channel


@pytest.mark.parametrize(
    ("first", "status", "cause"),
    [
        ({"cell": "nowhere"}, "NOT_FOUND", "no cell 'nowhere'"),
        ({"restart_slots": True}, "INVALID_ARGUMENT", "must name its cell"),
        ({"request": b"\xff\xff"}, "INVALID_ARGUMENT", "not a message"),
        ({"request": b"\x0a\x01\xff"}, "INVALID_ARGUMENT", "not a message"),
    ],
)
def test_a_stream_that_cannot_open_is_told_why(server, connect, first, status, cause):
    peer = connect(server)
    ended = peer.ask(**first).ended
    assert (ended.status, cause in ended.message) == (status, True)
    peer.half_close()
    assert peer.receive() is None


@pytest.mark.parametrize("backlog", [0, 100])
def test_a_stream_that_is_taken_over_is_told_so_last(server, connect, cell, backlog):
    old = connect(server).open(cell.name)
    for slot in range(backlog):
        old.send(report={"slot": slot})
    new = connect(server).open(cell.name)
    assert old.ending().status == "ABORTED"
    old.half_close()
    assert old.receive() is None
    assert new.ask(report={"slot": 5000}).assignment.slot == 5000


def test_a_stream_that_was_taken_over_applies_no_report(server, client, connect, cell):
    old = connect(server).open(cell.name)
    connect(server).open(cell.name)
    with contextlib.suppress(BrokenPipeError):
        old.send(report={"slot": 1, "left_source_ids": [1]})
    assert old.receive().ended.status == "ABORTED"
    old.half_close()
    assert old.receive() is None
    assert client.get_cell(cell.name) == cell


@pytest.mark.parametrize(("holder", "resumer", "wins"), [(7, 7, True), (7, 8, False), (0, 8, False), (0, 0, False)])
def test_a_gateway_that_resumes_replaces_only_its_own_stream(server, connect, cell, holder, resumer, wins):
    first, second = connect(server).open(cell.name, gateway_id=holder, resumes=True), connect(server)
    response = second.ask(cell=cell.name, gateway_id=resumer, resumes=True)
    assert (first.receive() if wins else response).ended.status == ("CANCELLED" if wins else "ABORTED")
    assert (second if wins else first).ask(report={"slot": 3}).assignment.slot == 3


def test_a_gateway_cannot_update_a_cell_that_another_holds(server, client, channel, connect, cell):
    connect(server).open(cell.name, gateway_id=7)
    update, changed = SchedulerServiceStub(channel).UpdateCell, cell.replace(policy="max-age")
    with pytest.raises(grpc.RpcError, match="ABORTED"):
        update(pb.UpdateCellRequest(cell=wire.cell_to_proto(changed), gateway_id=8))
    assert client.get_cell(cell.name) == cell
    update(pb.UpdateCellRequest(cell=wire.cell_to_proto(changed), gateway_id=7))
    assert client.get_cell(cell.name) == changed


def test_deletion_the_stream_limit_and_a_shutdown_each_say_why(start, connect):
    server = start("--max-streams", 2).ready()
    with server.client() as client:
        for name in "ab":
            client.create_cell(small_cell(name))
        a, b = (connect(server).open(name) for name in "ab")
        assert "--max-streams" in connect(server).receive().ended.message
        client.delete_cell("a")
    assert a.ending().status == "NOT_FOUND"
    server.terminate()
    assert b.ending().status == "UNAVAILABLE"
    assert server.exit_code() == 0
    assert "Traceback" not in server.log


def test_a_gateway_that_hangs_up_first_gets_every_answer(server, connect, cell):
    peer = connect(server).open(cell.name)
    for slot in range(20):
        peer.send(report={"slot": slot})
    peer.half_close()
    assert [response.assignment.slot for response in iter(peer.receive, None)] == list(range(20))
    wait_for(lambda: server.metric("swim_streams") == 0)


def test_a_wrong_token_is_told_in_the_stream_and_then_as_its_status(start, tmp_path):
    (tmp_path / "token").write_text("right")
    with contextlib.closing(GrpcPeer(start("--token-file", tmp_path / "token").ready())) as peer:
        assert peer.ask(cell="any").ended.status == "UNAUTHENTICATED"
        assert not peer.call.done()
        # This peer never hangs up.
        assert peer.receive() is None
        assert peer.call.code() == grpc.StatusCode.UNAUTHENTICATED


def test_a_grpc_stream_that_did_not_ask_gets_only_the_status(server):
    with contextlib.closing(GrpcPeer(server, metadata=())) as peer:
        assert peer.ask(cell="nowhere") is None
        assert peer.call.code() == grpc.StatusCode.NOT_FOUND


@pytest.mark.parametrize("shape", [(12, 2), (6000, 8)])
def test_a_stream_decides_as_the_engine_does_while_its_cell_grows_and_changes(server, client, connect, shape):
    def play(decide, update):
        radio = Radio(cell)
        grants = radio.play(decide, 15)
        grants.append(list(radio.step(decide, joined_source_ids=range(10**6, 10**6 + 5000), joined_groups=[1] * 5000)))
        grants += radio.play(decide, 14)
        update(cell.replace(policy="max-weight"), keep_sources=True)
        return grants + radio.play(decide, 15)

    client.create_cell(cell := wide_cell(*shape))
    engine = Engine(cell)
    assert play(connect(server).open(cell.name).decide, client.update_cell) == play(engine.decide, engine.update)


def test_tables_are_refreshed_in_the_background(server, client, connect):
    client.create_cell(cell := small_cell(wait_for_refresh=False, initial_costs=[500, 500]))
    peer, radio = connect(server).open(cell.name), Radio(cell)
    # The costs close a fifth of the distance in each epoch, so this takes a dozen.
    wait_for(lambda: radio.play(peer.decide, 10) and client.snapshot(cell.name).dual_costs.max() < 60)


def test_whatever_is_no_report_is_rejected_and_the_stream_lives(server, connect, cell):
    peer = connect(server)
    assert peer.ask(cell=cell.name, report={"slot": 5}).assignment.slot == 5
    for request, slot, code in (
        ({"request": b"\xff\xff"}, 0, pb.REJECTION_CODE_MALFORMED),
        ({"request": b""}, 0, pb.REJECTION_CODE_MALFORMED),
        ({"report": {"slot": 4}}, 4, pb.REJECTION_CODE_STALE_SLOT),
        ({"report": {"slot": 6, "quality_source_ids": [1], "quality": [1]}}, 6, pb.REJECTION_CODE_MALFORMED),
        ({"report": {"slot": 7, "substitutions": [{}] * 5000}}, 7, pb.REJECTION_CODE_LIMIT),
    ):
        rejection = peer.ask(**request).rejection
        assert (rejection.slot, rejection.code) == (slot, code)
    assert peer.ask(report={"slot": 6, "left_source_ids": [99] * 100_000}).assignment.slot == 6
    assert server.metric("swim_rejected_reports_total", cell=cell.name) == 5
    assert server.metric("swim_decision_seconds_count", cell=cell.name) == 2


def test_candidates_and_a_cap_cross_the_wire(server, client, connect):
    client.create_cell(cell := small_cell(max_grants=2, candidates=5))
    peer, engine = connect(server).open(cell.name), Engine(cell)
    for report in (Report(0), Report(1, max_grants=1), Report(2, usable_channel_types=[])):
        theirs, ours = peer.decide(report), engine.decide(report)
        assert (list(theirs), theirs.candidate_source_ids.tolist()) == (list(ours), ours.candidate_source_ids.tolist())
        assert (theirs.worths.shape, theirs.worths.tolist()) == (ours.worths.shape, ours.worths.tolist())
    peer.ask(report={"slot": 3, "substitutions": [{"slot": 0, "in_time": True}, {"slot": 1}]})
    assert client.status(cell.name).cells[0].late_slots == 1


def test_a_definition_creates_its_cell_and_corrects_it(server, client, connect):
    cell, old = small_cell(), connect(server)
    assert old.ask(definition=wire.cell_to_proto(cell)).opened.defined
    old.ask(report={"slot": 0, "age_source_ids": [1], "ages": [50], "joined_source_ids": [77], "joined_groups": [0]})
    changed = cell.replace(policy="max-age").with_sources([1, 5], [1, 0])
    first = {"definition": wire.cell_to_proto(changed), "report": {"slot": 1, "empty_source_ids": [1]}}
    assert connect(server).ask(**first).assignment.source_ids == [5]
    assert old.ending().status == "ABORTED"
    assert (client.get_cell(cell.name), ages_of(client.snapshot(cell.name))[1]) == (changed, 51)


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"cell": "another"}, "INVALID_ARGUMENT"),
        ({"definition": {"candidates": 5000}}, "RESOURCE_EXHAUSTED"),
        ({"definition": {"policy": "relaxed"}}, "INVALID_ARGUMENT"),
        ({"resumes": True, "gateway_id": 8}, "ABORTED"),
        ({"only_updates": True, "gateway_id": 8}, "ABORTED"),
        ({"only_updates": True, "gateway_id": 7}, ""),
    ],
)
def test_a_definition_that_is_refused_or_only_updates_leaves_the_stream_alone(
    server, client, connect, cell, fields, status
):
    holder, changed = connect(server).open(cell.name, gateway_id=7), cell.replace(max_grants=1)
    request = pb.ScheduleRequest(definition=wire.cell_to_proto(changed.with_sources([], [])))
    request.MergeFrom(pb.ScheduleRequest(**fields))
    assert connect(server).ask(request.SerializeToString()).ended.status == status
    assert client.get_cell(cell.name) == (cell if status else changed)
    assert len(holder.ask(report={"slot": 1}).assignment.source_ids) == (3 if status else 1)


SLOW_POLICY = """
import pathlib, time
def slow(success, weights, costs, ages):
    folder = pathlib.Path(__file__).parent
    (folder / "begun").touch()
    while not (folder / "go").exists():
        time.sleep(0.01)
    return ages[..., None] * success[:, None]
"""


def test_an_update_that_waits_while_another_gateway_takes_over_is_aborted(start, connect, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_POLICY)
    server = start("--policy", f"{tmp_path}/slow.py:slow").ready()
    with server.client() as client, plain_channel(server) as channel:
        client.create_cell(cell := small_cell())
        connect(server).open(cell.name, gateway_id=7)
        request = pb.UpdateCellRequest(cell=wire.cell_to_proto(cell.replace(policy="own:slow")), gateway_id=7)
        update = SchedulerServiceStub(channel).UpdateCell.future(request)
        wait_for((tmp_path / "begun").exists)
        connect(server).open(cell.name, gateway_id=8)
        (tmp_path / "go").touch()
        assert update.code() == grpc.StatusCode.ABORTED
        assert client.get_cell(cell.name) == cell
