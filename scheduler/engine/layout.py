"""Building a cell's state: for a new cell, with room for more sources, or for a changed definition.

A *cell* is the sources and channels of one base station. A *group* is sources that share their settings and link. A
*channel type* is a set of equal channels, and an *instance* is one of them. A source is labelled *dead* after an
improbably long run of failed transmissions. A grant is *in flight* until its outcome is reported, and is kept in the
*pool* until then. The *index table* holds precomputed scores by age, and an *epoch* is the slots between two refreshes
of it. The *slot function* is the compiled code that decides a slot from the state. An *age limit* is an age that a
source should stay within. The *relaxed* policy lets each source pick a channel type alone, and so may grant more
instances than exist.

The state is a nested tuple of arrays. Each array is declared in the package `state` with the name of its *first axis*:

    SOURCES        a row for each source
    GROUPS         a row for each group, which starts afresh when the group's probabilities or learning mode change
    NAMED_GROUPS   a row for each group, which is kept for as long as the group keeps its name

The age histograms have an axis of their own, by group. Other axes belong to the cell as a whole, and a `head` is the
one record with a part's cell-wide values.

An array is *lasting* if its content outlives a slot, and only such arrays pass from an old state to a new one. A source
is *learned alone* (LEARN_SOURCE) if it has success estimates of its own, in place of its group's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.links import PRIOR_TRIALS, optimistic_success
from scheduler.engine.slot.membership import adopt_group_changes, join
from scheduler.engine.state.arrays import State
from scheduler.engine.state.counters import AGE_GROUPS
from scheduler.engine.state.declaring import GROUPS, NAMED_GROUPS, NONE, SOURCES, TYPES, allocate, build, lasting
from scheduler.engine.state.grant_lists import drop_grant_lists
from scheduler.engine.state.limits import LIMIT
from scheduler.engine.state.source_index import index_sources
from scheduler.engine.state.sources import FIXED, GROUP, LEARN_MODES, LEARN_SOURCE
from scheduler.engine.state.views import dead, learned_alone, present, rows_of, source_count
from scheduler.errors import LimitError
from scheduler.jit.kernel import Floats, Ids, Ints, Records
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.policies.catalog import RELAXED, Policy
from scheduler.policies.table import most_rows, table_bytes
from scheduler.solver.matching import new_workspace
from scheduler.solver.ranking import SORT_EXTRA_ENTRIES

# The first axes whose rows belong to sources or groups, and so move when those do.
_MEMBER_AXES = SOURCES, GROUPS, NAMED_GROUPS, "age_groups"
# The arrays get one spare row for every so many sources, which costs memory but lets most joins fit.
_SOURCES_PER_SPARE_ROW = 8
# They get this many spare rows more, which does the same for small cells.
_EXTRA_SPARE_ROWS = 16
# The hash table from source id to row has more than this many buckets a row, which keeps its searches short.
_BUCKETS_PER_ROW = 3
# The most pool entries that are reserved for new grants. Those that an old state has used come on top. Only the relaxed
# policy, which grants beyond capacity, can ask for more than this.
_LARGEST_POOL = 2 * size_limits.GRANTS_IN_FLIGHT


class Members(NamedTuple):
    """Sources, each with the position of its group."""

    source_ids: Ids
    groups: Ints


class Definition(NamedTuple):
    """The settings that a cell's state is built from. The sources are given apart, as `Members`."""

    policy: Policy
    counts: Ints  # (types,) the instances of each channel type
    groups: Records  # (groups,) of GROUP
    limits: Records  # (groups,) of LIMIT
    given_success: Floats  # (groups, types) the success probabilities that the cell states, or NaN
    grant_expiry_slots: int  # after this many slots without an outcome, a grant is given up
    listed_sources: int  # how many sources the cell lists
    most_grants: int  # in one slot
    candidates: int  # how many sources an assignment lists with their scores


