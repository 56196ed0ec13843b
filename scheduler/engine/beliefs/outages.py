"""Will it get through just now? What a run of failures says.

A run's *surprise* is −log of its chance on a memoryless link. Bursts, sleep, death and a failed channel type are all
runs too surprising for that, and differ in whose failures they count:

- One source on one type. No model of fading is assumed. Each grant falls in a *situation*: how surprising the run is,
  and how long ago it ended. The cell counts deliveries against expected ones in each situation, and discounts scores
  by the shortfall that chance cannot explain. So on memoryless links nothing changes.
- One source on all types, which is *dead* until it delivers again. It leaves the bound, and each failure empties it,
  so it costs no more than a healthy source. It waits ever longer between these *probes*, but for idle instances.
- All sources on one type, which has *failed*. It is worth next to nothing until it delivers again.
"""

import math

import numpy as np

from scheduler.engine.beliefs.links import is_dead
from scheduler.engine.state.arrays import LAGS, LONG_AGO, NONE, Links
from scheduler.policies.allocation import uniform
from scheduler.solver.instructions import prefetch
from scheduler.solver.kernel import Floats, Ints, inlined

_MEMORY = 2000.0  # grants in a situation after which an old one counts 1/e
_CHANCE_DEVIATIONS = 4.0
_LEAST_DISCOUNT = 0.02  # a score of 0 would forbid the grant
# Runs on one type are told apart at these surprises. Below the first, a run is too common to mean anything.
_NOTABLE, _UNLIKELY, _RARE = 0.6, 2.0, 4.0

# A chance of 1e-9. Counting a success as at most 0.9 asks for 9 failures or more.
DEAD = 20.7
_SUREST = 0.9

# A long run is an outage if deliveries came before it. Where one long run follows another, the source may sleep or be
# on a weak link. It is granted again at once after such a run: a sleeper then delivers, and a weak link hardly does.
HEALTHY_STREAK, _LONG_RUN = 3, 6
_SLEEPS, _WEAK = 4.0, -3.0  # log-likelihood ratios

# A dead source waits this share of the time that it has been dead. That finds a link of 3% within some 2,000 slots
# 99 times in 100.
_PATIENCE = 1 / 64
_LONG_SILENCE = 4096  # from here on the wait grows faster
# It stops growing once probes take this share of the instances, or at these slots if they take no more than the second.
_USUAL_SHARE, _LONGEST_WAIT, _MOST_SHARE = 0.002, 256, 0.05
# A source that has come through long runs may well do so again. Its longest wait is divided by 1 + its *hope*, which
# counts its returns, or its longest run in steps of so many failures.
_HOPEFUL_RUN, _MOST_HOPE = 8, 15
_FOLLOW_SLOTS = 100  # for how long one source's return hastens the probes of those that died with it

# It takes the failures of several sources to fail a type. One that nobody has tried for long gets another chance.
_TYPE_FAILED, _TYPE_STEP, _TYPE_PATIENCE = 25.0, 1.5, 256


@inlined
def situation_of(links: Links, row: int, channel_type: int, time: int) -> int:
    """A position in `links.situations`, or NONE. After 2^LAGS slots a run is forgiven, and its type tried again."""
    if not links.rows[row]["failing_types"] >> channel_type & 1:
        return NONE
    run = links.runs[row, channel_type]
    lag = (time - np.int64(run["ended"])) & 0xFFFFFFFF
    if run["surprise"] < _NOTABLE or lag >> LAGS:
        return NONE
    octave = 0
    while lag >> (octave + 1):
        octave += 1
    return int(LAGS * (int(run["surprise"] >= _UNLIKELY) + int(run["surprise"] >= _RARE)) + octave)


@inlined
def prefetch_run(links: Links, row: int, channel_type: int) -> None:
    """Without a branch: a source that has no run there fetches entry 0 instead."""
    failing = links.rows[row]["failing_types"] >> channel_type & 1
    prefetch(links.runs, failing * (row * links.runs.shape[1] + channel_type))


@inlined
def discount_of(links: Links, situation: int, channel_type: int) -> float:
    if links.head[0]["failed_types"] >> channel_type & 1:
        return _LEAST_DISCOUNT
    return 1.0 if situation == NONE else 1.0 - float(links.situations[situation]["shortfall"])


@inlined
def discount_scores(links: Links, row: int, now: int, scores: Floats) -> None:
    for m in range(len(scores)):
        scores[m] *= discount_of(links, situation_of(links, row, m, now), m)


@inlined
def note_failure(links: Links, row: int, grant: np.void, proven: float, now: int) -> None:
    """`proven` is the success that the source's link had shown before this run."""
    source, m = links.rows[row], grant["channel_type"]
    kept = 1.0 - source["recovers"]
    if not is_dead(source):
        run, bit = links.runs[row, m], 1 << m
        before = run["surprise"] if source["failing_types"] & bit else 0.0
        run["surprise"] = before - math.log1p(-min(kept * grant["success"], 0.95))
        run["ended"] = grant["time"] & 0xFFFFFFFF
        source["failing_types"] |= bit
        if before < _UNLIKELY:
            links.type_runs[m]["surprise"] += min(run["surprise"] - before, _TYPE_STEP)
        _count_situation(links, grant, source["recovers"])
    links.type_runs[m]["ended"] = now
    if links.head[0]["failed_types"] >> m & 1:
        return
    source["failures"] = min(source["failures"] + 1, 2**30)
    source["surprise"] -= math.log1p(-kept * min(proven, _SUREST))
    if not is_dead(source) and source["surprise"] >= DEAD:
        source["dead_since"] = source["probed"] = now
        links.head[0]["dead_sources"] += 1


