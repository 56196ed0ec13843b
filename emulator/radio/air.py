"""One slot on the air: ages are counted, retransmissions go out, and each grant is checked and played."""

import math

import numpy as np

from emulator.radio import draws, links, sensors
from emulator.radio.draws import draw
from emulator.radio.state import Air, row_of
from emulator.radio.station import ACK, NACK, NOT_SENT, is_empty, is_usable
from scheduler.jit.kernel import Ids, inlined, kernel, stage

FAULTS = (
    "",
    "is not in the cell",
    "is granted twice, or while it retransmits",
    "is granted an instance that is not usable",
    "is granted an instance that another source has",
    "is granted a type on which its success is known to be 0",
    "is granted although it has nothing to send",
)
_SOUND, _STRANGER, _TWICE, _UNUSABLE, _COLLISION, _HOPELESS, _EMPTY = range(7)


@kernel
def transmit(air: Air, slot: int, source_ids: Ids, channel_types: Ids, instances: Ids) -> tuple[int, int]:
    """Returns a position in FAULTS, 0 if all is well, and the position of the grant at fault."""
    head = air.head[0]
    if slot >= head["warmup"]:
        _count_ages(air, slot)
    for place in range(head["retries"]):
        if air.retries[place]["slot"] == slot:
            _retransmit(air, slot, air.retries[place])
    for place, source_id in enumerate(source_ids):
        row, m = row_of(air.sources, source_id), int(np.int64(channel_types[place]))
        fault = _check(air, slot, row, m, int(np.int64(instances[place])))
        if fault != _SOUND:
            return fault, place
        _grant(air, slot, air.sources[row], m)
    return _SOUND, 0


@inlined
def _check(air: Air, slot: int, row: int, m: int, instance: int) -> int:
    if row < 0 or not air.sources[row]["joined"] <= slot < air.sources[row]["left"]:
        return _STRANGER
    head, source = air.head[0], air.sources[row]
    if source["last_grant"] == slot:
        return _TWICE
    source["last_grant"] = slot
    if not 0 <= m < len(air.channel_types):
        return _UNUSABLE
    if not head["overbooks"]:
        channel_type = air.channel_types[m]
        if not (0 <= instance < channel_type["count"] and is_usable(head, channel_type, slot, m, instance)):
            return _UNUSABLE
        if air.last_use[m, instance] == slot:
            return _COLLISION
        air.last_use[m, instance] = slot
    if air.forbidden[source["group"], m] and slot >= source["moved"]:
        return _HOPELESS
    return _EMPTY if is_empty(head, slot, source["id"]) else _SOUND


@inlined
def _grant(air: Air, slot: int, source: np.void, m: int) -> None:
    head, group = air.head[0], air.groups[source["group"]]
    seed, measured = head["seed"], slot >= head["warmup"]
    birth, silent = sensors.offered_birth(seed, slot, source, group), links.is_silent(seed, slot, source, group)
    dropped = draw(seed, draws.UNSENT, slot, source["id"], 0) < head["unsent_grants"]
    # A source that is silent cannot say that it has nothing, so its grant fails like any other.
    empty = birth == sensors.NOTHING and not (silent or dropped)
    group["grants"] += measured
    group["empty_grants"] += measured and empty
    offered = birth != sensors.NOTHING
    birth = birth if offered else source["birth"]
    if dropped or empty:
        _conclude(air, slot, source, m, birth if offered else slot, NOT_SENT, slot)
        return
    outcome = _outcome(air, slot, source, m)
    _conclude(air, slot, source, m, birth, outcome, slot)
    if outcome == NACK and head["harq_retries"]:
        retry = air.retries[head["retries"]]
        head["retries"] += 1
        retry["id"], retry["first_slot"], retry["channel_type"] = source["id"], slot, m
        retry["birth"] = source["birth"] if silent else birth
        _await_retry(head, slot, retry, head["harq_retries"])
    if not silent and (outcome == ACK or head["harq_retries"]):
        sensors.hand_over(seed, slot, source, group)


