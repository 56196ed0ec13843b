import contextlib
import re
import resource
import shlex
import shutil
import sqlite3
from pathlib import Path

import pytest

from scheduler import Group, Outcome, Report, cli
from scheduler.service.cells.store import FILE_NAME, Store
from tests.service.cells import Radio, ages_of, as_lists, learning_cell, members_of, small_cell
from tests.service.servers import wait_for
from tests.service.serving import refused
from tests.service.states import stored_trials

CELL_FILE = """
name = "filed"
[[channel_types]]
name = "only"
count = {count}
[[groups]]
name = "all"
sources = 3
success = [0.5]
"""


def learn(client, cell, slots=55):
    with client.stream(cell.name, restart_slots=True) as stream:
        Radio(small_cell(), cell).play(stream.decide, slots)
    return client.snapshot(cell.name)


def test_acknowledged_cell_rpcs_survive_a_kill(start, tmp_path):
    server = start("--state-dir", tmp_path, "--checkpoint-seconds", 3600).ready()
    with server.client() as client:
        for name in ("kept", "updated", "deleted"):
            client.create_cell(small_cell(name))
        client.update_cell(learning_cell("updated"))
        client.delete_cell("deleted")
        server.kill()
    with start("--state-dir", tmp_path).ready().client() as client:
        assert [client.get_cell(name) for name in client.list_cells()] == [small_cell("kept"), learning_cell("updated")]


def test_what_a_checkpoint_holds_survives_a_kill(start, tmp_path):
    server = start("--state-dir", tmp_path, "--checkpoint-seconds", 0.01).ready()
    with server.client() as client:
        client.create_cell(cell := learning_cell())
        before = learn(client, cell)
        wait_for(lambda: stored_trials(tmp_path, cell.name) == before.trials.sum())
        server.kill()
    with start("--state-dir", tmp_path).ready().client() as client:
        assert client.snapshot(cell.name).trials.tolist() == before.trials.tolist()


def test_sigterm_ends_streams_cleanly_and_saves(start, tmp_path):
    server = start("--state-dir", tmp_path, "--checkpoint-seconds", 3600).ready()
    with server.client() as client:
        client.create_cell(cell := learning_cell())
        learn(client, cell)
        with client.stream(cell.name) as stream:
            stream.decide(Report(55, joined_source_ids=[77], joined_groups=[0], left_source_ids=[1]))
            before = client.snapshot(cell.name)
            assert server.stop() == 0
            with refused("UNAVAILABLE", "shutting down"):
                stream.receive()
    assert "Traceback" not in server.log
    with start("--state-dir", tmp_path).ready().client() as client:
        after = client.snapshot(cell.name)
    assert after.estimates == pytest.approx(before.estimates, rel=1e-5)
    assert as_lists(after) | {"estimates": None} == as_lists(before) | {"estimates": None}


def test_a_server_does_not_start_on_a_damaged_store(start, tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"text " * 2000)
    server = start("--state-dir", tmp_path)
    assert server.exit_code() == 2
    assert "is damaged" in server.log
    assert len(server.log.splitlines()) == 1
    assert (tmp_path / FILE_NAME).read_bytes() == b"text " * 2000


def test_two_servers_cannot_share_a_state_folder(start, tmp_path):
    start("--state-dir", tmp_path).ready()
    second = start("--state-dir", tmp_path)
    assert second.exit_code() == 2
    assert "in use by another server" in second.log


@pytest.mark.parametrize("room", [0, 20_000])
def test_a_full_disk_refuses_changes_but_does_not_stop_scheduling(start, tmp_path, room):
    server = start("--state-dir", tmp_path, "--checkpoint-seconds", 0.01).ready()
    large = small_cell(groups=[{"name": "all", "source_ids": range(5000)}])
    with server.client() as client:
        client.create_cell(cell := learning_cell())
        usual = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (room, usual[1]))
        with refused("RESOURCE_EXHAUSTED", "cannot be written"):
            client.create_cell(large)
        with refused("RESOURCE_EXHAUSTED", "cannot be written"):
            client.update_cell(large.replace(name=cell.name))
        learn(client, cell)
        wait_for(lambda: server.metric("swim_checkpoint_failures_total") > 0)
        trials = learn(client, cell).trials.sum()
        assert (client.list_cells(), client.get_cell(cell.name)) == ([cell.name], cell)

        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, usual)
        wait_for(lambda: stored_trials(tmp_path, cell.name) == trials)
        assert client.create_cell(large)
    assert server.stop() == 0
    assert server.log.count("scheduling goes on") == 1


def test_a_cell_file_overrules_the_store_only_once_it_is_edited(start, tmp_path):
    file = tmp_path / "cell.toml"
    options = file, "--state-dir", tmp_path / "state"
    seen = []
    for count in (1, 1, 2):
        file.write_text(CELL_FILE.format(count=count))
        server = start(*options).ready()
        with server.client() as client:
            cell = client.get_cell("filed")
            seen.append((cell.channel_types[0].count, cell.policy, 77 in members_of(cell)))
            client.update_cell(cell.replace(policy="max-age"))
            client.decide("filed", Report(0, joined_source_ids=[77], joined_groups=[0]))
        assert server.stop() == 0
    assert seen == [(1, "swim", False), (1, "max-age", True), (2, "swim", False)]


