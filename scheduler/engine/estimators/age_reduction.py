"""Estimates a source's *age reduction*: the slots of age that a delivery from it would remove now.

The index table is read at the age reduction and not at the age. The two are equal for a source that samples when it is
granted, but a source that has no new sample gains nothing from a grant, however old its data is.

A *poll* is a grant whose result shows whether the source had a new sample. It *empties* the source if it delivers a
sample or finds none. The *idle time* counts the slots since the last sample in which polls have shown no new one.

The estimate is a heuristic mixture of two traffic models. In the *aperiodic* model a sample may arrive in any slot, and
the *periodic* model is that of periods.py. Squares are mixed, because a score grows about as the age reduction squared:

    age_reduction² = (aperiodic_rate × (now − emptied))² + periodic_weight × squared_periodic_reduction
    periodic_weight = periodic_probability × (1 − change_hazard)
    aperiodic_rate = √((1 − periodic_weight) × squared_rate_factor)

The aperiodic model always keeps some weight, so every source is polled now and then, and a change of traffic is found.

Each function handles one source. `sample` and `traffic` are its SAMPLE and TRAFFIC_MODEL records of state/sampling.py,
and `group` is its group's GROUP record of state/sources.py. All other inputs are scalars, and times are in slots.
"""

import math

import numpy as np

from scheduler.engine.estimators import period_fit, periods
from scheduler.engine.estimators.links import TINY
from scheduler.jit.kernel import inlined, stage

# The arrivals that `mean_idle_time` averages: few enough to follow a change of the sampling rate quickly.
IDLE_TIME_SAMPLES = 8
# Less idle time than this, in slots, counts as none. One idle slot adds this much to `mean_idle_time`.
_NEGLIGIBLE_IDLE_TIME = 1 / IDLE_TIME_SAMPLES
# A source that keeps its declared period is not polled while its aperiodic age reduction is under this share of the
# period, and it is expected to hold fewer than _HOLD_OFF_SAMPLES samples. Both are tuned values: higher ones waste
# fewer grants, but find a wrong period or an early sample later.
_HOLD_OFF_PERIODS = 0.1
_HOLD_OFF_SAMPLES = 0.2
# A periodic weight below this is set to 0, though the period is still tested. Such a weight would move the score by a
# few percent. In a crowded cell, where the scheduler's own regular grants look like a period, evaluating the periodic
# model would take a third of the slot's computing time.
_LEAST_PERIODIC_WEIGHT = 0.15
# The step of the moving average `retry_empty_probability` for each retry. Three fruitless retries end a new source's
# retries.
_RETRY_STEP = 0.1
# The step by which that average falls for each NOT_SENT that was no retry. Retries resume within about a hundred.
_RETRY_RESUME_STEP = _RETRY_STEP**3
# The `backlog`, in slots, of a queue that holds nothing. Samples are generated in mid-slot on average.
EMPTY_QUEUE = 0.5


@inlined
def start_samples(sample: np.void, traffic: np.void, generation_time: int) -> None:
    """Start a new source as if it had delivered a fresh sample in the slot `generation_time`."""
    sample["generation_time"] = generation_time
    sample["emptied"] = generation_time
    traffic["last_delivery"] = generation_time


@inlined
def is_queue(traffic: np.void) -> bool:
    """Whether the source is taken to send its oldest sample, and not its newest."""
    return bool(traffic["queue_score"] > 0.5)


@inlined
def age_reduction_of(sample: np.void, since: int, now: int) -> float:
    """The age reduction in the slot `now`, if the source was last emptied in the slot `since`.

    `since` is the source's `emptied`, or the later slot of a grant in flight that is supposed to deliver.
    """
    aperiodic = sample["aperiodic_rate"] * float(now - since)
    if sample["periodic_weight"] == 0.0:
        return float(aperiodic)
    # A source that keeps its declared period is not polled between samples, even if channel instances are idle.
    if aperiodic < sample["least_reduction"] and periods.expected_samples(sample, since, now) < _HOLD_OFF_SAMPLES:
        return 0.0
    squared_periodic = periods.squared_periodic_reduction(sample, since, now)
    return math.sqrt(aperiodic * aperiodic + sample["periodic_weight"] * squared_periodic)


@inlined
def sample_probability(sample: np.void, traffic: np.void, time: int) -> float:
    """The probability that the source had a new sample in the slot `time`.

    The aperiodic model's figure is a heuristic, which reaches one half a mean idle time after the source was emptied.
    It is mixed with the periodic model's figure by `periodic_weight`.
    """
    elapsed = max(time - sample["emptied"], 1)
    probability = elapsed / (elapsed + traffic["mean_idle_time"])
    if sample["periodic_weight"] > 0.0:
        expected = periods.expected_samples(sample, sample["emptied"], sample["emptied"] + elapsed)
        probability += sample["periodic_weight"] * (min(expected, 1.0) - probability)
    return float(probability)


@inlined
def note_new_sample(sample: np.void, traffic: np.void, group: np.void, after: int, by: int, idle_after: int) -> None:
    """Update the period's fit and the idle times with a sample that arrived later than `after` and no later than `by`.

    No further sample arrived in the `idle_after` slots that followed `by`.
    """
    is_never_idle = traffic["mean_idle_time"] + traffic["idle_time"] + idle_after < _NEGLIGIBLE_IDLE_TIME
    if is_never_idle and traffic["periodic_probability"] < 0.5:
        # Every poll has found a fresh sample, so a fitted period would only be that of the scheduler's own grants.
        traffic["fitted_samples"] = 0
        traffic["last_arrival"] = by
        sample["period"] = 0.0
    else:
        period_fit.note_arrival(sample, traffic, group, float(after), float(by))
    _update_mean_idle_time(traffic)
    traffic["idle_time"] = idle_after
    if traffic["fitted_samples"] and idle_after > 0:
        periods.condition_on_empty(sample, by)
        period_fit.note_no_arrival(sample, traffic, by + idle_after)


