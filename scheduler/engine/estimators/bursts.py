"""Estimates how far recent failures on a channel type lower the success probability of the next grant on it.

A *channel type* is a set of equal channels, and an *instance* is one of them. A *run* is a series of failures on one
type with no delivery between them, and its *NLL* is its negative log-likelihood on a memoryless link, in nats. The
result is a *discount*: a factor on the success probability. Both methods are heuristics, and assume no model of fading.

**One source's run.** A grant falls in a *failure state*, by the NLL of its source's run on that type and by the lag
since the run's last failure. For each state the cell sums the deliveries, `acks`, and the mean and variance that those
would have on memoryless links. The discount is an upper confidence bound on their ratio, so memoryless links have none:

    upper_ratio = (acks + 4 × √variance + 1) / expected
    loss_factor = 1 − clip(upper_ratio, 0.01, 1),   discount = 1 − loss_factor

**All sources' run.** Each failure adds to its type's NLL, which decays in every slot and is 0 after a delivery:

    type_run_nll ← type_run_nll + reachable × failure_nll / (1 + the source's earlier run_nll on the type)

From DEAD_NLL on, which is the NLL of a run with a probability of 1e-9, the type has *failed*, and 0.01 replaces the
discount of every source's failure state on it. The exception is when all types with instances reach it: then none
counts as failed. `reachable`, from liveness.py, is the probability that a source is switched on and in range.

There are two kinds of *outage*. A source's outage is a time in which it is unreachable on every type. A type's outage,
which `links.outages` records, lasts from when the type fails until any source delivers on it.

`row` is a source's position in the cell's arrays, `m` is a channel type, and times are in slots. Bit m of
`links.failing[row]` is set while the source has a run on type m, and only then does `links.runs[row, m]` describe that
run. A `grant` is a GRANT record of state/grants.py. Its `failure_state`, and its `success` before any discount, were
stored when it was made. The other records are in state/links.py.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import MEMORY, TINY
from scheduler.engine.estimators.liveness import DEAD_NLL, failure_nll
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.links import LAG_OCTAVES, NLL_LEVELS, Links
from scheduler.jit.kernel import Floats, Ints, inlined, stage

# The standard deviations by which a count must be off to be significant. A cell makes thousands of such tests, and
# noise should pass none of them.
SIGNIFICANT_DEVIATIONS = 4.0
# The least discount, and that of a failed type. Despite its name it is a factor on a success probability, and not a
# probability itself. It is above 0 because a score of 0 would forbid the grant.
MIN_SUCCESS = 0.01
# The deliveries that are added to the upper bound, so that a state with few outcomes gets no discount.
_SLACK_ACKS = 1.0
# The least NLL, in nats, that puts a run in a failure state. Likelier runs are too common to mean anything.
_MIN_RUN_NLL = 0.6
# The lag, in slots, from which a run no longer counts, so that the source tries the type again.
_MAX_LAG = 2**LAG_OCTAVES
# A source that is reachable with less than this probability is taken to be in an outage of its own.
_OUTAGE_REACHABLE = 0.01
# The share of a type's NLL that is kept in each slot. It falls to 1/e within _MAX_LAG slots.
_TYPE_NLL_KEPT = 1.0 - 1.0 / _MAX_LAG
# The cap on a type's NLL, in nats. From there it decays to DEAD_NLL in some 350 slots, and the type is tried again.
_MAX_TYPE_NLL = 2.0 * DEAD_NLL


@inlined
def _octave(value: int, last: int) -> int:
    """The integer part of log2(value), clipped to the range from 0 to `last`. It sorts NLLs and lags into classes."""
    octave = 0
    while value >> (octave + 1) and octave < last:
        octave += 1
    return octave


@inlined
def _run_nll(links: Links, row: int, m: int) -> float:
    """The NLL of the source's present run on type `m`, or 0 if it has none."""
    if links.failing[row] >> m & 1:
        return float(links.runs[row, m]["run_nll"])
    return 0.0


@inlined
def failure_state_of(links: Links, row: int, m: int, time: int) -> int:
    """The failure state of a grant to the source on type `m` at `time`, as a position in `links.failure_states`.

    Returns NONE if the source has no run on the type, or if the run is too likely or too old to matter. A state is a
    pair of classes: one of NLL_LEVELS for the run's NLL, and one of LAG_OCTAVES for the lag.
    """
    run_nll = _run_nll(links, row, m)
    if run_nll < _MIN_RUN_NLL:
        return NONE
    # `last_failure` is the slot of the grant that failed last in this run.
    lag = time - links.runs[row, m]["last_failure"]
    # The lag is negative for a grant that the gateway reports after a later one has failed.
    if not 0 <= lag < _MAX_LAG:
        return NONE
    nll_level = _octave(int(run_nll), NLL_LEVELS - 1)
    return LAG_OCTAVES * nll_level + _octave(lag, LAG_OCTAVES)


@inlined
def has_failed(links: Links, m: int) -> bool:
    """Whether channel type `m` counts as failed for all sources, so that a failure on it is not the source's fault."""
    # `update_failed_types` keeps this mask, which has one bit for each type.
    return bool(links.head[0]["failed_types"] >> m & 1)


@inlined
def discount_of(links: Links, failure_state: int, m: int) -> float:
    """The factor on the success probability of a grant on type `m` in this failure state, which may be NONE.

    A failed type gets the factor MIN_SUCCESS in place of the state's discount. That is above 0, so that it can still
    be granted and show that it works.
    """
    if has_failed(links, m):
        return MIN_SUCCESS
    if failure_state == NONE:
        return 1.0
    return 1.0 - float(links.failure_states[failure_state]["loss_factor"])


