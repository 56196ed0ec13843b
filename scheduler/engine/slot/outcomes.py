"""The stage that applies a report's outcomes: ACK, NACK and NOT_SENT.

The *gateway* is the base station's side. Its *report* brings the outcomes of earlier grants. An outcome names a source
and the slot of a transmission, and NOT_SENT means that nothing was sent in it. As a rule it settles the grant that is
*in flight*, or still without an outcome, for that source and slot. Without such a grant it can still be the ACK of a
HARQ retransmission, or, if it names its channel type, a transmission that the gateway granted by itself. Any other
outcome is *stray*, and is only counted.

While an outcome is missing, a reported age or a long wait may give its grant a `presumed_outcome`, such as DELIVERED or
UNDELIVERED. `grants.head` holds the cell-wide estimates of the feedback, and an *entry* is a grant's position in
`grants.pool`. `row` is a source's position in the arrays, `time` is the slot of the transmission, and `now` is that of
the report, on the cell's clock.

A source's `sample` record holds the generation time of its freshest delivered sample, and its `traffic` record the
model that predicts when it has a new one. Its `group` holds the settings that it shares with other sources. One of them
may be an *age limit*, an age that the source should stay within. A *violation* is a run of slots above it.
"""

import numpy as np

from scheduler.engine.estimators import liveness, timestamps
from scheduler.engine.estimators.age_reduction import note_not_sent, note_sent
from scheduler.engine.limits.violations import infer_lost_ack, note_fresher_sample
from scheduler.engine.slot.feedback import clipped_age, note_delay, note_longest_delay, note_reported_outcome, time_of
from scheduler.engine.slot.grants import add_gateway_grant
from scheduler.engine.slot.learning import learn_link, learn_retransmission
from scheduler.engine.slot.prefetching import OUTCOME_LEAD, prefetch_for_outcomes
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import take_grant
from scheduler.engine.state.grants import DELIVERED, UNDELIVERED, Grants
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.nacks import find_nack, first_try_time, remember_nack, take_nack
from scheduler.engine.state.source_index import find_source
from scheduler.jit.kernel import inlined, stage
from scheduler.model.messages import Columns, Outcome

ACK = int(Outcome.ACK)
NACK = int(Outcome.NACK)
NOT_SENT = int(Outcome.NOT_SENT)

# Once a source's reported ages have lagged behind its outcomes, they must show this many deliveries before they are
# taken to be up to date again. It is a tuned value.
_TIMELY_AGES_NEEDED = 8
# No radio fails so rarely that NACKs are less than this share of the outcomes, so such a gateway leaves them out.
_HARDLY_ANY_NACKS = 0.001
# Where NACKs are left out, an ACK that takes more than this many usual round trips is taken to be a retransmission's.
_RETRANSMISSION_ROUND_TRIPS = 2.0


@stage
def apply_outcomes(estimators: Estimators, limits: Limits, counters: Counters, report: Columns, now: int) -> None:
    """Apply each of the report's outcomes in turn, and then update the longest feedback delay.

    This is how each slot learns the sources' ages, links and sampling. The longest delay decides when a missing outcome
    is overdue.
    """
    longest_delay = NONE
    # The loop starts early, so that the records of the first outcomes are prefetched too.
    for place in range(-OUTCOME_LEAD, len(report.outcomes)):
        prefetch_for_outcomes(estimators, report.outcome_source_ids, report.outcomes, place)
        if place >= 0:
            delay = _apply_outcome(estimators, limits, counters, report, place, now)
            longest_delay = max(longest_delay, delay)
    if longest_delay != NONE:
        note_longest_delay(estimators.grants.head[0], longest_delay)


