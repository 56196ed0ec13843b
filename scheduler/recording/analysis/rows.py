"""A row of CSV for each grant."""

import csv
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from scheduler.files.output import spreadsheet_text
from scheduler.recording.analysis.block import NONE, ORIGINS, Block

COLUMNS = (
    *("cell", "slot", "time", "source_id", "group", "age", "channel_type", "instance"),
    *("origin", "late", "outcome", "sample_age", "feedback_delay"),
)
_OUTCOMES = ("", "ack", "nack", "not_sent")


def _named(names: Any, numbers: NDArray[np.int64]) -> list[str]:
    """NONE picks the empty name at the end."""
    return np.array([*names, ""], object)[numbers].tolist()  # type: ignore[no-any-return]


def _optional(numbers: NDArray[np.int64], known: NDArray[np.bool_] | None = None) -> list[int | None]:
    values = numbers.astype(object)
    values[numbers == NONE if known is None else ~known] = None
    return values.tolist()  # type: ignore[no-any-return]


class Rows:
    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file)
        self._writer.writerow(COLUMNS)

    def add(self, block: Block) -> None:
        grants, names, known = block.grants, block.names, block.grant_spans != NONE
        births, groups = np.full((2, len(grants)), NONE)
        spans = block.spans[block.grant_spans[known]]
        births[known], groups[known] = spans["birth"], names.group_of[spans["version"]]
        times, places = np.unique(grants["time"], return_inverse=True)
        clock = block.nanoseconds_at(times).astype("datetime64[ns]")
        columns = (
            [spreadsheet_text(block.cell.name)] * len(grants),
            (grants["time"].astype(np.uint64) + np.uint64(block.origin % 2**64)).tolist(),
            _named(np.datetime_as_string(clock, "us", "UTC").tolist(), places),
            grants["source"].tolist(),
            _named(map(spreadsheet_text, names.groups), groups),
            _optional(grants["time"] - births, known),
            _named(map(spreadsheet_text, names.types), grants["type"]),
            _optional(grants["instance"]),
            _named(ORIGINS, grants["origin"]),
            np.isin(grants["time"], block.late).tolist(),
            _named(_OUTCOMES, grants["outcome"]),
            _optional(grants["sample_age"]),
            _optional(grants["lag"]),
        )
        self._writer.writerows(zip(*columns, strict=True))
