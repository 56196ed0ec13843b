"""Sources that join, move and leave, each in constant time."""

import numpy as np

from scheduler.engine.estimators.age_reduction import start_samples
from scheduler.engine.estimators.links import is_learned_alone, start_own_link
from scheduler.engine.estimators.liveness import is_dead, note_activity, start_liveness
from scheduler.engine.estimators.own_links import forget_own_outcomes
from scheduler.engine.estimators.periods import notice_declared
from scheduler.engine.limits.stages import notice_limit
from scheduler.engine.state.arrays import State
from scheduler.engine.state.declaring import NEW_SOURCE, NONE, copy_source
from scheduler.engine.state.grant_lists import expire_grants
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.links import Links
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.source_index import find_source, index_source, unindex_source
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Ids, Ints, kernel, stage


@kernel
def join(state: State, now: int, source_ids: Ids, groups: Ids) -> int:
    """Add sources at age 1, or move known ones, which keep their ages and grants. Returns how many changed."""
    sources, links, changes = state.sources, state.links, 0
    for place, source_id in enumerate(source_ids):
        row, group, had_own_link = find_source(sources, source_id), int(np.int64(groups[place])), False
        if row == NONE:
            row = sources.head[0]["count"]
            sources.head[0]["count"] += 1
            copy_source(state, row, NEW_SOURCE)
            sources.rows[row]["id"] = source_id
            state.grants.rows[row]["last"] = state.grants.rows[row]["served"] = now - 1
            index_source(sources, row)
            start_samples(state.samples.rows[row], state.samples.traffic_models[row], now - 1)
            start_liveness(links.liveness[row], now - 1)
        else:
            note_activity(links.head[0], links.liveness[row])
            if sources.rows[row]["group"] == group:
                continue
            had_own_link = is_learned_alone(sources, row)
        changes += 1
        # Until the next refresh it is scored as its group is.
        sources.rows[row]["group"] = sources.rows[row]["table_row"] = group
        # Its counts are its own, but whether they are unlike the new group's link is yet to be seen.
        links.unlike[row] = 0
        if is_learned_alone(sources, row) and not had_own_link:
            start_own_link(links, row, group)
        notice_declared(state.samples.rows[row], state.samples.traffic_models[row], sources.groups[group])
        notice_limit(state.limits, row, group, now - 1)
    return changes


@kernel
def notice_groups(sources: Sources, samples: Samples, links: Links, limits: Limits, same_link: Ints, now: int) -> None:
    """After the groups have changed. `same_link` is (groups,), and NONE where the group's link or learning is new."""
    for row in range(sources.head[0]["count"]):
        group = sources.rows[row]["group"]
        if same_link[group] == NONE or is_learned_alone(sources, row):
            forget_own_outcomes(links, row)
        notice_declared(samples.rows[row], samples.traffic_models[row], sources.groups[group])
        notice_limit(limits, row, group, now)


@stage
def leave(state: State, now: int, source_ids: Ids) -> None:
    """The last source takes the row that is left."""
    sources, counters = state.sources, state.counters
    for source_id in source_ids:
        row = find_source(sources, source_id)
        if row == NONE:
            counters.cell[0]["stray_removals"] += 1
            continue
        counters.cell[0]["membership_changes"] += 1
        expire_grants(state.grants, counters, row, now + 1)
        state.links.head[0]["dead_sources"] -= is_dead(state.links.liveness[row])
        unindex_source(sources, row)
        last = sources.head[0]["count"] = sources.head[0]["count"] - 1
        if row != last:
            copy_source(state, row, last)
            index_source(sources, row)