@inlined
def was_outage(source: np.void) -> bool:
    """Whether the run that a delivery has just ended says nothing about the link."""
    return bool((is_sleeper(source) and _is_long(source)) or (is_dead(source) and source["streak"] >= HEALTHY_STREAK))


@inlined
def is_sleeper(source: np.void) -> bool:
    return bool(source["sleeps"] > _SLEEPS)


@inlined
def _is_long(source: np.void) -> bool:
    """An estimate of its own may have taken its outages in, and then they are no great surprise."""
    return bool(source["failures"] >= _LONG_RUN and source["surprise"] >= (0.7 if source["own"] else DEAD / 2))


@inlined
def note_rebound(source: np.void, success: float, delivered: bool) -> bool:
    """Weigh the first outcome after the delivery that ended a long run. Returns whether that has shown it to sleep."""
    weak, before = min(max(success, 0.05), 0.4) if source["own"] else 0.1, source["sleeps"]
    evidence = math.log(0.8 / weak) if delivered else math.log(0.2 / (1.0 - weak))
    source["sleeps"], source["rebounds"] = min(max(before + evidence, _WEAK), 2.0 * _SLEEPS), 0
    return bool(before <= _SLEEPS < source["sleeps"])


@inlined
def note_success(links: Links, row: int, channel_type: int, now: int) -> None:
    source = links.rows[row]
    source["hope"] = min(max(source["hope"] + is_dead(source), source["failures"] // _HOPEFUL_RUN), _MOST_HOPE)
    if is_dead(source) and now - source["dead_since"] > _FOLLOW_SLOTS:
        links.head[0]["returned_at"], links.head[0]["returned_after"] = now, now - source["dead_since"]
    source["streak"] = 1 if is_dead(source) else min(source["streak"] + 1, HEALTHY_STREAK)
    # A link that has proved weak is tested again only now and then.
    source["rebounds"] = _is_long(source) and (source["sleeps"] > _WEAK or uniform(now * 2**20 + row) < 1 / 6)
    for m in range(links.runs.shape[1] if is_dead(source) else 0):
        # It was there after all, so the type may be to blame.
        if source["failing_types"] >> m & 1:
            links.type_runs[m]["surprise"] += min(links.runs[row, m]["surprise"], _TYPE_FAILED / 3)
    source["failing_types"] &= 0 if is_dead(source) else ~(1 << channel_type)
    revive(links, row)
    links.type_runs[channel_type]["surprise"] = 0.0


@inlined
def count_delivery(links: Links, row: int, grant: np.void) -> None:
    if not is_dead(links.rows[row]):
        _count_situation(links, grant, 1.0)


@inlined
def _count_situation(links: Links, grant: np.void, delivered: float) -> None:
    if grant["situation"] == NONE or links.head[0]["failed_types"] >> grant["channel_type"] & 1:
        return
    counts, kept, success = links.situations[grant["situation"]], 1.0 - 1.0 / _MEMORY, grant["success"]
    counts["acks"] = kept * counts["acks"] + max(delivered, 1e-9)
    counts["expected"] = kept * counts["expected"] + max(success, 1e-9)
    counts["variance"] = kept * counts["variance"] + max(success * (1.0 - success), 1e-9)
    most = (counts["acks"] + _CHANCE_DEVIATIONS * math.sqrt(counts["variance"]) + 1.0) / counts["expected"]
    shortfall = 1.0 - min(max(most, _LEAST_DISCOUNT), 1.0)
    links.head[0]["bursty_situations"] += int(shortfall > 0.0) - int(counts["shortfall"] > 0.0)
    counts["shortfall"] = shortfall


@inlined
def revive(links: Links, row: int) -> None:
    source = links.rows[row]
    links.head[0]["dead_sources"] -= is_dead(source)
    source["dead_since"], source["surprise"], source["failures"] = LONG_AGO, 0.0, 0


@inlined
def find_failed_types(links: Links, counts: Ints, now: int) -> None:
    """If all have failed, the fault is as likely the sources', and there is nothing to choose between."""
    failed, working = 0, False
    for m, run in enumerate(links.type_runs):
        if run["surprise"] >= _TYPE_FAILED and now - run["ended"] < _TYPE_PATIENCE:
            failed |= 1 << m
        else:
            working |= counts[m] > 0
    links.head[0]["failed_types"] = failed if working else 0


@inlined
def probe_is_due(links: Links, row: int, sources: int, instances: int, informed: bool, now: int) -> bool:
    """However many are dead, the living keep half the instances."""
    source, dead = links.rows[row], links.head[0]["dead_sources"]
    turn, silence = dead / max(instances, 1), now - source["dead_since"]
    # Sources that fell silent together tend to return together.
    since, after = now - links.head[0]["returned_at"], links.head[0]["returned_after"]
    silence *= not (since < _FOLLOW_SLOTS and 4 * abs(silence - since - after) < after)
    longest = max(
        min(turn / _USUAL_SHARE, _LONGEST_WAIT) / (1 + informed * source["hope"]),
        (1.0 - dead / sources) * turn / _MOST_SHARE,
    )
    wait = max(min(_PATIENCE * silence * (1.0 + silence / _LONG_SILENCE), longest), 2.0 * turn)
    # The jitter keeps probes from falling in step with a source that wakes now and then.
    return bool(now - source["probed"] >= wait * (0.5 + uniform(source["probed"] * 2**20 + row)))
