"""What is still unknown? Grants whose outcomes are missing, and what ages and the passing of time say of them.

A grant is settled by its outcome. Until that comes it may get a *verdict* from a reported age: it delivered, it was
*fruitless*, or a later delivery has hidden it. The beliefs take the verdict in once the outcome is overdue, or at once
if the gateway reports none. An overdue grant without a verdict was fruitless too, unless its outcome may just be lost.
Each grant teaches once, whatever mix of outcomes and ages tells of it.
"""

import numpy as np

from scheduler.engine.estimators import liveness
from scheduler.engine.estimators.age_reduction import note_empty, sample_probability
from scheduler.engine.estimators.bursts import LEAST_SUCCESS
from scheduler.engine.estimators.timestamps import note_age
from scheduler.engine.limits.stages import note_fresher_sample
from scheduler.engine.slot.feedback import FEEDBACK_STEP, clipped_age, slots_between, time_feedback
from scheduler.engine.slot.learning import learn_link, seed_of
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import LONG_AGO, NONE
from scheduler.engine.state.grant_lists import newest_before, take_grant
from scheduler.engine.state.grants import DELIVERED, HIDDEN, OPEN, UNDELIVERED, Grants
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.source_index import find_source
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import inlined, stage
from scheduler.model.messages import Columns
from scheduler.policies.allocation import uniform

# Told neither of empty grants nor of sample ages, we cannot tell a slow sensor from a weak link. After this many
# failures in a row, each one empties the source.
_MOST_BLIND_RETRIES = 8
_FEW_NACKS = 0.05  # beside the outcomes that go missing: such a gateway reports only ACKs
_UNLIKELY_LOSSES = 0.003  # a run of missing outcomes that is less likely than this is the source's own silence
_LONGEST_SILENCE = 100  # the count stops here, long after it has told


