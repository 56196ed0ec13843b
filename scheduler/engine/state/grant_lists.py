"""Operations on each source's linked list of grants in flight.

A grant is *in flight* until its outcome (ACK, NACK or NOT_SENT) is reported. The scheduler keeps it until then, to
allow for a delivery that it has not heard of yet, and to learn from the outcome. A grant is *settled* once it has left
its list, as it does by its outcome or by *expiring*: being given up without one.

A list is sorted newest first. Its *entries* are positions in `Grants.pool`, which all sources share, and each names the
next in its field `older`. Freed entries form one more list in the same way. `row` is a source's position in the arrays,
and `time` is a slot.

`grants.rows[row]` describes one source's list:

    newest         the entry at which the list starts, or NONE if it is empty
    oldest         a slot, and only a lower bound: no grant on the list is from before it
    last_grant     the slot of the source's latest grant
    last_settled   the slot of its latest settled grant (a caller that withdraws a grant restores the old value)

`head` is not the start of a list, but the one record with the values of the whole cell:

    oldest         the same lower bound, over all lists
    in_flight      the number of grants on all lists
    free           the first entry on the list of freed entries, or NONE
    used           how many of the pool's entries were ever used
"""

import numpy as np

from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grants import Grants
from scheduler.jit.kernel import Ints, inlined, kernel, stage


@inlined
def older_entry(grant: np.void) -> int:
    """The entry after `grant` on its list, or NONE. It is widened to 64 bits, so that all entries have one type."""
    return np.int64(grant["older"])  # type: ignore[return-value]


@inlined
def seek_grant(grants: Grants, row: int, time: int) -> tuple[int, int]:
    """Find where `time` falls on the source's list.

    Returns the entry of the oldest grant after `time`, and that of the newest grant at or before it. Either may be
    NONE.
    """
    newer = NONE
    entry = int(np.int64(grants.rows[row]["newest"]))
    while entry != NONE and grants.pool[entry]["time"] > time:
        newer = entry
        entry = older_entry(grants.pool[entry])
    return newer, entry


@inlined
def find_grant(grants: Grants, row: int, time: int) -> int:
    """The entry of the source's grant for `time`, or NONE.

    When the base station has made its own grants for a slot, this finds the scheduler's, to keep or to withdraw them.
    """
    _, entry = seek_grant(grants, row, time)
    if entry != NONE and grants.pool[entry]["time"] == time:
        return entry
    return NONE


@inlined
def newest_before(grants: Grants, row: int, time: int) -> int:
    """The entry of the source's newest grant before `time`, or NONE.

    Callers start here to walk back, with `older_entry`, through the grants that feedback about `time` bears on.
    """
    _, entry = seek_grant(grants, row, time - 1)
    return entry


@inlined
def oldest_before(grants: Grants, row: int, time: int) -> int:
    """The entry of the source's oldest grant, if that is before `time`, and otherwise NONE.

    It lets a caller settle grants in the order in which they were made, when ages are reported in place of outcomes.
    """
    entry = newest_before(grants, row, time)
    while entry != NONE and grants.pool[entry]["older"] != NONE:
        entry = older_entry(grants.pool[entry])
    return entry


@inlined
def acquire_entry(grants: Grants) -> int:
    """Take an entry from the pool for a new grant, or return NONE if all are in use.

    Freed entries are used first, so that the rest of the pool stays untouched memory.
    """
    head = grants.head[0]
    entry = int(head["free"])
    if entry != NONE:
        head["free"] = grants.pool[entry]["older"]
    elif head["used"] < len(grants.pool):
        entry = head["used"]
        head["used"] += 1
    return entry


