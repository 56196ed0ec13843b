"""When did the sample come? What a delivery's timestamp says, or a reported age, or the lack of both.

A stamp gives the slot, once the source's *latency* is added. Without one, the sample came after the last look. A source
that *queues* hands over its oldest sample, so a delivery leaves a *backlog*.
"""

import numpy as np

from scheduler.engine.estimators.age_reduction import EMPTY_QUEUE, empty, is_queue, note_empty, note_news
from scheduler.engine.estimators.links import TINY
from scheduler.engine.estimators.periods import skip_to
from scheduler.engine.state.declaring import LONG_AGO
from scheduler.jit.kernel import inlined, stage

_QUEUE_STEP = 0.3  # two deliveries show a queue, or that there is none
_MOST_BACKLOG = 8.0  # samples that count, so that queues past capacity do not take the cell
_QUEUE_PRIORITY = 2.0  # a queued sample needs a grant sooner or later and gains nothing by waiting, so it counts twice
_OVERRULE_GRANTS = 64  # between two reported ages that undo a delivery; a false one then costs the others little


@stage
def note_delivery(sample: np.void, habit: np.void, group: np.void, time: int, made: int, stamped: bool) -> bool:
    """A delivery at `time`, of a sample from `made` if it is `stamped`. Returns whether it brought news."""
    before, repeats, backlog = sample["emptied"], stamped and made <= habit["made"], 0.0
    # A source that has just declined a grant does not repeat itself: its clock is coarse.
    if repeats and not habit["sent"] < habit["found_empty"] < time:
        note_empty(sample, habit, group, time)
        return bool(time <= habit["sent"])
    habit["timed"] |= stamped and made < time
    if habit["timed"] and stamped and not repeats:
        backlog = _note_stamp(sample, habit, group, time, made)
    elif time > before and (repeats or not habit["timed"]):
        by, habit["missed_by"] = habit["refused"] if before < habit["refused"] < time else time, 0.0
        note_news(sample, habit, group, before, by, 0)
    if habit["fitted"] and (backlog > 0.0 or (habit["timed"] and not stamped)):
        # Later stamps, or an age, will tell of the samples up to here.
        skip_to(sample, max(time, before))
    habit["made"], habit["sent"] = max(made, habit["made"]) if stamped else habit["made"], max(time, habit["sent"])
    empty(sample, habit, group, before, max(time, before))
    sample["backlog"] = backlog
    return True


@inlined
def _note_stamp(sample: np.void, habit: np.void, group: np.void, time: int, made: int) -> float:
    """Returns the backlog, which is above 0 for a queue alone."""
    age = np.float32(time - made)
    _follow_latency(sample, habit, made, age)
    if habit["made"] != LONG_AGO:
        _watch_queue(habit, time, made)
    came, queues = min(made + int(habit["latency"]), time), is_queue(habit)
    if queues:
        # It skips no sample, so we see each gap whole.
        habit["lull"] = habit["advance"] - 1.0
    # The same age twice in a row may be a mere delay, and shows no clock.
    note_news(sample, habit, group, came - 1, came, 0 if queues or age == habit["age"] else time - came)
    habit["age"] = age
    return time - came + EMPTY_QUEUE if queues else 0.0


@inlined
def queue_length(sample: np.void, habit: np.void, now: int, deliveries: float) -> float:
    """The samples that a queue is expected to hold, less the `deliveries` that are expected of its grants in flight.

    A queue that was found empty for longer than its usual gap is given that long again: an exponential backoff.
    """
    gap = max(habit["usual_lull"], habit["lull"]) + 1.0
    return float(np.floor((sample["backlog"] + now - sample["emptied"]) / gap) - deliveries)


@inlined
def queue_stake(habit: np.void, since_delivery: float, longest_queue: float) -> float:
    """The stake of a queue that holds a sample: the slots since its last delivery, times a priority. A heuristic.

    The priority grows with the cell's longest queue, until the queues get the grants that they need. It is the same for
    all of them, because a delivery removes one gap of age from a short queue as from a long one. Serving the longest
    first would move grants to the worst links, and so lower the throughput just when that is short.

    The stake is at most that of `_MOST_BACKLOG` gaps. So a queue with a sample in every slot, which can never be
    drained, gets no priority.
    """
    uncapped = since_delivery * min(longest_queue, _MOST_BACKLOG)
    return float(_QUEUE_PRIORITY * min(uncapped, _MOST_BACKLOG * habit["usual_lull"]))


@inlined
def _follow_latency(sample: np.void, habit: np.void, made: int, age: np.float32) -> None:
    """A grant missed a sample that was made already. Once would not tell that from a grant that the MAC dropped."""
    missed_by = float(max(habit["found_empty"] + 1 - made, 0))
    latency = min(max(habit["latency"], min(missed_by, habit["missed_by"])), age)
    sample["due"] += latency - habit["latency"]
    habit["came"] += latency - habit["latency"]
    habit["latency"], habit["missed_by"] = latency, missed_by


@inlined
def _watch_queue(habit: np.void, time: int, made: int) -> None:
    """A queue's next sample was there at its last delivery, and does not depend on how long it waited."""
    advance, waited = float(made - habit["made"]), float(time - habit["sent"])
    if abs(advance - waited) <= 1.0:
        if abs(advance - habit["advance"]) > 1.0:
            habit["queues"] = max(habit["queues"] * (1.0 - _QUEUE_STEP), TINY)
    elif made + habit["latency"] <= habit["sent"]:
        habit["queues"] += _QUEUE_STEP * (1.0 - habit["queues"])
    habit["advance"] = advance


@stage
def note_age(
    sample: np.void, habit: np.void, group: np.void, time: int, birth: int, carried: int, last_grant: int
) -> None:
    """The gateway says that `birth` held at `time`. `carried` is the grant in flight that brought it, or LONG_AGO."""
    older = birth < habit["made"] or habit["made"] == LONG_AGO
    # A gateway that has reconnected tells us our own count, which rests on no sample's time.
    news = birth != sample["birth"] or habit["timed"]
    if news and older and habit["last_ack"] < time and not habit["overruled"]:
        # It is older than we thought. That is believed only now and then, or a false age would hold a channel.
        habit["overruled"] = _OVERRULE_GRANTS if habit["made"] != LONG_AGO else 0
        sample["emptied"] = habit["sent"] = max(birth, carried)
        habit["made"], habit["fitted"] = birth, 0
        sample["plain"], sample["periodic"], sample["backlog"] = 1.0, 0.0, 0.0
    elif news and birth > habit["made"]:
        note_delivery(sample, habit, group, max(carried, birth, min(habit["last_ack"], time - 1)), birth, True)
        if carried == LONG_AGO and last_grant < habit["known"]:
            # No grant of ours brought this, so none is needed for the rest.
            sample["backlog"] = 0.0
    elif carried != LONG_AGO or birth < habit["told"] - 1:
        # Its ages go back and forth, and show nothing of what its grants did. So each of those counts as emptying it.
        note_empty(sample, habit, group, max(carried, last_grant))
        sample["backlog"] = habit["queues"] = 0.0
    # An ACK for a later transmission is newer than the report.
    sample["birth"] = max(birth, sample["birth"]) if habit["last_ack"] >= time else birth
    habit["known"], habit["told"] = time, birth
