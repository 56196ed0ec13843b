"""The stage that applies a report's substitutions.

The *gateway* is the base station's side. It sends a *report* for each slot, and gets an *assignment*, the slot's
grants. A *substitution* lists the grants that the gateway really issued in an earlier slot, in place of that slot's
assignment, for instance because the assignment came late. The report holds the lists of all its substitutions end to
end.

A grant is *in flight* until its outcome is reported. The grants in flight must be those that were really issued,
because outcomes are matched with them and ages are estimated from them. A substitution is applied in three steps: mark
the grants that it confirms, withdraw the rest, and add those that are missing. An *entry* is a grant's position in
`grants.pool`, a *row* is a source's position in the arrays, and a search that finds neither returns NONE. Times are
slots on the cell's own clock.
"""

import numpy as np

from scheduler.engine.slot.feedback import time_of
from scheduler.engine.slot.grants import add_gateway_grant, withdraw_grant
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import find_grant
from scheduler.engine.state.source_index import find_source
from scheduler.jit.kernel import Ids, inlined, stage
from scheduler.model.messages import Columns


@stage
def apply_substitutions(estimators: Estimators, counters: Counters, report: Columns, now: int) -> None:
    """Withdraw the grants that the gateway did not issue, and put in flight those that it issued instead.

    `substitute_source_counts` has the length of each substitution's lists. `substituted_in_time` flags the slots whose
    assignment did reach the gateway in time, and the others count as late. A slot more than `expiry` slots ago is only
    counted, since its grants have been given up.
    """
    in_time = report.substituted_in_time
    stop = 0
    for substitution, slot in enumerate(report.substituted_slots):
        counters.cell[0]["substituted_slots"] += 1
        if len(in_time) == 0 or in_time[substitution] == 0:
            counters.cell[0]["late_slots"] += 1
        first = stop
        stop += int(np.int64(report.substitute_source_counts[substitution]))
        time = time_of(slot, report.slot, now)
        if now - time > estimators.grants.head[0]["expiry"]:
            continue
        source_ids = report.substitute_source_ids[first:stop]
        channel_types = report.substitute_channel_types[first:stop]
        _confirm_issued(estimators, source_ids, channel_types, time)
        _withdraw_unconfirmed(estimators, counters, time)
        _add_missing(estimators, counters, source_ids, channel_types, time)


@inlined
def _confirm_issued(estimators: Estimators, source_ids: Ids, channel_types: Ids, time: int) -> None:
    """Mark the grants in flight for `time` that the gateway issued to the same source on the same channel type.

    `_withdraw_unconfirmed` then keeps them. `source_ids` and `channel_types` are the substitution's parallel lists.
    """
    grants = estimators.grants
    for place, source_id in enumerate(source_ids):
        row = find_source(estimators.sources, source_id)
        entry = NONE if row == NONE else find_grant(grants, row, time)
        if entry != NONE:
            grant = grants.pool[entry]
            grant["is_confirmed"] = grant["channel_type"] == np.int64(channel_types[place])


@inlined
def _withdraw_unconfirmed(estimators: Estimators, counters: Counters, time: int) -> None:
    """Withdraw the grants in flight for `time` that are not marked as confirmed, and clear the marks of the others.

    The gateway never issued the unmarked ones, so no outcome or delivery may be expected of them.
    """
    grants = estimators.grants
    for row in range(estimators.sources.head[0]["count"]):
        entry = find_grant(grants, row, time)
        if entry == NONE:
            continue
        if grants.pool[entry]["is_confirmed"]:
            grants.pool[entry]["is_confirmed"] = 0
        else:
            withdraw_grant(estimators, counters, row, time)


@inlined
def _add_missing(estimators: Estimators, counters: Counters, source_ids: Ids, channel_types: Ids, time: int) -> None:
    """Put in flight each of the gateway's grants for `time` whose source is in the cell and has none for that slot.

    The gateway issued these by itself. Once they are in flight, their outcomes can be matched with them.
    """
    for place, source_id in enumerate(source_ids):
        row = find_source(estimators.sources, source_id)
        if row != NONE and find_grant(estimators.grants, row, time) == NONE:
            add_gateway_grant(estimators, counters, row, time, int(np.int64(channel_types[place])))
