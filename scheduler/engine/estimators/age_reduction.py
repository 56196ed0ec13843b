"""Estimates a source's *age reduction*: the slots of age that a delivery from it would remove now.

Sources compete for grants by a score that is precomputed for each age, and it is looked up at the age reduction in
place of the age. The two are equal for a source that samples when it is granted, but a source that has no new sample
gains nothing from a grant, however old its data is.

A grant is *in flight* until its outcome (ACK, NACK or NOT_SENT) is reported. A *poll* is a grant whose result shows
whether the source had a new sample. It *empties* the source if it delivers a sample or finds none, and `emptied` is the
latest slot in which one did. The *idle time* counts the slots since the last sample in which polls have shown no new
one. `mean_idle_time` is the running mean of the idle times that samples have ended. A period is *declared* if it is set
in the configuration of the source's *group*, the sources that share settings.

The estimate is a heuristic mixture of two traffic models. In the *aperiodic* model a sample may arrive in any slot, and
the *periodic* model is that of periods.py. Squares are mixed, because a score grows about as the age reduction squared:

    age_reduction² = (aperiodic_rate × (now − emptied))² + periodic_weight × squared_periodic_reduction
    periodic_weight = periodic_probability × (1 − change_hazard)
    aperiodic_rate = √((1 − periodic_weight) × squared_rate_factor)

`aperiodic_rate` is a slope, in slots of age reduction for each slot that passes, and not a rate of samples.
`periodic_probability` is the probability that the source is periodic. `change_hazard` is the probability that a source
stops keeping its period. It is never 0, so the aperiodic model always keeps some weight, every source is polled now and
then, and a change of traffic is found. `fitted_samples` counts the arrivals behind the fit of the period and its phase.
While it is 0 there is no fit, and the periodic model is not used.

Each function handles one source. `sample` and `traffic` are its SAMPLE and TRAFFIC_MODEL records of state/sampling.py,
and `group` is its group's GROUP record of state/sources.py. All other inputs are scalars, and times are in slots.
`@stage` and `@inlined` both compile a function into the numba kernels that call it, and the second forces inlining.
"""

import math

import numpy as np

from scheduler.engine.estimators import period_fit, periods
from scheduler.engine.estimators.links import TINY
from scheduler.jit.kernel import inlined, stage

# The arrivals that `mean_idle_time` averages: few enough to follow a change of the sampling rate quickly.
IDLE_TIME_SAMPLES = 8
# Less idle time than this, in slots, counts as none. One idle slot adds this much to `mean_idle_time` once that
# averages all IDLE_TIME_SAMPLES arrivals, and more before.
_NEGLIGIBLE_IDLE_TIME = 1 / IDLE_TIME_SAMPLES
# A source that keeps its declared period is not polled while its aperiodic age reduction is under this share of the
# period, and it is expected to hold fewer than _HOLD_OFF_SAMPLES samples. Both are tuned values: higher ones waste
# fewer grants, but find a wrong period or an early sample later.
_HOLD_OFF_PERIODS = 0.1
_HOLD_OFF_SAMPLES = 0.2
# A periodic weight below this is set to 0, though the period is still tested. Such a weight would move the score by a
# few percent. In a crowded cell, where the scheduler's own regular grants look like a period, evaluating the periodic
# model would take a third of the slot's computing time.
_MIN_PERIODIC_WEIGHT = 0.15
# The step of the moving average `retry_empty_probability` for each retry after NOT_SENT. The average starts at 0.35, so
# three retries that find nothing take it past one half, which ends a new source's retries.
_RETRY_STEP = 0.1
# The step by which that average falls for each NOT_SENT that was no retry. About 50 of those take it back under one
# half the first time, and about 100 after that, so that retries resume.
_RETRY_RESUME_STEP = _RETRY_STEP**3
# The `backlog` of a queue (see `is_queue`) that holds nothing. That field is both a time and a flag. For a queue it is
# the slots that the last delivered sample had waited, plus this half slot, since samples are generated in mid-slot on
# average. So it is above 0 for a queue, and 0 marks a source that is not served as one.
EMPTY_QUEUE = 0.5


@inlined
def start_samples(sample: np.void, traffic: np.void, generation_time: int) -> None:
    """Start a source that joins the cell as if it had delivered a fresh sample in the slot `generation_time`.

    Its age and its age reduction then count from that slot, until feedback shows better. `last_delivery` is the slot of
    its latest delivery of a new sample.
    """
    sample["generation_time"] = generation_time
    sample["emptied"] = generation_time
    traffic["last_delivery"] = generation_time