@stage
def apply_ages(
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
    head, time = grants.head[0], now - slots_between(report.ages_slot[0], report.slot) if len(report.ages_slot) else now
    for place, source_id in enumerate(report.age_source_ids):
        row = find_source(sources, source_id)
        if row == NONE or time < samples.traffic_models[row]["age_report_time"]:
            continue
        generation_time, source = time - clipped_age(report.ages[place]), grants.rows[row]
        fresher = generation_time > samples.rows[row]["generation_time"]
        if fresher and limits.head[0]["count"]:
            note_fresher_sample(
                sources,
                samples,
                links,
                grants,
                limits,
                row,
                _first_since(grants, row, generation_time, time),
                generation_time,
            )
        carried = _give_verdicts(grants, row, time, generation_time, fresher) if source["newest"] != NONE else LONG_AGO
        if fresher and generation_time > source["last"]:
            # It delivers without our grants.
            liveness.note_activity(links.head[0], links.liveness[row])
        entry = NONE if head["hears_outcomes"] else _oldest_before(grants, row, time)
        while entry != NONE:
            grant = grants.pool[entry]
            take_grant(grants, row, grant["time"])
            time_feedback(head, now, grant["time"])
            failed = _judge(sources, samples, links, quality, counters, row, grant)
            totals = counters.types[grant["channel_type"]]
            totals["ack"] += grant["presumed_outcome"] == DELIVERED
            totals["nack"] += failed
            totals["not_sent"] += grant["presumed_outcome"] == UNDELIVERED and not failed
            totals["expired"] += grant["presumed_outcome"] == HIDDEN
            entry = _oldest_before(grants, row, time)
        group = sources.groups[sources.rows[row]["group"]]
        note_age(samples.rows[row], samples.traffic_models[row], group, time, generation_time, carried, source["last"])
        head["heard_until"] = max(head["heard_until"], time - 1)


@inlined
def _oldest_before(grants: Grants, row: int, time: int) -> int:
    entry = newest_before(grants, row, time)
    while entry != NONE and grants.pool[entry]["older"] != NONE:
        entry = np.int64(grants.pool[entry]["older"])  # type: ignore[assignment]
    return entry


@inlined
def _first_since(grants: Grants, row: int, generation_time: int, time: int) -> int:
    """The time of its first grant from `generation_time` on and before `time`; else `generation_time`."""
    entry, first = newest_before(grants, row, time), generation_time
    while entry != NONE and grants.pool[entry]["time"] >= generation_time:
        first, entry = grants.pool[entry]["time"], np.int64(grants.pool[entry]["older"])  # type: ignore[assignment]
    return first


@inlined
def _give_verdicts(grants: Grants, row: int, time: int, generation_time: int, fresher: bool) -> int:
    """Returns the time of the grant that carried a fresher sample: the first since it was made. Or LONG_AGO."""
    source, entry, carrier = grants.rows[row], newest_before(grants, row, time), NONE
    while entry != NONE and (
        grants.pool[entry]["presumed_outcome"] == OPEN
        or (fresher and grants.pool[entry]["is_learned"] and grants.pool[entry]["time"] >= generation_time)
    ):
        grant = grants.pool[entry]
        grant["presumed_outcome"] = UNDELIVERED if grant["time"] >= generation_time else HIDDEN
        if not source["lagging"]:
            grant["delivery_probability"] = 0.0
        carrier = entry if fresher and grant["time"] >= generation_time else carrier
        entry = np.int64(grant["older"])  # type: ignore[assignment]
    if carrier == NONE:
        return LONG_AGO
    grant, source["lagging"] = grants.pool[carrier], max(source["lagging"] - 1, 0)
    grant["presumed_outcome"] = DELIVERED
    return int(grant["time"])


@stage
def presume_overdue_outcomes(
    sources: Sources, samples: Samples, links: Links, quality: Quality, grants: Grants, counters: Counters, now: int
) -> None:
    """An overdue grant stays in flight until it expires, since its outcome may yet come."""
    head = grants.head[0]
    since, horizon = head["presumed_until"], now - int(head["longest_delay"] + 0.5)
    if not head["hears_outcomes"] or horizon <= since:
        return
    head["presumed_until"] = horizon
    for row in range(sources.head[0]["count"] if head["in_flight"] else 0):
        source = grants.rows[row]
        entry = (
            newest_before(grants, row, horizon) if (source["newest"] != NONE) & (source["oldest"] < horizon) else NONE
        )
        while entry != NONE and grants.pool[entry]["time"] >= since:
            grant = grants.pool[entry]
            entry = np.int64(grant["older"])  # type: ignore[assignment]
            if source["unanswered"] == 0:
                head["lost_share"] += FEEDBACK_STEP * (1.0 - head["lost_share"])
            source["unanswered"] = min(source["unanswered"] + 1, _LONGEST_SILENCE)
            only_acks = head["nack_share"] < _FEW_NACKS * head["lost_share"]
            if grant["presumed_outcome"] == OPEN and (
                only_acks or head["lost_share"] ** source["unanswered"] < _UNLIKELY_LOSSES
            ):
                grant["presumed_outcome"] = UNDELIVERED
            if grant["presumed_outcome"] != OPEN:
                _judge(sources, samples, links, quality, counters, row, grant)


@stage
def _judge(
    sources: Sources, samples: Samples, links: Links, quality: Quality, counters: Counters, row: int, grant: np.void
) -> bool:
    """Take a verdict in. Returns whether the link is blamed for a fruitless grant, which is drawn by its chance."""
    grant["is_learned"], grant["delivery_probability"] = 1, 0.0
    sample, traffic, failed = samples.rows[row], samples.traffic_models[row], False
    if grant["presumed_outcome"] == UNDELIVERED:
        has_sample = sample_probability(sample, traffic, grant["time"]) if traffic["has_timestamps"] else 1.0
        lost = has_sample * (1.0 - min(grant["success"], 1.0 - LEAST_SUCCESS))
        failed = uniform(~seed_of(grant["time"], row)) * (lost + 1.0 - has_sample) < lost
        counters.cell[0]["empty_grants"] += not failed
        if not failed or (
            links.liveness[row]["failures"] >= _MOST_BLIND_RETRIES and traffic["last_timestamp"] == LONG_AGO
        ):
            note_empty(sample, traffic, sources.groups[sources.rows[row]["group"]], grant["time"])
    if failed or grant["presumed_outcome"] == DELIVERED:
        learn_link(sources, links, quality, row, grant, not failed)
    return failed
