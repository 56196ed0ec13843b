"""The arrays that hold what is known of each link, and of whether each source can be reached."""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int32, int64, uint16

from scheduler.engine.state.declaring import GROUPS, SOURCES, TYPES, Array, record
from scheduler.jit.kernel import Floats, Ints, Records, Singles

LIVENESS = record(
    dead=int32,  # 1 while it has that label
    first_try_success=float32,  # the share of its recent deliveries that took one try; a newcomer is taken to be good
    backoff_start=float64,  # its stake up to this time is used up, unless it is in reach
    reachable=float32,  # the chance that it is there to be reached
    backoff=float32,  # of a healthy source, that it waits if it is not
    run_nll=float32,  # −log of the chance of its present run of failures
    usual_run_nll=float32,  # the surprise after which it usually delivers; at least 1
    failures=int32,  # in that run
    deliveries=int32,
)
EVIDENCE = record(acks=float32, trials=float32, fall=float32, rise=float32)  # the last two watch for a sudden change
# One source on one type: its present run of NACKs, and its own outcomes in the fixed point of own_links.py.
RUN = record(ended=int64, run_nll=float32, acks=uint16, trials=uint16)
LEVELS, LAGS = 4, 9  # runs are sorted by their surprise, and by the octave of the slots since they ended
FAILURE_STATE = record(acks=float64, expected=float64, variance=float64, loss_factor=float64)
# Of a type, from when it has failed until it delivers again. The times are those of its last one.
OUTAGE = record(count=int64, down=int64, since=int64, until=int64)
_NEW_LIVENESS = {"reachable": 1.0, "usual_run_nll": 1.0, "first_try_success": 0.85}


class Links(NamedTuple):
    """Whether a transmission will get through. See links.py, life.py and bursts.py.

    `success` is what the policy is told: given, or an optimistic estimate. Only sources that are learned alone use
    their own, and in a cell without any those arrays have no columns.
    """

    head: Annotated[
        Records, Array(record(dead_sources=int64, unreachable_load=float64, bursty_states=int64, failed_types=int64))
    ]
    success: Annotated[Floats, Array(float64, (GROUPS, TYPES))]
    evidence: Annotated[Records, Array(EVIDENCE, (GROUPS, TYPES))]
    own_success: Annotated[Floats, Array(float64, (SOURCES, "own_types"))]
    own_evidence: Annotated[Records, Array(EVIDENCE, (SOURCES, "own_types"))]
    liveness: Annotated[Records, Array(LIVENESS, (SOURCES,), _NEW_LIVENESS)]
    failing: Annotated[Ints, Array(int64, (SOURCES,))]  # a bit for each type on which it has a run
    unlike: Annotated[Ints, Array(int64, (SOURCES,))]  # a bit for each type on which it differs from its group
    returns: Annotated[Singles, Array(float32, (SOURCES,))]  # the evidence that it no longer does
    runs: Annotated[Records, Array(RUN, (SOURCES, TYPES))]
    failure_states: Annotated[Records, Array(FAILURE_STATE, (LEVELS * LAGS,))]
    type_run_nlls: Annotated[Floats, Array(float64, (TYPES,))]  # of the failures since anyone delivered on it
    outages: Annotated[Records, Array(OUTAGE, (TYPES,))]
