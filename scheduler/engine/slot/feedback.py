"""The stages of a slot that hand what a report says of the past to the beliefs: substitutions, outcomes, quality."""

import numpy as np

from scheduler.engine.estimators import liveness, timestamps
from scheduler.engine.estimators.age_reduction import note_not_sent, note_sent
from scheduler.engine.estimators.links import TINY, link_of
from scheduler.engine.estimators.quality import note_measurements
from scheduler.engine.limits.stages import note_empty_after_silence, note_fresher_sample
from scheduler.engine.slot.grants import add_foreign_grant, prefetch_source, withdraw_grant
from scheduler.engine.slot.learning import learn_link, learn_recovery
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import find_grant, find_nack, first_nack, remember_nack, take_grant, take_nack
from scheduler.engine.state.grants import DELIVERED, UNDELIVERED, Grants
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.source_index import find_source, home_bucket, likely_row
from scheduler.engine.state.sources import Sources
from scheduler.jit.instructions import prefetch, prefetch_row
from scheduler.jit.kernel import inlined, stage
from scheduler.model.messages import Columns, Outcome
from scheduler.model.size_limits import LONGEST_SKIP, OLDEST_AGE

ACK, NACK, NOT_SENT = int(Outcome.ACK), int(Outcome.NACK), int(Outcome.NOT_SENT)
_AHEAD = 6  # outcomes, which take about as long as a fetch from memory
_LAGGING = 8  # deliveries that its ages must show in time before they are trusted again
FEEDBACK_STEP = 0.002  # by which each outcome moves what we know of the gateway's habits
_HARDLY_ANY_NACKS = 0.001  # of the outcomes: no radio fails so rarely, so the gateway leaves them out
_DELAY_STEP = 0.01  # faster, since each bid with a grant in flight depends on the delay
_DELAY_GROWTH = 1.5  # the most for each report, so that one stall of the gateway does not pass for the rule


@inlined
def slots_between(earlier: np.uint64, later: np.uint64) -> int:
    return np.int64(min(later - earlier, np.uint64(LONGEST_SKIP)))  # type: ignore[return-value]


@stage
def apply_substitutions(
    sources: Sources, links: Links, quality: Quality, grants: Grants, counters: Counters, now: int, report: Columns
) -> None:
    """Withdraw the grants that the gateway did not issue, and put in flight what it sent instead."""
    stop, in_time = 0, report.substituted_in_time
    for substitution, slot in enumerate(report.substituted_slots):
        counters.cell[0]["substituted_slots"] += 1
        counters.cell[0]["late_slots"] += len(in_time) == 0 or in_time[substitution] == 0
        time, first = now - slots_between(slot, report.slot), stop
        stop += int(np.int64(report.substitute_source_counts[substitution]))
        if now - time > grants.head[0]["expiry"]:
            continue
        for place in range(first, stop):
            row = find_source(sources, report.substitute_source_ids[place])
            entry = NONE if row == NONE else find_grant(grants, row, time)
            if entry != NONE:
                grant = grants.pool[entry]
                grant["is_confirmed"] = grant["channel_type"] == np.int64(report.substitute_channel_types[place])
        for row in range(sources.head[0]["count"]):
            entry = find_grant(grants, row, time)
            if entry != NONE and grants.pool[entry]["is_confirmed"]:
                grants.pool[entry]["is_confirmed"] = 0
            elif entry != NONE:
                withdraw_grant(links, grants, counters, row, time)
        for place in range(first, stop):
            row = find_source(sources, report.substitute_source_ids[place])
            if row != NONE and find_grant(grants, row, time) == NONE:
                m = int(np.int64(report.substitute_channel_types[place]))
                add_foreign_grant(sources, links, quality, grants, counters, row, time, m)


