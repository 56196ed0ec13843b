"""What outcomes teach: each link's success probabilities, and whether a source is still there.

An estimate is a Beta posterior over fading counts, and the policy is told its mean plus one standard deviation, so
that it tries what it knows little about. Fading follows slow drift. For a sudden change, two CUSUM tests watch each
estimate, and either one makes the whole link forget: when one channel of a source changes, so have the others.
Links with given probabilities gather the same evidence, to show where they disagree with the radio.
"""

import math

import numpy as np

from scheduler.engine.state import FIXED, LEARN_SOURCE, LONG_AGO, Links, Sources
from scheduler.solver.kernel import Floats, inlined, kernel

BELIEF_TRIALS = 4.0  # what a starting belief is worth; a few outcomes overrule it
_MEMORY = 2000.0  # outcomes of a link after which an old one counts 1/e
_CHANGE_ODDS = 4.0  # the tests look for odds that rose or fell by this factor
_CHANGE_ALARM = 8.0  # log-likelihood ratio; a false alarm about once in 20,000 outcomes

# A source is dead once its run of NACKs has a chance below 1e-9. Counting p as at most 0.9 asks for 9 NACKs or more,
# and counting a learned p as at least 0.02 ends the wait for a source that was never heard.
_DEAD_SURPRISE = -math.log(1e-9)
_SUREST, _WEAKEST = 0.9, 0.02


@inlined
def link_of(sources: Sources, row: int) -> int:
    group = int(sources.rows[row]["group"])
    return len(sources.groups) + row if sources.groups[group]["learn"] == LEARN_SOURCE else group


def posterior_mean(acks: Floats, trials: Floats) -> Floats:
    return (acks + 1.0) / (trials + 2.0)


def optimistic_success(acks: Floats, trials: Floats) -> Floats:
    mean = (acks + 1.0) / (trials + 2.0)
    return np.minimum(1.0, mean + np.sqrt(mean * (1.0 - mean) / (trials + 3.0)))


# The same formulas, for one estimate inside a kernel.
_mean, _optimistic = inlined(posterior_mean), inlined(optimistic_success)


@inlined
def expected_success(sources: Sources, links: Links, row: int, channel_type: int) -> float:
    """The chance that a grant is delivered, without optimism."""
    source, link = links.rows[row], link_of(sources, row)
    if source["dead_since"] != LONG_AGO:
        return 0.0
    if sources.groups[sources.rows[row]["group"]]["learn"] == FIXED:
        return float(links.success[link, channel_type])
    evidence = links.evidence[link, channel_type]
    return _mean(evidence["acks"], evidence["trials"])  # type: ignore[return-value]


@kernel
def observe(sources: Sources, links: Links, now: int, row: int, channel_type: int, delivered: bool) -> None:
    source, link = links.rows[row], link_of(sources, row)
    learn = sources.groups[sources.rows[row]["group"]]["learn"]
    evidence = links.evidence[link, channel_type]
    was_dead = source["dead_since"] != LONG_AGO
    if delivered:
        revive(links, now, row)
        # Alarms wait for an ACK. Until then the run of NACKs may be a death, which the old estimates detect fastest.
        if _alarmed(links, link) or (was_dead and learn == LEARN_SOURCE):
            _forget(links, link)
    elif was_dead:
        return
    else:
        cautious = max(evidence["acks"] / (evidence["trials"] + 2.0), _WEAKEST)
        source["surprise"] -= math.log1p(
            -min(links.success[link, channel_type] if learn == FIXED else cautious, _SUREST)
        )
        if source["surprise"] >= _DEAD_SURPRISE - 1e-4:
            source["dead_since"], source["probes"] = now, 0
            links.head[0]["dead_sources"] += 1

    mean = _mean(evidence["acks"], evidence["trials"])
    for test, odds in ((0, 1.0 / _CHANGE_ODDS), (1, _CHANGE_ODDS)):
        ratio = math.log((odds if delivered else 1.0) / (1.0 + mean * (odds - 1.0)))
        if test == 0:
            evidence["fall"] = max(0.0, evidence["fall"] + ratio)
        else:
            evidence["rise"] = max(0.0, evidence["rise"] + ratio)
    evidence["acks"] += delivered
    evidence["trials"] += 1.0
    for m in range(links.success.shape[1]):
        each = links.evidence[link, m]
        # The floor keeps counts that fade for ever out of the slow subnormal range.
        each["acks"] = each["acks"] * (1.0 - 1.0 / _MEMORY) if each["acks"] > 1e-6 else 0.0
        each["trials"] = each["trials"] * (1.0 - 1.0 / _MEMORY) if each["trials"] > 1e-6 else 0.0
        if learn != FIXED:
            links.success[link, m] = _optimistic(each["acks"], each["trials"])


@inlined
def revive(links: Links, now: int, row: int) -> None:
    head, source = links.head[0], links.rows[row]
    if source["dead_since"] != LONG_AGO:
        head["dead_sources"] -= 1
        head["revived_at"], head["revived_after"] = now, now - source["dead_since"]
        source["failing_types"] = 0
    source["dead_since"], source["surprise"] = LONG_AGO, 0.0


@inlined
def _alarmed(links: Links, link: int) -> bool:
    alarmed = False
    for m in range(links.success.shape[1]):
        alarmed |= max(links.evidence[link, m]["fall"], links.evidence[link, m]["rise"]) > _CHANGE_ALARM
    return alarmed


@inlined
def _forget(links: Links, link: int) -> None:
    for m in range(links.success.shape[1]):
        each = links.evidence[link, m]
        each["acks"] = each["trials"] = each["fall"] = each["rise"] = 0.0
