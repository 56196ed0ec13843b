"""Partial indices precomputed over quantized dual costs, and read by linear interpolation (Zou et al., section 4).

Each channel type's cost takes one of a few *levels*, and a *point* of the grid is a choice of one level for each type.
Points are numbered in row-major order, with the first type's level as the most significant digit. A type's partial
index does not depend on its own cost, so its points span the other types only.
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

# The ages that each group holds. It trades the error of interpolating between ages against the size of the grid.
_AGES = 64
# An index is a float32.
_BYTES_PER_ENTRY = 4
# Reading the grid visits 2^types points, which limits the channel types.
_MAX_TYPES = 12
# A type counts as nearly free if its cost is below this share of the highest cost. It is a tuned value.
_NEARLY_FREE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Grid:
    """The precomputed indices of some groups. The fields are stored by name in a grid file."""

    success: Floats  # (groups, types)
    weights: Floats  # (groups,)
    levels: Floats  # (types, levels) the quantized costs, rising
    centres: Floats  # (groups,) the threshold ages: those from which the groups transmit, at the middle levels
    offsets: Floats  # (ages,) the ages that are held, as offsets from the threshold age
    partial: Singles  # (types, levels^(types − 1), groups, ages) the partial indices
    passive: Singles  # (levels^types, groups, ages) the passive indices

    def covers(self, costs: Floats) -> bool:
        """Whether each of `costs` (types,) lies between its type's lowest and highest level."""
        return bool(np.all((self.levels[:, 0] <= costs) & (costs <= self.levels[:, -1])))

    def find_row(self, success: Floats, weight: float) -> int | None:
        """The position of the grid's group that has exactly these probabilities and this weight, or None."""
        if success.shape != self.success.shape[1:]:
            return None
        rows = np.flatnonzero((self.success == success).all(axis=1) & (self.weights == weight))
        return int(rows[0]) if len(rows) else None

    def scores(self, costs: Floats) -> Singles:
        """SWIM's scores (groups, ages, types), the partial less the passive indices, at costs that the grid covers."""
        count = self.levels.shape[1]
        # A cost's position is its level's number, with a fraction if it lies between two levels.
        positions = [np.interp(cost, levels, np.arange(count)) for cost, levels in zip(costs, self.levels, strict=True)]
        partial = []
        for channel_type in range(len(costs)):
            other_positions = positions[:channel_type] + positions[channel_type + 1 :]
            partial.append(_interpolate(self.partial[channel_type], other_positions, count))
        passive = _interpolate(self.passive, positions, count)
        return np.stack(partial, axis=-1) - passive[:, :, None]


def _interpolate(points: Singles, positions: list[np.float64], count: int) -> Singles:
    """Multilinear interpolation of `points` (count^axes, groups, ages), which gives (groups, ages).

    `positions` has a fractional level, from 0 to count − 1, for each of the axes that are flattened into the first.
    """
    # Each axis doubles the corners of the surrounding box, and splits each corner's share between the two new ones.
    corners = [0]
    shares = [1.0]
    for position in positions:
        low = min(int(position), count - 2)
        above = float(position) - low
        corners = [corner * count + low + step for corner in corners for step in (0, 1)]
        shares = [share * part for share in shares for part in (1 - above, above)]
    return np.einsum("c,cga->ga", np.array(shares, np.float32), points[corners])  # type: ignore[no-any-return]


def check_grid_size(groups: int, types: int, levels: int) -> int:
    """The bytes that such a grid takes. Raises LimitError if it is too large, or has too many channel types."""
    partial_points = types * levels ** (types - 1)
    passive_points = levels**types
    size: int = _BYTES_PER_ENTRY * groups * _AGES * (partial_points + passive_points)
    if size > size_limits.GRID_BYTES or types > _MAX_TYPES:
        raise LimitError(
            f"a grid of {levels} levels over {types} channel types and {groups:,} groups "
            f"takes {size / 2**30:,.3g} GiB; "
            f"the limits are {size_limits.GRID_BYTES // 2**30} GiB and {_MAX_TYPES} types. "
            "Use fewer --levels, or serve the cell from the exact solver"
        )
    return size


def cost_levels(costs: Floats, weights: Floats, count: int, low: float, high: float) -> Floats:
    """The levels (types, count), evenly spaced from `low` to `high` times each of `costs` (types,).

    Multiples of a cost near 0 would span nothing. So a type that costs less than a small share of the highest cost, or
    less than the least of `weights` (groups,), gets levels from 0 to `high` times that amount.
    """
    if not (count >= 2 and 0 <= low < high < np.inf):
        raise InputError("a grid needs at least 2 levels, and 0 <= low < high")
    nearly_free = max(_NEARLY_FREE_SHARE * costs.max(), weights.min())
    lowest = np.where(costs < nearly_free, 0.0, low * costs)
    highest = high * np.maximum(costs, nearly_free)
    return np.linspace(lowest, highest, count, axis=1)


def build_grid(success: Floats, weights: Floats, levels: Floats, on_point: Callable[[], object]) -> Grid:
    """Solve the groups' indices at every point of `levels` (types, levels). `on_point` is called after each point."""
    types, count = levels.shape
    groups = len(weights)
    check_grid_size(groups, types, count)
    middle_costs = levels[:, count // 2].copy()
    threshold_ages = thresholds(success, weights, middle_costs)
    offsets = age_offsets(_AGES, threshold_ages.max())
    ages = table_ages(threshold_ages, offsets)
    partial = np.empty((types, count ** (types - 1), groups, _AGES), np.float32)
    passive = np.empty((count**types, groups, _AGES), np.float32)
    for point, level_numbers in enumerate(itertools.product(range(count), repeat=types)):
        costs = levels[np.arange(types), level_numbers]
        indices = partial_indices(success, weights, costs, ages)
        passive[point] = indices[:, :, 0]
        for channel_type in range(types):
            # A type's index is the same at all of its own levels, so it is stored at the lowest one only, under the
            # point's number with that type's digit taken out.
            if level_numbers[channel_type] == 0:
                digit_value = count ** (types - 1 - channel_type)
                higher_digits = point // (digit_value * count)
                lower_digits = point % digit_value
                partial[channel_type, higher_digits * digit_value + lower_digits] = indices[:, :, channel_type + 1]
        on_point()
    return Grid(success, weights, levels, threshold_ages, offsets, partial, passive)


def grid_rows(grid: Grid, names: list[str], success: Floats, weights: Floats) -> Ints:
    """The grid's row for each of a cell's groups. Raises InputError, with the group's name, if the grid lacks one."""
    rows = []
    for name, group_success, weight in zip(names, success, weights, strict=True):
        row = grid.find_row(group_success, weight)
        if row is None:
            raise InputError(f"it was made for other probabilities or weights than those of group {name!r}")
        rows.append(row)
    return np.array(rows)
