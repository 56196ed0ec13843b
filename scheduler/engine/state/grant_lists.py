"""Each source's list of grants in flight, newest first. The entries of all lists come from one pool."""

import numpy as np

from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grants import HARQ_PROCESSES, Grants
from scheduler.jit.kernel import Ints, inlined, kernel, stage


@inlined
def remember_nack(grants: Grants, row: int, grant: np.void) -> None:
    source = grants.rows[row]
    source["nacks"] = (source["nacks"] + 1) % HARQ_PROCESSES
    grants.nacks[row, source["nacks"]] = grant["time"] << 6 | grant["channel_type"]


@inlined
def find_nack(grants: Grants, row: int, time: int) -> int:
    """The place in `grants.nacks[row]` of the NACK for `time`, or NONE."""
    for place, nack in enumerate(grants.nacks[row]):
        if nack and nack >> 6 == time:
            return place
    return NONE


@inlined
def take_nack(grants: Grants, row: int, place: int) -> int:
    """Forget the NACK that `find_nack` found, and return its channel type."""
    nack, grants.nacks[row, place] = grants.nacks[row, place], 0
    return nack & 63  # type: ignore[no-any-return]


@inlined
def first_nack(grants: Grants, row: int, made: int, time: int) -> int:
    """When a sample from `made` that got through at `time` was first sent in vain; else `time`."""
    for nack in grants.nacks[row]:
        if nack and made <= nack >> 6 < time:
            time = nack >> 6
    return time


@inlined
def take_grant(grants: Grants, row: int, time: int) -> int:
    """Remove the source's grant for `time`. Returns NONE or its pool entry, which is good until the next grant."""
    newer, entry = seek_grant(grants, row, time)
    if entry == NONE or grants.pool[entry]["time"] != time:
        return NONE
    link_grant(grants, row, newer, grants.pool[entry]["older"])
    _release(grants, entry)
    grants.rows[row]["served"] = max(grants.rows[row]["served"], time)
    return entry


@inlined
def find_grant(grants: Grants, row: int, time: int) -> int:
    """The pool entry of the source's grant for `time`, or NONE."""
    entry = seek_grant(grants, row, time)[1]
    return entry if entry != NONE and grants.pool[entry]["time"] == time else NONE


@inlined
def newest_before(grants: Grants, row: int, time: int) -> int:
    """The pool entry of the source's newest grant before `time`, or NONE."""
    return seek_grant(grants, row, time - 1)[1]


@stage
def expire(grants: Grants, counters: Counters, count: int, now: int, horizon: int) -> None:
    """Give up on every grant before `horizon`."""
    head = grants.head[0]
    if head["oldest"] >= horizon:
        return
    oldest = now
    for row in range(count):
        source = grants.rows[row]
        if (source["newest"] != NONE) & (source["oldest"] < horizon):
            expire_grants(grants, counters, row, horizon)
        oldest = min(oldest, source["oldest"] if source["newest"] != NONE else oldest)
    head["oldest"] = oldest


@inlined
def expire_grants(grants: Grants, counters: Counters, row: int, time: int) -> None:
    """Give up on the source's grants before `time`."""
    newer, entry = seek_grant(grants, row, time - 1)
    link_grant(grants, row, newer, NONE)
    if newer != NONE:
        grants.rows[row]["oldest"] = grants.pool[newer]["time"]
    if entry != NONE:
        grants.rows[row]["served"] = max(grants.rows[row]["served"], grants.pool[entry]["time"])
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
def seek_grant(grants: Grants, row: int, time: int) -> tuple[int, int]:
    """The last entry after `time` and the first at or before it; either may be NONE."""
    newer, entry = NONE, int(np.int64(grants.rows[row]["newest"]))
    while entry != NONE and grants.pool[entry]["time"] > time:
        newer, entry = entry, int(np.int64(grants.pool[entry]["older"]))
    return newer, entry


@inlined
def link_grant(grants: Grants, row: int, newer: int, entry: int) -> None:
    if newer == NONE:
        grants.rows[row]["newest"] = entry
    else:
        grants.pool[newer]["older"] = entry


@inlined
def _release(grants: Grants, entry: int) -> None:
    head = grants.head[0]
    grants.pool[entry]["older"], head["free"] = head["free"], entry
    head["in_flight"] -= 1
