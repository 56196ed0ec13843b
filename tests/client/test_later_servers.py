"""A server of a later release, or a broken one, which answers one slot in a way that today's never does."""

import contextlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from scheduler import Report, ReportError, ServiceError
from scheduler.client.session import Session
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb
from tests.client.gateways import connected
from tests.service.cells import small_cell
from tests.service.servers import PATIENCE, wait_for

CELL, ODD_SLOT = small_cell(), 1
ODD_ANSWERS = {
    "rejection code 7": pb.ScheduleResponse(rejection={"code": 7, "message": "a new reason"}).SerializeToString(),
    "a new kind": b"\x7a\x00",  # an empty message in field 15
    "a new ending": pb.ScheduleResponse(ended={"status": "DRAINING", "message": "moving"}).SerializeToString(),
    "unequal lists": pb.ScheduleResponse(assignment={"slot": ODD_SLOT, "source_ids": [1]}).SerializeToString(),
    "rubbish": b"\xff\xff\xff",
}


@pytest.fixture
def client(place, transport, odd):
    def answers(requests, _=None):
        for request in map(pb.ScheduleRequest.FromString, requests):
            if request.cell:
                yield pb.ScheduleResponse(opened={}).SerializeToString()
            elif request.report.slot == ODD_SLOT and odd:
                yield ODD_ANSWERS[odd]
            else:
                yield pb.ScheduleResponse(assignment={"slot": request.report.slot}).SerializeToString()

    def serve_socket():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as peer, contextlib.suppress(ConnectionError):
                    for answer in answers(iter(lambda: peer.recv(2**16), b"")):
                        peer.send(answer)

    definition = pb.GetCellResponse(cell=wire.cell_to_proto(CELL)).SerializeToString()
    handlers = {
        "GetCell": grpc.unary_unary_rpc_method_handler(lambda *_: definition),
        "Schedule": grpc.stream_stream_rpc_method_handler(answers),
    }
    with ThreadPoolExecutor(4) as pool, socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        server = grpc.server(pool, [grpc.method_handlers_generic_handler(wire.SERVICE_NAME, handlers)])
        server.add_insecure_port(place.address)
        server.start()
        listener.bind(str(place.socket))
        listener.listen()
        threading.Thread(target=serve_socket, daemon=True).start()
        with place.client(transport) as client:
            yield client
        listener.shutdown(socket.SHUT_RDWR)
        server.stop(0).wait()


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("scheduler.client.gateway._SLOW_RETRY_SECONDS", 0.01)


def assert_recovers(gateway):
    slots = iter(range(ODD_SLOT + 1, 10**9))
    assert gateway.decide(Report(ODD_SLOT), 0.02).fallback
    wait_for(lambda: not gateway.decide(Report(next(slots)), PATIENCE).fallback)


@pytest.mark.parametrize("odd", ODD_ANSWERS)
def test_a_gateway_falls_back_and_is_soon_served_again(client, odd, caplog):
    with connected(client, CELL) as gateway:
        assert_recovers(gateway)
    assert ("is on the local fallback" in caplog.text) == (odd != "a new kind")
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize("odd", [None])
def test_an_error_of_our_own_ends_no_thread(client, monkeypatch, caplog):
    receive = Session.receive
    monkeypatch.setattr(Session, "receive", lambda *given: 1 / (given[1].slot - ODD_SLOT) and receive(*given))
    with connected(client, CELL) as gateway:
        assert_recovers(gateway)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("odd", ["rejection code 7"])
def test_an_unknown_rejection_is_a_rejection_and_the_stream_stays_open(client):
    with client.stream(CELL.name) as stream:
        with pytest.raises(ReportError, match=r"a new reason \(rejection code 7\)"):
            stream.decide(Report(ODD_SLOT))
        assert stream.decide(Report(2)).slot == 2


@pytest.mark.parametrize("odd", list(ODD_ANSWERS)[1:])
def test_a_stream_takes_nothing_else_for_an_assignment(client):
    with client.stream(CELL.name) as stream, pytest.raises(ServiceError):
        stream.decide(Report(ODD_SLOT))
