import functools
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from scheduler import Engine, InputError, Outcome, Report, ReportError, ServiceError, Substitution
from scheduler import ReportErrorCode as Code
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import Radio, ages_of, as_lists, assert_feasible, small_cell, wide_cell
from tests.service.servers import PATIENCE, wait_for
from tests.service.serving import refused


def exchange(channel, *requests):
    """The responses to a stream of requests, which may be any bytes."""
    messages = (each if isinstance(each, bytes) else each.SerializeToString() for each in requests)
    call = channel.stream_stream(f"/{wire.SERVICE_NAME}/Schedule")(messages, timeout=PATIENCE)
    return [pb.ScheduleResponse.FromString(each) for each in call]


def test_stream_and_unary_calls_decide_as_the_engine_does(client, cell):
    expected = Radio(cell).play(Engine(cell).decide, 60)
    with client.stream(cell.name) as stream:
        assert Radio(cell).play(stream.decide, 60) == expected
    client.create_cell(twin := small_cell())
    assert Radio(twin).play(functools.partial(client.decide, twin.name), 60) == expected


def test_pipelined_reports_are_answered_in_order(client, cell):
    slots = [*range(0, 600, 3), 2**63, 2**64 - 1]
    with client.stream(cell.name) as stream:
        for slot in slots:
            stream.send(Report(slot))
        assert [stream.receive().slot for _ in slots] == slots


def test_the_first_request_may_carry_a_report_and_an_empty_assignment_is_still_one(channel, cell):
    (response,) = exchange(channel, pb.ScheduleRequest(cell=cell.name, report=pb.Report(usable={})))
    assert response.WhichOneof("result") == "assignment"
    assert not response.assignment.source_ids


def test_every_part_of_a_report_reaches_the_cell(client, cell):
    client.decide(cell.name, Report(100, usable_channel_types=[]))
    report = Report(
        110,
        *([105], [3], [Outcome.ACK], [2]),
        *([1], [7], 108),
        *([99], [1], [2], [1]),
        *([0], [1], [Substitution(105, [3], [0])]),
    )
    ((source, m, instance),) = client.decide(cell.name, report)
    ages = ages_of(client.snapshot(cell.name))
    assert (source != 1, m, instance) == (True, 0, 1)
    assert (ages[3], ages[1], ages[99], 2 in ages) == (7, 9, 1, False)


@pytest.mark.parametrize(
    ("report", "code"),
    [
        (Report(6, [5], [1], [0]), Code.MALFORMED),
        (Report(6, [5], [1], [-1]), Code.MALFORMED),
        (Report(6, [5] * 100, [1] * 100, [-1] * 100), Code.MALFORMED),
        (Report(6, [5], [1, 2], [1]), Code.MALFORMED),
        (Report(6, age_source_ids=[1], ages=[0]), Code.MALFORMED),
        (Report(4), Code.STALE_SLOT),
        (Report(6, left_source_ids=[1], empty_source_ids=[55]), Code.UNKNOWN_SOURCE),
        (Report(6, joined_source_ids=[55], joined_groups=[2]), Code.UNKNOWN_GROUP),
        (Report(6, usable_channel_types=[1], usable_instances=[1]), Code.UNKNOWN_CHANNEL),
    ],
)
def test_a_bad_report_gets_a_typed_rejection_and_the_stream_lives(client, cell, report, code):
    with client.stream(cell.name) as stream:
        stream.decide(Report(5))
        before = as_lists(client.snapshot(cell.name))
        for decide in (stream.decide, functools.partial(client.decide, cell.name)):
            with pytest.raises(ReportError) as caught:
                decide(report)
            assert caught.value.code == code
        assert as_lists(client.snapshot(cell.name)) == before
        assert stream.decide(Report(6)).slot == 6


def test_a_request_that_is_unreadable_or_empty_is_rejected_in_the_stream(channel, cell):
    requests = pb.ScheduleRequest(cell=cell.name), b"\xff\xff", b"", pb.ScheduleRequest(report=pb.Report(slot=1))
    results = [each.WhichOneof("result") for each in exchange(channel, *requests)]
    assert results == ["opened", "rejection", "rejection", "assignment"]


