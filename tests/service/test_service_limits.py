import re
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from scheduler import Report, ReportError, ReportErrorCode, Substitution
from scheduler.model import size_limits
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import assert_feasible, small_cell, wide_cell
from tests.service.servers import PATIENCE, wait_for
from tests.service.serving import plain_channel, refused

MIB = 2**20


def peak_memory(server):
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())[1])


def call(channel, rpc, request):
    message = request if isinstance(request, bytes) else request.SerializeToString()
    return channel.unary_unary(f"/{wire.SERVICE_NAME}/{rpc}")(message, timeout=PATIENCE)


def types(number, count=1):
    return [pb.ChannelType(name=str(m), count=count) for m in range(number)]


OVERSIZED = {
    "channel_types": lambda: {"channel_types": types(size_limits.CHANNEL_TYPES + 1)},
    "groups": lambda: {"groups": [{}] * (size_limits.GROUPS + 1)},
    "source_ids": lambda: {"groups": [{"name": "g", "source_ids": range(size_limits.SOURCES + 1)}]},
    "channel instances": lambda: {"channel_types": types(1, 2**32 - 1)},
    "grants in flight": lambda: {"channel_types": types(1, 1000), "grant_expiry_slots": 2**20},
    "index table": lambda: {
        "channel_types": types(64),
        "groups": [{"name": "g", "source_ids": range(140_000), "learning": pb.LEARNING_SOURCE}],
    },
    "success": lambda: {"groups": [{"name": "g", "success": [7.0] * 500_000}]},
    "initial_costs": lambda: {"initial_costs": [-1.0] * 500_000},
}


@pytest.mark.parametrize("what", OVERSIZED)
def test_a_cell_past_a_limit_is_refused_before_its_memory_is_taken(start, what):
    server = start().ready()
    cell = pb.Cell(**{"name": "large", "channel_types": types(1), "groups": [{"name": "g"}]} | OVERSIZED[what]())
    before = peak_memory(server)
    with plain_channel(server) as channel, pytest.raises(grpc.RpcError) as caught:
        call(channel, "CreateCell", pb.CreateCellRequest(cell=cell))
    assert peak_memory(server) - before < 100 * MIB
    assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert re.search(f"{what}.*the limit of", caught.value.details())


def filled(tags, unit):
    """A request of the largest size: `unit` over and over, inside fields with these tags."""
    content = unit * ((size_limits.MESSAGE_BYTES - 100) // len(unit))
    for tag in reversed(tags):
        content = (
            bytes([tag, *(len(content) >> shift & 0x7F | 0x80 for shift in (0, 7, 14)), len(content) >> 21]) + content
        )
    return content


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rpc", "tags", "unit"),
    [
        ("CreateCell", [0x0A], b"\x1a\x00"),
        ("CreateCell", [0x0A, 0x1A, 0x12], b"\x01"),
        ("CreateCell", [0x0A], b"\x0a\x01a"),
        ("ScheduleSlot", [0x1A], b"\x72\x00"),
        ("ScheduleSlot", [0x1A, 0x5A], b"\x01"),
        ("ScheduleSlot", [0x1A], b"".join(bytes([tag, 100]) + b"\x01" * 100 for tag in range(0x12, 0x3B, 8))),
    ],
    ids=["groups", "source ids", "names", "substitutions", "one list", "six lists"],
)
def test_the_largest_request_takes_a_bounded_multiple_of_its_size(start, rpc, tags, unit):
    server = start().ready()
    with server.client() as client, plain_channel(server) as channel:
        client.create_cell(small_cell("a"))
        before = peak_memory(server)
        with pytest.raises(grpc.RpcError, match=r"RESOURCE_EXHAUSTED|INVALID_ARGUMENT"):
            call(channel, rpc, (b"\x0a\x01a" if rpc == "ScheduleSlot" else b"") + filled(tags, unit))
    print(f"\n{(peak_memory(server) - before) / MIB:.0f} MiB")
    assert peak_memory(server) - before < 6 * size_limits.MESSAGE_BYTES


