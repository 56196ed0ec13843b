"""What a grant is worth: the index table, read at the source's stake and corrected for its chance to get through."""

import math

import numpy as np

from scheduler.engine.estimators.age_reduction import age_reduction_of
from scheduler.engine.estimators.bursts import discount
from scheduler.engine.estimators.links import is_learned_alone, learning_of, link_of
from scheduler.engine.estimators.liveness import is_dead, reduction_with_backoff, update_unreachable_load
from scheduler.engine.estimators.own_links import fill_own_success
from scheduler.engine.estimators.quality import is_measured, predict_success
from scheduler.engine.estimators.timestamps import queue_age_reduction, queue_length
from scheduler.engine.slot.grants import UNSURE
from scheduler.engine.state.arrays import Scratch
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grants import Grants
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.sources import FIXED, Sources
from scheduler.jit.instructions import prefetch_row
from scheduler.jit.kernel import Floats, inlined, stage
from scheduler.policies.catalog import BY_AGE, BY_AGE_REDUCTION
from scheduler.policies.table import IndexTable, ceiling, look_up, prefetch_scores

# Once the chance that every newer grant failed is this small, older ones are not weighed.
_NEGLIGIBLE = 1e-4
_PATIENCE = 3.0  # how much likelier a grant in flight counts, for the worth of waiting for its outcome
_AHEAD = 6  # bidders, which take about as long as a fetch from memory
# A sum that is this many times a slot's total age would round that away, so it starts again.
_LONGEST_SUM = 2.0**40


@stage
def estimate_age_reductions(
    sources: Sources,
    samples: Samples,
    links: Links,
    grants: Grants,
    counters: Counters,
    scratch: Scratch,
    reads: int,
    now: int,
) -> None:
    """Fill `ages`, `age_reductions` and `longest_queue`, and count the total age."""
    total_age, removable, out_of_reach = 0.0, 0.0, 0.0
    longest_queue = 0.0
    for each in range(sources.head[0]["count"]):
        # An unsigned position spares each array the test for a negative one.
        row = np.uint64(each)
        sample, liveness, source = samples.rows[row], links.liveness[row], grants.rows[row]
        age, age_reduction = float(now - sample["generation_time"]), age_reduction_of(sample, sample["emptied"], now)
        deliveries, since_delivery = 0.0, float(now - sample["emptied"])
        if source["newest"] != NONE:
            removed, age_reduction, deliveries, since_delivery = _weigh_in_flight(
                sample, grants, source["newest"], now, age_reduction
            )
            age = max(age - removed, 1.0)
        if sample["backlog"] > 0.0:
            queued = queue_length(sample, samples.traffic_models[row], now, deliveries)
            longest_queue = max(longest_queue, queued)
            if queued > 0.5:
                age_reduction = max(
                    age_reduction,
                    queue_age_reduction(samples.traffic_models[row], since_delivery, scratch.longest_queue[0]),
                )
        if not is_dead(liveness):
            weight = sources.groups[np.uint64(sources.rows[row]["group"])]["weight"]
            total_age, removable = total_age + weight * age, removable + weight * min(age_reduction, age)
        reachable = liveness["reachable"]
        if reads != BY_AGE_REDUCTION:
            wait = now - source["last"] + UNSURE * (source["last"] - source["served"])
            age_reduction, reachable = age if reads == BY_AGE else wait, 0.0 if is_dead(liveness) else 1.0
        out_of_reach += 1.0 - reachable
        scratch.ages[row], scratch.age_reductions[row] = (
            age,
            age_reduction
            if reachable == 1.0
            else reduction_with_backoff(links.head[0], liveness, age_reduction, reachable, now),
        )
    scratch.longest_queue[0] = longest_queue
    update_unreachable_load(links.head[0], out_of_reach / max(sources.head[0]["count"], 1))
    sums = counters.cell[0]
    if sums["summed_age"] > _LONGEST_SUM * total_age > 0.0:
        sums["summed_age"], sums["summed_sampling_age"], sums["summed_slots"] = 0.0, 0.0, 0
    sums["summed_age"] += total_age
    sums["summed_sampling_age"] += max(total_age - removable, 0.0)
    sums["summed_slots"] += 1


@inlined
def _weigh_in_flight(
    sample: np.void, grants: Grants, newest: int, now: int, age_reduction: float
) -> tuple[float, float, float, float]:
    """Expected of its grants in flight: the age removed, the stake left, the deliveries, and the slots since the last.

    The plain expectation overrates a second try, since waiting for the first one's outcome would show whether it is
    needed at all. So for the stake a grant counts as likelier the sooner its outcome is due.
    """
    delay, entry = grants.head[0]["delay"], np.int64(newest)
    failing, removed, assumed_failing, assumed, deliveries = 1.0, 0.0, 1.0, 0.0, 0.0
    since_delivery = float(now - sample["emptied"])
    while (
        entry != NONE
        and grants.pool[entry]["time"] > sample["emptied"]
        and (failing > _NEGLIGIBLE or sample["backlog"] > 0.0)
    ):
        grant = grants.pool[entry]
        delivers, since = float(grant["delivery_probability"]), float(now - grant["time"])
        gain = max(age_reduction - age_reduction_of(sample, grant["time"], now), 0.0)
        removed, failing = removed + failing * delivers * gain, failing * (1.0 - delivers)
        deliveries += delivers
        if since < delay + 0.5:
            delivers += _PATIENCE * delivers * (1.0 - delivers) ** 3 * min(since / delay, 1.0)
        since_delivery -= assumed_failing * delivers * (grant["time"] - sample["emptied"])
        assumed, assumed_failing = assumed + assumed_failing * delivers * gain, assumed_failing * (1.0 - delivers)
        entry = np.int64(grant["older"])
    return removed, age_reduction - assumed, deliveries, since_delivery


