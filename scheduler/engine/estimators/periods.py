"""The periodic traffic model: it estimates how many samples a source holds, and the age that delivering them removes.

The scheduler uses it to grant a periodic source soon after each sample, and seldom in between. The *due* sample is the
next one expected, and samples arrive at `due`, `due + period` and so on. Each is off by `jitter` times an error that
follows Student's t distribution with two degrees of freedom. Its tails are heavy, so a source whose sample is late, or
whose grant the MAC dropped, is tried again at growing intervals. With k for the number of the expected arrival nearest
to a time,

    samples_by(time) = k + t_cdf((time − due − k × period) / jitter)

A *poll* is a grant whose result shows whether the source had a new sample. It *empties* the source if it delivers a
sample or finds none, and `emptied` is the latest slot in which one did. Predictions are conditioned on the due sample
not having arrived by then, and `due_before_emptied` is the model's prior probability that it arrives by that slot.

A period is *watched* as far as polls show that no other sample arrived in it. A *break* is a sample that contradicts a
period which seemed to hold, and the *change hazard* is the probability of one. A *group* is sources that share their
settings, which may *declare* a period. period_fit.py learns the model's parameters.

Each function handles one source. `sample` and `traffic` are its SAMPLE and TRAFFIC_MODEL records of state/sampling.py,
and `group` is its group's GROUP record of state/sources.py. All other inputs are scalars, and times are in slots.
`@inlined` compiles a function into the numba kernels that call it.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import TINY
from scheduler.jit.kernel import inlined

# The least jitter, in slots. With it, a sample has arrived by half a slot after its expected time 96 times in 100.
MIN_JITTER = 0.15
# The width, in jitters, of the time around `due` in which a sample may or may not have arrived: one on either side.
_UNCERTAIN_JITTERS = 2.0
# The change hazard, in breaks a period, that is assumed before any period of the group has been watched. It is a tuned
# value: a higher one polls more between samples, and so finds sooner whether other samples arrive there.
_PRIOR_HAZARD = 0.05
# The same for a declared period. It is just high enough that the source is polled once within its first period.
_UNCHECKED_DECLARED_HAZARD = 0.008
# The same once the group has passed that check. The source is then polled between samples in one period of about 30.
_CHECKED_DECLARED_HAZARD = 3e-4
# The periods for which a group must have been watched to pass that check. One poll shows only a part of a period.
_CHECK_PERIODS = 0.5


@inlined
def t_cdf(x: float) -> float:
    """The distribution function of Student's t with two degrees of freedom.

    It is the probability that a sample has arrived by `x` jitters after its expected time.
    """
    return 0.5 + 0.5 * x / math.sqrt(2.0 + x * x)


@inlined
def t_quantile(probability: float) -> float:
    """The inverse of `t_cdf`, kept finite at 0 and 1.

    The fit of the period uses it for the median time of an arrival that is only known to lie between two times.
    """
    return (2.0 * probability - 1.0) / math.sqrt(2.0 * probability * (1.0 - probability) + TINY * TINY)


@inlined
def nearest_arrival(sample: np.void, time: float) -> float:
    """The number of the expected arrival that is nearest to `time`: 0 for the one at `due`, negative before it.

    It tells which of the expected samples an observed arrival, or a poll at `time`, is to be compared with.
    """
    return float(np.floor((time - sample["due"]) / sample["period"] + 0.5))


@inlined
def _samples_by(sample: np.void, time: float) -> float:
    """The expected number of samples that have arrived by `time`, counted from the due one on.

    Only the arrival nearest to `time` is taken to be uncertain.
    """
    nearest = max(nearest_arrival(sample, time), 0.0)
    offset = time - sample["due"] - nearest * sample["period"]
    return nearest + t_cdf(offset / sample["jitter"])


@inlined
def _samples_since(sample: np.void, since: int, by_end: float) -> float:
    """The expected number of samples that arrive after `since`, up to a time at which `_samples_by` gives `by_end`.

    The due sample is known not to have arrived by `emptied`, so its probability is conditioned on that.
    """
    by_start = sample["due_before_emptied"] if since == sample["emptied"] else _samples_by(sample, since)
    due_sample = max(min(by_end, 1.0) - min(by_start, 1.0), 0.0) / (1.0 - sample["due_before_emptied"])
    later_samples = max(by_end - max(by_start, 1.0), 0.0)
    return float(due_sample + later_samples)


@inlined
def expected_samples(sample: np.void, since: int, until: int) -> float:
    """The expected number of samples that arrive later than `since` and no later than `until`.

    Below 1, it serves as the probability that a poll at `until` finds a sample, if the source was emptied at `since`.
    """
    return _samples_since(sample, since, _samples_by(sample, until))


@inlined
def squared_periodic_reduction(sample: np.void, since: int, now: int) -> float:
    """The square of the age reduction at `now`, for a periodic source that was last emptied at `since`. A heuristic.

    The *age reduction* is the slots of age that a delivery would remove, and it sets the source's priority. It is
    returned squared because age_reduction.py mixes it with that of an aperiodic model by their squares.

    A delivery removes one period of age for each waiting sample. It gains more the further off the next sample is,
    because a delivery after that sample would remove the same age anyway:

        squared = waiting × period × ((waiting − 1) × period + 2 × until_next)

    Halfway between two samples this is (waiting × period)². While the first sample may not have arrived, the result is
    at most what a poll gains over waiting until the sample is sure, times the odds that the poll finds it.
    """
    period = sample["period"]
    by_now = _samples_by(sample, now)
    expected = _samples_since(sample, since, by_now)
    waiting = max(expected, 1.0)
    # The next arrival follows the `by_now − expected` samples that are gone and the `waiting` ones.
    next_arrival = sample["due"] + (by_now + waiting - expected) * period
    until_next = min(max(next_arrival - now, 1.0), period)
    squared = waiting * period * ((waiting - 1.0) * period + 2.0 * until_next)
    if expected < 1.0:
        slots_gained = min(now - since, 1.0 + _UNCERTAIN_JITTERS * sample["jitter"])
        squared = min(squared, period * slots_gained * expected / (1.0 - expected))
    return float(squared)


@inlined
def change_hazard(traffic: np.void, group: np.void) -> float:
    """The probability that the source breaks its period within the next one. A heuristic.

    It is the greater of the source's own rate of breaks and its group's. Each has a record `period_breaks`, with the
    `rate` of breaks a period and the number of periods `watched`. `declared_period` is 0 unless one is declared. The
    group's rate includes a prior, which shrinks as more of its periods are watched. So the hazard is never 0, and no
    period is ever taken for certain. Callers lower the periodic model's weight by this share, so a higher hazard means
    more polls between samples.
    """
    group_breaks = group["period_breaks"]
    prior = _PRIOR_HAZARD / (1.0 + group_breaks["watched"])
    if traffic["declared_period"] > 0.0:
        is_checked = group_breaks["watched"] > _CHECK_PERIODS
        prior = min(prior, _CHECKED_DECLARED_HAZARD if is_checked else _UNCHECKED_DECLARED_HAZARD)
    return float(max(traffic["period_breaks"]["rate"], group_breaks["rate"] + prior))


@inlined
def adopt_declared_period(sample: np.void, traffic: np.void, group: np.void) -> None:
    """Restart the source's traffic model from its group's declared period, if that is not the one that it started from.

    Call it after a join, a move to another group or an update of the cell. A period of 0 means that none is declared.
    A declared period spares the source the samples that learning one would take. The source still counts as aperiodic
    until its next sample gives the phase: `fitted_samples` of 0 means that there is no fit yet.
    """
    period = group["period"]
    if period == traffic["declared_period"]:
        return
    traffic["declared_period"] = period
    # The probability that the source is periodic at all starts at 1 if that is declared.
    traffic["periodic_probability"] = 1.0 if period > 0.0 else 0.0
    traffic["fitted_samples"] = 0
    # This is the mean number of slots without a new sample between two samples.
    traffic["mean_idle_time"] = max(period - 1.0, 0.0)
    sample["period"] = period
    sample["jitter"] = MIN_JITTER
    # The age that a delivery is expected to remove, which sets the source's priority, now grows by 1 in each slot since
    # `emptied`. The periodic model has no weight in it, and there is no threshold below which polls are held off.
    sample["aperiodic_rate"] = 1.0
    sample["periodic_weight"] = 0.0
    sample["least_reduction"] = 0.0


@inlined
def condition_on_empty(sample: np.void, time: int) -> None:
    """Mark the source as emptied at `time`, and condition later predictions on the due sample arriving after that.

    A sample that is late is then still expected, and the poll at `time` is not predicted to have found it.
    """
    sample["emptied"] = time
    # The probability is capped just below 1, because predictions divide by 1 minus it.
    sample["due_before_emptied"] = min(_samples_by(sample, time), 1.0 - TINY)


@inlined
def advance_due_past(sample: np.void, time: int) -> None:
    """Move `due` on by whole periods, past every arrival that is expected up to one jitter after `time`.

    This serves a delivery at `time` that does not show when those samples arrived, so the fit learns nothing from it.
    Without this step the model would go on expecting them, and the source would be polled again at once.
    """
    passed = np.floor((time + sample["jitter"] - sample["due"]) / sample["period"]) + 1.0
    sample["due"] += sample["period"] * max(passed, 0.0)
