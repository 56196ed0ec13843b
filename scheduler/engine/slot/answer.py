"""The second half of a slot: it makes an assignment from the estimates.

The *gateway* is the base station's side. It sends a *report* for each slot and gets an *assignment*: the slot's grants,
and if the cell asks for them *candidates*, the best sources with their scores for a MAC that chooses its own grants. A
*channel type* is a set of equal channels, and an *instance* is one of them, which carries one source in a slot.

A source's *age reduction* is the age that a delivery would remove. Its scores are read at that value from the *index
table*, which was computed at given *dual costs*: the prices of using each channel type for a slot. An *epoch* is the
slots that share one table. Each slot's matching of sources to instances gives a *dual* for each type, the score needed
to win it, and the next epoch's dual costs are made from their sums.

A source *bids* when it competes for a grant, and the *bidders* are the sources that are scored in this slot. A source's
*bid* is its age reduction. An *age limit*, an age that the source should stay within, may raise the bid by an
*urgency*.

A source is *living* unless a long run of failures has labelled it dead. A `head` is a record of cell-wide values. That
of the epoch counts in `slots` the slots that were scored, up to its `length`, and in `span` all that have passed. `now`
is the slot on the cell's own clock, and `scratch` is the slot's working memory.
"""

import numpy as np

from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.limits.bidding import add_urgencies, note_winners
from scheduler.engine.limits.review import review_sources
from scheduler.engine.slot.age_reductions import estimate_age_reductions
from scheduler.engine.slot.assigning import choose_winners, issue_grants, list_candidates
from scheduler.engine.state.arrays import REMEMBERED_SLOTS, Answers, Epoch, Estimators, Scratch, State, estimators_of
from scheduler.engine.state.counters import AGE_EDGES, Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.source_index import find_source
from scheduler.jit.kernel import Floats, Ids, Ints, called_kernel, inlined
from scheduler.model.checks import VALID
from scheduler.model.messages import Columns
from scheduler.policies.allocation import scramble
from scheduler.policies.catalog import BY_AGE_REDUCTION, RELAXED
from scheduler.policies.table import IndexTable

# An epoch is cut short once the number of living sources has changed by this share, since its table no longer fits.
_SUDDEN_CHANGE = 0.2
# An epoch that is cut short still has this many slots. It is a tuned value, which bounds how often tables are made.
_SHORTEST_EPOCH = 16
# One slot in this many, drawn at random, goes into the histograms of ages. Counting every slot would cost too much.
_SLOTS_PER_HISTOGRAM_SAMPLE = 16
# An age counts as at most this many slots in a histogram's sum. A false age would otherwise make the sum so large that
# true ages are rounded away.
_OLDEST_SUMMED_AGE = 2.0**32