@stage
def score_bidders(
    sources: Sources,
    links: Links,
    quality: Quality,
    scratch: Scratch,
    policy: np.void,
    table: IndexTable,
    now: int,
    floor: float,
) -> int:
    """List in `bidders` the sources that may score above `floor`, and fill their `scores`. Returns how many."""
    head, informed, linear = links.head[0], policy["reads"] == BY_AGE_REDUCTION, policy["linear"] != 0
    measured, bursty = quality.head[0]["useful_regressions"] != 0, head["bursty_states"] > 0
    count = _list_bidders(sources, scratch, table, floor)
    for place in range(count):
        _fetch_ahead(sources, links, quality, scratch, table, scratch.bidders[min(place + _AHEAD, count - 1)], now)
        row, scores = scratch.bidders[place], scratch.scores[place]
        table_row, age_reduction = sources.rows[row]["table_row"], scratch.age_reductions[row]
        predicted = informed and measured and is_measured(quality, row)
        predicted = predicted and predict_success(quality, row, now, link_of(sources, links, row)[0])
        is_unlike = informed and links.unlike[row] != 0 and not predicted
        if is_unlike:
            # Bids go as the success probability times the squared stake.
            group_chances = link_of(sources, links, row)[0]
            age_reduction *= math.sqrt(fill_own_success(links, row, group_chances, scratch.capacity, scratch.chances))
        look_up(table, table_row, max(age_reduction, 1.0), scores)
        size = _size(age_reduction, table.centres[table_row], linear and (measured or bursty))
        troubled = head["failed_types"] != 0 or (
            links.failing[row] != 0 and (bursty or links.liveness[row]["reachable"] < 0.5)
        )
        if informed and (predicted or troubled or is_unlike or learning_of(sources, row) != FIXED):
            chances = quality.chances[row] if predicted else link_of(sources, links, row)[0]
            if is_unlike:
                chances = scratch.chances
            elif troubled:
                for m, chance in enumerate(chances):
                    scratch.chances[m] = chance
                chances = scratch.chances
            if troubled:
                discount(links, row, now, predicted, chances)
            _correct(scores, table, table_row, chances, size, linear)
        elif size != 1.0:
            for m in range(len(scores)):
                scores[m] *= size
    return count


@inlined
def _size(age_reduction: float, threshold: float, fades: bool) -> float:
    """Carries an index on as the square of the stake, where the table does not.

    That is below age 1. It is also past the threshold if links fade: an index is linear there, since it takes the link
    to do as well next slot.
    """
    if age_reduction < 1.0:
        return age_reduction * age_reduction
    return max(age_reduction / threshold, 1.0) if fades else 1.0


@inlined
def _correct(scores: Floats, table: IndexTable, row: int, chances: Floats, size: float, linear: bool) -> None:
    """score = size × (index × min(chance / assumed, 1) + worth × max(chance − assumed, 0)).

    `worth` is what a sure delivery would score. A score of 0 forbids the grant, and stays; but a partial index is 0
    also on a type that the young source would not pick.
    """
    assumed, worth = table.success[row], scores[table.surest[row]] * table.headroom[row]
    for m in range(len(scores)):
        allowed = (scores[m] > 0.0) | (linear & (assumed[m] > 0.0))
        score = scores[m] * min(chances[m] / assumed[m], 1.0) + worth * max(chances[m] - assumed[m], 0.0)
        scores[m] = size * score if allowed else 0.0


@inlined
def _list_bidders(sources: Sources, scratch: Scratch, table: IndexTable, floor: float) -> int:
    count = 0
    for each in range(sources.head[0]["count"]):
        row = np.uint64(each)
        table_row, age_reduction = np.uint64(sources.rows[row]["table_row"]), scratch.age_reductions[row]
        # Whatever has been learned since the table was made, no link is better than perfect.
        most = ceiling(table, table_row, age_reduction) * table.headroom[table_row]
        scratch.bidders[np.uint64(count)] = each
        count += (most > floor) & (age_reduction > 0.0)
    return count


@inlined
def _fetch_ahead(
    sources: Sources, links: Links, quality: Quality, scratch: Scratch, table: IndexTable, row: int, now: int
) -> None:
    table_row = int(np.int64(sources.rows[row]["table_row"]))
    prefetch_scores(table, table_row, scratch.age_reductions[row])
    if is_learned_alone(sources, row):
        prefetch_row(table.success, table_row)
        prefetch_row(links.own_success, row)
    if quality.head[0]["useful_regressions"]:
        prefetch_row(quality.chances, row)
        if quality.rows[row]["review"] <= now:
            prefetch_row(quality.values, row)
            prefetch_row(quality.lags, row)
