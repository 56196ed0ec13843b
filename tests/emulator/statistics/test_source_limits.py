"""Each source's time above its limit and its verdict, on schedules whose ages are known."""

import csv

import numpy as np
import pytest
from typer.testing import CliRunner

from emulator.cli import app
from emulator.radio.uplink import Uplink
from emulator.statistics.ages import ages_of, distribution_of
from emulator.statistics.feasibility import least_shares
from emulator.statistics.verdicts import judge_cells, judge_seeds, limit_counts_of
from scheduler import InputError
from scheduler.engine.limits.verdict import Verdict
from tests.commands import invoke, invoke_json
from tests.emulator.scenarios import grants, play, scenario_of, small_cell

HOLDS, UNDECIDED, FAILS = Verdict
VEHICLES = """
slot_duration = "0.5ms"
[[channel_types]]
name = "band"
count = 24
[[groups]]
name = "=agv"
sources = 24
success = [1]
age_limit = 10
limit_share = "2%"
[[emulator.events]]
slot = 1000
until = 1200
action = "die"
source_ids = [7]
"""


@pytest.fixture
def vehicles(tmp_path):
    (tmp_path / "vehicles.toml").write_text(VEHICLES)
    return tmp_path / "vehicles.toml", "--slots", 3000, "--warmup", 100


def paused(slots, *pauses, cell=None, warmup=0, **radio):
    """Play a cell in which every source delivers in every slot, except source 0 in the `pauses`. Returns its uplink."""
    cell = cell or small_cell((1,), sources=2, counts=(2,), age_limit=10, limit_share=0.02)
    uplink = Uplink(scenario_of(cell, **radio), 0, warmup, slots)
    for slot in range(warmup + slots):
        uplink.world.advance(slot)
        uplink.report(slot)
        sources = uplink.world.air.sources
        present = sources["id"][sources["left"] > slot].tolist()
        is_paused = any(slot in pause for pause in pauses)
        sending = [source for source in present if source != 0 or not is_paused]
        uplink.transmit(slot, grants(slot, *((source, 0, place) for place, source in enumerate(sending))))
    return uplink


def test_violations_are_counted_for_each_source_after_the_warmup():
    # A pause of n slots takes the age to n + 1, which is n − 9 slots above the limit.
    pauses = range(20, 50), range(90, 105), range(300, 312), range(500, 509), range(1080, 1200)
    uplink = paused(1000, *pauses, warmup=100)
    lengths = np.array([6, 3, 10])
    assert uplink.world.tallies()["tally"].tolist() == [(1000, 19, 3, lengths @ lengths, 10), (1000, 0, 0, 0, 0)]
    assert ages_of(uplink).judgement.source_limits[0].figures == (1000, 0.019, 3, 10, 1000 / 3)


def test_a_source_that_moves_or_leaves_keeps_what_was_counted_in_each_group():
    cell = small_cell((1,), sources=2, counts=(2,), age_limit=10)
    cell = cell.replace(groups=[*cell.groups, {"name": "b", "success": [1], "age_limit": 20}])
    events = [
        {"slot": 130, "action": "move", "source_ids": [0], "to": "b"},
        {"slot": 250, "action": "leave", "source_ids": [1]},
    ]
    found = ages_of(paused(400, range(100, 150), cell=cell, events=events)).judgement.source_limits
    counted = {each.name: (each.figures.watched_slots, each.figures.longest_violation) for each in found}
    assert counted == {"a #0": (130, 20), "b": (270, 21), "a #1": (250, 0)}


def test_sources_that_come_and_go_do_not_keep_their_group_undecided_nor_hide_a_failure():
    judgement = ages_of(paused(2000, replace_every=20)).judgement
    assert (judgement.verdict, judgement.source_limits[0].verdict) == ("holds", UNDECIDED)
    events = [
        {"slot": 200, "action": "leave", "source_ids": [0]},
        {"slot": 200, "action": "join", "group": "a", "sources": 1},
    ]
    assert ages_of(paused(20_000, range(100, 200), events=events)).judgement.verdict == "fails"


def test_a_source_that_fails_with_one_seed_does_not_hold_on_the_mean_of_all():
    good, bad = paused(2000), paused(2000, range(100, 300))
    runs = [limit_counts_of(bad), *[limit_counts_of(good)] * 49]
    (limit,), sources = judge_seeds(good.world.cell, runs, distribution_of(good))
    assert (limit.verdict, [each.verdict for each in sources]) == ("too_short", [UNDECIDED, HOLDS])
    assert sources[0].figures.watched_slots == 100_000


