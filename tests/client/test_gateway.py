import math
import queue
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from scheduler import ChannelType, Engine, Gateway, Group, InputError, Report, ReportError, Substitution
from tests.client.gateways import connected, patiently
from tests.service.cells import Radio, ages_of, assert_feasible, members_of, small_cell
from tests.service.servers import PATIENCE, wait_for
from tests.service.serving import refused


def test_a_gateway_creates_its_cell_and_passes_on_the_schedulers_answers(client):
    cell = small_cell()
    with connected(client, cell) as gateway:
        assert Radio(cell).play(patiently(gateway), 60) == Radio(cell).play(Engine(cell).decide, 60)


def test_reports_can_be_submitted_many_slots_ahead(client, cell):
    answered = []
    with connected(client, cell, on_answer=answered.append) as gateway:
        for slot in range(40):
            if slot < 30:
                gateway.submit(Report(slot))
            if slot >= 10:
                assignment = gateway.collect(slot - 10, PATIENCE)
                assert (assignment.slot, assignment.fallback) == (slot - 10, False)
    assert answered == list(range(30))


def test_a_gateway_corrects_a_cell_that_differs_from_its_own(client):
    cell = small_cell()
    stale = [Group(name="gone", source_ids=(1, 500)), Group(name="near", source_ids=(10, 501))]
    client.create_cell(cell.replace(policy="max-age", groups=stale))
    client.decide(cell.name, Report(10**9))
    with connected(client, cell) as gateway:
        assert not Radio(cell).step(patiently(gateway)).fallback
    theirs = client.get_cell(cell.name)
    assert (theirs.policy, members_of(theirs)) == ("swim", members_of(cell))


def test_a_cell_that_cannot_be_corrected_is_reported_and_left_to_its_stream(client, cell):
    with client.stream(cell.name) as stream:
        with Gateway(client, cell.replace(channel_types=cell.channel_types[::-1])) as gateway:
            with pytest.raises(InputError, match="channel types must stay"):
                gateway.wait_until_connected(PATIENCE)
            assert gateway.decide(Report(0), PATIENCE).fallback
        assert stream.decide(Report(0)).slot == 0


def test_an_update_reaches_the_scheduler_and_the_fallback(server, client, cell):
    types = [ChannelType(name="low", count=5), ChannelType(name="high", count=0)]
    changed = cell.replace(channel_types=types, groups=[*cell.groups, Group(name="new", success=(1, 1))])
    members = members_of(cell) | {77: 2}
    with connected(client, cell) as gateway:
        with pytest.raises(InputError, match="names and order"):
            gateway.update(cell.replace(groups=cell.groups[::-1]))
        gateway.update(changed)
        answer = gateway.decide(Report(0, joined_source_ids=[77], joined_groups=[2]), PATIENCE)
        with server.frozen():
            fallback = gateway.decide(Report(1), 0)
    for slot, assignment in enumerate((answer, fallback)):
        assert (len(assignment), assignment.fallback) == (5, bool(slot))
        assert_feasible(assignment, changed, Report(slot), members)


def test_a_bad_report_raises_and_changes_nothing(client, cell):
    with connected(client, cell) as gateway:
        gateway.decide(Report(5), PATIENCE)
        for parts in (
            {"slot": 5},
            {"slot": -1},
            {"outcome_slots": [5], "outcome_source_ids": [1], "outcomes": [0]},
            {"outcome_slots": [5]},
            {"age_source_ids": [1], "ages": [0]},
            {"age_source_ids": [1], "ages": [1.5]},
            {"age_source_ids": [55], "ages": [1]},
            {"age_source_ids": [1], "ages": [1], "ages_slot": 7},
            {"joined_source_ids": [55], "joined_groups": [2]},
            {"joined_source_ids": [55, 55], "joined_groups": [0, 1]},
            {"empty_source_ids": [55]},
            {"usable_channel_types": [1], "usable_instances": [1]},
            {"usable_channel_types": [0, 0], "usable_instances": [1, 1]},
            {"quality_source_ids": [1], "quality": [[3.0, 4.0]], "quality_slot": 7},
            {"substitutions": [Substitution(5, [], [])]},
        ):
            with pytest.raises(ReportError):
                gateway.submit(Report(**{"slot": 6, "left_source_ids": [2]} | parts))
        assert not gateway.decide(Report(6, empty_source_ids=[2]), PATIENCE).fallback


