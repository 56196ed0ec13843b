"""Reading a cell's arrays from Python: the rows that are in use, and what follows directly from them.

A *cell* is the sources and channels of one base station. A `row` is a source's position in the arrays, which have spare
rows at the end. A *group* is sources that share their settings and their *link*, which is a success probability for
each channel type. The code that runs between slots uses these views for snapshots, for status, and to compute the
*index table* of precomputed scores.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.state.arrays import State
from scheduler.engine.state.source_index import find_sources
from scheduler.engine.state.sources import LEARN_SOURCE
from scheduler.jit.kernel import Floats, Ids, Ints, Records


def source_count(state: State) -> int:
    """The number of sources in the cell, which fill that many rows from the first."""
    return int(state.sources.head["count"][0])


def present(state: State) -> Records:
    """The records (id, group and row of the index table) of the sources that are in the cell, without the spare rows.

    The result is a view, so a write changes the cell.
    """
    return state.sources.rows[: source_count(state)]


def dead(state: State) -> NDArray[np.bool_]:
    """For each source in the cell, whether a long run of failures has labelled it dead.

    Dead sources are left out of the load that the scheduler plans for, and out of the ages that it shows.
    """
    return state.links.liveness["dead"][: source_count(state)].astype(np.bool_)


def learned_alone(state: State) -> Ints:
    """The rows of the sources that learn their own success probabilities, in place of their group's.

    Each of them needs its own row in the index table and in a snapshot's estimates.
    """
    # A group's `learn` is LEARN_SOURCE if each of its sources learns alone.
    is_alone_by_group = state.sources.groups["learn"] == LEARN_SOURCE
    return np.flatnonzero(is_alone_by_group[present(state)["group"]])


def periods(state: State) -> Floats:
    """For each source in the cell, its sample period in slots, or 1 unless it is more likely periodic than not.

    The lower bound on the cell's age uses these estimates, to allow for sources that sample rarely.
    """
    count = source_count(state)
    is_periodic = state.samples.traffic_models["periodic_probability"][:count] > 0.5
    estimates = np.maximum(state.samples.rows["period"][:count], 1.0)
    return np.where(is_periodic, estimates, 1.0).astype(np.float64)


def rows_of(state: State, source_ids: Ids) -> Ints:
    """The row of each of `source_ids`, or NONE for a source that is not in the cell.

    Rows change as sources leave and as the cell is redefined, so an earlier copy is matched to the state by ids.
    """
    rows = np.empty(len(source_ids), np.int64)
    find_sources(state.sources, np.array(source_ids, np.uint64), rows)
    return rows


def link_rows(state: State, of_groups: NDArray[Any], of_sources: NDArray[Any]) -> NDArray[Any]:
    """A new array with a row for each link: all of `of_groups`, then `of_sources` for the sources learned alone.

    The arguments hold the same quantity, such as the success probabilities, by group and by source. The index table and
    a snapshot's estimates both have their rows in this order.
    """
    alone = learned_alone(state)
    if len(alone) == 0:
        return of_groups.copy()
    return np.concatenate((of_groups, of_sources.take(alone, axis=0)))