@inlined
def insert_grant(grants: Grants, row: int, entry: int, time: int) -> None:
    """Put a grant in flight: link `entry`, from `acquire_entry`, into the source's list as its grant for `time`.

    The caller fills the entry's other fields. `time` may be before that of other grants on the list, since the base
    station reports its own grants afterwards.
    """
    head = grants.head[0]
    grant_list = grants.rows[row]
    newer, older = seek_grant(grants, row, time)
    if older == NONE:
        grant_list["oldest"] = time
    head["oldest"] = min(head["oldest"], time)
    grant_list["last_grant"] = max(grant_list["last_grant"], time)
    _link(grants, row, newer, entry)
    head["in_flight"] += 1
    grants.pool[entry]["time"] = time
    grants.pool[entry]["older"] = older


@inlined
def take_grant(grants: Grants, row: int, time: int) -> int:
    """Settle the source's grant for `time`, as when its outcome has come: remove it from its list and free its entry.

    Returns the entry, or NONE if there is no such grant. Its fields other than `older` can be read until the next grant
    is added.
    """
    newer, entry = seek_grant(grants, row, time)
    if entry == NONE or grants.pool[entry]["time"] != time:
        return NONE
    _link(grants, row, newer, grants.pool[entry]["older"])
    _release_entry(grants, entry)
    grants.rows[row]["last_settled"] = max(grants.rows[row]["last_settled"], time)
    return entry


@stage
def expire_all_grants(grants: Grants, counters: Counters, source_count: int, now: int, horizon: int) -> None:
    """Give up on every source's grants from before the slot `horizon`, and count them as expired.

    Each new slot calls this, so that grants whose outcomes were lost do not stay in flight and fill the pool. `horizon`
    is the present slot `now` less the cell's expiry time, or `now` itself when the slot numbering restarts. The cell's
    sources are in the first `source_count` rows.
    """
    head = grants.head[0]
    if head["oldest"] >= horizon:
        return
    oldest = now
    for row in range(source_count):
        grant_list = grants.rows[row]
        # `&` takes one branch, which is rarely true. `and` would take two, and the first cannot be predicted.
        if (grant_list["newest"] != NONE) & (grant_list["oldest"] < horizon):
            expire_grants(grants, counters, row, horizon)
        oldest_of_source = grant_list["oldest"] if grant_list["newest"] != NONE else oldest
        oldest = min(oldest, oldest_of_source)
    head["oldest"] = oldest


@inlined
def expire_grants(grants: Grants, counters: Counters, row: int, time: int) -> None:
    """Give up on the source's grants from before `time`, and count them as expired.

    This is done when their outcomes are too late, and for all the grants of a source that leaves the cell.
    """
    grant_list = grants.rows[row]
    last_kept, first_expired = seek_grant(grants, row, time - 1)
    _link(grants, row, last_kept, NONE)
    if last_kept != NONE:
        grant_list["oldest"] = grants.pool[last_kept]["time"]
    if first_expired != NONE:
        grant_list["last_settled"] = max(grant_list["last_settled"], grants.pool[first_expired]["time"])
    _drop_list(grants, counters, first_expired)


@kernel
def drop_grant_lists(grants: Grants, counters: Counters, newest: Ints) -> None:
    """Free the whole lists that start at the entries `newest`, and count their grants as expired.

    It is for the sources that a change of the cell's definition has removed, which have no rows any more.
    """
    for entry in newest:
        _drop_list(grants, counters, entry)


@inlined
def _drop_list(grants: Grants, counters: Counters, entry: int) -> None:
    """Free `entry` and all older entries on its list, and count their grants as expired."""
    while entry != NONE:
        older = grants.pool[entry]["older"]
        counters.types[grants.pool[entry]["channel_type"]]["expired"] += 1
        _release_entry(grants, entry)
        entry = older


@inlined
def _link(grants: Grants, row: int, newer: int, entry: int) -> None:
    """Make `entry` follow the entry `newer` on the source's list, or start the list if `newer` is NONE."""
    if newer == NONE:
        grants.rows[row]["newest"] = entry
    else:
        grants.pool[newer]["older"] = entry


@inlined
def _release_entry(grants: Grants, entry: int) -> None:
    """Put an entry that was in flight on the list of free entries."""
    head = grants.head[0]
    grants.pool[entry]["older"] = head["free"]
    head["free"] = entry
    head["in_flight"] -= 1
