"""The stage that reviews each source once in a round of slots: it counts the source's slots, and plans its curve anew.

A source's age may be above its `limit` for a `share` of the time, and a limit of 0 means none. The slots are counted to
judge that, and to adjust the source's *multiplier*, the feedback that corrects its curve. The *curve* gives the urgency
that the limit adds to the source's bid for a grant at each age, which is 0 up to `onset_age`. The *rate cap* bounds the
grants that one limit may take.

An *age reduction* is the age that a delivery would remove. A source's *threshold age* is the age reduction at which it
would be granted in a cell without limits, and its *bid* is its age reduction divided by that. A *group* is sources that
share their settings and link. The *index table* holds precomputed scores and threshold ages, in a row for each group or
for a source that learns its own link. `links.unlike` is not 0 for a source whose outcomes differ significantly from its
group's link.

`row` is a source's position in the arrays, and a `head` is a record of cell-wide values. `counts` is the number of
*instances*, or equal channels, of each channel type.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import TINY, expected_success
from scheduler.engine.limits import controller, counting, model
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.limits import UNPLANNED, Limits
from scheduler.jit.kernel import Floats, Ints, inlined, stage
from scheduler.policies.table import IndexTable


@inlined
def adopt_group_limit(limits: Limits, row: int, group: int, now: int) -> None:
    """Give a source its group's limit after a join, a move or an update, and have the next slot plan its curve.

    A changed limit starts with a new multiplier and new counts, since how one limit has fared says nothing of another.
    """
    asked = limits.asked[group]
    control = limits.controls[row]
    # UNPLANNED marks the curve as out of date, and `has_unplanned` has `review_sources` look for such marks.
    limits.curves[row]["onset_age"] = UNPLANNED
    limits.head[0]["has_unplanned"] = 1
    # The old estimates may no longer apply. These values keep the limit from being called infeasible until the plan.
    control["success"] = 1.0
    control["period"] = 1.0
    if control["limit"] != asked["age"] or control["share"] != asked["share"]:
        control["limit"] = asked["age"]
        control["share"] = asked["share"]
        controller.start_control(control)
        counting.start_counting(limits.progress[row], limits.windows[row], now)


@stage
def review_sources(
    estimators: Estimators, limits: Limits, table: IndexTable, counts: Ints, age_reductions: Floats, now: int
) -> None:
    """Review this slot's part of the sources, and any source without a plan. The last slot of a round ends it.

    A round has ROUND_SLOTS slots, which share the work. `round_slots` counts those that are over. `age_reductions` is
    (sources,), and must not include the urgencies yet.
    """
    head = limits.head[0]
    grants_head = estimators.grants.head[0]
    source_count = estimators.sources.head[0]["count"]
    # Slots are counted only as far as their outcomes should have come by now. `delay` is the mean slots by which
    # outcomes come late, and `longest_delay` is a recent maximum of that.
    feedback_delay = max(grants_head["longest_delay"], grants_head["delay"])
    heard_until = now - 1 - int(feedback_delay + 0.5)

    first = source_count * head["round_slots"] // controller.ROUND_SLOTS
    stop = source_count * (head["round_slots"] + 1) // controller.ROUND_SLOTS
    # `has_unplanned` is set if any curve may be marked UNPLANNED, which means out of date.
    rows = range(source_count) if head["has_unplanned"] else range(first, stop)
    head["has_unplanned"] = 0
    for row in rows:
        if not first <= row < stop and limits.curves[row]["onset_age"] != UNPLANNED:
            continue
        has_limit = limits.controls[row]["limit"] != 0
        if has_limit:
            _count_slots(estimators, limits, row, heard_until)
        _update_estimates(estimators, limits, table, counts, row)
        if has_limit:
            _plan(limits, grants_head, row)
        else:
            # A source without a limit has no urgency at any age.
            limits.curves[row]["onset_age"] = np.inf
            _check_for_starving(limits, row, age_reductions[row])

    head["round_slots"] = (head["round_slots"] + 1) % controller.ROUND_SLOTS
    if head["round_slots"] == 0:
        # This sets the next rate cap from the sums over the round.
        controller.end_round(head, limits.round[0])


@inlined
def _count_slots(estimators: Estimators, limits: Limits, row: int, until: int) -> None:
    """Count the source's slots up to `until`, with those of a violation that no delivery has ended yet."""
    control = limits.controls[row]
    group = estimators.sources.rows[row]["group"]
    if until - estimators.samples.rows[row]["generation_time"] > control["limit"]:
        # The age at `until` is above the limit. Such slots are counted by their cause, such as a weak link.
        cause = counting.cause_of(estimators, limits, row)
        counting.count_above(estimators, limits, row, group, cause, until)
    # All new slots count as *watched*, above the limit or not. Each allows some time above the limit, and so
    # `note_watched` lowers the multiplier. `conditions` are the source's link and period, and the cell's timing.
    watched = counting.count_watched(limits, row, group, until)
    conditions = model.conditions_of(limits.head[0], estimators.grants.head[0], control)
    controller.note_watched(control, conditions, watched)