def definition_of(cell: Cell, policy: Policy) -> Definition:
    """The cell's settings as arrays, for building its state. Raises LimitError if its index table is too large."""
    cell_table_bytes(cell)
    # A group's record also tracks how often samples come outside their period, which starts at zero.
    no_period_breaks = (0, 0)
    unknown_success = (np.nan,) * len(cell.channel_types)
    groups = [(each.weight, LEARN_MODES[each.learn], each.sample_period or 0, no_period_breaks) for each in cell.groups]
    # A period or an age limit of 0 means none. Without a cap on grants, `most_grants` is the most instances that any
    # cell may have.
    return Definition(
        policy=policy,
        counts=np.array([each.count for each in cell.channel_types], np.int64),
        groups=np.array(groups, GROUP),
        limits=np.array([(each.age_limit or 0, each.limit_share) for each in cell.groups], LIMIT),
        given_success=np.array([each.success or unknown_success for each in cell.groups]),
        grant_expiry_slots=cell.grant_expiry_slots,
        listed_sources=cell.source_count,
        most_grants=cell.max_grants or size_limits.INSTANCES,
        candidates=cell.candidates,
    )


def listed_members(cell: Cell) -> Members:
    """The sources that the cell's groups list, group by group. A new cell starts with these."""
    source_ids = np.array([source for group in cell.groups for source in group.source_ids], np.uint64)
    group_sizes = [len(group.source_ids) for group in cell.groups]
    return Members(source_ids, np.repeat(np.arange(len(cell.groups)), group_sizes))


def cell_table_bytes(cell: Cell) -> int:
    """The size that the cell's index table will have. Raises LimitError if that is above the size limit.

    So a cell can be refused before its table is computed. The table has a row for each group and each source that is
    learned alone.
    """
    rows = len(cell.groups) + sum(len(group.source_ids) for group in cell.groups if group.learn == "source")
    size = table_bytes(rows, len(cell.channel_types))
    if size > size_limits.TABLE_BYTES:
        raise LimitError(
            f"an index table of {size / 2**20:,.0f} MiB exceeds the limit of {size_limits.TABLE_BYTES // 2**20} MiB; "
            "put sources with like links into shared groups"
        )
    return size


def source_limit(definition: Definition) -> int:
    """The most sources that the cell may have. A report or a change that would add more is refused.

    A source that is learned alone needs a row of the index table, so in such a cell the table's size is a limit too.
    """
    if not _learns_sources_alone(definition):
        return size_limits.SOURCES
    table_rows = most_rows(len(definition.counts), size_limits.TABLE_BYTES)
    return min(size_limits.SOURCES, table_rows - len(definition.groups))


def _learns_sources_alone(definition: Definition) -> bool:
    return bool((definition.groups["learn"] == LEARN_SOURCE).any())


def lasting_copy(state: State) -> State:
    """A copy of all that `carried_over` reads, which another thread may use while slots go on.

    It holds copies of the lasting arrays, and of `buckets`, the hash table from source id to row, which is not lasting
    but is needed to look sources up. It shares the instance counts, which slots do not change. The other arrays are
    None.
    """
    # The pool of grants is reserved for the worst case, so only the part that was ever used is copied.
    used_pool = state.grants.pool[: state.grants.head["used"][0]]
    state = state._replace(grants=state.grants._replace(pool=used_pool))
    copies = {declaration: array.copy() for declaration, array in lasting(state)}
    # `build` assembles a state from one array for each declaration. `matching` is only a solver's working memory.
    copy: State = build(State, copies.get, matching=None)
    sources = copy.sources._replace(buckets=state.sources.buckets.copy())
    return copy._replace(sources=sources, counts=state.counts)


