"""The cell that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

CellFile = Annotated[Path, typer.Argument(metavar="CELL", help="A cell file (TOML) or a site survey (CSV).")]
