"""What is peculiar to the slot socket. test_streams.py has the rules that it shares with gRPC."""

import contextlib
import os
import socket
import stat
import threading
import time
from pathlib import Path

import pytest

from scheduler import ChannelType, Engine, Group, InputError
from scheduler.model import size_limits
from scheduler.service.transport.socket_file import SocketFile
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import Radio, small_cell
from tests.service.peers import SocketPeer
from tests.service.servers import wait_for


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Path("slots")


def test_only_the_owner_and_the_group_may_connect_whatever_the_umask(path):
    umask = os.umask(0)
    try:
        with contextlib.closing(SocketFile(path)):
            assert stat.S_IMODE(path.stat().st_mode) == 0o660
    finally:
        os.umask(umask)
    assert not path.exists()


@pytest.mark.parametrize("kind", [socket.SOCK_SEQPACKET, socket.SOCK_STREAM, socket.SOCK_DGRAM])
def test_another_programs_socket_is_replaced_only_once_it_is_closed(path, kind):
    with socket.socket(socket.AF_UNIX, kind) as other:
        other.bind(str(path))
        if kind != socket.SOCK_DGRAM:
            other.listen(0)
        # The second try finds the queue of connections full.
        for _ in range(2):
            with pytest.raises(InputError, match="another server listens"), contextlib.closing(SocketFile(path)):
                pass
    with contextlib.closing(SocketFile(path)), socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as peer:
        peer.connect(str(path))


@pytest.mark.parametrize(
    ("name", "cause"), [("notes", "not a socket"), ("no/slots", "No such"), ("s" * 120, "too long")]
)
def test_a_path_that_cannot_be_a_socket_is_refused(path, name, cause):
    Path("notes").write_text("kept")
    with pytest.raises(InputError, match=cause), contextlib.closing(SocketFile(Path(name))):
        pass
    assert Path("notes").read_text() == "kept"


def test_a_server_takes_the_socket_of_a_killed_one_but_not_of_a_frozen_one(start):
    first = start().ready()
    with first.frozen():
        second = start("--socket", first.socket)
        assert (second.exit_code(), "another server listens" in second.log) == (2, True)
    os.kill(first.pid, 9)
    first.exit_code()
    third = start("--socket", first.socket).ready()
    with contextlib.closing(SocketPeer(third)) as peer:
        assert peer.ask(cell="none").ended.status == "NOT_FOUND"
    assert third.stop() == 0
    assert not os.path.exists(first.socket)


def flood(peer, request):
    with contextlib.suppress(OSError):
        while True:
            peer.send(request)


@pytest.mark.parametrize("request_", [pb.ScheduleRequest(report={"slot": 1}).SerializeToString(), b"rubbish"])
def test_a_peer_that_floods_and_never_reads_holds_up_nobody(server, client, cell, request_):
    client.create_cell(other := small_cell())
    with contextlib.closing(SocketPeer(server)) as rude, contextlib.closing(SocketPeer(server)) as polite:
        (flooding := threading.Thread(target=flood, args=(rude.open(cell.name), request_))).start()
        assert Radio(other).play(polite.open(other.name).decide, 50) == Radio(other).play(Engine(other).decide, 50)
        # Not even its own cell, once a newer stream has that.
        with contextlib.closing(SocketPeer(server)) as newer:
            assert newer.open(cell.name).ask(report={"slot": 2}).assignment.slot == 2
        flooding.join()


def test_a_stream_moves_from_grpc_to_the_socket_and_back(server, client, cell):
    with client.stream(cell.name), contextlib.closing(SocketPeer(server)) as peer:
        peer.open(cell.name)
        with client.stream(cell.name):
            assert peer.ending().status == "ABORTED"


def test_connections_leave_no_thread_and_no_descriptor(start):
    server = start().ready()

    def used():
        return [len(os.listdir(f"/proc/{server.pid}/{kind}")) for kind in ("fd", "task")]

    with server.client() as client:
        client.create_cell(cell := small_cell())
        before = used()
        for slot in range(60):
            with contextlib.closing(SocketPeer(server)) as peer:
                peer.send(cell=cell.name, report={"slot": slot})
                if slot % 2:
                    peer.receive()
        # gRPC and the pools start a few threads as they need them.
        wait_for(lambda: all(now < then + 15 for now, then in zip(used(), before, strict=True)))


def most_sendable():
    return 2 * int(Path("/proc/sys/net/core/wmem_max").read_text())


def test_a_request_too_large_for_a_packet_ends_the_stream_with_the_cause(server, cell):
    with contextlib.closing(SocketPeer(server)) as peer:
        peer.open(cell.name)
        if most_sendable() < size_limits.PACKET_BYTES + 100:
            # The usual case: the system refuses it before we can.
            with pytest.raises(OSError, match="too long"):
                peer.send(bytes(size_limits.PACKET_BYTES + 1))
        else:
            ended = peer.ask(bytes(size_limits.PACKET_BYTES + 1)).ended
            assert (ended.status, "use gRPC" in ended.message) == ("RESOURCE_EXHAUSTED", True)


def test_the_largest_answer_arrives_whole_or_says_why_not(server, client):
    sources, instances = Group(name="all", source_ids=range(2**63, 2**63 + 100_000), success=[1]), size_limits.INSTANCES
    cell = small_cell(channel_types=[ChannelType(name="a", count=instances)], groups=[sources], grant_expiry_slots=2)
    client.create_cell(cell.replace(policy="max-age"))
    with contextlib.closing(SocketPeer(server)) as peer:
        response = peer.open(cell.name).ask(report={"slot": 1})
    if most_sendable() > 1_400_000:
        assert len(set(response.assignment.source_ids)) == instances
    else:
        assert "net.core.wmem_max" in response.ended.message


def test_a_stream_that_polls_answers_before_and_after_it_has_gone_to_sleep_and_still_ends(start):
    server = start("--busy-poll-us", 5000).ready()
    with server.client() as client, contextlib.closing(SocketPeer(server)) as peer:
        client.create_cell(cell := small_cell())
        peer.open(cell.name)
        for slot, pause in enumerate((0, 0, 0.05, 0)):
            time.sleep(pause)
            assert peer.ask(report={"slot": slot}).assignment.slot == slot
        client.delete_cell(cell.name)
        assert peer.ending().status == "NOT_FOUND"
    assert server.stop() == 0