@called_kernel
def answer(state: State, table: IndexTable, report: Columns, elapsed: int) -> tuple[int, int, int]:
    """Decide the slot whose report `take_in` has just applied. `elapsed` slots have passed since the report before.

    Returns three integers:

    - VALID, the code for no fault. It is always that, since `take_in` has checked the report.
    - 1 if the epoch is over, and otherwise 0. On 1 the caller has the dual costs and the table recomputed.
    - The assignment's position in the ring buffer `state.answers`.
    """
    estimators = estimators_of(state)
    limits = state.limits
    counters = state.counters
    epoch = state.epoch
    answers = state.answers
    scratch = state.scratch
    policy = state.policy[0]
    now = state.clock[0]["now"]
    # `scramble` hashes the count of slots to a pseudo-random number, so that a run can be repeated exactly.
    seed = scramble(counters.cell[0]["slots"])
    has_limits = limits.head[0]["count"] > 0
    # Age limits raise the bids only under a policy that scores by age reduction. The others score by age or by waiting
    # time. They are judged against the limits, but not controlled by them.
    controls_limits = has_limits and policy["reads"] == BY_AGE_REDUCTION

    entry = _start_answer(answers, state.clock[0]["answered"], report.slot)
    living = state.sources.head[0]["count"] - state.links.head[0]["dead_sources"]
    _advance_epoch(epoch.head[0], elapsed, living)
    estimate_age_reductions(estimators, counters, scratch, policy["reads"], now)
    if scramble(seed) % _SLOTS_PER_HISTOGRAM_SAMPLE == 0:
        _count_ages(estimators, counters.age_counts, scratch.ages)
    usable = _list_usable_instances(counters, scratch, report, state.counts, state.gateway[0]["known_types"])
    allowed, idle_instances = _apply_grant_caps(usable, policy["most_grants"], report.max_grants)
    needs_scores = allowed > 0 or (usable > 0 and policy["candidates"] > 0)
    if needs_scores:
        _bar_empty_sources(estimators, scratch.age_reductions, report.empty_source_ids, now)
    if has_limits:
        # Each slot reviews some of the sources, to adapt how strongly their limits raise their bids.
        review_sources(estimators, limits, table, state.counts, scratch.age_reductions, now)
    if not needs_scores:
        return VALID, _is_epoch_over(epoch.head[0]), entry

    if controls_limits:
        add_urgencies(estimators, limits, scratch.age_reductions, now)
    bidders, candidates = choose_winners(estimators, scratch, policy, table, epoch.duals, idle_instances, seed, now)
    _add_to_epoch(epoch, scratch.capacity, idle_instances, state.links.head[0]["failed_types"], policy["dual_ceiling"])
    answers.listed[entry] = candidates
    list_candidates(state.sources, answers, scratch, entry)
    if policy["allocation"] == RELAXED:
        # The relaxed policy keeps to the number of instances only on average, so every bidder may be granted.
        allowed = bidders
    granted = issue_grants(estimators, counters, scratch, state.counts, answers.grants[entry], bidders, allowed, now)
    answers.counts[entry] = granted
    if controls_limits and allowed > 0:
        # The limits' controller learns what bid wins a grant, and how many grants the urgencies have claimed.
        note_winners(estimators, limits, scratch, granted, allowed, now)
    return VALID, _is_epoch_over(epoch.head[0]), entry


@inlined
def _start_answer(answers: Answers, answered: int, slot: np.uint64) -> int:
    """Put an empty assignment for `slot` into the ring buffer, and return its entry.

    `answered` counts the slots decided so far, with this one. The buffer keeps the last assignments for a gateway that
    sends a report again.
    """
    entry = (answered - 1) % REMEMBERED_SLOTS
    answers.slots[entry] = slot
    answers.counts[entry] = 0
    answers.listed[entry] = 0
    return entry


@inlined
def _advance_epoch(head: np.void, elapsed: int, living: int) -> None:
    """Add the `elapsed` slots to the epoch's span, and cut it short if the number of `living` sources has jumped.

    `head["living"]` is their number when the table was made. The mean capacity of a slot is taken over the span.
    """
    # A long pause counts as one epoch's length at most, or it would pass for a scarcity of channels.
    head["span"] += min(elapsed, head["length"])
    if abs(living - head["living"]) > _SUDDEN_CHANGE * head["living"] + 1:
        head["length"] = min(head["length"], _SHORTEST_EPOCH)


@inlined
def _is_epoch_over(head: np.void) -> int:
    """1 if the epoch has had all its slots, so that a refresh is due, and else 0. A slot returns only integers."""
    return int(head["slots"] >= head["length"])


@inlined
def _count_ages(estimators: Estimators, histograms: Floats, ages: Floats) -> None:
    """Add each living source's age to its group's row of `histograms`, which the metrics report.

    A group is sources that share their settings, and groups beyond the last row share that row. A row has a count for
    each of AGE_EDGES, the count above the last edge, and the sum of the ages.
    """
    for row in range(estimators.sources.head[0]["count"]):
        if is_dead(estimators.links.liveness[row]):
            continue
        histogram = min(estimators.sources.rows[row]["group"], len(histograms) - 1)
        # Counting the edges below the age takes no branch, as a search would.
        bucket = 0
        for edge in AGE_EDGES:
            bucket += ages[row] > edge
        histograms[histogram, bucket] += 1.0
        histograms[histogram, len(AGE_EDGES) + 1] += min(ages[row], _OLDEST_SUMMED_AGE)


