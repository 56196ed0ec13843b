"""The stages of a slot that concern age limits. They join the model, the controller and the counting to the cell.

A *stake* is the age reduction that a source's scores are read at. A source's *threshold* is the stake at which it
would be granted in a cell without limits. Prices and bids here are stakes over that threshold.
"""

import math

import numpy as np

from scheduler.engine.estimators.age_reduction import age_reduction_of, sample_probability
from scheduler.engine.estimators.links import TINY, expected_success
from scheduler.engine.estimators.liveness import is_dead, reduction_with_backoff
from scheduler.engine.estimators.periods import expected_samples
from scheduler.engine.limits import controller, counting, model
from scheduler.engine.state.arrays import Scratch
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import newest_before
from scheduler.engine.state.grants import Grants
from scheduler.engine.state.limits import CHANNELS, LINK, UNPLANNED, Limits
from scheduler.engine.state.links import Links
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Floats, Ints, inlined, stage
from scheduler.policies.table import IndexTable
from scheduler.solver.ranking import place_of


@inlined
def notice_limit(limits: Limits, row: int, group: int, now: int) -> None:
    """After a join, a move or an update. How one limit has fared says nothing of another."""
    asked = limits.asked[group]
    control = limits.controls[row]
    limits.curves[row]["calm"] = UNPLANNED
    limits.head[0]["has_unplanned"] = 1
    # Until its next plan, nothing says that its limit is infeasible.
    control["success"] = 1.0
    control["period"] = 1.0
    if control["limit"] != asked["age"] or control["share"] != asked["share"]:
        control["limit"] = asked["age"]
        control["share"] = asked["share"]
        controller.start_control(control)
        counting.start_counting(limits.progress[row], limits.windows[row], now)


@inlined
def note_fresher_sample(
    sources: Sources, samples: Samples, links: Links, grants: Grants, limits: Limits, row: int, time: int, made: int
) -> None:
    """A sample from `made` got through at `time`, and the estimators have yet to hear of it."""
    generation_time = samples.rows[row]["generation_time"]
    if 0 < limits.asked[sources.rows[row]["group"]]["age"] < time - generation_time and made > generation_time:
        _end_violation(sources, samples, links, grants, limits, row, time)


@stage
def note_empty_after_silence(
    sources: Sources, samples: Samples, links: Links, grants: Grants, limits: Limits, row: int, time: int
) -> None:
    """A grant at `time` found nothing. If the one before had a sample to carry and no outcome, it has delivered."""
    sample = samples.rows[row]
    traffic = samples.traffic_models[row]
    entry = newest_before(grants, row, time)
    earlier = grants.rows[row]["served"] if entry == NONE else grants.pool[entry]["time"]
    if sample["emptied"] < earlier < time and sample_probability(sample, traffic, earlier) > 0.5:
        generation_time = counting.presumed_generation_time(sample, traffic, earlier)
        note_fresher_sample(sources, samples, links, grants, limits, row, earlier, generation_time)
        limits.progress[row]["presumed_generation_time"] = generation_time


@stage
def _end_violation(
    sources: Sources, samples: Samples, links: Links, grants: Grants, limits: Limits, row: int, time: int
) -> None:
    """Count a violation's last slots. Only now is it known whether a grant could have saved them."""
    sample = samples.rows[row]
    control = limits.controls[row]
    group = sources.rows[row]["group"]
    path = _path_of(limits.head[0], grants, control)
    cause = counting.cause_of(samples, links, limits, row)
    counting.count_above(samples, grants, limits, row, group, cause, time)
    controller.note_watched(control, path, counting.count_watched(limits, row, group, time))

    passed = counting.last_within_limit(samples, limits, row)
    was_grantable = cause in (CHANNELS, LINK) and control["last_pause"] < passed
    if not was_grantable or is_dead(links.liveness[row]) or time < counting.SETTLING_SLOTS:
        return
    slots = counting.slots_above(
        grants, row, sample["emptied"], max(passed, samples.traffic_models[row]["last_delivery"]), time
    )
    # Once its grants have been in vain for a whole limit's length, no start would have been early enough.
    unavoidable = 0.0
    if control["first_offer"] > sample["emptied"]:
        unavoidable = min(max(time - control["first_offer"] - control["limit"], 0.0), slots)
    controller.note_violation(control, path, slots - unavoidable, unavoidable)


