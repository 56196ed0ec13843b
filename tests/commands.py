"""Runs the two commands for tests: as child processes, or more quickly in this process."""

import json
import subprocess
import sys
from pathlib import Path

from typer.testing import CliRunner

SCENARIOS = Path(__file__).parents[1] / "emulator" / "scenarios"


def run_command(program, *arguments, **options):
    """Run an installed program as a child process. The `options` go to `subprocess.run`."""
    command = [Path(sys.executable).with_name(program), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


def command_json(program, *arguments):
    """The JSON of an installed program, which must succeed."""
    done = run_command(program, *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def invoke(app, *arguments):
    """The output of a command that is run in this process. It must succeed, and its exceptions are raised."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def invoke_json(app, *arguments):
    return json.loads(invoke(app, *arguments, "--json"))
