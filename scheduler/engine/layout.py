"""Making a cell's state: new, larger, or carried over to a changed definition."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.links import PRIOR_TRIALS, optimistic_success
from scheduler.engine.slot.membership import join, notice_groups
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
from scheduler.solver.ranking import SPARE

_BY_MEMBER = SOURCES, GROUPS, NAMED_GROUPS, "age_groups"


class Members(NamedTuple):
    source_ids: Ids
    groups: Ints


class Definition(NamedTuple):
    """What a cell's state takes from the cell, apart from its sources."""

    policy: Policy
    counts: Ints  # (types,)
    groups: Records  # GROUP
    limits: Records  # LIMIT
    given: Floats  # (groups, types) NaN where unknown
    expiry: int
    listed_sources: int
    most_grants: int
    candidates: int


def definition_of(cell: Cell, policy: Policy) -> Definition:
    cell_table_bytes(cell)
    return Definition(
        policy,
        np.array([each.count for each in cell.channel_types], np.int64),
        np.array(
            [(each.weight, LEARN_MODES[each.learn], each.sample_period or 0, (0, 0)) for each in cell.groups], GROUP
        ),
        np.array([(each.age_limit or 0, each.limit_share) for each in cell.groups], LIMIT),
        np.array([group.success or (np.nan,) * len(cell.channel_types) for group in cell.groups]),
        cell.grant_expiry_slots,
        cell.source_count,
        cell.max_grants or size_limits.INSTANCES,
        cell.candidates,
    )


def listed_members(cell: Cell) -> Members:
    source_ids = np.array([source for group in cell.groups for source in group.source_ids], np.uint64)
    return Members(source_ids, np.repeat(np.arange(len(cell.groups)), [len(each.source_ids) for each in cell.groups]))


def cell_table_bytes(cell: Cell) -> int:
    """The size of the cell's index table, if that is within the limit."""
    rows = len(cell.groups) + sum(len(group.source_ids) for group in cell.groups if group.learn == "source")
    size = table_bytes(rows, len(cell.channel_types))
    if size > size_limits.TABLE_BYTES:
        raise LimitError(
            f"an index table of {size / 2**20:,.0f} MiB exceeds the limit of {size_limits.TABLE_BYTES // 2**20} MiB; "
            "put sources with like links into shared groups"
        )
    return size


def source_limit(definition: Definition) -> int:
    if not (definition.groups["learn"] == LEARN_SOURCE).any():
        return size_limits.SOURCES
    return min(size_limits.SOURCES, most_rows(len(definition.counts), size_limits.TABLE_BYTES) - len(definition.groups))


def lasting_copy(state: State) -> State:
    """All that `carried_over` reads, in memory of its own."""
    state = state._replace(grants=state.grants._replace(pool=state.grants.pool[: state.grants.head["used"][0]]))
    copy: State = build(State, {declared: array.copy() for declared, array in lasting(state)}.get, matching=None)
    sources = copy.sources._replace(buckets=state.sources.buckets.copy())
    return copy._replace(sources=sources, counts=state.counts)


def blank(definition: Definition, sources: int, old: State | None) -> State:
    """Arrays for `sources` sources and an eighth more. They take from `old` all that is not by source or by group."""
    room, types, instances = sources + sources // 8 + 16, len(definition.counts), int(definition.counts.sum())
    policy, used = definition.policy, int(old.grants.head["used"][0]) if old else 0
    overbooks = policy.allocation == RELAXED
    # The pool is reserved for the worst case, but only the entries ever used at once become resident.
    pool = max(instances, definition.listed_sources * overbooks) * (definition.expiry + 1)
    sizes = {
        SOURCES: room + 1,
        GROUPS: len(definition.groups),
        NAMED_GROUPS: len(definition.groups),
        TYPES: types,
        "own_types": types if (definition.groups["learn"] == LEARN_SOURCE).any() else 0,
        "instances": instances,
        "buckets": 1 << (3 * room).bit_length(),
        "pool": min(pool, 2 * size_limits.GRANTS_IN_FLIGHT) + used,
        "most_grants": max(room if overbooks else min(room, instances), int(old.answers.counts.max()) if old else 0),
        "most_listed": max(min(room, definition.candidates), int(old.answers.listed.max()) if old else 0),
        "spare": room + SPARE,
        "age_groups": min(len(definition.groups), AGE_GROUPS + 1),
    }
    state: State = allocate(State, sizes, matching=new_workspace(room, types, instances))
    state.gateway[:] = types, types
    for kind, ours, theirs in _pairs(state, old) if old else ():
        if kind not in _BY_MEMBER:
            _copy_overlap(ours, theirs[:used] if kind == "pool" else theirs)
    state.counts[:], state.sources.groups[:] = definition.counts, definition.groups
    ages = definition.limits["age"]
    state.limits.asked[:] = definition.limits
    state.limits.head["count"] = np.count_nonzero(ages)
    state.limits.head["shortest"] = ages.min(where=ages > 0, initial=size_limits.OLDEST_AGE)
    state.scratch.first_instance[:] = np.cumsum(definition.counts) - definition.counts
    state.policy[["allocation", "reads", "linear"]] = policy.allocation, policy.reads, policy.linear
    state.policy[["most_grants", "candidates"]] = definition.most_grants, definition.candidates
    state.sources.head["limit"], state.grants.head["expiry"] = source_limit(definition), definition.expiry
    return state


