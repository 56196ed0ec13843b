"""Finding a source's row by its id, in constant time."""

import numpy as np

from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Ids, Ints, inlined, kernel
from scheduler.policies.allocation import scramble


@inlined
def home_bucket(sources: Sources, source_id: np.uint64) -> int:
    return scramble(source_id) & (len(sources.buckets) - 1)  # type: ignore[arg-type]


@inlined
def _bucket(sources: Sources, source_id: np.uint64) -> int:
    """Where the id is in the hash table, or where it would go."""
    mask = len(sources.buckets) - 1
    bucket = home_bucket(sources, source_id)
    while sources.buckets[bucket] != NONE and sources.rows[sources.buckets[bucket]]["id"] != source_id:
        bucket = (bucket + 1) & mask
    return bucket


@inlined
def find_source(sources: Sources, source_id: np.uint64) -> int:
    """The source's row, or NONE."""
    return np.int64(sources.buckets[_bucket(sources, source_id)])  # type: ignore[return-value]


@inlined
def likely_row(sources: Sources, source_id: np.uint64) -> int:
    """For fetching ahead: it takes no branch, and is wrong where ids collide."""
    return np.int64(sources.buckets[np.uint64(home_bucket(sources, source_id))])  # type: ignore[return-value]


@kernel
def find_sources(sources: Sources, source_ids: Ids, rows: Ints) -> None:
    for place, source_id in enumerate(source_ids):
        rows[place] = find_source(sources, source_id)


@inlined
def index_source(sources: Sources, row: int) -> None:
    sources.buckets[_bucket(sources, sources.rows[row]["id"])] = row


@kernel
def index_sources(sources: Sources) -> None:
    """Fill an empty hash table."""
    for row in range(sources.head[0]["count"]):
        index_source(sources, row)


@inlined
def unindex_source(sources: Sources, row: int) -> None:
    """Placing the rest of the cluster anew leaves no tombstone, so endless churn cannot fill the table."""
    mask, bucket = len(sources.buckets) - 1, _bucket(sources, sources.rows[row]["id"])
    sources.buckets[bucket] = NONE
    while sources.buckets[(bucket + 1) & mask] != NONE:
        bucket = (bucket + 1) & mask
        other, sources.buckets[bucket] = sources.buckets[bucket], NONE
        index_source(sources, np.int64(other))  # type: ignore[arg-type]
