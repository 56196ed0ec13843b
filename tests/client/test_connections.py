import contextlib
import queue
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from scheduler import Client, Group, InputError, Report
from tests.client.gateways import connected
from tests.service.cells import ages_of, small_cell
from tests.service.certificates import make_certificates
from tests.service.servers import PATIENCE, wait_for
from tests.service.serving import refused


def test_a_scheduler_that_is_not_there_is_named_by_its_address_or_path(place, transport):
    name = str(place.socket) if transport == "socket" else place.address
    with place.client(transport) as client, refused("UNAVAILABLE", f"no scheduler answers at {name}: (?!.*TLS)"):
        client.stream("any")


@pytest.mark.parametrize("path", ["", "long/" * 30])
def test_a_path_that_no_socket_can_have_is_refused(path):
    with pytest.raises(InputError, match="1 to 107 bytes"):
        Client(socket=path)


def test_a_client_and_a_server_that_differ_on_tls_get_a_hint(start, server, tmp_path):
    files = make_certificates(tmp_path)
    secure = start(
        "--tls-cert", files.server, "--tls-key", files.server_key, "--tls-client-ca", files.authority
    ).ready()
    for target, options, hint in (
        (secure, {}, "if it uses TLS, give --tls-ca"),
        (secure, {"tls_ca": files.authority}, "give a --tls-cert"),
        (server, {"tls_ca": files.authority}, "--tls-ca"),
    ):
        with target.client(**options) as client, refused("UNAVAILABLE", hint):
            client.list_cells()


@pytest.mark.slow
def test_once_one_call_finds_the_server_back_all_do(start, place):
    def answers():
        with contextlib.suppress(Exception):
            return client.list_cells() == []

    with place.client("grpc") as client:
        for _ in range(4):
            with refused("UNAVAILABLE"):
                client.get_cell("any")
            time.sleep(0.12)
            server = start(*place.options)
            wait_for(answers)
            with refused("NOT_FOUND"):
                client.get_cell("any")
            server.kill()


@contextlib.contextmanager
def slow_link(target, bits_per_second):
    """A relay on loopback. In each direction all its connections share one line, as behind a modem."""
    host, port = target.rsplit(":", 1)
    lines, ends = [{"lock": threading.Lock(), "free_at": 0.0} for _ in range(2)], queue.SimpleQueue()

    def pump(source, sink, line):
        with contextlib.suppress(OSError):
            while chunk := source.recv(8192):
                with line["lock"]:
                    due = line["free_at"] = max(line["free_at"], time.monotonic()) + 8 * len(chunk) / bits_per_second
                time.sleep(max(0, due - time.monotonic()))
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.create_connection((host, port))
                for source, sink, line in ((near, far, lines[0]), (far, near, lines[1])):
                    ends.put(source)
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=pump, args=(source, sink, line), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)
    while not ends.empty():
        ends.get().close()


@pytest.mark.slow
def test_calls_about_100000_sources_finish_at_2_mbit_and_end_no_stream(server):
    ids = range(2**63, 2**63 + 100_000)
    large = small_cell(groups=[Group(name="all", source_ids=ids, learn="source")], wait_for_refresh=False)
    small = small_cell()

    def large_calls():
        client.create_cell(large)
        with connected(client, large) as gateway:
            # One age makes the gateway send them all, in 25 batches.
            gateway.submit(Report(0, age_source_ids=ids[:1], ages=[1]))
            assert not any(gateway.decide(Report(slot), PATIENCE).fallback for slot in range(1, 30))
        return ages_of(client.snapshot(large.name))

    with slow_link(server.address, 2e6) as address, Client(address) as client, ThreadPoolExecutor(1) as pool:
        client.create_cell(small)
        with client.stream(small.name) as stream:
            ages, slot = pool.submit(large_calls), 0
            while not ages.done():
                assert stream.decide(Report(slot := slot + 1)).slot == slot
                time.sleep(0.5)
        assert ages.result() == dict.fromkeys(ids, 30)
        client.delete_cell(large.name)
