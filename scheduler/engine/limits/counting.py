"""Counting each source's slots above its age limit, from the reports alone.

An *age limit* is an age that a source should stay within. A slot is *watched* once it has been counted, whether the age
was above the limit or not. A slot is counted only once its outcomes have come or are overdue, so late feedback and
skipped slots do not bias the count. A *violation* is a run of slots above the limit. The age may be above the limit for
a `share` of the time. The *verdict* on whether it keeps to that rests on a *window* of two halves, the newer one first.
When the newer half is full, the older one is dropped.

A source is *emptied* by a delivery, or by a grant that finds no new sample. Its `sample` record holds the last such
slot, and the `generation_time` from which its age counts. `periodic_weight`, from 0 to 1, is how far it is taken to
sample once a `period`, and `due` is the time of one such sample. Its `progress` record holds the last counted slot,
`counted_until`, and its `controls` record holds its `limit` and `share`. `limits.totals` holds the counts for the
metrics, by *group*: sources that share their settings. Its column WATCHED counts all watched slots, and each other
column the slots above the limit that had one cause. `row` is a source's position in the arrays, and times are slots on
the cell's clock.
"""

import math

import numpy as np

from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import newest_before, older_entry
from scheduler.engine.state.grants import Grants
from scheduler.engine.state.limits import BARRED, CAUSES, CHANNELS, LINK, NO_NEW_SAMPLE, SAMPLING, WATCHED, Limits
from scheduler.jit.kernel import Records, inlined

# For this many slots after a cell starts, phases, delays and the frame's pattern are still being learned. These slots
# count towards no verdict and no *multiplier*: the feedback term by which a source that is too often above its limit is
# granted earlier.
SETTLING_SLOTS = 2000
# A half window is full once `share` × its watched slots, the slots allowed above the limit, reaches this number, or the
# limit in slots if that is more. At a share of 1% and a limit of up to 100, that takes 10,000 watched slots. It allows
# some tens of violations, which is enough for a verdict.
_ALLOWED_IN_HALF_WINDOW = 100.0


@inlined
def last_within_limit(sample: np.void, limits: Limits, row: int) -> int:
    """The last slot in which the source is within its limit, unless it delivers again. A violation starts after it.

    `presumed_generation_time` is that of a sample which is taken to have been delivered, although its ACK was lost.
    """
    generation_time = max(sample["generation_time"], limits.progress[row]["presumed_generation_time"])
    return int(generation_time + limits.controls[row]["limit"])


@inlined
def presumed_generation_time(sample: np.void, traffic: np.void, time: int) -> int:
    """The generation time of the sample that a grant at `time` carried, where no report has given it.

    This is needed to count a delivery whose ACK was lost. The sample is taken to have become ready in the slot after
    the source was last emptied. For a periodic source it is the last sample that was due, if that is later. It was
    generated one `latency` before it became ready.
    """
    ready = float(sample["emptied"] + 1)
    if sample["periodic_weight"] > 0.5:
        last_due = time - (time - sample["due"]) % sample["period"]
        ready = max(ready, last_due)
    return int(ready - traffic["latency"] + 0.5)


@inlined
def cause_of(estimators: Estimators, limits: Limits, row: int) -> int:
    """Why the source is above its limit now, which users are told of a limit that fails.

    The first test that fits gives the cause:

    - LINK: the source is unreachable, or its link is too weak for the limit.
    - SAMPLING: its samples are too rare, or too old when they arrive.
    - BARRED: the base station listed it as having nothing to send, so it was not granted at all.
    - NO_NEW_SAMPLE: it did get a grant, and only that showed that it had nothing new.
    - CHANNELS: it did not get grants soon enough.
    """
    sample = estimators.samples.rows[row]
    traffic = estimators.samples.traffic_models[row]
    liveness = estimators.links.liveness[row]
    control = limits.controls[row]
    last_within = last_within_limit(sample, limits, row)
    # `run_nll` is −log of the probability of the source's present run of failures on its estimated link. So the last
    # test is for a run that is rarer than the allowed share.
    if is_dead(liveness) or liveness["reachable"] < 0.5 or liveness["run_nll"] > -math.log(control["share"]):
        return LINK
    if sample["periodic_weight"] > 0.5 and sample["period"] > control["limit"] + 0.5:
        return SAMPLING
    # `last_barred` is the last slot in which the base station listed the source as having nothing to send.
    if traffic["last_barred"] >= last_within:
        return BARRED
    if sample["emptied"] >= last_within and sample["backlog"] == 0.0:
        # The source keeps no queue (`backlog` is 0), and has been emptied since it reached its limit. If a delivery did
        # that, its sample was already too old when it arrived.
        return SAMPLING if sample["emptied"] == traffic["last_delivery"] else NO_NEW_SAMPLE
    # The controller sets `link_too_weak` if even a grant in every slot could not hold the limit, by its model or by the
    # violations that no earlier grant would have saved.
    return LINK if control["link_too_weak"] else CHANNELS


