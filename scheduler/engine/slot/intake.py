"""The first half of a slot: it checks a report, moves the cell's clock on, and updates the estimators with the report.

The *gateway* is the base station's side. Its *report* names the slot to decide, and brings feedback on earlier ones.
The answer is an *assignment*, the slot's grants. A grant is *in flight* until its outcome is reported, or until it is
given up after `expiry` slots. A *channel type* is a set of equal channels, and `state.counts` has the number of
channels of each. `limits` holds the state of the *age limits*, the ages that sources should stay within.

`now` is the report's slot on the cell's own clock, which goes on rising when the gateway restarts its numbering. The
clock's `last_slot` is the gateway's number for `now`, and `answered` counts the slots decided since that numbering
started.
"""

import numpy as np

from scheduler.engine.estimators.bursts import update_failed_types, update_outages
from scheduler.engine.estimators.quality import note_measurements
from scheduler.engine.slot.feedback import slots_between, time_of
from scheduler.engine.slot.membership import join, leave
from scheduler.engine.slot.missing_outcomes import presume_overdue_outcomes
from scheduler.engine.slot.outcomes import apply_outcomes
from scheduler.engine.slot.reported_ages import apply_ages
from scheduler.engine.slot.substitutions import apply_substitutions
from scheduler.engine.slot.validation import find_fault
from scheduler.engine.state.arrays import REMEMBERED_SLOTS, Estimators, State, estimators_of
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import expire_all_grants
from scheduler.jit.kernel import Ids, called_kernel, inlined, stage
from scheduler.model.checks import FAULT_COUNT, VALID
from scheduler.model.messages import Columns

# These results of `take_in` go on from the numbers of the faults in model/checks.py.
STALE = FAULT_COUNT  # The slot is not after the last one, and no assignment for it is remembered.
NO_ROOM = FAULT_COUNT + 1  # The report is valid, but the arrays must grow before they can hold its sources.
TAKEN = FAULT_COUNT + 2  # The report has been applied, and its slot is still to be decided.


@called_kernel
def take_in(state: State, report: Columns, restart: bool) -> tuple[int, int, int]:
    """Check the report and apply it, so that the estimates are up to date when its slot is decided.

    The caller sets `restart` when the gateway has started its slot numbers anew. The report's slot then follows the
    last one whatever its number, and all grants in flight expire.

    Returns one of these, and changes the state only in the first case:

    - TAKEN, the slots since the last report, and 0.
    - VALID, 0, and the entry in `state.answers` of the assignment that this slot has already been given.
    - STALE, 0 and 0.
    - NO_ROOM, 0, and the number of sources that the arrays must hold.
    - A fault of `find_fault`, the list of the report that has it, and its place in that list.
    """
    estimators = estimators_of(state)
    limits = state.limits
    counters = state.counters
    clock = state.clock[0]
    restart = restart or clock["answered"] == 0
    if not restart and report.slot <= clock["last_slot"]:
        entry = _find_answer(state.answers.slots, clock["answered"], report.slot)
        if entry == NONE:
            return STALE, 0, 0
        return VALID, 0, entry
    # `fewest_types` is the fewest types that the gateway has ever known. A source's measurements may omit the rest.
    fault, column, place = find_fault(state.sources, state.counts, state.gateway[0]["fewest_types"], report)
    if fault != VALID:
        return fault, column, place
    # For a valid report, `place` is the number of sources that the cell will have.
    if place >= len(state.sources.rows):
        return NO_ROOM, 0, place

    elapsed = _advance_clock(clock, report.slot, restart)
    now = clock["now"]
    counters.cell[0]["slots"] += 1
    # The grants in flight from before the slot `horizon` are given up.
    horizon = now if restart else now - state.grants.head[0]["expiry"]
    expire_all_grants(state.grants, counters, state.sources.head[0]["count"], now, horizon)
    if len(report.left_source_ids):
        leave(state, now, report.left_source_ids)
    if len(report.joined_source_ids):
        counters.cell[0]["membership_changes"] += join(state, now, report.joined_source_ids, report.joined_groups)
    # Substitutions are the grants that the gateway issued in place of earlier assignments. They come first, so that the
    # outcomes find their grants.
    apply_substitutions(estimators, counters, report, now)
    apply_outcomes(estimators, limits, counters, report, now)
    apply_ages(estimators, limits, counters, report, now)
    # A grant whose outcome is still missing after the longest usual delay may be presumed to have failed.
    presume_overdue_outcomes(estimators, counters, now)
    if len(report.quality):
        _apply_measurements(estimators, counters, report, now)
    known_types = _update_known_types(state.gateway[0], report)
    # A type on which nothing gets through is marked as failed, so that grants avoid it. Operators see it as an outage.
    update_failed_types(state.links, state.counts[:known_types])
    update_outages(state.links, now)
    _note_whether_ages_are_reported(limits.head[0], report, now)
    return TAKEN, elapsed, 0


