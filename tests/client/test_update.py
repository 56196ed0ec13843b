"""`swim-scheduler update`, and gateways whose cell gets a channel type."""

import pytest

from scheduler import InputError, Report, load_cell
from scheduler.cli import app
from scheduler.client.fallback import Fallback
from scheduler.client.session import Session
from scheduler.engine.engine import Engine
from scheduler.v1 import scheduler_pb2 as pb
from tests.client.gateways import connected, patiently
from tests.commands import invoke, invoke_json
from tests.service.cells import Radio, members_of
from tests.service.serving import refused

MEASURED = {"quality_source_ids": [0, 1], "quality": [[1, 2], [3, 4]]}


@pytest.fixture
def write(tmp_path, request):
    def write(types=2, groups=("near", "far"), weight=1):
        text = f'name = "{request.node.name}"\ncandidates = 2\n'
        text += "".join(f'[[channel_types]]\nname = "type-{m}"\n' for m in range(types))
        for name in groups:
            text += f'[[groups]]\nname = "{name}"\nsources = 3\nweight = {weight}\nlearn = "group"\n'
            text += f"success = {[0.8] * types}\n"
        (path := tmp_path / "cell.toml").write_text(text)
        return path

    return write


@pytest.mark.parametrize("transport", ["grpc"])
def test_update_says_what_changed_and_keeps_the_sources_unless_told(server, client, write):
    target, name = ("--target", server.address), load_cell(write()).name
    with refused("NOT_FOUND", "--create"):
        invoke(app, "update", write(), *target)
    assert invoke_json(app, "update", write(), "--create", *target)["created"]
    assert "already" in invoke(app, "update", write(), *target)
    client.decide(name, Report(0, joined_source_ids=[77], joined_groups=[1]))
    said = invoke(app, "update", write(types=3, weight=2), *target)
    assert all(each in said for each in ("channel type 'type-2': added", "'far': weight 1 -> 2", "--replace-sources"))
    assert 77 in members_of(before := client.get_cell(name))
    assert len(client.decide(name, Report(9, **MEASURED))) == 3
    for changes, remedy in (({"types": 2}, "count to 0"), ({"types": 3, "groups": ["near"]}, "--replace-sources")):
        with pytest.raises(InputError, match=remedy):
            invoke(app, "update", write(**changes), *target)
    assert client.get_cell(name) == before
    result = invoke_json(app, "update", write(types=3, groups=["near"], weight=2), "--replace-sources", *target)
    assert result["changes"] == [{"part": "group", "name": "far", "key": None, "old": "far", "new": None}]
    assert (result["sources"], result["left_sources"]) == (3, 4)
    assert client.get_cell(name) == load_cell(write(types=3, groups=["near"], weight=2))


def test_a_gateway_is_granted_a_new_type_only_once_it_knows_the_type(server, client, write):
    radio, target = Radio(cell := load_cell(write())), ("--target", server.address)
    with connected(client, cell) as gateway:
        radio.play(patiently(gateway), 20)
        with pytest.raises(InputError, match="by position"):
            invoke(app, "update", write(groups=["far", "near"]), *target)
        assert "not granted until" in invoke(app, "update", write(types=3), *target)
        for _ in range(2):
            answer = radio.step(patiently(gateway), **MEASURED)
            assert (answer.fallback, len(answer), answer.worths.shape) == (False, 2, (2, 2))
            assert [each.withheld for each in client.status(cell.name).cells[0].channel_types] == [False, False, True]
            gateway._fail(gateway._transport, InputError("a lost connection"))
            while not gateway.connected:
                gateway._closed.wait(0.01)
        assert "unknown to the gateway" in " ".join(invoke(app, "status", cell.name, *target).split())
        gateway.update(longer := load_cell(write(types=3)))
        radio.cell = radio.told = longer
        answer = radio.step(patiently(gateway), **MEASURED)
        assert (answer.fallback, len(answer), answer.worths.shape) == (False, 3, (2, 3))
        with pytest.raises(InputError, match="channel types must stay"):
            gateway.update(cell)


def test_a_new_stream_is_granted_the_type_that_the_last_one_did_not_know(client, write):
    client.create_cell(cell := load_cell(write()))
    with client.stream(cell.name) as stream:
        client.update_cell(load_cell(write(types=3)))
        assert len(stream.decide(Report(0, **MEASURED))) == 2
    with client.stream(cell.name) as stream:
        assert len(stream.decide(Report(9))) == 3


def test_answers_and_held_measurements_are_fitted_to_the_types_around_an_update(write):
    session, longer = Session(load_cell(write())), load_cell(write(types=3))
    session.begin_stream(members_of(longer), True, 2**20, 0)
    session.submit(Report(0))
    session.receive(Engine(longer).decide(Report(0)))
    assert sorted(session.collect(0).channel_types) == [0, 1]
    assert pb.ScheduleRequest.FromString(session.submit(Report(1))).report.substitutions[0].slot == 0
    session.collect(1)
    assert session.submit(Report(2, **MEASURED)) is None
    session.set_cell(longer, Fallback(longer))
    sent = pb.ScheduleRequest.FromString(session.receive(Engine(longer).decide(Report(1))))
    assert str(sent.report.quality[:]) == "[1.0, 2.0, nan, 3.0, 4.0, nan]"


def test_an_edited_file_adds_a_type_to_the_stored_cell(start, write, tmp_path):
    trials = []
    for types in (2, 3, 3):
        server = start(file := write(types), "--state-dir", tmp_path / "state").ready()
        with server.client() as client:
            cell = load_cell(file)
            if not trials:
                Radio(cell).play(lambda report, name=cell.name: client.decide(name, report), 50)
            trials.append(client.snapshot(cell.name).trials)
        assert server.stop() == 0
    assert trials[1].tolist() == trials[2].tolist() == [[*row, 4] for row in trials[0].tolist()]