def allocate_state(definition: Definition, sources: int, old: State | None) -> State:
    """Allocate a state with room for somewhat more than `sources` sources, and write the definition into it.

    The lasting arrays that belong to the cell as a whole, such as its clock and counters, are copied from `old`. The
    caller fills the rows of sources and groups.
    """
    types = len(definition.counts)
    instances = int(definition.counts.sum())
    room = sources + sources // _SOURCES_PER_SPARE_ROW + _EXTRA_SPARE_ROWS
    sizes = _axis_sizes(definition, room, old)
    # `matching` is the working memory of the solver that matches sources to channel types in a slot.
    state: State = allocate(State, sizes, matching=new_workspace(room, types, instances))
    # Only the first `known_types` channel types are granted: those that the base station has heard of. `fewest_types`
    # is the least that this has been, and a report may measure that few. A new cell's base station knows all types. The
    # values of `old` replace these below.
    state.gateway["known_types"] = types
    state.gateway["fewest_types"] = types
    if old is not None:
        for axis, new_array, old_array in _paired_arrays(state, old):
            if axis == "pool":
                # Only the first `used` entries of the pool have ever held a grant.
                _copy_overlap(new_array, old_array[: old.grants.head["used"][0]])
            elif axis not in _MEMBER_AXES:
                _copy_overlap(new_array, old_array)
    _write_definition(state, definition)
    return state


def _axis_sizes(definition: Definition, room: int, old: State | None) -> dict[str, int]:
    """The length of each named axis of the state's arrays, for up to `room` sources.

    The axes are also long enough for what `old` holds: its grants in flight, and its `answers`, which are the grants
    and the listed sources of its last slots.
    """
    types = len(definition.counts)
    groups = len(definition.groups)
    instances = int(definition.counts.sum())
    if definition.policy.allocation == RELAXED:
        # This policy ignores capacity, and may grant every source in one slot.
        pool_per_slot = max(instances, definition.listed_sources)
        most_grants = room
    else:
        pool_per_slot = instances
        most_grants = min(room, instances)
    # The pool is reserved for the worst case, but only the entries ever used at once become resident.
    pool = min(pool_per_slot * (definition.grant_expiry_slots + 1), _LARGEST_POOL)
    most_listed = min(room, definition.candidates)
    if old is not None:
        pool += int(old.grants.head["used"][0])
        most_grants = max(most_grants, int(old.answers.counts.max()))
        most_listed = max(most_listed, int(old.answers.listed.max()))
    return {
        SOURCES: room + 1,  # the last row is the template of a new source
        GROUPS: groups,
        NAMED_GROUPS: groups,
        TYPES: types,
        "own_types": types if _learns_sources_alone(definition) else 0,  # the columns of the sources' own links
        "instances": instances,
        "buckets": 1 << (_BUCKETS_PER_ROW * room).bit_length(),  # the next power of two
        "pool": pool,
        "most_grants": most_grants,
        "most_listed": most_listed,
        "spare": room + SORT_EXTRA_ENTRIES,  # the working memory of a sort
        "age_groups": min(groups, AGE_GROUPS + 1),  # the histograms of ages
    }


def _write_definition(state: State, definition: Definition) -> None:
    """Store the definition's settings in the arrays from which the slot function reads them."""
    state.counts[:] = definition.counts
    # All instances share one list, type by type, and `first_instance` is where each type starts in it.
    state.scratch.first_instance[:] = np.cumsum(definition.counts) - definition.counts
    state.sources.groups[:] = definition.groups
    state.sources.head["limit"] = source_limit(definition)
    state.grants.head["expiry"] = definition.grant_expiry_slots

    age_limits = definition.limits["age"]  # 0 for a group without one
    state.limits.asked[:] = definition.limits
    # The slot function needs the number of groups with an age limit, and the shortest limit. OLDEST_AGE, the largest
    # age that is kept, stands in if there is none.
    state.limits.head["count"] = np.count_nonzero(age_limits)
    state.limits.head["shortest"] = age_limits.min(where=age_limits > 0, initial=size_limits.OLDEST_AGE)

    # These say how scores become grants, which kind of age the scores are read at, and whether they are linear in the
    # age past the one at which a source starts to transmit.
    state.policy["allocation"] = definition.policy.allocation
    state.policy["reads"] = definition.policy.reads
    state.policy["linear"] = definition.policy.linear
    state.policy["most_grants"] = definition.most_grants
    state.policy["candidates"] = definition.candidates