@inlined
def _update_estimates(estimators: Estimators, limits: Limits, table: IndexTable, counts: Ints, row: int) -> None:
    """Store the source's present period, success probability and threshold age, which its plan and its bids use."""
    curve = limits.curves[row]
    control = limits.controls[row]
    control["period"] = 1.0
    # The estimated sampling period counts only if the source is more likely periodic than not.
    if estimators.samples.traffic_models[row]["periodic_probability"] > 0.5:
        control["period"] = max(estimators.samples.rows[row]["period"], 1.0)
    table_row = estimators.sources.rows[row]["table_row"]
    success = _best_success(estimators, counts, row, table.most_reliable_type[table_row])
    control["success"] = success
    curve["threshold"] = table.unlimited_threshold_ages[table_row]
    if estimators.links.unlike[row]:
        # The table's row is for the group's link, from which this source's differs. `headroom` is 1 over that row's
        # best success probability. A threshold age goes as one over the root of the success probability.
        relative_success = table.headroom[table_row] * success
        curve["threshold"] /= math.sqrt(relative_success)


@inlined
def _best_success(estimators: Estimators, counts: Ints, row: int, best_in_table: int) -> float:
    """The source's highest success probability on a channel type that has instances.

    The limit is planned as if all tries used that type. `best_in_table` is the most reliable type by the index table.
    It saves the search, unless it has no instances or the source's link differs from its group's.
    """
    sources = estimators.sources
    links = estimators.links
    # The floor TINY keeps the result above 0, since callers divide by it. `expected_success` is the estimate of the
    # source's long-run success probability on one type.
    success = TINY
    if counts[best_in_table] > 0 and not links.unlike[row]:
        return max(success, expected_success(sources, links, row, best_in_table))
    for channel_type, count in enumerate(counts):
        if count > 0:
            success = max(success, expected_success(sources, links, row, channel_type))
    return success


@inlined
def _plan(limits: Limits, grants_head: np.void, row: int) -> None:
    """Work out the curve of a source with a limit, from the model, its multiplier and the rate cap."""
    head = limits.head[0]
    curve = limits.curves[row]
    control = limits.controls[row]
    # The model plans the curve from the source's link and period, and the cell's timing. The controller then delays and
    # lowers the curve if it would take more grants than the rate cap allows.
    conditions = model.conditions_of(head, grants_head, control)
    model.plan_curve(curve, control["limit"], control["share"], control["multiplier"], conditions)
    controller.apply_rate_cap(head, limits.round[0], curve, control, conditions)
    curve["onset_age"] = model.onset_age(curve, conditions)


@inlined
def _check_for_starving(limits: Limits, row: int, age_reduction: float) -> None:
    """Give the controller the bid of a source without a limit, and its winning bid in a cell without limits.

    If the first is far higher, limits are starving the source, and the controller lowers the rate cap.
    """
    threshold = limits.curves[row]["threshold"]
    # A periodic source's age reduction is about its period as soon as it has a sample.
    usual_bid = max(limits.controls[row]["period"] / threshold, 1.0)
    controller.note_waiting(limits.head[0], limits.round[0], age_reduction / threshold, usual_bid)