@inlined
def _find_answer(answered_slots: Ids, answered: int, slot: np.uint64) -> int:
    """The entry of `slot` in the ring buffer `answered_slots`, which has had `answered` slots written, or NONE.

    A gateway that sends a report again is given the same assignment from that entry.
    """
    for entry in range(min(answered, REMEMBERED_SLOTS)):
        if answered_slots[entry] == slot:
            return entry
    return NONE


@inlined
def _advance_clock(clock: np.void, slot: np.uint64, restart: bool) -> int:
    """Move the clock to the gateway's `slot`. Returns the slots that have passed, which is 1 at a restart."""
    if restart:
        elapsed = 1
        clock["answered"] = 1
    else:
        elapsed = slots_between(clock["last_slot"], slot)
        clock["answered"] += 1
    clock["now"] += elapsed
    clock["last_slot"] = slot
    return elapsed


@stage
def _apply_measurements(estimators: Estimators, counters: Counters, report: Columns, now: int) -> None:
    """Store the report's channel measurements. Without a slot of their own, they are as old as the latest feedback.

    `report.quality` holds the measurements, such as SINRs, from which the scores predict each source's success.
    `heard_until` is the latest slot that feedback has covered. `quality_slot` is empty, or holds the gateway's number
    of the slot in which they were made.
    """
    if len(report.quality_slot):
        time = time_of(report.quality_slot[0], report.slot, now)
    else:
        time = estimators.grants.head[0]["heard_until"]
    stored = note_measurements(estimators.sources, estimators.quality, time, report.quality_source_ids, report.quality)
    counters.cell[0]["measurements"] += stored


@inlined
def _update_known_types(gateway: np.void, report: Columns) -> int:
    """Update and return the number of channel types that the gateway knows.

    A type can be added to the cell before the gateway has heard of it, and is not granted until then. Types are only
    appended, so a count n stands for the types 0 to n − 1. A report shows that the gateway knows a type if it has a
    measurement for it, or lists it in `usable_channel_types`, the types of the channels that may be granted in this
    slot. `report.quality` is a flat list, with one measurement per known type for each of `quality_source_ids`.
    """
    measured_types = len(report.quality) // max(len(report.quality_source_ids), 1)
    known = max(gateway["known_types"], measured_types)
    for channel_type in report.usable_channel_types:
        known = max(known, np.int64(channel_type) + 1)
    gateway["known_types"] = known
    return int(known)


@inlined
def _note_whether_ages_are_reported(limits_head: np.void, report: Columns, now: int) -> None:
    """Record whether the report gives any ages, of sources or of delivered samples.

    Without them a sample counts as generated when it is sent. The status of the age limits compares the two slots that
    are stored here. It can so tell users when its verdicts, on whether each limit is kept, rest on that assumption.
    """
    if len(report.sample_ages) or len(report.ages):
        limits_head["last_report_with_ages"] = now
    elif len(report.outcomes):
        limits_head["last_report_without_ages"] = now
