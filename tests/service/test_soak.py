"""Everything at once against one server: it never dies, no counter falls, and it opens its store again.

SWIM_TEST_SOAK_SECONDS sets the least duration. After each step, a thread rests for SWIM_TEST_SOAK_REST times as long
as the step took. `pytest -s` shows the figures.

Memory is read between rounds of work, since under load it swings by more than a short run leaks.
"""

import collections
import contextlib
import itertools
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from scheduler import Report
from scheduler.v1 import scheduler_pb2 as pb
from scheduler.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.service.cells import Radio, learning_cell, members_of, small_cell, wide_cell
from tests.service.peers import GrpcPeer, SocketPeer
from tests.service.serving import plain_channel

SECONDS = float(os.environ.get("SWIM_TEST_SOAK_SECONDS", "3"))
REST = float(os.environ.get("SWIM_TEST_SOAK_REST", "0"))
# The least work is counted in steps and not in seconds, so that a slow machine leaks as much as a quick one.
ROUNDS = 10
STEPS = 2  # of each kind of work, in each round
# A server without a leak grows by up to 6 MiB as its heaps fill. One that kept its deleted cells would grow by over 30.
MAX_GROWTH_MIB = 15

# Each of these generators yields after every step.


def slots(server, cell, kind):
    """A gateway whose sources come and go and are measured, which now and then errs or reconnects."""
    radio, rng, guest = Radio(small_cell(), cell), random.Random(0), 1000
    while True:
        with contextlib.closing(kind(server).open(cell.name)) as peer:
            radio.step(peer.decide, joined_source_ids=[guest], joined_groups=[0])
            for _ in range(20):
                radio.play(peer.decide, 10)
                radio.step(peer.decide, quality_source_ids=[1], quality=[[rng.random(), rng.random()]])
                assert peer.ask(b"\x1a\x7f" + rng.randbytes(20)).HasField("rejection")
                yield
            radio.step(peer.decide, left_source_ids=[guest])
        guest += 1


def wide_slots(server, cell):
    with contextlib.closing(SocketPeer(server).open(cell.name)) as peer:
        for slot in itertools.count():
            assert len(peer.decide(Report(slot)))
            yield


def growth(server, client):
    for number in itertools.count():
        client.create_cell(cell := learning_cell(f"brief-{number}").replace(wait_for_refresh=False, epoch_slots=1))
        with contextlib.closing((SocketPeer, GrpcPeer)[number % 2](server).open(cell.name)) as peer:
            peer.decide(Report(0, joined_source_ids=range(100, 3100), joined_groups=[number % 3 > 0] * 3000))
            peer.decide(Report(1))
            client.delete_cell(cell.name)
            assert peer.ending().status == "NOT_FOUND"
        yield


def updates(client, cells):
    for policy, cell in itertools.cycle(itertools.product(["max-weight", "round-robin", "swim"], cells)):
        client.update_cell(cell.replace(policy=policy), keep_sources=True)
        yield


def reading(server, client, cells):
    with plain_channel(server) as channel:
        for cell in itertools.cycle(cells):
            snapshot = client.snapshot(cell.name)
            assert set(members_of(cell)) <= set(snapshot.source_ids.tolist())
            for name in ("", cell.name):
                assert SchedulerServiceStub(channel).GetStatus(pb.GetStatusRequest(name=name)).cells
            yield


def scrapes(server):
    before = {}
    while True:
        samples = (line.rpartition(" ") for line in server.metrics().splitlines() if not line.startswith("#"))
        now = {series: float(value) for series, _, value in samples}
        counters = [series for series in now if series.partition("{")[0].endswith(("_total", "_bucket", "_sum"))]
        assert len(counters) > 100
        assert [series for series in counters if now[series] < before.get(series, 0)] == []
        before = now
        yield


def test_a_server_survives_everything_at_once(start, tmp_path):
    options = "--state-dir", tmp_path, "--checkpoint-seconds", 0.05
    server, memory, steps = start(*options).ready(), [], collections.Counter()
    small = [learning_cell().replace(wait_for_refresh=waits) for waits in (False, False, True, True)]
    cells = [*small, wide := wide_cell(20_000, 4).replace(wait_for_refresh=False)]

    def keep_at(work, done):
        """Take steps of this work until the slowest work has done its steps too."""
        try:
            while min(done.values()) < STEPS:
                started = time.monotonic()
                next(work)
                done[work] += 1
                steps[work.__name__] += 1
                time.sleep(REST * (time.monotonic() - started))
        finally:
            # The others must not wait for one that failed.
            done[work] = STEPS

    with server.client() as client:
        for cell in cells:
            client.create_cell(cell)
        works = [slots(server, cell, kind) for cell, kind in zip(small, [SocketPeer, GrpcPeer] * 2, strict=True)]
        works += wide_slots(server, wide), growth(server, client), updates(client, cells)
        works += reading(server, client, cells), scrapes(server), scrapes(server)
        deadline = time.monotonic() + SECONDS
        with contextlib.ExitStack() as stack, ThreadPoolExecutor(len(works)) as pool:
            for work in works:
                stack.callback(work.close)
            while len(memory) < ROUNDS or time.monotonic() < deadline:
                list(pool.map(keep_at, works, itertools.repeat(dict.fromkeys(works, 0))))
                memory.append(server.metric("process_resident_memory_bytes") / 2**20)
        before = [client.get_cell(cell.name) for cell in cells]
    assert server.stop() == 0
    assert "Traceback" not in server.log
    with start(*options).ready().client() as client:
        assert [client.get_cell(name) for name in client.list_cells()] == sorted(before, key=lambda cell: cell.name)

    fifths = [float(np.median(part)) for part in np.array_split(memory, 5)]
    print(f"\nsteps: {dict(steps)}; MiB resident in each fifth of the run: {[round(each) for each in fifths]}")
    assert fifths[4] - fifths[1] < MAX_GROWTH_MIB
