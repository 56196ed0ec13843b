"""The check of `scheduler/model/checks.py` for kernels: its searches, on hash tables that last for one call."""

import math
from typing import Any

import numpy as np
from numba import types

from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.source_index import find_source, home_bucket
from scheduler.engine.state.sources import Sources
from scheduler.jit.instructions import prefetch
from scheduler.jit.kernel import Ids, Ints, Singles, compiles_as, inlined, stage
from scheduler.model import checks
from scheduler.model.checks import NOWHERE
from scheduler.model.messages import Columns
from scheduler.policies.allocation import scramble

# A report's lists can be far longer than any array of the cell, and a kernel cannot ask NumPy for memory.
_calloc = types.ExternalFunction("calloc", types.CPointer(types.int32)(types.intp, types.intp))
_free = types.ExternalFunction("free", types.void(types.CPointer(types.int32)))
_find_fault = compiles_as(checks.find_fault)(checks.find_fault)


@inlined
def find_fault(sources: Sources, counts: Ints, fewest_types: int, report: Columns) -> tuple[int, int, int]:
    return _find_fault(report, sources, counts, fewest_types, len(sources.groups), sources.head[0]["limit"])


@inlined
def _new_table(entries: int) -> tuple[Any, int]:
    """The buckets, which must be freed, and the mask of their number. A bucket holds 0, or an entry's place plus 1."""
    size = 4
    while size < 2 * entries:
        size *= 2
    return _calloc(size, 4), size - 1


@stage
def _bucket(buckets: Any, mask: int, firsts: Ids, seconds: Ids, first: np.uint64, second: np.uint64) -> int:
    """Where the pair is in the table, or where it would go."""
    bucket = scramble(first + np.uint64(scramble(second))) & mask  # type: ignore[arg-type]
    while buckets[bucket] and (firsts[buckets[bucket] - 1] != first or seconds[buckets[bucket] - 1] != second):
        bucket = (bucket + 1) & mask
    return bucket


@compiles_as(checks.first_repeat)
def _first_repeat(firsts: Ids, seconds: Ids) -> int:
    # A list in rising order has no repeat, and that takes no table to see.
    falls = 0
    for place in range(1, len(firsts)):
        falls += firsts[place - 1] >= firsts[place]
    if not falls:
        return NOWHERE
    buckets, mask = _new_table(len(firsts))
    found = NOWHERE
    for place in range(len(firsts)):
        bucket = _bucket(buckets, mask, firsts, seconds, firsts[place], seconds[place])
        if buckets[bucket]:
            found = place
            break
        buckets[bucket] = place + 1
    _free(buckets)
    return found


@compiles_as(checks.first_stranger)
def _first_stranger(source_ids: Ids, members: Sources, joined: Ids) -> int:
    buckets, mask = _new_table(len(joined))
    found = NOWHERE
    for place, source_id in enumerate(joined):
        buckets[_bucket(buckets, mask, joined, joined, source_id, source_id)] = place + 1
    # The processor waits for all the buckets of a long list at once here, and would for each in turn below.
    for source_id in source_ids:
        prefetch(members.buckets, home_bucket(members, source_id))
    for place, source_id in enumerate(source_ids):
        if (
            find_source(members, source_id) == NONE
            and not buckets[_bucket(buckets, mask, joined, joined, source_id, source_id)]
        ):
            found = place
            break
    _free(buckets)
    return found


@compiles_as(checks.count_sources)
def _count_sources(members: Sources, left: Ids, joined: Ids) -> tuple[int, int]:
    before = after = members.head[0]["count"]
    if len(left) or len(joined):
        buckets, mask = _new_table(len(left))
        for place, source_id in enumerate(left):
            bucket = _bucket(buckets, mask, left, left, source_id, source_id)
            after -= not buckets[bucket] and find_source(members, source_id) != NONE
            buckets[bucket] = place + 1
        for source_id in joined:
            leaves = buckets[_bucket(buckets, mask, left, left, source_id, source_id)] != 0
            after += leaves or find_source(members, source_id) == NONE
        _free(buckets)
    return before, after


@compiles_as(checks.first_infinite)
def _first_infinite(values: Singles) -> int:
    # Counting first takes no branch, and there is nearly never one to find.
    infinite = 0
    for place in range(len(values)):
        infinite += values[place] == math.inf
    for place in range(len(values) if infinite else 0):
        if values[place] == math.inf:
            return place
    return NOWHERE