def _pairs(state: State, old: State) -> list[tuple[int | str, NDArray[Any], NDArray[Any]]]:
    """Each lasting array of both states, after what its rows stand for."""
    both = zip(lasting(state), lasting(old), strict=True)
    return [(declared.shape[0], ours, theirs) for (declared, ours), (_, theirs) in both]


def _copy_overlap(ours: NDArray[Any], theirs: NDArray[Any]) -> None:
    overlap = tuple(slice(min(sizes)) for sizes in zip(ours.shape, theirs.shape, strict=True))
    ours[overlap] = theirs[overlap]


def new_state(definition: Definition, members: Members, old: State | None = None) -> State:
    """A cell with these sources, each at age 1 in the next slot. It goes on from the time of `old`."""
    state = blank(definition, len(members.source_ids), old)
    state.sources.head["count"] = state.links.head["dead_sources"] = state.epoch.sums[:] = 0
    state.epoch.head[["slots", "span", "barred"]] = state.policy["floor"] = 0
    evidence = state.links.evidence
    evidence["trials"] = PRIOR_TRIALS * ((definition.groups["learn"] != FIXED)[:, None] & ~np.isnan(definition.given))
    evidence["acks"], state.links.success[:] = evidence["trials"] * np.nan_to_num(definition.given), definition.given
    refresh_estimates(state)
    join(state, int(state.clock["now"][0]) + 1, *(np.array(each, np.uint64) for each in members))
    return state


def with_room(definition: Definition, old: State, sources: int) -> State:
    """The same state in arrays that hold `sources` sources."""
    state = blank(definition, sources, old)
    for kind, ours, theirs in _pairs(state, old):
        if kind in _BY_MEMBER:
            _copy_overlap(ours, theirs[: source_count(old)] if kind == SOURCES else theirs)
    index_sources(state.sources)
    return state


def refresh_estimates(state: State) -> None:
    """Make `success` follow `evidence` after that was set from outside the kernels."""
    links, learning = state.links, np.flatnonzero(state.sources.groups["learn"] != FIXED)
    for success, evidence, rows in (
        (links.success, links.evidence, learning),
        (links.own_success, links.own_evidence, learned_alone(state)),
    ):
        success[rows] = optimistic_success(evidence["acks"][rows], evidence["trials"][rows])


def carried_over(old: State, definition: Definition, members: Members, old_group: Ints, same_link: Ints) -> State:
    """A new definition's state, with the beliefs, grants and counters of `old`, which stays as it is.

    `old_group` gives each new group's old position or NONE, and `same_link` likewise, but only if its probabilities
    and its learning are unchanged.
    """
    state, old_rows = new_state(definition, members, old), rows_of(old, members.source_ids)
    links, stays = state.links, np.flatnonzero(old_rows != NONE)
    # A source keeps its own link only if it is learned alone before and after.
    alone = stays[np.isin(stays, learned_alone(state)) & np.isin(old_rows[stays], learned_alone(old))]
    for kind, ours, theirs in _pairs(state, old):
        if kind == SOURCES and ours is not state.sources.rows:
            rows, before = alone if ours is links.own_evidence or ours is links.own_success else stays, old_rows
        elif ours is state.sources.groups:
            kept = ours["period"] == theirs["period"][old_group]
            before, rows = old_group, np.flatnonzero((old_group != NONE) & kept)
            ours, theirs = ours["period_breaks"], theirs["period_breaks"]
        elif kind == NAMED_GROUPS:
            if ours is state.limits.asked:
                continue
            before, rows = old_group, np.flatnonzero(old_group != NONE)
        elif kind == GROUPS:
            before, rows = same_link, np.flatnonzero(same_link != NONE)
        else:
            continue
        if len(rows):
            # The columns of types that were added stay as they start.
            ours[tuple(map(slice, (None, *theirs.shape[1:])))][rows] = theirs[before[rows]]
    if len(state.counts) > len(old.counts):
        state.quality.rows["review"][stays] = 0
    links.head["dead_sources"] = dead(state).sum()
    notice_groups(state.sources, state.samples, links, state.limits, same_link, int(state.clock["now"][0]))
    gone = np.flatnonzero(rows_of(state, present(old)["id"]) == NONE)
    drop_grant_lists(state.grants, state.counters, old.grants.rows["newest"][gone].astype(np.int64))

    named = np.flatnonzero((old_group[:AGE_GROUPS] != NONE) & (old_group[:AGE_GROUPS] < AGE_GROUPS))
    state.counters.age_counts[named] = old.counters.age_counts[old_group[named]]
    state.counters.age_counts[AGE_GROUPS:] = old.counters.age_counts[AGE_GROUPS:].sum(axis=0)
    return state
