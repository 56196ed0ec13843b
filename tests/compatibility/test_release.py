"""A program written against the release keeps working. Each test asks the release itself what that means."""

import contextlib

import pytest
from prometheus_client.parser import text_string_to_metric_families

from scheduler import Client, Report, ServiceError
from scheduler.cli import app
from tests.commands import invoke
from tests.compatibility.trees import FIRST_RELEASE, HERE, NOT_IN_FIRST_RELEASE, RELEASED_COMMANDS, REPRODUCE, key_paths

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def surfaces(release, today):
    found = [tree.python(HERE / "surface.py") for tree in (release, today)]
    assert [each["package"] for each in found] == [
        str(tree.root / "scheduler/__init__.py") for tree in (release, today)
    ]
    return found


@pytest.mark.parametrize(
    ("client", "server"), [("release", "release"), ("release", "today"), ("today", "release"), ("today", "today")]
)
def test_either_client_works_with_either_server(release, today, client, server):
    client, server = ({"release": release, "today": today}[each] for each in (client, server))
    assert client.python(HERE / "program.py", server.addresses["listen"])["package"].startswith(str(client.root))


def test_status_works_with_a_released_server_or_says_that_it_is_too_old(release):
    command = app, "status", "--target", release.addresses["listen"]
    with pytest.raises(ServiceError, match="too old") if release.commit == FIRST_RELEASE else contextlib.nullcontext():
        assert "paper" in invoke(*command)


def test_every_released_name_takes_its_released_arguments(surfaces):
    then, now = (each["names"] for each in surfaces)
    assert then["scheduler.Gateway.collect"]["timeout"] == {"position": 2, "default": "0.0"}
    assert then.keys() - now.keys() == set()
    for name, released in then.items():
        for argument, was in released.items():
            assert argument in now[name], name
            assert all(was[part] in (None, now[name][argument][part]) for part in was), (name, argument)
        assert all(now[name][new]["default"] is not None for new in now[name].keys() - released.keys()), name


def test_every_released_flag_and_variable_is_there(surfaces):
    then, now = (set(each["flags"]) for each in surfaces)
    assert {"swim-scheduler serve $SWIM_LISTEN", "swim-emulator run --seed"} <= then
    assert then - now == set()


@pytest.mark.parametrize("command", RELEASED_COMMANDS.values(), ids=RELEASED_COMMANDS)
def test_every_released_json_key_is_there(release, today, surfaces, command):
    name = "swim-" + " ".join(command.split()[:2])
    if release.commit == FIRST_RELEASE and name in NOT_IN_FIRST_RELEASE:
        assert name not in surfaces[0]["flags"]
        return
    then, now = (key_paths(tree.json_of(command)) for tree in (release, today))
    assert then
    assert then - now == set()


def test_reproduce_prints_the_released_keys(today):
    claims = {("claims", key) for key in ("claim", "paper", "ours", "agrees")}
    assert claims | {("files",)} <= key_paths(today.json_of(REPRODUCE))


def test_serve_prints_the_released_keys(release, today):
    assert release.addresses.keys() <= today.addresses.keys()


def test_every_released_metric_has_its_type_and_labels(release, today):
    def series(tree):
        with Client(tree.addresses["listen"]) as client:
            for slot in range(100):
                client.decide("paper", Report(slot), restart_slots=not slot)
        return {
            # A histogram may get other buckets.
            (family.type, sample.name, *sorted((key, value) for key, value in sample.labels.items() if key != "le"))
            for family in text_string_to_metric_families(tree.metrics())
            for sample in family.samples
            if sample.labels.get("cell", "paper") == "paper"
        }

    then = series(release)
    assert ("counter", "swim_substituted_slots_total", ("cell", "paper")) in then
    assert then - series(today) == set()
