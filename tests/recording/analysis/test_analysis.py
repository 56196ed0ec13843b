"""`swim-scheduler recording` on the emulator's recordings, held against the emulator's own figures."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer
from mcap_protobuf.decoder import DecoderFactory

from emulator.runs.recording import Recording
from scheduler import Assignment, InputError, Report
from scheduler.cli import app
from scheduler.recording import file
from scheduler.recording.analysis import timeline
from tests.commands import invoke, invoke_json
from tests.recording.recordings import WARMUP, cached_recorder
from tests.service.cells import small_cell


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return cached_recorder(tmp_path_factory)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Cut even a short recording into many blocks."""
    monkeypatch.setattr(timeline, "_BLOCK_ROWS", 2000)


def analysed(*arguments):
    """The JSON of the first cell that `swim-scheduler recording` finds."""
    return invoke_json(app, "recording", *arguments)["cells"][0]


def events(*each):
    """The options that set the scenario's events, each of which is given as the keys of an inline table."""
    return "--set", f"events=[{', '.join('{' + keys + '}' for keys in each)}]"


CHANGES = events(
    'slot=500, action="join", group="robots", sources=5',
    'slot=700, action="update", group="robots", weight=2',
    'slot=900, action="move", sources=7, to="robots"',
    'slot=1100, action="leave", sources=9',
)


@pytest.mark.parametrize(
    "scenario",
    [
        ("paper",),
        ("plant",),
        ("crowded-mac",),
        ("factory", *CHANGES),
        ("sensors", "--harq-retries", 2, "--feedback-jitter", 3),
        ("sensors", "--reports", "acks", "--tdd", "UDDS"),
        ("sensors", "--reports", "ages"),
    ],
)
def test_the_ages_are_the_emulators_own(recorded, scenario):
    path, played = recorded(*scenario)
    found = analysed(path, "--from", WARMUP)
    if "acks" in scenario:
        # A missing ACK counts as a failure only once it is overdue, so the last frame may be left out.
        assert found["slots"] >= 1496
        played = recorded(*scenario, slots=found["slots"])[1]
    assert (found["slots"], found["late_slots"], found["dropped_reports"]) == (played["slots"], 0, 0)
    assert found["total_age"] == pytest.approx(played["total_age"], rel=1e-12)
    for ours, theirs in zip([found, *found["groups"]], [played, *played["groups"]], strict=True):
        for key in ("mean_age", "p50_age", "p99_age", "p999_age", "peak_age"):
            assert ours[key] == pytest.approx(theirs[key], rel=1e-12), key
    shares = [group["above_limit"] for group in found["groups"] if group["age_limit"]]
    assert shares == pytest.approx([limit["share"] for limit in played["limits"]])
    assert [each["grants"] for each in found["channel_types"]] == [each["grants"] for each in played["channel_types"]]


def test_two_ranges_add_up_to_the_whole_in_slots_and_in_time(recorded):
    path, _ = recorded("paper")
    whole, last = analysed(path), analysed(path, "--from", 1000)
    assert (last["first_slot"], last["last_slot"]) == (1000, 1799)
    for edge in (1000, last["first_time"], last["first_time"][11:], "20ms"):
        parts = analysed(path, "--to", edge), analysed(path, "--from", edge)
        assert sum(each["total_age"] * each["slots"] for each in parts) == pytest.approx(whole["total_age"] * 1800)
    with pytest.raises(InputError, match="no slot in that stretch"):
        analysed(path, "--from", 5000)
    with pytest.raises(InputError, match="--to: cannot read"):
        analysed(path, "--to", "teatime")


def test_pandas_reads_the_rows_as_they_are(recorded, tmp_path):
    path, played = recorded("crowded-mac", "--set", 'name="=1+1, \\"hall\\""')
    invoke(app, "recording", path, "--from", WARMUP, "--csv", tmp_path / "rows.csv", "--plot", tmp_path / "plot.png")
    rows = pandas.read_csv(tmp_path / "rows.csv", parse_dates=["time"])
    assert set(rows["cell"]) == {'\'=1+1, "hall"'}
    assert set(rows["origin"]) == {"assigned", "dropped", "substitute"}
    assert (rows["late"].dtype, rows["time"].is_monotonic_increasing) == (bool, True)
    acks = rows[rows["outcome"] == "ack"].assign(generation_time=lambda acks: acks["slot"] - acks["sample_age"])
    assert (len(acks), set(acks["feedback_delay"][acks["slot"] < 1790])) == (played["channel_types"][0]["acks"], {4})
    ages = acks["slot"] - acks.groupby("source_id")["generation_time"].shift()
    assert (ages.dropna() == acks["age"][ages.notna()]).all()
    assert (tmp_path / "plot.png").stat().st_size > 20_000


