"""Collects the rows of a table from many small messages, and hands them over as one record array of `block.py`."""

from typing import Any

import numpy as np

from scheduler.model import size_limits
from scheduler.recording.analysis.block import NONE, Records


class RowBuffer:
    """A growing table. It keeps new rows in Python lists, which is cheaper than making an array for each message."""

    def __init__(self, dtype: np.dtype[np.void], *names: str) -> None:
        """`names` are the fields that `add` gives. All other fields of `dtype` are NONE."""
        self._columns: dict[str, list[int]] = {name: [] for name in names}
        self._held_back = np.empty(0, dtype)  # rows that were too recent for the last `take`

    def add(self, count: int, **columns: Any) -> None:
        """Append `count` rows. A column is one number for all rows, a list with one for each, or empty if unknown.

        The column `time` is given in the gateway's slot numbers.
        """
        for name, values in columns.items():
            if isinstance(values, int):
                self._columns[name] += [values] * count
            elif len(values) == count:
                self._columns[name] += values[:]
            else:
                self._columns[name] += [NONE] * count

    def take(self, slot_offset: int, end: int) -> Records:
        """Remove and return the rows whose time is before `end`. A row's time is its slot minus `slot_offset`."""
        new = np.full(len(self._columns["time"]), NONE).astype(self._held_back.dtype)
        for name, values in self._columns.items():
            if name == "time":
                # Slot numbers use all 64 bits, so the difference is taken with wrap-around.
                new[name] = (np.array(values, np.uint64) - np.uint64(slot_offset % 2**64)).view(np.int64)
            elif name == "source":
                new[name] = np.array(values, np.uint64)
            else:
                # A reported age may be too large for an int64.
                new[name] = np.minimum(np.array(values, np.float64), size_limits.OLDEST_AGE).astype(np.int64)
            values.clear()
        rows = np.concatenate((self._held_back, new))
        self._held_back = rows[rows["time"] >= end]
        return rows[rows["time"] < end]