@inlined
def _update_mean_idle_time(traffic: np.void) -> None:
    """Add the idle time that a new sample has just ended to the running mean."""
    mean = traffic["mean_idle_time"]
    # Only a part of the idle time before the first sample was observed, so a declared or restored mean overrules it.
    keeps_given_mean = traffic["sample_count"] == 0 and mean > 0.0
    traffic["sample_count"] = min(traffic["sample_count"] + 1, IDLE_TIME_SAMPLES)
    if not keeps_given_mean:
        mean += (traffic["idle_time"] - mean) / traffic["sample_count"]
    traffic["mean_idle_time"] = mean if mean > TINY else 0.0


@stage
def note_empty(sample: np.void, traffic: np.void, group: np.void, time: int) -> None:
    """Update the models with a poll in the slot `time` that found no new sample, unless a later poll is known."""
    if time > sample["emptied"]:
        traffic["idle_time"] += time - sample["emptied"]
        if traffic["fitted_samples"]:
            period_fit.note_no_arrival(sample, traffic, time)
        mark_emptied(sample, traffic, group, sample["emptied"], time)


@inlined
def mark_emptied(sample: np.void, traffic: np.void, group: np.void, previous_poll: int, time: int) -> None:
    """Restart the age reduction from 0 in the slot `time`, and set the two models' weights until the next poll.

    `previous_poll` is the slot in which the source was emptied before.
    """
    sample["emptied"] = time
    sample["backlog"] = EMPTY_QUEUE if is_queue(traffic) else 0.0
    traffic["correction_wait"] = max(traffic["correction_wait"] - 1, 0)
    periodic_weight = 0.0
    if traffic["fitted_samples"]:
        periods.condition_on_empty(sample, time)
        periodic_weight = traffic["periodic_probability"] * (1.0 - periods.change_hazard(traffic, group))
        if periodic_weight < _LEAST_PERIODIC_WEIGHT:
            periodic_weight = 0.0
        keeps_declared_period = traffic["declared_period"] > 0.0 and periodic_weight > 0.5
        sample["least_reduction"] = _HOLD_OFF_PERIODS * sample["period"] if keeps_declared_period else 0.0
    squared_rate_factor = _squared_rate_factor(traffic, max(time - previous_poll, 1))
    sample["aperiodic_rate"] = math.sqrt((1.0 - periodic_weight) * squared_rate_factor)
    sample["periodic_weight"] = periodic_weight


@inlined
def _squared_rate_factor(traffic: np.void, poll_interval: int) -> float:
    """The square of a heuristic factor on the aperiodic age reduction, from how long the source has been idle.

    The next sample removes the idle time too, so the factor is above 1 after a longer idle time than usual, and below
    1 after a shorter one. Its square peaks at 1.6 and then returns to 1, so that a source that has stopped sampling is
    polled no more often than a healthy one. `poll_interval` is the slots between the last two polls.
    """
    if traffic["idle_time"] == traffic["mean_idle_time"]:
        return 1.0
    # Adding this to both idle times keeps their ratio near 1 where they are short beside the time between polls.
    smoothing = (traffic["mean_idle_time"] + poll_interval) / 2.0
    idle_ratio = (traffic["idle_time"] + smoothing) / (traffic["mean_idle_time"] + smoothing)
    return float(min(idle_ratio, 1.0 + 1.0 / idle_ratio))


@inlined
def note_not_sent(sample: np.void, traffic: np.void, group: np.void, time: int) -> bool:
    """Update the models with a NOT_SENT for the slot `time`. Returns whether the source is taken to have been empty.

    NOT_SENT may also mean that the MAC dropped the grant. The source then keeps its age reduction, and so is retried
    at once. That reading is taken for as long as such retries mostly find a sample, unless the periodic model
    dominates, which times its own retries.
    """
    if time <= sample["emptied"]:
        return True
    empty_probability = traffic["retry_empty_probability"]
    if traffic["is_retrying"]:
        # This grant was a retry, and it found nothing either.
        traffic["retry_empty_probability"] += _RETRY_STEP * (np.float32(1.0) - empty_probability)
    else:
        traffic["retry_empty_probability"] -= _RETRY_RESUME_STEP * empty_probability
    traffic["last_not_sent"] = time
    traffic["is_retrying"] = traffic["retry_empty_probability"] < 0.5 and sample["periodic_weight"] < 0.5
    if traffic["is_retrying"]:
        return False
    note_empty(sample, traffic, group, time)
    return True


@inlined
def note_sent(traffic: np.void) -> None:
    """Record that the source had something to send, which an ACK and a NACK both show.

    If the grant was a retry after NOT_SENT, the retry has paid off, and so `retry_empty_probability` falls.
    """
    if traffic["is_retrying"]:
        traffic["retry_empty_probability"] = max(traffic["retry_empty_probability"] * (1.0 - _RETRY_STEP), TINY)
        traffic["is_retrying"] = 0
