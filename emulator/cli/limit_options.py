"""The option `--limits-csv`, which `run` and `compare` share."""

from pathlib import Path
from typing import Annotated

import typer

from scheduler.errors import InputError
from scheduler.files.output import check_writable

LimitsCsv = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a row for each source with an age limit, the worst first.")
]


def check_limits_csv(limits_csv: Path | None, csv: Path | None, has_limits: bool) -> None:
    """Refuse a --limits-csv that would be empty or cannot be written, before time is spent on the run."""
    if limits_csv is None:
        return
    if not has_limits:
        raise InputError(
            "--limits-csv needs a group with an age_limit; give one, as in --set groups.NAME.age_limit=20ms"
        )
    if csv and csv.resolve() == limits_csv.resolve():
        raise InputError(f"{csv}: is named for both --csv and --limits-csv; name two files")
    check_writable(limits_csv)
