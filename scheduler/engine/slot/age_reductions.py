"""The stage that estimates each source's age, and its *age reduction*: the slots of age that a delivery would remove.

A source's scores, by which it bids for a grant, are read at its age reduction, and not at its age. The estimate starts
from the source's traffic model (estimators/age_reduction.py). It is lowered by what the source's grants in flight are
expected to deliver, raised for a source that queues its samples, and lowered by the probing backoff of a source that
may be unreachable. The backoff lets such a source win only an occasional grant, to see if it is back.

A source is *emptied* by a delivery, or by a grant that finds no new sample. Its `sample` record holds the last such
slot, and a `backlog` that is above 0 only if it queues. A grant is *in flight* until its outcome is reported.
`grants.pool` holds those grants, as a linked list for each source from its `newest` one back, and an *entry* is a
position in it. A *dead* source has failed for so long that it is left out of the total age. Times are slots on the
cell's clock.
"""

import numpy as np

from scheduler.engine.estimators.age_reduction import age_reduction_of
from scheduler.engine.estimators.liveness import is_dead, reduction_with_backoff, update_unreachable_load
from scheduler.engine.estimators.timestamps import queue_age_reduction, queue_length
from scheduler.engine.slot.grants import MIN_DROP_PROBABILITY
from scheduler.engine.state.arrays import Estimators, Scratch
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import older_entry
from scheduler.engine.state.grants import Grants
from scheduler.jit.kernel import inlined, stage
from scheduler.policies.catalog import BY_AGE, BY_AGE_REDUCTION

# Once the probability that all of a source's newer grants have failed is this small, its older ones are left out.
_NEGLIGIBLE_PROBABILITY = 1e-4
# The gain of the heuristic in `_with_value_of_waiting`. It is a tuned value: a higher one wastes fewer second tries,
# but retries later after a failure.
_WAITING_GAIN = 3.0
# A sum that is this many times a slot's total age would round that age away, so the sum starts again.
_LONGEST_SUM = 2.0**40


@stage
def estimate_age_reductions(estimators: Estimators, counters: Counters, scratch: Scratch, reads: int, now: int) -> None:
    """Fill `ages`, `age_reductions` and `longest_queue` in `scratch`, and add the total age to the counters.

    Each slot calls this before it scores the sources. `reads` says what the policy's scores are read at. For the naive
    policies, `age_reductions` gets the age (BY_AGE) or the slots since the last grant (BY_WAITING) instead.
    `longest_queue` is the most samples that any source is expected to hold, which sets the priority of all queues.
    """
    sources = estimators.sources
    samples = estimators.samples
    links = estimators.links
    grants = estimators.grants
    total_age = 0.0
    removable_age = 0.0
    unreachable_sources = 0.0
    longest_queue = 0.0
    for each in range(sources.head[0]["count"]):
        # An unsigned position spares each array the test for a negative one.
        row = np.uint64(each)
        sample = samples.rows[row]
        liveness = links.liveness[row]
        grant_list = grants.rows[row]

        age = float(now - sample["generation_time"])
        age_reduction = age_reduction_of(sample, sample["emptied"], now)
        deliveries = 0.0
        since_delivery = float(now - sample["emptied"])
        if grant_list["newest"] != NONE:
            removed_age, age_reduction, deliveries, since_delivery = _expected_from_grants_in_flight(
                grants, sample, grant_list["newest"], age_reduction, now
            )
            age = max(age - removed_age, 1.0)

        if sample["backlog"] > 0.0:
            traffic = samples.traffic_models[row]
            queued_samples = queue_length(sample, traffic, now, deliveries)
            longest_queue = max(longest_queue, queued_samples)
            # A queue that probably holds a sample bids the slots since its last delivery, times the queues' priority.
            if queued_samples > 0.5:
                # `scratch.longest_queue` is still that of the slot before.
                queue_reduction = queue_age_reduction(traffic, since_delivery, scratch.longest_queue[0])
                age_reduction = max(age_reduction, queue_reduction)

        if not is_dead(liveness):
            weight = sources.groups[np.uint64(sources.rows[row]["group"])]["weight"]
            total_age += weight * age
            removable_age += weight * min(age_reduction, age)

        # `reachable` is the probability that the source can be reached. The naive policies take it as 0 or 1.
        reachable = liveness["reachable"]
        if reads != BY_AGE_REDUCTION:
            age_reduction = age if reads == BY_AGE else _waiting_time(grant_list, now)
            reachable = 0.0 if is_dead(liveness) else 1.0
        unreachable_sources += 1.0 - reachable
        if reachable != 1.0:
            age_reduction = reduction_with_backoff(links.head[0], liveness, age_reduction, reachable, now)
        scratch.ages[row] = age
        scratch.age_reductions[row] = age_reduction

    scratch.longest_queue[0] = longest_queue
    # The larger the share of unreachable sources, the longer each one's backoff, so that they take few grants.
    update_unreachable_load(links.head[0], unreachable_sources / max(sources.head[0]["count"], 1))
    _count_total_age(counters.cell[0], total_age, removable_age)