@pytest.mark.parametrize(
    ("event", "cause", "channel_type"),
    [
        ('action="die", source_ids=[7]', "bad_link", None),
        ('action="dry", source_ids=[7]', "nothing_to_send", None),
        ('action="stick", source_ids=[7]', "nothing_to_send", None),
        ('action="outage", channel_type="b"', "unusable", "b"),
        ('action="fail", channel_type="b"', "failed", "b"),
    ],
)
def test_the_worst_moment_is_found_with_its_cause(recorded, tmp_path, event, cause, channel_type):
    types = "".join(f'[[channel_types]]\nname = "{name}"\n' for name in "ab")
    groups = "".join(f'[[groups]]\nname = "{p}"\nsources = 5\nsuccess = {p}\n' for p in ([0.9, 0.5], [0, 0.9]))
    (tmp_path / "cell.toml").write_text(types + groups)
    path, _ = recorded(tmp_path / "cell.toml", *events(f"slot=800, until=1200, {event}"))
    found = analysed(path)
    worst = found["worst_moments"][0]
    assert (worst["cause"], worst["channel_type"], worst["sources"]) == (cause, channel_type, 5 if channel_type else 1)
    assert (worst["first_slot"], worst["peak_age"]) == (pytest.approx(800, abs=15), found["peak_age"])
    assert [each["cause"] for each in found["troubles"]] == [cause] * bool(channel_type)
    assert "likely" in invoke(app, "recording", path)


def test_mcaps_own_tools_decode_it(recorded):
    with recorded("paper")[0].open("rb") as stream:
        reader = make_reader(stream, decoder_factories=[DecoderFactory()])
        found = [each.decoded_message for each in reader.iter_decoded_messages(topics=["/paper/assignment"])]
    assert [(each.slot, len(each.source_ids)) for each in found] == [(slot, 10) for slot in range(1800)]


def test_a_recording_of_version_1_opens():
    # Users have files like this one, so it must never be made anew.
    found = analysed(Path(__file__).parents[1] / "fixtures" / "recording-v1.mcap")
    assert (found["name"], found["slots"], found["rejected_reports"], found["restarts"]) == ("hall", 199, 1, 1)
    assert found["total_age"] == pytest.approx(28.286432)
    assert all(each["first_slot"] < 100 for each in found["worst_moments"])


def test_a_file_that_is_cut_short_opens_and_a_damaged_one_is_refused(recorded, tmp_path, monkeypatch):
    monkeypatch.setattr("emulator.runs.recording._BATCH_SECONDS", 0.001)
    content, path, slots = recorded("paper", slots=1501)[0].read_bytes(), tmp_path / "copy.mcap", []
    for length in range(len(content) // 3, len(content), len(content) // 7):
        path.write_bytes(content[:length])
        slots.append(analysed(path)["slots"])
    assert 0 < slots[0] < slots[-1] <= 1801
    place = content.index(b"zstd", len(content) // 2) + 60
    path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
    with pytest.raises(InputError, match=r"copy\.mcap: is damaged"):
        invoke(app, "recording", path, "--csv", tmp_path / "rows.csv")
    assert list(tmp_path.iterdir()) == [path]
    # A chunk's first byte lies 41 bytes before the name of its compression.
    place -= 60 + 41
    path.write_bytes(content[:place] + b"\x46" + content[place + 1 :])
    with pytest.raises(InputError, match="messages can be read"):
        analysed(path)


def test_a_folder_is_read_in_the_order_of_time_without_the_files_that_have_no_message(recorded, tmp_path):
    for name, scenario in (("z", ("paper", "--seed", 1)), ("a", ("paper", "--seed", 2))):
        (tmp_path / f"{name}.mcap").write_bytes(content := recorded(*scenario)[0].read_bytes())
    for length in (0, 8, 50):
        (tmp_path / f"{length}.mcap").write_bytes(content[:length])
    found = invoke_json(app, "recording", tmp_path)
    assert ([Path(each).stem for each in found["files"]], found["cells"][0]["slots"]) == (["z", "a"], 3600)


def test_a_range_inside_a_pause_shows_it_and_an_added_type_is_not_unusable_before(tmp_path):
    cell = small_cell("hall")
    wider = cell.replace(
        channel_types=[*cell.channel_types, {"name": "new"}],
        groups=[{**dict(group), "success": (*group.success, 0.5)} for group in cell.groups],
    )
    with Recording(path := tmp_path / "hall.mcap") as recording:
        recording.define(cell)
        for slot in (*range(100), *range(2000, 2100)):
            if slot == 2050:
                recording.define(wider)
            recording.report(Report(slot))
            recording.assignment(Assignment(slot, *np.array([[1], [1], [0]], np.uint64)), None)
    assert {each["cause"] for each in analysed(path)["troubles"]} == {"no_reports", "failed"}
    found = analysed(path, "--from", 500, "--to", 1500)
    assert (found["slots"], found["reports"], found["troubles"][0]["cause"]) == (1000, 0, "no_reports")


def test_a_foreign_or_newer_file_is_refused_with_the_reason(tmp_path, monkeypatch):
    (tmp_path / "empty.mcap").touch()
    writer = Writer(str(tmp_path / "robot.mcap"))
    writer.start()
    writer.finish()
    monkeypatch.setattr(file, "VERSION", 2)
    file.RecordingFile(tmp_path / "newer.mcap").close()
    for name, message in (
        ("empty", "not an MCAP"),
        ("robot", "another program"),
        ("newer", "upgrade"),
        ("x", "no such"),
    ):
        with pytest.raises(InputError, match=message):
            analysed(tmp_path / f"{name}.mcap")
