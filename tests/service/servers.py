"""Real `swim-scheduler serve` processes on loopback, and waiting for what they do."""

import contextlib
import json
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
import urllib.request

from scheduler import Client

# The seconds that a test waits for something. It is ample for a loaded machine, and only a failing test uses it up.
PATIENCE = 60.0
# A first start on a machine compiles the kernels.
_START_SECONDS = 600.0
# A server ends by itself after this time, in case the tests were killed and could not stop it.
_MAX_RUN_SECONDS = 1800 + int(float(os.environ.get("SWIM_TEST_SOAK_SECONDS", "0")))

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["tests.service.preloaded"])


def wait_for(condition, seconds=PATIENCE):
    """Poll `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds:g} s in vain"
        time.sleep(0.005)
    return result


@contextlib.contextmanager
def reserved_address():
    """An address that no other program is given, even between one server on it and the next."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def _serve(arguments, environment, output, log, afresh):
    """The child process: run the command line, with its standard output and its log sent to the two pipes."""
    from scheduler import cli

    signal.alarm(_MAX_RUN_SECONDS)
    os.dup2(output.fileno(), 1)
    os.dup2(log.fileno(), 2)
    os.environ.clear()
    os.environ.update(environment)
    if afresh:
        os.execv(sys.executable, [sys.executable, "-m", "scheduler", *arguments])
    # The inherited objects remember what kind of file they were opened on.
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1, closefd=False) for number in (1, 2))
    sys.argv = ["swim-scheduler", *arguments]
    cli.main()


class Server:
    """A server process. `ready` waits until it is healthy. With `afresh` it is a new interpreter, and not a fork."""

    def __init__(self, *options, environment=None, afresh=False):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("SWIM_")}
        settings = {"SWIM_LISTEN": "127.0.0.1:0", "SWIM_METRICS": "127.0.0.1:0", "SWIM_JSON": "1"}
        # The path of a socket may have only about 100 bytes, which a test's own folder can exceed.
        self._folder = tempfile.TemporaryDirectory()
        settings["SWIM_SOCKET"] = f"{self._folder.name}/slots"
        settings |= {key: str(value) for key, value in (environment or {}).items()}
        self._output, output = _PROCESSES.Pipe(duplex=False)
        self._log, log = _PROCESSES.Pipe(duplex=False)
        arguments = ["serve", *map(str, options)], inherited | settings, output, log, afresh
        self._process = _PROCESSES.Process(target=_serve, args=arguments, daemon=True)
        with output, log:
            self._process.start()
        self.pid = self._process.pid
        self.log = ""
        self._log_reader = threading.Thread(target=self._read_log, daemon=True)
        self._log_reader.start()

    def ready(self):
        assert self._output.poll(_START_SECONDS), self.log
        with open(self._output.fileno(), closefd=False) as output:
            line = output.readline()
        assert line, f"exit {self.exit_code()}: {self.log}"
        addresses = json.loads(line)
        self.address = addresses["listen"]
        self.metrics_address = addresses["metrics"]
        self.socket = addresses["socket"]
        return self

    def client(self, **options):
        return Client(self.address, timeout=PATIENCE, **options)

    def metrics(self, accept="text/plain"):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.addheaders = [("Accept", accept)]
        with opener.open(f"http://{self.metrics_address}/metrics", timeout=PATIENCE) as response:
            return response.read().decode()

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        parts = [f'{label}="{value}"' for label, value in labels.items()]
        lines = [line for line in self.metrics().splitlines() if line.startswith((f"{name} ", name + "{"))]
        assert lines, f"there is no metric {name}"
        return sum(float(line.rpartition(" ")[2]) for line in lines if all(part in line for part in parts))

    @contextlib.contextmanager
    def serving(self):
        """Yield the server once it is ready, and check after the block that it stops cleanly."""
        try:
            yield self.ready()
            assert self.stop() == 0
            assert "Traceback" not in self.log
        finally:
            self.kill()

    @contextlib.contextmanager
    def frozen(self):
        with frozen(self.pid):
            yield

    def exit_code(self):
        self._process.join(_START_SECONDS)
        self._log_reader.join(PATIENCE)
        return self._process.exitcode

    def terminate(self):
        self._process.terminate()

    def stop(self):
        self.terminate()
        return self.exit_code()

    def kill(self):
        if self._process.is_alive():
            self._process.kill()
        self.exit_code()
        self._folder.cleanup()

    def _read_log(self):
        with self._log, open(self._log.fileno(), errors="replace", closefd=False) as lines:
            for line in lines:
                self.log += line


@contextlib.contextmanager
def frozen(pid):
    """Keep the process stopped, by SIGSTOP, during the block."""

    def stopped():
        with open(f"/proc/{pid}/stat") as status:
            return status.read().rpartition(")")[2].split()[0] == "T"

    os.kill(pid, signal.SIGSTOP)
    try:
        wait_for(stopped)
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
