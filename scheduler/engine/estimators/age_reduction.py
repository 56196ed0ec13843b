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

LULL_SAMPLES = 8  # behind a source's usual lull, which so follows a change of rate within a few samples
# A source that keeps to its declared period is left alone while its plain stake is under this share of the period,
# and the chance of a sample under twice that.
_SPARED_SHARE = 0.1
# A period with less trust is still tested, but left out of the bid. It would move that by a few percent, and in a
# crowded cell, where the scheduler's own turns pass for one, weighing it takes a third of the slot.
_FAINT = 0.15
_RETRY_STEP = 0.1  # three retries in vain end them, and some hundred grants without one bring them back
EMPTY_QUEUE = 0.5  # the backlog of a queue that holds nothing: samples are made in mid-slot, on average


@inlined
def start_samples(sample: np.void, habit: np.void, birth: int) -> None:
    sample["birth"] = sample["emptied"] = habit["sent"] = birth


@inlined
def is_queue(habit: np.void) -> bool:
    """Whether the source is taken to send its oldest sample, and not its newest."""
    return bool(habit["queues"] > 0.5)


@inlined
def stake_of(sample: np.void, since: int, now: int) -> float:
    """The stake, had the source last been emptied at `since`."""
    plain = sample["plain"] * float(now - since)
    if sample["periodic"] == 0.0:
        return float(plain)
    if plain < sample["spared"] and periods.expected_samples(sample, since, now) < 2.0 * _SPARED_SHARE:
        return 0.0
    return math.sqrt(plain * plain + sample["periodic"] * periods.squared_stake(sample, since, now))


@inlined
def chance_of_sample(sample: np.void, habit: np.void, time: int) -> float:
    """That a grant at `time` found something new."""
    slots = max(time - sample["emptied"], 1)
    chance = slots / (slots + habit["usual_lull"])
    if sample["periodic"] > 0.0:
        count = periods.expected_samples(sample, sample["emptied"], sample["emptied"] + slots)
        chance += sample["periodic"] * (min(count, 1.0) - chance)
    return float(chance)


@inlined
def note_news(sample: np.void, habit: np.void, group: np.void, after: int, by: int, lull: int) -> None:
    """The newest sample came later than `after` and no later than `by`, and then there was none for `lull` slots."""
    if habit["usual_lull"] + habit["lull"] + lull < 1 / LULL_SAMPLES and habit["trust"] < 0.5:
        # It had a fresh sample whenever we asked, so any period would be that of our own grants.
        habit["fitted"], habit["came"], sample["period"] = 0, by, 0.0
    elif habit["fitted"] or habit["lull"] > 0.0 or by - after == 1:
        periods.note_sample(sample, habit, group, float(after), float(by))
    elif sample["period"] > 0.0:
        # A sample that the first look finds, without a stamp, gives no phase.
        return
    # Before the first sample only a part of a lull was seen, which a declared or stored one overrules.
    usual, known = habit["usual_lull"], habit["samples"] == 0 and habit["usual_lull"] > 0.0
    habit["samples"] = min(habit["samples"] + 1, LULL_SAMPLES)
    if not known:
        usual += (habit["lull"] - usual) / habit["samples"]
    habit["usual_lull"], habit["lull"] = usual if usual > TINY else 0.0, lull
    if habit["fitted"] and lull > 0:
        periods.look_at(sample, by)
        periods.note_no_sample(sample, habit, by + lull)


@stage
def note_empty(sample: np.void, habit: np.void, group: np.void, time: int) -> None:
    """A grant at `time` found nothing new."""
    if time > sample["emptied"]:
        habit["lull"] += time - sample["emptied"]
        if habit["fitted"]:
            periods.note_no_sample(sample, habit, time)
        empty(sample, habit, group, sample["emptied"], time)


@inlined
def empty(sample: np.void, habit: np.void, group: np.void, before: int, time: int) -> None:
    """A look at `time`, after one at `before`, has left nothing. Weigh the two beliefs anew."""
    sample["emptied"] = time
    sample["backlog"] = EMPTY_QUEUE if is_queue(habit) else 0.0
    habit["overruled"] = max(habit["overruled"] - 1, 0)
    trust, squared_pace = 0.0, 1.0
    if habit["fitted"]:
        periods.look_at(sample, time)
        trust = habit["trust"] * (1.0 - periods.doubt(habit, group))
        if trust < _FAINT:
            trust = 0.0
        sample["spared"] = _SPARED_SHARE * sample["period"] if habit["declared"] > 0.0 and trust > 0.5 else 0.0
    if habit["lull"] != habit["usual_lull"]:
        # After a long lull the next sample removes more than usual. One that stays dry falls back to a healthy turn.
        slack = (habit["usual_lull"] + max(time - before, 1)) / 2.0
        longer = (habit["lull"] + slack) / (habit["usual_lull"] + slack)
        squared_pace = min(longer, 1.0 + 1.0 / longer)
    sample["plain"], sample["periodic"] = math.sqrt((1.0 - trust) * squared_pace), trust


@inlined
def note_not_sent(sample: np.void, habit: np.void, group: np.void, time: int) -> bool:
    """Returns whether the source is taken to have had nothing, and not the MAC to have dropped the grant.

    The two differ in what a prompt retry finds, so a source is retried for as long as that mostly finds something.
    A trusted period plans its own retries.
    """
    if time <= sample["emptied"]:
        return True
    step = _RETRY_STEP if habit["retried"] else _RETRY_STEP**3
    habit["empty_again"] += step * (habit["retried"] - habit["empty_again"])
    habit["retried"], habit["found_empty"] = habit["empty_again"] < 0.5 and sample["periodic"] < 0.5, time
    if not habit["retried"]:
        note_empty(sample, habit, group, time)
    return not habit["retried"]


@inlined
def note_sent(sample: np.void, habit: np.void, time: int, delivered: bool) -> None:
    """An ACK or a NACK, either of which shows that there was something to send."""
    if habit["retried"]:
        habit["empty_again"], habit["retried"] = max(habit["empty_again"] * (1.0 - _RETRY_STEP), TINY), 0
    if not delivered and habit["refused"] <= sample["emptied"] < time:
        habit["refused"] = time
