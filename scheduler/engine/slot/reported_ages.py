"""The stage that applies the ages that a gateway reports, and infers from them what its grants in flight did.

The *gateway*, the base station's side, may report sources' ages with or in place of the outcomes (ACK, NACK or
NOT_SENT) of grants. A grant is *in flight* until its outcome is reported. An age that held at `time` gives the
generation time of the source's freshest delivered sample. If that sample is *fresher* than the engine knew, the first
grant since it was generated is presumed to have DELIVERED it. Other grants from then until `time` are presumed
UNDELIVERED. Earlier ones are HIDDEN, because the age cannot show what they did. A grant of which nothing is presumed
yet is OPEN.

`grants.pool` holds the grants in flight, as a linked list for each source from its `newest` one back, and an *entry* is
a position in it. `row` is a source's position in the arrays, and times are slots on the cell's clock.

The *engine* is the scheduling algorithm. An *age limit* is an age that a source should stay within. A *violation* is a
run of slots above it.
"""

import numpy as np

from scheduler.engine.estimators import liveness
from scheduler.engine.estimators.timestamps import note_age
from scheduler.engine.limits.violations import note_fresher_sample
from scheduler.engine.slot.feedback import clipped_age, note_delay, time_of
from scheduler.engine.slot.missing_outcomes import learn_presumed_outcome
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import LONG_AGO, NONE
from scheduler.engine.state.grant_lists import newest_before, older_entry, oldest_before, take_grant
from scheduler.engine.state.grants import DELIVERED, HIDDEN, OPEN, UNDELIVERED, Grants
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.source_index import find_source
from scheduler.jit.kernel import inlined, stage
from scheduler.model.messages import Columns


@stage
def apply_ages(estimators: Estimators, limits: Limits, counters: Counters, report: Columns, now: int) -> None:
    """Apply each of the report's ages, unless an age from a later slot is already known for its source.

    An age corrects the engine's estimate, may end a violation of an age limit, and shows what the source's grants did.
    The ages are those of the report's `ages_slot`, or else of `now`. The cell-wide `hears_outcomes` is 0 if the gateway
    has never reported an outcome, and `heard_until` is the latest slot that feedback has covered.
    """
    sources = estimators.sources
    grants = estimators.grants
    head = grants.head[0]
    time = time_of(report.ages_slot[0], report.slot, now) if len(report.ages_slot) else now
    for place, source_id in enumerate(report.age_source_ids):
        row = find_source(sources, source_id)
        # `age_report_time` is the slot of the source's latest reported age.
        if row == NONE or time < estimators.samples.traffic_models[row]["age_report_time"]:
            continue
        sample = estimators.samples.rows[row]
        traffic = estimators.samples.traffic_models[row]
        grant_list = grants.rows[row]
        generation_time = time - clipped_age(report.ages[place])
        is_fresher = generation_time > sample["generation_time"]

        # `count` is 0 if no source has an age limit.
        if is_fresher and limits.head[0]["count"]:
            arrival = _presumed_arrival(grants, row, generation_time, time)
            note_fresher_sample(estimators, limits, row, arrival, generation_time)
        delivery_time = LONG_AGO
        if grant_list["newest"] != NONE:
            delivery_time = _presume_outcomes(grants, row, time, generation_time, is_fresher)
        if is_fresher and generation_time > grant_list["last_grant"]:
            # The sample is newer than the source's last grant, so it was delivered without one of ours. A source that
            # was labelled dead after a long run of failures therefore loses that label.
            liveness.mark_alive(estimators.links.head[0], estimators.links.liveness[row])
        if not head["hears_outcomes"]:
            _settle_grants(estimators, counters, row, time, now)
        group = sources.groups[sources.rows[row]["group"]]
        # This stores the age, and updates the traffic model, which predicts when the source has a new sample.
        note_age(sample, traffic, group, time, generation_time, delivery_time, grant_list["last_grant"])
        head["heard_until"] = max(head["heard_until"], time - 1)