@inlined
def _list_usable_instances(
    counters: Counters, scratch: Scratch, report: Columns, counts: Ints, known_types: int
) -> int:
    """Fill `scratch.capacity` and `scratch.instances` with this slot's usable instances. Returns their number.

    They are those that a `restricted` report lists, or else all `counts` instances of the first `known_types` types,
    which are those that the gateway has heard of. In `scratch.instances`, each type's instances start at its
    `first_instance`. `scratch.issued`, each type's grants in this slot, is reset. Each instance is counted as idle
    here, and taken off that count again when it is granted.
    """
    capacity = scratch.capacity
    first = scratch.first_instance
    is_restricted = len(report.restricted) > 0
    for channel_type, count in enumerate(counts):
        capacity[channel_type] = 0 if is_restricted or channel_type >= known_types else count
        for instance in range(capacity[channel_type]):
            scratch.instances[first[channel_type] + instance] = instance
    for place, channel_type in enumerate(report.usable_channel_types):
        scratch.instances[first[channel_type] + capacity[channel_type]] = report.usable_instances[place]
        capacity[channel_type] += 1
    total = 0
    for channel_type, usable in enumerate(capacity):
        scratch.issued[channel_type] = 0
        counters.types[channel_type]["idle"] += usable
        total += usable
    return total


@inlined
def _apply_grant_caps(usable: int, cell_cap: int, report_caps: Ids) -> tuple[int, int]:
    """Returns the grants that this slot allows, and the `usable` instances that the matching must leave idle.

    `cell_cap` is the cell's setting for the most grants in a slot, and `report_caps` holds the report's own such cap,
    if it has one. A slot that allows no grant, and only lists candidates, is matched under the cell's cap alone. So the
    dual costs still follow the load.
    """
    within_cell_cap = min(usable, cell_cap)
    allowed = within_cell_cap
    for cap in report_caps:
        allowed = min(allowed, int(np.int64(cap)))
    matched = allowed if allowed > 0 else within_cell_cap
    return allowed, usable - matched


@inlined
def _bar_empty_sources(estimators: Estimators, age_reductions: Floats, source_ids: Ids, now: int) -> None:
    """Keep the sources that the gateway lists as having nothing to send from bidding in this slot.

    An age reduction of 0 forbids a grant. `last_barred` is the last slot in which the source was so listed, and lets a
    violation of an age limit be put down to this cause. It is unrelated to the epoch's `barred`, which counts
    instances.
    """
    for source_id in source_ids:
        row = find_source(estimators.sources, source_id)
        if row != NONE:
            age_reductions[row] = 0.0
            estimators.samples.traffic_models[row]["last_barred"] = now


@inlined
def _add_to_epoch(epoch: Epoch, capacity: Ints, idle_instances: int, failed_types: int, dual_ceiling: float) -> None:
    """Add this slot's duals and usable instances to the epoch's sums. A cap on grants kept `idle_instances` unused.

    `failed_types` has a bit for each channel type on which nothing gets through. Such a type counts as absent, and its
    instances as the first ones that the cap kept idle. `barred` sums the other idle instances, so that the next dual
    costs allow for the cap. It is unrelated to a source's `last_barred`. A dual counts for `dual_ceiling` at most, so
    that one extreme slot does not decide the mean.
    """
    epoch.head[0]["slots"] += 1
    for channel_type, sums in enumerate(epoch.sums):
        if failed_types >> channel_type & 1:
            idle_instances -= capacity[channel_type]
        elif capacity[channel_type] > 0:
            sums["capacity"] += capacity[channel_type]
            sums["duals"] += min(epoch.duals[channel_type], dual_ceiling)
            sums["slots"] += 1
    epoch.head[0]["barred"] += max(idle_instances, 0)