def test_a_gateway_can_restart_its_numbering(client, cell):
    with connected(client, cell) as gateway:
        gateway.decide(Report(9000, age_source_ids=[1], ages=[50]), PATIENCE)
        assert not gateway.decide(Report(0), PATIENCE, restart_slots=True).fallback
    assert ages_of(client.snapshot(cell.name))[1] == 51


def test_an_answer_is_dated_by_its_arrival_and_not_by_its_collection(client, transport, cell):
    with connected(client, cell) as gateway:
        gateway.decide(Report(0), PATIENCE)
        for slot, late in ((1, False), (2, True)):
            before = time.monotonic()
            gateway.submit(Report(slot))
            wait_for(lambda slot=slot: client.status(cell.name).cells[0].last_slot == slot)
            client.list_cells()
            after = time.monotonic()
            time.sleep(0.02)
            assignment = gateway.collect(slot, PATIENCE, arrived_by=before if late else math.inf)
            assert assignment.fallback == late
            assert before < gateway.answered_at < (after if transport == "socket" else math.inf)


def test_one_thread_may_submit_while_another_collects(client, cell):
    submitted = queue.SimpleQueue()
    with connected(client, cell) as gateway, ThreadPoolExecutor(1) as pool:
        fallbacks = pool.submit(
            lambda: [gateway.collect(slot, PATIENCE).fallback for slot in iter(submitted.get, None)]
        )
        for slot in range(400):
            gateway.submit(Report(slot))
            submitted.put(slot)
        submitted.put(None)
        assert fallbacks.result() == [False] * 400


def test_a_callback_that_fails_does_not_stop_the_answers(client, cell, caplog):
    with connected(client, cell, on_answer=lambda slot: 1 / 0) as gateway:
        assert not gateway.decide(Report(0), PATIENCE).fallback
    assert "ZeroDivisionError" in caplog.text


def test_numpy_numbers_serve_in_a_report(client, cell):
    with connected(client, cell) as gateway:
        for slot in np.arange(3, dtype=np.uint64):
            report = Report(slot, age_source_ids=np.array([1], np.int32), ages=[np.int64(9)], ages_slot=np.int16(0))
            assert not gateway.decide(report, PATIENCE).fallback
    assert ages_of(client.snapshot(cell.name))[1] == 11


def test_only_a_submitted_slot_is_collected_and_only_a_collected_one_substituted(client, cell):
    with connected(client, cell) as gateway:
        gateway.submit(Report(0))
        with pytest.raises(InputError, match="not submitted"):
            gateway.collect(1)
        with pytest.raises(InputError, match="not collected"):
            gateway.substitute(Substitution(0, [], []))


def test_no_thread_outlives_streams_and_gateways(server, transport, cell):
    before = set(threading.enumerate())
    with server.place.client(transport) as client:
        for slot in range(5):
            with refused("NOT_FOUND"):
                client.stream("nowhere")
            taken_over = client.stream(cell.name)
            with connected(client, cell) as gateway:
                gateway.decide(Report(slot), PATIENCE)
            del taken_over
        assert wait_for(lambda: set(threading.enumerate()) <= before)


def test_a_gateway_whose_client_was_closed_falls_back_and_says_why(server, transport, cell):
    client = server.place.client(transport)
    with connected(client, cell) as gateway:
        client.close()
        with refused("CANCELLED", "closed"):
            client.list_cells()
        with refused("CANCELLED", "closed"):
            client.stream(cell.name)
        assert gateway.decide(Report(0), PATIENCE).fallback


def test_importing_the_client_does_not_import_numba():
    code = "import sys; from scheduler import Client, Gateway, SlotUnwrapper, Stream; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=PATIENCE) == "False\n"
