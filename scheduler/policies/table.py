"""The index table: a policy's scores, computed once an epoch so that a slot only looks them up.

A *row* of the table belongs to a group, or to a source whose link is learned alone. A row's *threshold age* is the age
from which it would transmit at the table's dual costs. The row holds scores at some ages only. These are dense around
the threshold age, where decisions are close, and thin out on both sides. Scores between them are interpolated and
scores beyond them extrapolated, so the size depends on the cell and never on how old sources get.

The slot's kernels cast positions to unsigned integers, which spares each array access the test for a negative one.
"""

from typing import NamedTuple

import numpy as np

from scheduler.jit.background import pause_if_background
from scheduler.jit.instructions import prefetch
from scheduler.jit.kernel import Floats, Ints, Singles, inlined, kernel, stage

# The length of an epoch in the SWIM paper.
EPOCH_SLOTS = 50
# Entries, which take some 2.5 ms to compute. A table keeps to this size for as long as it can, with fewer ages a row.
_USUAL_ENTRIES = 12_800
# A larger table lengthens the epoch by a slot for every so many entries, which is some 13 µs of background work a slot.
_ENTRIES_PER_SLOT = 64
# The fewest ages that a row holds. It trades the error of interpolation against the size of a large table.
_FEWEST_AGES = 16
# The most ages that a row holds. It trades the same error against the time to compute a small table.
_MAX_AGES = 128
# A score is a float32.
_BYTES_PER_ENTRY = 4
# The ages extend this many times the largest threshold age beyond it, so that few look-ups need to extrapolate.
_EXTENT_ABOVE_THRESHOLD = 4
# Slots from the threshold age. Nearer ages find their column by direct indexing, and further ones by binary search.
_MAX_INDEXED_OFFSET = 512
# The rows between two pauses of a background thread: about 100 µs of work.
_ROWS_PER_PAUSE = 256
# The ages at which a row stores a ceiling on its scores, as shares of its threshold age. They are tuned values: the
# closer a ceiling is, the more young sources a slot can skip without scoring them.
_CEILING_AGE_SHARES = (0.5, 0.75, 0.85, 0.92)
_CEILINGS = len(_CEILING_AGE_SHARES)
# A factor that keeps a ceiling above the scores after it is rounded to single precision.
_CEILING_SAFETY_FACTOR = 1.0001
# A success probability is taken to be at least this where it is divided by.
_MIN_SUCCESS = 1e-9
# A curvature below this share of the score is taken for the rounding error of single precision.
_CURVATURE_NOISE = 1e-5


class IndexTable(NamedTuple):
    """A policy's scores at one set of dual costs. `new_table` makes one."""

    threshold_ages: Floats  # (rows,) each row's threshold age
    offsets: Floats  # (ages,) rising; column c of a row holds the age max(1, its threshold age + offsets[c])
    column_of_offset: Ints  # for each whole offset from −n to n, the last column at or below it
    scores: Singles  # (rows, ages, types) what a grant gains over staying idle; 0 forbids the grant
    success: Floats  # (rows, types) the success probabilities that the scores assume
    costs: Floats  # (types,) the dual costs that the scores assume
    most_reliable_type: Ints  # (rows,) the type with the highest success probability
    headroom: Floats  # (rows,) 1 / that probability, which is how many times better a perfect link would be
    ceilings: Singles  # (rows, 2·_CEILINGS) some ages, and then for each an upper bound on the scores up to that age
    unlimited_threshold_ages: Floats  # (rows,) the threshold ages that the cell would have without its age limits