@stage
def discount(links: Links, row: int, now: int, success: Floats) -> None:
    """Multiply the source's success probabilities, a (types,) array, by its discounts in place.

    Scoring calls this, so that grants avoid the types on which a failure is likely to repeat.

    Each discount is a mean over two cases, weighted by the probability `reachable`. If the source is reachable, the
    discount is that of its failure state on the type, or MIN_SUCCESS in its place if the type has failed. If the
    source is unreachable, its failures say nothing against any one type, and the discounts only make its probes, the
    grants that test whether it is back, rotate over the types: each type is divided by 1 + the NLL of its run, and all
    are scaled so that the best probability stays as high as it was. In this second case a failed type gets the factor
    MIN_SUCCESS on top of that division and scaling.
    """
    reachable = np.float64(links.liveness[row]["reachable"])
    best = TINY
    best_divided = TINY
    for m in range(len(success)):
        best = max(best, success[m])
        best_divided = max(best_divided, success[m] / (1.0 + _run_nll(links, row, m)))
    for m in range(len(success)):
        if_reachable = discount_of(links, failure_state_of(links, row, m, now), m)
        if_unreachable = discount_of(links, NONE, m) * best / best_divided / (1.0 + _run_nll(links, row, m))
        success[m] *= reachable * if_reachable + (1.0 - reachable) * if_unreachable


@inlined
def note_outcome(links: Links, row: int, grant: np.void, delivered: bool) -> None:
    """Count a grant's outcome in its failure state, and end or extend the runs of its source and of its type.

    The sums that all sources share weight the outcome by the probability that its source is reachable.
    """
    m = int(np.int64(grant["channel_type"]))
    reachable = links.liveness[row]["reachable"]
    if grant["failure_state"] != NONE and not has_failed(links, m):
        sums = links.failure_states[grant["failure_state"]]
        _update_loss_factor(links.head[0], sums, grant["success"], delivered, reachable)
    if delivered:
        end_runs(links, row, m)
        return

    earlier_nll = _run_nll(links, row, m)
    # One failure's NLL is −log(1 − success), with a cap on the success probability.
    added_nll = failure_nll(grant["success"])
    run = links.runs[row, m]
    run["run_nll"] = earlier_nll + added_nll
    run["last_failure"] = grant["time"]
    links.failing[row] |= 1 << m
    # One source's failures may all have one cause, so each counts less. It takes several sources to fail a type.
    type_run_nll = links.type_run_nlls[m] + reachable * added_nll / (1.0 + earlier_nll)
    links.type_run_nlls[m] = min(type_run_nll, _MAX_TYPE_NLL)


@inlined
def end_runs(links: Links, row: int, m: int) -> None:
    """End the source's run on type `m`, and the type's own run and outage, after the source has delivered on it."""
    if links.liveness[row]["reachable"] < _OUTAGE_REACHABLE:
        # The source is back from its own outage, which explains its failures on the other types too.
        links.failing[row] = 0
    else:
        links.failing[row] &= ~(1 << m)
    links.type_run_nlls[m] = 0.0
    links.outages[m]["down"] = 0


@inlined
def _update_loss_factor(head: np.void, sums: np.void, success: float, delivered: bool, weight: float) -> None:
    """Add an outcome to the FAILURE_STATE record `sums`, and compute the state's loss factor anew.

    `success` is the grant's success probability on a memoryless link, and `weight` is from 0 to 1. The cell's `head`
    counts in `bursty_states` the states whose loss factor is above 0, so that scoring can skip most discounts while
    none has. Old outcomes fade over MEMORY newer ones, and TINY keeps the sums above 0.
    """
    kept = 1.0 - weight / MEMORY
    sums["acks"] = kept * sums["acks"] + weight * (1.0 if delivered else TINY)
    sums["expected"] = kept * sums["expected"] + weight * max(success, TINY)
    sums["variance"] = kept * sums["variance"] + weight * max(success * (1.0 - success), TINY)
    upper_ratio = (sums["acks"] + SIGNIFICANT_DEVIATIONS * math.sqrt(sums["variance"]) + _SLACK_ACKS) / sums["expected"]

    if sums["loss_factor"] > 0.0:
        head["bursty_states"] -= 1
    sums["loss_factor"] = 1.0 - min(max(upper_ratio, MIN_SUCCESS), 1.0)
    if sums["loss_factor"] > 0.0:
        head["bursty_states"] += 1


@inlined
def update_failed_types(links: Links, counts: Ints) -> None:
    """Mark the types whose NLL has reached DEAD_NLL as failed, and let each type's NLL decay. Call it once a slot.

    `counts` is the number of instances of each type. It lacks any newly added types that the gateway, the base
    station's side, does not know yet, so it may be shorter than (types,). If no type with instances still works, none
    is marked: the fault may as well be the sources', and no type is a better choice.
    """
    failed_types = 0
    any_works = False
    for m, run_nll in enumerate(links.type_run_nlls):
        links.type_run_nlls[m] = run_nll * _TYPE_NLL_KEPT if run_nll > TINY else 0.0
        if run_nll >= DEAD_NLL:
            failed_types |= 1 << m
        elif m < len(counts) and counts[m] > 0:
            any_works = True
    links.head[0]["failed_types"] = failed_types if any_works else 0


@inlined
def update_outages(links: Links, now: int) -> None:
    """Begin an outage for each type that has newly failed, and extend those that go on. Call it once a slot.

    A type stops counting as failed whenever its NLL has decayed, so that it is tried again. Its outage, which is what
    operators are shown, lasts until it delivers. The type's record holds the `count` of its outages, whether it is
    `down`, and the first and last slots of the latest one.
    """
    for m, outage in enumerate(links.outages):
        if has_failed(links, m) and not outage["down"]:
            outage["count"] += 1
            outage["down"] = 1
            outage["since"] = now
        if outage["down"]:
            outage["until"] = now
