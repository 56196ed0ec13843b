"""Adds the true ages of one measured slot to the run's statistics.

The emulator counts ages by itself, so that its figures check the scheduler's. `state.py` describes the records. A
*batch* is one of some equal parts of the measured slots, and a *violation* is a run of slots above an age limit.
"""

import math

import numpy as np

from emulator.radio.state import Air
from scheduler.jit.kernel import inlined


@inlined
def count_ages(air: Air, slot: int) -> None:
    """Count each present source's age at the start of `slot`, and the instances that the slot offers."""
    head = air.head[0]
    batch_count = len(air.batch_ages)
    batch = min((slot - head["warmup"]) * batch_count // head["slots"], batch_count - 1)
    total_age = 0.0
    for source in air.sources:
        if source["joined"] <= slot < source["left"]:
            age = slot - source["generation_time"]
            group = air.groups[source["group"]]
            total_age += group["weight"] * age
            _count_for_source(source, group, slot, age)
            _count_for_group(head, group, age)
            if group["age_limit"] < math.inf:
                _count_for_limit(source, air.batches[batch, source["group"]], age > group["age_limit"])
            air.age_counts[min(_bin_of(head, age), len(air.age_counts) - 1), source["group"]] += 1
    head["total_age"] += total_age
    air.batch_ages[batch] += total_age
    if air.frame[slot % len(air.frame)]:
        for channel_type in air.channel_types:
            channel_type["instance_slots"] += channel_type["count"]


@inlined
def _count_for_source(source: np.void, group: np.void, slot: int, age: int) -> None:
    """Add one slot to the source's sums. It is out of reach in a slot in which a grant is of no use to it."""
    source["slots"] += 1
    source["age_sum"] += age
    source["weighted_sum"] += group["weight"] * age
    faulty_until = max(source["dead_until"], source["stuck_until"], source["dry_until"])
    if slot < faulty_until or not group["reachable"]:
        source["unreachable_slots"] += 1


@inlined
def _count_for_group(head: np.void, group: np.void, age: int) -> None:
    """Add one slot of one source to its group's sums."""
    group["age_sum"] += age
    group["slots"] += 1
    group["peak"] = max(group["peak"], age)
    if age > head["age_limit"]:
        group["slots_above_limit"] += 1


@inlined
def _count_for_limit(source: np.void, batch: np.void, is_above: bool) -> None:
    """Add one slot under an age limit to the source's tally of violations, and to its group's BATCH record."""
    tally = source["tally"]
    tally["watched"] += 1
    batch["slots"] += 1
    if not is_above:
        source["violation_length"] = 0
        return
    length = source["violation_length"] + 1
    source["violation_length"] = length
    batch["slots_above_own_limit"] += 1
    tally["above"] += 1
    if length == 1:
        tally["violations"] += 1
    tally["squared_lengths"] += 2 * length - 1  # length² − (length − 1)²
    tally["longest"] = max(tally["longest"], length)


@inlined
def _bin_of(head: np.void, age: int) -> int:
    """The age's bin in the histogram, which is linear below `exact_ages` and logarithmic from there on."""
    exact_ages = int(head["exact_ages"])
    if age < exact_ages:
        return age
    return exact_ages + int(math.log(age / exact_ages) / head["bin_width"])
