"""Large calls over a link of 2 Mbit/s, on which an answer to a ping waits behind all that was sent before it."""

import contextlib
import queue
import socket
import threading
import time
from types import SimpleNamespace

import pytest

from scheduler import Group, Report
from scheduler.rpc import wire
from scheduler.rpc.connection import parse_address
from scheduler.v1 import scheduler_pb2 as pb
from scheduler.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.service.cells import small_cell
from tests.service.peers import GrpcPeer
from tests.service.servers import PATIENCE

BYTES_A_SECOND = 250_000


def carry(source, target):
    """Takes all that comes at once, as deep buffers on the way would, and passes it on slowly."""
    waiting = queue.SimpleQueue()

    def take():
        with contextlib.suppress(OSError):
            while data := source.recv(8192):
                waiting.put(data)
        waiting.put(b"")

    threading.Thread(target=take, daemon=True).start()
    with contextlib.suppress(OSError):
        while data := waiting.get():
            time.sleep(len(data) / BYTES_A_SECOND)
            target.sendall(data)
        target.shutdown(socket.SHUT_WR)


@contextlib.contextmanager
def slow_link(address):
    """Yields an address that takes one connection, so that a client cannot mend a broken one."""

    def connect():
        near, far = stack.enter_context(listener.accept()[0]), socket.create_connection(parse_address(address))
        threading.Thread(target=carry, args=(near, stack.enter_context(far)), daemon=True).start()
        carry(far, near)

    with socket.create_server(("127.0.0.1", 0)) as listener, contextlib.ExitStack() as stack:
        threading.Thread(target=connect, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"


@pytest.mark.slow
def test_calls_of_100_000_sources_finish_and_a_stream_beside_them_lives(server, cell):
    large = small_cell(groups=[Group(name="all", source_ids=range(2**63, 2**63 + 100_000), learn="source")])
    with slow_link(server.address) as address, contextlib.closing(GrpcPeer(SimpleNamespace(address=address))) as peer:
        peer.open(cell.name)
        stub = SchedulerServiceStub(peer.channel)
        assert stub.CreateCell(pb.CreateCellRequest(cell=wire.cell_to_proto(large)), timeout=PATIENCE).created
        assert len(stub.GetSnapshot(pb.GetSnapshotRequest(name=large.name), timeout=PATIENCE).ages) == 100_000
        assert peer.decide(Report(7)).slot == 7
