"""Sources that join the cell, move between its groups and leave it. No such change has to visit the other sources.

A *group* is sources that share their settings: a sample period, an age limit and a *link*, which is a success
probability for each channel type. In some groups each source is *learned alone*, and so has a link of its own. A grant
is *in flight* until its outcome is reported. A source is labelled *dead* after a long run of failures. An *age limit*
is an age that a source should stay within.

A *row* is a source's position in the cell's arrays, and the sources fill the first rows without gaps. A hash index
leads from a source's id to its row. `now` is the present slot on the cell's clock.
"""

import numpy as np

from scheduler.engine.estimators.age_reduction import start_samples
from scheduler.engine.estimators.links import is_learned_alone, start_own_link
from scheduler.engine.estimators.liveness import is_dead, mark_alive, start_liveness
from scheduler.engine.estimators.own_links import forget_own_outcomes
from scheduler.engine.estimators.periods import adopt_declared_period
from scheduler.engine.limits.review import adopt_group_limit
from scheduler.engine.state.arrays import Estimators, State, estimators_of
from scheduler.engine.state.declaring import NEW_SOURCE, NONE, copy_source
from scheduler.engine.state.grant_lists import expire_grants
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.links import Links
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.source_index import find_source, index_source, unindex_source
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Ids, Ints, inlined, kernel, stage


@kernel
def join(state: State, now: int, source_ids: Ids, groups: Ids) -> int:
    """Put each source into its group. Returns how many were added or moved.

    This applies a report's joins, and also fills a new cell. `groups` gives the position of each source's group in the
    cell's list. A new source starts at age 1. A source that is already in the cell keeps its age and its grants in
    flight, and is no longer labelled dead.
    """
    estimators = estimators_of(state)
    sources = state.sources
    changes = 0
    for place, source_id in enumerate(source_ids):
        group = int(np.int64(groups[place]))
        row = find_source(sources, source_id)
        if row == NONE:
            row = sources.head[0]["count"]
            sources.head[0]["count"] += 1
            # The row NEW_SOURCE holds the values that every source starts with.
            copy_source(state, row, NEW_SOURCE)
            _start_source(estimators, row, source_id, now - 1)
            had_own_link = False
        else:
            mark_alive(state.links.head[0], state.links.liveness[row])
            if sources.rows[row]["group"] == group:
                continue
            had_own_link = is_learned_alone(sources, row)
        _enter_group(estimators, row, group, had_own_link)
        # The source takes its group's age limit. If that is a new limit for it, its counts of violations start anew.
        adopt_group_limit(state.limits, row, group, now - 1)
        changes += 1
    return changes


@inlined
def _start_source(estimators: Estimators, row: int, source_id: np.uint64, time: int) -> None:
    """Start a new source in `row`, as if it had been granted and had delivered a fresh sample at `time`.

    So it starts at age 1 in the next slot, and as reachable. `last_grant` and `last_settled` are the slots of its last
    grant and of its last one that is no longer in flight, from which its waiting time is counted.
    """
    estimators.sources.rows[row]["id"] = source_id
    index_source(estimators.sources, row)
    estimators.grants.rows[row]["last_grant"] = time
    estimators.grants.rows[row]["last_settled"] = time
    start_samples(estimators.samples.rows[row], estimators.samples.traffic_models[row], time)
    start_liveness(estimators.links.liveness[row], time)


@inlined
def _enter_group(estimators: Estimators, row: int, group: int, had_own_link: bool) -> None:
    """Give a new or moved source its group's link and period. One learned alone in both groups keeps its link."""
    sources = estimators.sources
    samples = estimators.samples
    sources.rows[row]["group"] = group
    # The index table holds precomputed scores. Until it is next made anew, the source is scored by its group's row.
    sources.rows[row]["table_row"] = group
    # `unlike` marks a source whose outcomes differ from its group's link. The source keeps its own counts of outcomes,
    # but they have yet to be compared with the new group's link.
    estimators.links.unlike[row] = 0
    if is_learned_alone(sources, row) and not had_own_link:
        # The source's own link starts as a copy of its group's.
        start_own_link(estimators.links, row, group)
    # If the group's sample period is new to the source, the model that predicts its samples restarts from it.
    adopt_declared_period(samples.rows[row], samples.traffic_models[row], sources.groups[group])


@kernel
def adopt_group_changes(
    sources: Sources, samples: Samples, links: Links, limits: Limits, same_link: Ints, now: int
) -> None:
    """Bring each source in line with its group's link, period and limit, after an update of the cell.

    `same_link` is (groups,), and is NONE for a group whose success probabilities or way of learning are new. The
    counts that compare a source with its group's link are cleared there, and for a source that is learned alone.
    """
    for row in range(sources.head[0]["count"]):
        group = sources.rows[row]["group"]
        if same_link[group] == NONE or is_learned_alone(sources, row):
            forget_own_outcomes(links, row)
        adopt_declared_period(samples.rows[row], samples.traffic_models[row], sources.groups[group])
        adopt_group_limit(limits, row, group, now)


@stage
def leave(state: State, now: int, source_ids: Ids) -> None:
    """Remove the sources, and give up on their grants in flight. The cell's last source moves into each freed row.

    This applies a report's leaves. An id that is not in the cell is only counted.
    """
    sources = state.sources
    counters = state.counters
    for source_id in source_ids:
        row = find_source(sources, source_id)
        if row == NONE:
            counters.cell[0]["stray_removals"] += 1
            continue
        counters.cell[0]["membership_changes"] += 1
        expire_grants(state.grants, counters, row, now + 1)
        if is_dead(state.links.liveness[row]):
            state.links.head[0]["dead_sources"] -= 1
        unindex_source(sources, row)
        sources.head[0]["count"] -= 1
        last_row = sources.head[0]["count"]
        if row != last_row:
            copy_source(state, row, last_row)
            index_source(sources, row)
