"""What the base station knows when it reports a slot: outcomes, usable instances, and who cannot take a grant."""

import numpy as np

from emulator.radio import draws
from emulator.radio.draws import draw
from emulator.radio.state import FOREVER, Air, row_of
from scheduler.jit.kernel import Ids, inlined, kernel
from scheduler.model.messages import Outcome

ACK, NACK, NOT_SENT = int(Outcome.ACK), int(Outcome.NACK), int(Outcome.NOT_SENT)


@inlined
def is_empty(head: np.void, slot: int, source_id: np.uint64) -> bool:
    chance = head["empty_buffers"]
    return bool(chance > 0.0 and draw(head["seed"], draws.BUFFER, slot, source_id, 0) < chance)


@inlined
def is_usable(head: np.void, channel_type: np.void, slot: int, m: int, instance: int) -> bool:
    if channel_type["out_from"] <= slot < channel_type["out_until"]:
        return False
    chance = head["busy_instances"]
    return bool(chance == 0.0 or draw(head["seed"], draws.BUSY, slot, instance, m) >= chance)


@kernel
def take_outcomes(air: Air, slot: int, outcomes: Ids) -> int:
    """Move what is due by `slot` into the rows of `outcomes`: slot, id, outcome, sample age, type. Returns how many."""
    head, kept, count = air.head[0], 0, 0
    for place in range(head["waiting"]):
        entry = air.waiting[place]
        row = row_of(air.sources, entry["id"])
        if row < 0 or air.sources[row]["left"] != FOREVER:
            continue
        if entry["outcome"] == ACK and entry["slot"] < slot - head["delay"]:
            source = air.sources[row]
            source["known_birth"] = max(source["known_birth"], entry["birth"])
        if entry["due"] > slot:
            air.waiting[kept] = entry
            kept += 1
        elif not entry["withheld"]:
            outcomes[0, count], outcomes[1, count] = entry["named_slot"], entry["id"]
            outcomes[2, count], outcomes[3, count] = entry["outcome"], entry["named_slot"] - entry["birth"]
            outcomes[4, count] = entry["channel_type"]
            count += 1
    head["waiting"] = kept
    return count


@kernel
def reserve_retries(air: Air, slot: int) -> int:
    """Give each retransmission that is due an instance of its type, if one is free. Returns how many got one."""
    head, kept, count = air.head[0], 0, 0
    for place in range(head["retries"]):
        retry = air.retries[place]
        row, m = row_of(air.sources, retry["id"]), retry["channel_type"]
        if row < 0 or retry["tries_left"] == 0 or (retry["slot"] < 0 and air.sources[row]["left"] != FOREVER):
            continue
        source, channel_type = air.sources[row], air.channel_types[m]
        if retry["slot"] < 0 and retry["due"] <= slot and source["last_reserved"] != slot:
            for instance in range(channel_type["offered"]):
                if air.last_reserved[m, instance] != slot and is_usable(head, channel_type, slot, m, instance):
                    retry["slot"], retry["instance"] = slot, instance
                    air.last_reserved[m, instance] = source["last_reserved"] = slot
                    count += 1
                    break
        air.retries[kept] = retry
        kept += 1
    head["retries"] = kept
    return count


@kernel
def list_empty(air: Air, slot: int, source_ids: Ids) -> int:
    """A source that retransmits is listed too, since it cannot take a new grant. Returns how many."""
    count = 0
    for source in air.sources:
        if source["left"] == FOREVER and (source["last_reserved"] == slot or is_empty(air.head[0], slot, source["id"])):
            source_ids[count] = source["id"]
            count += 1
    return count


@kernel
def list_usable(air: Air, slot: int, usable: Ids) -> int:
    """Fill the rows of `usable`: type, instance. Returns how many."""
    count = 0
    for m, channel_type in enumerate(air.channel_types):
        for instance in range(channel_type["offered"]):
            if air.last_reserved[m, instance] != slot and is_usable(air.head[0], channel_type, slot, m, instance):
                usable[0, count], usable[1, count] = m, instance
                count += 1
    return count