def age_count(rows: int, types: int) -> int:
    """How many ages each row holds, in a table of this many rows and channel types."""
    return min(max(_USUAL_ENTRIES // (rows * types), _FEWEST_AGES), _MAX_AGES)


def table_bytes(rows: int, types: int) -> int:
    """The size of a table's scores."""
    return rows * types * age_count(rows, types) * _BYTES_PER_ENTRY


def most_rows(types: int, size: int) -> int:
    """How many rows fit in `size` bytes."""
    return size // (types * _FEWEST_AGES * _BYTES_PER_ENTRY)


def default_epoch_slots(rows: int, types: int, learns_alone: bool) -> int:
    """The length of an epoch: the paper's 50 slots, or more where the table is too large to refresh that often.

    Only the entries beyond the usual size lengthen the epoch, unless some sources are learned alone. Such a source
    gathers few outcomes in 50 slots, so a longer epoch loses nothing, and all entries count.
    """
    entries = rows * types * age_count(rows, types)
    counted_entries = entries if learns_alone else max(0, entries - _USUAL_ENTRIES)
    return EPOCH_SLOTS + counted_entries // _ENTRIES_PER_SLOT


def age_offsets(count: int, largest_threshold: float) -> Floats:
    """`count` rising offsets from the threshold age, which are dense around 0.

    For the row with the largest threshold age they run from age 1 to several times that threshold.
    """
    count_below = int(min(largest_threshold - 1, (count - 1) // 2))
    count_above = count - 1 - count_below
    below = _widening_steps(count_below, largest_threshold - 1)
    above = _widening_steps(count_above, _EXTENT_ABOVE_THRESHOLD * (largest_threshold + count_above))
    return np.concatenate((-below[::-1], [0.0], above))


def _widening_steps(count: int, last: float) -> Floats:
    """`count` rising whole numbers from 1 to `last`: in steps of one at first, and then geometrically."""
    linear = np.arange(float(count))
    geometric = (last - count + 1) ** (linear / max(count - 1, 1))
    # The linear term keeps the numbers distinct where the geometric one rounds to the same value.
    steps: Floats = linear + np.round(geometric)
    return steps


def table_ages(threshold_ages: Floats, offsets: Floats) -> Floats:
    """The ages (rows, ages) at which a table holds its scores."""
    return np.maximum(1.0, threshold_ages[:, None] + offsets)


def new_table(threshold_ages: Floats, offsets: Floats, scores: Singles, success: Floats, costs: Floats) -> IndexTable:
    """Build a table from `scores` at the ages of `table_ages`. It keeps that array, and may change it."""
    indexed = int(min(max(-offsets[0], offsets[-1]), _MAX_INDEXED_OFFSET))
    # Without the two ends the result is always a column that has another above it, as interpolation needs.
    column_of_offset = np.searchsorted(offsets[1:-1], np.arange(-indexed, indexed + 1.0), "right")
    rows = len(threshold_ages)
    # The slot's kernel is compiled for the array types of one table, and does not check those of later ones.
    threshold_ages = np.ascontiguousarray(threshold_ages, np.float64)
    table = IndexTable(
        threshold_ages=threshold_ages,
        offsets=np.ascontiguousarray(offsets, np.float64),
        column_of_offset=column_of_offset,
        scores=np.ascontiguousarray(scores, np.float32),
        success=np.ascontiguousarray(success, np.float64),
        costs=np.ascontiguousarray(costs, np.float64),
        most_reliable_type=np.empty(rows, np.int64),
        headroom=np.empty(rows),
        ceilings=np.empty((rows, 2 * _CEILINGS), np.float32),
        unlimited_threshold_ages=threshold_ages,
    )
    _complete_rows(table)
    return table


@kernel
def _complete_rows(table: IndexTable) -> None:
    """Set the scores of types that never deliver to 0, and fill `most_reliable_type`, `headroom` and `ceilings`."""
    for row in range(len(table.scores)):
        if (row + 1) % _ROWS_PER_PAUSE == 0:
            pause_if_background()
        scores = table.scores[row]
        success = table.success[row]
        best_type = 0
        for channel_type in range(len(success)):
            if success[channel_type] > success[best_type]:
                best_type = channel_type
            if success[channel_type] <= 0.0:
                for column in range(len(scores)):
                    scores[column, channel_type] = 0.0
        table.most_reliable_type[row] = best_type
        table.headroom[row] = 1.0 / max(success[best_type], _MIN_SUCCESS)
        _fill_ceilings(table, row)


@inlined
def _fill_ceilings(table: IndexTable, row: int) -> None:
    """Store, for a few ages below the row's threshold age, an upper bound on all of its scores up to that age.

    Scores are interpolated linearly between the table's ages. The same interpolation of their running maximum, over
    all types and all younger ages, is therefore such a bound.
    """
    scores = table.scores[row]
    threshold_age = table.threshold_ages[row]
    column = 0
    # These are the table's two ages around the age in question, and the running maximum at each.
    low_age = 0.0
    high_age = 0.0
    low_maximum = 0.0
    high_maximum = 0.0
    for place, share in enumerate(_CEILING_AGE_SHARES):
        age = max(1.0, share * threshold_age)
        while high_age <= age and column < len(scores):
            low_age = high_age
            low_maximum = high_maximum
            high_age = max(1.0, threshold_age + table.offsets[column])
            for score in scores[column]:
                high_maximum = max(high_maximum, score)
            column += 1
        bound = low_maximum + (high_maximum - low_maximum) * (age - low_age) / (high_age - low_age)
        table.ceilings[row, place] = age
        table.ceilings[row, _CEILINGS + place] = _CEILING_SAFETY_FACTOR * bound


@inlined
def look_up(table: IndexTable, row: int, age: float, scores: Floats) -> None:
    """Fill `scores` (types,) with the row's scores at `age`, which need not be whole.

    They are interpolated linearly between the table's two nearest ages, or extrapolated beyond its last age.
    """
    offsets = table.offsets
    threshold_age = table.threshold_ages[row]
    offset = age - threshold_age
    if offset >= offsets[len(offsets) - 1]:
        _extrapolate(table, row, age, scores)
        return
    indexed = len(table.column_of_offset) // 2
    if abs(offset) <= indexed:
        column = table.column_of_offset[np.uint64(offset + indexed)]
    else:
        column = _search_column(offsets, offset)
    low_age = max(1.0, threshold_age + offsets[np.uint64(column)])
    high_age = threshold_age + offsets[np.uint64(column + 1)]
    upper_share = max(0.0, age - low_age) / (high_age - low_age)
    lower = table.scores[np.uint64(row), np.uint64(column)]
    upper = table.scores[np.uint64(row), np.uint64(column + 1)]
    for channel_type in range(len(scores)):
        scores[channel_type] = (1.0 - upper_share) * lower[channel_type] + upper_share * upper[channel_type]


@inlined
def ceiling(table: IndexTable, row: np.uint64, age: float) -> float:
    """An upper bound on the scores that `look_up` gives at `age`. It is infinite near the threshold age and above.

    It reads far less memory than `look_up`, so a slot uses it to skip the sources that are too young to win a grant.
    """
    bound = np.float32(np.inf)
    for place in range(_CEILINGS - 1, -1, -1):
        # Both are read before the test, so that the loop compiles without a branch. It runs for every source.
        stored_age = table.ceilings[row, place]
        stored_bound = table.ceilings[row, _CEILINGS + place]
        bound = stored_bound if age <= stored_age else bound
    return float(bound)


@inlined
def prefetch_scores(table: IndexTable, row: int, age: float) -> None:
    """Start loading into the processor's cache the two columns of scores that `look_up` will read at this age."""
    _, ages, types = table.scores.shape
    indexed = len(table.column_of_offset) // 2
    offset = min(max(age - table.threshold_ages[row], -indexed), indexed)
    column = table.column_of_offset[np.uint64(offset + indexed)]
    first_entry = (row * ages + column) * types
    for entry in (0, types, 2 * types - 1):
        prefetch(table.scores, first_entry + entry)


@inlined
def _search_column(offsets: Floats, offset: float) -> int:
    """The last column whose offset is at most `offset`, by binary search. It is never the table's last column."""
    low = 0
    span = len(offsets) - 1
    while span > 1:
        half = span // 2
        # This multiplication stands for a branch, which the processor could not predict.
        low += half * (offsets[low + half] <= offset)
        span -= half
    return low


@stage
def _extrapolate(table: IndexTable, row: int, age: float, scores: Floats) -> None:
    """Fill `scores` (types,) with the row's scores at an age beyond the table's last."""
    last = len(table.offsets) - 1
    # A weaker type's score can still be rising faster where the table ends, but in the end the most reliable type
    # leads. So no type may grow by more than that one.
    most_growth = _growth(table, row, age, table.most_reliable_type[row])
    for channel_type in range(len(scores)):
        growth = min(_growth(table, row, age, channel_type), most_growth)
        scores[channel_type] = table.scores[row, last, channel_type] + growth


@inlined
def _growth(table: IndexTable, row: int, age: float, channel_type: int) -> float:
    """How much a type's score rises from the table's last age to `age`.

    It continues the parabola through the last three ages (Newton's divided differences), since the scores of every
    built-in policy end up linear or quadratic in the age. The result is never negative.
    """
    offsets = table.offsets
    known = table.scores[row]
    last = len(offsets) - 1
    last_step = offsets[last] - offsets[last - 1]
    previous_step = offsets[last - 1] - offsets[last - 2]
    slope = (known[last, channel_type] - known[last - 1, channel_type]) / last_step
    previous_slope = (known[last - 1, channel_type] - known[last - 2, channel_type]) / previous_step
    curvature = (slope - previous_slope) / (last_step + previous_step)
    # Single precision leaves a trace of curvature in a straight line, and great ages would magnify it.
    if not curvature * last_step * previous_step > _CURVATURE_NOISE * known[last, channel_type]:
        curvature = 0.0
    beyond = age - table.threshold_ages[row] - offsets[last]
    return float(beyond * (max(slope, 0.0) + curvature * (beyond + last_step)))