@stage
def apply_outcomes(
    sources: Sources,
    samples: Samples,
    links: Links,
    quality: Quality,
    grants: Grants,
    limits: Limits,
    counters: Counters,
    now: int,
    report: Columns,
) -> None:
    head, longest, typed = grants.head[0], NONE, len(report.outcome_channel_types) > 0
    for place in range(-3 * _AHEAD, len(report.outcomes)):
        _fetch_ahead(sources, samples, links, grants, report, place)
        if place < 0:
            continue
        slot = report.outcome_slots[place]
        row, outcome = find_source(sources, report.outcome_source_ids[place]), np.int64(report.outcomes[place])
        time = now - slots_between(slot, report.slot)
        if slot < report.slot and now - time > head["expiry"]:
            counters.cell[0]["expired_outcomes"] += 1
            continue
        if row == NONE or slot >= report.slot:
            counters.cell[0]["stray_outcomes"] += 1
            continue
        if outcome == NOT_SENT and grants.rows[row]["unanswered"] and limits.head[0]["count"]:
            note_empty_after_silence(sources, samples, links, grants, limits, row, time)
        entry, timed = take_grant(grants, row, time), len(report.sample_ages) > 0
        made, filled = time - clipped_age(report.sample_ages[place]) if timed else time, time
        if outcome == ACK and limits.head[0]["count"]:
            delivered = _delivery_time(grants, row, time, now, entry != NONE)
            note_fresher_sample(sources, samples, links, grants, limits, row, delivered, made)
        if entry != NONE:
            longest = max(longest, now - 1 - time)
            time_feedback(head, now, time)
        elif outcome == ACK and _recover(sources, links, grants, row, time):
            _credit(sources, samples, row, time, filled, made, timed)
            continue
        elif typed and time != samples.traffic_models[row]["last_ack"] and find_nack(grants, row, time) == NONE:
            m = int(np.int64(report.outcome_channel_types[place]))
            add_foreign_grant(sources, links, quality, grants, counters, row, time, m)
            entry, filled = take_grant(grants, row, time), first_nack(grants, row, made, time)
        if entry == NONE:
            counters.cell[0]["stray_outcomes"] += 1
            continue

        grant, source = grants.pool[entry], grants.rows[row]
        if typed and np.int64(report.outcome_channel_types[place]) != grant["channel_type"]:
            # The MAC moved it, so what was expected of it no longer holds.
            counters.types[grant["channel_type"]]["not_sent"] += 1
            m = int(np.int64(report.outcome_channel_types[place]))
            add_foreign_grant(sources, links, quality, grants, counters, row, time, m)
            grant = grants.pool[take_grant(grants, row, time)]
        head["heard_until"], source["unanswered"] = max(head["heard_until"], time), 0
        head["nack_share"] = max(head["nack_share"] + FEEDBACK_STEP * ((outcome == NACK) - head["nack_share"]), TINY)
        head["lost_share"] = max((1.0 - FEEDBACK_STEP) * head["lost_share"], TINY)
        if grant["presumed_outcome"] == UNDELIVERED and outcome != NACK:
            source["lagging"] = _LAGGING
        if outcome == NOT_SENT:
            counters.types[grant["channel_type"]]["not_sent"] += 1
            counters.cell[0]["empty_grants"] += note_not_sent(
                samples.rows[row], samples.traffic_models[row], sources.groups[sources.rows[row]["group"]], time
            )
            liveness.note_answer(links.liveness[row])
            continue
        counters.types[grant["channel_type"]]["ack"] += outcome == ACK
        counters.types[grant["channel_type"]]["nack"] += outcome == NACK
        if not grant["is_learned"] or (grant["presumed_outcome"] == DELIVERED) != (outcome == ACK):
            learn_link(sources, links, quality, row, grant, outcome == ACK)
        if outcome == ACK:
            counters.cell[0]["empty_grants"] += not _credit(sources, samples, row, time, filled, made, timed)
        else:
            note_sent(samples.rows[row], samples.traffic_models[row], time, False)
            remember_nack(grants, row, grant)
    if longest != NONE:
        most = _DELAY_GROWTH * (head["longest_delay"] + 1.0) if head["hears_outcomes"] else np.inf
        head["longest_delay"] = max((1.0 - FEEDBACK_STEP) * head["longest_delay"], min(longest, most), TINY)
        head["hears_outcomes"] = 1


