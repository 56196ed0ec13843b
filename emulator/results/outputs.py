"""Files that a command writes: checked before the work starts, and written whole or not at all."""

import csv
import math
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from scheduler.errors import InputError
from scheduler.files.text import check_is_file, naming, replacing

IMAGE_SUFFIXES = (".png", ".svg", ".pdf")


def check_writable(path: Path | None, suffixes: Sequence[str] = ()) -> None:
    if path is None:
        return
    with naming(path):
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(f"should end in {', '.join(suffixes)}")
        check_is_file(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Users' names appear only inside a header's brackets, so no cell can start a spreadsheet formula."""
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(["" if isinstance(each, float) and math.isnan(each) else each for each in row] for row in rows)
