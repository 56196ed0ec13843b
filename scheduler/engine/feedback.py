"""The stages of a slot that take in what a report says about the past."""

import numpy as np

from scheduler.engine.bursts import observe_run
from scheduler.engine.grants import add_grant, expire_grants, newest_before, take_grant
from scheduler.engine.links import expected_success, observe, revive
from scheduler.engine.sources import find_source, home_bucket
from scheduler.engine.state import LONG_AGO, NONE, Counters, Grants, Links, Sources
from scheduler.messages import Columns, Outcome
from scheduler.solver.instructions import prefetch
from scheduler.solver.kernel import Records, inlined, kernel

ACK, NACK, NOT_SENT = int(Outcome.ACK), int(Outcome.NACK), int(Outcome.NOT_SENT)
# Greater ages count as this one, the last that a float tells from its neighbour.
OLDEST = 2**53
# A longer skip counts as this one, 35 years of 1 ms slots, so that the cell's clock cannot overflow.
_LONGEST_SKIP = 2**40
_AHEAD = 6  # outcomes, which take about as long as a fetch from memory


@inlined
def slots_between(earlier: np.uint64, later: np.uint64) -> int:
    return np.int64(min(later - earlier, np.uint64(_LONGEST_SKIP)))  # type: ignore[return-value]


@kernel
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


@kernel
def apply_substitutions(
    sources: Sources, links: Links, grants: Grants, counters: Counters, now: int, report: Columns
) -> None:
    """Withdraw the grants of each substituted slot, and put in flight what the gateway sent instead."""
    for slot in report.substituted_slots:
        counters.cell[0]["substituted_slots"] += 1
        lag = slots_between(slot, report.slot)
        for row in range(sources.head[0]["count"] if lag <= grants.head[0]["expiry"] else 0):
            entry = take_grant(grants, row, now - lag)
            if entry != NONE:
                counters.types[grants.pool[entry]["channel_type"]]["not_sent"] += 1
    stop = 0
    for slot, count in zip(report.substituted_slots, report.substitute_source_counts):  # noqa: B905
        lag, first, stop = slots_between(slot, report.slot), stop, stop + int(np.int64(count))
        for place in range(first, stop if lag <= grants.head[0]["expiry"] else first):
            row = find_source(sources, report.substitute_source_ids[place])
            if row != NONE:
                sent_on = np.int64(report.substitute_channel_types[place])
                add_grant(sources, links, grants, counters, row, now - lag, sent_on)  # type: ignore[arg-type]
                counters.types[sent_on]["grants"] += 1


@kernel
def apply_outcomes(
    sources: Sources, samples: Records, links: Links, grants: Grants, counters: Counters, now: int, report: Columns
) -> None:
    head = grants.head[0]
    for place, slot in enumerate(report.outcome_slots):
        head["hears_outcomes"] = 1
        _fetch_ahead(sources, samples, links, grants, report, place)
        if slot < report.slot and report.slot - slot > np.uint64(head["expiry"]):
            counters.cell[0]["expired_outcomes"] += 1
            continue
        row = find_source(sources, report.outcome_source_ids[place])
        time = now - slots_between(slot, report.slot)
        entry = take_grant(grants, row, time) if row != NONE and slot < report.slot else NONE
        if entry == NONE:
            counters.cell[0]["stray_outcomes"] += 1
            continue
        outcome = np.int64(report.outcomes[place])
        if outcome == NOT_SENT:
            counters.types[grants.pool[entry]["channel_type"]]["not_sent"] += 1
            continue
        _count(sources, links, grants, counters, now, row, grants.pool[entry], outcome == ACK)
        if outcome == ACK:
            _credit(samples[row], time, _clipped(report.sample_ages[place]) if len(report.sample_ages) else 0)