@inlined
def is_queue(traffic: np.void) -> bool:
    """Whether the source is taken to be a *queue*, which sends its oldest sample and not its newest.

    A queue may hold more samples after a delivery, and so may need another grant at once. `queue_score` is the evidence
    for a queue, from 0 to 1, that timestamps.py draws from the generation times of the delivered samples.
    """
    return bool(traffic["queue_score"] > 0.5)


@inlined
def age_reduction_of(sample: np.void, since: int, now: int) -> float:
    """The age reduction in the slot `now`, if the source was last emptied in the slot `since`.

    `since` is the source's `emptied`, or the later slot of a grant in flight that is supposed to deliver. Every
    slot computes this for each source, to look up its score.
    """
    aperiodic = sample["aperiodic_rate"] * float(now - since)
    if sample["periodic_weight"] == 0.0:
        return float(aperiodic)
    # A result of 0 forbids a grant, even if channels are idle. It keeps a source that keeps its declared period from
    # being polled just after a sample. For any other source, `least_reduction` is 0. `expected_samples` is how many
    # samples the periodic model expects to have arrived from `since` to `now`.
    if aperiodic < sample["least_reduction"] and periods.expected_samples(sample, since, now) < _HOLD_OFF_SAMPLES:
        return 0.0
    squared_periodic = periods.squared_periodic_reduction(sample, since, now)
    return math.sqrt(aperiodic * aperiodic + sample["periodic_weight"] * squared_periodic)


@inlined
def sample_probability(sample: np.void, traffic: np.void, time: int) -> float:
    """The probability that the source had a new sample in the slot `time`.

    It serves to infer what a grant did if its outcome was never reported: whether it found no sample, or sent one.

    The aperiodic model's figure is a heuristic, which reaches one half a mean idle time after the source was emptied.
    It is mixed with the periodic model's figure by `periodic_weight`.
    """
    elapsed = max(time - sample["emptied"], 1)
    probability = elapsed / (elapsed + traffic["mean_idle_time"])
    if sample["periodic_weight"] > 0.0:
        # The number of samples that the periodic model expects in that time serves, up to 1, as its probability.
        expected = periods.expected_samples(sample, sample["emptied"], sample["emptied"] + elapsed)
        probability += sample["periodic_weight"] * (min(expected, 1.0) - probability)
    return float(probability)


@inlined
def note_new_sample(sample: np.void, traffic: np.void, group: np.void, after: int, by: int, idle_after: int) -> None:
    """Update the period's fit and the idle times with a sample that arrived later than `after` and no later than `by`.

    This is how both models learn from a delivery. No further sample arrived in the `idle_after` slots that followed
    `by`, which is known if the source's newest sample waited that long for its grant.
    """
    is_never_idle = traffic["mean_idle_time"] + traffic["idle_time"] + idle_after < _NEGLIGIBLE_IDLE_TIME
    if is_never_idle and traffic["periodic_probability"] < 0.5:
        # Every poll has found a fresh sample, so a fitted period would only be that of the scheduler's own grants. The
        # fit is dropped, and only the time of this arrival is kept, from which a later fit measures its first gap.
        traffic["fitted_samples"] = 0
        traffic["last_arrival"] = by
        sample["period"] = 0.0
    elif traffic["fitted_samples"] or traffic["idle_time"] > 0.0 or by - after == 1:
        # This starts or refines the fit of the period and its phase, and updates `periodic_probability`. A fit takes
        # any arrival. To start one, an empty poll or an exact slot must show when the sample arrived.
        period_fit.note_arrival(sample, traffic, group, float(after), float(by))
    elif sample["period"] > 0.0:
        # The period is declared or restored, and this sample does not show its phase. A fit from a wrong phase would
        # spoil the period, so nothing is learned.
        return
    _update_mean_idle_time(traffic)
    traffic["idle_time"] = idle_after
    if traffic["fitted_samples"] and idle_after > 0:
        # Move `emptied` to `by`, and give the periodic model the evidence that no sample came in the slots after it.
        # That lowers `periodic_probability` if the model expected one there.
        periods.condition_on_empty(sample, by)
        period_fit.note_no_arrival(sample, traffic, by + idle_after)


@inlined
def _update_mean_idle_time(traffic: np.void) -> None:
    """Add the idle time that a new sample has just ended to the running mean."""
    mean = traffic["mean_idle_time"]
    # Only a part of the idle time before the first sample was observed. So it is left out if there is a mean already,
    # which then comes from a declared period, or from the checkpoint that the cell was restored from.
    keeps_given_mean = traffic["sample_count"] == 0 and mean > 0.0
    # `sample_count` is the number of arrivals that the mean averages.
    traffic["sample_count"] = min(traffic["sample_count"] + 1, IDLE_TIME_SAMPLES)
    if not keeps_given_mean:
        mean += (traffic["idle_time"] - mean) / traffic["sample_count"]
    # A negligible mean becomes 0, before it decays into the subnormal floats, which are slow.
    traffic["mean_idle_time"] = mean if mean > TINY else 0.0