@inlined
def _apply_outcome(
    estimators: Estimators, limits: Limits, counters: Counters, report: Columns, place: int, now: int
) -> int:
    """Apply the outcome at `place` in the report. Returns its delay in slots, or NONE if it had no grant in flight.

    A grant is given up after `expiry` slots, and an outcome that comes later is only counted. The report's
    `sample_ages`, if it has them, are the ages of the samples when they were sent.
    """
    grants = estimators.grants
    slot = report.outcome_slots[place]
    row = find_source(estimators.sources, report.outcome_source_ids[place])
    time = time_of(slot, report.slot, now)
    if slot < report.slot and now - time > grants.head[0]["expiry"]:
        counters.cell[0]["expired_outcomes"] += 1
        return NONE
    if row == NONE or slot >= report.slot:
        counters.cell[0]["stray_outcomes"] += 1
        return NONE

    outcome = np.int64(report.outcomes[place])
    has_timestamp = len(report.sample_ages) > 0
    generation_time = time - clipped_age(report.sample_ages[place]) if has_timestamp else time
    has_channel_type = len(report.outcome_channel_types) > 0
    channel_type = int(np.int64(report.outcome_channel_types[place])) if has_channel_type else NONE

    # The slots that a source spends above its age limit are counted from its age before this outcome, so that is done
    # before the estimators change. The limits' `count` is 0 if no source has one. A NOT_SENT after missing outcomes may
    # show that an earlier grant delivered the sample, and that its ACK was lost.
    if outcome == NOT_SENT and grants.rows[row]["missing_outcomes"] and limits.head[0]["count"]:
        infer_lost_ack(estimators, limits, row, time)
    entry = take_grant(grants, row, time)
    if outcome == ACK and limits.head[0]["count"]:
        arrival = _arrival_time(grants, row, time, now, entry != NONE)
        note_fresher_sample(estimators, limits, row, arrival, generation_time)

    # Find the grant that the outcome belongs to.
    delay = NONE
    first_try = time
    if entry != NONE:
        delay = note_delay(grants.head[0], time, now)
    elif outcome == ACK and _settle_retransmission(estimators, row, time):
        _note_delivered_sample(estimators, row, time, first_try, generation_time, has_timestamp)
        return NONE
    elif has_channel_type and not _is_duplicate(estimators, row, time):
        entry = _add_and_take_grant(estimators, counters, row, time, channel_type)
        # This may be a retransmission under its own slot. Its first try is then the earliest NACK since the sample.
        first_try = first_try_time(grants, row, generation_time, time)
    if entry == NONE:
        counters.cell[0]["stray_outcomes"] += 1
        return NONE
    if has_channel_type and channel_type != grants.pool[entry]["channel_type"]:
        # The MAC moved the grant to another type, so what was expected of it no longer holds.
        counters.types[grants.pool[entry]["channel_type"]]["not_sent"] += 1
        entry = _add_and_take_grant(estimators, counters, row, time, channel_type)
    grant = grants.pool[entry]

    _note_feedback(grants, row, grant, outcome == NACK)
    if outcome == NOT_SENT:
        _apply_not_sent(estimators, counters, row, grant)
        return delay
    if not _is_already_learned(grant, outcome == ACK):
        learn_link(estimators, row, grant, outcome == ACK)
    if outcome == ACK:
        counters.types[grant["channel_type"]]["ack"] += 1
        if not _note_delivered_sample(estimators, row, time, first_try, generation_time, has_timestamp):
            counters.cell[0]["empty_grants"] += 1
    else:
        counters.types[grant["channel_type"]]["nack"] += 1
        # A NACK shows that the source had a sample. It is remembered so that a retransmission's ACK can be matched.
        note_sent(estimators.samples.traffic_models[row])
        remember_nack(grants, row, grant)
    return delay


@inlined
def _arrival_time(grants: Grants, row: int, time: int, now: int, was_in_flight: bool) -> int:
    """The slot in which an ACK's packet arrived, if the ACK names the slot `time`.

    A violation of an age limit is counted up to this slot. A gateway may report a HARQ retransmission under the slot of
    the first try. The packet then arrived as long ago as feedback usually takes: the median delay plus one slot.
    Two rules detect such an ACK. Either it follows a NACK for the same slot, or the gateway reports hardly any NACKs
    and the ACK is a round trip later than usual. `hears_outcomes` is 0 until an outcome has shown the delay.
    """
    head = grants.head[0]
    if was_in_flight:
        round_trip = head["median_delay"] + 1.0
        is_late = now - time > _RETRANSMISSION_ROUND_TRIPS * round_trip
        is_retransmission = head["nack_share"] < _HARDLY_ANY_NACKS and is_late
    else:
        is_retransmission = find_nack(grants, row, time) != NONE
    if is_retransmission and head["hears_outcomes"]:
        return max(time, now - 1 - int(head["median_delay"] + 0.5))
    return time


