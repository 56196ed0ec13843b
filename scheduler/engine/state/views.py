"""Reading a cell's arrays from Python: the rows that are in use, and what follows directly from them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.state.arrays import State
from scheduler.engine.state.source_index import find_sources
from scheduler.engine.state.sources import LEARN_SOURCE
from scheduler.jit.kernel import Floats, Ids, Ints, Records


def source_count(state: State) -> int:
    return int(state.sources.head["count"][0])


def present(state: State) -> Records:
    """The SOURCE records of the sources that are in the cell. The result is a view, so a write changes the cell."""
    return state.sources.rows[: source_count(state)]


def dead(state: State) -> NDArray[np.bool_]:
    """For each source in the cell, whether a long run of failures has labelled it dead."""
    return state.links.liveness["dead"][: source_count(state)].astype(np.bool_)


def learned_alone(state: State) -> Ints:
    """The rows of the sources that learn their own success probabilities, in place of their group's."""
    is_alone_by_group = state.sources.groups["learn"] == LEARN_SOURCE
    return np.flatnonzero(is_alone_by_group[present(state)["group"]])


def periods(state: State) -> Floats:
    """For each source in the cell, its sample period in slots, or 1 unless it is more likely periodic than not."""
    count = source_count(state)
    is_periodic = state.samples.traffic_models["periodic_probability"][:count] > 0.5
    estimates = np.maximum(state.samples.rows["period"][:count], 1.0)
    return np.where(is_periodic, estimates, 1.0).astype(np.float64)


def rows_of(state: State, source_ids: Ids) -> Ints:
    """The row of each of `source_ids`, or NONE for a source that is not in the cell."""
    rows = np.empty(len(source_ids), np.int64)
    find_sources(state.sources, np.array(source_ids, np.uint64), rows)
    return rows


def link_rows(state: State, of_groups: NDArray[Any], of_sources: NDArray[Any]) -> NDArray[Any]:
    """A new array with a row for each link: all of `of_groups`, then `of_sources` for the sources learned alone."""
    alone = learned_alone(state)
    if len(alone) == 0:
        return of_groups.copy()
    return np.concatenate((of_groups, of_sources.take(alone, axis=0)))