@stage
def note_empty(sample: np.void, traffic: np.void, group: np.void, time: int) -> None:
    """Update the models with a poll in the slot `time` that found no new sample, so that the next poll is put off.

    Feedback may come out of order. The poll is ignored if the source is known to have been emptied then or later.
    """
    if time > sample["emptied"]:
        traffic["idle_time"] += time - sample["emptied"]
        if traffic["fitted_samples"]:
            # This lowers `periodic_probability`, the more so the more surely a sample was expected by `time`.
            period_fit.note_no_arrival(sample, traffic, time)
        mark_emptied(sample, traffic, group, sample["emptied"], time)


@inlined
def mark_emptied(sample: np.void, traffic: np.void, group: np.void, previous_poll: int, time: int) -> None:
    """Restart the age reduction from 0 in the slot `time`, and set the two models' weights until the next poll.

    `previous_poll` is the slot in which the source was emptied before.
    """
    sample["emptied"] = time
    # A queue is taken to hold nothing now, and 0 marks any other source. After a delivery the caller overwrites this.
    sample["backlog"] = EMPTY_QUEUE if is_queue(traffic) else 0.0
    # The base station may report an age which shows that a sample counted as delivered never got there. timestamps.py
    # restarts the models from such an age only while `correction_wait` is 0, and then sets it to a number of polls, so
    # that false ages cannot win many grants. Each poll counts it down here.
    traffic["correction_wait"] = max(traffic["correction_wait"] - 1, 0)
    periodic_weight = 0.0
    if traffic["fitted_samples"]:
        # From here on, the periodic model's predictions assume that the sample it expects next had not come by `time`.
        periods.condition_on_empty(sample, time)
        periodic_weight = traffic["periodic_probability"] * (1.0 - periods.change_hazard(traffic, group))
        if periodic_weight < _MIN_PERIODIC_WEIGHT:
            periodic_weight = 0.0
        # `declared_period` is 0 if none is declared. `least_reduction` is the aperiodic age reduction below which
        # `age_reduction_of` holds off polls.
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
    # Adding this to both idle times keeps their ratio near 1 if both are much shorter than the time between polls.
    smoothing = (traffic["mean_idle_time"] + poll_interval) / 2.0
    idle_ratio = (traffic["idle_time"] + smoothing) / (traffic["mean_idle_time"] + smoothing)
    return float(min(idle_ratio, 1.0 + 1.0 / idle_ratio))


@inlined
def note_not_sent(sample: np.void, traffic: np.void, group: np.void, time: int) -> bool:
    """Update the models with a NOT_SENT for the slot `time`. Returns whether the source is taken to have been empty.

    NOT_SENT may also mean that the MAC dropped the grant. The source then keeps its age reduction, and so is retried
    at once. A drop is assumed for as long as `retry_empty_probability`, the share of such retries that find nothing, is
    under one half. It is not assumed if the periodic model dominates, because that model times its own retries.
    `is_retrying` is set from an assumed drop until the retry's outcome.
    """
    if time <= sample["emptied"]:
        return True
    empty_probability = traffic["retry_empty_probability"]
    if traffic["is_retrying"]:
        # This grant was a retry, and it found nothing either.
        traffic["retry_empty_probability"] += _RETRY_STEP * (np.float32(1.0) - empty_probability)
    else:
        traffic["retry_empty_probability"] -= _RETRY_RESUME_STEP * empty_probability
    # timestamps.py uses this slot to bound how long a sample takes to become ready for sending.
    traffic["last_not_sent"] = time
    traffic["is_retrying"] = traffic["retry_empty_probability"] < 0.5 and sample["periodic_weight"] < 0.5
    if traffic["is_retrying"]:
        return False
    note_empty(sample, traffic, group, time)
    return True


@inlined
def note_sent(traffic: np.void) -> None:
    """Record that the source had something to send, which an ACK and a NACK both show.

    If the grant was a retry after NOT_SENT, the retry has paid off, and so `retry_empty_probability` falls. That
    keeps `note_not_sent` retrying on a MAC that drops grants.
    """
    if traffic["is_retrying"]:
        # The floor TINY keeps the average from decaying into the subnormal floats, which are slow.
        traffic["retry_empty_probability"] = max(traffic["retry_empty_probability"] * (1.0 - _RETRY_STEP), TINY)
        traffic["is_retrying"] = 0
