"""The CELL argument that several commands take, and the options that say how to read its file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.cli.option_groups import option_group
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.files.read_options import ReadOptions
    from scheduler.model.cell import Cell

CellFile = Annotated[
    Path,
    typer.Argument(metavar="CELL", help="A cell file (TOML), a site survey (CSV), or a bundled scenario's name."),
]
CHANNELS_HELP = "Of a survey, use only these channels."
SLOT_DURATION_HELP = "The length of a slot, such as 0.5ms, by which times with a unit are read. [default: the file's]"
COUNT_HELP = "Give a channel type N instances; may be repeated. [default: the file's, or 1]"

# The bundled scenarios are found by path, because the scheduler may not import the emulator.
_SCENARIO_FOLDER = Path(__file__).parents[2] / "emulator" / "scenarios"


def read_options(
    channels: Annotated[str | None, typer.Option(metavar="A,B,...", help=CHANNELS_HELP)] = None,
    slot_duration: Annotated[str | None, typer.Option(metavar="T", help=SLOT_DURATION_HELP)] = None,
    count: Annotated[list[str] | None, typer.Option(metavar="NAME=N", help=COUNT_HELP)] = None,
) -> "ReadOptions":
    """Parse the options that add to a cell's file or overrule it."""
    from scheduler.files.error_context import at
    from scheduler.files.read_options import ReadOptions, parse_counts
    from scheduler.model.durations import parse_duration

    channel_names = None if channels is None else [each.strip() for each in channels.split(",")]
    with at("--slot-duration"):
        seconds = None if slot_duration is None else parse_duration(slot_duration)
    return ReadOptions(channel_names, seconds, parse_counts(count or ()))


with_read_options = option_group("options", read_options)


def open_cell(file: Path, options: "ReadOptions") -> tuple["Cell", dict[str, Any] | None]:
    """Read a cell file, a survey or a bundled scenario. A file takes precedence over a scenario of the same name.

    Returns the cell, and the file's TOML keys as they were written. A survey has no such keys, and gives None.
    """
    from scheduler.files.cell_file import read_as_written
    from scheduler.files.error_context import naming
    from scheduler.model.validation import suggestion

    bundled = {path.stem: path for path in sorted(_SCENARIO_FOLDER.glob("*.toml"))}
    name = str(file)
    looks_like_scenario_name = name.replace("-", "_").isidentifier()
    with naming(file):
        if name in bundled and not file.is_file():
            file = bundled[name]
        elif looks_like_scenario_name and not file.exists():
            raise InputError(f"is neither a file nor a bundled cell file; {suggestion(name, bundled)}")
    return read_as_written(file, options)
