"""Reports the outages of channel types, and the dead sources that they explain. No scheduling decision reads this.

An *outage* lasts from when a type has failed for all sources until it delivers again. A *run* is a source's failures in
a row on one type, and its *NLL* is its negative log-likelihood, in nats. estimators/bursts.py keeps all of these.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.liveness import DEAD_NLL
from scheduler.engine.state.arrays import State
from scheduler.engine.state.views import dead
from scheduler.jit.kernel import Records

# An outage still explains dead sources for at least this many slots after its end. Even a dead source gets several
# probes in that time.
_MIN_GRACE_SLOTS = 2000
# A source whose runs on working types have this NLL in all, in nats, has a fault of its own. It is half of what
# labels a source dead.
_OWN_FAULT_NLL = DEAD_NLL / 2


def outages(state: State) -> Records:
    """A copy of each type's OUTAGE record. A type without instances is not shown as down, since it cannot recover."""
    records = state.links.outages.copy()
    records["down"] &= state.counts > 0
    return records


def cut_off(state: State) -> NDArray[np.uint64]:
    """The ids of the dead sources that an outage explains.

    Such a source has failed on a type with a present or recent outage, and hardly on any other type.
    """
    rows = np.flatnonzero(dead(state))
    run_nlls = _run_nlls_since_delivery(state, rows)
    had_outage = _had_recent_outage(state)
    failed_in_outage = run_nlls[:, had_outage].any(axis=1)
    nll_elsewhere = run_nlls[:, ~had_outage].sum(axis=1)
    explained = failed_in_outage & (nll_elsewhere < _OWN_FAULT_NLL)
    return np.asarray(state.sources.rows["id"][rows[explained]])


def _had_recent_outage(state: State) -> NDArray[np.bool_]:
    """For each type, whether it is down or was so recently that the sources which it cut off may still count as dead.

    The grace period is at least as long as the outage, since the backoff of a source's probes grows with its silence.
    """
    records = state.links.outages
    grace_slots = np.maximum(records["until"] - records["since"], _MIN_GRACE_SLOTS)
    return np.asarray((records["count"] > 0) & (state.clock["now"][0] <= records["until"] + grace_slots))


def _run_nlls_since_delivery(state: State, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """The NLLs of these sources' runs, as (rows, types). A run counts as 0 if it is older than the newest sample."""
    runs = state.links.runs[rows]
    types = np.arange(runs.shape[1])
    has_run = (state.links.failing[rows, None] >> types & 1) == 1
    is_since_delivery = runs["last_failure"] > state.samples.rows["generation_time"][rows, None]
    return np.where(has_run & is_since_delivery, runs["run_nll"].astype(np.float64), 0.0)