def test_the_recommended_length_treats_a_slight_excess_of_one_source_as_noise():
    (limit,) = ages_of(paused(2000, range(100, 130), range(500, 529))).judgement.limits
    assert (limit.verdict, limit.worst_share) == ("too_short", 41 / 2000)
    assert limit.slots_needed < 100_000


def test_the_cells_of_a_load_are_judged_separately():
    good, bad = paused(2000), paused(2000, range(100, 300))
    verdict, sources = judge_cells(good.world.cell, [limit_counts_of(each) for each in (good, bad, good)])
    assert (verdict, sources[0].name, len(sources)) == ("fails", "a #0 in cell 1", 6)


def test_a_fade_is_allowed_for_though_none_has_been_seen():
    cell = small_cell((1,), sources=2, counts=(2,), age_limit=100, limit_share=0.05)
    assert ages_of(paused(2000, cell=cell)).judgement.verdict == "holds"
    assert ages_of(paused(2000, cell=cell, fading_slots=500)).judgement.verdict == "too_short"


def test_one_silent_source_fails_its_group_and_is_named(vehicles, tmp_path):
    command = "run", *vehicles, "--in-process", "--limits-csv", tmp_path / "sources.csv"
    checked = CliRunner().invoke(app, [*map(str, command), "--check"])
    assert (checked.exit_code, "=agv #7" in checked.stdout) == (3, True)
    assert "the limit fails for =agv #7\n" in checked.stderr
    run = invoke_json(app, *command)
    (limit,) = run["limits"]
    assert (limit["verdict"], limit["worst_source_id"], limit["infeasible"]) == ("fails", 7, False)
    assert limit["share"] < limit["limit_share"] < limit["worst_share"]
    assert [each["verdict"] for each in run["source_limits"]] == ["fails"] + ["holds"] * 23
    rows = list(csv.DictReader((tmp_path / "sources.csv").read_text().splitlines()))
    assert (len(rows), rows[0]["name"], rows[0]["violations"]) == (24, "'=agv #7", "1")
    assert rows[-1]["mean_time_between_violations"] == ""


def test_a_comparison_and_a_sweep_name_the_source_too(vehicles, tmp_path):
    command = "compare", *vehicles, "--policies", "round-robin", "--seeds", 2, "--limits-csv", tmp_path / "sources.csv"
    assert "=agv #7" in invoke(app, *command, "--plot", tmp_path / "plot.png")
    assert "fails: =agv #7" in invoke(app, *command, "--sweep", "channel_types.band.count=12,24")
    rows = csv.DictReader((tmp_path / "sources.csv").read_text().splitlines())
    failing = [(row["value"], row["policy"], row["source_id"]) for row in rows if row["verdict"] == "fails"]
    assert failing == [("12", "round-robin", "7"), ("24", "round-robin", "7")]


def test_a_file_of_sources_needs_limits_and_a_name_of_its_own(tmp_path):
    with pytest.raises(InputError, match="--limits-csv needs a group with an age_limit"):
        invoke(app, "run", "paper", "--limits-csv", tmp_path / "out.csv")
    with pytest.raises(InputError, match="both --csv and --limits-csv"):
        invoke(app, "compare", "plant", "--limits-csv", tmp_path / "out.csv", "--csv", tmp_path / "out.csv")


@pytest.mark.parametrize(
    ("radio", "expected"),
    [
        ({}, 0.45**7),
        ({"sample_latency": 2}, 0.45**5),
        ({"sample_latency": 9}, 1),
        ({"sample_period": 2}, (0.45**7 + 0.45**6) / 2),
        ({"fading_slots": 5}, (0.45 * 0.8) ** 7),
        ({"events": [{"slot": 5, "action": "drift", "success": [0.9, 0]}]}, 0.1**7),
    ],
    ids=str,
)
def test_the_best_possible_share_is_that_of_a_source_that_sends_in_every_slot(radio, expected):
    uplink, _ = play(scenario_of(small_cell((0.55, 0.2), sources=1, age_limit=7), **radio), 10)
    assert least_shares(uplink) == pytest.approx([expected])


def test_an_infeasible_limit_is_called_so_with_the_best_possible_share(vehicles):
    vehicles[0].write_text(VEHICLES.replace("[1]", "[0.55]").replace("= 10\n", "= 7\n").replace("2%", "0.1%"))
    text = " ".join(invoke(app, "run", vehicles[0], "--in-process", "--slots", 50, "--warmup", 0).split())
    assert "The limit of =agv is infeasible" in text
    assert "infeasible: 0.374% at best" in text
    assert "best possible share of time above it is 0.374% or more, and 0.1% is allowed" in text
