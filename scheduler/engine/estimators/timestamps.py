"""Estimates from deliveries when a source's samples arrived, its latency, and its queue. All are heuristics.

These feed the source's *traffic model*, which predicts its *age reduction*: the slots of age that a delivery would
remove, by which sources compete for grants. The *gateway*, the base station's side, reports each grant's outcome (ACK,
NACK or NOT_SENT), or sources' ages, or both. A grant is *in flight* until its outcome is reported.

A *timestamp* is a sample's generation time, which follows from an ACK's sample age or from a reported age. A sample
*arrives* when it can first be sent, which is the source's *latency* later. A *poll* is a grant whose result shows
whether the source had a new sample. It *empties* the source if it delivers a sample or finds none, and `emptied` is the
latest slot in which one did. The *idle time* is the slots since the last arrival that are known to have had no new one.

    arrival = generation_time + latency             with a timestamp
    emptied < arrival ≤ the slot of the delivery    without one

A *queue* is a source that sends its oldest sample and not its newest. Its *backlog* is the time for which its last
delivered sample had waited. The field `backlog` is also a flag: it is above 0 only while the source is served as a
queue. The samples that arrived during that wait and since are still queued:

    queue_length = floor((backlog + now − emptied) / gap) − deliveries

`last_delivery`, `last_ack` and `last_not_sent` are the slots of the source's latest grants that delivered a new sample,
were acknowledged, and ended as NOT_SENT. `last_timestamp` is its newest timestamp, or LONG_AGO if there has been none,
and `timestamp_step` is the slots between its last two. The source's flag `has_timestamps` is set once a timestamp has
been earlier than its delivery. Until then the gateway may just be filling in sample ages of 0, so timestamps are not
used as arrival times.

The traffic model mixes a periodic and an aperiodic model, and three functions of age_reduction.py update it.
`note_new_sample` fits the period and the `mean_idle_time` between samples to an arrival that lies between two given
slots. `mark_emptied` sets `emptied`, restarts the age reduction from 0 there, and weighs the two models anew.
`note_empty` adds a poll that found nothing to the idle time, and then calls `mark_emptied`. `fitted_samples` counts the
arrivals behind the fit of the period, and is 0 while there is no fit.

Each function handles one source. `sample` and `traffic` are its SAMPLE and TRAFFIC_MODEL records of state/sampling.py,
and `group` is its group's GROUP record of state/sources.py. All other inputs are scalars, and times are in slots.
`@stage` and `@inlined` both compile a function into the numba kernels that call it, and the second forces inlining.
"""

import numpy as np

from scheduler.engine.estimators.age_reduction import EMPTY_QUEUE, is_queue, mark_emptied, note_empty, note_new_sample
from scheduler.engine.estimators.links import TINY
from scheduler.engine.estimators.periods import advance_due_past
from scheduler.engine.state.declaring import LONG_AGO
from scheduler.jit.kernel import inlined, stage

# Times that differ by up to this many slots count as equal, since timestamps are rounded to slots.
_TIMESTAMP_TOLERANCE = 1
# The step of the moving average `queue_score`. Two deliveries take it across one half from either end.
_QUEUE_STEP = 0.3
# The most queued samples that raise a queue's priority, so that queues beyond the cell's capacity do not take it over.
_MAX_QUEUED_SAMPLES = 8.0
# The factor on a queue's age reduction. A queued sample needs a grant sooner or later and gains nothing by waiting.
_QUEUE_PRIORITY = 2.0
# The least polls between two *corrections*, in which the model restarts because a reported age shows an older sample
# than one that was counted as delivered. False ages then cost the other sources few grants.
_POLLS_BETWEEN_CORRECTIONS = 64


@stage
def note_delivery(
    sample: np.void, traffic: np.void, group: np.void, time: int, generation_time: int, has_timestamp: bool
) -> bool:
    """Update the traffic model with a delivery in the slot `time`, which an ACK or a reported age has shown.

    The argument `has_timestamp` says that this one delivery came with a `generation_time`, which is otherwise ignored.
    The flag `has_timestamps` says that the source's timestamps are usable at all.

    Returns False if the grant was wasted on repeating a sample that had been delivered before.
    """
    previous_poll = sample["emptied"]
    is_repeat = has_timestamp and generation_time <= traffic["last_timestamp"]
    # A source that answers NOT_SENT when it is empty does not resend samples. If its timestamp repeats, the sample is
    # new and its clock is coarse.
    was_not_sent = traffic["last_delivery"] < traffic["last_not_sent"] < time
    if is_repeat and not was_not_sent:
        note_empty(sample, traffic, group, time)
        # The timestamp is also old if a later delivery was reported first. That grant was not wasted.
        return bool(time <= traffic["last_delivery"])

    if has_timestamp and generation_time < time:
        traffic["has_timestamps"] = 1
    backlog = 0.0
    if traffic["has_timestamps"] and has_timestamp and not is_repeat:
        backlog = _note_timestamped_sample(sample, traffic, group, time, generation_time)
    elif time > previous_poll and (is_repeat or not traffic["has_timestamps"]):
        # Without a usable timestamp, the sample is only known to have arrived since the previous poll. It gives no
        # lower bound on the latency, so `_update_latency` has none to confirm with the next sample.
        traffic["last_latency_bound"] = 0.0
        note_new_sample(sample, traffic, group, previous_poll, time, 0)

    emptied = max(time, previous_poll)
    awaits_timestamp = traffic["has_timestamps"] and not has_timestamp
    if traffic["fitted_samples"] and (backlog > 0.0 or awaits_timestamp):
        # The source has a fitted period. Later deliveries from the queue, or a reported age, will show when the samples
        # up to here arrived, so for now the periodic model only stops expecting them.
        advance_due_past(sample, emptied)
    if has_timestamp:
        traffic["last_timestamp"] = max(generation_time, traffic["last_timestamp"])
    traffic["last_delivery"] = max(time, traffic["last_delivery"])
    mark_emptied(sample, traffic, group, previous_poll, emptied)
    sample["backlog"] = backlog
    return True


