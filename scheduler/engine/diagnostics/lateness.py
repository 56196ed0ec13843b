"""Who is late? Sources held against their own pace, from the beliefs and between slots. No decision reads this.

A source is *dry* for as long as it has been seen without a new sample, whether it sends nothing or repeats an old one.
It is *overdue* once that is far beyond its period, or else beyond its usual gap.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.age_reduction import IDLE_TIME_SAMPLES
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
    rows, traffic_models = (each[: source_count(state)] for each in state.samples)
    steady = (traffic_models["fitted_samples"] >= _STEADY_SAMPLES) & (rows["jitter"] < _STEADY_SPREAD * rows["period"])
    periods = np.where(
        traffic_models["declared_period"] > 0,
        traffic_models["declared_period"],
        rows["period"] * (steady | (traffic_models["periodic_probability"] > 0.5)),
    )
    # Samples that come between two of its turns are seen as one.
    gaps = traffic_models["mean_idle_time"] + max(len(rows) / max(int(state.counts.sum()), 1), 1.0)
    dry = traffic_models["idle_time"] + np.maximum(traffic_models["last_barred"] - rows["emptied"], 0)
    # The usual lull leaves out the time for which a source was held back, so that counts only against a period.
    beyond = np.where(
        periods > 0,
        dry > np.maximum(_OVERDUE_PERIODS * np.maximum(periods, traffic_models["mean_idle_time"]), _LEAST_OVERDUE),
        (traffic_models["sample_count"] >= IDLE_TIME_SAMPLES)
        & (traffic_models["idle_time"] > np.maximum(_OVERDUE_GAPS * gaps, _LEAST_OVERDUE)),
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
