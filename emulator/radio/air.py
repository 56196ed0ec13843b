"""The kernels that play one slot of the uplink. They share no logic with the scheduler, whose answers they check.

Every random draw is a hash of the seed and of what it is about. So all policies meet the same channels, whatever they
granted before (common random numbers), and a draw can be made again instead of being kept.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.messages import Outcome
from scheduler.solver.kernel import Floats, Ids, Ints, Records, inlined, kernel

FOREVER = 2**62
ACK, NACK, NOT_SENT = int(Outcome.ACK), int(Outcome.NACK), int(Outcome.NOT_SENT)

# Ages are counted exactly up to here, and in steps of 0.1% beyond.
EXACT_AGES, AGE_STEP, AGE_BINS = 4096, 1.001, 32_768

FAULTS = (
    "",
    "is not in the cell",
    "is granted twice",
    "is granted an instance that is not usable",
    "is granted an instance that another source has",
    "is granted a type on which its success is known to be 0",
    "is granted although it has nothing to send",
)
_SOUND, _STRANGER, _TWICE, _UNUSABLE, _COLLISION, _HOPELESS, _EMPTY = range(7)
_DELIVERY, _UNSENT, _LOST, _JITTER, _BUFFER, _PHASE, SKIP, CHURN, NEW_ID, _BUSY, _RENEWAL, _BURST = range(12)

HEAD = np.dtype(
    [
        (name, np.int64)
        for name in ("seed", "delay", "jitter", "sample_period", "warmup", "overbooks", "waiting", "deliveries")
    ]
    + [
        (name, np.float64)
        for name in ("lost", "unsent", "empty", "busy", "renewal", "burst_share", "total_age", "peak_sum")
    ]
)
SOURCE = np.dtype(
    [
        ("id", np.uint64),
        ("group", np.int64),
        ("joined", np.int64),
        ("left", np.int64),
        ("moved", np.int64),
        ("silent_until", np.int64),
        ("birth", np.int64),  # of its freshest delivered sample
        ("known_birth", np.int64),  # the same, as far as the gateway has heard
        ("last_grant", np.int64),
        # Over the measured slots:
        ("slots", np.int64),
        ("slots_out_of_reach", np.int64),
        ("peak", np.int64),
        ("age_sum", np.float64),
        ("weighted_sum", np.float64),
    ]
)
GROUP = np.dtype([("weight", np.float64), ("reachable", np.int64), ("age_sum", np.float64), ("slots", np.int64)])
CHANNEL_TYPE = np.dtype(
    [(name, np.int64) for name in ("count", "offered", "out_from", "out_until", "instance_slots", "grants", "acks")]
)
WAITING = np.dtype(
    [("id", np.uint64), *((name, np.int64) for name in ("slot", "outcome", "sample_age", "due", "lost"))]
)


class Air(NamedTuple):
    head: Records  # (1,) HEAD
    sources: Records  # SOURCE, by rising id
    groups: Records  # GROUP
    channel_types: Records  # CHANNEL_TYPE; while a change is on its way, `offered` is the lesser count
    success: Floats  # (groups, types) the truth
    forbidden: Ints  # (groups, types) where the scheduler was told that success is 0
    last_use: Ints  # (types, instances)
    waiting: Records  # WAITING: outcomes that are not reported yet
    age_counts: Ints  # (AGE_BINS,)


@inlined
def _mix(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    value = (value ^ (value >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return value ^ (value >> np.uint64(33))


@inlined
def draw(seed: int, purpose: int, slot: int, subject: int | np.uint64, channel_type: int) -> float:
    """Uniform in [0, 1)."""
    value = _mix(np.uint64(seed) + np.uint64(0x9E3779B97F4A7C15))
    value = _mix(value ^ np.uint64(purpose + 16 * channel_type))
    value = _mix(_mix(value + np.uint64(slot)) ^ np.uint64(subject))
    return float(value >> np.uint64(11)) / 2.0**53


@inlined
def _row(air: Air, source_id: np.uint64) -> int:
    low, high = 0, len(air.sources)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if air.sources[middle]["id"] < source_id else (low, middle)
    return low if low < len(air.sources) and air.sources[low]["id"] == source_id else -1


@inlined
def _is_empty(head: np.void, slot: int, source_id: np.uint64) -> bool:
    return bool(head["empty"] > 0.0 and draw(head["seed"], _BUFFER, slot, source_id, 0) < head["empty"])


@inlined
def _is_usable(air: Air, slot: int, m: int, instance: int) -> bool:
    head, channel_type = air.head[0], air.channel_types[m]
    if channel_type["out_from"] <= slot < channel_type["out_until"]:
        return False
    return bool(head["busy"] == 0.0 or draw(head["seed"], _BUSY, slot, instance, m) >= head["busy"])


@inlined
def _success(air: Air, slot: int, source: np.void, m: int) -> float:
    head, mean = air.head[0], float(air.success[source["group"], m])
    if slot < source["silent_until"]:
        return 0.0
    if head["renewal"] == 0.0:
        return mean
    # A Gilbert–Elliott chain is a state that is drawn afresh at random slots, so only the latest of them matters.
    while draw(head["seed"], _RENEWAL, slot, source["id"], m) >= head["renewal"]:
        slot -= 1
    share = float(head["burst_share"])
    good = min(1.0, mean / (1.0 - share))
    return (mean - (1.0 - share) * good) / share if draw(head["seed"], _BURST, slot, source["id"], m) < share else good


@kernel
def transmit(air: Air, slot: int, source_ids: Ids, channel_types: Ids, instances: Ids) -> tuple[int, int]:
    """Count the slot's ages and play its grants. Returns a position in FAULTS, 0 if all is well, and the grant's."""
    head = air.head[0]
    measured = slot >= head["warmup"]
    if measured:
        _count_ages(air, slot)
    for place, source_id in enumerate(source_ids):
        row, m, instance = _row(air, source_id), int(np.int64(channel_types[place])), int(np.int64(instances[place]))
        fault = _check(air, slot, row, m, instance)
        if fault != _SOUND:
            return fault, place
        source, seed = air.sources[row], head["seed"]
        outcome = ACK if draw(seed, _DELIVERY, slot, source_id, m) < _success(air, slot, source, m) else NACK
        if draw(seed, _UNSENT, slot, source_id, 0) < head["unsent"]:
            outcome = NOT_SENT
        sample_age = (slot + int(draw(seed, _PHASE, 0, source_id, 0) * head["sample_period"])) % head["sample_period"]
        air.channel_types[m]["grants"] += measured
        air.channel_types[m]["acks"] += measured and outcome == ACK
        if outcome == ACK and slot - sample_age > source["birth"]:
            head["deliveries"] += measured
            head["peak_sum"] += measured * (slot - source["birth"])
            source["birth"] = slot - sample_age
        entry = air.waiting[head["waiting"]]
        head["waiting"] += 1
        entry["id"], entry["slot"], entry["outcome"], entry["sample_age"] = source_id, slot, outcome, sample_age
        entry["due"] = slot + 1 + head["delay"] + int(draw(seed, _JITTER, slot, source_id, 0) * (head["jitter"] + 1))
        entry["lost"] = draw(seed, _LOST, slot, source_id, 0) < head["lost"]
    return _SOUND, 0


@inlined
def _check(air: Air, slot: int, row: int, m: int, instance: int) -> int:
    if row < 0 or not air.sources[row]["joined"] <= slot < air.sources[row]["left"]:
        return _STRANGER
    source = air.sources[row]
    if source["last_grant"] == slot:
        return _TWICE
    source["last_grant"] = slot
    if not 0 <= m < len(air.channel_types):
        return _UNUSABLE
    if not air.head[0]["overbooks"]:
        if not (0 <= instance < air.channel_types[m]["count"] and _is_usable(air, slot, m, instance)):
            return _UNUSABLE
        if air.last_use[m, instance] == slot:
            return _COLLISION
        air.last_use[m, instance] = slot
    if air.forbidden[source["group"], m] and slot >= source["moved"]:
        return _HOPELESS
    return _EMPTY if _is_empty(air.head[0], slot, source["id"]) else _SOUND


@inlined
def _count_ages(air: Air, slot: int) -> None:
    total = 0.0
    for source in air.sources:
        if source["joined"] <= slot < source["left"]:
            age, group = slot - source["birth"], air.groups[source["group"]]
            total += group["weight"] * age
            source["slots"] += 1
            source["age_sum"] += age
            source["weighted_sum"] += group["weight"] * age
            source["peak"] = max(source["peak"], age)
            source["slots_out_of_reach"] += slot < source["silent_until"] or not group["reachable"]
            group["age_sum"] += age
            group["slots"] += 1
            air.age_counts[
                age if age < EXACT_AGES else EXACT_AGES + int(math.log(age / EXACT_AGES) / math.log(AGE_STEP))
            ] += 1
    air.head[0]["total_age"] += total
    for channel_type in air.channel_types:
        channel_type["instance_slots"] += channel_type["count"]


@kernel
def take_outcomes(air: Air, slot: int, outcomes: Ids) -> int:
    """Move what is due by `slot` into the columns of `outcomes` (slot, id, outcome, sample age). Returns how many."""
    head, kept, count = air.head[0], 0, 0
    for place in range(head["waiting"]):
        entry = air.waiting[place]
        row = _row(air, entry["id"])
        if row < 0 or air.sources[row]["left"] != FOREVER:
            continue
        if entry["outcome"] == ACK and entry["slot"] < slot - head["delay"]:
            source = air.sources[row]
            source["known_birth"] = max(source["known_birth"], entry["slot"] - entry["sample_age"])
        if entry["due"] > slot:
            air.waiting[kept] = entry
            kept += 1
        elif not entry["lost"]:
            outcomes[0, count], outcomes[1, count] = entry["slot"], entry["id"]
            outcomes[2, count], outcomes[3, count] = entry["outcome"], entry["sample_age"]
            count += 1
    head["waiting"] = kept
    return count


@kernel
def list_empty(air: Air, slot: int, source_ids: Ids) -> int:
    count = 0
    for source in air.sources:
        if source["left"] == FOREVER and _is_empty(air.head[0], slot, source["id"]):
            source_ids[count] = source["id"]
            count += 1
    return count


@kernel
def list_usable(air: Air, slot: int, usable: Ids) -> int:
    """Fill the columns of `usable` (type, instance). Returns how many."""
    count = 0
    for m, channel_type in enumerate(air.channel_types):
        for instance in range(channel_type["offered"]):
            if _is_usable(air, slot, m, instance):
                usable[0, count], usable[1, count] = m, instance
                count += 1
    return count