def test_a_stream_must_begin_by_naming_its_cell(client, channel):
    with pytest.raises(InputError, match="must name its cell"):
        client.stream("")
    with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT"):
        exchange(channel, b"\xff\xff")


def test_a_repeated_slot_gets_the_same_answer_and_applies_nothing(client, cell):
    with client.stream(cell.name) as stream:
        first = list(stream.decide(Report(1)))
        stream.decide(Report(2))
        assert list(stream.decide(Report(1, left_source_ids=[1]))) == first
    assert client.get_cell(cell.name) == cell


def test_stray_outcomes_and_second_removals_are_counted_and_ignored(server, client, cell):
    client.decide(cell.name, Report(1000, [999, 1], [1, 1], [Outcome.ACK] * 2, left_source_ids=[2, 2]))
    for reason in ("stray_outcome", "expired_outcome", "stray_removal"):
        assert server.metric("swim_ignored_total", cell=cell.name, reason=reason) == 1


def drain(stream):
    while True:
        stream.receive()


@pytest.mark.parametrize("backlog", [0, 3000])
def test_a_new_stream_ends_the_old_one(server, client, cell, backlog):
    with client.stream(cell.name) as old:
        for slot in range(backlog):
            old.send(Report(slot))
        with client.stream(cell.name) as new:
            with refused("ABORTED", "newer stream"):
                drain(old)
            assert new.decide(Report(5000)).slot == 5000
    wait_for(lambda: server.metric("swim_streams") == 0)


def test_restarted_numbering_holds_until_a_report_is_accepted(client, cell):
    client.decide(cell.name, Report(1000, age_source_ids=[1], ages=[50]))
    with client.stream(cell.name, restart_slots=True) as stream:
        with pytest.raises(ReportError):
            stream.decide(Report(7, empty_source_ids=[55]))
        stream.decide(Report(7))
        with pytest.raises(ReportError, match="before slot 7"):
            stream.decide(Report(6))
    assert ages_of(client.snapshot(cell.name))[1] == 51
    assert client.decide(cell.name, Report(0), restart_slots=True).slot == 0


def test_deleting_a_cell_ends_its_stream(client, cell):
    with client.stream(cell.name) as stream:
        client.delete_cell(cell.name)
        with refused("NOT_FOUND", "deleted"):
            stream.receive()


def test_many_cells_at_once_each_decide_as_if_alone(client):
    def play(cell):
        client.create_cell(cell)
        with client.stream(cell.name) as stream:
            return Radio(cell).play(stream.decide, 40)

    cells = [small_cell(policy=policy) for policy in ("swim", "lagrangian", "max-weight", "max-age") * 5]
    with ThreadPoolExecutor(len(cells)) as pool:
        assert list(pool.map(play, cells)) == [Radio(cell).play(Engine(cell).decide, 40) for cell in cells]


def test_a_cell_too_large_for_the_event_loop_decides_as_the_engine_does(client):
    client.create_cell(cell := wide_cell(6000, 8))
    with client.stream(cell.name) as stream:
        assert Radio(cell).play(stream.decide, 25) == Radio(cell).play(Engine(cell).decide, 25)


def test_a_large_cell_is_updated_read_and_taken_over_while_its_slots_run(client):
    client.create_cell(cell := wide_cell(6000, 8).replace(wait_for_refresh=False))
    with client.stream(cell.name) as old:
        for slot in range(300):
            old.send(Report(slot))
        client.update_cell(cell.replace(policy="max-weight"), keep_sources=True)
        assert len(client.snapshot(cell.name).ages) == 6000
        with client.stream(cell.name, restart_slots=True) as new:
            for slot in range(3):
                assert_feasible(new.decide(Report(slot)), cell, Report(slot))
        with pytest.raises(ServiceError, match="newer stream"):
            drain(old)
