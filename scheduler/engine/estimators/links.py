"""Estimates a link's long-run success probability on each channel type.

A *channel type* is a set of equal channels, and a *link* is a success probability for each type. A *group* is sources
that share their settings and link. That link is *given* by the cell's configuration (FIXED), or *learned* from the
outcomes of the whole group (LEARN_GROUP). With LEARN_SOURCE each source is *learned alone*, and has a link of its own.

The estimate is a Beta posterior from a uniform prior, with exponential forgetting of the counts, which follows slow
drift. `acks` and `trials` are the weighted counts of deliveries and of transmissions. The policy, which scores the
sources for grants, is told an upper confidence bound, so that it tries the types that it knows little about:

    mean = (acks + 1) / (trials + 2)
    success = min(1, mean + √(mean × (1 − mean) / (trials + 3)))

Two CUSUM tests on each type, with the statistics `fall_cusum` and `rise_cusum`, look for a sudden fall or rise of the
odds. Either alarm clears the counts of all types of the link, since a change on one channel of a source usually comes
with changes on the others. A given link keeps counts too, but only to show where the given probabilities are wrong.

`success` is a (types,) array of probabilities, and `link` is a (types,) array of EVIDENCE records of state/links.py.
`row` is a source's position in the cell's arrays, and `m` is a channel type.
"""

import math

import numpy as np

from scheduler.engine.estimators.own_links import is_unlike_group, own_success
from scheduler.engine.state.links import Links
from scheduler.engine.state.sources import FIXED, LEARN_SOURCE, Sources
from scheduler.jit.kernel import Floats, Records, inlined, stage
from scheduler.policies.allocation import scramble

# The number of trials that a configured starting value of a learned link is worth. A few outcomes overrule it.
PRIOR_TRIALS = 4.0
# The number of outcomes after which an old one counts 1/e. That is enough to know a probability to about 0.01.
MEMORY = 2000.0
# A negligible value, which keeps decaying values from the subnormal floats, since those are slow. Some functions use it
# as a floor. Others, such as `_forget`, set a value to 0 once it has fallen this low.
TINY = 1e-6
# Forgetting touches every type of a link, so to save time it is applied at random, once in this many outcomes.
_FORGETTING_INTERVAL = 16
# The factor by which the odds of success have risen or fallen, under the CUSUM tests' hypotheses of a change.
_CHANGE_ODDS = 4.0
# The threshold of the CUSUM tests, in nats. It gives a false alarm about once in 20,000 outcomes.
_CHANGE_THRESHOLD = 8.0


@inlined
def posterior_mean(acks: Floats, trials: Floats) -> Floats:
    """The mean of the Beta posterior of a success probability, from a uniform prior. It takes scalars or arrays."""
    return (acks + 1.0) / (trials + 2.0)


@inlined
def optimistic_success(acks: Floats, trials: Floats) -> Floats:
    """The posterior's mean plus its standard deviation, and at most 1. It takes scalars or arrays.

    The policy is told this for a learned link, so that it also tries the types with few trials.
    """
    mean = posterior_mean(acks, trials)
    variance = mean * (1.0 - mean) / (trials + 3.0)
    return np.minimum(1.0, mean + np.sqrt(variance))


@inlined
def learn_mode_of(sources: Sources, row: int) -> int:
    """How the source's link is learned: FIXED (it is given), LEARN_GROUP or LEARN_SOURCE."""
    # An unsigned index spares numba's test for a negative one, here and below.
    group = np.uint64(sources.rows[row]["group"])
    return int(sources.groups[group]["learn"])


@inlined
def is_learned_alone(sources: Sources, row: int) -> bool:
    """Whether the source has its own link, in `links.own_success` and `links.own_evidence`, and not its group's."""
    return learn_mode_of(sources, row) == LEARN_SOURCE


@inlined
def link_of(sources: Sources, links: Links, row: int) -> tuple[Floats, Records]:
    """The link that the source uses: the success probabilities that the policy is told, and their EVIDENCE records.

    Both are (types,) views of the cell's arrays.
    """
    if is_learned_alone(sources, row):
        return links.own_success[np.uint64(row)], links.own_evidence[np.uint64(row)]
    group = np.uint64(sources.rows[row]["group"])
    return links.success[group], links.evidence[group]


