"""Grants in flight. Each source has a list of them, newest first, whose entries come from one pool."""

from scheduler.engine.estimators.bursts import discount_of, failure_state_of
from scheduler.engine.estimators.links import expected_success, link_of
from scheduler.engine.estimators.liveness import note_grant
from scheduler.engine.estimators.quality import predict
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import link_grant, seek_grant, take_grant
from scheduler.engine.state.grants import OPEN, Grants
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sources import Sources
from scheduler.jit.instructions import prefetch
from scheduler.jit.kernel import inlined, stage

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
    newer, older = seek_grant(grants, row, time)
    if older == NONE:
        source["oldest"] = time
    if time > source["last"]:
        grants.previous_backoff_starts[row] = links.liveness[row]["backoff_start"]
    head["oldest"], source["last"] = min(head["oldest"], time), max(source["last"], time)
    link_grant(grants, row, newer, entry)
    head["in_flight"] += 1

    grant, liveness = grants.pool[entry], links.liveness[row]
    grant["time"], grant["channel_type"], grant["older"] = time, channel_type, older
    grant["presumed_outcome"], grant["is_learned"], grant["is_confirmed"], grant["regression"] = OPEN, 0, 0, NONE
    grant["failure_state"] = failure_state_of(links, row, channel_type, time)
    grant["success"] = expected_success(sources, links, row, channel_type)
    note_grant(liveness, time, grant["success"])
    if quality.scale[0]["pools"]:
        predict(quality, row, grant, link_of(sources, links, row)[0][channel_type])
    chance = grant["success"] * liveness["reachable"] * discount_of(links, grant["failure_state"], channel_type)
    grant["delivery_probability"] = min(chance, 1.0 - UNSURE)


@inlined
def prefetch_source(sources: Sources, links: Links, grants: Grants, row: int) -> None:
    """Start loading the source's records, which both a grant and its outcome read."""
    prefetch(sources.rows, row)
    prefetch(links.liveness, row)
    prefetch(links.failing, row)
    prefetch(grants.rows, row)


@inlined
def prefetch_link(sources: Sources, links: Links, quality: Quality, grants: Grants, row: int, m: int) -> None:
    """Start loading the rest of what `add_grant` will read."""
    types = links.success.shape[1]
    prefetch(grants.previous_backoff_starts, row)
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
def withdraw_grant(links: Links, grants: Grants, counters: Counters, row: int, time: int) -> None:
    """The MAC did not issue it, so the source has not had its turn. Or the last in line would never get one."""
    source, served = grants.rows[row], grants.rows[row]["served"]
    counters.types[grants.pool[take_grant(grants, row, time)]["channel_type"]]["not_sent"] += 1
    source["served"] = served
    if time == source["last"]:
        source["last"] = served if source["newest"] == NONE else max(served, grants.pool[source["newest"]]["time"])
        links.liveness[row]["backoff_start"] = grants.previous_backoff_starts[row]
