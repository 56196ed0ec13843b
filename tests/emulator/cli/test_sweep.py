"""`compare --sweep`."""

import csv

import pytest
from matplotlib.image import imread

from emulator.cli import app
from emulator.runs import compare
from emulator.scenarios.overrides import swept_values
from scheduler import InputError
from tests.commands import invoke, invoke_json

SHORT = "--policies", "swim", "--seeds", 2, "--slots", 50, "--warmup", 0


def test_a_sweep_names_the_least_value_that_holds_and_writes_each_value_and_policy(tmp_path):
    (cell := tmp_path / "cell.toml").write_text(
        '[[channel_types]]\nname = "band"\n'
        '[[groups]]\nname = "a"\nsources = 12\nsuccess = [1]\nage_limit = 4\nlimit_share = "1%"'
    )
    command = "compare", cell, "--policies", "max-age,round-robin", "--seeds", 2, "--slots", 500, "--warmup", 50
    command += "--sweep", "channel_types.band.count=12,2-4"
    sweep = invoke_json(app, *command, "--csv", tmp_path / "out.csv", "--plot", tmp_path / "out.png")
    assert sweep["values"] == ["2", "3", "4", "12"]
    assert [(each["least"], each["holds_at"]) for each in sweep["holding"]] == [("3", ["3", "4", "12"])] * 2
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [(row["value"], row["policy"], row["verdict[a]"]) for row in rows[1:3]] == [
        ("2", "round-robin", "fails"),
        ("3", "max-age", "holds"),
    ]
    assert imread(tmp_path / "out.png").std() > 0
    assert "round-robin: the least value shown to hold every limit is 3." in invoke(app, *command)


@pytest.mark.parametrize(
    "sweep", ["tdd=DU,U", "slot_duration=1ms,.5ms", "groups.drives.age_limit=12ms,none", "groups.drives.sources=0,3"]
)
def test_each_point_is_the_comparison_that_set_gives(sweep, tmp_path):
    files = "--plot", tmp_path / "out.pdf", "--csv", tmp_path / "out.csv"
    swept = invoke_json(app, "compare", "plant", *SHORT, "--sweep", sweep, *files)
    setting = f"{swept['key']}={swept['values'][-1]}"
    assert swept["comparisons"][-1] == invoke_json(app, "compare", "plant", *SHORT, "--set", setting)
    assert "nan" not in invoke(app, "compare", "plant", *SHORT, "--sweep", sweep)


def test_a_bad_value_is_found_before_any_is_run(monkeypatch):
    monkeypatch.delattr(compare, "run_in_process")
    with pytest.raises(InputError, match=r"at '2\.2ms' of the sweep: .*write 2ms or 2\.5ms"):
        invoke(app, "compare", "plant", "--sweep", "feedback_delay=1ms,2.2ms")


def test_a_value_may_be_a_list():
    assert swept_values("groups.a.success=[0.9, 0.8], [1,1]") == ("groups.a.success", ["[0.9, 0.8]", "[1,1]"])
