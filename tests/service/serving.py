"""The fixtures that the tests of the service and of the client share."""

import contextlib

import grpc
import pytest

from scheduler import ServiceError
from tests.service.cells import small_cell
from tests.service.servers import Server


@pytest.fixture(scope="session")
def table_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@pytest.fixture(scope="module")
def server(table_dir):
    with Server("--table-dir", table_dir).serving() as server:
        yield server


@pytest.fixture
def start():
    """A function that starts a server for this test alone, which is killed after the test."""
    with contextlib.ExitStack() as stack:

        def start(*options, **settings):
            server = Server(*options, **settings)
            stack.callback(server.kill)
            return server

        yield start


@pytest.fixture
def client(server):
    with server.client() as client:
        yield client


@pytest.fixture
def channel(server):
    with plain_channel(server) as channel:
        yield channel


@pytest.fixture
def cell(client):
    cell = small_cell()
    client.create_cell(cell)
    return cell


def plain_channel(server):
    return grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)])


@contextlib.contextmanager
def refused(status, match=None):
    """Check that the block raises a ServiceError with this gRPC status."""
    with pytest.raises(ServiceError, match=match) as caught:
        yield
    assert caught.value.status == status
