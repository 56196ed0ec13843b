"""Reports the outages of channel types, and the dead sources that they explain. No scheduling decision reads this.

A *channel type* is a set of equal channels, and an *instance* is one of them. A source is labelled *dead* after an
improbably long series of failed transmissions. An *outage* lasts from when a type counts as failed for all sources
until it delivers again. A *run* is a source's failures in a row on one type, and its *NLL* is its negative
log-likelihood, in nats. estimators/bursts.py keeps the outages and the runs.

Each type has an OUTAGE record: `count` is the number of its outages so far, `down` is 1 during one, and `since` and
`until` are the first and last slots of the latest one. During an outage `until` advances with each slot.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.liveness import DEAD_NLL
from scheduler.engine.state.arrays import State
from scheduler.engine.state.views import dead
from scheduler.jit.kernel import Records

# An outage still explains dead sources for at least this many slots after its end. Even a dead source gets several
# grants in that time.
_MIN_GRACE_SLOTS = 2000
# A source whose runs on working types have this NLL in all, in nats, has a fault of its own. It is half of what
# labels a source dead.
_OWN_FAULT_NLL = DEAD_NLL / 2


def outages(state: State) -> Records:
    """A copy of each type's OUTAGE record, for the cell's status, metrics and event log.

    `state.counts` is the number of instances of each type. A type with none is not shown as down, since it gets no
    grant by which it could recover.
    """
    records = state.links.outages.copy()
    records["down"] &= state.counts > 0
    return records


def cut_off(state: State) -> NDArray[np.uint64]:
    """The ids of the dead sources that an outage explains, so that the event log need not list them one by one.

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

    The grace period is at least as long as the outage, since the longer a source has failed, the less often it gets a
    grant by which it could show that it is back.
    """
    records = state.links.outages
    grace_slots = np.maximum(records["until"] - records["since"], _MIN_GRACE_SLOTS)
    return np.asarray((records["count"] > 0) & (state.clock["now"][0] <= records["until"] + grace_slots))


def _run_nlls_since_delivery(state: State, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """The NLLs of these sources' runs, as (rows, types). `rows` are the sources' positions in the cell's arrays.

    A run on one type can outlast a delivery on another, and then does not explain why the source is silent now. So it
    counts as 0 unless its last failure came after the generation time of the source's freshest delivered sample. That
    time stands in for the time of the delivery, which may have been later.
    """
    runs = state.links.runs[rows]
    types = np.arange(runs.shape[1])
    # Bit m of a source's `failing` is set while it has a run on type m. Otherwise its entry in `runs` is stale.
    has_run = (state.links.failing[rows, None] >> types & 1) == 1
    is_since_delivery = runs["last_failure"] > state.samples.rows["generation_time"][rows, None]
    return np.where(has_run & is_since_delivery, runs["run_nll"].astype(np.float64), 0.0)
