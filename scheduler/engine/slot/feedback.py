"""The stages of a slot that hand what a report says of the past to the beliefs: substitutions, outcomes, quality."""

import numpy as np

from scheduler.engine.beliefs.links import (
    end_run,
    expected_success,
    is_dead,
    link_of,
    observe,
    proven_success,
    start_link,
)
from scheduler.engine.beliefs.outages import (
    count_delivery,
    is_sleeper,
    note_failure,
    note_rebound,
    note_success,
    was_outage,
)
from scheduler.engine.beliefs.quality import learn_meaning, note_measurements
from scheduler.engine.beliefs.samples import (
    note_delivery,
    note_empty,
    note_not_sent,
    note_refusal,
    note_sent,
    note_untimed_delivery,
)
from scheduler.engine.slot.grants import (
    add_foreign_grant,
    find_nack,
    first_nack,
    prefetch_source,
    remember_nack,
    take_grant,
    take_nack,
)
from scheduler.engine.state.arrays import (
    DELIVERED,
    FRUITLESS,
    NONE,
    Counters,
    Grants,
    Links,
    Quality,
    Samples,
    Sources,
)
from scheduler.engine.state.sources import find_source, home_bucket, likely_row
from scheduler.limits import LONGEST_SKIP, OLDEST_AGE
from scheduler.messages import Columns, Outcome
from scheduler.policies.allocation import scramble
from scheduler.solver.instructions import prefetch, prefetch_row
from scheduler.solver.kernel import Ids, inlined, stage

ACK, NACK, NOT_SENT = int(Outcome.ACK), int(Outcome.NACK), int(Outcome.NOT_SENT)
_AHEAD = 16  # outcomes whose sources are fetched from memory together
_RECOVERY_STEP, _SUREST_RECOVERY = 0.1, 0.95
# A new grant beats waiting for a retransmission, until the chance that all of those fail is as small as this.
_SURELY_RECOVERED = 0.01
_DOUBT = 8  # deliveries that its ages must show in time before they are trusted again


@inlined
def slots_between(earlier: np.uint64, later: np.uint64) -> int:
    return np.int64(min(later - earlier, np.uint64(LONGEST_SKIP)))  # type: ignore[return-value]


@stage
def apply_substitutions(
    sources: Sources,
    samples: Samples,
    links: Links,
    quality: Quality,
    grants: Grants,
    counters: Counters,
    now: int,
    report: Columns,
) -> None:
    """Withdraw the grants of each substituted slot, and put in flight what the gateway sent instead."""
    stop = 0
    for substitution, slot in enumerate(report.substituted_slots):
        counters.cell[0]["substituted_slots"] += 1
        time, first = now - slots_between(slot, report.slot), stop
        stop += int(np.int64(report.substitute_source_counts[substitution]))
        if now - time > grants.head[0]["expiry"]:
            continue
        for row in range(sources.head[0]["count"]):
            entry = take_grant(grants, row, time)
            if entry != NONE:
                counters.types[grants.pool[entry]["channel_type"]]["not_sent"] += 1
        for place in range(first, stop):
            row = find_source(sources, report.substitute_source_ids[place])
            if row != NONE:
                m = int(np.int64(report.substitute_channel_types[place]))
                add_foreign_grant(sources, samples, links, quality, grants, counters, row, time, m)


