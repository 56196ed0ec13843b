"""Will it get through, in the long run?

A source goes by its group's link, given or learned, or by its *own*: always if it is learned alone, and otherwise once
its outcomes clearly differ from its group's.

An estimate is a Beta posterior over fading counts, and the policy is told its mean plus one standard deviation, so
that it tries what it knows little about. Fading follows slow drift. For a sudden change, two CUSUM tests watch each
estimate, and either one makes the whole link forget: when one channel of a source changes, so have the others.
Links with given probabilities gather the same evidence, to show where they disagree with the radio.
"""

import math

import numpy as np

from scheduler.engine.state.arrays import FIXED, LEARN_SOURCE, LONG_AGO, Links, Sources
from scheduler.policies.allocation import scramble
from scheduler.solver.kernel import Floats, Records, inlined, stage

BELIEF_TRIALS = 4.0  # what a starting belief is worth; a few outcomes overrule it
_MEMORY = 2000.0  # outcomes of a link after which an old one counts 1/e
_FADE_EVERY = 16  # outcomes on average, since fading touches every type
_MEMBER_MEMORY = 50.0  # the same in deliveries, for a source that goes by its group
_CHANGE_ODDS = 4.0  # the tests look for odds that rose or fell by this factor
_CHANGE_ALARM = 8.0  # log-likelihood ratio; a false alarm about once in 20,000 outcomes
# A source differs from its group by this much more than chance explains, in standard deviations and in probability.
_CHANCE_DEVIATIONS, _CLEAR_DIFFERENCE = 4.0, 0.2
_LONGEST_RUN = 96  # failures of a dead source that can count against its link


def posterior_mean(acks: Floats, trials: Floats) -> Floats:
    return (acks + 1.0) / (trials + 2.0)


def optimistic_success(acks: Floats, trials: Floats) -> Floats:
    mean = (acks + 1.0) / (trials + 2.0)
    return np.minimum(1.0, mean + np.sqrt(mean * (1.0 - mean) / (trials + 3.0)))


# The same formulas, for one estimate inside a kernel.
_mean, _optimistic = inlined(posterior_mean), inlined(optimistic_success)


@inlined
def is_dead(link: np.void) -> bool:
    """See outages.py."""
    return bool(link["dead_since"] != LONG_AGO)


@inlined
def link_of(sources: Sources, links: Links, row: int) -> int:
    return len(sources.groups) + row if links.rows[row]["own"] else np.int64(sources.rows[row]["group"])  # type: ignore[return-value]


@inlined
def _is_given(sources: Sources, link: int) -> bool:
    return link < len(sources.groups) and bool(sources.groups[link]["learn"] == FIXED)


@inlined
def expected_success(sources: Sources, links: Links, link: int, m: int) -> float:
    """Without optimism."""
    if _is_given(sources, link):
        return float(links.success[link, m])
    return _mean(links.evidence[link, m]["acks"], links.evidence[link, m]["trials"])  # type: ignore[return-value]


@inlined
def proven_success(sources: Sources, links: Links, row: int, m: int, sleeps: bool) -> float:
    """What makes the source's next failure surprising. It takes many deliveries to prove that a link is not weak."""
    link, own = link_of(sources, links, row), links.evidence[len(sources.groups) + row, m]
    if _is_given(sources, link):
        return float(links.success[link, m])
    # The floors end the wait for a source that was seldom or never heard, after 1,025 or 404 failures.
    floor = 0.02 if links.rows[row]["streak"] else 0.05
    shown = max(float(own["acks"] / (own["trials"] - own["recent"] * sleeps + 2.0)), floor)
    # Several sources that fail together drag their group's estimate down, so that alone would not do.
    return shown if links.rows[row]["own"] else max(shown, expected_success(sources, links, link, m))


@stage
def start_link(sources: Sources, links: Links, row: int) -> None:
    """A source learned alone starts from its group's belief, and any other with no evidence of its own."""
    group, link = sources.rows[row]["group"], len(sources.groups) + row
    own = links.rows[row]["own"] = sources.groups[group]["learn"] == LEARN_SOURCE
    _forget(links.evidence[link])
    for m in range(links.success.shape[1] if own else 0):
        links.success[link, m], links.evidence[link, m] = links.success[group, m], links.evidence[group, m]


