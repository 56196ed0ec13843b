"""The arrays that hold what is known of each link, and of whether each source can be reached.

A *channel type* is a set of equal channels, and a *group* is sources that share their settings. A *link* is a success
probability for each type: a group's, or a source's own. A *run* is a series of failed transmissions with no delivery
between them. Its *NLL* is its negative log-likelihood on the estimated link, in nats. A source is labelled *dead* after
an improbably long run. One that may be unreachable gets only occasional grants, called *probes*, and its *backoff*
spaces them out. A source's *age reduction* is the slots of age that a delivery would remove. The formulas are in
estimators/: links.py, own_links.py, liveness.py and bursts.py.
"""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int32, int64, uint16

from scheduler.engine.state.declaring import GROUPS, SOURCES, TYPES, Array, record
from scheduler.jit.kernel import Floats, Ints, Records, Singles

# The totals of the whole cell.
LINKS_HEAD = record(
    dead_sources=int64,  # The number of sources that are labelled dead.
    unreachable_load=float64,  # A factor up to 1 on every backoff. It rises with the share of unreachable sources.
    bursty_states=int64,  # The number of failure states whose loss factor is above 0.
    failed_types=int64,  # Bit m is set while channel type m counts as failed.
)

# Whether one source can be reached. Its run spans all channel types. *Full load* is an `unreachable_load` of 1, and a
# source's *bid* is the age reduction with which it competes for a grant.
LIVENESS = record(
    dead=int32,  # 1 while the source is labelled dead, and else 0.
    first_try_success=float32,  # The share of the source's recent deliveries that took one try.
    backoff_start=float64,  # The time, in slots, from which an unreachable source's bid for its next probe grows.
    reachable=float32,  # The probability that the source can be reached.
    backoff=float32,  # The extra wait between probes at full load, as a multiple of a healthy source's wait.
    run_nll=float32,  # The NLL of the source's present run, in nats.
    usual_run_nll=float32,  # The NLL at which the source's runs usually end in a delivery, in nats. It is at least 1.
    failures=int32,  # The number of failures in the present run.
    deliveries=int32,  # The number of the source's deliveries, up to MEMORY of estimators/links.py.
)
# A new source is taken to be reachable, and to have a good link.
_NEW_LIVENESS = {"reachable": 1.0, "usual_run_nll": 1.0, "first_try_success": 0.85}

# The outcomes of one link on one channel type.
EVIDENCE = record(
    acks=float32,  # The weighted number of deliveries, in which old ones count ever less.
    trials=float32,  # The weighted number of transmissions, in which old ones count ever less.
    fall_cusum=float32,  # The CUSUM statistic for a sudden fall of the success probability, in nats.
    rise_cusum=float32,  # The CUSUM statistic for a sudden rise of the success probability, in nats.
)

# One source on one channel type. The first two fields are valid only while its bit in `Links.failing` is set.
RUN = record(
    last_failure=int64,  # The time, in slots, of the grant that failed last.
    run_nll=float32,  # The NLL of the source's present run on this type, in nats.
    acks=uint16,  # The source's own weighted deliveries, in 64ths of an outcome.
    trials=uint16,  # The source's own weighted transmissions, in 64ths of an outcome.
)

# A *failure state* is a class of grants: those made during runs of a similar NLL, at a similar lag after a failure.
NLL_LEVELS = 4  # The classes of NLL: below 2, 4 and 8 nats, and above.
LAG_OCTAVES = 9  # The classes of lag: below 2, 4, ... and 512 slots.
# The outcomes of all sources in one failure state. Old ones count ever less in the sums.
FAILURE_STATE = record(
    acks=float64,  # The weighted number of deliveries.
    expected=float64,  # The mean that `acks` would have on memoryless links.
    variance=float64,  # The variance that `acks` would have on memoryless links.
    loss_factor=float64,  # The share of its success probability that a grant loses in this state, from 0 to 0.99.
)

# The outages of one channel type. An outage lasts from when the type counts as failed until it delivers again.
OUTAGE = record(
    count=int64,  # The number of outages so far.
    down=int64,  # 1 during an outage, and else 0.
    since=int64,  # The time, in slots, at which the latest outage began.
    until=int64,  # The time, in slots, up to which the latest outage has lasted.
)


class Links(NamedTuple):
    """All that is known of whether a transmission will get through, apart from channel measurements."""

    head: Annotated[Records, Array(LINKS_HEAD)]
    # Each group's success probabilities as the policy is told them: given ones, or optimistic estimates.
    success: Annotated[Floats, Array(float64, (GROUPS, TYPES))]
    # The outcomes of each group's link.
    evidence: Annotated[Records, Array(EVIDENCE, (GROUPS, TYPES))]
    # The same two arrays for sources with learn="source". In a cell without such a group they have no columns.
    own_success: Annotated[Floats, Array(float64, (SOURCES, "own_types"))]
    own_evidence: Annotated[Records, Array(EVIDENCE, (SOURCES, "own_types"))]
    liveness: Annotated[Records, Array(LIVENESS, (SOURCES,), _NEW_LIVENESS)]
    # Bit m is set while the source has a run on channel type m.
    failing: Annotated[Ints, Array(int64, (SOURCES,))]
    # Bit m is set while the source's own outcomes on channel type m differ significantly from its group's link.
    unlike: Annotated[Ints, Array(int64, (SOURCES,))]
    # The CUSUM statistic for the return of such a source to its group's link, in nats.
    return_cusums: Annotated[Singles, Array(float32, (SOURCES,))]
    runs: Annotated[Records, Array(RUN, (SOURCES, TYPES))]
    failure_states: Annotated[Records, Array(FAILURE_STATE, (NLL_LEVELS * LAG_OCTAVES,))]
    # The NLL of all sources' failures on each channel type since the last delivery on it, in nats. It decays.
    type_run_nlls: Annotated[Floats, Array(float64, (TYPES,))]
    outages: Annotated[Records, Array(OUTAGE, (TYPES,))]
