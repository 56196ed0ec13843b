import contextlib
import tempfile
from pathlib import Path

import pytest

from scheduler import Client
from tests.service.servers import PATIENCE, Server, reserved_address
from tests.service.serving import cell, start  # noqa: F401


class Place:
    """An address and a socket's path, at which servers may come and go."""

    def __init__(self, address, socket):
        self.address = address
        self.socket = socket
        self.options = "--listen", address, "--socket", socket

    def client(self, transport):
        return Client(self.address, timeout=PATIENCE, socket=self.socket if transport == "socket" else None)


@contextlib.contextmanager
def new_place():
    # Pytest's own folders can be too long for a socket's path.
    with reserved_address() as address, tempfile.TemporaryDirectory() as folder:
        yield Place(address, Path(folder) / "slots")


@pytest.fixture(params=["grpc", "socket"])
def transport(request):
    return request.param


@pytest.fixture
def place():
    with new_place() as place:
        yield place


@pytest.fixture(scope="session")
def server():
    with new_place() as place, Server(*place.options).serving() as server:
        server.place = place
        yield server


@pytest.fixture
def client(server, transport):
    with server.place.client(transport) as client:
        yield client
