"""The index table: a policy's scores, computed ahead so that a slot only looks them up.

A row of the table belongs to a group, or to a source that is learned alone. Its ages are dense around the age at
which the row first transmits, where decisions are close, and thin out on both sides. Scores between them are
interpolated and scores beyond them extrapolated, so the size depends on the cell and never on how old sources get.
"""

from typing import NamedTuple

import numpy as np

from scheduler.jit.background import step_aside
from scheduler.jit.instructions import prefetch
from scheduler.jit.kernel import Floats, Ints, Singles, inlined, kernel, stage

EPOCH_SLOTS = 50  # the paper's
# A table keeps to this size, some 2.5 ms of work, as long as it can by holding fewer ages a row.
_USUAL_ENTRIES = 12_800
# Beyond it the epoch grows by a slot for every so many entries: some 13 µs of background work a slot.
_ENTRIES_PER_SLOT = 64
_FEWEST_AGES, _MOST_AGES = 16, 128
_SHORTCUT_REACH = 512
_PAUSE_ROWS = 256  # about 100 µs of work
_MARKS = (0.5, 0.75, 0.85, 0.92)  # of the centre
MARKS = len(_MARKS)


class IndexTable(NamedTuple):
    centres: Floats  # (rows,)
    offsets: Floats  # (ages,) rising; row r holds the ages max(1, centres[r] + offsets)
    shortcuts: Ints  # for each whole offset from −n to n, the position of the last of `offsets` at or below it
    scores: Singles  # (rows, ages, types) the worth of a grant over staying idle; 0 forbids it
    success: Floats  # (rows, types) what the scores assumed
    costs: Floats  # (types,) likewise
    surest: Ints  # (rows,) the type with the most `success`, and
    headroom: Floats  # (rows,) how many times better a perfect link would be
    landmarks: Singles  # (rows, 2·MARKS) some ages below the centre, and then for each a ceiling on the scores up to it
    free_centres: Floats  # (rows,) in a cell with age limits, what `centres` would be without them


