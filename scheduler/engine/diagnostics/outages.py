"""Channel types that have failed, and the deaths that they explain. No decision reads this."""

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.liveness import DEAD_NLL
from scheduler.engine.state.arrays import State
from scheduler.engine.state.views import dead
from scheduler.jit.kernel import Records

_LEAST_GRACE = 2000  # slots after an outage, in which even a dead source gets several probes
_OWN_FAULT = DEAD_NLL / 2  # a source whose failures on working types are this surprising has a fault of its own


def outages(state: State) -> Records:
    """Each type's OUTAGE. One that has been retired can never deliver again, and is not down."""
    records = state.links.outages.copy()
    records["down"] &= state.counts > 0
    return records


def cut_off(state: State) -> NDArray[np.uint64]:
    """The dead sources that failed on a type that is down, or was until lately, and hardly on any other."""
    links, rows = state.links, np.flatnonzero(dead(state))
    since, until = links.outages["since"], links.outages["until"]
    lately = (links.outages["count"] > 0) & (state.clock["now"][0] <= until + np.maximum(until - since, _LEAST_GRACE))
    runs, failing = links.runs[rows], links.failing[rows, None] >> np.arange(len(lately)) & 1
    period_breaks = runs["run_nll"] * failing * (runs["ended"] > state.samples.rows["generation_time"][rows, None])
    explained = period_breaks[:, lately].any(axis=1) & (period_breaks[:, ~lately].sum(axis=1) < _OWN_FAULT)
    return np.asarray(state.sources.rows["id"][rows[explained]])
