"""Sums a cell's blocks into its figures: ages and limits by group, late slots, and outcomes by channel type.

Ages come as *spans*: runs of slots in which one source's age rises by 1 a slot. Groups and channel types go by their
numbers in `Names`. `block.py` describes the records.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import (
    ACK,
    DROPPED,
    NACK,
    NOT_SENT,
    OUTCOME_COUNT,
    RETRANSMISSION,
    UNREPORTED,
    Block,
    Names,
    padded,
)

# The histogram of ages has a bin for each age up to this one, so percentiles are exact that far.
_EXACT_AGES = 2048
# Each further bin begins at this multiple of the one before, so percentiles are within 1% there.
_BIN_RATIO = 1.01
# So many further bins reach an age of 2 × 10^12 slots.
_LOGARITHMIC_BINS = 2100
_LOGARITHMIC_EDGES = _EXACT_AGES * _BIN_RATIO ** np.arange(_LOGARITHMIC_BINS)
_BIN_EDGES = np.unique(np.concatenate((np.arange(_EXACT_AGES), _LOGARITHMIC_EDGES)).round())
# So many groups have a histogram of their own. The later ones share one, which bounds the memory.
_OWN_HISTOGRAMS = 64
_PERCENTILES = {"p50_age": 0.5, "p99_age": 0.99, "p999_age": 0.999}

# The columns of a group's sums, each over its sources and slots.
_GROUP_COLUMNS = 5
_SLOTS, _AGE_SUM, _WEIGHTED_AGE_SUM, _SLOTS_WITH_LIMIT, _SLOTS_ABOVE_LIMIT = range(_GROUP_COLUMNS)
# A channel type's counts have a column for each outcome of the issued grants, and then these two.
_DROPPED_GRANTS = OUTCOME_COUNT
_USABLE_INSTANCES = OUTCOME_COUNT + 1
_OUTCOME_KEYS = {"unreported": UNREPORTED, "acks": ACK, "nacks": NACK, "not_sent": NOT_SENT}


class Totals:
    """The running sums over the blocks that were added so far."""

    def __init__(self) -> None:
        self.slots = 0
        self._reports = 0
        self._late_slots = 0
        self._rejected_reports = 0
        self._group_sums = np.zeros((0, _GROUP_COLUMNS))
        self._peak_ages = np.zeros(0, np.int64)  # by group
        self._type_counts = np.zeros((0, _USABLE_INSTANCES + 1), np.int64)
        # A span holds every age between its two ends, so only the ends are binned: their number and their sum. An
        # upper end counts as positive, and a lower end as negative. `_percentiles` reads this.
        self._histograms = np.zeros((_OWN_HISTOGRAMS + 1, len(_BIN_EDGES), 2))

    def add(self, block: Block) -> None:
        self.slots += block.end - block.start
        self._reports += len(block.reports.times)
        self._late_slots += len(block.late)
        self._rejected_reports += len(block.rejected)
        self._add_ages(block)
        self._add_grants(block)

    def _add_ages(self, block: Block) -> None:
        """Add each span to its group's sums, peak and histogram."""
        spans = block.spans
        names = block.names
        groups = names.group_of[spans["version"]]
        limits = names.limits[spans["version"]]
        # A span has the ages from `first_ages` to just below `end_ages`, which sum as an arithmetic series.
        first_ages = spans["time"] - spans["generation_time"]
        end_ages = spans["end"] - spans["generation_time"]
        slots = (end_ages - first_ages).astype(np.float64)
        age_sums = slots * (first_ages + end_ages - 1) / 2
        columns = {
            _SLOTS: slots,
            _AGE_SUM: age_sums,
            _WEIGHTED_AGE_SUM: age_sums * names.weights[spans["version"]],
            _SLOTS_WITH_LIMIT: np.where(limits > 0, slots, 0.0),
            _SLOTS_ABOVE_LIMIT: np.where(limits > 0, np.clip(end_ages - 1 - limits, 0, slots), 0.0),
        }
        self._group_sums = padded(self._group_sums, len(names.groups))
        for column, values in columns.items():
            self._group_sums[:, column] += np.bincount(groups, values, len(self._group_sums))
        self._peak_ages = padded(self._peak_ages, len(names.groups))
        np.maximum.at(self._peak_ages, groups, end_ages - 1)
        for ages, sign in ((end_ages, 1.0), (first_ages, -1.0)):
            places = (np.minimum(groups, _OWN_HISTOGRAMS), _BIN_EDGES.searchsorted(ages, "right") - 1)
            np.add.at(self._histograms[..., 0], places, sign)
            np.add.at(self._histograms[..., 1], places, sign * ages)

    def _add_grants(self, block: Block) -> None:
        """Count each channel type's grants by outcome, and its usable instances."""
        grants = block.grants
        self._type_counts = padded(self._type_counts, len(block.names.types))
        columns = np.where(grants["origin"] == DROPPED, _DROPPED_GRANTS, grants["outcome"])
        np.add.at(self._type_counts, (grants["type"], columns), 1)
        usable = block.reports.usable.sum(axis=0)
        self._type_counts[: len(usable), _USABLE_INSTANCES] += usable
        # A report lists the instance of a retransmission as not usable, although it is used.
        np.add.at(self._type_counts[:, _USABLE_INSTANCES], grants["type"][grants["origin"] == RETRANSMISSION], 1)

    def median_ages(self) -> NDArray[np.float64]:
        """Each group's median age, or 1 if it has none. Groups that share a histogram get the same median."""
        group_count = len(self._group_sums)
        medians = [_percentiles(histogram)["p50_age"] or 1 for histogram in self._histograms[:group_count]]
        return np.array(medians, np.float64)[np.minimum(np.arange(group_count), _OWN_HISTOGRAMS)]

    def ack_shares(self) -> NDArray[np.float64]:
        """The share of each channel type's transmissions that delivered. One without an outcome counts as failed."""
        transmissions = self._type_counts[:, [UNREPORTED, ACK, NACK]].sum(axis=1)
        shares: NDArray[np.float64] = self._type_counts[:, ACK] / np.maximum(transmissions, 1)
        return shares

    def figures(self, names: Names) -> dict[str, Any]:
        """The sums as keys of a cell's JSON. A group or type that appeared only after the last block is left out."""
        sums = self._group_sums.sum(axis=0)
        groups = [self._group_figures(names, name, g) for name, g in names.groups.items() if g < len(self._group_sums)]
        types = [self._type_figures(name, m) for name, m in names.types.items() if m < len(self._type_counts)]
        return {
            "slots": self.slots,
            "reports": self._reports,
            "late_slots": self._late_slots,
            "rejected_reports": self._rejected_reports,
            "total_age": _ratio(sums[_WEIGHTED_AGE_SUM], self.slots),
            "mean_age": _ratio(sums[_AGE_SUM], sums[_SLOTS]),
            **_percentiles(self._histograms.sum(axis=0)),
            "peak_age": int(self._peak_ages.max(initial=0)) or None,
            "groups": groups,
            "channel_types": types,
        }

    def _group_figures(self, names: Names, name: str, g: int) -> dict[str, Any]:
        sums = self._group_sums[g]
        group = names.latest[name]
        percentiles = _percentiles(self._histograms[g]) if g < _OWN_HISTOGRAMS else dict.fromkeys(_PERCENTILES)
        return {
            "name": name,
            "mean_age": _ratio(sums[_AGE_SUM], sums[_SLOTS]),
            **percentiles,
            "peak_age": int(self._peak_ages[g]) or None,
            "age_limit": group.age_limit,
            "limit_share": None if group.age_limit is None else group.limit_share,
            "above_limit": _ratio(sums[_SLOTS_ABOVE_LIMIT], sums[_SLOTS_WITH_LIMIT]),
        }

    def _type_figures(self, name: str, m: int) -> dict[str, Any]:
        counts = self._type_counts[m].tolist()
        grants = sum(counts[:OUTCOME_COUNT])
        return {
            "name": name,
            "grants": grants,
            "used_share": _ratio(grants, counts[_USABLE_INSTANCES]),
            **{key: counts[outcome] for key, outcome in _OUTCOME_KEYS.items()},
            "dropped": counts[_DROPPED_GRANTS],
        }


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _percentiles(histogram: NDArray[np.float64]) -> dict[str, float | None]:
    """The age at each of _PERCENTILES, or None without any slot. `histogram` is (bins, 2), as `Totals` keeps it.

    A span with the ages from a to just below b has max(b − x, 0) − max(a − x, 0) slots with an age of at least x.
    Summed over all spans, that is the signed sum of the ends from x on, minus x times their signed number.
    """
    end_counts, end_sums = histogram[::-1].cumsum(axis=0)[::-1].T
    slots_at_least = end_sums - end_counts * _BIN_EDGES
    all_slots = slots_at_least[0]
    if all_slots <= 0:
        return dict.fromkeys(_PERCENTILES)
    return {
        key: float(_BIN_EDGES[np.count_nonzero(slots_at_least > (1 - share) * all_slots) - 1])
        for key, share in _PERCENTILES.items()
    }
