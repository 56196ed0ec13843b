"""Finds the sources that have stopped generating samples, and the age that is to be expected of each source.

Both are shown to an operator. This runs between slots, on the records of state/sampling.py that hold what was learned
of each source's sampling, and no scheduling decision depends on it. A *cell* is the sources and channels of one base
station, and the *gateway* is the base station's side. A source is labelled *dead* after a long run of failed
transmissions, which is a fault of its link and not of its sampling.

A source's *idle time* is how long it has been seen without a new sample, whether it sends nothing or repeats an old
one. The source is *overdue* once that is far beyond its period or, if it has none, its usual gap between samples. The
thresholds are heuristics. Each array has one entry for each source in the cell, and durations are in slots.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.age_reduction import IDLE_TIME_SAMPLES
from scheduler.engine.state.arrays import State
from scheduler.engine.state.views import dead, present, source_count
from scheduler.jit.kernel import Floats, Records

# A periodic source is overdue after this many periods. A sensor that skips one sample in ten misses seven in a row
# once in ten million samples.
_OVERDUE_PERIODS = 8
# Any other source is overdue after this many usual gaps. With exponential gaps, fewer than one in a million exceeds
# this many times the mean of the eight before it.
_OVERDUE_GAPS = 40
# No source is overdue within this many slots, since a MAC that drops its grants for a moment looks the same.
_MIN_OVERDUE_SLOTS = 200
# A period's fit is steady if it rests on this many samples, and its jitter is under this share of the period. Samples
# at random times do not fit a period so well for so long.
_STEADY_SAMPLES = 8
_STEADY_JITTER_SHARE = 0.15


class _Lateness(NamedTuple):
    """How often each source should generate a sample, and for how long it has not."""

    periods: Floats  # the declared or learned period, or 0 for none
    usual_gaps: Floats  # the usual time between two samples that the scheduler sees
    idle_times: Floats  # the idle time, with the time for which the gateway has since listed the source as empty
    is_overdue: NDArray[np.bool_]


def _known_periods(samples: Records, traffic: Records) -> Floats:
    """Each source's declared period, or else its learned one if that is credible, or else 0.

    A declared period is one that the configuration sets. A learned one is credible if `periodic_probability`, the
    probability that the source follows it, is above one half. That falls with each missing sample, so it is low for the
    very sources that are overdue. Their fit to the earlier samples remains, and so a steady fit also makes a period
    credible. The fit rests on `fitted_samples` samples, and `jitter` is their typical deviation from it, in slots.
    """
    has_low_jitter = samples["jitter"] < _STEADY_JITTER_SHARE * samples["period"]
    is_steady = (traffic["fitted_samples"] >= _STEADY_SAMPLES) & has_low_jitter
    is_credible = is_steady | (traffic["periodic_probability"] > 0.5)
    learned = np.where(is_credible, samples["period"], 0.0)
    return np.where(traffic["declared_period"] > 0, traffic["declared_period"], learned)


def _lateness(state: State) -> _Lateness:
    """Find the overdue sources: compare each one's idle time with its period, or else with its usual gap."""
    count = source_count(state)
    samples = state.samples.rows[:count]
    traffic = state.samples.traffic_models[:count]
    periods = _known_periods(samples, traffic)

    # `mean_idle_time` is the running mean of the idle times that a new sample has ended. Samples that arrive between
    # two grants are seen as one, so a gap includes the time between grants in round robin. `state.counts` holds the
    # number of channels of each type, and each carries one source in a slot.
    instances = max(int(state.counts.sum()), 1)
    grant_interval = max(count / instances, 1.0)
    usual_gaps = traffic["mean_idle_time"] + grant_interval
    # `last_barred` is the latest slot in which the gateway listed the source as having nothing to send. `emptied` is
    # the latest in which a grant delivered a sample or found none, and `idle_time` counts only up to there.
    listed_as_empty = np.maximum(traffic["last_barred"] - samples["emptied"], 0)
    idle_times = traffic["idle_time"] + listed_as_empty

    period_threshold = _OVERDUE_PERIODS * np.maximum(periods, traffic["mean_idle_time"])
    is_past_period = idle_times > np.maximum(period_threshold, _MIN_OVERDUE_SLOTS)
    # The mean idle time leaves out the time for which a source was listed as empty, so this comparison does too.
    is_past_gap = traffic["idle_time"] > np.maximum(_OVERDUE_GAPS * usual_gaps, _MIN_OVERDUE_SLOTS)
    # `sample_count` is how many idle times the mean averages. It is trusted at the full number, IDLE_TIME_SAMPLES.
    is_gap_known = traffic["sample_count"] >= IDLE_TIME_SAMPLES
    is_late = np.where(periods > 0, is_past_period, is_gap_known & is_past_gap)
    return _Lateness(periods, usual_gaps, idle_times, is_late & ~dead(state))


def overdue(state: State) -> NDArray[np.bool_]:
    """Whether each source is overdue, for the cell's summary and its event log. A source labelled dead never is."""
    return _lateness(state).is_overdue


def reference_ages(state: State) -> tuple[Floats, NDArray[np.bool_]]:
    """Returns each source's reference age, and whether it is overdue.

    The cell's status lists the stalest sources by the ratio of their age to this reference, so that a source which
    samples slowly by design does not head the list.

    The reference is the lesser of the source's age limit and its period. For a source with neither it is the usual gap
    between samples, plus the idle time unless the source is overdue, so that an ordinary pause does not rank high. If
    no source has a limit or a period or is overdue, all references are 1, and the ranking is by age alone.
    """
    periods, usual_gaps, idle_times, is_overdue = _lateness(state)
    # An age limit is the age that a source should stay within, or 0 for none. It is set for the source's group, the
    # sources that share its settings.
    limits = state.limits.asked["age"][present(state)["group"]]
    if not (limits.any() or periods.any() or is_overdue.any()):
        return np.ones(len(limits)), is_overdue
    limit_or_period = np.minimum(np.where(limits > 0, limits, np.inf), np.where(periods > 0, periods, np.inf))
    excused_idle_times = np.where(is_overdue, 0.0, idle_times)
    references = np.where(limit_or_period < np.inf, limit_or_period, usual_gaps + excused_idle_times)
    return references, is_overdue
