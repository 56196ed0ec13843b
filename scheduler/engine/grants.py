"""Grants in flight. Each source has a list of them, newest first, whose entries come from one pool."""

from scheduler.engine.bursts import discount_of, situation_of
from scheduler.engine.links import expected_success
from scheduler.engine.state import NONE, Counters, Grants, Links, Sources
from scheduler.solver.kernel import Ints, inlined, kernel


@inlined
def add_grant(
    sources: Sources, links: Links, grants: Grants, counters: Counters, row: int, time: int, channel_type: int
) -> None:
    head, source = grants.head[0], grants.rows[row]
    entry = head["free"]
    if entry != NONE:
        head["free"] = grants.pool[entry]["older"]
    elif head["used"] < len(grants.pool):
        entry = head["used"]
        head["used"] += 1
    else:
        # Only grants beyond capacity can exhaust the pool: the relaxed policy's, or an impossible substitution.
        counters.types[channel_type]["expired"] += 1
        return
    newer, older = _seek(grants, row, time)
    grant = grants.pool[entry]
    grant["time"], grant["channel_type"], grant["older"] = time, channel_type, older
    grant["situation"] = situation_of(links, row, channel_type, time)
    grant["success"] = expected_success(sources, links, row, channel_type) * discount_of(links, grant["situation"])
    if older == NONE:
        source["oldest"] = time
    head["oldest"] = min(head["oldest"], time)
    _link(grants, row, newer, entry)
    source["last"] = max(source["last"], time)
    head["in_flight"] += 1


@inlined
def take_grant(grants: Grants, row: int, time: int) -> int:
    """Remove the source's grant for `time`. Returns NONE or its pool entry, which is good until the next grant."""
    newer, entry = _seek(grants, row, time)
    if entry == NONE or grants.pool[entry]["time"] != time:
        return NONE
    _link(grants, row, newer, grants.pool[entry]["older"])
    _release(grants, entry)
    return entry


@inlined
def newest_before(grants: Grants, row: int, time: int) -> int:
    """The pool entry of the source's newest grant before `time`, or NONE."""
    return _seek(grants, row, time - 1)[1]


@inlined
def expire_grants(grants: Grants, counters: Counters, row: int, time: int) -> None:
    """Give up on the source's grants before `time`."""
    newer, entry = _seek(grants, row, time - 1)
    _link(grants, row, newer, NONE)
    if newer != NONE:
        grants.rows[row]["oldest"] = grants.pool[newer]["time"]
    _drop(grants, counters, entry)


@kernel
def drop_grant_lists(grants: Grants, counters: Counters, newest: Ints) -> None:
    """Give up on whole lists, which no source may still point to."""
    for entry in newest:
        _drop(grants, counters, entry)


@inlined
def _drop(grants: Grants, counters: Counters, entry: int) -> None:
    while entry != NONE:
        older = grants.pool[entry]["older"]
        counters.types[grants.pool[entry]["channel_type"]]["expired"] += 1
        _release(grants, entry)
        entry = older


@inlined
def _seek(grants: Grants, row: int, time: int) -> tuple[int, int]:
    """The last entry after `time` and the first at or before it; either may be NONE."""
    newer, entry = NONE, int(grants.rows[row]["newest"])
    while entry != NONE and grants.pool[entry]["time"] > time:
        newer, entry = entry, int(grants.pool[entry]["older"])
    return newer, entry


@inlined
def _link(grants: Grants, row: int, newer: int, entry: int) -> None:
    if newer == NONE:
        grants.rows[row]["newest"] = entry
    else:
        grants.pool[newer]["older"] = entry


@inlined
def _release(grants: Grants, entry: int) -> None:
    head = grants.head[0]
    grants.pool[entry]["older"], head["free"] = head["free"], entry
    head["in_flight"] -= 1
