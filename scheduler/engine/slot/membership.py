"""Sources that join, move and leave, each in constant time."""

import numpy as np

from scheduler.engine.beliefs.links import end_run, is_dead, start_link
from scheduler.engine.beliefs.outages import DEAD, revive
from scheduler.engine.beliefs.samples import start_samples
from scheduler.engine.slot.grants import expire_grants
from scheduler.engine.state.arrays import (
    LEARN_SOURCE,
    LONG_AGO,
    NONE,
    Counters,
    Grants,
    Links,
    Quality,
    Samples,
    Sources,
)
from scheduler.engine.state.sources import find_source, index_source, unindex_source
from scheduler.solver.kernel import Ids, inlined, kernel, stage


@kernel
def join(
    sources: Sources,
    samples: Samples,
    links: Links,
    quality: Quality,
    grants: Grants,
    now: int,
    source_ids: Ids,
    groups: Ids,
) -> int:
    """Add sources at age 1, or move known ones, which keep their ages and grants. Returns how many changed."""
    changes = 0
    for place, source_id in enumerate(source_ids):
        row, group, keeps_link = find_source(sources, source_id), np.int64(groups[place]), False
        if row == NONE:
            row = sources.head[0]["count"]
            sources.head[0]["count"] += 1
            sources.rows[row]["id"] = source_id
            index_source(sources, row)
            start_samples(samples, row, now - 1)
            _start(links, quality, grants, row, now)
        else:
            if is_dead(links.rows[row]):
                # A sign of life. Its stake starts from its last probe, or joining again and again would hold a channel.
                samples.rows[row]["emptied"] = max(samples.rows[row]["emptied"], grants.rows[row]["last"])
                end_run(sources, links, row, 0, True)
                revive(links, row)
                links.rows[row]["surprise"] = DEAD
            if sources.rows[row]["group"] == group:
                continue
            before, after = sources.groups[sources.rows[row]["group"]], sources.groups[group]
            keeps_link = before["learn"] == LEARN_SOURCE and after["learn"] == LEARN_SOURCE
        changes += 1
        # Until the next refresh it is scored as its group is.
        sources.rows[row]["group"] = sources.rows[row]["table_row"] = group
        if not keeps_link:
            start_link(sources, links, row)
    return changes


@inlined
def _start(links: Links, quality: Quality, grants: Grants, row: int, now: int) -> None:
    link, source = links.rows[row], grants.rows[row]
    link["dead_since"], source["newest"], source["last"] = LONG_AGO, NONE, now - 1
    link["failing_types"] = link["failures"] = link["streak"] = link["rebounds"] = link["hope"] = 0
    link["surprise"] = link["recovers"] = link["sleeps"] = 0.0
    source["unanswered"] = source["doubt"] = 0
    for place in range(grants.nacks.shape[1]):
        grants.nacks[row, place] = 0
    for m in range(quality.stamps.shape[1] if quality.rows[row]["count"] > 0.0 else 0):
        quality.stamps[row, m] = 0
    quality.rows[row]["count"] = quality.rows[row]["usual"] = 0.0


@stage
def leave(
    sources: Sources,
    samples: Samples,
    links: Links,
    quality: Quality,
    grants: Grants,
    counters: Counters,
    now: int,
    source_ids: Ids,
) -> None:
    """The last source takes the row that is left."""
    for source_id in source_ids:
        row = find_source(sources, source_id)
        if row == NONE:
            counters.cell[0]["stray_removals"] += 1
            continue
        counters.cell[0]["membership_changes"] += 1
        expire_grants(grants, counters, row, now + 1)
        revive(links, row)
        unindex_source(sources, row)
        last = sources.head[0]["count"] = sources.head[0]["count"] - 1
        if row == last:
            continue
        sources.rows[row], links.rows[row], grants.rows[row] = sources.rows[last], links.rows[last], grants.rows[last]
        samples.rows[row], samples.habits[row] = samples.rows[last], samples.habits[last]
        quality.rows[row] = quality.rows[last]
        quality.rows[row]["review"] = 0
        index_source(sources, row)
        link, last_link = len(sources.groups) + row, len(sources.groups) + last
        for m in range(links.runs.shape[1]):
            links.runs[row, m] = links.runs[last, m]
            quality.values[row, m], quality.stamps[row, m] = quality.values[last, m], quality.stamps[last, m]
            links.success[link, m], links.evidence[link, m] = links.success[last_link, m], links.evidence[last_link, m]
        for place in range(samples.times.shape[1]):
            samples.times[row, place] = samples.times[last, place]
        for place in range(grants.nacks.shape[1]):
            grants.nacks[row, place] = grants.nacks[last, place]
