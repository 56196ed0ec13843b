import re
import stat
import sys

import pytest

from scheduler import Client, load_cell
from tests.deploy.processes import PATIENCE, ROOT, SCRIPTS, Process, run, system_tool
from tests.deploy.shipped import DEPLOY, FREE_PORTS, addresses

UNIT = (DEPLOY / "systemd/swim-scheduler.service").read_text().replace("/opt/swim-scheduler/bin", str(SCRIPTS))


DROP_IN = (DEPLOY / "systemd/socket.conf").read_text()


def values(key):
    return re.findall(rf"^{key}=(.*)", UNIT + DROP_IN, re.MULTILINE)


def test_systemd_finds_nothing_wrong_with_it(tmp_path):
    (unit := tmp_path / "swim-scheduler.service").write_text(UNIT + DROP_IN)
    # A misspelt key is only a warning, and the machine's other units may have their own.
    assert unit.name not in run(system_tool("systemd-analyze", "systemd"), "verify", unit).stderr


NOT_UP = """
import errno, socket, scheduler.cli
def bind(*_):
    raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
socket.socket.bind = bind
scheduler.cli.main()
"""


@pytest.mark.slow
def test_an_address_that_is_not_up_yet_is_retried_without_end():
    done = run(sys.executable, "-c", NOT_UP, "serve", settings=FREE_PORTS, status=1)
    assert "Cannot assign" in done.stderr
    assert values("RestartPreventExitStatus") == ["2"]
    assert (values("Restart"), values("StartLimitIntervalSec")) == (["on-failure"], ["0"])


@pytest.mark.slow
def test_its_command_serves_keeps_state_and_socket_in_their_folders_and_stops_cleanly(tmp_path, built_kernels):
    (command,), (state,), (cache,) = values("ExecStart"), values("StateDirectory"), values("CacheDirectory")
    (runtime,) = values("RuntimeDirectory")
    for folder in (tmp_path / "lib" / state, tmp_path / "cache" / cache, tmp_path / "run" / runtime):
        folder.mkdir(parents=True)
    (tmp_path / "cache" / cache / "swim-scheduler").symlink_to(built_kernels / "swim-scheduler")
    lines = [each.replace("%S", f"{tmp_path}/lib").replace("%C", f"{tmp_path}/cache") for each in values("Environment")]
    settings = dict(line.replace("%t", f"{tmp_path}/run").split("=", 1) for line in lines) | FREE_PORTS
    assert settings["NUMBA_CACHE_DIR"] == str(tmp_path / "cache" / cache)

    with Process(command.split(), tmp_path / "log", settings) as server:
        with Client(addresses(server)["listen"]) as client:
            assert client.create_cell(load_cell(ROOT / "emulator/scenarios/paper.toml"))
        assert stat.filemode((tmp_path / "run" / runtime / "slots.sock").stat().st_mode) == "srw-rw----"
        server.child.terminate()
        assert server.child.wait(PATIENCE) == 0
    assert any((tmp_path / "lib" / state).iterdir())
