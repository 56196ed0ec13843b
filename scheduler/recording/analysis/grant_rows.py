"""Writes the CSV of `--csv`, which has a row for each grant. docs/recordings.md describes the columns."""

import csv
from collections.abc import Iterable
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from scheduler.files.output import spreadsheet_text
from scheduler.recording.analysis.block import NONE, ORIGINS, Block

COLUMNS = (
    "cell",
    "slot",
    "time",
    "source_id",
    "group",
    "age",
    "channel_type",
    "instance",
    "origin",
    "late",
    "outcome",
    "sample_age",
    "feedback_delay",
)
# The text for each value of a grant's `outcome`.
_OUTCOME_NAMES = ("", "ack", "nack", "not_sent")


class GrantRows:
    """Writes the header at once, and then the rows of each block that is added."""

    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file)
        self._writer.writerow(COLUMNS)

    def add(self, block: Block) -> None:
        """Write a row for each of the block's grants. An unknown source's group and age stay empty."""
        grants = block.grants
        names = block.names
        is_known = block.grant_spans != NONE
        spans = block.spans[block.grant_spans[is_known]]
        groups = np.full(len(grants), NONE)
        groups[is_known] = names.group_of[spans["version"]]
        ages = np.zeros(len(grants), np.int64)
        ages[is_known] = grants["time"][is_known] - spans["generation_time"]
        # Each slot's wall clock is formatted once, for all its grants.
        times, time_places = np.unique(grants["time"], return_inverse=True)
        timestamps = np.datetime_as_string(block.nanoseconds_at(times).astype("datetime64[ns]"), "us", "UTC")
        columns = (
            [spreadsheet_text(block.cell.name)] * len(grants),
            block.slots_at(grants["time"]).tolist(),
            _texts_at(timestamps.tolist(), time_places),
            grants["source"].tolist(),
            _texts_at(map(spreadsheet_text, names.groups), groups),
            _blank_where(~is_known, ages),
            _texts_at(map(spreadsheet_text, names.types), grants["type"]),
            _blank_if_none(grants["instance"]),
            _texts_at(ORIGINS, grants["origin"]),
            np.isin(grants["time"], block.late).tolist(),
            _texts_at(_OUTCOME_NAMES, grants["outcome"]),
            _blank_if_none(grants["sample_age"]),
            _blank_if_none(grants["feedback_delay"]),
        )
        self._writer.writerows(zip(*columns, strict=True))


def _texts_at(texts: Iterable[str], positions: NDArray[np.int64]) -> list[str]:
    """The text at each position. NONE, which is −1, picks an empty text that is added at the end."""
    return np.array([*texts, ""], object)[positions].tolist()  # type: ignore[no-any-return]


def _blank_where(is_blank: NDArray[np.bool_], numbers: NDArray[np.int64]) -> list[int | None]:
    """The numbers as a list, with None in the blank places, which the CSV writer leaves empty."""
    values = numbers.astype(object)
    values[is_blank] = None
    return values.tolist()  # type: ignore[no-any-return]


def _blank_if_none(numbers: NDArray[np.int64]) -> list[int | None]:
    return _blank_where(numbers == NONE, numbers)
