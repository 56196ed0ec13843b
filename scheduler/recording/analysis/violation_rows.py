"""Writes the CSV of `--violations`, which has a row for each time that a source passed its age limit."""

import csv
from typing import TextIO

import numpy as np

from scheduler.files.output import spreadsheet_text
from scheduler.recording.analysis.block import Names, Records
from scheduler.recording.analysis.causes import CAUSES

COLUMNS = ("cell", "source", "group", "age_limit", "start", "time", "length", "peak", "cause")


class ViolationRows:
    """Writes the header at once, and then the rows of the violations that are added."""

    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file)
        self._writer.writerow(COLUMNS)

    def add(self, cell: str, names: Names, violations: Records) -> None:
        """Write a row for each VIOLATION record of the cell. docs/recordings.md describes the columns."""
        all_requirements = list(names.requirements)
        requirements = [all_requirements[number] for number in violations["requirement"].tolist()]
        timestamps = violations["nanoseconds"].astype("datetime64[ns]")
        columns = (
            [spreadsheet_text(cell)] * len(violations),
            violations["source"].tolist(),
            [spreadsheet_text(each.group) for each in requirements],
            [each.age_limit for each in requirements],
            violations["slot"].tolist(),
            np.datetime_as_string(timestamps, "us", "UTC").tolist(),
            (violations["end"] - violations["start"]).tolist(),
            violations["peak"].tolist(),
            [CAUSES[cause] for cause in violations["cause"].tolist()],
        )
        self._writer.writerows(zip(*columns, strict=True))
