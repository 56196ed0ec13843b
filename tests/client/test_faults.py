"""The same faults of real servers, on both transports."""

import threading
import time

import pytest

from scheduler import Gateway, Group, Report, ReportError
from scheduler.client.ownership import Ownership
from tests.client.gateways import connected, patiently
from tests.service.cells import Radio, ages_of, members_of, small_cell
from tests.service.servers import PATIENCE, wait_for
from tests.service.serving import refused


def test_a_frozen_scheduler_costs_no_slot_and_learns_what_was_sent(server, client, cell):
    radio = Radio(cell)
    with connected(client, cell) as gateway:
        radio.play(patiently(gateway), 10)
        with server.frozen():
            assert all(radio.step(lambda report: gateway.decide(report, 0.001)).fallback for _ in range(30))
        wait_for(lambda: not radio.step(patiently(gateway)).fallback)
    assert ages_of(client.snapshot(cell.name)) == radio.ages_before
    assert server.metric("swim_substituted_slots_total", cell=cell.name) >= 1


def test_a_new_scheduler_is_given_the_cell_its_sources_and_their_ages(start, place, transport):
    radio = Radio(cell := small_cell())
    with place.client(transport) as client, Gateway(client, cell) as gateway:
        for source in (1, 2):
            assert radio.step(patiently(gateway), left_source_ids=[source]).fallback
            radio.step(patiently(gateway), joined_source_ids=[100 + source, 3], joined_groups=[0, source % 2])
            radio.play(patiently(gateway), 20)
            server = start(*place.options).ready()
            gateway.wait_until_connected(PATIENCE)
            assert not radio.step(patiently(gateway)).fallback
            assert members_of(client.get_cell(cell.name)) == radio.members
            assert ages_of(client.snapshot(cell.name)) == radio.ages_before
            server.kill()
            wait_for(lambda: not gateway.connected)


def test_a_deleted_cell_is_created_again(client, cell):
    radio = Radio(cell)
    with connected(client, cell) as gateway:
        radio.play(patiently(gateway), 20)
        client.delete_cell(cell.name)
        radio.step(patiently(gateway))
        wait_for(lambda: not radio.step(patiently(gateway)).fallback)
    assert ages_of(client.snapshot(cell.name)) == radio.ages_before


def test_a_gateway_that_is_taken_over_stays_on_its_fallback(client, cell):
    with connected(client, cell) as old, connected(client, cell) as new:
        wait_for(lambda: not old.connected)
        with refused("ABORTED"):
            old.wait_until_connected(PATIENCE)
        with refused("ABORTED"):
            old.update(cell.replace(policy="max-age"))
        assert old.decide(Report(0), PATIENCE).fallback
        assert not new.decide(Report(0), PATIENCE).fallback


@pytest.fixture
def gate(monkeypatch):
    """While it is clear, a gateway waits before it connects. Only the gateway that came first heeds it."""
    gate, ownerships, connect = threading.Event(), [], Ownership.connect

    def gated(ownership, *arguments):
        ownerships.append(ownership)
        assert ownership is not ownerships[0] or gate.wait(PATIENCE)
        return connect(ownership, *arguments)

    monkeypatch.setattr(Ownership, "connect", gated)
    gate.set()
    return gate


def test_a_gateway_that_missed_its_takeover_takes_neither_the_cell_nor_its_definition_back(client, cell, gate):
    with connected(client, cell) as old:
        gate.clear()
        client.delete_cell(cell.name)
        wait_for(lambda: not old.connected)
        with connected(client, cell.replace(policy="max-age")) as new:
            with refused("ABORTED"):
                old.update(cell.replace(policy="max-weight"))
            gate.set()
            with refused("ABORTED"):
                old.wait_until_connected(PATIENCE)
            assert not new.decide(Report(0), PATIENCE).fallback
            assert client.get_cell(cell.name).policy == "max-age"


def test_a_gateway_closed_while_connecting_never_takes_the_cell_over(client, cell, gate):
    gate.clear()
    with client.stream(cell.name) as stream:
        before = {thread for thread in threading.enumerate() if thread.name == "gateway"}
        gateway = Gateway(client, cell.replace(policy="max-age"))
        threading.Timer(0.05, gate.set).start()
        gateway.close()
        wait_for(lambda: {thread for thread in threading.enumerate() if thread.name == "gateway"} <= before)
        assert stream.decide(Report(0)).slot == 0
    assert client.get_cell(cell.name).policy == "swim"