def _paired_arrays(state: State, old: State) -> list[tuple[int | str, NDArray[Any], NDArray[Any]]]:
    """For each lasting array: its declared first axis, the array in `state`, and the array in `old`."""
    pairs = zip(lasting(state), lasting(old), strict=True)
    return [(declaration.shape[0], new_array, old_array) for (declaration, new_array), (_, old_array) in pairs]


def _copy_overlap(target: NDArray[Any], origin: NDArray[Any]) -> None:
    """Copy the leading block that both arrays have, whatever their lengths along each axis."""
    overlap = tuple(slice(min(lengths)) for lengths in zip(target.shape, origin.shape, strict=True))
    target[overlap] = origin[overlap]


def new_state(definition: Definition, members: Members, old: State | None = None) -> State:
    """A state with these sources, each of which has age 1 in the next slot.

    With `old` it continues that state's clock and other cell-wide arrays, but starts a new epoch.
    """
    state = allocate_state(definition, len(members.source_ids), old)
    # These were copied from `old`, but describe its sources and its epoch. `span` counts all of an epoch's slots,
    # `slots` those in which sources were scored, and `barred` the instances that a cap on grants kept idle. `floor` is
    # the score below which sources were skipped.
    state.sources.head["count"] = 0
    state.links.head["dead_sources"] = 0
    state.epoch.sums[:] = 0
    state.epoch.head[["slots", "span", "barred"]] = 0
    state.policy["floor"] = 0

    _start_group_links(state, definition)
    next_slot = int(state.clock["now"][0]) + 1
    # This gives each source a row with starting values, and counts it in `count`.
    join(state, next_slot, np.array(members.source_ids, np.uint64), np.array(members.groups, np.uint64))
    return state


def _start_group_links(state: State, definition: Definition) -> None:
    """Set each group's success probabilities, which are either given (FIXED) or learned from ACKs and tries.

    A group that learns takes any given ones as a prior that is worth PRIOR_TRIALS tries.
    """
    learns = definition.groups["learn"] != FIXED
    has_prior = learns[:, None] & ~np.isnan(definition.given_success)
    evidence = state.links.evidence
    evidence["trials"] = np.where(has_prior, PRIOR_TRIALS, 0)
    evidence["acks"] = evidence["trials"] * np.nan_to_num(definition.given_success)
    state.links.success[:] = definition.given_success
    refresh_estimates(state)


def enlarged(definition: Definition, old: State, sources: int) -> State:
    """A copy of `old` in arrays that have room for `sources` sources, for when joining sources do not fit."""
    state = allocate_state(definition, sources, old)
    for axis, new_array, old_array in _paired_arrays(state, old):
        if axis == SOURCES:
            _copy_overlap(new_array, old_array[: source_count(old)])
        elif axis in _MEMBER_AXES:
            _copy_overlap(new_array, old_array)
    # The hash table from source id to row is not lasting, so it is filled again.
    index_sources(state.sources)
    return state


def refresh_estimates(state: State) -> None:
    """Recompute the learned success probabilities from the counts of ACKs and tries (`evidence`).

    The slot function keeps the two in step, so this is needed only after Python has set the counts, for a new or a
    restored state. A probability is the posterior mean plus one standard deviation, so that uncertain links get tried.
    """
    links = state.links
    learning_groups = np.flatnonzero(state.sources.groups["learn"] != FIXED)
    for success, evidence, rows in (
        (links.success, links.evidence, learning_groups),
        (links.own_success, links.own_evidence, learned_alone(state)),
    ):
        success[rows] = optimistic_success(evidence["acks"][rows], evidence["trials"][rows])


