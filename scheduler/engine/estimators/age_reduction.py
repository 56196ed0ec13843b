"""What would a delivery remove?

A delivery, or a grant that finds nothing new, *empties* a source. Its *stake* is what it has made since, in slots, and
its scores are read there and not at its age. For a source that samples when granted, the two are equal.

The stake mixes two beliefs. The *plain* one is the slots since the source was emptied, times a *pace*. The *periodic*
one is in periods.py. The plain one never has a weight of 0, so a source that changes its habits is found.
"""

import math

import numpy as np

from scheduler.engine.estimators import periods
from scheduler.engine.estimators.links import TINY
from scheduler.jit.kernel import inlined, stage

IDLE_TIME_SAMPLES = 8  # behind a source's usual lull, which so follows a change of rate within a few samples
# A source that keeps to its declared period is left alone while its plain stake is under this share of the period,
# and the chance of a sample under twice that.
_SPARED_SHARE = 0.1
# A period with less trust is still tested, but left out of the bid. It would move that by a few percent, and in a
# crowded cell, where the scheduler's own turns pass for one, weighing it takes a third of the slot.
_FAINT = 0.15
_RETRY_STEP = 0.1  # three retries in vain end them, and some hundred grants without one bring them back
EMPTY_QUEUE = 0.5  # the backlog of a queue that holds nothing: samples are made in mid-slot, on average


@inlined
def start_samples(sample: np.void, traffic: np.void, generation_time: int) -> None:
    sample["generation_time"] = sample["emptied"] = traffic["last_delivery"] = generation_time


@inlined
def is_queue(traffic: np.void) -> bool:
    """Whether the source is taken to send its oldest sample, and not its newest."""
    return bool(traffic["queue_score"] > 0.5)


@inlined
def age_reduction_of(sample: np.void, since: int, now: int) -> float:
    """The stake, had the source last been emptied at `since`."""
    plain = sample["aperiodic_rate"] * float(now - since)
    if sample["periodic_weight"] == 0.0:
        return float(plain)
    if plain < sample["least_reduction"] and periods.expected_samples(sample, since, now) < 2.0 * _SPARED_SHARE:
        return 0.0
    return math.sqrt(plain * plain + sample["periodic_weight"] * periods.squared_periodic_reduction(sample, since, now))


@inlined
def sample_probability(sample: np.void, traffic: np.void, time: int) -> float:
    """That a grant at `time` found something new."""
    slots = max(time - sample["emptied"], 1)
    chance = slots / (slots + traffic["mean_idle_time"])
    if sample["periodic_weight"] > 0.0:
        count = periods.expected_samples(sample, sample["emptied"], sample["emptied"] + slots)
        chance += sample["periodic_weight"] * (min(count, 1.0) - chance)
    return float(chance)


@inlined
def note_new_sample(sample: np.void, traffic: np.void, group: np.void, after: int, by: int, lull: int) -> None:
    """The newest sample came later than `after` and no later than `by`, and then there was none for `lull` slots."""
    if (
        traffic["mean_idle_time"] + traffic["idle_time"] + lull < 1 / IDLE_TIME_SAMPLES
        and traffic["periodic_probability"] < 0.5
    ):
        # It had a fresh sample whenever we asked, so any period would be that of our own grants.
        traffic["fitted_samples"], traffic["last_arrival"], sample["period"] = 0, by, 0.0
    elif traffic["fitted_samples"] or traffic["idle_time"] > 0.0 or by - after == 1:
        periods.note_sample(sample, traffic, group, float(after), float(by))
    elif sample["period"] > 0.0:
        # A sample that the first look finds, without a stamp, gives no phase.
        return
    # Before the first sample only a part of a lull was seen, which a declared or stored one overrules.
    usual, known = traffic["mean_idle_time"], traffic["sample_count"] == 0 and traffic["mean_idle_time"] > 0.0
    traffic["sample_count"] = min(traffic["sample_count"] + 1, IDLE_TIME_SAMPLES)
    if not known:
        usual += (traffic["idle_time"] - usual) / traffic["sample_count"]
    traffic["mean_idle_time"], traffic["idle_time"] = usual if usual > TINY else 0.0, lull
    if traffic["fitted_samples"] and lull > 0:
        periods.look_at(sample, by)
        periods.note_no_sample(sample, traffic, by + lull)


@stage
def note_empty(sample: np.void, traffic: np.void, group: np.void, time: int) -> None:
    """A grant at `time` found nothing new."""
    if time > sample["emptied"]:
        traffic["idle_time"] += time - sample["emptied"]
        if traffic["fitted_samples"]:
            periods.note_no_sample(sample, traffic, time)
        empty(sample, traffic, group, sample["emptied"], time)


@inlined
def empty(sample: np.void, traffic: np.void, group: np.void, before: int, time: int) -> None:
    """A look at `time`, after one at `before`, has left nothing. Weigh the two beliefs anew."""
    sample["emptied"] = time
    sample["backlog"] = EMPTY_QUEUE if is_queue(traffic) else 0.0
    traffic["correction_wait"] = max(traffic["correction_wait"] - 1, 0)
    trust, squared_pace = 0.0, 1.0
    if traffic["fitted_samples"]:
        periods.look_at(sample, time)
        trust = traffic["periodic_probability"] * (1.0 - periods.change_hazard(traffic, group))
        if trust < _FAINT:
            trust = 0.0
        sample["least_reduction"] = (
            _SPARED_SHARE * sample["period"] if traffic["declared_period"] > 0.0 and trust > 0.5 else 0.0
        )
    if traffic["idle_time"] != traffic["mean_idle_time"]:
        # After a long lull the next sample removes more than usual. One that stays dry falls back to a healthy turn.
        slack = (traffic["mean_idle_time"] + max(time - before, 1)) / 2.0
        longer = (traffic["idle_time"] + slack) / (traffic["mean_idle_time"] + slack)
        squared_pace = min(longer, 1.0 + 1.0 / longer)
    sample["aperiodic_rate"], sample["periodic_weight"] = math.sqrt((1.0 - trust) * squared_pace), trust


@inlined
def note_not_sent(sample: np.void, traffic: np.void, group: np.void, time: int) -> bool:
    """Returns whether the source is taken to have had nothing, and not the MAC to have dropped the grant.

    The two differ in what a prompt retry finds, so a source is retried for as long as that mostly finds something.
    A trusted period plans its own retries.
    """
    if time <= sample["emptied"]:
        return True
    step = _RETRY_STEP if traffic["is_retrying"] else _RETRY_STEP**3
    traffic["retry_empty_probability"] += step * (traffic["is_retrying"] - traffic["retry_empty_probability"])
    traffic["is_retrying"], traffic["last_not_sent"] = (
        traffic["retry_empty_probability"] < 0.5 and sample["periodic_weight"] < 0.5,
        time,
    )
    if not traffic["is_retrying"]:
        note_empty(sample, traffic, group, time)
    return not traffic["is_retrying"]


@inlined
def note_sent(sample: np.void, traffic: np.void, time: int, delivered: bool) -> None:
    """An ACK or a NACK, either of which shows that there was something to send."""
    if traffic["is_retrying"]:
        traffic["retry_empty_probability"], traffic["is_retrying"] = (
            max(traffic["retry_empty_probability"] * (1.0 - _RETRY_STEP), TINY),
            0,
        )
    if not delivered and traffic["first_nack"] <= sample["emptied"] < time:
        traffic["first_nack"] = time
