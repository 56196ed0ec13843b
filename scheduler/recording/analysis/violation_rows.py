"""A row of CSV for each time that a source passed its limit."""

import csv
from typing import TextIO

import numpy as np

from scheduler.files.output import spreadsheet_text
from scheduler.recording.analysis.block import Names, Records
from scheduler.recording.analysis.causes import CAUSES

COLUMNS = ("cell", "source", "group", "age_limit", "start", "time", "length", "peak", "cause")


class ViolationRows:
    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file)
        self._writer.writerow(COLUMNS)

    def add(self, cell: str, names: Names, violations: Records) -> None:
        known = list(names.requirements)
        requirements = [known[number] for number in violations["requirement"].tolist()]
        clock = violations["nanoseconds"].astype("datetime64[ns]")
        columns = (
            [spreadsheet_text(cell)] * len(violations),
            violations["source"].tolist(),
            [spreadsheet_text(each.group) for each in requirements],
            [each.age_limit for each in requirements],
            violations["slot"].tolist(),
            np.datetime_as_string(clock, "us", "UTC").tolist(),
            (violations["end"] - violations["start"]).tolist(),
            violations["peak"].tolist(),
            [CAUSES[cause] for cause in violations["cause"].tolist()],
        )
        self._writer.writerows(zip(*columns, strict=True))