@stage
def apply_outcomes(
    sources: Sources,
    samples: Samples,
    links: Links,
    quality: Quality,
    grants: Grants,
    counters: Counters,
    now: int,
    report: Columns,
) -> None:
    head, longest, typed = grants.head[0], NONE, len(report.outcome_channel_types) > 0
    for place, slot in enumerate(report.outcome_slots):
        if place % _AHEAD == 0:
            _fetch_ahead(sources, samples, links, grants, report.outcome_source_ids[place : place + _AHEAD])
        row, outcome = find_source(sources, report.outcome_source_ids[place]), np.int64(report.outcomes[place])
        time = now - slots_between(slot, report.slot)
        if slot < report.slot and now - time > head["expiry"]:
            counters.cell[0]["expired_outcomes"] += 1
            continue
        if row == NONE or slot >= report.slot:
            counters.cell[0]["stray_outcomes"] += 1
            continue
        entry, timed = take_grant(grants, row, time), len(report.sample_ages) > 0
        made, filled = time - clipped_age(report.sample_ages[place]) if timed else time, time
        if entry != NONE:
            longest = max(longest, now - 1 - time)
            time_feedback(head, now, time)
        elif outcome == ACK and _recover(sources, links, grants, now, row, time):
            _credit(samples, row, time, filled, made, timed)
            continue
        elif typed and time != samples.habits[row]["last_ack"] and find_nack(grants, row, time) == NONE:
            m = int(np.int64(report.outcome_channel_types[place]))
            add_foreign_grant(sources, samples, links, quality, grants, counters, row, time, m)
            entry, filled = take_grant(grants, row, time), first_nack(grants, row, made, time)
        if entry == NONE:
            counters.cell[0]["stray_outcomes"] += 1
            continue

        grant, source = grants.pool[entry], grants.rows[row]
        if typed and np.int64(report.outcome_channel_types[place]) != grant["channel_type"]:
            # The MAC moved it, so what was expected of it no longer holds.
            counters.types[grant["channel_type"]]["not_sent"] += 1
            m = int(np.int64(report.outcome_channel_types[place]))
            add_foreign_grant(sources, samples, links, quality, grants, counters, row, time, m)
            grant = grants.pool[take_grant(grants, row, time)]
        head["heard_until"], source["unanswered"] = max(head["heard_until"], time), 0
        head["nack_share"] = max(0.998 * head["nack_share"] + 0.002 * (outcome == NACK), 1e-9)
        head["lost_share"] = max(0.998 * head["lost_share"], 1e-9)
        if grant["verdict"] == FRUITLESS and outcome != NACK:
            source["doubt"] = _DOUBT
        if outcome == NOT_SENT:
            counters.types[grant["channel_type"]]["not_sent"] += 1
            counters.cell[0]["empty_grants"] += note_not_sent(samples, row, time)
            continue
        counters.types[grant["channel_type"]]["ack"] += outcome == ACK
        counters.types[grant["channel_type"]]["nack"] += outcome == NACK
        if not grant["judged"] or (grant["verdict"] == DELIVERED) != (outcome == ACK):
            learn_link(sources, links, quality, now, row, grant, outcome == ACK)
        if outcome == ACK:
            counters.cell[0]["empty_grants"] += not _credit(samples, row, time, filled, made, timed)
        else:
            note_refusal(samples, row, time)
            remember_nack(grants, row, grant)
            link = links.rows[row]
            if link["recovers"] > 0.0 and (1.0 - link["recovers"]) ** link["failures"] < _SURELY_RECOVERED:
                note_empty(samples, row, time, False)
            link["recovers"] *= (1.0 - _RECOVERY_STEP) * (link["recovers"] > 1e-3)
    if longest != NONE:
        # It rises by steps, so that one stall of the gateway does not pass for the rule.
        most = 1.5 * head["longest_delay"] + 2.0 if head["hears_outcomes"] else np.inf
        head["longest_delay"] = max(0.998 * head["longest_delay"], min(longest, most), 1e-3)
        head["hears_outcomes"] = 1


@inlined
def _fetch_ahead(sources: Sources, samples: Samples, links: Links, grants: Grants, source_ids: Ids) -> None:
    """A large cell does not fit the cache, and each outcome would wait for its bucket, then for its source."""
    for source_id in source_ids:
        prefetch(sources.buckets, home_bucket(sources, source_id))
    for source_id in source_ids:
        prefetch_source(sources, samples, links, grants, likely_row(sources, source_id))
    for source_id in source_ids:
        row = likely_row(sources, source_id)
        if row != NONE and grants.rows[row]["newest"] != NONE:
            m, types = grants.pool[grants.rows[row]["newest"]]["channel_type"], links.runs.shape[1]
            prefetch(links.evidence, sources.rows[row]["group"] * types + m)
            prefetch(links.evidence, (len(sources.groups) + row) * types + m)
            if links.rows[row]["own"]:
                prefetch(links.success, (len(sources.groups) + row) * types + m)
            if samples.habits[row]["times"]:
                prefetch_row(samples.times, row)


