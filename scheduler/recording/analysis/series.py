"""Ages and grants over time, in bins that widen as the stretch grows; and their plot."""

import collections
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, DROPPED, Block, Names, Records

_BINS = 512  # between half and all of them are used
_GREATEST_LABEL = 10**9  # greater slot numbers would be unreadable along an axis
_MOST_LINES = 10  # as many as there are colours


class Series:
    def __init__(self) -> None:
        self._first: int | None = None
        self._first_slot, self._width, self._end = 0, 1, 0
        self._renumbered = False
        self._sums: dict[tuple[str, int], NDArray[np.float64]] = collections.defaultdict(lambda: np.zeros(_BINS))

    def add(self, block: Block) -> None:
        if self._first is None:
            self._first, self._first_slot = block.start, block.start + block.origin
        self._end = block.end - self._first
        self._renumbered |= block.origin != self._first_slot - self._first
        while self._end > _BINS * self._width:
            self._width *= 2
            for sums in self._sums.values():
                sums[:] = np.append(sums.reshape(-1, 2).sum(axis=1), np.zeros(_BINS // 2))
        edges = np.clip(self._first + self._width * np.arange(_BINS + 1), block.start, block.end)
        spans, names, grants = block.spans, block.names, block.grants[block.grants["origin"] != DROPPED]
        self._sums["slots", 0] += np.diff(edges)
        self._sums["total", 0] += _integrals(spans, names.weights[spans["version"]], edges)[1]
        for g in range(min(len(names.groups), _MOST_LINES)):
            theirs = spans[names.group_of[spans["version"]] == g]
            for name, values in zip(("sources", "ages"), _integrals(theirs, np.ones(len(theirs)), edges), strict=True):
                self._sums[name, g] += values
        counted = {("reports", 0): block.slots.times, ("late", 0): block.late}
        for m in range(len(names.types)):
            theirs = grants[grants["type"] == m]
            counted["grants", m], counted["acks", m] = theirs["time"], theirs["time"][theirs["outcome"] == ACK]
        for key, times in counted.items():
            self._sums[key] += np.diff(times.searchsorted(edges))

    def plot(self, path: Path, title: str, names: Names, slot_duration: float | None) -> None:
        from scheduler.cli.figures import TOTAL_AGE, finish, matplotlib, new_figure, plain, save

        used = -(-self._end // self._width)
        counted = self._renumbered or self._first_slot > _GREATEST_LABEL
        x = (0 if counted else self._first_slot) + self._width * (np.arange(used) + 0.5)
        unit, scale = ("ms", 1000 * slot_duration) if slot_duration else ("slots", 1)

        def mean(part: str, whole: str, row: int = 0, whole_row: int = 0) -> NDArray[np.float64]:
            above, below = self._sums[part, row][:used], self._sums[whole, whole_row][:used]
            return np.asarray(np.divide(above, below, out=np.full(used, np.nan), where=below > 0))

        figure, (total, ages, grants, shares) = new_figure(4, sharex=True)
        total.plot(x, mean("total", "slots"), linewidth=1, color="black")
        for name, g in list(names.groups.items())[:_MOST_LINES]:
            ages.plot(x, scale * mean("ages", "sources", g, g), linewidth=1, label=plain(name))
        palette = matplotlib.colormaps["tab10" if len(names.types) <= _MOST_LINES else "tab20"]
        for name, m in names.types.items():
            style: dict[str, Any] = {"linewidth": 1, "color": palette(m % palette.N)}
            grants.plot(x, mean("grants", "reports", m), label=plain(name) if m < palette.N else None, **style)
            shares.plot(x, 100 * mean("acks", "grants", m, m), **style)
        late = np.minimum(mean("late", "reports"), 1)
        shares.plot(x, 100 * late, linewidth=1, color="black", label="late slots")
        for axes in (total, ages):
            low, high = axes.dataLim.intervaly
            if high > 30 * low > 0:
                axes.set_yscale("log")
            else:
                axes.set_ylim(bottom=0)
        grants.set_ylim(bottom=0)
        shares.set_ylim(-3, 103)
        finish(total, "", TOTAL_AGE, f"{plain(title)}: means of {self._width:,} slot{'s' * (self._width > 1)}")
        finish(ages, "", f"mean age ({unit})")
        finish(grants, "", "grants an uplink slot")
        finish(shares, f"slots since slot {self._first_slot}" if counted else "slot", "grants that delivered (%)")
        save(figure, path)


def _integrals(spans: Records, weights: NDArray[np.float64], edges: NDArray[np.int64]) -> tuple[Any, Any]:
    """Between each two edges, the sums of weight and of weight × age over the slots."""
    times = (np.concatenate((spans["time"], spans["end"])) - edges[0]).astype(np.float64)
    births, signed = np.tile(spans["birth"] - edges[0], 2), np.concatenate((weights, -weights))
    x = (edges - edges[0]).astype(np.float64)
    terms = signed, signed * times, signed * births, signed * times * ((times - 1) / 2 - births)
    count, start, birth, before = (np.bincount(x.searchsorted(times), each, len(x)).cumsum() for each in terms)
    return np.diff(count * x - start), np.diff(count * x * (x - 1) / 2 - birth * x - before)
