"""Makes recordings for tests, by running the emulator."""

import functools

from emulator.cli import app as emulator
from tests.commands import invoke_json

WARMUP = 300


def cached_recorder(tmp_path_factory):
    """A function that runs the emulator once for each set of arguments. It returns the recording and the JSON."""

    @functools.cache
    def record(*arguments, slots=1500):
        path = tmp_path_factory.mktemp("recording") / "run.mcap"
        options = "--in-process", "--slots", slots, "--warmup", WARMUP, "--record", path
        return path, invoke_json(emulator, "run", *arguments, *options)

    return record
