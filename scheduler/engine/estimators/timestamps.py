"""When did the sample come? What a delivery's timestamp says, or a reported age, or the lack of both.

A stamp gives the slot, once the source's *latency* is added. Without one, the sample came after the last look. A source
that *queues* hands over its oldest sample, so a delivery leaves a *backlog*.
"""

import numpy as np

from scheduler.engine.estimators.age_reduction import EMPTY_QUEUE, empty, is_queue, note_empty, note_new_sample
from scheduler.engine.estimators.links import TINY
from scheduler.engine.estimators.periods import skip_to
from scheduler.engine.state.declaring import LONG_AGO
from scheduler.jit.kernel import inlined, stage

_QUEUE_STEP = 0.3  # two deliveries show a queue, or that there is none
_MOST_BACKLOG = 8.0  # samples that count, so that queues past capacity do not take the cell
_QUEUE_PRIORITY = 2.0  # a queued sample needs a grant sooner or later and gains nothing by waiting, so it counts twice
_OVERRULE_GRANTS = 64  # between two reported ages that undo a delivery; a false one then costs the others little


@stage
def note_delivery(sample: np.void, traffic: np.void, group: np.void, time: int, made: int, stamped: bool) -> bool:
    """A delivery at `time`, of a sample from `made` if it is `stamped`. Returns whether it brought news."""
    before, repeats, backlog = sample["emptied"], stamped and made <= traffic["last_timestamp"], 0.0
    # A source that has just declined a grant does not repeat itself: its clock is coarse.
    if repeats and not traffic["last_delivery"] < traffic["last_not_sent"] < time:
        note_empty(sample, traffic, group, time)
        return bool(time <= traffic["last_delivery"])
    traffic["has_timestamps"] |= stamped and made < time
    if traffic["has_timestamps"] and stamped and not repeats:
        backlog = _note_stamp(sample, traffic, group, time, made)
    elif time > before and (repeats or not traffic["has_timestamps"]):
        by, traffic["shown_latency"] = traffic["first_nack"] if before < traffic["first_nack"] < time else time, 0.0
        note_new_sample(sample, traffic, group, before, by, 0)
    if traffic["fitted_samples"] and (backlog > 0.0 or (traffic["has_timestamps"] and not stamped)):
        # Later stamps, or an age, will tell of the samples up to here.
        skip_to(sample, max(time, before))
    traffic["last_timestamp"], traffic["last_delivery"] = (
        max(made, traffic["last_timestamp"]) if stamped else traffic["last_timestamp"],
        max(time, traffic["last_delivery"]),
    )
    empty(sample, traffic, group, before, max(time, before))
    sample["backlog"] = backlog
    return True


@inlined
def _note_stamp(sample: np.void, traffic: np.void, group: np.void, time: int, made: int) -> float:
    """Returns the backlog, which is above 0 for a queue alone."""
    age = np.float32(time - made)
    _follow_latency(sample, traffic, made, age)
    if traffic["last_timestamp"] != LONG_AGO:
        _watch_queue(traffic, time, made)
    came, queues = min(made + int(traffic["latency"]), time), is_queue(traffic)
    if queues:
        # It skips no sample, so we see each gap whole.
        traffic["idle_time"] = traffic["timestamp_step"] - 1.0
    # The same age twice in a row may be a mere delay, and shows no clock.
    note_new_sample(
        sample, traffic, group, came - 1, came, 0 if queues or age == traffic["last_sample_age"] else time - came
    )
    traffic["last_sample_age"] = age
    return time - came + EMPTY_QUEUE if queues else 0.0


@inlined
def queue_length(sample: np.void, traffic: np.void, now: int, deliveries: float) -> float:
    """The samples that a queue is expected to hold, less the `deliveries` that are expected of its grants in flight.

    A queue that was found empty for longer than its usual gap is given that long again: an exponential backoff.
    """
    gap = max(traffic["mean_idle_time"], traffic["idle_time"]) + 1.0
    return float(np.floor((sample["backlog"] + now - sample["emptied"]) / gap) - deliveries)


