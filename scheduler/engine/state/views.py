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
    """The rows of `state.sources` that are in use."""
    return state.sources.rows[: source_count(state)]


def dead(state: State) -> NDArray[np.bool_]:
    """Whether each present source is."""
    return state.links.liveness["dead"][: source_count(state)].astype(np.bool_)


def learned_alone(state: State) -> Ints:
    """The rows of the sources that have a link of their own."""
    return np.flatnonzero((state.sources.groups["learn"] == LEARN_SOURCE)[present(state)["group"]])


def periods(state: State) -> Floats:
    """Each present source's, or 1 if it has none that is trusted."""
    rows, traffic_models = (each[: source_count(state)] for each in state.samples)
    return np.where(traffic_models["periodic_probability"] > 0.5, np.maximum(rows["period"], 1.0), 1.0).astype(
        np.float64
    )


def rows_of(state: State, source_ids: Ids) -> Ints:
    """Each source's row, or NONE."""
    rows = np.empty(len(source_ids), np.int64)
    find_sources(state.sources, np.array(source_ids, np.uint64), rows)
    return rows


def link_rows(state: State, of_groups: NDArray[Any], of_sources: NDArray[Any]) -> NDArray[Any]:
    """A row for each group, and then one for each source that is learned alone."""
    alone = learned_alone(state)
    return np.concatenate((of_groups, of_sources.take(alone, axis=0))) if len(alone) else of_groups.copy()