@inlined
def observe(sources: Sources, links: Links, row: int, m: int, delivered: float, ends_run: bool, seed: int) -> None:
    """`delivered` is 1, or for a failure the chance that a retransmission makes up for it."""
    source, group, own_link = links.rows[row], np.int64(sources.rows[row]["group"]), len(sources.groups) + row
    if delivered < 1.0 and is_dead(source) and source["failures"] > _LONGEST_RUN:
        return
    learn, evidence = sources.groups[group]["learn"], links.evidence[own_link, m]
    # A given link hears of every source that lives. A learned one must not be dragged down by those that differ.
    for_group = not is_dead(source) and (learn == FIXED or not source["own"])
    for link in (group, own_link):
        if for_group if link == group else source["own"]:
            learns = link == own_link or learn != FIXED
            # Alarms wait for a delivery. Until then the run of failures may be an outage.
            if learns and delivered == 1.0 and _has_changed(links.evidence[link], m, ends_run):
                _forget(links.evidence[link])
                _estimate(links.evidence[link], links.success[link])
                source["own"] &= link == group or learn == LEARN_SOURCE
            _add_outcome(links.evidence[link], links.success[link], m, delivered, learns, seed)
    if not source["own"]:
        kept = 1.0 - delivered / _MEMBER_MEMORY
        evidence["acks"], evidence["trials"] = kept * evidence["acks"] + delivered, kept * evidence["trials"] + 1.0
    evidence["recent"] = min(evidence["recent"] + 1.0 - delivered, evidence["trials"] - evidence["acks"])


@stage
def end_run(sources: Sources, links: Links, row: int, delivered_on: int, outage: bool) -> None:
    """Settle the failures before a delivery: an outage says nothing about the link, and others may set it apart."""
    source, group, link = links.rows[row], np.int64(sources.rows[row]["group"]), len(sources.groups) + row
    differs = False
    for m in range(links.success.shape[1]) if source["failures"] else range(delivered_on, delivered_on + 1):
        evidence = links.evidence[link, m]
        if outage:
            evidence["trials"] = max(evidence["trials"] - evidence["recent"], evidence["acks"])
            evidence["fall"] = 0.0
        evidence["recent"] = 0.0
        if not source["own"] and evidence["trials"] > 0.0:
            usual, trials = expected_success(sources, links, group, m), evidence["trials"]  # type: ignore[arg-type]
            chance = _CHANCE_DEVIATIONS * math.sqrt(trials * usual * (1.0 - usual)) + 1.0
            differs |= abs(evidence["acks"] - trials * usual) > chance + _CLEAR_DIFFERENCE * trials
    for m in range(links.success.shape[1] if differs or (outage and source["own"]) else 0):
        evidence = links.evidence[link, m]
        if differs:
            # The group's link stays its belief about the types that it has hardly tried.
            evidence["acks"] += expected_success(sources, links, group, m)  # type: ignore[arg-type]
            evidence["trials"] += 1.0
        links.success[link, m] = _optimistic(evidence["acks"], evidence["trials"])
    source["own"] |= differs


@inlined
def _add_outcome(link: Records, success: Floats, m: int, delivered: float, learns: bool, seed: int) -> None:
    evidence = link[m]
    if learns:
        mean, shift = _mean(evidence["acks"], evidence["trials"]), delivered * math.log(_CHANGE_ODDS)
        evidence["fall"] = max(0.0, evidence["fall"] - shift - math.log(1.0 + mean * (1.0 / _CHANGE_ODDS - 1.0)))
        evidence["rise"] = max(0.0, evidence["rise"] + shift - math.log(1.0 + mean * (_CHANGE_ODDS - 1.0)))
    evidence["acks"] += delivered
    evidence["trials"] += 1.0
    if scramble(seed) % _FADE_EVERY == 0:
        for each in link:
            # The floor keeps counts that fade for ever out of the slow subnormal range.
            each["acks"] = each["acks"] * (1.0 - _FADE_EVERY / _MEMORY) if each["acks"] > 1e-6 else 0.0
            each["trials"] = each["trials"] * (1.0 - _FADE_EVERY / _MEMORY) if each["trials"] > 1e-6 else 0.0
        if learns:
            _estimate(link, success)
    elif learns:
        success[m] = _optimistic(evidence["acks"], evidence["trials"])


@inlined
def _has_changed(link: Records, delivered_on: int, on_any_type: bool) -> bool:
    changed = False
    for m in range(len(link)) if on_any_type else range(delivered_on, delivered_on + 1):
        changed |= max(link[m]["fall"], link[m]["rise"]) > _CHANGE_ALARM
    return changed


@stage
def _estimate(link: Records, success: Floats) -> None:
    for m, evidence in enumerate(link):
        success[m] = _optimistic(evidence["acks"], evidence["trials"])


@stage
def _forget(link: Records) -> None:
    for each in link:
        each["acks"] = each["trials"] = each["recent"] = each["fall"] = each["rise"] = 0.0
