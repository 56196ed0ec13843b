"""The second half of a slot: from the beliefs to an assignment."""

import numpy as np

from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.limits.stages import add_urgencies, note_winners, review_sources
from scheduler.engine.slot.assigning import allocate, issue, list_candidates
from scheduler.engine.slot.scoring import estimate_age_reductions
from scheduler.engine.state.arrays import REMEMBERED_SLOTS, Epoch, Scratch, State
from scheduler.engine.state.counters import AGE_EDGES, Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.links import Links
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.source_index import find_source
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Floats, Ids, Ints, called_kernel, inlined
from scheduler.model.checks import VALID
from scheduler.model.messages import Columns
from scheduler.policies.allocation import scramble
from scheduler.policies.catalog import BY_AGE_REDUCTION, RELAXED
from scheduler.policies.table import IndexTable

# An epoch ends early once this share of the sources has come, gone, died or returned.
_SUDDEN_CHANGE, _SHORTEST_EPOCH = 0.2, 16
_COUNTED_SHARE = 16  # one slot in so many goes into the histogram of ages
_OLDEST_COUNTED = 2.0**32  # in its sum, which a false age would leave too coarse to add true ones to


@called_kernel
def answer(state: State, table: IndexTable, report: Columns, step: int) -> tuple[int, int, int]:
    """`step` slots have passed since the last one. Returns as `run_slot`."""
    clock, answers, quality, now = state.clock[0], state.answers, state.quality, state.clock[0]["now"]
    sources, samples, links, grants, counters = state.sources, state.samples, state.links, state.grants, state.counters
    scratch, epoch, policy = state.scratch, state.epoch.head[0], state.policy[0]
    entry, turn = (clock["answered"] - 1) % REMEMBERED_SLOTS, scramble(counters.cell[0]["slots"])
    answers.slots[entry], answers.counts[entry], answers.listed[entry] = report.slot, 0, 0
    # A long pause is not the frame's pattern, and should not pass for a scarcity of channels.
    epoch["span"] += min(step, epoch["length"])
    estimate_age_reductions(sources, samples, links, grants, counters, scratch, policy["reads"], now)
    limits = state.limits
    has_limits = limits.head[0]["count"] > 0
    controls_limits = has_limits and policy["reads"] == BY_AGE_REDUCTION
    if scramble(turn) % _COUNTED_SHARE == 0:
        _count_ages(sources, links, scratch.ages, counters.age_counts)
    usable = _open_instances(state.counts, state.gateway[0]["known_types"], counters, scratch, report)
    most = min(usable, policy["most_grants"])
    for cap in report.max_grants:
        most = min(most, int(np.int64(cap)))
    is_open = most > 0 or (usable > 0 and policy["candidates"] > 0)
    if is_open:
        _hold_back(sources, samples, scratch.age_reductions, now, report.empty_source_ids)
    if has_limits:
        review_sources(sources, samples, links, grants, limits, table, state.counts, scratch.age_reductions, now)
    if is_open:
        if controls_limits:
            add_urgencies(sources, samples, links, grants, limits, scratch.age_reductions, now)
        # A slot without grants is matched like any other, so that the costs still follow the load.
        barred = usable - (most or min(usable, policy["most_grants"]))
        bidders, answers.listed[entry] = allocate(
            sources, links, quality, scratch, policy, table, state.epoch.duals, barred, now, turn
        )
        _add_to_epoch(state.epoch, scratch.capacity, barred, links.head[0]["failed_types"], policy["dual_ceiling"])
        list_candidates(sources, scratch, answers, entry)
        most = bidders if policy["allocation"] == RELAXED else most
        answers.counts[entry] = issue(
            sources, links, quality, grants, counters, scratch, state.counts, now, bidders, most, answers.grants[entry]
        )
        if controls_limits and most:
            note_winners(sources, samples, limits, scratch, answers.counts[entry], most, now)
    living = sources.head[0]["count"] - links.head[0]["dead_sources"]
    if abs(living - epoch["living"]) > _SUDDEN_CHANGE * epoch["living"] + 1:
        epoch["length"] = min(epoch["length"], _SHORTEST_EPOCH)
    return VALID, int(epoch["slots"] >= epoch["length"]), entry


@inlined
def _open_instances(counts: Ints, known_types: int, counters: Counters, scratch: Scratch, report: Columns) -> int:
    """Fill `capacity` and `instances`. Returns how many there are."""
    capacity, first = scratch.capacity, scratch.first_instance
    for m, count in enumerate(counts):
        capacity[m] = 0 if len(report.restricted) or m >= known_types else count
        for instance in range(capacity[m]):
            scratch.instances[first[m] + instance] = instance
    for place, m in enumerate(report.usable_channel_types):
        scratch.instances[first[m] + capacity[m]] = report.usable_instances[place]
        capacity[m] += 1
    total = 0
    for m, usable in enumerate(capacity):
        scratch.taken[m] = 0
        counters.types[m]["idle"] += usable
        total += usable
    return total


@inlined
def _count_ages(sources: Sources, links: Links, ages: Floats, counts: Floats) -> None:
    for row in range(sources.head[0]["count"]):
        if not is_dead(links.liveness[row]):
            group, bucket = min(sources.rows[row]["group"], len(counts) - 1), 0
            for edge in AGE_EDGES:
                bucket += ages[row] > edge
            counts[group, bucket] += 1.0
            counts[group, len(AGE_EDGES) + 1] += min(ages[row], _OLDEST_COUNTED)


@inlined
def _hold_back(sources: Sources, samples: Samples, age_reductions: Floats, now: int, source_ids: Ids) -> None:
    for source_id in source_ids:
        row = find_source(sources, source_id)
        if row != NONE:
            age_reductions[row], samples.traffic_models[row]["last_barred"] = 0.0, now


@inlined
def _add_to_epoch(epoch: Epoch, capacity: Ints, barred: int, failed_types: int, dual_ceiling: float) -> None:
    """For the next costs, a type that has failed is as good as absent."""
    epoch.head[0]["slots"] += 1
    for m, sums in enumerate(epoch.sums):
        if failed_types >> m & 1:
            barred -= capacity[m]
        elif capacity[m] > 0:
            sums["capacity"] += capacity[m]
            sums["duals"] += min(epoch.duals[m], dual_ceiling)
            sums["slots"] += 1
    epoch.head[0]["barred"] += max(barred, 0)