def carried_over(old: State, definition: Definition, members: Members, old_group: Ints, same_link: Ints) -> State:
    """The state for a new definition, with the estimates, grants in flight and counters of `old`, which is not changed.

    `old_group` (groups,) gives each group's position in `old`, or NONE if it is new. `same_link` is the same, but is
    also NONE where the group's probabilities or learning mode have changed.
    """
    state = new_state(definition, members, old)
    # `rows_of` gives each id's row in a state, or NONE if the source is not in it.
    _carry_sources(state, old, rows_of(old, members.source_ids))
    _carry_groups(state, old, old_group, same_link)
    _carry_age_histograms(state, old, old_group)
    state.links.head["dead_sources"] = dead(state).sum()
    # Each source takes on the period, the age limit and the link that its group has now.
    adopt_group_changes(state.sources, state.samples, state.links, state.limits, same_link, int(state.clock["now"][0]))

    # The pool was copied whole, so it still holds the grants in flight of the sources that have left. `newest` is the
    # pool entry at which a source's list of them starts. They are freed, and counted as given up.
    departed = np.flatnonzero(rows_of(state, present(old)["id"]) == NONE)
    drop_grant_lists(state.grants, state.counters, old.grants.rows["newest"][departed].astype(np.int64))
    return state


def _carry_sources(state: State, old: State, old_rows: Ints) -> None:
    """Copy what is known of the sources that stay. `old_rows` (sources,) gives each source's row in `old`, or NONE."""
    staying = np.flatnonzero(old_rows != NONE)
    # A source keeps its own link estimates only if it is learned alone both before and after.
    still_alone = staying[np.isin(staying, learned_alone(state)) & np.isin(old_rows[staying], learned_alone(old))]
    for axis, new_array, old_array in _paired_arrays(state, old):
        # `sources.rows` holds the ids and groups, which are already the new ones.
        if axis != SOURCES or new_array is state.sources.rows:
            continue
        is_own_link = new_array is state.links.own_evidence or new_array is state.links.own_success
        _copy_rows(new_array, old_array, still_alone if is_own_link else staying, old_rows)
    if len(state.counts) > len(old.counts):
        # The success probabilities that were predicted from channel measurements lack the added types. `valid_until`
        # is the slot from which they are computed again, so 0 has that done at once.
        state.quality.rows["valid_until"][staying] = 0


def _carry_groups(state: State, old: State, old_group: Ints, same_link: Ints) -> None:
    """Copy what is known of the groups that stay. The arguments are those of `carried_over`."""
    groups = state.sources.groups
    for axis, new_array, old_array in _paired_arrays(state, old):
        # These two hold the new definition's settings.
        if new_array is groups or new_array is state.limits.asked:
            continue
        if axis == NAMED_GROUPS:
            _copy_rows(new_array, old_array, np.flatnonzero(old_group != NONE), old_group)
        elif axis == GROUPS:
            _copy_rows(new_array, old_array, np.flatnonzero(same_link != NONE), same_link)

    # `period_breaks` tracks how often a group's samples come outside their period. It is kept only if the declared
    # period is the same.
    old_groups = old.sources.groups
    same_period = (old_group != NONE) & (groups["period"] == old_groups["period"][old_group])
    _copy_rows(groups["period_breaks"], old_groups["period_breaks"], np.flatnonzero(same_period), old_group)


def _carry_age_histograms(state: State, old: State, old_group: Ints) -> None:
    """Copy the histograms of ages. The first AGE_GROUPS groups have one each, and all later groups share the last."""
    old_positions = old_group[:AGE_GROUPS]
    kept = np.flatnonzero((old_positions != NONE) & (old_positions < AGE_GROUPS))
    state.counters.age_counts[kept] = old.counters.age_counts[old_positions[kept]]
    state.counters.age_counts[AGE_GROUPS:] = old.counters.age_counts[AGE_GROUPS:].sum(axis=0)


def _copy_rows(target: NDArray[Any], origin: NDArray[Any], rows: Ints, origin_rows: Ints) -> None:
    """Set target[r] = origin[origin_rows[r]] for each r in `rows`. Columns of added channel types are left alone."""
    if len(rows):
        old_columns = [slice(length) for length in origin.shape[1:]]
        target[:, *old_columns][rows] = origin[origin_rows[rows]]
