"""A source tree, today's or the release's, run as processes of its own."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

from scheduler import Client, Report

HERE = Path(__file__).parent
FIRST_RELEASE = "ca30969"
RELEASES = (FIRST_RELEASE, "38ad2eb")
# A tree's first run on a machine compiles its kernels.
_SECONDS = 900

_PAPER = "emulator/scenarios/paper.toml"
_SHORT = "--slots 300 --warmup 50"
# A command that names this cell finds it on the server, with some slots played.
_SPARE_CELL = "spare-cell"
# Each way in which a released command prints JSON. Both trees run these very words.
RELEASED_COMMANDS = {
    "bound": f"scheduler bound {_PAPER}",
    "index": f"scheduler index {_PAPER} --max-age 3",
    "table build": f"scheduler table build {_PAPER} --levels 2 --out {{folder}}/table.npz",
    "run": f"emulator run paper {_SHORT} --baseline max-age --target {{target}}",
    "run in process": f"emulator run paper {_SHORT} --in-process",
    "run on the clock": f"emulator run paper {_SHORT} --slot-duration 2ms --target {{target}}",
    "compare": f"emulator compare paper {_SHORT} --seeds 2 --policies swim,max-age",
    "load": "emulator load paper --slot-duration 20ms --duration 1s --target {target}",
    "load search": "emulator load paper --slot-duration 10us --duration 0.01s --search --target {target}",
    "status": "scheduler status --target {target}",
    "status of a cell": f"scheduler status {_SPARE_CELL} --target {{target}}",
    "delete": f"scheduler delete {_SPARE_CELL} --target {{target}}",
}
NOT_IN_FIRST_RELEASE = ("swim-scheduler status", "swim-scheduler delete")
# This command takes a minute, so only today's tree runs it.
REPRODUCE = "emulator reproduce --slots 100 --out {folder}"


class Tree:
    """The source tree at `root`. `commit` is that of its release, or None for today's tree."""

    def __init__(self, root, commit=None):
        self.root = root
        self.commit = commit
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("SWIM_")}
        path = os.pathsep.join(filter(None, (str(root), os.environ.get("PYTHONPATH"))))
        self._settings = {"cwd": root, "env": inherited | {"PYTHONPATH": path}, "text": True}
        self.json_of = functools.cache(self._json_of)

    def python(self, *arguments):
        """Run Python in this tree with these arguments, and return what it prints, parsed as JSON."""
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, timeout=_SECONDS, **self._settings)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    @contextlib.contextmanager
    def serving(self):
        """Run this tree's server during the block. `addresses` is the JSON that it printed at its start."""
        options = "--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0", "--json"
        command = [sys.executable, "-m", "scheduler", "serve", _PAPER, *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, **self._settings) as server:
            try:
                self.addresses = json.loads(server.stdout.readline())
                yield self
            finally:
                server.kill()

    def metrics(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.addresses['metrics']}/metrics", timeout=_SECONDS) as response:
            return response.read().decode()

    def _prepare_spare_cell(self):
        """Create a copy of the cell "paper" and play some slots, so that its status has every kind of figure."""
        with Client(self.addresses["listen"]) as client:
            if _SPARE_CELL not in client.list_cells():
                client.create_cell(client.get_cell("paper").replace(name=_SPARE_CELL, slot_duration="1ms"))
                for slot in range(10):
                    client.decide(_SPARE_CELL, Report(slot))

    def _json_of(self, command):
        """What a command prints with --json, when it is aimed at this tree's server."""
        if _SPARE_CELL in command.split():
            self._prepare_spare_cell()
        with tempfile.TemporaryDirectory() as folder:
            words = [word.format(folder=folder, target=self.addresses["listen"]) for word in command.split()]
            return self.python("-m", *words, "--json")


def key_paths(value, path=()):
    """The path to each key of a JSON value, as a tuple of keys. The items of a list are merged."""
    if isinstance(value, dict):
        return {found for key, each in value.items() for found in ((*path, key), *key_paths(each, (*path, key)))}
    return {found for each in value for found in key_paths(each, path)} if isinstance(value, list) else set()