@inlined
def _settle_retransmission(estimators: Estimators, row: int, time: int) -> bool:
    """Apply an ACK as a HARQ retransmission's, if a NACK for the same slot is remembered. Returns whether one is.

    The NACK has already taken the grant out of flight, so the ACK would otherwise be lost. The NACK is forgotten, and
    the source's run of failures ends. A link that is learned also counts a success on the NACK's channel type.
    """
    place = find_nack(estimators.grants, row, time)
    if place == NONE:
        return False
    channel_type = take_nack(estimators.grants, row, place)
    learn_retransmission(estimators, row, channel_type, time)
    return True


@inlined
def _is_duplicate(estimators: Estimators, row: int, time: int) -> bool:
    """Whether the source's last ACK, or one of its remembered NACKs, was for the same slot.

    An outcome that is sent twice must not pass for a transmission that the gateway granted by itself.
    """
    if time == estimators.samples.traffic_models[row]["last_ack"]:
        return True
    return find_nack(estimators.grants, row, time) != NONE


@inlined
def _add_and_take_grant(estimators: Estimators, counters: Counters, row: int, time: int, channel_type: int) -> int:
    """Make the record of a grant that is known only from its outcome. Returns its entry, or NONE if none is free.

    The grant is put in flight, which fills in what the estimators expect of it, and is taken out again at once. Its
    record stays readable until the next grant is added.
    """
    add_gateway_grant(estimators, counters, row, time, channel_type)
    return take_grant(estimators.grants, row, time)


@inlined
def _note_feedback(grants: Grants, row: int, grant: np.void, is_nack: bool) -> None:
    """Update what is known of the feedback, of the cell and of this source, now that the grant's outcome has come.

    The cell's shares of NACKs and of lost outcomes, and the source's `missing_outcomes` in a row, decide whether a
    later missing outcome is taken for a failure.
    """
    grant_list = grants.rows[row]
    note_reported_outcome(grants.head[0], grant["time"], is_nack)
    grant_list["missing_outcomes"] = 0
    if grant["presumed_outcome"] == UNDELIVERED and not is_nack:
        # The grant did not fail after all, so the source's reported ages may lag behind its outcomes. While this count
        # is above 0, the source's grants in flight may still have delivered, even if a reported age does not show it.
        grant_list["lagging_ages"] = _TIMELY_AGES_NEEDED


@inlined
def _is_already_learned(grant: np.void, delivered: bool) -> bool:
    """Whether the estimators were given the same result for this grant while its outcome was missing.

    `is_learned` marks a grant whose `presumed_outcome` they were given. If it agrees, the outcome must not be counted
    again.
    """
    return bool(grant["is_learned"] and (grant["presumed_outcome"] == DELIVERED) == delivered)


@inlined
def _apply_not_sent(estimators: Estimators, counters: Counters, row: int, grant: np.void) -> None:
    """Apply a NOT_SENT. It says nothing of the link, but it shows that the source may be reachable again.

    The source's traffic model decides whether it had no sample, or the MAC dropped the grant.
    """
    sample = estimators.samples.rows[row]
    traffic = estimators.samples.traffic_models[row]
    group = estimators.sources.groups[estimators.sources.rows[row]["group"]]
    counters.types[grant["channel_type"]]["not_sent"] += 1
    had_no_sample = note_not_sent(sample, traffic, group, grant["time"])
    if had_no_sample:
        counters.cell[0]["empty_grants"] += 1
    # A source that may be unreachable must wait longer and longer between grants. This ends its wait.
    liveness.end_backoff(estimators.links.liveness[row])


@inlined
def _note_delivered_sample(
    estimators: Estimators, row: int, time: int, first_try: int, generation_time: int, has_timestamp: bool
) -> bool:
    """Update the source's age and its traffic model with an ACK. Returns whether the sample was a new one.

    `first_try` is the slot in which the packet was first sent. Without a timestamp, `generation_time` is `time`.
    """
    sample = estimators.samples.rows[row]
    traffic = estimators.samples.traffic_models[row]
    group = estimators.sources.groups[estimators.sources.rows[row]["group"]]
    # An age that was reported for the slot `age_report_time` already includes all earlier transmissions, and overrules
    # their ACKs.
    if time >= traffic["age_report_time"]:
        sample["generation_time"] = max(sample["generation_time"], generation_time)
    # The ACK shows that the source had something to send. `last_ack` lets a repeated outcome be recognized.
    note_sent(traffic)
    traffic["last_ack"] = max(traffic["last_ack"], time)
    return timestamps.note_delivery(sample, traffic, group, first_try, generation_time, has_timestamp)
