"""Will it get through, in the long run? A *link* is a success probability for each type: a group's, or a source's own.

An estimate is a Beta posterior over fading counts, and the policy is told its mean plus one standard deviation, so
that it tries what it knows little about. Fading follows slow drift. For a sudden change, two CUSUM tests watch each
estimate, and either one makes the whole link forget: when one channel of a source changes, so have the others.
Links with given probabilities gather the same evidence, to show where they disagree with the radio.
"""

import math

import numpy as np

from scheduler.engine.estimators.own_links import own_success
from scheduler.engine.state.links import Links
from scheduler.engine.state.sources import FIXED, LEARN_SOURCE, Sources
from scheduler.jit.kernel import Floats, Records, inlined, stage
from scheduler.policies.allocation import scramble

PRIOR_TRIALS = 4.0  # what a starting belief is worth; a few outcomes overrule it
MEMORY = 2000.0  # outcomes after which an old one counts 1/e: enough to know a chance to about 0.01
_FADE_EVERY = 16  # outcomes on average, since fading touches every type
# The tests look for odds that rose or fell by this factor, and raise a false alarm about once in 20,000 outcomes.
_CHANGE_ODDS, _CHANGE_ALARM = 4.0, 8.0
TINY = 1e-6  # what fades for ever stops here, short of the slow subnormal range


@inlined
def posterior_mean(acks: Floats, trials: Floats) -> Floats:
    return (acks + 1.0) / (trials + 2.0)


@inlined
def optimistic_success(acks: Floats, trials: Floats) -> Floats:
    mean = posterior_mean(acks, trials)
    return np.minimum(1.0, mean + np.sqrt(mean * (1.0 - mean) / (trials + 3.0)))


@inlined
def learning_of(sources: Sources, row: int) -> int:
    return int(sources.groups[np.uint64(sources.rows[row]["group"])]["learn"])


@inlined
def is_learned_alone(sources: Sources, row: int) -> bool:
    return learning_of(sources, row) == LEARN_SOURCE


@inlined
def link_of(sources: Sources, links: Links, row: int) -> tuple[Floats, Records]:
    """The success probabilities that the source goes by, and the evidence behind them."""
    if is_learned_alone(sources, row):
        return links.own_success[np.uint64(row)], links.own_evidence[np.uint64(row)]
    group = np.uint64(sources.rows[row]["group"])
    return links.success[group], links.evidence[group]


@inlined
def expected_success(sources: Sources, links: Links, row: int, m: int) -> float:
    """The source's success probability on a type, without optimism."""
    success = link_success(sources, links, row, m)
    if links.unlike[np.uint64(row)] >> m & 1:
        return own_success(links.runs[row, m], success)
    return success


@inlined
def link_success(sources: Sources, links: Links, row: int, m: int) -> float:
    """That of the link which the source goes by: its group's, unless it is learned alone."""
    success, evidence = link_of(sources, links, row)
    if learning_of(sources, row) == FIXED:
        return float(success[m])
    return float(posterior_mean(evidence[m]["acks"], evidence[m]["trials"]))


@inlined
def start_own_link(links: Links, row: int, group: int) -> None:
    for m in range(links.success.shape[1]):
        links.own_success[row, m], links.own_evidence[row, m] = links.success[group, m], links.evidence[group, m]


@inlined
def observe(
    success: Floats, link: Records, m: int, delivered: bool, weight: float, reachable: float, learns: bool, seed: int
) -> None:
    """It counts `weight` in the estimate, and `reachable` toward a change. `success` follows only if it `learns`."""
    evidence = link[m]
    if learns:
        mean, shift = posterior_mean(evidence["acks"], evidence["trials"]), delivered * math.log(_CHANGE_ODDS)
        fall = -shift - math.log(1.0 - mean + mean / _CHANGE_ODDS)
        rise = shift - math.log(1.0 - mean + mean * _CHANGE_ODDS)
        evidence["fall"] = max(0.0, evidence["fall"] + reachable * fall)
        evidence["rise"] = max(0.0, evidence["rise"] + reachable * rise)
        if max(evidence["fall"], evidence["rise"]) > _CHANGE_ALARM:
            _fade(success, link, 0.0, learns)
    evidence["acks"] += weight * delivered
    evidence["trials"] += weight
    if scramble(seed) % _FADE_EVERY == 0:
        _fade(success, link, 1.0 - weight * _FADE_EVERY / MEMORY, learns)
    elif learns:
        success[m] = optimistic_success(evidence["acks"], evidence["trials"])


@stage
def _fade(success: Floats, link: Records, kept: float, learns: bool) -> None:
    for m, each in enumerate(link):
        each["acks"] = kept * each["acks"] if each["acks"] > TINY else 0.0
        each["trials"] = kept * each["trials"] if each["trials"] > TINY else 0.0
        if kept == 0.0:
            each["fall"] = each["rise"] = 0.0
        if learns:
            success[m] = optimistic_success(each["acks"], each["trials"])
