"""Gateways made of nothing but the contract, so that the server is tested apart from our own client."""

import contextlib
import queue

import grpc

from scheduler import wire
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.servers import PATIENCE
from tests.service.serving import plain_channel


class Peer:
    def send(self, request=None, **fields):
        """Any bytes, or the fields of a ScheduleRequest."""
        self._send(pb.ScheduleRequest(**fields).SerializeToString() if request is None else request)

    def ask(self, request=None, **fields):
        self.send(request, **fields)
        return self.receive()

    def open(self, cell, **fields):
        assert self.ask(cell=cell, **fields).HasField("opened")
        return self

    def ending(self):
        """Reads up to the last response."""
        while not (response := self.receive()).HasField("ended"):
            pass
        return response.ended


class GrpcPeer(Peer):
    def __init__(self, server, metadata=(("x-swim-accept", "ended"),)):
        self._channel, self._requests = plain_channel(server), queue.SimpleQueue()
        method = self._channel.stream_stream(f"/{wire.SERVICE_NAME}/Schedule")
        self.call = method(iter(self._requests.get, None), metadata=metadata, timeout=5 * PATIENCE)
        self._send = self._requests.put

    def receive(self):
        """None at the end of the stream."""
        with contextlib.suppress(StopIteration, grpc.RpcError):
            return pb.ScheduleResponse.FromString(next(self.call))

    def half_close(self):
        self._requests.put(None)

    def close(self):
        self.half_close()
        self._channel.close()