@inlined
def _fetch_ahead(sources: Sources, samples: Samples, links: Links, grants: Grants, report: Columns, place: int) -> None:
    """A large cell does not fit the cache. Each outcome would wait for its bucket, its source, and then its link."""
    source_ids = report.outcome_source_ids
    if place + 3 * _AHEAD < len(source_ids):
        prefetch(sources.buckets, home_bucket(sources, source_ids[place + 3 * _AHEAD]))
    if 0 <= place + 2 * _AHEAD < len(source_ids):
        row = likely_row(sources, source_ids[place + 2 * _AHEAD])
        prefetch_source(sources, links, grants, row)
        prefetch(samples.rows, row)
        prefetch(samples.traffic_models, row)
        if report.outcomes[place + 2 * _AHEAD] == NACK:
            prefetch_row(grants.nacks, row)
            prefetch_row(links.runs, row)
    if 0 <= place + _AHEAD < len(source_ids):
        row = likely_row(sources, source_ids[place + _AHEAD])
        if row != NONE and grants.rows[row]["newest"] != NONE:
            success, evidence = link_of(sources, links, row)
            m = grants.pool[grants.rows[row]["newest"]]["channel_type"]
            prefetch(success, m)
            prefetch(evidence, m)


@inlined
def _delivery_time(grants: Grants, row: int, time: int, now: int, was_in_flight: bool) -> int:
    """The slot in which an ACK's packet arrived, if the ACK names the slot `time`.

    A gateway may report a HARQ retransmission under the slot of the first try. It arrived one usual delay ago, then.
    Such an ACK follows a NACK. Where first tries' NACKs are not reported, it is a whole round trip later than usual.
    """
    head = grants.head[0]
    if was_in_flight:
        is_retransmission = head["nack_share"] < _HARDLY_ANY_NACKS and now - time > 2.0 * (head["median_delay"] + 1.0)
    else:
        is_retransmission = find_nack(grants, row, time) != NONE
    if is_retransmission and head["hears_outcomes"]:
        return max(time, now - 1 - int(head["median_delay"] + 0.5))
    return time


@inlined
def time_feedback(head: np.void, now: int, time: int) -> None:
    delay = now - 1 - time
    head["delay"] = max(head["delay"] + _DELAY_STEP * (delay - head["delay"]), TINY)
    head["median_delay"] += _DELAY_STEP * np.sign(delay - head["median_delay"])


@inlined
def _credit(sources: Sources, samples: Samples, row: int, time: int, filled: int, made: int, timed: bool) -> bool:
    """Take in an ACK. `filled` is when its packet was first sent. Returns whether the grant found something."""
    sample, traffic, group = samples.rows[row], samples.traffic_models[row], sources.groups[sources.rows[row]["group"]]
    # Before `known`, a reported age has had the last word.
    if time >= traffic["age_report_time"]:
        sample["generation_time"] = max(sample["generation_time"], made)
    note_sent(sample, traffic, time, True)
    traffic["last_ack"] = max(traffic["last_ack"], time)
    return timestamps.note_delivery(sample, traffic, group, filled, made, timed)


@inlined
def _recover(sources: Sources, links: Links, grants: Grants, row: int, time: int) -> bool:
    """Take in an ACK that follows a NACK. Returns False if there was none."""
    place = find_nack(grants, row, time)
    if place != NONE:
        learn_recovery(sources, links, row, take_nack(grants, row, place), time)
    return place != NONE


@stage
def apply_quality(
    sources: Sources, quality: Quality, counters: Counters, now: int, heard_until: int, report: Columns
) -> None:
    time = now - slots_between(report.quality_slot[0], report.slot) if len(report.quality_slot) else heard_until
    if len(report.quality):
        counters.cell[0]["measurements"] += note_measurements(
            sources, quality, time, report.quality_source_ids, report.quality
        )


@inlined
def clipped_age(age: np.uint64) -> int:
    return np.int64(min(age, np.uint64(OLDEST_AGE)))  # type: ignore[return-value]
