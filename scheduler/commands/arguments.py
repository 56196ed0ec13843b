"""The cell that several commands take."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.cell import Cell

CellFile = Annotated[
    Path,
    typer.Argument(metavar="CELL", help="A cell file (TOML), a site survey (CSV), or a bundled scenario's name."),
]
Channels = Annotated[str | None, typer.Option(metavar="A,B,...", help="Of a survey, use only these channels.")]

# Found by path, because the scheduler does not import the emulator.
_SCENARIOS = Path(__file__).parents[2] / "emulator" / "scenarios"


def open_cell(file: Path, channels: str | None) -> tuple["Cell", dict[str, Any]]:
    """The cell and its `[emulator]` table. A file wins over a bundled scenario of its name."""
    from scheduler.cell import suggestion
    from scheduler.files.cell_file import read_cell_file
    from scheduler.files.complaints import naming

    bundled, name = {path.stem: path for path in sorted(_SCENARIOS.glob("*.toml"))}, str(file)
    with naming(file):
        if name in bundled and not file.is_file():
            file = bundled[name]
        elif name.replace("-", "_").isidentifier() and not file.exists():
            raise InputError(f"is neither a file nor a bundled cell file; {suggestion(name, bundled)}")
    return read_cell_file(file, None if channels is None else [each.strip() for each in channels.split(",")])