@stage
def review_sources(
    sources: Sources,
    samples: Samples,
    links: Links,
    grants: Grants,
    limits: Limits,
    table: IndexTable,
    counts: Ints,
    age_reductions: Floats,
    now: int,
) -> None:
    """Count, and plan anew, this slot's part of the sources and any newcomer. `age_reductions` have no urgency in them yet."""
    head = limits.head[0]
    count = sources.head[0]["count"]
    heard_until = now - 1 - int(max(grants.head[0]["longest_delay"], grants.head[0]["delay"]) + 0.5)
    first = count * head["phase"] // controller.ROUND_SLOTS
    stop = count * (head["phase"] + 1) // controller.ROUND_SLOTS
    looks_at = range(count) if head["has_unplanned"] else range(first, stop)
    head["has_unplanned"] = 0
    for row in looks_at:
        if not first <= row < stop and limits.curves[row]["calm"] != UNPLANNED:
            continue
        control = limits.controls[row]
        if control["limit"]:
            group = sources.rows[row]["group"]
            if heard_until - samples.rows[row]["generation_time"] > control["limit"]:
                cause = counting.cause_of(samples, links, limits, row)
                counting.count_above(samples, grants, limits, row, group, cause, heard_until)
            watched = counting.count_watched(limits, row, group, heard_until)
            controller.note_watched(control, _path_of(head, grants, control), watched)
        _plan(sources, samples, links, grants, limits, table, counts, row)
        if not control["limit"]:
            threshold = limits.curves[row]["threshold"]
            # A periodic source's stake is about its period as soon as it has a sample.
            usual_bid = max(control["period"] / threshold, 1.0)
            controller.note_waiting(head, limits.round[0], age_reductions[row] / threshold, usual_bid)
    head["phase"] = (head["phase"] + 1) % controller.ROUND_SLOTS
    if head["phase"] == 0:
        controller.end_round(head, limits.round[0])


@inlined
def _path_of(head: np.void, grants: Grants, control: np.void) -> model.Path:
    round_trip = max(grants.head[0]["delay"] + 1.0, head["gap"])
    return model.Path(float(control["success"]), float(control["period"]), head["gap"], round_trip)


@inlined
def _plan(
    sources: Sources,
    samples: Samples,
    links: Links,
    grants: Grants,
    limits: Limits,
    table: IndexTable,
    counts: Ints,
    row: int,
) -> None:
    """Work out the source's curve from the present estimates."""
    head = limits.head[0]
    curve = limits.curves[row]
    control = limits.controls[row]
    control["period"] = 1.0
    if samples.traffic_models[row]["periodic_probability"] > 0.5:
        control["period"] = max(samples.rows[row]["period"], 1.0)
    table_row = sources.rows[row]["table_row"]
    success = _best_success(sources, links, counts, row, table.surest[table_row])
    control["success"] = success
    curve["threshold"] = table.free_centres[table_row]
    if links.unlike[row]:
        # The table's row is its group's, and thresholds go as one over the root of the success probability.
        curve["threshold"] /= math.sqrt(table.headroom[table_row] * success)
    if not control["limit"]:
        curve["calm"] = np.inf
        return
    path = _path_of(head, grants, control)
    model.plan_curve(curve, control["limit"], control["share"], control["multiplier"], path)
    controller.apply_ration(head, limits.round[0], curve, control, path)
    curve["calm"] = model.calm_age(curve, path)


@inlined
def _best_success(sources: Sources, links: Links, counts: Ints, row: int, surest: int) -> float:
    """On a type that has instances. `surest` is the best type of the source's row in the index table."""
    success = TINY
    if counts[surest] > 0 and not links.unlike[row]:
        return max(success, expected_success(sources, links, row, surest))
    for m, count in enumerate(counts):
        if count > 0:
            success = max(success, expected_success(sources, links, row, m))
    return success


@stage
def add_urgencies(
    sources: Sources, samples: Samples, links: Links, grants: Grants, limits: Limits, age_reductions: Floats, now: int
) -> None:
    """stake² += (price × threshold)² × urgency. A source that has nothing to send, or is barred, keeps its 0."""
    price = limits.head[0]["price"]
    for each in range(sources.head[0]["count"]):
        # An unsigned position spares each array the test for a negative one.
        row = np.uint64(each)
        curve = limits.curves[row]
        age = float(now - samples.rows[row]["generation_time"])
        if age <= curve["calm"] or age_reductions[row] == 0.0:
            continue
        urgency = _expected_urgency(samples, links, grants, curve, row, age, now)
        curve["urgency"] = urgency
        age_reductions[row] = math.sqrt(age_reductions[row] ** 2 + (price * curve["threshold"]) ** 2 * urgency)