def test_sources_too_many_for_a_report_are_corrected_by_a_call(client, cell):
    many = cell.replace(groups=[cell.groups[0], Group(name="far", source_ids=range(100, 5100), success=(1, 1))])
    with connected(client, many) as gateway:
        assert members_of(client.get_cell(cell.name)) == members_of(many)
        assert not Radio(many).step(patiently(gateway)).fallback


def test_a_gateway_recovers_from_another_clients_slot_numbers(client, cell):
    radio = Radio(cell)
    with connected(client, cell) as gateway:
        radio.play(patiently(gateway), 10)
        client.decide(cell.name, Report(10**6))
        assert radio.step(patiently(gateway)).fallback
        wait_for(lambda: not radio.step(patiently(gateway)).fallback)
    assert ages_of(client.snapshot(cell.name)) == radio.ages_before


def test_a_stream_says_why_it_ended(client, cell):
    with refused("NOT_FOUND", "nowhere"):
        client.stream("nowhere")
    with client.stream(cell.name) as old, client.stream(cell.name) as new:
        for _ in range(2):
            with refused("ABORTED", "took over"):
                old.decide(Report(0))
        with pytest.raises(ReportError, match="has not joined"):
            new.decide(Report(0, empty_source_ids=[99]))
        assert new.decide(Report(0)).slot == 0
        client.delete_cell(cell.name)
        with refused("NOT_FOUND", "deleted"):
            new.receive()


def test_closing_a_stream_wakes_its_reader(client, cell):
    stream = client.stream(cell.name)
    threading.Timer(0.02, stream.close).start()
    with refused("CANCELLED"):
        stream.receive()


@pytest.mark.slow
def test_a_stream_queues_more_reports_than_any_buffer_holds(server, client, cell):
    strays = [0] * 2000, [2**63] * 2000, [1] * 2000
    with client.stream(cell.name) as stream:
        with server.frozen():
            for slot in range(250):
                stream.send(Report(slot, *strays))
        assert [stream.receive().slot for _ in range(250)] == list(range(250))


@pytest.mark.parametrize("transport", ["socket"])
def test_a_report_too_large_for_a_packet_is_refused_and_the_stream_stays_open(client, cell):
    with client.stream(cell.name) as stream:
        with pytest.raises(ReportError, match="spread its lists"):
            stream.send(Report(0, left_source_ids=[2**63] * 300_000))
        assert stream.decide(Report(0)).slot == 0


@pytest.mark.slow
def test_a_stream_ends_when_its_server_is_killed(start, place, transport):
    server, cell = start(*place.options).ready(), small_cell()
    with place.client(transport) as client:
        client.create_cell(cell)
        with client.stream(cell.name) as stream:
            stream.send(Report(0))
            server.kill()
            with refused("UNAVAILABLE", "no scheduler answers at"):
                [stream.decide(Report(slot)) for slot in (1, 2)]


@pytest.mark.slow
def test_a_frozen_server_is_noticed_by_pings_and_used_again_once_it_resumes(start, place, transport):
    server, radio, other = start(*place.options).ready(), Radio(small_cell()), small_cell()
    with place.client(transport) as client, connected(client, radio.cell) as gateway:
        client.create_cell(other)
        radio.play(patiently(gateway), 10)
        with client.stream(other.name) as stream, server.frozen():
            started = time.monotonic()
            assert radio.step(lambda report: gateway.decide(report, 0)).fallback
            with refused("UNAVAILABLE"):
                stream.decide(Report(0))
            wait_for(lambda: not gateway.connected)
            print(f"noticed after {time.monotonic() - started:.1f} s")
            # Long enough for openings that are given up, and which the server then finds.
            time.sleep(8)
        wait_for(lambda: not radio.step(patiently(gateway)).fallback)
        assert not any(radio.step(patiently(gateway)).fallback for _ in range(200))
        assert ages_of(client.snapshot(radio.cell.name)) == radio.ages_before


@pytest.mark.slow
def test_a_gateway_goes_on_across_a_restart_from_the_state_folder(start, place, transport, tmp_path):
    radio = Radio(small_cell())
    with place.client(transport) as client, Gateway(client, radio.cell) as gateway:
        for source in (1, 2):
            server = start(*place.options, "--state-dir", tmp_path).ready()
            wait_for(lambda: not radio.step(patiently(gateway)).fallback)
            assert members_of(client.get_cell(radio.cell.name)) == radio.members
            assert ages_of(client.snapshot(radio.cell.name)) == radio.ages_before
            assert server.stop() == 0
            radio.step(patiently(gateway), left_source_ids=[source])
            radio.play(patiently(gateway), 30)
