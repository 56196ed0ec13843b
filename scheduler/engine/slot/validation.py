"""The check of a report, compiled for the slot function.

A *report* is the base station's message for one slot, held as flat lists. It is checked whole before any of it is
applied, so that a faulty one changes nothing. The rules are those of `find_fault` in scheduler/model/checks.py. Its
four searches use Python's sets and NumPy, which a kernel cannot, so this module gives each a compiled version, which
`compiles_as` puts in its place. A *place* is a position in a list, and `members` is the sources that are in the cell.

Three of them use a hash table with linear probing that lasts for one call. The table indexes a list of pairs, which is
given as two parallel arrays. A bucket holds the place of a pair in that list plus 1, or 0 if it is empty. For a list of
single ids, the same array is passed twice.
"""

import math
from typing import Any

import numpy as np
from numba import types

from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.source_index import find_source
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Ids, Ints, Singles, compiles_as, inlined, stage
from scheduler.model import checks
from scheduler.model.checks import NOWHERE
from scheduler.model.messages import Columns
from scheduler.policies.allocation import scramble

# A report's lists can be far longer than any array of the cell, and a kernel cannot ask NumPy for memory.
_calloc = types.ExternalFunction("calloc", types.CPointer(types.int32)(types.intp, types.intp))
_free = types.ExternalFunction("free", types.void(types.CPointer(types.int32)))
_find_fault = compiles_as(checks.find_fault)(checks.find_fault)

_BUCKET_BYTES = 4  # A bucket is an int32.
_BUCKETS_PER_ENTRY = 2  # A table is at most half full, which keeps its searches short.
_FEWEST_BUCKETS = 4


@inlined
def find_fault(sources: Sources, counts: Ints, fewest_types: int, report: Columns) -> tuple[int, int, int]:
    """Check the report against the cell, which has `counts` channels of each type.

    Returns the first fault, the list that has it and its place there. For a valid report it returns VALID, 0 and the
    number of sources that the cell will have. A row of measurements has a value for each type. It may be as short as
    `fewest_types`, because types can be added before the base station has heard of them. `limit` is the most sources
    that the cell may have.
    """
    return _find_fault(report, sources, counts, fewest_types, len(sources.groups), sources.head[0]["limit"])


@inlined
def _new_table(entries: int) -> tuple[Any, int]:
    """Returns empty buckets for so many `entries`, which the caller must free, and the bit mask for their positions."""
    size = _FEWEST_BUCKETS
    while size < _BUCKETS_PER_ENTRY * entries:
        size *= 2
    return _calloc(size, _BUCKET_BYTES), size - 1


@stage
def _find_bucket(buckets: Any, mask: int, firsts: Ids, seconds: Ids, first: np.uint64, second: np.uint64) -> int:
    """The bucket that holds the pair (`first`, `second`), or else the empty bucket where it would go.

    `buckets` and `mask` come from `_new_table`, and `firsts` and `seconds` are the list that the table indexes.
    """
    # `scramble` is an integer hash function.
    bucket = scramble(first + np.uint64(scramble(second))) & mask  # type: ignore[arg-type]
    while buckets[bucket]:
        place = buckets[bucket] - 1
        if firsts[place] == first and seconds[place] == second:
            break
        bucket = (bucket + 1) & mask
    return bucket


@compiles_as(checks.first_repeat)
def _first_repeat(firsts: Ids, seconds: Ids) -> int:
    """The place of the first pair that also stands earlier in the list, or NOWHERE.

    Some of a report's lists must not name the same source or channel twice.
    """
    # A list in rising order has no repeat, and needs no table. Counting takes no branch, and so is fast.
    out_of_order = 0
    for place in range(1, len(firsts)):
        out_of_order += firsts[place - 1] >= firsts[place]
    if out_of_order == 0:
        return NOWHERE
    buckets, mask = _new_table(len(firsts))
    found = NOWHERE
    for place in range(len(firsts)):
        bucket = _find_bucket(buckets, mask, firsts, seconds, firsts[place], seconds[place])
        if buckets[bucket]:
            found = place
            break
        buckets[bucket] = place + 1
    _free(buckets)
    return found


@compiles_as(checks.first_unknown_source)
def _first_unknown(source_ids: Ids, members: Sources, joined: Ids) -> int:
    """The place of the first of `source_ids` that is neither in the cell nor among those that join, or NOWHERE.

    A report may give ages, measurements or an empty buffer only for sources that the cell knows.
    """
    buckets, mask = _new_table(len(joined))
    for place, source_id in enumerate(joined):
        bucket = _find_bucket(buckets, mask, joined, joined, source_id, source_id)
        buckets[bucket] = place + 1
    found = NOWHERE
    for place, source_id in enumerate(source_ids):
        if find_source(members, source_id) != NONE:
            continue
        bucket = _find_bucket(buckets, mask, joined, joined, source_id, source_id)
        if not buckets[bucket]:
            found = place
            break
    _free(buckets)
    return found


@compiles_as(checks.count_sources)
def _count_sources(members: Sources, left: Ids, joined: Ids) -> tuple[int, int]:
    """Returns the number of sources now, and the number once `left` have left and then `joined` have joined.

    `left` may repeat an id, or name an unknown source. A source that joins while it is in the cell only moves. The
    check needs the second number to refuse a report that would put too many sources in the cell.
    """
    before = members.head[0]["count"]
    if len(left) == 0 and len(joined) == 0:
        return before, before
    after = before
    buckets, mask = _new_table(len(left))
    for place, source_id in enumerate(left):
        bucket = _find_bucket(buckets, mask, left, left, source_id, source_id)
        if not buckets[bucket] and find_source(members, source_id) != NONE:
            after -= 1
        buckets[bucket] = place + 1
    for source_id in joined:
        has_left = buckets[_find_bucket(buckets, mask, left, left, source_id, source_id)] != 0
        if has_left or find_source(members, source_id) == NONE:
            after += 1
    _free(buckets)
    return before, after


@compiles_as(checks.first_infinite)
def _first_infinite(values: Singles) -> int:
    """The place of the first value that is plus infinity, or NOWHERE.

    A report with such a channel measurement is refused.
    """
    # There is nearly never one to find. Counting takes no branch, and so is faster than a search.
    infinite = 0
    for place in range(len(values)):
        infinite += values[place] == math.inf
    if infinite == 0:
        return NOWHERE
    for place in range(len(values)):
        if values[place] == math.inf:
            return place
    return NOWHERE
