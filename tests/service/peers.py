"""Minimal gateways that use only the proto file's messages, so that the server is tested apart from our own client."""

import contextlib
import queue
import socket

import grpc
import pytest

from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.servers import PATIENCE
from tests.service.serving import plain_channel


class Peer:
    """The gateway's end of one stream. Each transport's subclass supplies `_send` and `receive`."""

    def send(self, request=None, **fields):
        """Send `request`, which may be any bytes, or else a ScheduleRequest with these fields."""
        self._send(pb.ScheduleRequest(**fields).SerializeToString() if request is None else request)

    def ask(self, request=None, **fields):
        self.send(request, **fields)
        return self.receive()

    def decide(self, report):
        request = pb.ScheduleRequest()
        wire.write_report(report, request.report)
        response = self.ask(request.SerializeToString())
        assert response.HasField("assignment"), response
        return wire.assignment_from_proto(response.assignment)

    def open(self, cell, **fields):
        assert self.ask(cell=cell, **fields).HasField("opened")
        return self

    def ending(self):
        """Skip to the stream's last response, and return its message Ended."""
        while not (response := self.receive()).HasField("ended"):
            pass
        return response.ended


class GrpcPeer(Peer):
    def __init__(self, server, metadata=(("x-swim-accept", "ended"),)):
        self.channel = plain_channel(server)
        self._requests = queue.SimpleQueue()
        method = self.channel.stream_stream(f"/{wire.SERVICE_NAME}/Schedule")
        self.call = method(iter(self._requests.get, None), metadata=metadata, timeout=5 * PATIENCE)
        self._send = self._requests.put

    def receive(self):
        """The next response, or None at the end of the stream."""
        with contextlib.suppress(StopIteration, grpc.RpcError):
            return pb.ScheduleResponse.FromString(next(self.call))

    def half_close(self):
        self._requests.put(None)

    def close(self):
        self.half_close()
        self.channel.close()


class SocketPeer(Peer):
    def __init__(self, server):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**22)
        self.socket.connect(server.socket)
        self.socket.settimeout(PATIENCE)
        self._send = self.socket.send
        self.close = self.socket.close
        self._packet = bytearray(2**21)

    def receive(self):
        length = self.socket.recv_into(self._packet)
        return pb.ScheduleResponse.FromString(bytes(self._packet[:length])) if length else None

    def half_close(self):
        self.socket.shutdown(socket.SHUT_WR)


@pytest.fixture(params=[GrpcPeer, SocketPeer])
def connect(request):
    """A function that connects a peer, which is closed after the test. The test runs once on each transport."""
    with contextlib.ExitStack() as stack:
        yield lambda server, kind=request.param: stack.enter_context(contextlib.closing(kind(server)))