@inlined
def link_success(sources: Sources, links: Links, row: int, m: int) -> float:
    """The success probability on type `m` of the link that the source uses: the given one, or the posterior mean.

    It has no bonus for exploring, so it is the value against which the source's outcomes are judged.
    """
    success, link = link_of(sources, links, row)
    if learn_mode_of(sources, row) == FIXED:
        return float(success[m])
    return float(posterior_mean(link[m]["acks"], link[m]["trials"]))


@inlined
def expected_success(sources: Sources, links: Links, row: int, m: int) -> float:
    """The best estimate of the source's long-run success probability on type `m`, without the bonus for exploring.

    That is its link's, unless its own counts of outcomes, in `links.runs`, differ significantly from its group's link.
    It serves to predict a new grant's outcome, and to judge what age limit (an age to stay within) the source can keep.
    """
    success = link_success(sources, links, row, m)
    if is_unlike_group(links, row, m):
        # This is the source's own share of deliveries, shrunk toward its group's `success`.
        return own_success(links.runs[row, m], success)
    return success


@inlined
def start_own_link(links: Links, row: int, group: int) -> None:
    """Start the link of a source that is learned alone, as a copy of its group's.

    It is called as the source enters `group` without a link of its own, so that it starts from the group's prior.
    """
    for m in range(links.success.shape[1]):
        links.own_success[row, m] = links.success[group, m]
        links.own_evidence[row, m] = links.evidence[group, m]


@inlined
def update_link_estimate(
    success: Floats, link: Records, m: int, delivered: bool, weight: float, reachable: float, learns: bool, seed: int
) -> None:
    """Add one outcome on type `m` to the link's counts, and update a learned link's `success` in place.

    `learns` is false for a given link, whose `success` stays as it is and which has no tests for a change.

    The outcome counts as `weight` trials, from 0 to 1. On a learned link, a try that follows failures gets less than 1,
    since they may share a cause. On a group's link, so can the try of a source that may be unreachable. In the tests
    for a change the outcome is weighted by `reachable`, the probability that its source can be reached, so that an
    absent source does not pass for a changed link. `seed` differs for each slot and source, and `scramble` hashes it to
    a pseudo-random integer, which decides whether forgetting is applied now.
    """
    evidence = link[m]
    if learns:
        _update_cusums(evidence, delivered, reachable)
        if max(evidence["fall_cusum"], evidence["rise_cusum"]) > _CHANGE_THRESHOLD:
            _forget(success, link, 0.0, learns)
    if delivered:
        evidence["acks"] += weight
    evidence["trials"] += weight
    if scramble(seed) % _FORGETTING_INTERVAL == 0:
        kept = 1.0 - weight * _FORGETTING_INTERVAL / MEMORY
        _forget(success, link, kept, learns)
    elif learns:
        success[m] = optimistic_success(evidence["acks"], evidence["trials"])


@inlined
def _update_cusums(evidence: np.void, delivered: bool, weight: float) -> None:
    """Add an outcome's log-likelihood ratios, times `weight`, to the CUSUM tests for a fall and for a rise.

    If the odds of success change by a factor k, a failure becomes 1 / (1 − mean + mean × k) times as likely, and a
    delivery k times that.
    """
    mean = posterior_mean(evidence["acks"], evidence["trials"])
    fall_log_ratio = -math.log(1.0 - mean + mean / _CHANGE_ODDS)
    rise_log_ratio = -math.log(1.0 - mean + mean * _CHANGE_ODDS)
    if delivered:
        fall_log_ratio -= math.log(_CHANGE_ODDS)
        rise_log_ratio += math.log(_CHANGE_ODDS)
    evidence["fall_cusum"] = max(0.0, evidence["fall_cusum"] + weight * fall_log_ratio)
    evidence["rise_cusum"] = max(0.0, evidence["rise_cusum"] + weight * rise_log_ratio)


@stage
def _forget(success: Floats, link: Records, kept: float, learns: bool) -> None:
    """Keep only the share `kept` of the link's counts on every type, so that newer outcomes count more.

    `success` is updated if `learns`, which is false for a given link. With a share of 0 the link starts afresh, and so
    do its CUSUM tests.
    """
    for m, evidence in enumerate(link):
        evidence["acks"] = kept * evidence["acks"] if evidence["acks"] > TINY else 0.0
        evidence["trials"] = kept * evidence["trials"] if evidence["trials"] > TINY else 0.0
        if kept == 0.0:
            evidence["fall_cusum"] = 0.0
            evidence["rise_cusum"] = 0.0
        if learns:
            success[m] = optimistic_success(evidence["acks"], evidence["trials"])