def test_a_cell_with_very_many_faults_is_refused_at_its_first(start):
    server = start().ready()
    cell = pb.Cell(name="bad", channel_types=types(64), groups=[{"name": "g", "success": [7.0] * 64}] * 5000)
    before = peak_memory(server)
    with plain_channel(server) as channel, pytest.raises(grpc.RpcError, match=r"success\[0\]: 7 is not between"):
        call(channel, "CreateCell", pb.CreateCellRequest(cell=cell))
    assert peak_memory(server) - before < 100 * MIB


@pytest.mark.parametrize("what", ["substitutions", "list", "joins"])
def test_a_report_past_a_limit_is_rejected(channel, cell, what):
    request = pb.ScheduleSlotRequest(cell=cell.name, report={"slot": 10**6})
    if what == "substitutions":
        request.report.substitutions.extend(pb.Substitution(slot=slot) for slot in range(size_limits.SUBSTITUTIONS + 1))
    elif what == "list":
        request.report.left_source_ids.extend([1] * (size_limits.REPORT_LIST + 1))
    else:
        request.report.joined_source_ids.extend(range(100, 100 + size_limits.SOURCES))
        request.report.joined_groups.extend([0] * size_limits.SOURCES)
    with pytest.raises(grpc.RpcError, match=r"REJECTION_CODE_LIMIT: .* the limit of"):
        call(channel, "ScheduleSlot", request)


def test_a_rejection_for_a_limit_leaves_the_stream_alive(client, cell):
    with client.stream(cell.name) as stream:
        with pytest.raises(ReportError) as caught:
            stream.decide(
                Report(
                    10**6, substitutions=[Substitution(slot, (), ()) for slot in range(size_limits.SUBSTITUTIONS + 1)]
                )
            )
        assert caught.value.code == ReportErrorCode.LIMIT
        assert stream.decide(Report(0)).slot == 0


def test_a_message_past_the_limit_is_refused(channel):
    with pytest.raises(grpc.RpcError, match=r"(?s)RESOURCE_EXHAUSTED.*larger than max"):
        call(channel, "CreateCell", bytes(size_limits.MESSAGE_BYTES + 1))


def test_the_limit_of_cells_spares_those_that_exist(start):
    with start(environment={"SWIM_MAX_CELLS": 1}).ready().client() as client:
        client.create_cell(cell := small_cell())
        with refused("RESOURCE_EXHAUSTED", "--max-cells"):
            client.create_cell(small_cell())
        assert not client.create_cell(cell)
        client.update_cell(cell)
        client.delete_cell(cell.name)
        assert client.create_cell(small_cell())


def test_the_limit_of_table_memory_counts_all_cells(start):
    groups = [{"name": "g", "source_ids": range(5000), "learn": "source"}]
    with start("--max-table-mib", 1).ready().client() as client:
        assert client.create_cell(small_cell(groups=groups))
        with refused("RESOURCE_EXHAUSTED", "--max-table-mib"):
            client.create_cell(small_cell(groups=groups))


def test_health_answers_while_the_stream_limit_is_reached(start):
    server = start("--max-streams", 40).ready()
    with server.client() as client, plain_channel(server) as channel:
        cells = [small_cell() for _ in range(41)]
        for cell in cells:
            client.create_cell(cell)
        streams = [client.stream(cell.name) for cell in cells[1:]]
        with refused("RESOURCE_EXHAUSTED", "--max-streams"):
            client.stream(cells[0].name)
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=PATIENCE)
        assert answer.status == answer.SERVING
        streams.pop().close()
        wait_for(lambda: server.metric("swim_streams") == 39)
        assert client.stream(cells[0].name).decide(Report(0)).slot == 0


@pytest.mark.parametrize(("sources", "channel_types"), [(100_000, 4), (200, 64)])
def test_a_cell_of_the_promised_size_is_served(client, sources, channel_types):
    client.create_cell(cell := wide_cell(sources, channel_types))
    with client.stream(cell.name) as stream:
        for slot in range(3):
            report = Report(slot, age_source_ids=range(sources), ages=range(1, sources + 1))
            assignment = stream.decide(report)
            assert_feasible(assignment, cell, report)
            assert len(assignment) == channel_types
    assert client.get_cell(cell.name) == cell


def test_messages_past_grpcs_usual_4_mib_pass(client, cell):
    with client.stream(cell.name) as stream:
        assert stream.decide(Report(0, left_source_ids=[2**63] * 500_000)).slot == 0