@inlined
def time_feedback(head: np.void, now: int, time: int) -> None:
    # Follows the last hundred outcomes or so. The floor keeps it out of the slow subnormal range.
    head["delay"] = max(0.99 * head["delay"] + 0.01 * (now - 1 - time), 1e-3)


@inlined
def _credit(samples: Samples, row: int, time: int, filled: int, made: int, timed: bool) -> bool:
    """Take in an ACK. `filled` is when its packet was first sent. Returns whether the grant found something."""
    sample, habit = samples.rows[row], samples.habits[row]
    repeated = made <= habit["made"] and filled > habit["sent"]
    # Before `known`, a reported age has had the last word.
    if time >= habit["known"]:
        sample["birth"], sample["settled"] = max(sample["birth"], made), max(sample["settled"], time)
    note_sent(habit)
    if timed:
        note_delivery(samples, row, filled, made)
    else:
        note_untimed_delivery(samples, row, time)
    habit["last_ack"] = max(habit["last_ack"], time)
    return not repeated


@inlined
def _recover(sources: Sources, links: Links, grants: Grants, now: int, row: int, time: int) -> bool:
    """Take in an ACK that follows a NACK. Returns False if there was no such NACK."""
    place, source = find_nack(grants, row, time), links.rows[row]
    if place == NONE:
        return False
    m = take_nack(grants, row, place)
    source["recovers"] = min(source["recovers"] + _RECOVERY_STEP, _SUREST_RECOVERY)
    # Its failures so far were counted before we knew that they would be made up for.
    end_run(sources, links, row, m, is_dead(source))
    note_success(links, row, m, now)
    return True


@inlined
def learn_link(
    sources: Sources, links: Links, quality: Quality, now: int, row: int, grant: np.void, delivered: bool
) -> None:
    source, link, m = links.rows[row], link_of(sources, links, row), int(np.int64(grant["channel_type"]))
    on_failed_type = links.head[0]["failed_types"] >> m & 1
    if grant["range"] != NONE and not is_dead(source) and not on_failed_type:
        learn_meaning(quality, grant, expected_success(sources, links, link, m), delivered)
    if source["rebounds"] and note_rebound(source, grant["success"], delivered):
        # What it has learned so far took its outages for failures.
        start_link(sources, links, row)
    ends_run, seed = source["failures"] > 0, grant["time"] * 2**20 + row
    if delivered:
        count_delivery(links, row, grant)
        # Without a failure there is only the question whether it is better than its group, which can wait.
        if ends_run or (not source["own"] and scramble(-seed) % 8 == 0):
            end_run(sources, links, row, m, was_outage(source))
        note_success(links, row, m, now)
    else:
        proven = proven_success(sources, links, row, m, is_sleeper(source))
        note_failure(
            links, row, grant, min(proven, max(grant["success"], 0.02)) if grant["range"] != NONE else proven, now
        )
    if delivered or not on_failed_type:
        observe(sources, links, row, m, 1.0 if delivered else np.float64(source["recovers"]), ends_run, seed)


@stage
def apply_quality(
    sources: Sources, quality: Quality, counters: Counters, now: int, heard_until: int, report: Columns
) -> None:
    time = now - slots_between(report.quality_slot[0], report.slot) if len(report.quality_slot) else heard_until
    taken = note_measurements(sources, quality, time, report.quality_source_ids, report.quality)
    counters.cell[0]["measurements"] += taken


@inlined
def clipped_age(age: np.uint64) -> int:
    return np.int64(min(age, np.uint64(OLDEST_AGE)))  # type: ignore[return-value]
