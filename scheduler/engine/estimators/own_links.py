"""A source's own success probability on each type, where it is scheduled by its group's link.

Each source counts its own outcomes. Its estimate is shrunk toward the group's by a non-negative garrote:

    estimate = group + gap × max(0, 1 − (z × standard error / gap)²),   gap = the source's ACK ratio − group

So a source keeps its group's figure until chance cannot explain its outcomes, and then soon has its own. It is then
*unlike* its group on that type. A CUSUM test watches for its return to the group's figure, and then its counts start
again. `counts` are a RUN record of state/arrays.py.
"""

import math

import numpy as np

from scheduler.engine.state.links import Links
from scheduler.jit.kernel import Floats, Ints, inlined

_DEVIATIONS = 3.0  # z. A source that is like its group passes it about once in 200 looks, and is then hardly moved
_UNIT = 64  # what one outcome adds to a 16-bit count
_RETURNED = 8.0  # the log-likelihood ratio at which the test says so: by chance, about once in 10,000 outcomes
_MOST_TRIALS = 512  # counts are halved here, so they follow a change and know a probability to about 0.03


@inlined
def own_success(counts: np.void, group_success: float) -> float:
    """The estimate from a source's counts on one type."""
    # One outcome at the group's figure is added, so that the estimate is never 0.
    trials = counts["trials"] / _UNIT + 1.0
    ratio = (counts["acks"] / _UNIT + group_success) / trials
    gap = ratio - group_success
    # The second term allows for the skew of few outcomes, where the group's figure is near 0 or 1.
    variance = (group_success * (1.0 - group_success) + 1.0 / trials) / trials
    if gap * gap <= _DEVIATIONS**2 * variance:
        return group_success
    return float(ratio - _DEVIATIONS**2 * variance / gap)


@inlined
def note_own_outcome(links: Links, row: int, m: int, delivered: bool, group_success: float) -> None:
    """Count an outcome.

    The tries of one run of failures may share a cause, such as a fade or an outage, so each counts less.
    """
    counts = links.runs[row, m]
    if links.unlike[row] >> m & 1:
        _watch_for_return(links, row, delivered, own_success(counts, group_success), group_success)
    liveness = links.liveness[row]
    weight = int(_UNIT * liveness["reachable"] / (1.0 + liveness["failures"]))
    counts["trials"] += weight
    if delivered:
        counts["acks"] += weight
    if counts["trials"] >= _MOST_TRIALS * _UNIT:
        # All types, so that one which the source has learned to avoid is tried again in the end.
        for each in links.runs[row]:
            each["acks"] //= 2
            each["trials"] //= 2
    _note_if_unlike(links, row, m, group_success)


@inlined
def note_own_recovery(links: Links, row: int, m: int, group_success: float) -> None:
    """A retransmission got through. That cancels the grant's failure, but is no better than the group's figure."""
    counts = links.runs[row, m]
    if counts["acks"] < group_success * counts["trials"]:
        counts["acks"] = min(counts["acks"] + _UNIT, counts["trials"])
    _note_if_unlike(links, row, m, group_success)


@inlined
def _note_if_unlike(links: Links, row: int, m: int, group_success: float) -> None:
    if own_success(links.runs[row, m], group_success) != group_success:
        links.unlike[row] |= 1 << m
    else:
        links.unlike[row] &= ~(1 << m)


@inlined
def _watch_for_return(links: Links, row: int, delivered: bool, own: float, group_success: float) -> None:
    if own == group_success:
        return
    likelihood_ratio = group_success / own if delivered else (1.0 - group_success) / (1.0 - own)
    links.returns[row] = max(links.returns[row] + math.log(likelihood_ratio), 0.0)
    if links.returns[row] > _RETURNED:
        forget_own_outcomes(links, row)


@inlined
def forget_own_outcomes(links: Links, row: int) -> None:
    links.returns[row] = 0.0
    links.unlike[row] = 0
    for counts in links.runs[row]:
        counts["acks"] = 0
        counts["trials"] = 0


@inlined
def fill_own_success(links: Links, row: int, group_chances: Floats, capacity: Ints, chances: Floats) -> float:
    """Fill `chances` with the source's own probabilities, scaled so that its best is as good as its group's best.

    The arrays are (types,). Only types that can be granted now count. Returns how many times better its best really is.
    """
    best = 0.0
    group_best = 0.0
    for m, chance in enumerate(group_chances):
        chances[m] = own_success(links.runs[row, m], chance) if links.unlike[row] >> m & 1 else chance
        if capacity[m] > 0 and chance > 0.0:
            best = max(best, chances[m])
            group_best = max(group_best, chance)
    if best == 0.0:
        return 1.0
    for m in range(len(chances)):
        chances[m] *= group_best / best
    return best / group_best
