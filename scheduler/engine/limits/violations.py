"""The stages that count a violation of an age limit when a delivery ends it, and pass it to the controller.

An *age limit* is an age that a source should stay within. A *violation* is a run of slots in which a source's age is
above its limit. The controller then raises the source's *multiplier*, so that it is granted earlier in future. These
stages read the age from before the delivery, so they must run before the estimators are told of it.

A slot is *watched* once it has been counted, whether the age was above the limit or not. A source's *bid* is the value
with which it competes for a grant: the age that a delivery would remove, which its limit raises as the age nears it.

A source is *emptied* by a delivery, or by a grant that finds no new sample. `row` is a source's position in the arrays,
and times are slots on the cell's clock.
"""

from scheduler.engine.estimators.age_reduction import sample_probability
from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.limits import controller, counting, model
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import newest_before
from scheduler.engine.state.limits import CHANNELS, LINK, Limits
from scheduler.jit.kernel import inlined, stage


@inlined
def note_fresher_sample(estimators: Estimators, limits: Limits, row: int, time: int, generation_time: int) -> None:
    """Count the violation, if there is one, that a sample from `generation_time` ended by arriving at `time`.

    An ACK, a reported age or an inferred delivery leads here. `limits.asked` holds the limit of the source's group,
    which is 0 for none.

    A fresher sample may itself be older than the limit. The slots up to `time` are then counted and passed to the
    controller all the same, and `counting.count_above` adds the later slots to the same violation.
    """
    limit = limits.asked[estimators.sources.rows[row]["group"]]["age"]
    old_generation_time = estimators.samples.rows[row]["generation_time"]
    if 0 < limit < time - old_generation_time and generation_time > old_generation_time:
        _end_violation(estimators, limits, row, time)


@stage
def infer_lost_ack(estimators: Estimators, limits: Limits, row: int, time: int) -> None:
    """Infer a delivery whose ACK was lost, for a source with a missing outcome whose grant at `time` found nothing.

    If the source probably had a sample at its grant before, that sample is gone now, and so was delivered. The delivery
    counts for the source's limit alone. Its age in the estimators stays as it is.
    """
    grants = estimators.grants
    sample = estimators.samples.rows[row]
    traffic = estimators.samples.traffic_models[row]
    # The grant before is the newest earlier one in `pool`, where grants wait for their outcomes. If there is NONE, it
    # is the last one that no longer waits, whose slot is `last_settled`.
    entry = newest_before(grants, row, time)
    previous_grant = grants.rows[row]["last_settled"] if entry == NONE else grants.pool[entry]["time"]
    if sample["emptied"] < previous_grant < time and sample_probability(sample, traffic, previous_grant) > 0.5:
        # No report gave the sample's generation time, so it is estimated from the source's sampling. Once it is stored,
        # the slots above the limit are counted from it.
        generation_time = counting.presumed_generation_time(sample, traffic, previous_grant)
        note_fresher_sample(estimators, limits, row, previous_grant, generation_time)
        limits.progress[row]["presumed_generation_time"] = generation_time


@stage
def _end_violation(estimators: Estimators, limits: Limits, row: int, time: int) -> None:
    """Count the last slots of a violation that ends at `time`, and update the multiplier if grants could have helped.

    The multiplier waits for the end, because only then is it known whether a grant could have saved the slots.
    """
    sample = estimators.samples.rows[row]
    control = limits.controls[row]
    group = estimators.sources.rows[row]["group"]
    # The violation's slots are counted under their cause. All new slots then count as watched, which lowers the
    # multiplier by the time above the limit that they allow. `conditions` scale the multiplier's steps.
    conditions = model.conditions_of(limits.head[0], estimators.grants.head[0], control)
    cause = counting.cause_of(estimators, limits, row)
    counting.count_above(estimators, limits, row, group, cause, time)
    watched = counting.count_watched(limits, row, group, time)
    controller.note_watched(control, conditions, watched)

    last_within = counting.last_within_limit(sample, limits, row)
    # Grants could have helped if the cause is too few grants (CHANNELS) or a weak link (LINK), and not the source's
    # sampling. They could not if the cell paused all grants for longer than the limit; `last_pause_end` is when it last
    # resumed. A *dead* source has failed so long that it counts as gone, and before SETTLING_SLOTS the estimates are
    # not ready.
    was_grantable = cause in (CHANNELS, LINK) and control["last_pause_end"] < last_within
    if not was_grantable or is_dead(estimators.links.liveness[row]) or time < counting.SETTLING_SLOTS:
        return
    # The violation began after `last_within`, but its slots up to an earlier delivery have been passed on already.
    # `slots_above` is an expected number, since a grant with a missing outcome may have delivered.
    since = max(last_within, estimators.samples.traffic_models[row]["last_delivery"])
    slots = counting.slots_above(estimators.grants, row, sample["emptied"], since, time)
    # Once the source's grants have failed for a whole limit's length, no start would have been early enough.
    # `first_urgent_grant` is its first grant at an age at which its limit raises its bid. The value is out of date if
    # the source has been emptied since.
    unavoidable = 0.0
    if control["first_urgent_grant"] > sample["emptied"]:
        failing_slots = time - control["first_urgent_grant"]
        unavoidable = min(max(failing_slots - control["limit"], 0.0), slots)
    # The slots that a grant could have saved raise the multiplier. The unavoidable ones lower the grants that the limit
    # may take.
    controller.note_violation(control, conditions, slots - unavoidable, unavoidable)