@inlined
def queue_age_reduction(traffic: np.void, since_delivery: float, longest_queue: float) -> float:
    """The stake of a queue that holds a sample: the slots since its last delivery, times a priority. A heuristic.

    The priority grows with the cell's longest queue, until the queues get the grants that they need. It is the same for
    all of them, because a delivery removes one gap of age from a short queue as from a long one. Serving the longest
    first would move grants to the worst links, and so lower the throughput just when that is short.

    The stake is at most that of `_MOST_BACKLOG` gaps. So a queue with a sample in every slot, which can never be
    drained, gets no priority.
    """
    uncapped = since_delivery * min(longest_queue, _MOST_BACKLOG)
    return float(_QUEUE_PRIORITY * min(uncapped, _MOST_BACKLOG * traffic["mean_idle_time"]))


@inlined
def _follow_latency(sample: np.void, traffic: np.void, made: int, age: np.float32) -> None:
    """A grant missed a sample that was made already. Once would not tell that from a grant that the MAC dropped."""
    missed_by = float(max(traffic["last_not_sent"] + 1 - made, 0))
    latency = min(max(traffic["latency"], min(missed_by, traffic["shown_latency"])), age)
    sample["due"] += latency - traffic["latency"]
    traffic["last_arrival"] += latency - traffic["latency"]
    traffic["latency"], traffic["shown_latency"] = latency, missed_by


@inlined
def _watch_queue(traffic: np.void, time: int, made: int) -> None:
    """A queue's next sample was there at its last delivery, and does not depend on how long it waited."""
    advance, waited = float(made - traffic["last_timestamp"]), float(time - traffic["last_delivery"])
    if abs(advance - waited) <= 1.0:
        if abs(advance - traffic["timestamp_step"]) > 1.0:
            traffic["queue_score"] = max(traffic["queue_score"] * (1.0 - _QUEUE_STEP), TINY)
    elif made + traffic["latency"] <= traffic["last_delivery"]:
        traffic["queue_score"] += _QUEUE_STEP * (1.0 - traffic["queue_score"])
    traffic["timestamp_step"] = advance


@stage
def note_age(
    sample: np.void, traffic: np.void, group: np.void, time: int, generation_time: int, carried: int, last_grant: int
) -> None:
    """The gateway says that `generation_time` held at `time`. `carried` is the grant in flight that brought it, or LONG_AGO."""
    older = generation_time < traffic["last_timestamp"] or traffic["last_timestamp"] == LONG_AGO
    # A gateway that has reconnected tells us our own count, which rests on no sample's time.
    news = generation_time != sample["generation_time"] or traffic["has_timestamps"]
    if news and older and traffic["last_ack"] < time and not traffic["correction_wait"]:
        # It is older than we thought. That is believed only now and then, or a false age would hold a channel.
        traffic["correction_wait"] = _OVERRULE_GRANTS if traffic["last_timestamp"] != LONG_AGO else 0
        sample["emptied"] = traffic["last_delivery"] = max(generation_time, carried)
        traffic["last_timestamp"], traffic["fitted_samples"] = generation_time, 0
        sample["aperiodic_rate"], sample["periodic_weight"], sample["backlog"] = 1.0, 0.0, 0.0
    elif news and generation_time > traffic["last_timestamp"]:
        note_delivery(
            sample,
            traffic,
            group,
            max(carried, generation_time, min(traffic["last_ack"], time - 1)),
            generation_time,
            True,
        )
        if carried == LONG_AGO and last_grant < traffic["age_report_time"]:
            # No grant of ours brought this, so none is needed for the rest.
            sample["backlog"] = 0.0
    elif carried != LONG_AGO or generation_time < traffic["reported_generation_time"] - 1:
        # Its ages go back and forth, and show nothing of what its grants did. So each of those counts as emptying it.
        note_empty(sample, traffic, group, max(carried, last_grant))
        sample["backlog"] = traffic["queue_score"] = 0.0
    # An ACK for a later transmission is newer than the report.
    sample["generation_time"] = (
        max(generation_time, sample["generation_time"]) if traffic["last_ack"] >= time else generation_time
    )
    traffic["age_report_time"], traffic["reported_generation_time"] = time, generation_time
