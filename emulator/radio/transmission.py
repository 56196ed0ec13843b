"""Plays one slot: it counts the ages, sends the HARQ retransmissions, and checks and plays each grant.

`state.py` describes the records, and `m` is the position of a channel type. A sample's *generation time* is the slot in
which it was taken. The *measured* slots are those after the warm-up. Each outcome waits in `air.pending` for a report.
"""

import numpy as np

from emulator.radio import draws, links, sensors
from emulator.radio.age_counting import count_ages
from emulator.radio.base_station import ACK, NACK, NOT_SENT, is_empty, is_usable
from emulator.radio.draws import draw
from emulator.radio.state import NOT_RESERVED, Air, row_of
from scheduler.jit.kernel import Ids, inlined, kernel, stage

# The ways in which a grant can be infeasible. Each message follows the words "source ID".
_VALID = 0
_UNKNOWN_SOURCE = 1
_GRANTED_TWICE = 2
_UNUSABLE_INSTANCE = 3
_COLLISION = 4
_FORBIDDEN_TYPE = 5
_EMPTY_SOURCE = 6
FAULTS = {
    _UNKNOWN_SOURCE: "is not in the cell",
    _GRANTED_TWICE: "is granted twice, or while it retransmits",
    _UNUSABLE_INSTANCE: "is granted an instance that is not usable",
    _COLLISION: "is granted an instance that another source has",
    _FORBIDDEN_TYPE: "is granted a type on which its success is known to be 0",
    _EMPTY_SOURCE: "is granted although it has nothing to send",
}


@kernel
def transmit(air: Air, slot: int, source_ids: Ids, channel_types: Ids, instances: Ids) -> tuple[int, int]:
    """Play `slot` with the grants in the three parallel arrays, and stop at the first infeasible grant.

    Returns that grant's key in FAULTS and its position in the arrays, or (0, 0) if all grants are feasible.
    """
    head = air.head[0]
    if slot >= head["warmup"]:
        count_ages(air, slot)
    for place in range(head["retry_count"]):
        if air.retries[place]["slot"] == slot:
            _retransmit(air, slot, air.retries[place])
    for place, source_id in enumerate(source_ids):
        row = row_of(air.sources, source_id)
        m = int(np.int64(channel_types[place]))
        fault = _admit_grant(air, slot, row, m, int(np.int64(instances[place])))
        if fault != _VALID:
            return fault, place
        _play_grant(air, slot, air.sources[row], m)
    return _VALID, 0


@inlined
def _admit_grant(air: Air, slot: int, row: int, m: int, instance: int) -> int:
    """Check a grant to the source in `row`, and mark the source and the instance as taken in this slot.

    Returns a key of FAULTS, or _VALID.
    """
    if row < 0 or not air.sources[row]["joined"] <= slot < air.sources[row]["left"]:
        return _UNKNOWN_SOURCE
    head = air.head[0]
    source = air.sources[row]
    if source["last_grant"] == slot:
        return _GRANTED_TWICE
    source["last_grant"] = slot
    if not 0 <= m < len(air.channel_types):
        return _UNUSABLE_INSTANCE
    if not head["may_exceed_capacity"]:
        channel_type = air.channel_types[m]
        if not (0 <= instance < channel_type["count"] and is_usable(head, channel_type, slot, m, instance)):
            return _UNUSABLE_INSTANCE
        if air.last_use[m, instance] == slot:
            return _COLLISION
        air.last_use[m, instance] = slot
    # On the clock, a slot from before the source's move was decided for its old group.
    if air.forbidden[source["group"], m] and slot >= source["moved"]:
        return _FORBIDDEN_TYPE
    return _EMPTY_SOURCE if is_empty(head, slot, source["id"]) else _VALID


@inlined
def _play_grant(air: Air, slot: int, source: np.void, m: int) -> None:
    """Let the source use a feasible grant on type `m`, record the outcome, and start HARQ after a failure."""
    head = air.head[0]
    seed = head["seed"]
    group = air.groups[source["group"]]
    offered_time = sensors.offer_sample(seed, slot, source, group)
    has_sample = offered_time != sensors.NO_SAMPLE
    is_silent = links.is_silent(seed, slot, source, group)
    is_dropped = draw(seed, draws.UNSENT, slot, source["id"], 0) < head["unsent_grants"]
    # A dead or sleeping source cannot say that it has no sample, so its grant fails like any other transmission.
    is_empty_grant = not (has_sample or is_silent or is_dropped)
    if slot >= head["warmup"]:
        group["grants"] += 1
        if is_empty_grant:
            group["empty_grants"] += 1
    if is_dropped or is_empty_grant:
        _record_outcome(air, slot, source, m, offered_time if has_sample else slot, NOT_SENT, slot)
        return

    generation_time = offered_time if has_sample else source["generation_time"]
    outcome = _draw_outcome(air, slot, source, m)
    _record_outcome(air, slot, source, m, generation_time, outcome, slot)
    if outcome == NACK and head["harq_retries"]:
        # A silent source sent nothing, so its retransmissions cannot bring a new sample.
        _add_retry(air, slot, source, m, source["generation_time"] if is_silent else generation_time)
    # A sample leaves the queue once it is delivered, or once HARQ has taken it over.
    if not is_silent and (outcome == ACK or head["harq_retries"]):
        sensors.dequeue_sample(seed, slot, source, group)


