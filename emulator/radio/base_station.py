"""What the base station puts into a slot's report: outcomes, usable instances, and sources that cannot take a grant.

`state.py` describes the records, and `m` is the position of a channel type. A source whose `left` is FOREVER is still
in the cell. A sample's *generation time* is the slot in which it was taken.
"""

import numpy as np

from emulator.radio import draws
from emulator.radio.draws import draw
from emulator.radio.state import FOREVER, NOT_RESERVED, Air, row_of
from scheduler.jit.kernel import Ids, inlined, kernel
from scheduler.model.messages import Outcome

ACK = int(Outcome.ACK)
NACK = int(Outcome.NACK)
NOT_SENT = int(Outcome.NOT_SENT)

# The rows of the array that `take_outcomes` fills.
OUTCOME_ROWS = 5
SLOT_ROW, SOURCE_ROW, OUTCOME_ROW, SAMPLE_AGE_ROW, CHANNEL_TYPE_ROW = range(OUTCOME_ROWS)


@inlined
def is_empty(head: np.void, slot: int, source_id: np.uint64) -> bool:
    """Whether the source's buffer is drawn as empty in this slot, by the setting `empty_buffers`."""
    probability = head["empty_buffers"]
    return bool(probability > 0.0 and draw(head["seed"], draws.BUFFER, slot, source_id, 0) < probability)


@inlined
def is_usable(head: np.void, channel_type: np.void, slot: int, m: int, instance: int) -> bool:
    """Whether the instance is neither in an outage nor drawn as busy with other traffic in this slot."""
    if channel_type["outage_from"] <= slot < channel_type["outage_until"]:
        return False
    busy_probability = head["busy_instances"]
    return bool(busy_probability == 0.0 or draw(head["seed"], draws.BUSY, slot, instance, m) >= busy_probability)


@kernel
def take_outcomes(air: Air, slot: int, outcomes: Ids) -> int:
    """Move each pending outcome that is due by `slot` into a column of `outcomes`. Returns the number of columns.

    Withheld outcomes and those of sources that have left are discarded. An ACK also updates the generation time that
    the gateway knows, as soon as the feedback delay has passed: reported ages suffer neither jitter nor loss.
    """
    head = air.head[0]
    kept = 0
    count = 0
    for place in range(head["pending_count"]):
        entry = air.pending[place]
        row = row_of(air.sources, entry["id"])
        if row < 0 or air.sources[row]["left"] != FOREVER:
            continue
        if entry["outcome"] == ACK and entry["slot"] < slot - head["delay"]:
            source = air.sources[row]
            source["known_generation_time"] = max(source["known_generation_time"], entry["generation_time"])
        if entry["due"] > slot:
            air.pending[kept] = entry
            kept += 1
        elif not entry["withheld"]:
            outcomes[SLOT_ROW, count] = entry["reported_slot"]
            outcomes[SOURCE_ROW, count] = entry["id"]
            outcomes[OUTCOME_ROW, count] = entry["outcome"]
            outcomes[SAMPLE_AGE_ROW, count] = entry["reported_slot"] - entry["generation_time"]
            outcomes[CHANNEL_TYPE_ROW, count] = entry["channel_type"]
            count += 1
    head["pending_count"] = kept
    return count


@kernel
def reserve_retries(air: Air, slot: int) -> int:
    """Reserve an instance in `slot` for each retransmission that is due, if its type has a free one.

    Returns the number of reservations. It also drops the retries that have no tries left, and those of sources that
    have left, unless they already hold a reservation.
    """
    head = air.head[0]
    kept = 0
    count = 0
    for place in range(head["retry_count"]):
        retry = air.retries[place]
        row = row_of(air.sources, retry["id"])
        if row < 0 or retry["tries_left"] == 0:
            continue
        source = air.sources[row]
        if retry["slot"] == NOT_RESERVED:
            if source["left"] != FOREVER:
                continue
            # A source can send only one sample in a slot.
            if retry["due"] <= slot and source["last_reserved"] != slot:
                _reserve_instance(air, slot, source, retry)
                if retry["slot"] == slot:
                    count += 1
        air.retries[kept] = retry
        kept += 1
    head["retry_count"] = kept
    return count


@inlined
def _reserve_instance(air: Air, slot: int, source: np.void, retry: np.void) -> None:
    """Reserve the first free instance of the retry's channel type in `slot`. Without a free one, nothing changes."""
    m = retry["channel_type"]
    channel_type = air.channel_types[m]
    for instance in range(channel_type["offered"]):
        if air.last_reserved[m, instance] != slot and is_usable(air.head[0], channel_type, slot, m, instance):
            retry["slot"] = slot
            retry["instance"] = instance
            air.last_reserved[m, instance] = slot
            source["last_reserved"] = slot
            return


@kernel
def list_empty(air: Air, slot: int, source_ids: Ids) -> int:
    """Fill `source_ids` with the sources that the report lists as empty, and return their number.

    A source that retransmits in this slot is listed too, because it cannot take a new grant.
    """
    count = 0
    for source in air.sources:
        if source["left"] == FOREVER and (source["last_reserved"] == slot or is_empty(air.head[0], slot, source["id"])):
            source_ids[count] = source["id"]
            count += 1
    return count


@kernel
def list_usable(air: Air, slot: int, usable: Ids) -> int:
    """Fill a column of `usable` with the type and number of each instance that may be granted. Returns how many."""
    count = 0
    for m, channel_type in enumerate(air.channel_types):
        for instance in range(channel_type["offered"]):
            if air.last_reserved[m, instance] != slot and is_usable(air.head[0], channel_type, slot, m, instance):
                usable[0, count] = m
                usable[1, count] = instance
                count += 1
    return count
