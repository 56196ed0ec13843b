"""Finds *troubles*: runs of slots in which the whole cell, or one channel type, did not work. The JSON has that name.

A trouble's `cause` is one of:

| Cause | Meaning | Its `size` counts |
|---|---|---|
| not_recorded | The recording has a gap | slots |
| no_reports | No report came | slots |
| late | Every answer came too late | answers |
| unusable | A channel type had no usable instance | reports |
| failed | No transmission on a channel type delivered | transmissions |

Channel types go by their numbers in `Block.names`, and NONE stands for the whole cell.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, DROPPED, NONE, NOT_SENT, Block

# Only so many of the largest troubles are kept for each cause and type, which bounds the memory.
_KEPT_TROUBLES = 256
# A longer pause between reports is a trouble. This is twice NR's longest TDD period, in slots of 0.5 ms.
_LONGEST_USUAL_PAUSE = 40
# A trouble that is not a run of failures counts from this size on. It is tuned: a smaller size would list more.
_SMALLEST_SIZE = 5
# A run of failures counts from this negative log-likelihood on, which is a probability of 2 in a billion.
_MIN_FAILURE_NLL = 20.0
# For that likelihood, a type's success probability is taken to be at most this, so that a run needs 9 failures or more.
_GREATEST_ASSUMED_SUCCESS = 0.9
# A type that never delivered is taken to have this success probability.
_DEFAULT_SUCCESS = 0.5

_Key = tuple[str, int]  # a cause and a channel type


class Trouble(NamedTuple):
    """The times from `start` to `end`. Troubles compare by their size."""

    size: int
    start: int
    end: int
    slot: int  # `start` in the gateway's numbering
    nanoseconds: int  # `start` on the wall clock
    cause: str
    channel_type: int


class Troubles:
    """Takes a cell's blocks in order, and keeps the largest troubles."""

    def __init__(self) -> None:
        self._heaps: dict[_Key, list[Trouble]] = {}
        self._open: dict[_Key, Trouble] = {}  # those that may go on in the next block
        self._last_block_end: int | None = None

    def add(self, block: Block) -> None:
        self._add_pauses(block)
        reports = block.reports
        asked_times = np.union1d(reports.times, block.late)
        self._add_runs(block, ("late", NONE), asked_times, np.isin(asked_times, block.late))
        transmissions = block.grants[(block.grants["origin"] != DROPPED) & (block.grants["outcome"] != NOT_SENT)]
        for channel_type in block.cell.channel_types:
            m = block.names.types[channel_type.name]
            is_unusable = (reports.usable[:, m] == 0) & (reports.defined[:, m] > 0)
            self._add_runs(block, ("unusable", m), reports.times, is_unusable)
            on_type = transmissions[transmissions["type"] == m]
            self._add_runs(block, ("failed", m), on_type["time"], on_type["outcome"] != ACK)

    def significant(self, ack_shares: NDArray[np.float64]) -> list[Trouble]:
        """The troubles that are too large to be chance, the longest first. `ack_shares` go by channel type."""
        closed = [trouble for heap in self._heaps.values() for trouble in heap]
        troubles = [each for each in (*closed, *self._open.values()) if each.size >= _least_size(each, ack_shares)]
        return sorted(troubles, key=lambda each: each.start - each.end)

    def _add_pauses(self, block: Block) -> None:
        """Keep the gap between the last block and this one, and the long pauses between this block's reports."""
        gap_start = self._last_block_end
        if gap_start is not None and block.start > gap_start:
            self._keep(_new_trouble(block, ("not_recorded", NONE), block.start - gap_start, gap_start, block.start))
        self._last_block_end = block.end
        edges = np.concatenate(([block.start - 1], block.reports.times, [block.end]))
        for place in np.flatnonzero(np.diff(edges) > _LONGEST_USUAL_PAUSE):
            start = int(edges[place]) + 1
            end = int(edges[place + 1])
            self._keep(_new_trouble(block, ("no_reports", NONE), end - start, start, end))

    def _add_runs(self, block: Block, key: _Key, times: NDArray[np.int64], is_bad: NDArray[np.bool_]) -> None:
        """Keep each run of consecutive bad entries as a trouble. `times` rise, and `is_bad` is parallel to them.

        A run at the block's start continues the open trouble of the same key, and one at its end stays open.
        """
        if not len(times):
            return
        earlier = self._open.pop(key, None)
        if earlier and not is_bad[0]:
            self._keep(earlier)
        firsts, stops = np.flatnonzero(np.diff(is_bad, prepend=False, append=False)).reshape(-1, 2).T
        may_count = (stops - firsts >= _SMALLEST_SIZE) | (firsts == 0) | (stops == len(times))
        for first, stop in zip(firsts[may_count].tolist(), stops[may_count].tolist(), strict=True):
            end = int(times[min(stop, len(times) - 1)])
            trouble = _new_trouble(block, key, stop - first, int(times[first]), end)
            if earlier and first == 0:
                trouble = earlier._replace(size=earlier.size + trouble.size, end=end)
            if stop == len(times):
                self._open[key] = trouble
            else:
                self._keep(trouble)

    def _keep(self, trouble: Trouble) -> None:
        """Store a trouble that is over, and drop the smallest of its kind if there are too many."""
        heap = self._heaps.setdefault((trouble.cause, trouble.channel_type), [])
        if len(heap) < _KEPT_TROUBLES:
            heapq.heappush(heap, trouble)
        else:
            heapq.heappushpop(heap, trouble)


def _new_trouble(block: Block, key: _Key, size: int, start: int, end: int) -> Trouble:
    return Trouble(size, start, end, start + block.slot_offset, int(block.nanoseconds_at(start)), *key)


def _least_size(trouble: Trouble, ack_shares: NDArray[np.float64]) -> float:
    """The size from which such a trouble counts. A run of failures must be unlikely if failures are independent."""
    if trouble.cause != "failed":
        return _SMALLEST_SIZE
    success = min(ack_shares[trouble.channel_type], _GREATEST_ASSUMED_SUCCESS) or _DEFAULT_SUCCESS
    return _MIN_FAILURE_NLL / -math.log1p(-success)
