"""Finding a source's row by its id, in constant time.

The base station names sources by 64-bit ids, while the scheduler keeps each source at a position, its *row*, in the
cell's arrays. `sources.rows[row]["id"]` is the id of a row, and the first `count` rows are in use.

`Sources.buckets` is a hash table with linear probing. Its size is a power of two, and a bucket holds a row or NONE.
"""

import numpy as np

from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Ids, Ints, inlined, kernel
from scheduler.policies.allocation import scramble


@inlined
def home_bucket(sources: Sources, source_id: np.uint64) -> int:
    """The bucket at which the search for the id starts. `scramble` is the hash function."""
    return scramble(source_id) & (len(sources.buckets) - 1)  # type: ignore[arg-type]


@inlined
def _next_bucket(sources: Sources, bucket: int) -> int:
    return (bucket + 1) & (len(sources.buckets) - 1)


@inlined
def _find_bucket(sources: Sources, source_id: np.uint64) -> int:
    """The bucket that holds the source's row, or else the empty bucket where it would go."""
    bucket = home_bucket(sources, source_id)
    while sources.buckets[bucket] != NONE and sources.rows[sources.buckets[bucket]]["id"] != source_id:
        bucket = _next_bucket(sources, bucket)
    return bucket


@inlined
def find_source(sources: Sources, source_id: np.uint64) -> int:
    """The source's row, or NONE if it is not in the cell."""
    return np.int64(sources.buckets[_find_bucket(sources, source_id)])  # type: ignore[return-value]


@inlined
def likely_row(sources: Sources, source_id: np.uint64) -> int:
    """A guess at the source's row, so that its records can be prefetched into the processor's cache.

    It takes no branch, and may be another source's row where ids collide, or NONE.
    """
    return np.int64(sources.buckets[np.uint64(home_bucket(sources, source_id))])  # type: ignore[return-value]


@kernel
def find_sources(sources: Sources, source_ids: Ids, rows: Ints) -> None:
    """Fill `rows` with the row of each of `source_ids`, or with NONE. Python looks many ids up in this one call."""
    for place, source_id in enumerate(source_ids):
        rows[place] = find_source(sources, source_id)


@inlined
def index_source(sources: Sources, row: int) -> None:
    """Make the id that is stored in `row` lead to that row, after the source has joined or been moved there."""
    sources.buckets[_find_bucket(sources, sources.rows[row]["id"])] = row


@kernel
def index_sources(sources: Sources) -> None:
    """Put all the cell's sources into an empty hash table, after they have been copied into larger arrays."""
    for row in range(sources.head[0]["count"]):
        index_source(sources, row)


@inlined
def unindex_source(sources: Sources, row: int) -> None:
    """Remove the source in `row` from the hash table, as it leaves the cell.

    The sources in the buckets after it, up to the next empty one, are inserted anew so that a search still finds them.
    That leaves no tombstone, so endless churn cannot fill the table.
    """
    bucket = _find_bucket(sources, sources.rows[row]["id"])
    sources.buckets[bucket] = NONE
    bucket = _next_bucket(sources, bucket)
    while sources.buckets[bucket] != NONE:
        other_row = np.int64(sources.buckets[bucket])
        sources.buckets[bucket] = NONE
        index_source(sources, other_row)  # type: ignore[arg-type]
        bucket = _next_bucket(sources, bucket)
