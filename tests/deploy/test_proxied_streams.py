"""What a gateway can count on through HAProxy, also a version that loses the final status of streams."""

import contextlib
import re
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from scheduler import Client, Gateway, Report, ServiceError, load_cell
from tests.deploy.cluster import Radio, start_cluster
from tests.deploy.processes import ROOT, Process, wait_for
from tests.deploy.prometheus import fetch

pytestmark = pytest.mark.slow

PAPER = load_cell(ROOT / "emulator/scenarios/paper.toml")
SLOW_GATEWAY = """
import sys, time, scheduler
client = scheduler.Client(sys.argv[1])
client.create_cell(scheduler.load_cell(sys.argv[2]))
stream = client.stream("paper")
for slot in range(1000):
    stream.decide(scheduler.Report(slot))
    print("served", slot, flush=True)
    time.sleep(0.1)
"""


@pytest.fixture(scope="module")
def token(tmp_path_factory):
    (file := tmp_path_factory.mktemp("secret") / "token").write_text("a-token-for-these-tests")
    return file


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, token, built_kernels):
    with start_cluster(tmp_path_factory.mktemp("cluster"), {"SWIM_TOKEN_FILE": str(token)}) as cluster:
        yield cluster


@pytest.fixture
def client(cluster, token):
    with Client(cluster.listen, token_file=token, timeout=30) as client:
        yield client


@contextlib.contextmanager
def playing(cluster, token, cell):
    with Client(cluster.listen, token_file=token) as client, Gateway(client, cell) as gateway:
        gateway.wait_until_connected(60)
        yield Radio(gateway)


@pytest.mark.parametrize("attempt", range(20))
def test_the_newer_gateway_wins_a_takeover_and_keeps_the_cell(cluster, token, attempt):
    cell = PAPER.replace(name=f"taken-{attempt}")
    with playing(cluster, token, cell) as older:
        assert older.is_served(30)
        with playing(cluster, token, cell) as newer:
            # The older one plays on, for several times as long as it would take to reconnect.
            for _ in range(15):
                assert newer.is_served(30)
                assert not older.is_served(0.03)
                time.sleep(0.03)


def statuses(call):
    """The set of statuses that twenty calls fail with, since the proxy loses a status only sometimes."""
    found = set()
    for _ in range(20):
        with pytest.raises(ServiceError) as failure:
            call()
        found.add(failure.value.status)
    return found


@pytest.mark.parametrize("call", ["stream", "get_cell"])
def test_a_wrong_token_and_an_unknown_cell_are_told_as_such(cluster, client, tmp_path, call):
    assert statuses(lambda: getattr(client, call)("unknown")) == {"NOT_FOUND"}
    (tmp_path / "token").write_text("not-the-right-token")
    with Client(cluster.listen, token_file=tmp_path / "token") as stranger:
        assert statuses(lambda: getattr(stranger, call)("unknown")) == {"UNAUTHENTICATED"}


def test_one_client_holds_hundreds_of_streams_and_can_still_call(client):
    def open_all():
        streams = []
        for number in range(250):
            client.create_cell(PAPER.replace(name=f"many-{number}", policy="max-age"))
            streams.append(client.stream(f"many-{number}"))
        return [len(stream.decide(Report(0)).source_ids) for stream in streams]

    # A call beyond the proxy's limit would hang, and closing the client is what ends it.
    with ThreadPoolExecutor(1) as pool, client:
        assert pool.submit(open_all).result(120) == [10] * 250


def test_a_frozen_gateway_loses_its_stream_and_a_slow_one_does_not(tmp_path, built_kernels):
    def streams():
        return sum(
            float(re.search(r"^swim_streams (.*)", fetch(f"http://{each.metrics}"), re.M)[1])
            for each in cluster.replicas
        )

    with start_cluster(tmp_path, proxy_settings={"IDLE_TIMEOUT": "2s"}) as cluster:
        command = [sys.executable, "-c", SLOW_GATEWAY, cluster.listen, ROOT / "emulator/scenarios/paper.toml"]
        with Process(command, tmp_path / "gateway") as gateway:
            gateway.wait_for_output("served 30")
            assert streams() == 1
            gateway.child.send_signal(signal.SIGSTOP)
            wait_for(lambda: streams() == 0, "the stream to end", 30)
