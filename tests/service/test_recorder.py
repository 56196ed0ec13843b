"""`serve --record`, with real processes, compared with what a gateway saw for itself."""

import os
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from scheduler import Report, ReportError, Substitution
from scheduler.cli import app
from scheduler.recording.format import Kind
from scheduler.recording.reading import entries, is_finished
from scheduler.v1.scheduler_pb2 import RecordingMark
from tests.commands import invoke_json
from tests.service.cells import Radio, small_cell, wide_cell
from tests.service.servers import frozen, wait_for


def reviewed(*arguments):
    return invoke_json(app, "recording", *arguments)["cells"][0]


def writer_of(server):
    tasks = Path(f"/proc/{server.pid}/task").iterdir()
    (pid,) = (each for task in tasks for each in (task / "children").read_text().split())
    return int(pid)


def measuring(radio, stream, slots):
    """Play slots with reports of 64 KiB that do not compress."""
    random = np.random.default_rng(radio.slot)
    for _ in range(slots):
        radio.step(stream.decide, quality_source_ids=range(1024), quality=random.random((1024, 16)))


def test_all_that_a_cell_goes_through_is_recorded(start, tmp_path):
    server, totals = start("--record", tmp_path / "record").ready(), []
    radio = Radio(cell := small_cell("../../a b/\N{SNOWMAN}"))

    def play(decide, slots, **first):
        for slot in range(slots):
            last = radio.step(decide, **first if slot == 0 else {})
            totals.append(sum(age * cell.groups[radio.members[each]].weight for each, age in radio.ages_before.items()))
        return last

    with server.client() as client, server.client(socket=server.socket) as local:
        client.create_cell(cell)
        with client.stream(cell.name) as stream:
            last = play(stream.decide, 50)
            stream.decide(Report(49))
            with pytest.raises(ReportError):
                stream.decide(Report(50, empty_source_ids=[999]))
            late = Substitution(49, last.source_ids, last.channel_types)
            play(stream.decide, 50, joined_source_ids=[77], joined_groups=[0], substitutions=[late])
        cell = cell.replace(groups=[{**dict(group), "weight": 3} for group in cell.groups])
        client.update_cell(cell, keep_sources=True)
        with local.stream(cell.name) as stream:
            play(stream.decide, 50)
        play(lambda report: client.decide(cell.name, report), 11)
        client.delete_cell(cell.name)
    assert server.stop() == 0
    (file,) = (each for each in tmp_path.rglob("*") if each.is_file())
    found = reviewed(file.parent)
    # The outcomes of the last slot never came.
    assert (found["name"], found["slots"], found["late_slots"], found["rejected_reports"]) == (cell.name, 160, 1, 1)
    assert found["total_age"] == pytest.approx(np.mean(totals[:160]), rel=1e-12)
    assert is_finished(file)


@pytest.mark.slow
def test_files_rotate_each_opens_alone_and_only_our_own_are_removed(start, tmp_path):
    foreign = [tmp_path / name for name in ("notes.txt", "swim-000000-20200101T000000Z.mcap")]
    for each in foreign:
        each.write_bytes(bytes(2**22))
    server = start("--record", tmp_path, "--record-file-mib", 1, "--record-total-mib", 3).ready()
    radio, totals = Radio(cell := wide_cell(1024, 16)), {}
    with server.client(socket=server.socket) as client:
        client.create_cell(cell)
        with client.stream(cell.name) as stream:
            while not list(tmp_path.glob("swim-000006-*")):
                measuring(radio, stream, 1)
                totals[radio.slot - 1] = sum(radio.ages_before.values())
                # A quarter of a second's slots must be a small part of a file.
                time.sleep(0.1)
    assert server.stop() == 0
    assert all(each.stat().st_size == 2**22 for each in foreign)
    foreign[1].unlink()
    files = sorted(tmp_path.glob("*.mcap"))
    sizes = [each.stat().st_size for each in files]
    assert (files[0].name > "swim-000002", max(sizes) <= 2**20, sum(sizes) <= 3 * 2**20) == (True, True, True)
    for found in map(reviewed, (files[1], tmp_path)):
        expected = [totals[slot] for slot in range(found["first_slot"], found["last_slot"] + 1)]
        assert found["total_age"] == pytest.approx(np.mean(expected), rel=1e-12)
    assert found["first_slot"] < reviewed(files[1])["first_slot"] < found["last_slot"]


@pytest.mark.parametrize("both", [False, True])
def test_what_was_played_opens_after_a_kill(start, tmp_path, both):
    server, radio = start("--record", tmp_path).ready(), Radio(cell := small_cell())
    (file,), writer = tmp_path.iterdir(), writer_of(server)
    with server.client() as client:
        client.create_cell(cell)
        with client.stream(cell.name) as stream:
            radio.play(stream.decide, 200)
    wait_for(lambda: sum(entry.kind == Kind.ASSIGNMENT for entry in entries(file)) == 200)
    if both:
        os.kill(writer, signal.SIGKILL)
    server.kill()
    assert (reviewed(file)["slots"], is_finished(file)) == (199, not both)


@pytest.mark.parametrize("fault", ["slow", "full", "killed"])
def test_slots_go_on_without_the_disk_and_what_is_missing_is_counted_logged_and_marked(start, tmp_path, fault):
    server, radio = start("--record", tmp_path).ready(), Radio(cell := wide_cell(1024, 16))
    writer, usual = writer_of(server), resource.getrlimit(resource.RLIMIT_FSIZE)
    with server.client(socket=server.socket) as client:
        client.create_cell(cell)
        with client.stream(cell.name) as stream:
            if fault == "slow":
                with frozen(writer):
                    measuring(radio, stream, 600)
            else:
                resource.prlimit(writer, resource.RLIMIT_FSIZE, (50, usual[1]))
                measuring(radio, stream, 20)
                wait_for(lambda: "File too large" in server.log)
                if fault == "killed":
                    os.kill(writer, signal.SIGKILL)
                else:
                    resource.prlimit(writer, resource.RLIMIT_FSIZE, usual)
            wait_for(lambda: radio.play(stream.decide, 1) and "recording goes on" in server.log)
            radio.play(stream.decide, 50)
    dropped = server.metric("swim_recording_dropped_reports_total")
    assert server.stop() == 0
    found = reviewed(tmp_path)
    assert "reports are missing from the recording" in server.log
    assert found["dropped_reports"] == dropped > 0
    # The last slot before a gap, and before the end, has no outcomes. Both halves of the capture buffer
    # may overflow, which makes two gaps.
    marks = (each.message for file in tmp_path.glob("*.mcap") for each in entries(file) if each.kind == Kind.MARK)
    gaps = sum(RecordingMark.FromString(mark).dropped_reports > 0 for mark in marks)
    assert radio.slot - 1 - gaps <= found["reports"] + dropped < radio.slot


def test_two_servers_cannot_share_a_folder(start, tmp_path):
    start("--record", tmp_path).ready()
    second = start("--record", tmp_path)
    assert second.exit_code() == 2
    assert "another server records there" in second.log
