import contextlib
import functools
import json
import os
import resource
import select
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import typer

from scheduler import Client, Report, cli
from scheduler.rpc.connection import parse_address
from scheduler.service.transport.socket_file import SocketFile
from tests.service.cells import small_cell
from tests.service.servers import PATIENCE, frozen, wait_for

IDLE_GATEWAY = """
import sys
from scheduler import Client
with Client(sys.argv[1]) as client, client.stream(sys.argv[2]):
    print("open", flush=True)
    sys.stdin.read()
"""


def serve_options():
    return {each.name: each for each in typer.main.get_command(cli.app).commands["serve"].params}


@pytest.mark.slow
def test_a_frozen_gateway_keeps_its_stream_for_a_while_and_then_loses_it(server, cell):
    command = [sys.executable, "-c", IDLE_GATEWAY, server.address, cell.name]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as gateway:
        assert gateway.stdout.readline() == b"open\n"
        with frozen(gateway.pid):
            time.sleep(30)
            assert server.metric("swim_streams") == 1
            wait_for(lambda: time.sleep(1) or server.metric("swim_streams") == 0)


@pytest.mark.parametrize("option", ["--listen", "--metrics"])
def test_a_second_server_on_the_same_port_exits_with_a_clear_error(start, server, option):
    address = server.address if option == "--listen" else server.metrics_address
    second = start(option, address)
    assert second.exit_code() == 2
    (line,) = second.log.splitlines()
    assert f"cannot listen on {address}" in line
    assert option in line


def test_the_default_addresses_are_loopback():
    assert all(parse_address(serve_options()[name].default).is_loopback for name in ("listen", "metrics"))


def test_every_option_of_serve_has_an_environment_variable():
    for option in serve_options().values():
        assert option.envvar == "SWIM_" + option.opts[0].removeprefix("--").replace("-", "_").upper()


def test_the_manual_lists_every_option():
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text(encoding="utf-8")
    assert [option.envvar for option in serve_options().values() if f"`{option.envvar}`" not in manual] == []


def test_http_proxy_is_ignored(server, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        for name in ("http_proxy", "https_proxy", "grpc_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        for name in ("no_proxy", "no_grpc_proxy"):
            monkeypatch.delenv(name, raising=False)
        with Client(server.address, timeout=PATIENCE) as client:
            assert client.create_cell(small_cell())
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


@pytest.mark.slow
def test_the_server_imports_where_no_cache_folder_is_writable(tmp_path):
    # Not even root can make a folder inside a file.
    (file := tmp_path / "file").touch()
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(file / "cache"))
    command = [sys.executable, "-c", "import scheduler.service.server"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stderr


def test_an_address_that_is_not_up_yet_exits_with_a_status_that_is_retried(start):
    # This block of addresses is kept for documentation, so no machine has it. Binding sends nothing.
    server = start("--listen", "192.0.2.1:50051", "--allow-plaintext")
    assert server.exit_code() == 1
    assert "try again once this machine has that address" in server.log


def test_sigterm_during_the_start_exits_at_once_and_cleanly(start, tmp_path):
    (policy := tmp_path / "slow.py").write_text(f"import time; open({str(tmp_path / 'began')!r}, 'w'); time.sleep(600)")
    server = start("--policy", f"{policy}:score")
    wait_for((tmp_path / "began").exists)
    # The default action would show as -15, and PID 1 does not have it.
    assert server.stop() == 0


def test_a_stalled_log_does_not_keep_it_from_exiting():
    reading, writing = os.pipe()
    command = [sys.executable, "-m", "scheduler", "serve", "--listen=127.0.0.1:0", "--metrics=off", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=writing) as server:
        try:
            server.stdout.readline()
            threading.Thread(target=os.write, args=(writing, bytes(2**20)), daemon=True).start()
            wait_for(lambda: not select.select([], [writing], [], 0)[1])
            server.terminate()
            assert server.wait(PATIENCE) == 0
        finally:
            server.kill()
            os.close(reading)


def test_it_raises_its_limit_on_files_and_refuses_streams_before_they_run_out(tmp_path):
    command = [sys.executable, "-m", "scheduler", "serve", "--listen=127.0.0.1:0", "--metrics=off", "--json"]
    limits = functools.partial(resource.setrlimit, resource.RLIMIT_NOFILE, (64, 256))
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "cwd": tmp_path, "preexec_fn": limits}
    with subprocess.Popen([*command, "--socket=slots"], **options) as server, contextlib.ExitStack() as stack:
        stack.callback(server.kill)
        stack.enter_context(contextlib.chdir(tmp_path))
        address = json.loads(server.stdout.readline())["listen"]
        peers = [stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)) for _ in range(300)]
        for peer in peers:
            peer.settimeout(PATIENCE)
            peer.connect("slots")
        assert all(b"RESOURCE_EXHAUSTED" in peer.recv(1000) for peer in peers[64:])
        assert select.select(peers[:64], [], [], 0)[0] == []
        with Client(address) as client:
            assert client.list_cells() == []


def test_a_removed_folder_of_the_socket_comes_back_with_its_mode(tmp_path):
    (folder := tmp_path / "run").mkdir()
    folder.chmod(0o2750)
    file = SocketFile(folder / "s")
    shutil.rmtree(folder)
    file.recreate().close()
    assert (file.is_in_place, folder.stat().st_mode & 0o7777) == (True, 0o2750)
    file.close()


def test_a_removed_socket_file_is_made_anew(start):
    server = start().ready()
    os.unlink(server.socket)
    wait_for(lambda: "has been made anew" in server.log)
    with server.client(socket=server.socket) as client:
        client.create_cell(cell := small_cell())
        with client.stream(cell.name) as stream:
            assert len(stream.decide(Report(0))) == 3
    assert (server.stop(), os.path.exists(server.socket)) == (0, False)