@inlined
def _expected_urgency(
    samples: Samples, links: Links, grants: Grants, curve: np.void, row: np.uint64, age: float, now: int
) -> float:
    """The mean over the outcomes of its grants in flight. So a second try waits, unless that would be too late."""
    sample = samples.rows[row]
    reduction = age_reduction_of(sample, sample["emptied"], now)
    all_failed = 1.0
    expected = 0.0
    entry = np.int64(grants.rows[row]["newest"])
    while entry != NONE and grants.pool[entry]["time"] > sample["emptied"]:
        grant = grants.pool[entry]
        left = age_reduction_of(sample, grant["time"], now)
        expected += (
            all_failed * grant["delivery_probability"] * model.urgency_at(curve, max(age - reduction + left, 1.0), left)
        )
        all_failed *= 1.0 - grant["delivery_probability"]
        entry = np.int64(grant["older"])
    return expected + all_failed * _urgency_without_deliveries(sample, links, curve, row, age, reduction, now)


@inlined
def _urgency_without_deliveries(
    sample: np.void, links: Links, curve: np.void, row: np.uint64, age: float, reduction: float, now: int
) -> float:
    """The urgency if none of the source's grants in flight has delivered."""
    least = 0.0
    if sample["backlog"] > 0.0:
        reduction = age
    elif sample["periodic_weight"] > 0.0:
        # A stake falls as the next sample nears, but a limit is saved by any sample that is there.
        has_sample = sample["periodic_weight"] * min(expected_samples(sample, sample["emptied"], now), 1.0)
        reduction = max(reduction, has_sample * age)
        # If the next sample comes after the start age, this one must be delivered and gains nothing by waiting.
        # It bids the price, just short of a claim.
        until_next = sample["period"] - (now - sample["due"]) % sample["period"]
        if age + until_next - 1.0 >= model.start_age(curve):
            least = has_sample**2
    urgency = max(model.urgency_at(curve, age, reduction), least)
    liveness = links.liveness[row]
    if liveness["reachable"] < 1.0:
        # If it is out of reach, it bids only as often as it is probed.
        probing = model.urgency_at(curve, age, reduction_with_backoff(links.head[0], liveness, reduction, 0.0, now))
        urgency = liveness["reachable"] * urgency + (1.0 - liveness["reachable"]) * probing
    return urgency


@stage
def note_winners(
    sources: Sources, samples: Samples, limits: Limits, scratch: Scratch, granted: int, allowed: int, now: int
) -> None:
    """After a slot that allowed grants: count those that limits claimed, and follow the price of the others."""
    sums = limits.round[0]
    lowest_bid = np.inf
    for rank in range(granted):
        row = np.uint64(scratch.bidders[place_of(scratch.ranks[rank])])
        curve = limits.curves[row]
        sample = samples.rows[row]
        bid = scratch.age_reductions[row] / curve["threshold"]
        has_urgency = now - sample["generation_time"] > curve["calm"]
        if has_urgency and limits.controls[row]["first_offer"] <= sample["emptied"]:
            limits.controls[row]["first_offer"] = now
        urgency = curve["urgency"] if has_urgency else 0.0
        if urgency >= 1.0:
            sums["claimed"] += 1.0
            sums["highest_claim"] = max(sums["highest_claim"], bid)
        elif urgency < controller.PLAIN_URGENCY:
            lowest_bid = min(lowest_bid, bid)
    sums["offered"] += allowed
    if lowest_bid < np.inf:
        controller.follow_price(limits.head[0], lowest_bid)
    _note_pause(sources, limits, now)


@inlined
def _note_pause(sources: Sources, limits: Limits, now: int) -> None:
    """No start is early enough to outlast a time without grants that is longer than the limit."""
    head = limits.head[0]
    pause = now - head["last_open"]
    head["last_open"] = now
    if pause > head["shortest"]:
        for row in range(sources.head[0]["count"]):
            if pause > limits.controls[row]["limit"]:
                limits.controls[row]["last_pause"] = now
