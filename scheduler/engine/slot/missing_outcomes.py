"""What is still unknown? Grants whose outcomes are missing, and what ages and the passing of time say of them.

A grant is settled by its outcome. Until that comes it may get a *verdict* from a reported age: it delivered, it was
*fruitless*, or a later delivery has hidden it. The beliefs take the verdict in once the outcome is overdue, or at once
if the gateway reports none. An overdue grant without a verdict was fruitless too, unless its outcome may just be lost.
Each grant teaches once, whatever mix of outcomes and ages tells of it.
"""

import numpy as np

from scheduler.engine.estimators import liveness
from scheduler.engine.estimators.age_reduction import chance_of_sample, note_empty
from scheduler.engine.estimators.bursts import LEAST_CHANCE
from scheduler.engine.estimators.timestamps import note_age
from scheduler.engine.limits.stages import note_fresher
from scheduler.engine.slot.feedback import FEEDBACK_STEP, clipped_age, slots_between, time_feedback
from scheduler.engine.slot.learning import learn_link, seed_of
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import LONG_AGO, NONE
from scheduler.engine.state.grant_lists import newest_before, take_grant
from scheduler.engine.state.grants import DELIVERED, FRUITLESS, HIDDEN, OPEN, Grants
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
        if row == NONE or time < samples.habits[row]["known"]:
            continue
        birth, source = time - clipped_age(report.ages[place]), grants.rows[row]
        fresher = birth > samples.rows[row]["birth"]
        if fresher and limits.head[0]["count"]:
            note_fresher(sources, samples, links, grants, limits, row, _first_since(grants, row, birth, time), birth)
        carried = _give_verdicts(grants, row, time, birth, fresher) if source["newest"] != NONE else LONG_AGO
        if fresher and birth > source["last"]:
            # It delivers without our grants.
            liveness.note_sign_of_life(links.head[0], links.lives[row])
        entry = NONE if head["hears_outcomes"] else _oldest_before(grants, row, time)
        while entry != NONE:
            grant = grants.pool[entry]
            take_grant(grants, row, grant["time"])
            time_feedback(head, now, grant["time"])
            failed = _judge(sources, samples, links, quality, counters, row, grant)
            totals = counters.types[grant["channel_type"]]
            totals["ack"] += grant["verdict"] == DELIVERED
            totals["nack"] += failed
            totals["not_sent"] += grant["verdict"] == FRUITLESS and not failed
            totals["expired"] += grant["verdict"] == HIDDEN
            entry = _oldest_before(grants, row, time)
        group = sources.groups[sources.rows[row]["group"]]
        note_age(samples.rows[row], samples.habits[row], group, time, birth, carried, source["last"])
        head["heard_until"] = max(head["heard_until"], time - 1)


@inlined
def _oldest_before(grants: Grants, row: int, time: int) -> int:
    entry = newest_before(grants, row, time)
    while entry != NONE and grants.pool[entry]["older"] != NONE:
        entry = np.int64(grants.pool[entry]["older"])  # type: ignore[assignment]
    return entry


@inlined
def _first_since(grants: Grants, row: int, birth: int, time: int) -> int:
    """The time of its first grant from `birth` on and before `time`; else `birth`."""
    entry, first = newest_before(grants, row, time), birth
    while entry != NONE and grants.pool[entry]["time"] >= birth:
        first, entry = grants.pool[entry]["time"], np.int64(grants.pool[entry]["older"])  # type: ignore[assignment]
    return first


@inlined
def _give_verdicts(grants: Grants, row: int, time: int, birth: int, fresher: bool) -> int:
    """Returns the time of the grant that carried a fresher sample: the first since it was made. Or LONG_AGO."""
    source, entry, carrier = grants.rows[row], newest_before(grants, row, time), NONE
    while entry != NONE and (
        grants.pool[entry]["verdict"] == OPEN
        or (fresher and grants.pool[entry]["judged"] and grants.pool[entry]["time"] >= birth)
    ):
        grant = grants.pool[entry]
        grant["verdict"] = FRUITLESS if grant["time"] >= birth else HIDDEN
        if not source["lagging"]:
            grant["delivers"] = 0.0
        carrier = entry if fresher and grant["time"] >= birth else carrier
        entry = np.int64(grant["older"])  # type: ignore[assignment]
    if carrier == NONE:
        return LONG_AGO
    grant, source["lagging"] = grants.pool[carrier], max(source["lagging"] - 1, 0)
    grant["verdict"] = DELIVERED
    return int(grant["time"])


@stage
def judge_overdue(
    sources: Sources, samples: Samples, links: Links, quality: Quality, grants: Grants, counters: Counters, now: int
) -> None:
    """An overdue grant stays in flight until it expires, since its outcome may yet come."""
    head = grants.head[0]
    since, horizon = head["judged_until"], now - int(head["longest_delay"] + 0.5)
    if not head["hears_outcomes"] or horizon <= since:
        return
    head["judged_until"] = horizon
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
            if grant["verdict"] == OPEN and (
                only_acks or head["lost_share"] ** source["unanswered"] < _UNLIKELY_LOSSES
            ):
                grant["verdict"] = FRUITLESS
            if grant["verdict"] != OPEN:
                _judge(sources, samples, links, quality, counters, row, grant)


@stage
def _judge(
    sources: Sources, samples: Samples, links: Links, quality: Quality, counters: Counters, row: int, grant: np.void
) -> bool:
    """Take a verdict in. Returns whether the link is blamed for a fruitless grant, which is drawn by its chance."""
    grant["judged"], grant["delivers"] = 1, 0.0
    sample, habit, failed = samples.rows[row], samples.habits[row], False
    if grant["verdict"] == FRUITLESS:
        has_sample = chance_of_sample(sample, habit, grant["time"]) if habit["timed"] else 1.0
        lost = has_sample * (1.0 - min(grant["success"], 1.0 - LEAST_CHANCE))
        failed = uniform(~seed_of(grant["time"], row)) * (lost + 1.0 - has_sample) < lost
        counters.cell[0]["empty_grants"] += not failed
        if not failed or (links.lives[row]["failures"] >= _MOST_BLIND_RETRIES and habit["made"] == LONG_AGO):
            note_empty(sample, habit, sources.groups[sources.rows[row]["group"]], grant["time"])
    if failed or grant["verdict"] == DELIVERED:
        learn_link(sources, links, quality, row, grant, not failed)
    return failed