@inlined
def slots_above(grants: Grants, row: int, emptied: int, since: int, until: int) -> float:
    """The expected number of slots above the limit, after `since` and up to `until`, for a source that has passed it.

    A grant whose outcome is missing may have delivered. So a slot counts by the probability that all the source's
    grants before it have failed, back to the slot in which it was last `emptied`.
    """
    slots = 0.0
    end = max(until, since)
    # The grants without an outcome are a linked list in `pool`, which is walked from the newest back to NONE. Each has
    # its slot (`time`), and the probability that it has delivered.
    entry = newest_before(grants, row, until)
    while entry != NONE and grants.pool[entry]["time"] > emptied:
        grant = grants.pool[entry]
        start = max(grant["time"], since)
        slots = (slots + end - start) * (1.0 - grant["delivery_probability"])
        end = start
        entry = older_entry(grant)
    return float(slots + end - since)


@inlined
def count_watched(limits: Limits, row: int, group: int, until: int) -> float:
    """Count the source's slots up to `until` as watched. Returns how many new ones came after SETTLING_SLOTS.

    The watched slots are the denominator of the share of time above the limit. This also rotates the window: if the
    newer half is full, it replaces the older one, and the new slots go into an empty newer half.
    """
    progress = limits.progress[row]
    control = limits.controls[row]
    window = limits.windows[row]
    limits.totals[group, WATCHED] += max(until - progress["counted_until"], 0)
    settled_slots = max(until - max(progress["counted_until"], SETTLING_SLOTS), 0)
    progress["counted_until"] = max(progress["counted_until"], until)
    if window[0]["watched"] * control["share"] >= max(_ALLOWED_IN_HALF_WINDOW, control["limit"]):
        window[1] = window[0]
        _clear_half(window[0])
    window[0]["watched"] += settled_slots
    return float(settled_slots)


@inlined
def count_above(estimators: Estimators, limits: Limits, row: int, group: int, cause: int, until: int) -> None:
    """Count the source's new slots above its limit, up to `until`, in its group's totals and in its own window.

    `cause` is what `cause_of` returned. `count_watched` must follow, because it marks those slots as counted.
    """
    grants = estimators.grants
    sample = estimators.samples.rows[row]
    progress = limits.progress[row]
    last_within = last_within_limit(sample, limits, row)
    since = max(last_within, progress["counted_until"])
    if until <= since:
        return
    limits.totals[group, cause] += slots_above(grants, row, sample["emptied"], since, until)
    settled_slots = slots_above(grants, row, sample["emptied"], max(since, SETTLING_SLOTS), until)

    # `violation_end` is the last counted slot of the latest violation, and `violation_length` its length so far. A
    # delivery that leaves the age above the limit does not end the violation.
    old_length = progress["violation_length"] if last_within <= progress["violation_end"] else 0.0
    length = old_length + settled_slots
    progress["violation_length"] = length
    progress["violation_end"] = until

    half = limits.windows[row, 0]
    # `above` has an entry for each cause, and CHANNELS is the first of them. The verdict's test needs the number of
    # violations, and the sum of their squared lengths.
    half["above"][cause - CHANNELS] += settled_slots
    # Missing outcomes can make the expected length less than a slot. That counts as a violation of one slot, with
    # the expected length as its probability. What the violation had added before is taken off again.
    half["violations"] += min(length, 1.0) - min(old_length, 1.0)
    half["squared_lengths"] += length * max(length, 1.0) - old_length * max(old_length, 1.0)
    half["longest"] = max(half["longest"], length)


@inlined
def _clear_half(half: np.void) -> None:
    """Set the counts of one half of a window to 0, so that it can be filled anew."""
    half["watched"] = 0.0
    half["violations"] = 0.0
    half["squared_lengths"] = 0.0
    half["longest"] = 0.0
    for cause in range(CAUSES):
        half["above"][cause] = 0.0


@inlined
def start_counting(progress: np.void, window: Records, now: int) -> None:
    """Forget a source's counts when it gets a new or changed limit, and count from the slot after `now`."""
    progress["counted_until"] = now
    progress["violation_length"] = 0.0
    for half in window:
        _clear_half(half)