@inlined
def _presumed_arrival(grants: Grants, row: int, generation_time: int, time: int) -> int:
    """The slot in which a sample that had arrived before `time` is presumed to have done so.

    That is the source's first grant in flight from the sample's `generation_time` on. Without such a grant before
    `time`, it is `generation_time`. A violation of the source's age limit, a stretch of slots with an age above it, is
    counted up to this slot.
    """
    arrival = generation_time
    entry = newest_before(grants, row, time)
    while entry != NONE and grants.pool[entry]["time"] >= generation_time:
        arrival = grants.pool[entry]["time"]
        entry = older_entry(grants.pool[entry])
    return arrival


@inlined
def _presume_outcomes(grants: Grants, row: int, time: int, generation_time: int, is_fresher: bool) -> int:
    """Set the `presumed_outcome` of the source's grants before `time`, by the rule in the module's docstring.

    Returns the slot of the grant that is presumed to have delivered a fresher sample, or LONG_AGO if there is none.
    `lagging_ages` is above 0 while the source's reported ages are suspected to lag behind its outcomes, and each age
    that shows a delivery counts it down. `is_learned` marks a grant whose presumed outcome the estimators have already
    been given.
    """
    grant_list = grants.rows[row]
    delivering_entry = NONE
    entry = newest_before(grants, row, time)
    while entry != NONE:
        grant = grants.pool[entry]
        could_carry_sample = grant["time"] >= generation_time
        # A grant may already have been presumed UNDELIVERED, and learned from, because its outcome was too long in
        # coming. Such a presumption is revised if the grant could have carried the fresher sample.
        is_reopened = is_fresher and could_carry_sample and grant["is_learned"] != 0
        if grant["presumed_outcome"] != OPEN and not is_reopened:
            break
        grant["presumed_outcome"] = UNDELIVERED if could_carry_sample else HIDDEN
        if not grant_list["lagging_ages"]:
            # The source's estimated age allows for each grant in flight by its `delivery_probability`. The reported age
            # already includes whatever this grant delivered, so it must not count again.
            grant["delivery_probability"] = 0.0
        if is_fresher and could_carry_sample:
            delivering_entry = entry
        entry = older_entry(grant)
    if delivering_entry == NONE:
        return LONG_AGO
    grant_list["lagging_ages"] = max(grant_list["lagging_ages"] - 1, 0)
    grants.pool[delivering_entry]["presumed_outcome"] = DELIVERED
    return int(grants.pool[delivering_entry]["time"])


@inlined
def _settle_grants(estimators: Estimators, counters: Counters, row: int, time: int, now: int) -> None:
    """Settle the source's grants before `time` by their presumed outcomes, oldest first.

    This is for a gateway that reports no outcomes, so that there is nothing more to wait for. Each grant is taken out
    of flight, and the reported age stands in for its outcome: it updates the estimates of the feedback delay and of the
    source's link and sampling, and the counters.
    """
    grants = estimators.grants
    entry = oldest_before(grants, row, time)
    while entry != NONE:
        grant = grants.pool[entry]
        take_grant(grants, row, grant["time"])
        note_delay(grants.head[0], grant["time"], now)
        has_link_failed = learn_presumed_outcome(estimators, counters, row, grant)
        _count_presumed_outcome(counters.types[grant["channel_type"]], grant["presumed_outcome"], has_link_failed)
        entry = oldest_before(grants, row, time)


@inlined
def _count_presumed_outcome(type_counters: np.void, presumed_outcome: int, has_link_failed: bool) -> None:
    """Count a grant under the outcome that the gateway would presumably have reported for it.

    This keeps the metrics of each channel type filled for a gateway that reports only ages. `has_link_failed` says that
    an UNDELIVERED grant is put down to the link, and not to a lack of a sample. "expired" is no outcome of the
    gateway's: it counts the grants that ended with an unknown result, as a HIDDEN one does.
    """
    if presumed_outcome == DELIVERED:
        type_counters["ack"] += 1
    elif presumed_outcome == HIDDEN:
        type_counters["expired"] += 1
    elif has_link_failed:
        type_counters["nack"] += 1
    elif presumed_outcome == UNDELIVERED:
        type_counters["not_sent"] += 1
