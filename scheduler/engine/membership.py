"""Sources that join, move and leave, each in constant time."""

import numpy as np

from scheduler.engine.grants import expire_grants
from scheduler.engine.sources import find_source, index_source, unindex_source
from scheduler.engine.state import LEARN_SOURCE, LONG_AGO, NONE, Counters, Grants, Links, Sources
from scheduler.solver.kernel import Records, inlined, kernel


@kernel
def join(
    sources: Sources,
    samples: Records,
    links: Links,
    grants: Grants,
    counters: Counters,
    now: int,
    source_id: np.uint64,
    group: int,
) -> None:
    """Add a source at age 1, or move a known one, which keeps its age and its grants."""
    row, keeps_link = find_source(sources, source_id), False
    if row == NONE:
        row = sources.head[0]["count"]
        sources.head[0]["count"] += 1
        sources.rows[row]["id"] = source_id
        index_source(sources, row)
        sample, link = samples[row], links.rows[row]
        sample["birth"] = grants.rows[row]["last"] = now - 1
        sample["known"] = sample["last_ack"] = link["dead_since"] = LONG_AGO
        grants.rows[row]["newest"] = NONE
        sample["sample_age"] = link["surprise"] = 0.0
        link["failing_types"] = 0
    elif sources.rows[row]["group"] == group:
        return
    else:
        keeps_link = sources.groups[sources.rows[row]["group"]]["learn"] == LEARN_SOURCE
    counters.cell[0]["membership_changes"] += 1
    # Until the next refresh it is scored as its group is.
    sources.rows[row]["group"] = sources.rows[row]["table_row"] = group
    if sources.groups[group]["learn"] == LEARN_SOURCE and not keeps_link:
        _copy_link(links, group, len(sources.groups) + row)


@kernel
def leave(
    sources: Sources, samples: Records, links: Links, grants: Grants, counters: Counters, now: int, source_id: np.uint64
) -> None:
    """The last source takes the row that is left."""
    row = find_source(sources, source_id)
    if row == NONE:
        counters.cell[0]["stray_removals"] += 1
        return
    expire_grants(grants, counters, row, now + 1)
    links.head[0]["dead_sources"] -= links.rows[row]["dead_since"] != LONG_AGO
    counters.cell[0]["membership_changes"] += 1
    unindex_source(sources, row)
    last = sources.head[0]["count"] = sources.head[0]["count"] - 1
    if row != last:
        sources.rows[row], samples[row] = sources.rows[last], samples[last]
        links.rows[row], grants.rows[row] = links.rows[last], grants.rows[last]
        index_source(sources, row)
        for m in range(links.runs.shape[1]):
            links.runs[row, m] = links.runs[last, m]
        if sources.groups[sources.rows[row]["group"]]["learn"] == LEARN_SOURCE:
            _copy_link(links, len(sources.groups) + last, len(sources.groups) + row)


@inlined
def _copy_link(links: Links, origin: int, target: int) -> None:
    for m in range(links.success.shape[1]):
        links.success[target, m] = links.success[origin, m]
        links.evidence[target, m] = links.evidence[origin, m]