@inlined
def _note_timestamped_sample(
    sample: np.void, traffic: np.void, group: np.void, time: int, generation_time: int
) -> float:
    """Learn the latency, the queueing and the arrival time from a new sample that was delivered at `time`.

    Returns the backlog in slots, or 0 for no queue. A queue's backlog includes EMPTY_QUEUE, half a slot, and so is
    never 0.
    """
    _update_latency(sample, traffic, time, generation_time)
    if traffic["last_timestamp"] != LONG_AGO:
        _update_queue_score(traffic, time, generation_time)
    arrival = min(generation_time + int(traffic["latency"]), time)
    waited = time - arrival
    if is_queue(traffic):
        # A queue skips no sample, so the whole time between its last two timestamps was idle.
        traffic["idle_time"] = traffic["timestamp_step"] - 1.0
        idle_after = 0
        backlog = waited + EMPTY_QUEUE
    else:
        # The source sent its newest sample, so none arrived while that one waited.
        idle_after = waited
        backlog = 0.0
    note_new_sample(sample, traffic, group, arrival - 1, arrival, idle_after)
    return backlog


@inlined
def _update_latency(sample: np.void, traffic: np.void, time: int, generation_time: int) -> None:
    """Update the latency from a sample delivered at `time`, and shift the periodic model's arrival times with it.

    A NOT_SENT after the sample was generated gives a lower bound on the latency. Two samples in a row must give such a
    bound (`last_latency_bound` is the previous one's), since one NOT_SENT may be a grant that the MAC dropped. The
    sample's age at delivery is an upper bound. The latency keeps a source from being granted after its sample is
    generated but before it can be sent.
    """
    lower_bound = float(max(traffic["last_not_sent"] + 1 - generation_time, 0))
    confirmed_bound = min(lower_bound, traffic["last_latency_bound"])
    sample_age = float(time - generation_time)
    latency = min(max(traffic["latency"], confirmed_bound), sample_age)
    change = latency - traffic["latency"]
    # `due` is when the periodic model expects the next arrival, and `last_arrival` is when it saw the latest one.
    sample["due"] += change
    traffic["last_arrival"] += change
    traffic["latency"] = latency
    traffic["last_latency_bound"] = lower_bound


@inlined
def _update_queue_score(traffic: np.void, time: int, generation_time: int) -> None:
    """Move `queue_score` toward 1 if the sample delivered at `time` shows a queue, and toward 0 if it shows none.

    The source counts as a queue while the score is above one half. A sample that had already arrived at the previous
    delivery shows a queue. If the spacing of the timestamps changes along with that of the deliveries, that shows none,
    because a queue's next sample does not depend on when it is granted.
    """
    timestamp_step = float(generation_time - traffic["last_timestamp"])
    delivery_step = float(time - traffic["last_delivery"])
    if abs(timestamp_step - delivery_step) <= _TIMESTAMP_TOLERANCE:
        # While both steps stay the same, a queue cannot be told from a constant delay.
        if abs(timestamp_step - traffic["timestamp_step"]) > _TIMESTAMP_TOLERANCE:
            # The floor TINY keeps the score from decaying into the subnormal floats, which are slow.
            traffic["queue_score"] = max(traffic["queue_score"] * (1.0 - _QUEUE_STEP), TINY)
    elif generation_time + traffic["latency"] <= traffic["last_delivery"]:
        traffic["queue_score"] += _QUEUE_STEP * (1.0 - traffic["queue_score"])
    traffic["timestamp_step"] = timestamp_step


@inlined
def queue_length(sample: np.void, traffic: np.void, now: int, deliveries: float) -> float:
    """The samples that a queue is expected to hold, less the `deliveries` that are expected of its grants in flight.

    Each slot uses it to decide whether the queue gets the priority of `queue_age_reduction`. `gap` is the slots between
    two samples. If the queue has been found empty for longer than its usual gap, the next sample is expected only after
    that long again, which is an exponential backoff.
    """
    gap = max(traffic["mean_idle_time"], traffic["idle_time"]) + 1.0
    arrived = np.floor((sample["backlog"] + now - sample["emptied"]) / gap)
    return float(arrived - deliveries)


