"""Partial indices precomputed over quantized dual costs, and read by linear interpolation (Zou et al., section 4).

A type's index does not depend on its own cost, so its grid spans the other types only.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scheduler.errors import InputError, LimitError
from scheduler.jit.kernel import Floats, Ints, Singles
from scheduler.model import size_limits
from scheduler.policies.table import age_offsets, table_ages
from scheduler.solver.indices import partial_indices, thresholds

_AGES = 64
# Reading the grid visits 2^types corners.
_MOST_TYPES = 12


@dataclass(frozen=True, eq=False)
class Grid:
    success: Floats  # (groups, types)
    weights: Floats  # (groups,)
    levels: Floats  # (types, levels) the quantized costs, rising
    centres: Floats  # (groups,) and
    offsets: Floats  # (ages,) give the ages, as in an index table
    partial: Singles  # (types, levels^(types − 1), groups, ages)
    passive: Singles  # (levels^types, groups, ages)

    def covers(self, costs: Floats) -> bool:
        return bool(np.all((self.levels[:, 0] <= costs) & (costs <= self.levels[:, -1])))

    def find_row(self, success: Floats, weight: float) -> int | None:
        """The grid's group with these probabilities and this weight."""
        if success.shape != self.success.shape[1:]:
            return None
        rows = np.flatnonzero((self.success == success).all(axis=1) & (self.weights == weight))
        return int(rows[0]) if len(rows) else None

    def scores(self, costs: Floats) -> Singles:
        """SWIM's scores as (groups, ages, types), for costs that the grid covers."""
        count = self.levels.shape[1]
        places = [np.interp(cost, levels, np.arange(count)) for cost, levels in zip(costs, self.levels, strict=True)]
        partial = [_blend(self.partial[m], places[:m] + places[m + 1 :], count) for m in range(len(costs))]
        return np.stack(partial, axis=-1) - _blend(self.passive, places, count)[:, :, None]


def _blend(points: Singles, places: list[np.float64], count: int) -> Singles:
    """Multilinear interpolation at fractional `places` along the axes that are flattened into the first."""
    corners, shares = [0], [1.0]
    for place in places:
        low = min(int(place), count - 2)
        above = float(place) - low
        corners = [corner * count + low + step for corner in corners for step in (0, 1)]
        shares = [share * part for share in shares for part in (1 - above, above)]
    return np.einsum("c,cga->ga", np.array(shares, np.float32), points[corners])  # type: ignore[no-any-return]


def check_grid_size(groups: int, types: int, levels: int) -> int:
    """The bytes that such a grid takes, if that is within the limit."""
    size: int = 4 * groups * _AGES * (types * levels ** (types - 1) + levels**types)
    if size > size_limits.GRID_BYTES or types > _MOST_TYPES:
        raise LimitError(
            f"a grid of {levels} levels over {types} channel types and {groups:,} groups "
            f"takes {size / 2**30:,.3g} GiB; "
            f"the limits are {size_limits.GRID_BYTES // 2**30} GiB and {_MOST_TYPES} types. "
            "Use fewer --levels, or serve the cell from the exact solver"
        )
    return size


def cost_levels(costs: Floats, weights: Floats, count: int, low: float, high: float) -> Floats:
    """`count` levels from `low` to `high` times each cost. A type that is about free gets levels from 0."""
    if not (count >= 2 and 0 <= low < high < np.inf):
        raise InputError("a grid needs at least 2 levels, and 0 <= low < high")
    least = max(0.02 * costs.max(), weights.min())
    return np.linspace(np.where(costs < least, 0.0, low * costs), high * np.maximum(costs, least), count, axis=1)


def build_grid(success: Floats, weights: Floats, levels: Floats, on_point: Callable[[], object]) -> Grid:
    (types, count), groups = levels.shape, len(weights)
    check_grid_size(groups, types, count)
    centres = thresholds(success, weights, levels[:, count // 2].copy())
    offsets = age_offsets(_AGES, centres.max())
    ages = table_ages(centres, offsets)
    partial = np.empty((types, count ** (types - 1), groups, _AGES), np.float32)
    passive = np.empty((count**types, groups, _AGES), np.float32)
    for point, steps in enumerate(itertools.product(range(count), repeat=types)):
        indices = partial_indices(success, weights, levels[np.arange(types), steps], ages)
        passive[point] = indices[:, :, 0]
        for m in range(types):
            if steps[m] == 0:
                below = count ** (types - 1 - m)
                partial[m, point // (below * count) * below + point % below] = indices[:, :, m + 1]
        on_point()
    return Grid(success, weights, levels, centres, offsets, partial, passive)


def grid_rows(grid: Grid, names: list[str], success: Floats, weights: Floats) -> Ints:
    """The grid's row for each of a cell's groups."""
    rows = []
    for name, group_success, weight in zip(names, success, weights, strict=True):
        row = grid.find_row(group_success, weight)
        if row is None:
            raise InputError(f"it was made for other probabilities or weights than those of group {name!r}")
        rows.append(row)
    return np.array(rows)
