"""Estimates a source's own success probability on each channel type, where it is scheduled by its group's link.

A *channel type* is a set of equal channels. A *group* is sources that share their settings and their *link*, which is a
success probability for each type. A source may still be much better or worse placed than the rest, so each counts
its own outcomes. Its ACK ratio is shrunk toward the group's success probability by a non-negative garrote:

    gap = ack_ratio − group_success
    own_success = group_success + gap × max(0, 1 − 3² × variance / gap²)

`variance` is that of the ACK ratio of a source that is like its group. So a source keeps its group's value until the
gap passes three standard errors, and then soon has its own. It is then *unlike* its group on that type. A CUSUM test
looks for its return to the group's value, and then its counts start again.

`counts` is a RUN record of `links.runs`, with the `acks` and `trials` of one source on one type. Bit m of
`links.unlike[row]` is set while the source is unlike its group on type m. `group_success` is the success probability of
the group's link. `row` is a source's position in the cell's arrays, and `m` is a channel type.
"""

import math

import numpy as np

from scheduler.engine.state.links import Links
from scheduler.jit.kernel import Floats, Ints, inlined

# The gap, in standard errors, from which a source is unlike its group. A source that is like its group is past it
# about one time in 200, and its estimate then hardly moves.
_SIGNIFICANT_ERRORS = 3.0
# The counts are 16-bit fixed-point numbers, in which one outcome of full weight adds this much.
_COUNTS_PER_OUTCOME = 64
# The counts are halved at this many trials, so that they follow a change and know a probability to about 0.03.
_MAX_TRIALS = 512
# The threshold of the CUSUM test for a return, in nats. It gives a false alarm about once in 10,000 outcomes.
_RETURN_THRESHOLD = 8.0


@inlined
def is_unlike_group(links: Links, row: int, m: int) -> bool:
    """Whether the source was unlike its group on type `m` at its last outcome there, so that `own_success` applies."""
    return bool(links.unlike[np.uint64(row)] >> m & 1)


@inlined
def own_success(counts: np.void, group_success: float) -> float:
    """The garrote's estimate from a source's counts on one type. It is exactly `group_success` for a small gap."""
    # One outcome at the group's value is added, so that the estimate is never 0.
    trials = counts["trials"] / _COUNTS_PER_OUTCOME + 1.0
    ack_ratio = (counts["acks"] / _COUNTS_PER_OUTCOME + group_success) / trials
    gap = ack_ratio - group_success
    # The term 1 / trials allows for the skew of few outcomes, where the group's value is near 0 or 1.
    variance = (group_success * (1.0 - group_success) + 1.0 / trials) / trials
    squared_threshold = _SIGNIFICANT_ERRORS**2 * variance
    if gap * gap <= squared_threshold:
        return group_success
    return float(ack_ratio - squared_threshold / gap)


@inlined
def note_own_outcome(links: Links, row: int, m: int, delivered: bool, group_success: float) -> None:
    """Count one of the source's outcomes on type `m`, and decide anew whether it is unlike its group there.

    Failures in a row may share a cause, such as a fade or an outage. So the n-th try since the last delivery counts
    1/n, times the probability that the source is reachable. The source's `liveness` record holds that probability and
    its `failures` in a row before this outcome.
    """
    counts = links.runs[row, m]
    if is_unlike_group(links, row, m):
        _update_return_cusum(links, row, delivered, own_success(counts, group_success), group_success)
    liveness = links.liveness[row]
    weight = int(_COUNTS_PER_OUTCOME * liveness["reachable"] / (1.0 + liveness["failures"]))
    counts["trials"] += weight
    if delivered:
        counts["acks"] += weight
    if counts["trials"] >= _MAX_TRIALS * _COUNTS_PER_OUTCOME:
        # All types are halved, so that a type which the source has learned to avoid is tried again in the end.
        for type_counts in links.runs[row]:
            type_counts["acks"] //= 2
            type_counts["trials"] //= 2
    _update_unlike(links, row, m, group_success)


@inlined
def note_own_recovery(links: Links, row: int, m: int, group_success: float) -> None:
    """Turn a counted failure into a delivery, since its HARQ retransmission got through.

    That is done only while the source's ACK ratio is below its group's, so that retransmissions cannot make the source
    look better than its group.
    """
    counts = links.runs[row, m]
    if counts["acks"] < group_success * counts["trials"]:
        counts["acks"] = min(counts["acks"] + _COUNTS_PER_OUTCOME, counts["trials"])
    _update_unlike(links, row, m, group_success)


@inlined
def _update_unlike(links: Links, row: int, m: int, group_success: float) -> None:
    """Set or clear the source's bit for type `m` in `links.unlike`, so that readers can skip `own_success` if clear."""
    if own_success(links.runs[row, m], group_success) != group_success:
        links.unlike[row] |= 1 << m
    else:
        links.unlike[row] &= ~(1 << m)


@inlined
def _update_return_cusum(links: Links, row: int, delivered: bool, own: float, group_success: float) -> None:
    """Add an outcome to the CUSUM test of `group_success` against the source's `own` estimate.

    At an alarm the source is like its group again and its counts are cleared, long before they would have faded.
    """
    if own == group_success:
        return
    likelihood_ratio = group_success / own if delivered else (1.0 - group_success) / (1.0 - own)
    links.return_cusums[row] = max(links.return_cusums[row] + math.log(likelihood_ratio), 0.0)
    if links.return_cusums[row] > _RETURN_THRESHOLD:
        forget_own_outcomes(links, row)


@inlined
def forget_own_outcomes(links: Links, row: int) -> None:
    """Clear the source's counts on all types, so that it goes by its group's link again.

    That is needed when the source has returned to its group's value, and when the group's link is configured anew.
    """
    links.return_cusums[row] = 0.0
    links.unlike[row] = 0
    for counts in links.runs[row]:
        counts["acks"] = 0
        counts["trials"] = 0


@inlined
def fill_own_success(links: Links, row: int, group_success: Floats, capacity: Ints, success: Floats) -> float:
    """Fill `success` with the source's own probabilities, scaled so that its best one equals its group's best one.

    Returns the factor that was divided out: the source's best probability over its group's. The source's scores for
    grants come from a table by age that was computed for its group's link, and the caller corrects them in two steps.
    It uses this factor for how good the source's link is overall, and `success` for which types suit the source.

    The arrays are (types,). `capacity` is the number of each type's channels that can be granted in this slot. The best
    is taken over the types that have capacity and a `group_success` above 0. Without such a type, nothing is scaled and
    the factor is 1.
    """
    own_best = 0.0
    group_best = 0.0
    for m, of_group in enumerate(group_success):
        if is_unlike_group(links, row, m):
            success[m] = own_success(links.runs[row, m], of_group)
        else:
            success[m] = of_group
        if capacity[m] > 0 and of_group > 0.0:
            own_best = max(own_best, success[m])
            group_best = max(group_best, of_group)
    if own_best == 0.0:
        return 1.0
    for m in range(len(success)):
        success[m] *= group_best / own_best
    return own_best / group_best