@inlined
def _expected_from_grants_in_flight(
    grants: Grants, sample: np.void, newest: int, age_reduction: float, now: int
) -> tuple[float, float, float, float]:
    """What a source's grants in flight are expected to have done. `newest` is the pool entry of the newest one.

    `age_reduction` is the source's if they have all failed. The newest grant that has delivered decides the age, so
    each grant counts by the probability that it has delivered and all newer ones have failed.

    Returns the expected age that they have removed, the age reduction that is left, the expected number of deliveries,
    and the expected slots since the source was last emptied. The second and the last are for the source's bid, and so
    use the raised probabilities of `_with_value_of_waiting`.
    """
    delay = grants.head[0]["delay"]
    removed_age = 0.0
    deliveries = 0.0
    all_failed = 1.0
    # These three use the raised probabilities.
    assumed_removed_age = 0.0
    assumed_all_failed = 1.0
    since_delivery = float(now - sample["emptied"])

    entry = int(np.int64(newest))
    while entry != NONE and grants.pool[entry]["time"] > sample["emptied"]:
        # Each delivery shortens a queue, so all the grants of a source that queues count.
        if not (all_failed > _NEGLIGIBLE_PROBABILITY or sample["backlog"] > 0.0):
            break
        grant = grants.pool[entry]
        probability = float(grant["delivery_probability"])
        # `age_reduction_of` gives the age reduction that is left if this grant has emptied the source.
        removed_if_delivered = max(age_reduction - age_reduction_of(sample, grant["time"], now), 0.0)
        removed_age += all_failed * probability * removed_if_delivered
        all_failed *= 1.0 - probability
        deliveries += probability

        assumed_probability = _with_value_of_waiting(probability, float(now - grant["time"]), delay)
        since_delivery -= assumed_all_failed * assumed_probability * (grant["time"] - sample["emptied"])
        assumed_removed_age += assumed_all_failed * assumed_probability * removed_if_delivered
        assumed_all_failed *= 1.0 - assumed_probability
        entry = older_entry(grant)
    return removed_age, age_reduction - assumed_removed_age, deliveries, since_delivery


@inlined
def _with_value_of_waiting(probability: float, elapsed: float, delay: float) -> float:
    """The delivery probability that a bid assumes for a grant from `elapsed` slots ago, under a feedback `delay`.

    The plain probability overrates a second try, since waiting for the first one's outcome would show whether a second
    is needed at all. So this heuristic raises the probability, and the more the sooner the outcome is due. Once the
    outcome is late, the probability is the plain one again.
    """
    if elapsed < delay + 0.5:
        waited_part = min(elapsed / delay, 1.0)
        return probability + _WAITING_GAIN * probability * (1.0 - probability) ** 3 * waited_part
    return probability


@inlined
def _waiting_time(grant_list: np.void, now: int) -> float:
    """The slots since the source's last grant, which `round-robin` scores by.

    The MAC may yet drop the grants in flight, so a small share of the time that they span is added. It counts from
    `last_settled`, the last grant that is no longer in flight.
    """
    unsettled_slots = grant_list["last_grant"] - grant_list["last_settled"]
    return float(now - grant_list["last_grant"] + MIN_DROP_PROBABILITY * unsettled_slots)


@inlined
def _count_total_age(cell_counters: np.void, total_age: float, removable_age: float) -> None:
    """Add one slot's total weighted age to the counters, and the part of it that no delivery could have removed.

    The metrics report these sums. `removable_age` is the part that deliveries could have removed. The rest comes from
    waiting for the sources' next samples, and goes to `summed_sampling_age`. `summed_slots` turns both sums into means.
    """
    if total_age > 0.0 and cell_counters["summed_age"] > _LONGEST_SUM * total_age:
        cell_counters["summed_age"] = 0.0
        cell_counters["summed_sampling_age"] = 0.0
        cell_counters["summed_slots"] = 0
    cell_counters["summed_age"] += total_age
    cell_counters["summed_sampling_age"] += max(total_age - removable_age, 0.0)
    cell_counters["summed_slots"] += 1
