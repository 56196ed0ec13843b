"""Grants in flight. Each source has a list of them, newest first, whose entries come from one pool."""

import numpy as np

from scheduler.engine.beliefs.bursts import discount_of, situation_of
from scheduler.engine.beliefs.life import note_grant
from scheduler.engine.beliefs.links import expected_success, link_of
from scheduler.engine.beliefs.quality import predict
from scheduler.engine.state.arrays import HARQ_PROCESSES, NONE, OPEN, Counters, Grants, Links, Quality, Sources
from scheduler.solver.instructions import prefetch
from scheduler.solver.kernel import Ints, inlined, kernel, stage

# The MAC may yet drop a grant in flight, so this share of the wait stays. Or a source that is granted anew before each
# withdrawal arrives would be last in line for good.
UNSURE = 0.001


@inlined
def add_grant(
    sources: Sources,
    links: Links,
    quality: Quality,
    grants: Grants,
    counters: Counters,
    row: int,
    time: int,
    channel_type: int,
) -> None:
    """Put a grant in flight, with all that is expected of it."""
    head, source = grants.head[0], grants.rows[row]
    counters.types[channel_type]["grants"] += 1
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
    if older == NONE:
        source["oldest"] = time
    if time > source["last"]:
        grants.undo[row] = links.lives[row]["spent"]
    head["oldest"], source["last"] = min(head["oldest"], time), max(source["last"], time)
    _link(grants, row, newer, entry)
    head["in_flight"] += 1

    grant, life = grants.pool[entry], links.lives[row]
    grant["time"], grant["channel_type"], grant["older"] = time, channel_type, older
    grant["verdict"], grant["judged"], grant["kept"], grant["range"] = OPEN, 0, 0, NONE
    grant["situation"] = situation_of(links, row, channel_type, time)
    grant["success"] = expected_success(sources, links, row, channel_type)
    note_grant(life, time, grant["success"])
    if quality.scale[0]["pools"]:
        predict(quality, row, grant, link_of(sources, links, row)[0][channel_type])
    chance = grant["success"] * life["reach"] * discount_of(links, grant["situation"], channel_type)
    grant["delivers"] = min(chance, 1.0 - UNSURE)


@inlined
def prefetch_source(sources: Sources, links: Links, grants: Grants, row: int) -> None:
    """Start loading the source's records, which both a grant and its outcome read."""
    prefetch(sources.rows, row)
    prefetch(links.lives, row)
    prefetch(links.failing, row)
    prefetch(grants.rows, row)


@inlined
def prefetch_link(sources: Sources, links: Links, quality: Quality, grants: Grants, row: int, m: int) -> None:
    """Start loading the rest of what `add_grant` will read."""
    types = links.success.shape[1]
    prefetch(grants.undo, row)
    # Without a branch: a source that has no run there fetches entry 0 instead.
    prefetch(links.runs, (links.failing[row] >> m & 1) * (row * types + m))
    prefetch(link_of(sources, links, row)[1], m)
    if quality.scale[0]["pools"]:
        prefetch(quality.values, row * types + m)
        prefetch(quality.lags, row * types + m)


@stage
def add_foreign_grant(
    sources: Sources,
    links: Links,
    quality: Quality,
    grants: Grants,
    counters: Counters,
    row: int,
    time: int,
    channel_type: int,
) -> None:
    """One that the gateway made. These are rare, so one compiled copy serves all who add them."""
    add_grant(sources, links, quality, grants, counters, row, time, channel_type)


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
    newer, entry = _seek(grants, row, time)
    if entry == NONE or grants.pool[entry]["time"] != time:
        return NONE
    _link(grants, row, newer, grants.pool[entry]["older"])
    _release(grants, entry)
    grants.rows[row]["served"] = max(grants.rows[row]["served"], time)
    return entry


@inlined
def find_grant(grants: Grants, row: int, time: int) -> int:
    """The pool entry of the source's grant for `time`, or NONE."""
    entry = _seek(grants, row, time)[1]
    return entry if entry != NONE and grants.pool[entry]["time"] == time else NONE


@inlined
def withdraw_grant(links: Links, grants: Grants, counters: Counters, row: int, time: int) -> None:
    """The MAC did not issue it, so the source has not had its turn. Or the last in line would never get one."""
    source, served = grants.rows[row], grants.rows[row]["served"]
    counters.types[grants.pool[take_grant(grants, row, time)]["channel_type"]]["not_sent"] += 1
    source["served"] = served
    if time == source["last"]:
        source["last"] = served if source["newest"] == NONE else max(served, grants.pool[source["newest"]]["time"])
        links.lives[row]["spent"] = grants.undo[row]


@inlined
def newest_before(grants: Grants, row: int, time: int) -> int:
    """The pool entry of the source's newest grant before `time`, or NONE."""
    return _seek(grants, row, time - 1)[1]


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
    newer, entry = _seek(grants, row, time - 1)
    _link(grants, row, newer, NONE)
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
def _seek(grants: Grants, row: int, time: int) -> tuple[int, int]:
    """The last entry after `time` and the first at or before it; either may be NONE."""
    newer, entry = NONE, int(np.int64(grants.rows[row]["newest"]))
    while entry != NONE and grants.pool[entry]["time"] > time:
        newer, entry = entry, int(np.int64(grants.pool[entry]["older"]))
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