@inlined
def _fetch_ahead(sources: Sources, samples: Records, links: Links, grants: Grants, report: Columns, place: int) -> None:
    """A large cell does not fit the cache, and each outcome would wait for its bucket, then for its source."""
    if place + 2 * _AHEAD < len(report.outcomes):
        prefetch(sources.buckets, home_bucket(sources, report.outcome_source_ids[place + 2 * _AHEAD]))
        likely_row = sources.buckets[home_bucket(sources, report.outcome_source_ids[place + _AHEAD])]
        prefetch(sources.rows, likely_row)
        prefetch(samples, likely_row)
        prefetch(links.rows, likely_row)
        prefetch(grants.rows, likely_row)
        first_run = likely_row * links.runs.shape[1] * (report.outcomes[place + _AHEAD] == NACK)
        prefetch(links.runs, first_run)
        prefetch(links.runs, first_run + links.runs.shape[1] - 1)


@inlined
def _credit(source: np.void, time: int, sample_age: int) -> None:
    # A fifth of each: steady for samples of random age, and quick to see a change. The cap bounds one freak's effect.
    typical = source["sample_age"] + 0.2 * (min(sample_age, 4.0 * source["sample_age"] + 64.0) - source["sample_age"])
    source["sample_age"] = typical if typical > 0.01 else 0.0
    # Before `known`, a reported age has had the last word.
    if time >= source["known"]:
        source["birth"] = max(source["birth"], time - sample_age)
        source["last_ack"] = max(source["last_ack"], time)


@kernel
def apply_ages(
    sources: Sources, samples: Records, links: Links, grants: Grants, counters: Counters, now: int, report: Columns
) -> None:
    time = now - slots_between(report.ages_slot[0], report.slot) if len(report.ages_slot) else now
    for place, source_id in enumerate(report.age_source_ids):
        row = find_source(sources, source_id)
        if row == NONE or time < samples[row]["known"]:
            continue
        source = samples[row]
        birth = time - _clipped(report.ages[place])
        if not grants.head[0]["hears_outcomes"]:
            _infer_outcomes(sources, links, grants, counters, now, row, time, birth, birth > source["birth"])
        if birth > source["birth"]:
            revive(links, now, row)
        # An ACK for a later transmission is newer than the report.
        source["birth"] = max(birth, source["birth"]) if source["last_ack"] >= time else birth
        source["known"] = time


@inlined
def _infer_outcomes(
    sources: Sources,
    links: Links,
    grants: Grants,
    counters: Counters,
    now: int,
    row: int,
    time: int,
    birth: int,
    fresher: bool,
) -> None:
    """For a gateway that reports ages alone: close the grants before `time` with what the age says of them."""
    while True:
        entry = newest_before(grants, row, time)
        if entry == NONE:
            return
        grant = grants.pool[entry]
        sent, older = grant["time"], grant["older"]
        take_grant(grants, row, sent)
        if fresher and sent < birth:
            # A later delivery hides this one's outcome.
            counters.types[grant["channel_type"]]["expired"] += 1
        else:
            # The first grant since the sample was made is taken to have carried it.
            carried = fresher and (older == NONE or grants.pool[older]["time"] < birth)
            _count(sources, links, grants, counters, now, row, grant, carried)


@kernel
def _count(
    sources: Sources,
    links: Links,
    grants: Grants,
    counters: Counters,
    now: int,
    row: int,
    grant: np.void,
    delivered: bool,
) -> None:
    head, time, channel_type = grants.head[0], grant["time"], int(grant["channel_type"])
    # Follows the last hundred outcomes or so. The floor keeps it out of the slow subnormal range.
    head["delay"] = max(0.99 * head["delay"] + 0.01 * (now - 1 - time), 1e-3)
    counters.types[channel_type]["ack"] += delivered
    counters.types[channel_type]["nack"] += not delivered
    if links.rows[row]["dead_since"] == LONG_AGO:
        observe_run(links, row, grant, expected_success(sources, links, row, channel_type), delivered)
    observe(sources, links, now, row, channel_type, delivered)


@inlined
def _clipped(age: np.uint64) -> int:
    return np.int64(min(age, np.uint64(OLDEST)))  # type: ignore[return-value]