@inlined
def _retransmit(air: Air, slot: int, retry: np.void) -> None:
    head, source, m = air.head[0], air.sources[row_of(air.sources, retry["id"])], retry["channel_type"]
    source["last_grant"] = air.last_use[m, retry["instance"]] = slot
    head["retransmissions"] += slot >= head["warmup"]
    outcome, named_slot = _outcome(air, slot, source, m), slot if head["outcome_channel_types"] else retry["first_slot"]
    _conclude(air, slot, source, m, retry["birth"], outcome, named_slot)
    _await_retry(head, slot, retry, retry["tries_left"] - 1 if outcome == NACK else 0)


@inlined
def _await_retry(head: np.void, slot: int, retry: np.void, tries_left: int) -> None:
    retry["tries_left"], retry["slot"] = tries_left, -1
    # The station cannot act on a failure before it has heard of it.
    retry["due"] = slot + max(head["harq_slots"], head["delay"] + 1)


@inlined
def _outcome(air: Air, slot: int, source: np.void, m: int) -> int:
    luck = draw(air.head[0]["seed"], draws.DELIVERY, slot, source["id"], m)
    return ACK if luck < links.success(air, slot, source, m) else NACK


@stage
def _conclude(air: Air, slot: int, source: np.void, m: int, birth: int, outcome: int, named_slot: int) -> None:
    """Count what became of a use of an instance, and queue it for a later report."""
    head, source_id = air.head[0], source["id"]
    seed, measured = head["seed"], slot >= head["warmup"]
    air.channel_types[m]["grants"] += measured
    air.channel_types[m]["acks"] += measured and outcome == ACK
    if outcome == ACK and birth > source["birth"]:
        head["deliveries"] += measured
        head["peak_sum"] += measured * (slot - source["birth"])
        source["birth"] = birth
    entry = air.waiting[head["waiting"]]
    head["waiting"] += 1
    entry["id"], entry["slot"], entry["named_slot"], entry["channel_type"] = source_id, slot, named_slot, m
    entry["outcome"], entry["birth"] = outcome, birth
    jitter = int(draw(seed, draws.JITTER, slot, source_id, 0) * (head["feedback_jitter"] + 1))
    entry["due"] = slot + 1 + head["delay"] + jitter
    entry["withheld"] = (
        draw(seed, draws.LOST, slot, source_id, 0) < head["lost_outcomes"]
        or slot < source["vanished_until"]
        or (outcome != ACK and (head["acks_only"] != 0 or named_slot != slot))
    )


@inlined
def _count_ages(air: Air, slot: int) -> None:
    head, total = air.head[0], 0.0
    exact = head["exact_ages"]
    batch = min((slot - head["warmup"]) * len(air.batch_ages) // head["slots"], len(air.batch_ages) - 1)
    for source in air.sources:
        if source["joined"] <= slot < source["left"]:
            age, group = slot - source["birth"], air.groups[source["group"]]
            total += group["weight"] * age
            source["slots"] += 1
            source["age_sum"] += age
            source["weighted_sum"] += group["weight"] * age
            useless_until = max(source["dead_until"], source["stuck_until"], source["dry_until"])
            source["slots_out_of_reach"] += slot < useless_until or not group["reachable"]
            group["age_sum"] += age
            group["slots"] += 1
            group["peak"] = max(group["peak"], age)
            group["slots_above_limit"] += age > head["age_limit"]
            if group["age_limit"] < math.inf:
                _count_limit(source, air.batches[batch, source["group"]], age > group["age_limit"])
            place = age if age < exact else exact + int(math.log(age / exact) / head["bin_width"])
            air.age_counts[min(place, len(air.age_counts) - 1), source["group"]] += 1
    head["total_age"] += total
    air.batch_ages[batch] += total
    for channel_type in air.channel_types:
        channel_type["instance_slots"] += channel_type["count"] * air.frame[slot % len(air.frame)]


@inlined
def _count_limit(source: np.void, batch: np.void, is_above: bool) -> None:
    """Add one slot to a source's tally, and to its group's batch."""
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
    tally["violations"] += length == 1
    tally["squared_lengths"] += 2 * length - 1  # length² − (length − 1)²
    tally["longest"] = max(tally["longest"], length)