def test_a_renamed_channel_beside_a_store_is_refused_with_a_cure_that_works(start, tmp_path):
    (file := tmp_path / "cell.toml").write_text(CELL_FILE.format(count=1))
    assert start(file, "--state-dir", tmp_path).ready().stop() == 0
    file.write_text(CELL_FILE.format(count=1).replace("only", "renamed"))
    refusing = start(file, "--state-dir", tmp_path)
    assert refusing.exit_code() == 2
    (command,) = re.findall("start without this file, run `swim-scheduler (.+)`", refusing.log)

    server = start("--state-dir", tmp_path).ready()
    cli.app([*shlex.split(command), "--target", server.address], standalone_mode=False)
    assert server.stop() == 0
    with start(file, "--state-dir", tmp_path).ready().client() as client:
        assert client.get_cell("filed").channel_types[0].name == "renamed"


def test_a_server_opens_a_store_that_has_outgrown_its_limits(start, tmp_path):
    options = "--state-dir", tmp_path, "--max-table-mib", 1
    server = start(*options).ready()
    with server.client() as client:
        client.create_cell(learning_cell("a"))
        client.create_cell(small_cell("b"))
        client.decide("a", Report(0, joined_source_ids=range(100, 10_100), joined_groups=[0] * 10_000))
    assert server.stop() == 0
    with start(*options, "--max-cells", 1).ready().client() as client:
        assert len(client.snapshot("a").ages) == 10_007
        client.update_cell(small_cell("b", policy="max-age"))
        with refused("RESOURCE_EXHAUSTED", "--max-table-mib"):
            client.update_cell(learning_cell("b"))


def test_two_files_for_one_cell_are_refused(start, tmp_path):
    for name in ("a.toml", "b.toml"):
        (tmp_path / name).write_text(CELL_FILE.format(count=1))
    server = start(environment={"SWIM_CELLS": f"{tmp_path / 'a.toml'}:{tmp_path / 'b.toml'}"})
    assert server.exit_code() == 2
    assert "also in" in server.log


def version_of(folder):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_a_state_folder_of_version_1_opens_and_becomes_version_3_with_its_first_change(start, tmp_path):
    # Users have folders like this one, so it must never be made anew.
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "state-v1", tmp_path / "state")
    for version, duration in ((1, None), (3, 0.001), (3, None)):
        server = start("--state-dir", folder).ready()
        with server.client() as client:
            assert client.list_cells() == ["known", "learning"]
            snapshot = client.snapshot("learning")
            assert ages_of(snapshot)[77] == 40
            assert snapshot.estimates[1, 0] == pytest.approx(0.5, abs=0.1)
            assert snapshot.trials[1, 0] > 100
            if duration:
                client.update_cell(small_cell("known", slot_duration=duration))
            assert client.get_cell("known") == small_cell("known", slot_duration=None if version == 1 else 0.001)
            if version == 3 and not duration:
                assert len(client.decide("learning", Report(0))) == 3
        assert server.stop() == 0
        assert version_of(folder) == version


def test_a_state_folder_of_version_2_opens(start, tmp_path):
    # Users have folders like this one, so it must never be made anew.
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "state-v2", tmp_path / "state")
    (tmp_path / "mine.py").write_text("mine = lambda success, weights, costs, ages: ages[..., None] * success[:, None]")
    with start("--state-dir", folder, "--policy", f"{tmp_path}/mine.py:mine").ready().client() as client:
        assert client.get_cell("own") == small_cell("own", policy="own:mine")
        assert client.get_cell("learning") == learning_cell("learning").replace(slot_duration=0.001)
        assert client.snapshot("learning").estimates[1, 0] == pytest.approx(0.507, abs=0.001)


def play_sensors(client, cell, slots):
    """The sources sample every 50 slots, and always get through."""
    held, rows = {}, []
    with client.stream(cell.name, restart_slots=True) as stream:
        for slot in range(slots):
            grants, rows = stream.decide(Report(slot, *zip(*rows, strict=True))), []
            for source in grants.source_ids.tolist():
                made = slot - (slot + 7 * source) % 50
                rows.append((slot, source, Outcome.NOT_SENT if held.get(source) == made else Outcome.ACK, slot - made))
                held[source] = made


def test_learned_periods_survive_a_restart(start, tmp_path):
    cell = small_cell(groups=[Group(name="sensors", source_ids=range(100), success=(1, 1))])
    for restarted in (False, True):
        server = start("--state-dir", tmp_path).ready()
        with server.client() as client:
            client.create_cell(cell)
            play_sensors(client, cell, 60 if restarted else 600)
        assert server.stop() == 0
    with contextlib.closing(Store(tmp_path)) as store:
        periods, _, trust, *_ = store.load()[0].snapshot.sampling
    # Sixty slots show no source more than two samples, which are too few to learn a period from.
    assert periods == pytest.approx(50, abs=0.5)
    assert trust.min() > 0.5


def test_a_state_folder_of_version_3_opens(start, tmp_path):
    # Users have folders like this one, so it must never be made anew.
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "state-v3", tmp_path / "state")
    with contextlib.closing(Store(shutil.copytree(folder, tmp_path / "copy"))) as store:
        assert store.load()[0].snapshot.margins.tolist() == [-2]
    server = start("--state-dir", folder).ready()
    with server.client() as client:
        cell = client.get_cell("sensors")
        assert (cell.max_grants, cell.candidates, cell.groups[0].age_limit, cell.groups[0].limit_share) == (
            2,
            4,
            60,
            0.01,
        )
        client.decide("sensors", Report(0))
    assert server.stop() == 0
    with contextlib.closing(Store(folder)) as store:
        checkpoint = store.load()[0].snapshot
    # The stored multiplier was taken up, and raised to the least that the controller allows. A new one would be 0.
    assert (checkpoint.margins.tolist(), checkpoint.sampling[0]) == ([-1.5], pytest.approx(50, abs=0.1))
