"""Starts a scheduler in a child process, on a free loopback port.

The child runs this module as its main program, which makes it stop when its parent ends.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import NamedTuple

from scheduler import cli
from scheduler.errors import ServiceError

# How long the child may take to stop before it is killed.
_STOP_SECONDS = 10


class OwnScheduler(NamedTuple):
    """The addresses that the child has bound, and its process id."""

    listen: str
    metrics: str | None
    pid: int
    socket: str | None = None


@contextlib.contextmanager
def own_scheduler(*options: str) -> Iterator[OwnScheduler]:
    """Start `swim-scheduler serve` with `options`, yield once it is healthy, and stop it at the end of the block."""
    command = [
        sys.executable,
        "-P",
        "-m",
        __name__,
        "serve",
        "--listen=127.0.0.1:0",
        "--metrics=off",
        "--json",
        *options,
    ]
    # Settings that are meant for the user's real server, its state folder above all, must not reach this one.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SWIM_")}
    with tempfile.TemporaryFile() as log:
        pipe = subprocess.PIPE
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, env=environment, start_new_session=True)
        with child:
            try:
                assert child.stdout is not None
                # The server prints its addresses once it is healthy.
                line = child.stdout.readline()
                if not line:
                    log.seek(0)
                    raise ServiceError(
                        "UNAVAILABLE", f"the scheduler did not start: {log.read().decode(errors='replace').strip()}"
                    )
                yield OwnScheduler(**json.loads(line), pid=child.pid)
            finally:
                child.terminate()
                try:
                    child.wait(_STOP_SECONDS)
                except subprocess.TimeoutExpired:
                    child.kill()


def _stop_with_parent() -> None:
    """Wait for the end of standard input, which comes when the parent ends even if it is killed, and then stop."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    cli.main()