@inlined
def queue_age_reduction(traffic: np.void, since_delivery: float, longest_queue: float) -> float:
    """The age reduction of a queue that holds a sample: the slots since its last delivery, times a priority.

    The priority grows with `longest_queue`, the samples in the cell's longest queue in the previous slot, until the
    queues get the grants that they need. It is the same for all queues, because a delivery removes one gap between
    samples from the age, whether the queue is short or long. Serving the longest first would move grants to the worst
    links, and so lower the throughput just when the cell is short of it.

    The result is capped at a multiple of the mean idle time. So it is 0 for a queue with a sample in every slot, which
    can never be drained. The caller takes the greater of this result and the source's ordinary age reduction, so such a
    queue competes like any other source.
    """
    uncapped = since_delivery * min(longest_queue, _MAX_QUEUED_SAMPLES)
    cap = _MAX_QUEUED_SAMPLES * traffic["mean_idle_time"]
    return float(_QUEUE_PRIORITY * min(uncapped, cap))


@stage
def note_age(
    sample: np.void,
    traffic: np.void,
    group: np.void,
    time: int,
    generation_time: int,
    delivering_grant: int,
    last_grant: int,
) -> None:
    """Update the source with a reported age: at `time`, the gateway's freshest sample dated from `generation_time`.

    This corrects `sample["generation_time"]`, from which the scheduler counts the source's age, and lets the traffic
    model learn from a gateway that reports no outcomes. Until the last lines, `age_report_time` and
    `reported_generation_time` are the `time` and `generation_time` of the source's previous reported age.

    `delivering_grant` is the slot of the grant in flight that is presumed to have delivered that sample, or LONG_AGO if
    there is none. `last_grant` is the slot of the source's latest grant.
    """
    # After a reconnection a gateway sends every age, in case the scheduler missed feedback. Without timestamps, both
    # sides count an age from the slot of the last ACK. So an age that only agrees with the scheduler's is no timestamp.
    is_informative = generation_time != sample["generation_time"] or traffic["has_timestamps"]
    is_first_or_older = traffic["last_timestamp"] == LONG_AGO or generation_time < traffic["last_timestamp"]
    has_later_ack = traffic["last_ack"] >= time
    went_back = generation_time < traffic["reported_generation_time"] - _TIMESTAMP_TOLERANCE

    # `correction_wait` is the polls that remain until an older timestamp may again cause a correction.
    if is_informative and is_first_or_older and not has_later_ack and traffic["correction_wait"] == 0:
        _restart_from_reported_age(sample, traffic, generation_time, delivering_grant)
    elif is_informative and generation_time > traffic["last_timestamp"]:
        # A new sample was delivered. Its slot is taken to be the latest of those that are known to precede the report.
        delivery_time = max(delivering_grant, generation_time, min(traffic["last_ack"], time - 1))
        note_delivery(sample, traffic, group, delivery_time, generation_time, True)
        if delivering_grant == LONG_AGO and last_grant < traffic["age_report_time"]:
            # The source delivered without a grant, so the rest of its queue needs none either.
            sample["backlog"] = 0.0
    elif delivering_grant != LONG_AGO or went_back:
        # The timestamp is no new one: it has gone back since the previous report, or has come forward again at most
        # to `last_timestamp`, which it may equal. Such ages do not show what the grants did. So the latest grant counts
        # as emptying the source, and the source does not count as a queue.
        note_empty(sample, traffic, group, max(delivering_grant, last_grant))
        sample["backlog"] = 0.0
        traffic["queue_score"] = 0.0

    if has_later_ack:
        # The acknowledged transmission is more recent than the report, which therefore cannot raise the age.
        sample["generation_time"] = max(generation_time, sample["generation_time"])
    else:
        sample["generation_time"] = generation_time
    traffic["age_report_time"] = time
    traffic["reported_generation_time"] = generation_time


@inlined
def _restart_from_reported_age(sample: np.void, traffic: np.void, generation_time: int, delivering_grant: int) -> None:
    """Adopt a first reported age, or one that causes a correction, and treat the source as aperiodic from there.

    An age causes a *correction* if its timestamp is older than one that was taken to be delivered. The period's fit is
    dropped, and the age reduction grows by 1 a slot from `generation_time`, or from the `delivering_grant` if that is
    later. `correction_wait` then bars another correction for some polls, because a source whose reported age is always
    too high would otherwise keep a channel.
    """
    if traffic["last_timestamp"] != LONG_AGO:
        traffic["correction_wait"] = _POLLS_BETWEEN_CORRECTIONS
    emptied = max(generation_time, delivering_grant)
    traffic["last_delivery"] = emptied
    traffic["last_timestamp"] = generation_time
    traffic["fitted_samples"] = 0
    sample["emptied"] = emptied
    # These are the slope of the aperiodic age reduction, and the periodic model's weight in the mixture.
    sample["aperiodic_rate"] = 1.0
    sample["periodic_weight"] = 0.0
    sample["backlog"] = 0.0
