"""Counting each source's slots above its age limit, from the reports alone.

A slot is counted only when its outcomes are in, so late feedback and skipped slots do not bias the count. A source's
*window* has two halves. When the newer one is full, the older one is dropped.
"""

import math

import numpy as np

from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import newest_before
from scheduler.engine.state.grants import Grants
from scheduler.engine.state.limits import BARRED, CAUSES, CHANNELS, LINK, NO_NEW_SAMPLE, SAMPLING, WATCHED, Limits
from scheduler.engine.state.links import Links
from scheduler.engine.state.sampling import Samples
from scheduler.jit.kernel import Records, inlined

# After a start, phases, delays and the frame are still being learned. These slots move no multiplier and no verdict.
SETTLING_SLOTS = 2000
# A half window allows this many slots above the limit, or one violation as long as the limit if that is more.
# That is some tens of violations, which is enough for a verdict.
_ALLOWED_IN_HALF_WINDOW = 100.0


@inlined
def last_within_limit(samples: Samples, limits: Limits, row: int) -> int:
    """The last slot in which the source is within its limit, unless it delivers again."""
    generation_time = max(samples.rows[row]["generation_time"], limits.progress[row]["presumed_generation_time"])
    return int(generation_time + limits.controls[row]["limit"])


@inlined
def presumed_generation_time(sample: np.void, traffic: np.void, time: int) -> int:
    """When the sample was made that a grant at `time` carried: at its period's last turn, or after the last look."""
    generation_time = float(sample["emptied"] + 1)
    if sample["periodic_weight"] > 0.5:
        generation_time = max(generation_time, time - (time - sample["due"]) % sample["period"])
    return int(generation_time - traffic["latency"] + 0.5)


@inlined
def cause_of(samples: Samples, links: Links, limits: Limits, row: int) -> int:
    """Why the source is above its limit now."""
    sample = samples.rows[row]
    liveness = links.liveness[row]
    control = limits.controls[row]
    passed = last_within_limit(samples, limits, row)
    if is_dead(liveness) or liveness["reachable"] < 0.5 or liveness["run_nll"] > -math.log(control["share"]):
        return LINK
    if sample["periodic_weight"] > 0.5 and sample["period"] > control["limit"] + 0.5:
        return SAMPLING
    if samples.traffic_models[row]["last_barred"] >= passed:
        return BARRED
    if sample["emptied"] >= passed and sample["backlog"] == 0.0:
        # A sample that was already too old when it arrived is no pause of the sensor.
        return SAMPLING if sample["emptied"] == samples.traffic_models[row]["last_delivery"] else NO_NEW_SAMPLE
    return LINK if control["link_too_weak"] else CHANNELS


@inlined
def slots_above(grants: Grants, row: int, emptied: int, since: int, until: int) -> float:
    """The slots after `since` and up to `until`, less those that grants with missing outcomes may have saved."""
    slots = 0.0
    end = max(until, since)
    entry = newest_before(grants, row, until)
    while entry != NONE and grants.pool[entry]["time"] > emptied:
        grant = grants.pool[entry]
        start = max(grant["time"], since)
        slots = (slots + end - start) * (1.0 - grant["delivery_probability"])
        end = start
        entry = np.int64(grant["older"])  # type: ignore[assignment]
    return float(slots + end - since)


@inlined
def count_watched(limits: Limits, row: int, group: int, until: int) -> float:
    """Count the source's slots up to `until` as watched. Returns how many of them came after the settling."""
    progress = limits.progress[row]
    control = limits.controls[row]
    window = limits.windows[row]
    limits.totals[group, WATCHED] += max(until - progress["counted"], 0)
    slots = max(until - max(progress["counted"], SETTLING_SLOTS), 0)
    progress["counted"] = max(progress["counted"], until)
    if window[0]["watched"] * control["share"] >= max(_ALLOWED_IN_HALF_WINDOW, control["limit"]):
        window[1] = window[0]
        clear_half(window[0])
    window[0]["watched"] += slots
    return float(slots)


@inlined
def count_above(samples: Samples, grants: Grants, limits: Limits, row: int, group: int, cause: int, until: int) -> None:
    """Count the slots up to `until` of a source that has passed its limit. `count_watched` must follow."""
    sample = samples.rows[row]
    progress = limits.progress[row]
    passed = last_within_limit(samples, limits, row)
    since = max(passed, progress["counted"])
    if until <= since:
        return
    limits.totals[group, cause] += slots_above(grants, row, sample["emptied"], since, until)
    slots = slots_above(grants, row, sample["emptied"], max(since, SETTLING_SLOTS), until)
    # A delivery that leaves the age above the limit does not end the violation.
    before = progress["violation_length"] if passed <= progress["violation_end"] else 0.0
    length = before + slots
    progress["violation_length"] = length
    progress["violation_end"] = until
    half = limits.windows[row, 0]
    half["above"][cause - 1] += slots
    # One that missing outcomes leave in doubt may be shorter than a slot, and counts by its probability.
    half["violations"] += min(length, 1.0) - min(before, 1.0)
    half["squared_lengths"] += length * max(length, 1.0) - before * max(before, 1.0)
    half["longest"] = max(half["longest"], length)


@inlined
def clear_half(half: np.void) -> None:
    half["watched"] = 0.0
    half["violations"] = 0.0
    half["squared_lengths"] = 0.0
    half["longest"] = 0.0
    for cause in range(CAUSES):
        half["above"][cause] = 0.0


@inlined
def start_counting(progress: np.void, window: Records, now: int) -> None:
    progress["counted"] = now
    progress["violation_length"] = 0.0
    for half in window:
        clear_half(half)