@inlined
def _add_retry(air: Air, slot: int, source: np.void, m: int, generation_time: int) -> None:
    """Append a RETRY record for a sample whose first transmission failed in `slot`."""
    head = air.head[0]
    retry = air.retries[head["retry_count"]]
    head["retry_count"] += 1
    retry["id"] = source["id"]
    retry["first_slot"] = slot
    retry["channel_type"] = m
    retry["generation_time"] = generation_time
    _schedule_next_try(head, slot, retry, head["harq_retries"])


@inlined
def _retransmit(air: Air, slot: int, retry: np.void) -> None:
    """Send a failed sample again on the instance that was reserved for it, and record the outcome."""
    head = air.head[0]
    source = air.sources[row_of(air.sources, retry["id"])]
    m = retry["channel_type"]
    source["last_grant"] = slot
    air.last_use[m, retry["instance"]] = slot
    if slot >= head["warmup"]:
        head["retransmissions"] += 1
    outcome = _draw_outcome(air, slot, source, m)
    # Without its channel type, an outcome can only refer to a slot in which the scheduler granted the source.
    reported_slot = slot if head["outcome_channel_types"] else retry["first_slot"]
    _record_outcome(air, slot, source, m, retry["generation_time"], outcome, reported_slot)
    _schedule_next_try(head, slot, retry, retry["tries_left"] - 1 if outcome == NACK else 0)


@inlined
def _schedule_next_try(head: np.void, slot: int, retry: np.void, tries_left: int) -> None:
    """Set when a retry is next due, after a transmission in `slot`. The base station drops one without tries left."""
    retry["tries_left"] = tries_left
    retry["slot"] = NOT_RESERVED
    # The base station cannot act on a failure before the feedback has reached it.
    retry["due"] = slot + max(head["harq_slots"], head["delay"] + 1)


@inlined
def _draw_outcome(air: Air, slot: int, source: np.void, m: int) -> int:
    """ACK with the link's success probability in this slot, and otherwise NACK."""
    uniform = draw(air.head[0]["seed"], draws.DELIVERY, slot, source["id"], m)
    return ACK if uniform < links.success_probability(air, slot, source, m) else NACK


@stage
def _record_outcome(
    air: Air, slot: int, source: np.void, m: int, generation_time: int, outcome: int, reported_slot: int
) -> None:
    """Count one use of an instance, lower the source's age after a fresher ACK, and queue the outcome for a report.

    `generation_time` is that of the sample, and `reported_slot` is the slot that the report will name.
    """
    head = air.head[0]
    is_measured = slot >= head["warmup"]
    if is_measured:
        air.channel_types[m]["grants"] += 1
        if outcome == ACK:
            air.channel_types[m]["acks"] += 1
    if outcome == ACK and generation_time > source["generation_time"]:
        if is_measured:
            head["deliveries"] += 1
            head["peak_sum"] += slot - source["generation_time"]
        source["generation_time"] = generation_time

    entry = air.pending[head["pending_count"]]
    head["pending_count"] += 1
    entry["id"] = source["id"]
    entry["slot"] = slot
    entry["reported_slot"] = reported_slot
    entry["channel_type"] = m
    entry["outcome"] = outcome
    entry["generation_time"] = generation_time
    jitter = int(draw(head["seed"], draws.JITTER, slot, source["id"], 0) * (head["feedback_jitter"] + 1))
    entry["due"] = slot + 1 + head["delay"] + jitter
    is_lost = draw(head["seed"], draws.LOST, slot, source["id"], 0) < head["lost_outcomes"]
    # Of the retransmissions that are reported under their first slot, only the successful one is reported.
    needs_ack = head["acks_only"] != 0 or reported_slot != slot
    entry["withheld"] = is_lost or slot < source["vanished_until"] or (needs_ack and outcome != ACK)
