"""The first half of a slot: checking a report, and handing it to the beliefs."""

import numpy as np

from scheduler.engine.estimators.bursts import find_failed_types, follow_outages
from scheduler.engine.slot.feedback import apply_outcomes, apply_quality, apply_substitutions, slots_between
from scheduler.engine.slot.membership import join, leave
from scheduler.engine.slot.missing_outcomes import apply_ages, presume_overdue_outcomes
from scheduler.engine.slot.validation import find_fault
from scheduler.engine.state.arrays import REMEMBERED_SLOTS, State
from scheduler.engine.state.grant_lists import expire
from scheduler.jit.kernel import called_kernel, inlined
from scheduler.model.checks import FAULT_COUNT, VALID
from scheduler.model.messages import Columns

# Beside the faults of `checks.py`: the slot is too old, or the report is sound but the arrays must grow first.
STALE, NO_ROOM = FAULT_COUNT, FAULT_COUNT + 1
TAKEN = FAULT_COUNT + 2


@called_kernel
def take_in(state: State, report: Columns, restart: bool) -> tuple[int, int, int]:
    """Returns TAKEN and the slots since the last report, or else as `run_slot`."""
    clock, answers = state.clock[0], state.answers
    sources, samples, links, grants, counters = state.sources, state.samples, state.links, state.grants, state.counters
    quality, limits = state.quality, state.limits
    restart |= clock["answered"] == 0
    if not restart and report.slot <= clock["last_slot"]:
        for entry in range(min(clock["answered"], REMEMBERED_SLOTS)):
            if answers.slots[entry] == report.slot:
                return VALID, 0, entry
        return STALE, 0, 0
    fault, column, place = find_fault(sources, state.counts, state.gateway[0]["fewest_types"], report)
    if fault != VALID or place >= len(sources.rows):
        return NO_ROOM if fault == VALID else fault, column, place

    step = 1 if restart else slots_between(clock["last_slot"], report.slot)
    now = clock["now"] = clock["now"] + step
    clock["last_slot"], clock["answered"] = report.slot, 1 if restart else clock["answered"] + 1
    counters.cell[0]["slots"] += 1
    expire(grants, counters, sources.head[0]["count"], now, now if restart else now - grants.head[0]["expiry"])
    if len(report.left_source_ids):
        leave(state, now, report.left_source_ids)
    if len(report.joined_source_ids):
        counters.cell[0]["membership_changes"] += join(state, now, report.joined_source_ids, report.joined_groups)
    apply_substitutions(sources, links, quality, grants, counters, now, report)
    apply_outcomes(sources, samples, links, quality, grants, limits, counters, now, report)
    apply_ages(sources, samples, links, quality, grants, limits, counters, now, report)
    presume_overdue_outcomes(sources, samples, links, quality, grants, counters, now)
    apply_quality(sources, quality, counters, now, grants.head[0]["heard_until"], report)
    known_types = _known_types(state.gateway[0], report)
    find_failed_types(links, state.counts[:known_types])
    follow_outages(links, now)
    if len(report.sample_ages) or len(report.ages):
        limits.head[0]["told_age"] = now
    elif len(report.outcomes):
        limits.head[0]["untold_age"] = now
    return TAKEN, step, 0


@inlined
def _known_types(gateway: np.void, report: Columns) -> int:
    """A gateway that measures a type, or offers it, has heard of it."""
    known = max(gateway["known_types"], len(report.quality) // max(len(report.quality_source_ids), 1))
    for m in report.usable_channel_types:
        known = max(known, np.int64(m) + 1)
    gateway["known_types"] = known
    return int(known)
