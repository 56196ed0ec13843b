"""Will it get through on this type just now? What runs of failures on one type say.

- One source's run. No model of fading is assumed. Each grant falls in a *situation*: how surprising the run is, and how
  long ago it ended. The cell counts deliveries against expected ones in each situation, and discounts by the shortfall
  that chance cannot explain. So on memoryless links nothing changes, and a source that is unlike its group on some
  type learns to avoid it.
- All sources' run. The type has *failed*, and is worth next to nothing until it delivers or the run has faded.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import MEMORY, TINY
from scheduler.engine.estimators.liveness import DEAD_NLL, failure_nll
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.links import LAGS, LEVELS, Links
from scheduler.jit.kernel import Floats, Ints, inlined, stage

CHANCE_DEVIATIONS = 4.0  # a cell makes thousands of such tests, and none should pass by chance
LEAST_SUCCESS = 0.01  # a score of 0 would forbid the grant
_NOTABLE = 0.6  # a less surprising run is too common to mean anything; each further level starts at 2, 4 and 8


@inlined
def _octave(value: int, last: int) -> int:
    octave = 0
    while value >> (octave + 1) and octave < last:
        octave += 1
    return octave


@inlined
def _run_surprise(links: Links, row: int, m: int) -> float:
    return float(links.runs[row, m]["run_nll"]) if links.failing[row] >> m & 1 else 0.0


@inlined
def failure_state_of(links: Links, row: int, m: int, time: int) -> int:
    """A position in `links.failure_states`, or NONE. After 2^LAGS slots a run is forgiven, and its type tried again."""
    run_nll = _run_surprise(links, row, m)
    if run_nll < _NOTABLE:
        return NONE
    lag = time - links.runs[row, m]["ended"]
    return NONE if lag >> LAGS else LAGS * _octave(int(run_nll), LEVELS - 1) + _octave(lag, LAGS)


@inlined
def has_failed(links: Links, m: int) -> bool:
    return bool(links.head[0]["failed_types"] >> m & 1)


@inlined
def discount_of(links: Links, failure_state: int, m: int) -> float:
    if has_failed(links, m):
        return LEAST_SUCCESS
    return 1.0 if failure_state == NONE else 1.0 - float(links.failure_states[failure_state]["loss_factor"])


@stage
def discount(links: Links, row: int, now: int, measured: bool, chances: Floats) -> None:
    """Scale a source's chances by its runs.

    Out of reach, its failures are no type's fault. It keeps its best chance, for the type that has failed it least,
    unless it is `measured`, which says more.
    """
    reachable, best, best_left = 1.0 if measured else links.liveness[row]["reachable"], TINY, TINY
    for m, chance in enumerate(chances):
        best, best_left = max(best, chance), max(best_left, chance / (1.0 + _run_surprise(links, row, m)))
    for m in range(len(chances)):
        turn = discount_of(links, NONE, m) * best / best_left / (1.0 + _run_surprise(links, row, m))
        chances[m] *= reachable * discount_of(links, failure_state_of(links, row, m, now), m) + (1.0 - reachable) * turn


@inlined
def note_outcome(links: Links, row: int, grant: np.void, delivered: bool) -> None:
    m, reachable = int(np.int64(grant["channel_type"])), links.liveness[row]["reachable"]
    if grant["failure_state"] != NONE and not has_failed(links, m):
        _count_situation(
            links.head[0], links.failure_states[grant["failure_state"]], grant["success"], delivered, reachable
        )
    if delivered:
        end_runs(links, row, m)
        return
    before, run = _run_surprise(links, row, m), links.runs[row, m]
    run["run_nll"], run["ended"] = before + failure_nll(grant["success"]), grant["time"]
    links.failing[row] |= 1 << m
    # It takes several sources to fail a type, since one source's failures may all have one cause.
    links.type_run_nlls[m] = min(
        links.type_run_nlls[m] + reachable * failure_nll(grant["success"]) / (1.0 + before), 2.0 * DEAD_NLL
    )


@inlined
def end_runs(links: Links, row: int, m: int) -> None:
    """After a delivery on the type. One that ends an outage clears all the source's types."""
    links.failing[row] &= 0 if links.liveness[row]["reachable"] < LEAST_SUCCESS else ~(1 << m)
    links.type_run_nlls[m], links.outages[m]["down"] = 0.0, 0


@inlined
def _count_situation(head: np.void, counts: np.void, success: float, delivered: bool, weight: float) -> None:
    kept = 1.0 - weight / MEMORY
    counts["acks"] = kept * counts["acks"] + weight * max(delivered, TINY)
    counts["expected"] = kept * counts["expected"] + weight * max(success, TINY)
    counts["variance"] = kept * counts["variance"] + weight * max(success * (1.0 - success), TINY)
    most = (counts["acks"] + CHANCE_DEVIATIONS * math.sqrt(counts["variance"]) + 1.0) / counts["expected"]
    loss_factor = 1.0 - min(max(most, LEAST_SUCCESS), 1.0)
    head["bursty_states"] += int(loss_factor > 0.0) - int(counts["loss_factor"] > 0.0)
    counts["loss_factor"] = loss_factor


@inlined
def find_failed_types(links: Links, counts: Ints) -> None:
    """Once a slot, with the `counts` of the types that may be granted.

    If all have failed, the fault is as likely the sources', and there is nothing to choose between.
    """
    failed, working = 0, False
    for m, run_nll in enumerate(links.type_run_nlls):
        links.type_run_nlls[m] = run_nll * (1.0 - 0.5**LAGS) if run_nll > TINY else 0.0
        if run_nll >= DEAD_NLL:
            failed |= 1 << m
        else:
            working |= m < len(counts) and counts[m] > 0
    links.head[0]["failed_types"] = failed if working else 0


@inlined
def follow_outages(links: Links, now: int) -> None:
    """Once a slot. A failed type is tried again whenever its run has faded, but its outage lasts until it delivers."""
    for m, outage in enumerate(links.outages):
        if has_failed(links, m) and not outage["down"]:
            outage["count"], outage["down"], outage["since"] = outage["count"] + 1, 1, now
        if outage["down"]:
            outage["until"] = now
