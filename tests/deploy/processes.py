"""Finding the tools that these tests need, and running them for a bounded time."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = Path(sys.executable).parent
# Long enough to compile the kernels on a loaded machine. Only a failing test waits this long.
PATIENCE = 300


def system_tool(name, package):
    """The path of a program. If it is not installed, the test is skipped."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return path or pytest.skip(f"needs the Debian package {package}")


def lint_tool(name):
    return shutil.which(name, path=SCRIPTS) or pytest.skip(f"needs {name}, of the extra `lint`")


def environment(settings=()):
    """This process's environment, with the project's commands first on the path and no server settings."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("SWIM_")}
    return inherited | {"PATH": f"{SCRIPTS}:{os.environ['PATH']}:/usr/sbin"} | dict(settings)


def run(*command, settings=(), status=0, **options):
    """Run a command to its end with `settings` in its environment, and check its exit status."""
    done = subprocess.run(
        command, env=environment(settings), capture_output=True, text=True, timeout=PATIENCE, check=False, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def wait_for(condition, what, seconds=60):
    """Poll `condition` until it returns something true, and return that. `what` names it if the time runs out."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.02)
    return result


class Process:
    """A command in the background, with its output in the file `log`."""

    def __init__(self, command, log, settings=(), **options):
        self._log = log
        with log.open("w") as output:
            self.child = subprocess.Popen(
                command, env=environment(settings), stdout=output, stderr=output, start_new_session=True, **options
            )

    def output(self):
        return self._log.read_text()

    def wait_for_output(self, pattern):
        def search():
            assert self.child.poll() is None, self.output()
            return re.search(pattern, self.output(), re.MULTILINE)

        return wait_for(search, f"{pattern!r} in {self._log}", PATIENCE)

    def wait_until_halted(self):
        """Wait until the process has been stopped by a signal, or has ended."""
        os.waitid(os.P_PID, self.child.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.child.poll() is None:
            # The group is the child's own, and holds HAProxy's worker too.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()
