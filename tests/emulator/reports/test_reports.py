"""`compare`, `reproduce` and the files that they write."""

import csv

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from emulator.cli import app
from tests.commands import SCENARIOS, invoke, invoke_json


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_comparison_summarises_the_runs_of_its_seeds(tmp_path):
    length = "--slots", 500, "--warmup", 50
    files = "--csv", tmp_path / "new" / "out.csv", "--plot", tmp_path / "out.png"
    swim, max_age = invoke_json(app, "compare", "factory", "--policies", "swim,max-age", "--seeds", 3, *length, *files)[
        "policies"
    ]
    ages = [
        invoke_json(app, "run", "factory", "--in-process", "--seed", seed, *length)["total_age"] for seed in range(3)
    ]
    low, high = stats.t.interval(0.95, 2, np.mean(ages), stats.sem(ages))
    assert (swim["total_age"], swim["total_age_ci"]) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert max_age["difference"] == pytest.approx(max_age["total_age"] - swim["total_age"])
    rows = read_csv(tmp_path / "new" / "out.csv")
    assert [float(row["mean_age[robots]"]) for row in rows] == [
        each["groups"][0]["mean_age"] for each in (swim, max_age)
    ]
    assert imread(tmp_path / "out.png").std() > 0


def test_names_stay_text_in_tables_plots_and_csv(tmp_path):
    names = {"robots": "=1+1", "conveyors": "[bold]x[/red]", "licensed": r"$\\frac$", "shared-a": "_é"}
    text = (SCENARIOS / "factory.toml").read_text()
    for old, new in names.items():
        text = text.replace(old, new)
    (cell := tmp_path / "cell.toml").write_text(text, encoding="utf-8")
    printed = invoke(app, "run", cell, "--in-process", "--slots", 100, "--plot", tmp_path / "run.svg")
    assert "[bold]x[/red]" in printed
    assert r"$\frac$" in printed
    assert "_é" in (tmp_path / "run.svg").read_text(encoding="utf-8")
    invoke(app, "compare", cell, "--policies", "swim", "--seeds", 2, "--slots", 10, "--csv", tmp_path / "out.csv")
    assert "mean_age[=1+1]" in read_csv(tmp_path / "out.csv")[0]
    invoke(app, "run", cell, "--in-process", "--slots", 10, "--set", "name==1+1", "--csv", tmp_path / "run.csv")
    (row,) = read_csv(tmp_path / "run.csv")
    assert "mean_age[=1+1]" in row
    assert "=1+1" not in row.values()


def test_values_that_do_not_exist_are_dashes_and_still_plot(tmp_path):
    events = "[[emulator.events]]\nslot = 5\naction = 'leave'\nsources = 92"
    (cell := tmp_path / "cell.toml").write_text((SCENARIOS / "factory.toml").read_text() + events)
    for command in (["run", "--in-process"], ["compare", "--seeds", 2, "--policies", "swim"]):
        assert "nan" not in invoke(app, *command, cell, "--slots", 50, "--plot", tmp_path / f"{command[0]}.png")
        assert imread(tmp_path / f"{command[0]}.png").std() > 0


@pytest.mark.slow
def test_reproduce_makes_every_figure_and_its_data_agrees_with_the_claims(tmp_path):
    claims = {
        each["claim"]: each for each in invoke_json(app, "reproduce", "--out", tmp_path, "--slots", 500)["claims"]
    }
    assert {path.name for path in tmp_path.iterdir()} == {
        f"figure-{figure}.{suffix}" for figure in ("3", "4a", "4b", "4c", "5a", "5b", "5c") for suffix in ("png", "csv")
    }
    at_seven = read_csv(tmp_path / "figure-5b.csv")[6]
    for policy in ("bound", "swim", "rounded", "max-age"):
        assert float(at_seven[policy]) == pytest.approx(claims[f"{policy} at scale 7"]["ours"])
    assert [name for name, claim in claims.items() if not claim["agrees"]] == ["rounded at scale 7"]
    assert len(read_csv(tmp_path / "figure-3.csv")) == 1001
