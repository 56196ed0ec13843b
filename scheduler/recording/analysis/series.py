"""A cell's ages and grants over time, as means over equal bins of slots. The bins widen as the recording goes on.

Ages come as *spans*: runs of slots in which one source's age rises by 1 a slot. `g` and `m` are the numbers of a group
and of a channel type in `Names`. `block.py` describes the records.
"""

import collections

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, DROPPED, Block, Records

Floats = NDArray[np.float64]

# Once these are full, neighbours are merged in pairs. So a long recording uses between half and all of them.
_BINS = 512
# Only the first so many groups get a series of ages, which is as many as a plot has colours.
MAX_GROUPS = 10

_Key = str | tuple[str, int]  # a sum of the whole cell, or of one group or channel type


class Series:
    """Takes a cell's blocks in order. Each series has a value for each bin in use, or NaN where it is undefined."""

    def __init__(self) -> None:
        self.first_slot = 0  # the gateway's number for the first bin's first slot
        self.bin_slots = 1  # the width of a bin
        self.is_renumbered = False  # whether the gateway's numbering restarted after `first_slot`
        self._first_time: int | None = None
        self._slots = 0  # from the first time to the end of the last block
        self._sums: dict[_Key, Floats] = collections.defaultdict(lambda: np.zeros(_BINS))

    def add(self, block: Block) -> None:
        if self._first_time is None:
            self._first_time = block.start
            self.first_slot = block.start + block.slot_offset
        if block.slot_offset != self.first_slot - self._first_time:
            self.is_renumbered = True
        self._slots = block.end - self._first_time
        while self._slots > _BINS * self.bin_slots:
            self._merge_bins()
        edges = np.clip(self._first_time + self.bin_slots * np.arange(_BINS + 1), block.start, block.end)
        self._sums["slots"] += np.diff(edges)
        self._add_ages(block, edges)
        self._count("reports", block.reports.times, edges)
        self._count("late", block.late, edges)
        issued = block.grants[block.grants["origin"] != DROPPED]
        for m in range(len(block.names.types)):
            on_type = issued[issued["type"] == m]
            self._count(("grants", m), on_type["time"], edges)
            self._count(("acks", m), on_type["time"][on_type["outcome"] == ACK], edges)

    @property
    def bin_count(self) -> int:
        """The bins in use, of which the last may be partly filled."""
        return (self._slots + self.bin_slots - 1) // self.bin_slots

    def total_age(self) -> Floats:
        return self._ratio("weighted_ages", "slots")

    def mean_age(self, g: int) -> Floats:
        return self._ratio(("ages", g), ("source_slots", g))

    def grants_per_report(self, m: int) -> Floats:
        return self._ratio(("grants", m), "reports")

    def ack_share(self, m: int) -> Floats:
        return self._ratio(("acks", m), ("grants", m))

    def late_share(self) -> Floats:
        """The late slots for each report, but at most 1: a late slot's report may never have arrived."""
        return np.minimum(self._ratio("late", "reports"), 1)

    def _ratio(self, part: _Key, whole: _Key) -> Floats:
        numerators = self._sums[part][: self.bin_count]
        denominators = self._sums[whole][: self.bin_count]
        ratios = np.full(self.bin_count, np.nan)
        np.divide(numerators, denominators, out=ratios, where=denominators > 0)
        return ratios

    def _merge_bins(self) -> None:
        """Double the width of the bins, which frees the second half of them."""
        self.bin_slots *= 2
        for sums in self._sums.values():
            sums[:] = np.append(sums.reshape(-1, 2).sum(axis=1), np.zeros(_BINS // 2))

    def _add_ages(self, block: Block, edges: NDArray[np.int64]) -> None:
        spans = block.spans
        names = block.names
        _, weighted_ages = _sums_by_bin(spans, names.weights[spans["version"]], edges)
        self._sums["weighted_ages"] += weighted_ages
        for g in range(min(len(names.groups), MAX_GROUPS)):
            group_spans = spans[names.group_of[spans["version"]] == g]
            source_slots, ages = _sums_by_bin(group_spans, np.ones(len(group_spans)), edges)
            self._sums["source_slots", g] += source_slots
            self._sums["ages", g] += ages

    def _count(self, key: _Key, times: NDArray[np.int64], edges: NDArray[np.int64]) -> None:
        """Add the number of the rising `times` that fall into each bin."""
        self._sums[key] += np.diff(times.searchsorted(edges))


def _sums_by_bin(spans: Records, weights: Floats, edges: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """For each bin between two `edges`, the sums over its slots of the spans' weights, and of weight × age.

    A span is taken as a step of its weight w at its start, and a step of −w at its end. Before an edge x, a step at
    time t with the generation time g contributes

        w (x − t)   to the weights, and   w (x (x − 1) / 2 − g x − t ((t − 1) / 2 − g))   to weight × age.

    Both are polynomials in x, so their coefficients are summed over the steps up to each edge.
    """
    # Times count from the first edge, which keeps their squares small enough for a float.
    x = (edges - edges[0]).astype(np.float64)
    times = (np.concatenate((spans["time"], spans["end"])) - edges[0]).astype(np.float64)
    generation_times = np.tile(spans["generation_time"] - edges[0], 2)
    steps = np.concatenate((weights, -weights))
    next_edges = x.searchsorted(times)

    def sum_up_to_edges(values: Floats) -> Floats:
        return np.asarray(np.bincount(next_edges, values, len(x)).cumsum(), np.float64)

    step_sums = sum_up_to_edges(steps)
    weights_before = step_sums * x - sum_up_to_edges(steps * times)
    linear_terms = sum_up_to_edges(steps * generation_times)
    constant_terms = sum_up_to_edges(steps * times * ((times - 1) / 2 - generation_times))
    ages_before = step_sums * x * (x - 1) / 2 - linear_terms * x - constant_terms
    return np.diff(weights_before), np.diff(ages_before)
