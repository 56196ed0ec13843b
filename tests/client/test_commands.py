"""`swim-scheduler status` and `delete`."""

import json
import signal
import subprocess
import sys

import pytest

from scheduler import Client, InputError, Report
from scheduler.cli import app
from tests.client.gateways import connected, patiently
from tests.commands import invoke, invoke_json
from tests.service.cells import Radio, small_cell
from tests.service.certificates import make_certificates
from tests.service.servers import PATIENCE
from tests.service.serving import refused


def test_status_shows_a_cell_as_its_gateway_knows_it(server, client, transport):
    radio, target = (
        Radio(cell := small_cell(f"bob's [red]{transport}", slot_duration="2ms")),
        ("--target", server.address),
    )
    with connected(client, cell) as gateway:
        radio.play(patiently(gateway), 200)
        (shown,) = invoke_json(app, "status", cell.name, "--stalest", 3, *target)["cells"]
        (listed,) = [each for each in invoke_json(app, "status", *target)["cells"] if each["name"] == cell.name]
        detail, overview = invoke(app, "status", cell.name, *target), invoke(app, "status", *target)
    ages = radio.ages_before
    assert (shown["connected"], shown["transport"], shown["sources"], shown["last_slot"]) == (True, transport, 7, 199)
    assert shown["mean_age_seconds"] == pytest.approx(0.002 * sum(ages.values()) / 7)
    assert shown["gap"] == pytest.approx(shown["total_age"] / shown["bound"] - 1)
    assert [each["name"] for each in shown["groups"] + shown["channel_types"]] == ["near", "far", "low", "high"]
    assert [each["age"] for each in shown["stalest"]] == sorted(ages.values(), reverse=True)[:3]
    assert all(ages[each["source_id"]] == each["age"] and each["reason"] for each in shown["stalest"])
    assert shown.keys() - listed.keys() == {"groups", "channel_types", "stalest", "source_limits"}
    assert f"greatest {max(ages.values())} ({2 * max(ages.values())}.0 ms)" in detail
    assert str(2**64 - 1) in detail
    assert cell.name in detail
    assert cell.name in overview


@pytest.mark.parametrize("transport", ["grpc"])
def test_figures_that_an_idle_cell_lacks_are_null(server, cell):
    (shown,) = invoke_json(app, "status", cell.name, "--target", server.address)["cells"]
    assert [shown[key] for key in ("connected", "last_slot", "gap", "mean_age_seconds")] == [False, None, None, None]
    assert "none" in invoke(app, "status", cell.name, "--target", server.address)


@pytest.mark.parametrize("command", ["status", "delete"])
def test_a_name_that_no_cell_has_or_can_have_is_refused(server, command):
    with refused("NOT_FOUND", "nowhere"):
        invoke(app, command, "nowhere", "--target", server.address)
    for name in ("", "\udcff"):
        with pytest.raises(InputError, match="name"):
            invoke(app, command, name, "--target", server.address)


def test_both_commands_take_tls_and_a_token(start, tmp_path):
    files, token = make_certificates(tmp_path), tmp_path / "token"
    token.write_text("word")
    tls = "--tls-cert", files.server, "--tls-key", files.server_key, "--tls-client-ca", files.authority
    server = start(*tls, "--token-file", token).ready()
    secrets = {"tls_ca": files.authority, "tls_cert": files.client, "tls_key": files.client_key, "token_file": token}
    options = ["--target", server.address, *(f"--{key.replace('_', '-')}={path}" for key, path in secrets.items())]
    with server.client(**secrets) as client:
        client.create_cell(small_cell("hall"))
        with refused("UNAUTHENTICATED"):
            invoke(app, "status", "--watch", *options[:-1])
        assert [each["name"] for each in invoke_json(app, "status", *options)["cells"]] == ["hall"]
        assert invoke_json(app, "delete", "hall", *options) == {"deleted": "hall"}
        assert "has no cells" in invoke(app, "status", *options)


@pytest.mark.slow
def test_watch_waits_for_its_server_and_ends_on_ctrl_c(start, place):
    command = [sys.executable, "-m", "scheduler", "status", "hall", "--watch", "--json", "--target", place.address]
    # Tests that run as a background job ignore SIGINT, and their children would inherit that.
    command = ["env", "--default-signal=INT", *command]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as watch:
        try:
            assert watch.stderr.readline().startswith("waiting: no scheduler answers")
            start(*place.options).ready()
            with Client(place.address) as client:
                client.create_cell(small_cell("hall"))
                for slot in (5, 6):
                    client.decide("hall", Report(slot))
                    while json.loads(watch.stdout.readline())["cells"][0]["last_slot"] != slot:
                        pass
            watch.send_signal(signal.SIGINT)
            assert watch.wait(PATIENCE) == 0
        finally:
            watch.kill()
