"""The cell that several commands take."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.cli.spreading import spread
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

# Found by path, because the scheduler does not import the emulator.
_SCENARIOS = Path(__file__).parents[2] / "emulator" / "scenarios"


def read_options(
    channels: Annotated[str | None, typer.Option(metavar="A,B,...", help=CHANNELS_HELP)] = None,
    slot_duration: Annotated[str | None, typer.Option(metavar="T", help=SLOT_DURATION_HELP)] = None,
    count: Annotated[list[str] | None, typer.Option(metavar="NAME=N", help=COUNT_HELP)] = None,
) -> "ReadOptions":
    """What the command line says about a cell beside its file."""
    from scheduler.files.complaints import at
    from scheduler.files.read_options import ReadOptions, parse_counts
    from scheduler.model.cell import parse_duration

    chosen = None if channels is None else [each.strip() for each in channels.split(",")]
    with at("--slot-duration"):
        seconds = None if slot_duration is None else parse_duration(slot_duration)
    return ReadOptions(chosen, seconds, parse_counts(count or ()))


with_read_options = spread("options", read_options)


def open_cell(file: Path, options: "ReadOptions") -> tuple["Cell", dict[str, Any] | None]:
    """The cell, and a cell file's keys as written, or None for a survey. A file wins over a bundled scenario."""
    from scheduler.files.cell_file import read_as_written
    from scheduler.files.complaints import naming
    from scheduler.model.cell import suggestion

    bundled, name = {path.stem: path for path in sorted(_SCENARIOS.glob("*.toml"))}, str(file)
    with naming(file):
        if name in bundled and not file.is_file():
            file = bundled[name]
        elif name.replace("-", "_").isidentifier() and not file.exists():
            raise InputError(f"is neither a file nor a bundled cell file; {suggestion(name, bundled)}")
    return read_as_written(file, options)
