"""Each source's violations and verdict in a recording, against the emulator's count and against scripted faults."""

import csv

import numpy as np
import pandas
import pytest

from emulator.cli import app as emulator
from emulator.runs.recording import Recording
from scheduler import Assignment, Cell, ChannelType, Group, InputError, Outcome, Report
from scheduler.cli import app
from scheduler.recording.analysis import timeline
from tests.commands import invoke, invoke_json

CELL = """
[[channel_types]]
name = "band"
count = 3
[[groups]]
name = "=drives"
sources = 8
success = [0.7]
sample_period = 4
age_limit = 12.5
limit_share = "5%"
[[groups]]
name = "door"
sources = 1
success = [0.9]
age_limit = 20
limit_share = "5%"
[[groups]]
name = "others"
sources = 4
success = [0.9]
"""
CHANGES = (
    'events=[{slot=400, until=700, action="die", source_ids=[3]}, {slot=600, action="move", source_ids=[3], to="door"},'
    '{slot=800, action="update", group="=drives", weight=2}, {slot=900, action="leave", source_ids=[5]}]'
)
UNDER_THE_FIRST_SLOT = "--harq-retries", 2, "--feedback-delay", 3, "--outcome-channel-types", "false"
FAULT_SLOTS = range(100, 160)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make blocks so small that violations and retransmissions cross their edges."""
    monkeypatch.setattr(timeline, "_BLOCK_ROWS", 40)


def by_name(result):
    return {each["name"]: each for each in result["source_limits"]}


@pytest.mark.parametrize(
    "options",
    [
        ("--set", CHANGES),
        ("--sampling", "periodic", "--queue", 5, "--sample-latency", 6),
        ("--replace-every", 50, "--set", "groups.door.age_limit=4"),
        ("--harq-retries", 2, "--feedback-delay", 3),
        UNDER_THE_FIRST_SLOT,
        (*UNDER_THE_FIRST_SLOT, "--reports", "acks"),
        ("--reports", "acks", "--tdd", "DDDUUU", "--feedback-delay", 2),
        ("--feedback-jitter", 4),
    ],
    ids=lambda options: " ".join(map(str, options))[:100],
)
def test_each_sources_figures_and_verdict_are_the_emulators_own(tmp_path, options):
    (tmp_path / "cell.toml").write_text(CELL)
    run = ("run", tmp_path / "cell.toml", "--in-process", "--policy", "max-age", "--warmup", 200, *options)
    # The recorded run is the longer, so that it has every outcome of the compared slots, at its usual delay.
    invoke(emulator, *run, "--slots", 900, "--record", tmp_path / "run.mcap")
    played = invoke_json(emulator, *run, "--slots", 800)
    stretch = "--from", 200, "--to", 1000, "--violations", tmp_path / "rows.csv"
    (found,) = invoke_json(app, "recording", tmp_path / "run.mcap", *stretch)["cells"]
    assert by_name(found) == by_name(played)
    verdicts = [each["verdict"].replace("too_short", "undecided") for each in played["limits"]]
    assert [each["verdict"] for each in found["groups"]] == [*verdicts, None]
    rows = pandas.read_csv(tmp_path / "rows.csv", parse_dates=["time"])
    assert len(rows) == sum(each["violations"] for each in played["source_limits"]) > 0
    assert not found["assumes_fresh_samples"]


def record_fault(path, fault, *, sample_ages=True, **group):
    """Record a source that is granted in every slot and delivers a fresh sample, except for `fault` in FAULT_SLOTS."""
    group = Group(name="=door", source_ids=[1], success=[0.9], age_limit=10, limit_share=0.01, **group)
    outcomes = {"nack": Outcome.NACK, "not sent": Outcome.NOT_SENT}
    with Recording(path) as recording:
        recording.define(Cell(name="hall", channel_types=[ChannelType(name="band")], groups=[group]))
        feedback = {}
        for slot in range(300):
            current = fault if slot in FAULT_SLOTS else None
            if current == "silence":
                continue
            report = Report(slot, **feedback)
            if current == "barred":
                report.empty_source_ids = [1]
            if current == "outage":
                report.usable_channel_types = report.usable_instances = []
            recording.report(report)
            is_granted = current not in ("barred", "outage", "passed over", "late")
            if current == "queued":
                is_granted = slot % 2 == 0
            grants = np.array([[1], [0], [0]], np.uint64)[:, : int(is_granted)]
            recording.assignment(Assignment(slot, *grants, fallback=current == "late"), None)
            feedback = {}
            if is_granted and current != "lost":
                feedback = {"outcome_slots": [slot], "outcome_source_ids": [1]}
                feedback["outcomes"] = [outcomes.get(current, Outcome.ACK)]
                if sample_ages:
                    feedback["sample_ages"] = [slot - FAULT_SLOTS[0] + 1 if current == "repeats" else 0]
                if current == "queued":
                    feedback["sample_ages"] = [(slot - FAULT_SLOTS[0]) // 2]
    return path


def violations_of(path, *options):
    invoke(app, "recording", path, "--violations", path.with_suffix(".csv"), *options)
    return list(csv.DictReader(path.with_suffix(".csv").read_text().splitlines()))


@pytest.mark.parametrize("block_rows", [40, 50_000])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("silence", "no reports"),
        ("outage", "no usable channel"),
        ("barred", "barred"),
        ("late", "late answers"),
        ("not sent", "no new sample"),
        ("repeats", "no new sample"),
        ("nack", "transmissions failed"),
        ("lost", "no outcomes"),
        ("passed over", "not granted"),
    ],
)
def test_a_violation_has_one_row_with_its_cause(tmp_path, monkeypatch, fault, cause, block_rows):
    monkeypatch.setattr(timeline, "_BLOCK_ROWS", block_rows)
    (row,) = violations_of(record_fault(tmp_path / "hall.mcap", fault))
    # The last sample is from slot 99, and the next is delivered in slot 160.
    assert [row[key] for key in ("source", "group", "start", "length", "peak")] == ["1", "'=door", "110", "51", "61"]
    assert row["cause"] == cause


def test_deliveries_of_old_samples_do_not_end_a_violation(tmp_path):
    (row,) = violations_of(record_fault(tmp_path / "hall.mcap", "queued"))
    assert [row[key] for key in ("start", "length", "peak", "cause")] == ["120", "41", "31", "samples arrived old"]


def test_a_period_beyond_the_limit_is_the_cause_though_no_grant_was_wasted(tmp_path):
    (row,) = violations_of(record_fault(tmp_path / "hall.mcap", "passed over", sample_period=60))
    assert row["cause"] == "no new sample"


def test_a_violation_is_cut_at_the_edges_of_the_range(tmp_path):
    (row,) = violations_of(record_fault(tmp_path / "hall.mcap", "nack"), "--from", 120, "--to", 130)
    assert (row["start"], row["length"], row["peak"]) == ("120", "10", "30")


@pytest.mark.parametrize("sample_ages", [True, False])
def test_the_text_names_the_source_and_says_when_it_takes_samples_to_be_fresh(tmp_path, sample_ages):
    path = record_fault(tmp_path / "hall.mcap", "barred", sample_ages=sample_ages)
    text = " ".join(invoke(app, "recording", path).split())
    assert "=door fails 10" in text
    assert "barred" in text
    assert ("take every sample to be fresh" in text) != sample_ages


def test_limit_holds_is_null_while_a_group_is_undecided(tmp_path):
    path = record_fault(tmp_path / "hall.mcap", "nack")
    groups = [invoke_json(app, "recording", path, "--to", end)["cells"][0]["groups"][0] for end in (100, 300)]
    assert [(each["verdict"], each["limit_holds"]) for each in groups] == [("undecided", None), ("fails", False)]


def test_the_violations_need_a_file_of_their_own_which_an_error_leaves_unchanged(tmp_path):
    path = record_fault(tmp_path / "hall.mcap", "nack")
    (rows := tmp_path / "rows.csv").write_text("earlier")
    for options, message in (
        ((path,), "is the recording itself"),
        ((rows, "--csv", rows), "both --csv and --violations"),
        ((rows, "--from", 999), "no slot in that stretch"),
    ):
        with pytest.raises(InputError, match=message):
            invoke(app, "recording", path, "--violations", *options)
    assert (rows.read_text(), len(list(tmp_path.iterdir()))) == ("earlier", 2)
