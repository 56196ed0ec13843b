"""The figures of a stretch: ages and limits by group, late slots, and what became of each channel type's grants."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, DROPPED, NACK, NOT_SENT, RETRANSMISSION, Block, Names, grown

# Percentiles are exact up to an age of 2,048, and within 1% beyond.
_EDGES = np.unique(np.concatenate((np.arange(2048), 2048 * 1.01 ** np.arange(2100))).round())
_OWN_HISTOGRAMS = 64  # for the first groups; the rest share one
_PERCENTILES = {"p50_age": 0.5, "p99_age": 0.99, "p999_age": 0.999}
_SLOTS, _AGES, _WEIGHTED, _LIMITED, _ABOVE = range(5)
_OUTCOMES = {"unreported": 0, "acks": ACK, "nacks": NACK, "not_sent": NOT_SENT}
_DROPPED, _USABLE = len(_OUTCOMES), len(_OUTCOMES) + 1


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


class Totals:
    def __init__(self) -> None:
        self.slots = self.reports = self.late = self.rejected = 0
        self._groups, self._peaks = np.zeros((0, _ABOVE + 1)), np.zeros(0, np.int64)
        self._types = np.zeros((0, _USABLE + 1), np.int64)
        # A span adds each age from its first to its last, so only its ends are counted: how many, and their sum.
        self._ends = np.zeros((_OWN_HISTOGRAMS + 1, len(_EDGES), 2))

    def add(self, block: Block) -> None:
        self.slots += block.end - block.start
        self.reports, self.late = self.reports + len(block.slots.times), self.late + len(block.late)
        self.rejected += len(block.rejected)
        spans, names, grants = block.spans, block.names, block.grants
        groups, limits = names.group_of[spans["version"]], names.limits[spans["version"]]
        first, past = spans["time"] - spans["birth"], spans["end"] - spans["birth"]
        slots = (past - first).astype(np.float64)
        ages, above = slots * (first + past - 1) / 2, np.clip(past - 1 - limits, 0, slots) * (limits > 0)
        columns = slots, ages, ages * names.weights[spans["version"]], slots * (limits > 0), above
        self._groups, self._peaks = grown(self._groups, len(names.groups)), grown(self._peaks, len(names.groups))
        self._groups += np.transpose([np.bincount(groups, each, len(self._groups)) for each in columns])
        np.maximum.at(self._peaks, groups, past - 1)
        for ends, sign in ((past, 1.0), (first, -1.0)):
            places = np.minimum(groups, _OWN_HISTOGRAMS), _EDGES.searchsorted(ends, "right") - 1
            np.add.at(self._ends[..., 0], places, sign)
            np.add.at(self._ends[..., 1], places, sign * ends)
        self._types = grown(self._types, len(names.types))
        np.add.at(self._types, (grants["type"], np.where(grants["origin"] == DROPPED, _DROPPED, grants["outcome"])), 1)
        # A report lists the instance of a retransmission as not usable.
        np.add.at(self._types[:, _USABLE], grants["type"][grants["origin"] == RETRANSMISSION], 1)
        self._types[: block.slots.usable.shape[1], _USABLE] += block.slots.usable.sum(axis=0)

    def medians(self) -> NDArray[np.float64]:
        """Of each group's age."""
        shared = [self._percentiles(ends)["p50_age"] or 1 for ends in self._ends[: len(self._groups)]]
        return np.array(shared, np.float64)[np.minimum(np.arange(len(self._groups)), _OWN_HISTOGRAMS)]

    def ack_shares(self) -> NDArray[np.float64]:
        """Of each type's transmissions."""
        shares: NDArray[np.float64] = self._types[:, ACK] / np.maximum(self._types[:, [0, ACK, NACK]].sum(axis=1), 1)
        return shares

    def figures(self, names: Names) -> dict[str, Any]:
        sums = self._groups.sum(axis=0)
        return {
            "slots": self.slots,
            "reports": self.reports,
            "late_slots": self.late,
            "rejected_reports": self.rejected,
            "total_age": _ratio(sums[_WEIGHTED], self.slots),
            "mean_age": _ratio(sums[_AGES], sums[_SLOTS]),
            **self._percentiles(self._ends.sum(axis=0)),
            "peak_age": int(self._peaks.max(initial=0)) or None,
            "groups": [self._group(names, name, g) for name, g in names.groups.items() if g < len(self._groups)],
            "channel_types": [self._type(name, m) for name, m in names.types.items() if m < len(self._types)],
        }

    def _group(self, names: Names, name: str, g: int) -> dict[str, Any]:
        sums, group = self._groups[g], names.latest[name]
        return {
            "name": name,
            "mean_age": _ratio(sums[_AGES], sums[_SLOTS]),
            **(self._percentiles(self._ends[g]) if g < _OWN_HISTOGRAMS else dict.fromkeys(_PERCENTILES)),
            "peak_age": int(self._peaks[g]) or None,
            "age_limit": group.age_limit,
            "limit_share": group.age_limit and group.limit_share,
            "above_limit": _ratio(sums[_ABOVE], sums[_LIMITED]),
        }

    def _type(self, name: str, m: int) -> dict[str, Any]:
        counts = self._types[m].tolist()
        grants = sum(counts[:_DROPPED])
        return {
            "name": name,
            "grants": grants,
            "used_share": _ratio(grants, counts[_USABLE]),
            **{key: counts[outcome] for key, outcome in _OUTCOMES.items()},
            "dropped": counts[_DROPPED],
        }

    @staticmethod
    def _percentiles(ends: NDArray[np.float64]) -> dict[str, float | None]:
        counts, sums = ends[::-1].cumsum(axis=0)[::-1].T
        at_least = sums - counts * _EDGES
        return {
            key: float(_EDGES[np.count_nonzero(at_least > (1 - share) * at_least[0]) - 1]) if at_least[0] > 0 else None
            for key, share in _PERCENTILES.items()
        }
