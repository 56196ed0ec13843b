"""The slot function: one report in, one assignment out."""

import numpy as np

from scheduler.checks import FAULT_COUNT, SOUND
from scheduler.engine.bursts import prefetch_run
from scheduler.engine.feedback import apply_ages, apply_outcomes, apply_substitutions, expire, slots_between
from scheduler.engine.grants import add_grant
from scheduler.engine.membership import join, leave
from scheduler.engine.scoring import grant_probes, score_sources
from scheduler.engine.sources import find_source
from scheduler.engine.state import NONE, REMEMBERED_SLOTS, Counters, Epoch, Grants, Links, Scratch, Sources, State
from scheduler.engine.validation import find_fault
from scheduler.messages import Columns
from scheduler.policies.allocation import relax, round_to_capacity, scramble
from scheduler.policies.catalog import MATCHING, ROUNDED
from scheduler.policies.table import IndexTable
from scheduler.solver.instructions import prefetch
from scheduler.solver.kernel import Floats, Ids, Ints, inlined, kernel
from scheduler.solver.matching import UNMATCHED, match

# Beside the faults of `checks.py`: the slot is too old, or the report is sound but the arrays must grow first.
STALE, NO_ROOM = FAULT_COUNT, FAULT_COUNT + 1

_EMPTY = -2  # in `probed`: the source has nothing to send
_AHEAD = 32  # grants, half of which take about as long as a fetch from memory


@kernel
def run_slot(state: State, table: IndexTable, report: Columns, restart: bool) -> tuple[int, int, int]:
    """Returns SOUND, whether the epoch is over, and the answer's entry in `state.answers`.

    Otherwise it has changed nothing, and returns a fault and two numbers for `Core.mend`.
    """
    clock, answers = state.clock[0], state.answers
    sources, samples, links, grants, counters = state.sources, state.samples, state.links, state.grants, state.counters
    restart |= clock["answered"] == 0
    if not restart and report.slot <= clock["last_slot"]:
        for entry in range(min(clock["answered"], REMEMBERED_SLOTS)):
            if answers.slots[entry] == report.slot:
                return SOUND, 0, entry
        return STALE, 0, 0
    fault, column, place = find_fault(sources, state.counts, report)
    if fault != SOUND or place > len(sources.rows):
        return NO_ROOM if fault == SOUND else fault, column, place

    step = 1 if restart else slots_between(clock["last_slot"], report.slot)
    now = clock["now"] = clock["now"] + step
    clock["last_slot"], clock["answered"] = report.slot, 1 if restart else clock["answered"] + 1
    counters.cell[0]["slots"] += 1
    expire(grants, counters, sources.head[0]["count"], now, now if restart else now - grants.head[0]["expiry"])
    for source_id in report.left_source_ids:
        leave(sources, samples, links, grants, counters, now, source_id)
    for place, source_id in enumerate(report.joined_source_ids):
        join(sources, samples, links, grants, counters, now, source_id, np.int64(report.joined_groups[place]))  # type: ignore[arg-type]
    apply_substitutions(sources, links, grants, counters, now, report)
    apply_outcomes(sources, samples, links, grants, counters, now, report)
    apply_ages(sources, samples, links, grants, counters, now, report)

    scratch, epoch, policy = state.scratch, state.epoch.head[0], state.policy[0]
    entry = (clock["answered"] - 1) % REMEMBERED_SLOTS
    answers.slots[entry], answers.counts[entry] = report.slot, 0
    # A long pause is not the frame's pattern, and should not pass for a scarcity of channels.
    epoch["span"] += min(step, epoch["length"])
    granting = _open_instances(state.counts, counters, state.epoch, scratch, report)
    counters.cell[0]["summed_age"] += score_sources(
        sources, samples, links, grants, policy, table, now, granting, scratch.ages, scratch.scores
    )
    if granting:
        _hold_back(sources, scratch, report.empty_source_ids)
        if links.head[0]["dead_sources"]:
            grant_probes(sources, links, grants, counters, scratch, now)
        _allocate(policy, table.costs, state.epoch, scratch, sources.head[0]["count"], counters.cell[0]["slots"])
        answers.counts[entry] = _issue(
            sources, links, grants, counters, scratch, state.counts, now, answers.grants[entry]
        )
    return SOUND, int(epoch["slots"] >= epoch["length"]), entry


