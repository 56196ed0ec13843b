"""Losses that come in bursts: how much less a grant is worth on a type that has just failed the source.

No model of fading is assumed. Each grant falls in a *situation*: how unlikely the source's present run of NACKs on that
type is, and how long ago it ended. The cell counts deliveries against expected ones in each situation, and discounts
scores only by the shortfall that chance cannot explain. So on memoryless links nothing changes.
"""

import math

import numpy as np

from scheduler.engine.state import LAGS, NONE, Links
from scheduler.solver.instructions import prefetch
from scheduler.solver.kernel import Floats, inlined

_MEMORY = 2000.0  # grants in a situation after which an old one counts 1/e
_CHANCE_DEVIATIONS = 4.0
_LEAST_DISCOUNT = 0.02  # a score of 0 would forbid the grant
# Runs are told apart at these values of −log(chance). Below the first, a run is too common to mean anything.
_NOTABLE, _UNLIKELY, _RARE = 0.6, 2.0, 4.0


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
def discount_of(links: Links, situation: int) -> float:
    return 1.0 if situation == NONE else 1.0 - float(links.situations[situation]["shortfall"])


@inlined
def discount_scores(links: Links, row: int, now: int, scores: Floats) -> None:
    for m in range(len(scores)):
        scores[m] *= discount_of(links, situation_of(links, row, m, now))


@inlined
def observe_run(links: Links, row: int, grant: np.void, success: float, delivered: bool) -> None:
    """`success` is what the link would be expected to deliver, were it memoryless."""
    source, bit = links.rows[row], 1 << grant["channel_type"]
    if delivered:
        source["failing_types"] &= ~bit
    else:
        run = links.runs[row, grant["channel_type"]]
        run["surprise"] = (run["surprise"] if source["failing_types"] & bit else 0.0) - math.log1p(-min(success, 0.95))
        run["ended"] = grant["time"] & 0xFFFFFFFF
        source["failing_types"] |= bit
    if grant["situation"] == NONE:
        return
    counts, kept = links.situations[grant["situation"]], 1.0 - 1.0 / _MEMORY
    counts["acks"] = kept * counts["acks"] + max(delivered, 1e-9)
    counts["expected"] = kept * counts["expected"] + max(success, 1e-9)
    counts["variance"] = kept * counts["variance"] + max(success * (1.0 - success), 1e-9)
    most = (counts["acks"] + _CHANCE_DEVIATIONS * math.sqrt(counts["variance"]) + 1.0) / counts["expected"]
    shortfall = 1.0 - min(max(most, _LEAST_DISCOUNT), 1.0)
    links.head[0]["bursty_situations"] += int(shortfall > 0.0) - int(counts["shortfall"] > 0.0)
    counts["shortfall"] = shortfall
