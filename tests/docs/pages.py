"""The manual's pages, and a reader who types their blocks. docs/development.md says how a block is marked."""

import contextlib
import os
import re
import select
import sys
from pathlib import Path
from typing import NamedTuple

from tests.deploy.processes import PATIENCE, ROOT, Process

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_FENCE = re.compile(r"^(?:<!-- (not run|file): (.+?) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# The environment under test stands in for the one that these would make.
_SETTING_UP = re.compile(r"^(?:\S*pip install|\S*python3? -m (?:venv|pip)|git clone|(?:\.|source) \S*activate).*", re.M)
# The last value of an option wins.
_SHORTER = {
    "run": "--slots 1000 --warmup 100",
    "compare": "--slots 500 --warmup 100 --seeds 2",
    "load": "--duration 0.5s",
    "reproduce": "--slots 300",
}
_EMULATOR = re.compile(rf"(swim-emulator ({'|'.join(_SHORTER)}) (?:\\\n|[^\n#|&;>])*)")
_SERVER = re.compile(r"(swim-scheduler serve (?:\\\n|[^\n#&])*&)(?!&)")

# Each of the two runs the files whose names it reads, and writes a line when one is done. It leads a process
# group of its own, which it ends as it leaves.
_BASH = r"""
set -eo pipefail
trap 'kill -KILL 0' EXIT
make() { command make --dry-run "$@" >/dev/null; }
servers() { grep -c serving "$LOG" || true; }
started() { until [ "$(servers)" -gt "$before" ]; do kill -0 $!; sleep 0.1; done; }
while read -r block; do . "$block" </dev/null; echo >&"$DONE"; done
"""
_PYTHON = """
import atexit, os, signal, sys
atexit.register(os.killpg, 0, signal.SIGKILL)
names = {"__name__": "__main__"}
for block in map(str.strip, sys.stdin):
    exec(compile(open(block).read(), block, "exec"), names)
    os.write(int(os.environ["DONE"]), b"\\n")
"""
_PROGRAMS = {"sh": ["bash", "-c", _BASH], "python": [sys.executable, "-c", _PYTHON]}


class Block(NamedTuple):
    line: int
    language: str
    text: str
    file: str | None  # where it is to be saved
    runs: bool


def blocks(page):
    text, found = page.read_text(), []
    for fence in _FENCE.finditer(text):
        mark, value, language, code = fence.groups()
        line = text.count("\n", 0, fence.start(4))
        found.append(Block(line, language, code, value if mark == "file" else None, not mark and language in _PROGRAMS))
    return found


def prose(page):
    return _FENCE.sub("", page.read_text())


def shortened(script):
    script = _EMULATOR.sub(lambda found: f"{found[1]} {_SHORTER[found[2]]} ", _SETTING_UP.sub("", script))
    return _SERVER.sub(r"before=$(servers); \1 started;", script)


@contextlib.contextmanager
def interpreter(language, clone: Path, scratch: Path):
    """Yields a function that runs a block. Whatever the blocks started ends with the interpreter."""
    (names, tell), (hear, done), log = os.pipe(), os.pipe(), scratch / f"{language}.log"
    # Without the safe path, `python -m` would import the clone's copy of the package, and compile it again.
    settings = {"DONE": str(done), "LOG": str(log), "PYTHONSAFEPATH": "1"}
    with (
        open(tell, "w", buffering=1) as telling,
        open(hear, "rb", buffering=0) as hearing,
        Process(_PROGRAMS[language], log, settings, cwd=clone, stdin=names, pass_fds=[done]) as process,
    ):
        os.close(names)
        os.close(done)

        def run(block):
            file = scratch / f"line-{block.line}"
            file.write_text(shortened(block.text) if language == "sh" else block.text)
            print(file, file=telling)
            for _ in range(5 * PATIENCE):
                if select.select([hearing], [], [], 0.2)[0] and hearing.read(1):
                    return
                if process.child.poll() is not None:
                    break
            raise AssertionError(f"the block at line {block.line} failed or hung:\n{process.output()[-3000:]}")

        yield run
