"""Scenarios that `swim-scheduler recording --scenario` fits to the emulator's own recordings."""

import tomllib

import pytest

from scheduler.cli import app
from scheduler.recording.analysis import timeline
from tests.commands import invoke_json
from tests.recording.recordings import cached_recorder


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return cached_recorder(tmp_path_factory)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Cut even a short recording into many blocks."""
    monkeypatch.setattr(timeline, "_BLOCK_ROWS", 2000)


def fitted(recorded, tmp_path, *scenario, seed=0):
    """Record a run, fit fit.toml to it, and play that. Returns the JSON of both runs, and the fit's notes."""
    path, played = recorded(*scenario, "--seed", seed, slots=4000)
    notes = invoke_json(app, "recording", path, "--scenario", tmp_path / "fit.toml")["scenario_notes"]
    return played, recorded(tmp_path / "fit.toml", "--seed", seed + 100, slots=4000)[1], " ".join(notes)


@pytest.fixture
def seed():
    return 0


@pytest.mark.parametrize(
    "scenario",
    [
        ("factory",),
        ("sensors",),
        ("sensors", "--reports", "acks"),
        ("paper", "--learn"),
        ("paper", "--sample-latency", 3),
        ("paper", "--reports", "ages", "--feedback-delay", 3),
    ],
)
@pytest.mark.slow
def test_a_fitted_scenario_reaches_the_recorded_age(recorded, tmp_path, scenario, seed):
    played, again, _ = fitted(recorded, tmp_path, *scenario, seed=seed)
    assert again["total_age"] == pytest.approx(played["total_age"], rel=0.05)


def test_a_fit_finds_the_frame_the_delay_and_the_sampling_and_names_untried_links(recorded, tmp_path, seed):
    notes = fitted(recorded, tmp_path, "sensors", "--tdd", "DDSUU", "--feedback-delay", 3, seed=seed)[2]
    radio = tomllib.loads((tmp_path / "fit.toml").read_text())["emulator"]
    assert (radio["tdd"], radio["feedback_delay"], radio.get("feedback_jitter")) == ("DDDUU", 3, None)
    found = {name: (keys["sampling"], keys["sample_period"]) for name, keys in radio["groups"].items()}
    assert found["encoders"] == ("periodic", 5)
    assert found["thermometers"] == ("periodic", pytest.approx(100, rel=0.02))
    assert found["switches"] == ("random", pytest.approx(20, rel=0.1))
    assert "steady" in notes
    assert "never or hardly tried" in fitted(recorded, tmp_path, "near-far", seed=seed)[2]
