"""Replicas that freeze or die behind HAProxy."""

import contextlib
import itertools
import signal
import time

import pytest

from scheduler import Client, Gateway, load_cell
from tests.deploy.cluster import Radio, start_cluster
from tests.deploy.processes import ROOT
from tests.deploy.shipped import container, is_serving

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, built_kernels):
    with start_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def radios(cluster, request):
    paper, radios = load_cell(ROOT / "emulator/scenarios/paper.toml"), {}
    with contextlib.ExitStack() as stack:
        for number in range(12):
            cell = paper.replace(name=f"{request.node.name[:30]}, café {number}")
            gateway = stack.enter_context(Gateway(stack.enter_context(Client(cluster.listen)), cell))
            gateway.wait_until_connected(60)
            radios[cell.name] = Radio(gateway)
        assert all(radio.is_served(30) for radio in radios.values())
        yield radios


def seconds_to_recover(radios, replica, number):
    """Signal a replica, and play all cells until its own are served again. No other cell may lose a slot meanwhile."""
    moved = replica.cells() & radios.keys()
    assert 0 < len(moved) < len(radios)
    started, waiting = time.monotonic(), set(moved)
    replica.process.child.send_signal(number)
    # A signal takes effect a moment later, and a slot that was answered in that moment would pass for a recovery.
    replica.process.wait_until_halted()
    while waiting:
        assert time.monotonic() - started < 30, f"{waiting} were never served again"
        for name, radio in radios.items():
            if name not in moved:
                assert radio.is_served(30), f"{name} lost a slot"
            elif radio.is_served(0.05):
                waiting.discard(name)
    return time.monotonic() - started


def test_the_probes_pass_on_each_replica_and_through_the_proxy(cluster):
    scheduler = container("StatefulSet", "swim-scheduler")
    probes = ("startupProbe", "readinessProbe", "livenessProbe")
    for replica, probe in itertools.product(cluster.living(), probes):
        assert is_serving(replica.listen, scheduler[probe]["grpc"].get("service", ""))
    assert is_serving(cluster.listen)


def test_each_cell_lives_on_one_replica_and_every_replica_has_some(cluster, radios):
    held = [replica.cells() & radios.keys() for replica in cluster.living()]
    assert all(held)
    assert sorted(itertools.chain(*held)) == sorted(radios)


def test_cells_leave_a_frozen_replica_and_their_calls_follow_them_once_it_is_back(cluster, radios):
    frozen = cluster.living()[0]
    left_behind = frozen.cells() & radios.keys()
    try:
        seconds = seconds_to_recover(radios, frozen, signal.SIGSTOP)
    finally:
        frozen.process.child.send_signal(signal.SIGCONT)
    print(f"served again {seconds:.3f} s after the freeze")
    assert seconds < 10  # up to 4.2 s are HAProxy's checks; the rest is room for a loaded machine

    cluster.proxy.wait_for_output(f"{frozen.name} is UP")
    with Client(cluster.listen) as client:
        for name in left_behind:
            before = client.snapshot(name).ages.tolist()
            assert radios[name].is_served(30)
            assert client.snapshot(name).ages.tolist() != before, "the snapshot is of the copy that was left behind"


def test_a_killed_replicas_cells_are_served_again_within_two_seconds_and_no_other_loses_a_slot(cluster, radios):
    killed = cluster.living()[-1]
    seconds = seconds_to_recover(radios, killed, signal.SIGKILL)
    print(f"served again {seconds:.3f} s after the kill")
    assert seconds < 2

    # Taking the replica out of the hash must not disturb anyone either.
    cluster.proxy.wait_for_output(f"{killed.name} is DOWN")
    assert all(radio.is_served(30) for radio in radios.values())
    assert radios.keys() <= set().union(*(replica.cells() for replica in cluster.living()))