@inlined
def _open_instances(counts: Ints, counters: Counters, epoch: Epoch, scratch: Scratch, report: Columns) -> bool:
    """Fill `capacity` and `instances`. Returns whether there is any."""
    capacity, first = scratch.capacity, scratch.first_instance
    for m, count in enumerate(counts):
        capacity[m] = 0 if len(report.restricted) else count
        for instance in range(capacity[m]):
            scratch.instances[first[m] + instance] = instance
    for place, m in enumerate(report.usable_channel_types):
        scratch.instances[first[m] + capacity[m]] = report.usable_instances[place]
        capacity[m] += 1
    total = 0
    for m, usable in enumerate(capacity):
        scratch.taken[m] = 0
        epoch.sums[m]["capacity"] += usable
        counters.types[m]["idle"] += usable
        total += usable
    return total > 0


@inlined
def _hold_back(sources: Sources, scratch: Scratch, source_ids: Ids) -> None:
    for row in range(sources.head[0]["count"]):
        scratch.probed[row] = NONE
    for source_id in source_ids:
        row = find_source(sources, source_id)
        if row != NONE:
            scratch.probed[row] = _EMPTY
            for m in range(len(scratch.capacity)):
                scratch.scores[row, m] = 0.0


@inlined
def _allocate(policy: np.void, costs: Floats, epoch: Epoch, scratch: Scratch, count: int, slots: int) -> None:
    scores, capacity, turn = scratch.scores[:count], scratch.capacity, scramble(slots)
    if policy["allocation"] == MATCHING:
        match(scores, capacity, turn, epoch.duals, scratch.chosen, scratch.matching)
    else:
        relax(scores, costs, capacity, scratch.chosen, epoch.duals)
        if policy["allocation"] == ROUNDED:
            round_to_capacity(scores, scratch.ages, capacity, turn, scratch.chosen, epoch.duals)
    epoch.head[0]["slots"] += 1
    for m, sums in enumerate(epoch.sums):
        if capacity[m] > 0:
            sums["duals"] += min(epoch.duals[m], policy["dual_ceiling"])
            sums["slots"] += 1


@kernel
def _issue(
    sources: Sources,
    links: Links,
    grants: Grants,
    counters: Counters,
    scratch: Scratch,
    counts: Ints,
    now: int,
    assignment: Ids,
) -> int:
    rows, chosen, total = scratch.granted_rows, scratch.chosen, 0
    # Listing the granted rows first takes no branch, and tells which sources to fetch ahead.
    for row in range(sources.head[0]["count"]):
        chosen[row] = max(chosen[row], scratch.probed[row])
        rows[total] = row
        total += chosen[row] != UNMATCHED
    for count in range(total):
        later, soon = rows[min(count + _AHEAD, total - 1)], rows[min(count + _AHEAD // 2, total - 1)]
        prefetch(sources.rows, later)
        prefetch(links.rows, later)
        prefetch(grants.rows, later)
        prefetch_run(links, soon, chosen[soon])
        row = rows[count]
        m = chosen[row]
        # The relaxed policy goes on counting past the instances that exist.
        taken = scratch.taken[m]
        exists = taken < counts[m]
        assignment[0, count], assignment[1, count] = sources.rows[row]["id"], m
        assignment[2, count] = scratch.instances[scratch.first_instance[m] + taken] if exists else taken
        scratch.taken[m] += 1
        counters.types[m]["grants"] += 1
        counters.types[m]["idle"] -= exists
        add_grant(sources, links, grants, counters, row, now, m)
    return total