def age_count(rows: int, types: int) -> int:
    return min(max(_USUAL_ENTRIES // (rows * types), _FEWEST_AGES), _MOST_AGES)


def table_bytes(rows: int, types: int) -> int:
    return rows * types * age_count(rows, types) * 4


def most_rows(types: int, size: int) -> int:
    """How many rows fit in `size` bytes."""
    return size // (types * _FEWEST_AGES * 4)


def default_epoch_slots(rows: int, types: int, learns_alone: bool) -> int:
    """The paper's 50 slots, or more where the table is too large to refresh that often.

    A source that is learned alone gathers few outcomes in 50 slots, so there a longer epoch loses nothing.
    """
    entries = rows * types * age_count(rows, types)
    return EPOCH_SLOTS + max(0, entries - (0 if learns_alone else _USUAL_ENTRIES)) // _ENTRIES_PER_SLOT


def age_offsets(count: int, widest_centre: float) -> Floats:
    """`count` offsets that reach down to age 1 and well past `widest_centre`."""
    below = int(min(widest_centre - 1, (count - 1) // 2))
    above = count - 1 - below
    return np.concatenate(
        (-_spread(below, widest_centre - 1)[::-1], [0.0], _spread(above, 4 * (widest_centre + above)))
    )


def _spread(count: int, reach: float) -> Floats:
    """`count` rising whole numbers from 1 to `reach`: in steps of one at first, then geometrically."""
    steps = np.arange(1.0, count + 1)
    return steps - 1 + np.round((reach - count + 1) ** ((steps - 1) / max(count - 1, 1)))


def table_ages(centres: Floats, offsets: Floats) -> Floats:
    return np.maximum(1.0, centres[:, None] + offsets)


def new_table(centres: Floats, offsets: Floats, scores: Singles, success: Floats, costs: Floats) -> IndexTable:
    """The table takes `scores` for its own."""
    reach = int(min(max(-offsets[0], offsets[-1]), _SHORTCUT_REACH))
    shortcuts = np.searchsorted(offsets[1:-1], np.arange(-reach, reach + 1.0), "right")
    # The slot's kernel is compiled for one table and trusts every later one to have the same types.
    centres, offsets, success, costs = (
        np.ascontiguousarray(each, np.float64) for each in (centres, offsets, success, costs)
    )
    scores = np.ascontiguousarray(scores, np.float32)
    rows = len(centres)
    surest, headroom, landmarks = np.empty(rows, np.int64), np.empty(rows), np.empty((rows, 2 * MARKS), np.float32)
    table = IndexTable(centres, offsets, shortcuts, scores, success, costs, surest, headroom, landmarks, centres)
    _complete(table)
    return table


@kernel
def _complete(table: IndexTable) -> None:
    """Forbid the types that never deliver, and fill `surest`, `headroom` and `landmarks`."""
    for row, centre in enumerate(table.centres):
        if (row + 1) % _PAUSE_ROWS == 0:
            step_aside()
        scores, success, surest = table.scores[row], table.success[row], 0
        for m, chance in enumerate(success):
            surest = m if chance > success[surest] else surest
            for place in range(0 if chance > 0.0 else len(scores)):
                scores[place, m] = 0.0
        table.surest[row], table.headroom[row] = surest, 1.0 / max(success[surest], 1e-9)

        # Scores are interpolated, so up to a mark none is above the same mixture of the highest ones so far.
        place, low_age, high_age, low, high = 0, 0.0, 0.0, 0.0, 0.0
        for mark, share in enumerate(_MARKS):
            age = max(1.0, share * centre)
            while high_age <= age and place < len(scores):
                low_age, high_age, low = high_age, max(1.0, centre + table.offsets[place]), high
                for score in scores[place]:
                    high = max(high, score)
                place += 1
            most = low + (high - low) * (age - low_age) / (high_age - low_age)
            table.landmarks[row, mark], table.landmarks[row, MARKS + mark] = age, 1.0001 * most


@inlined
def look_up(table: IndexTable, row: int, age: float, scores: Floats) -> None:
    """Fill `scores` (types,) with the row's scores at `age`, which need not be whole."""
    offsets, centre = table.offsets, table.centres[row]
    offset, reach = age - centre, len(table.shortcuts) // 2
    if offset >= offsets[len(offsets) - 1]:
        _extrapolate(table, row, age, scores)
        return
    low = table.shortcuts[np.uint64(offset + reach)] if abs(offset) <= reach else _search(offsets, offset)
    low_age = max(1.0, centre + offsets[np.uint64(low)])
    upper_share = max(0.0, age - low_age) / (centre + offsets[np.uint64(low + 1)] - low_age)
    lower, upper = table.scores[np.uint64(row), np.uint64(low)], table.scores[np.uint64(row), np.uint64(low + 1)]
    for m in range(len(scores)):
        scores[m] = (1.0 - upper_share) * lower[m] + upper_share * upper[m]


@inlined
def ceiling(table: IndexTable, row: np.uint64, age: float) -> float:
    """No score that `look_up` gives is higher. It takes no branch, and reads far less memory."""
    most = np.float32(np.inf)
    for mark in range(MARKS - 1, -1, -1):
        mark_age, mark_ceiling = table.landmarks[row, mark], table.landmarks[row, MARKS + mark]
        most = mark_ceiling if age <= mark_age else most
    return float(most)


@inlined
def prefetch_scores(table: IndexTable, row: int, age: float) -> None:
    reach, (_, ages, types) = len(table.shortcuts) // 2, table.scores.shape
    low = table.shortcuts[np.uint64(min(max(age - table.centres[row], -reach), reach) + reach)]
    for first in (0, types, 2 * types - 1):
        prefetch(table.scores, (row * ages + low) * types + first)


@inlined
def _search(offsets: Floats, offset: float) -> int:
    low, span = 0, len(offsets) - 1
    while span > 1:
        half = span // 2
        low += half * (offsets[low + half] <= offset)
        span -= half
    return low


@stage
def _extrapolate(table: IndexTable, row: int, age: float, scores: Floats) -> None:
    last = len(table.offsets) - 1
    # A weaker type's index can still be rising where the table ends, but in the end the most reliable type leads.
    most = _growth(table, row, age, table.surest[row])
    for m in range(len(scores)):
        scores[m] = table.scores[row, last, m] + min(_growth(table, row, age, m), most)


@inlined
def _growth(table: IndexTable, row: int, age: float, m: int) -> float:
    """Continue the parabola through the last three ages: every policy's scores end up linear or quadratic."""
    offsets, known = table.offsets, table.scores[row]
    last = len(offsets) - 1
    near, far = offsets[last] - offsets[last - 1], offsets[last - 1] - offsets[last - 2]
    beyond = age - table.centres[row] - offsets[last]
    slope = (known[last, m] - known[last - 1, m]) / near
    bend = (slope - (known[last - 1, m] - known[last - 2, m]) / far) / (near + far)
    # Single precision leaves a trace of a bend in a straight line, and great ages would magnify it.
    bend = bend if bend * near * far > 1e-5 * known[last, m] else 0.0
    return float(beyond * (max(slope, 0.0) + bend * (beyond + near)))
