import json
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from scheduler import Client, Gateway, InputError, Report
from scheduler.rpc.connection import parse_address, read_token
from scheduler.service.server import _credentials
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import small_cell
from tests.service.certificates import make_certificates
from tests.service.servers import PATIENCE, Server
from tests.service.serving import refused

TOKEN, WRONG_TOKEN = "right-5f1c0de9", "wrong-77aa31b4"
CELL = small_cell("guarded")
CALLS = {
    "CreateCell": lambda client: client.create_cell(small_cell("intruder")),
    "GetCell": lambda client: client.get_cell(CELL.name),
    "ListCells": lambda client: client.list_cells(),
    "UpdateCell": lambda client: client.update_cell(CELL.replace(policy="max-age")),
    "DeleteCell": lambda client: client.delete_cell(CELL.name),
    "GetSnapshot": lambda client: client.snapshot(CELL.name),
    "GetStatus": lambda client: client.status(),
    "Schedule": lambda client: client.stream(CELL.name),
    "ScheduleSlot": lambda client: client.decide(CELL.name, Report(2**60)),
}


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("ours"))


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("foreign"))


@pytest.fixture(scope="module")
def right(ours):
    (token := ours.authority.with_name("token")).write_text(f"{TOKEN}\n")
    return {"tls_ca": ours.authority, "tls_cert": ours.client, "tls_key": ours.client_key, "token_file": token}


@pytest.fixture(scope="module")
def wrong_token(ours):
    (token := ours.authority.with_name("other-token")).write_text(WRONG_TOKEN)
    return token


@pytest.fixture(scope="module")
def guarded(ours, right):
    """Mutual TLS and a token, all set by environment variables."""
    server = Server(
        environment={
            "SWIM_TLS_CERT": ours.server,
            "SWIM_TLS_KEY": ours.server_key,
            "SWIM_TLS_CLIENT_CA": ours.authority,
            "SWIM_TOKEN_FILE": right["token_file"],
        }
    )
    try:
        with server.ready().client(**right) as client:
            client.create_cell(CELL)
        yield server
    finally:
        server.kill()


@pytest.mark.parametrize(
    "fault", ["wrong token", "no token", "foreign certificate", "no certificate", "foreign authority", "plain text"]
)
def test_wrong_credentials_get_nowhere_on_any_rpc(guarded, right, wrong_token, foreign, fault):
    assert set(CALLS) == set(pb.DESCRIPTOR.services_by_name["SchedulerService"].methods_by_name)
    changes = {
        "wrong token": {"token_file": wrong_token},
        "no token": {"token_file": None},
        "foreign certificate": {"tls_cert": foreign.client, "tls_key": foreign.client_key},
        "no certificate": {"tls_cert": None, "tls_key": None},
        "foreign authority": {"tls_ca": foreign.authority},
        "plain text": {"tls_ca": None, "tls_cert": None, "tls_key": None},
    }[fault]
    with guarded.client(**right) as owner, owner.stream(CELL.name, restart_slots=True) as stream:
        stream.decide(Report(0))
        with guarded.client(**right | changes) as stranger:
            for call in CALLS.values():
                with refused("UNAUTHENTICATED" if "token" in fault else "UNAVAILABLE"):
                    call(stranger)
        assert stream.decide(Report(1)).slot == 1
        assert (owner.list_cells(), owner.get_cell(CELL.name)) == ([CELL.name], CELL)


def test_tls_alone_needs_no_client_certificate(start, ours):
    server = start("--tls-cert", ours.server, "--tls-key", ours.server_key).ready()
    with server.client(tls_ca=ours.authority) as client:
        assert client.list_cells() == []


@pytest.mark.slow
def test_the_emulator_runs_over_mutual_tls_with_a_token(guarded, right):
    options = [f"--{name.replace('_', '-')}={path}" for name, path in right.items()]
    command = [sys.executable, "-m", "emulator", "run", "paper", "--slots=50", "--json", f"--target={guarded.address}"]
    result = subprocess.run([*command, *options], capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["total_age"] > 0
    assert TOKEN not in result.stdout + result.stderr


def test_no_secret_reaches_a_log(start, ours, right, wrong_token, caplog):
    server = start("--tls-cert", ours.server, "--tls-key", ours.server_key, "--token-file", right["token_file"]).ready()
    with server.client(**right) as client:
        client.create_cell(CELL)
    with (
        server.client(**right | {"token_file": wrong_token}) as client,
        Gateway(client, CELL) as gateway,
        refused("UNAUTHENTICATED"),
    ):
        gateway.wait_until_connected(PATIENCE)
    assert server.metric("swim_unauthenticated_calls_total") >= 1
    metrics = server.metrics()
    assert server.stop() == 0
    assert "was created" in server.log
    assert "was refused with UNAUTHENTICATED" in server.log
    for secret in (TOKEN, WRONG_TOKEN, ours.server_key.read_text().splitlines()[1]):
        assert secret not in server.log + caplog.text + metrics


def test_a_server_needs_the_flag_for_plain_text_beyond_loopback():
    # The check is called alone, so that nothing is ever bound there.
    settings = {"listen": parse_address("0.0.0.0:0"), "tls_cert": None, "tls_key": None, "tls_client_ca": None}
    with pytest.raises(InputError, match="--allow-plaintext"):
        _credentials(SimpleNamespace(**settings, allow_plaintext=False))
    assert _credentials(SimpleNamespace(**settings, allow_plaintext=True)) is None


def test_a_client_needs_the_flag_for_plain_text_beyond_loopback():
    with mock.patch("grpc.insecure_channel") as connect:
        with pytest.raises(InputError, match="allow_plaintext"):
            Client("scheduler.invalid:1")
        connect.assert_not_called()
        Client("scheduler.invalid:1", allow_plaintext=True)
        connect.assert_called()


def test_a_server_does_not_start_on_half_a_tls_setup(start, ours, foreign):
    for options, cause in (
        (("--tls-cert", ours.server), "go together"),
        (("--tls-client-ca", ours.authority), "needs --tls-cert"),
        (("--tls-cert", ours.server, "--tls-key", foreign.server_key), "not a PEM certificate and its"),
        (("--tls-cert", ours.server, "--tls-key", ours.server_key, "--tls-client-ca", ours.client_key), "holds no"),
    ):
        server = start(*options)
        assert server.exit_code() == 2
        assert cause in server.log


@pytest.mark.parametrize("content", ["", "two secrets", "sécret"])
def test_an_unusable_token_is_refused_without_being_shown(tmp_path, content):
    (tmp_path / "token").write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match="one word") as caught:
        read_token(tmp_path / "token")
    assert "cret" not in str(caught.value).removeprefix(str(tmp_path))


@pytest.mark.parametrize(
    ("text", "loopback"),
    [
        ("localhost:1", True),
        ("[::1]:1", True),
        ("127.0.0.2:0", True),
        ("[::]:1", False),
        ("localhost.invalid:1", False),
    ],
)
def test_loopback_is_told_from_the_address_alone(text, loopback):
    assert (str(parse_address(text)), parse_address(text).is_loopback) == (text, loopback)


@pytest.mark.parametrize("text", ["50051", ":50051", "host", "host:65536", "host:-1", "http://host:1", "::1"])
def test_what_is_not_host_and_port_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        parse_address(text)
