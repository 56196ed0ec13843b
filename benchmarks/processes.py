"""Builds and starts the programs that are compared: this tree's scheduler, the release's, and those in C++."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
BUILD = ROOT / "build" / "benchmarks"
RELEASE = "38ad2eb"


class Child:
    """A program that answers each line of its input with one of output."""

    def __init__(self, process: "subprocess.Popen[str]") -> None:
        self.process = process

    def send(self, line: str) -> None:
        print(line, file=self.process.stdin, flush=True)

    def receive(self) -> str:
        assert self.process.stdout is not None
        line = self.process.stdout.readline()
        if not line:
            raise RuntimeError(f"{self.process.args!r} ended with status {self.process.wait()}")
        return line

    def ask(self, line: str) -> str:
        self.send(line)
        return self.receive()


@contextlib.contextmanager
def child(*command: object, settings: Mapping[str, str] | None = None) -> Iterator[Child]:
    # Settings that are meant for the user's real server, its state folder above all, must not reach these.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SWIM_")}
    environment.update(settings or {})
    pipe = subprocess.PIPE
    with subprocess.Popen(list(map(str, command)), stdin=pipe, stdout=pipe, env=environment, text=True) as process:
        try:
            yield Child(process)
        finally:
            process.kill()


def python(
    tree: Path, *arguments: object, settings: Mapping[str, str] | None = None
) -> contextlib.AbstractContextManager[Child]:
    """This interpreter, on the code in `tree`."""
    path = os.pathsep.join(filter(None, (str(tree), os.environ.get("PYTHONPATH"))))
    return child(sys.executable, "-P", *arguments, settings={"PYTHONPATH": path, **(settings or {})})


@functools.cache
def release_tree() -> Path:
    """The folder with the release's source, which is unpacked from git at the first use."""
    tree = BUILD / RELEASE
    if not tree.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        unpacking = tempfile.mkdtemp(dir=BUILD)
        subprocess.run(["tar", "-x", "-C", unpacking], input=archive, check=True)
        Path(unpacking).rename(tree)
    return tree


@functools.cache
def cpp_programs() -> Path:
    """Build the programs of cpp/, and return their folder."""
    folder = BUILD / "cpp"
    for arguments in (
        ("-S", ROOT / "benchmarks/cpp", "-B", folder, "-DCMAKE_BUILD_TYPE=Release"),
        ("--build", folder, "--parallel", os.cpu_count()),
    ):
        subprocess.run(["cmake", *map(str, arguments)], stdout=subprocess.DEVNULL, check=True)
    return folder


class Server(NamedTuple):
    listen: str
    socket: str | None = None
    metrics: str | None = None
    pid: int = 0


@contextlib.contextmanager
def scheduler(tree: Path = ROOT, settings: Mapping[str, str] | None = None) -> Iterator[Server]:
    """Run the scheduler of `tree`, with a state folder and metrics, and yield its addresses once it is healthy."""
    with tempfile.TemporaryDirectory() as folder:
        socket = f"{folder}/slots"
        flags = ["--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", f"--state-dir={folder}/state", "--json"]
        flags += [f"--socket={socket}"]
        # Its log of streams that open and end would bury the results.
        program = "import logging; logging.disable(logging.INFO); from scheduler.cli import main; main()"
        with python(tree, "-c", program, "serve", *flags, settings=settings) as server:
            addresses = json.loads(server.receive())
            yield Server(addresses["listen"], socket, addresses["metrics"], server.process.pid)


@contextlib.contextmanager
def empty_server(grants: int) -> Iterator[Server]:
    with (
        tempfile.TemporaryDirectory() as folder,
        child(cpp_programs() / "empty_server", f"{folder}/slots", grants) as server,
    ):
        yield Server(f"127.0.0.1:{int(server.receive())}", f"{folder}/slots")
