"""Who is late? Sources held against their own pace, from the beliefs and between slots. No decision reads this.

A source is *dry* for as long as it has been seen without a new sample, whether it sends nothing or repeats an old one.
It is *overdue* once that is far beyond its period, or else beyond its usual gap.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.age_reduction import LULL_SAMPLES
from scheduler.engine.state.arrays import State
from scheduler.engine.state.views import dead, present, source_count
from scheduler.jit.kernel import Floats

_OVERDUE_PERIODS = 8  # a sensor that skips one sample in ten misses seven in a row once in ten million
_OVERDUE_GAPS = 40  # a random gap is this many times the mean of the eight before it less than once in a million
_LEAST_OVERDUE = 200  # slots; a MAC that drops its grants for a moment looks the same
# Trust in a period falls with each sample that is missed, but the line through the earlier ones stays. Random samples
# do not keep so many to a line, within this share of its period.
_STEADY_SAMPLES, _STEADY_SPREAD = 8, 0.15


class _Paces(NamedTuple):
    """In slots, for each present source."""

    periods: Floats  # 0 for none
    gaps: Floats  # usual between two samples that we see
    dry: Floats
    overdue: NDArray[np.bool_]


def _paces(state: State) -> _Paces:
    rows, habits = (each[: source_count(state)] for each in state.samples)
    steady = (habits["fitted"] >= _STEADY_SAMPLES) & (rows["spread"] < _STEADY_SPREAD * rows["period"])
    periods = np.where(habits["declared"] > 0, habits["declared"], rows["period"] * (steady | (habits["trust"] > 0.5)))
    # Samples that come between two of its turns are seen as one.
    gaps = habits["usual_lull"] + max(len(rows) / max(int(state.counts.sum()), 1), 1.0)
    dry = habits["lull"] + np.maximum(habits["held_back"] - rows["emptied"], 0)
    # The usual lull leaves out the time for which a source was held back, so that counts only against a period.
    beyond = np.where(
        periods > 0,
        dry > np.maximum(_OVERDUE_PERIODS * np.maximum(periods, habits["usual_lull"]), _LEAST_OVERDUE),
        (habits["samples"] >= LULL_SAMPLES) & (habits["lull"] > np.maximum(_OVERDUE_GAPS * gaps, _LEAST_OVERDUE)),
    )
    return _Paces(periods, gaps, dry, beyond & ~dead(state))


def overdue(state: State) -> NDArray[np.bool_]:
    """Whether each present source is. A dead one is not."""
    return _paces(state).overdue


def expectations(state: State) -> tuple[Floats, NDArray[np.bool_]]:
    """What each present source's age is held against: the less of its limit and its period. All 1 if none has either.

    A source with neither is held against its usual gap, and is not blamed for a lull until it is overdue.
    Also returns whether each is overdue.
    """
    periods, gaps, dry, late = _paces(state)
    limits = state.limits.asked["age"][present(state)["group"]]
    if not (limits.any() or periods.any() or late.any()):
        return np.ones(len(limits)), late
    stated = np.minimum(np.where(limits > 0, limits, np.inf), np.where(periods > 0, periods, np.inf))
    return np.where(stated < np.inf, stated, gaps + dry * ~late), late
