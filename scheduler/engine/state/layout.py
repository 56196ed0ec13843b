"""Making a cell's state: new, larger, or carried over to a changed definition."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler import limits
from scheduler.cell import Cell
from scheduler.engine.beliefs.links import BELIEF_TRIALS, optimistic_success
from scheduler.engine.beliefs.quality import FIRST_VARIANCES, FIRST_WEIGHTS
from scheduler.engine.slot.grants import drop_grant_lists
from scheduler.engine.slot.membership import join
from scheduler.engine.state import arrays as parts
from scheduler.engine.state.arrays import FIXED, LEARN_SOURCE, NONE, REMEMBERED_SLOTS, State
from scheduler.engine.state.sources import find_sources, index_sources
from scheduler.errors import LimitError
from scheduler.policies.catalog import RELAXED, Policy
from scheduler.policies.table import most_rows, table_bytes
from scheduler.solver.kernel import Floats, Ids, Ints, Records
from scheduler.solver.matching import new_workspace


class Members(NamedTuple):
    source_ids: Ids
    groups: Ints


class Definition(NamedTuple):
    """What a cell's state takes from the cell, apart from its sources."""

    policy: Policy
    counts: Ints  # (types,)
    groups: Records  # GROUP
    given: Floats  # (groups, types) NaN where unknown
    expiry: int
    listed_sources: int


def definition_of(cell: Cell, policy: Policy) -> Definition:
    cell_table_bytes(cell)
    return Definition(
        policy,
        np.array([each.count for each in cell.channel_types], np.int64),
        np.array([(group.weight, parts.LEARN_MODES[group.learn]) for group in cell.groups], parts.GROUP),
        np.array([group.success or (np.nan,) * len(cell.channel_types) for group in cell.groups]),
        cell.grant_expiry_slots,
        cell.source_count,
    )


def listed_members(cell: Cell) -> Members:
    source_ids = np.array([source for group in cell.groups for source in group.source_ids], np.uint64)
    return Members(source_ids, np.repeat(np.arange(len(cell.groups)), [len(each.source_ids) for each in cell.groups]))


def cell_table_bytes(cell: Cell) -> int:
    """The size of the cell's index table, if that is within the limit."""
    rows = len(cell.groups) + sum(len(group.source_ids) for group in cell.groups if group.learn == "source")
    size = table_bytes(rows, len(cell.channel_types))
    if size > limits.TABLE_BYTES:
        raise LimitError(
            f"an index table of {size / 2**20:,.0f} MiB exceeds the limit of {limits.TABLE_BYTES // 2**20} MiB; "
            "put sources with like links into shared groups"
        )
    return size


def source_limit(definition: Definition) -> int:
    if not (definition.groups["learn"] == LEARN_SOURCE).any():
        return limits.SOURCES
    return min(limits.SOURCES, most_rows(len(definition.counts), limits.TABLE_BYTES) - len(definition.groups))


def source_count(state: State) -> int:
    return int(state.sources.head["count"][0])


def present(state: State) -> Records:
    """The rows of `state.sources` that are in use."""
    return state.sources.rows[: source_count(state)]


def dead(state: State) -> NDArray[np.bool_]:
    """Whether each present source is."""
    return np.asarray(state.links.rows["dead_since"][: source_count(state)] != parts.LONG_AGO)


def learned_alone(state: State) -> Ints:
    """The rows of the sources that have a link of their own."""
    return np.flatnonzero((state.sources.groups["learn"] == LEARN_SOURCE)[present(state)["group"]])


def rows_of(state: State, source_ids: Ids) -> Ints:
    """Each source's row, or NONE."""
    rows = np.empty(len(source_ids), np.int64)
    find_sources(state.sources, np.array(source_ids, np.uint64), rows)
    return rows


def lasting_copy(state: State) -> State:
    """All that `carried_over` reads, in memory of its own."""

    def copied(part: Any) -> Any:
        return part.copy() if isinstance(part, np.ndarray) else type(part)(*map(copied, part))

    grants = state.grants._replace(pool=state.grants.pool[: state.grants.head["used"][0]])
    lasting = copied(state._replace(grants=grants, scratch=np.empty(0)))  # type: ignore[arg-type]
    return lasting._replace(scratch=state.scratch._replace(ages=state.scratch.ages.copy()))  # type: ignore[no-any-return]


def _by_source(state: State) -> list[NDArray[Any]]:
    """Every lasting array with a row for each source, but for `state.sources` and the links' own."""
    links, quality, grants = state.links, state.quality, state.grants
    return [
        *state.samples,
        links.rows,
        links.runs,
        quality.rows,
        quality.values,
        quality.stamps,
        grants.rows,
        grants.nacks,
        state.scratch.ages,
    ]


def _whole_cell(state: State) -> list[NDArray[Any]]:
    """The lasting arrays whose size depends on neither the sources nor the groups."""
    links, quality, counters, answers = state.links, state.quality, state.counters, state.answers
    return [
        *(state.clock, counters.cell, counters.types, state.epoch.duals, answers.slots, answers.counts),
        *(links.head, links.situations, links.type_runs),
        *(quality.head, quality.type_offsets, quality.models, quality.weights, quality.covariances),
    ]


def _blank(definition: Definition, sources: int, old: State | None = None) -> State:
    """Zeroed arrays for `sources` sources and some to spare, which also hold the grants and the answers of `old`."""
    room, types, instances = sources + sources // 2 + 16, len(definition.counts), int(definition.counts.sum())
    groups = len(definition.groups)
    overbooks = definition.policy.allocation == RELAXED
    # The pool is reserved for the worst case, but only the entries ever used at once become resident.
    pool = max(instances, definition.listed_sources * overbooks) * (definition.expiry + 1)
    pool = min(pool, 2 * limits.GRANTS_IN_FLIGHT) + (int(old.grants.head["used"][0]) if old else 0)
    most_grants = max(room if overbooks else min(room, instances), int(old.answers.counts.max()) if old else 0)

    def zeros(shape: int | tuple[int, ...], kind: Any = np.int64) -> Any:
        return np.zeros(shape, kind)

    return State(
        clock=zeros(1, parts.CLOCK),
        policy=np.array(
            [(definition.policy.allocation, definition.policy.reads, definition.policy.linear, np.inf, 0.0)],
            parts.POLICY,
        ),
        counts=definition.counts,
        sources=parts.Sources(
            np.array([(0, source_limit(definition))], parts.SOURCES_HEAD),
            zeros(room, parts.SOURCE),
            np.full(1 << (4 * room).bit_length(), NONE, np.int32),
            definition.groups,
        ),
        samples=parts.Samples(
            zeros(room, parts.SAMPLE), zeros(room, parts.HABIT), zeros((room, parts.TIMES), np.float64)
        ),
        links=parts.Links(
            zeros(1, parts.LINKS_HEAD),
            zeros(room, parts.LINK),
            zeros((groups + room, types), np.float64),
            zeros((groups + room, types), parts.EVIDENCE),
            zeros((room, types), parts.RUN),
            zeros(3 * parts.LAGS, parts.SITUATION),
            zeros(types, parts.TYPE_RUN),
        ),
        quality=parts.Quality(
            zeros(1, parts.QUALITY_HEAD),
            zeros(room, parts.MEASURED),
            zeros((room, types), np.float32),
            zeros((room, types), np.uint32),
            zeros((room, types), np.float64),
            zeros(types, np.float64),
            zeros(parts.RANGES, parts.MODEL),
            np.tile(FIRST_WEIGHTS, (parts.RANGES, 1)),
            np.tile(np.diag(FIRST_VARIANCES), (parts.RANGES, 1, 1)),
        ),
        grants=parts.Grants(
            zeros(1, parts.GRANTS_HEAD),
            zeros(room, parts.GRANT_LIST),
            np.empty(pool, parts.GRANT),
            zeros((room, parts.HARQ_PROCESSES)),
        ),
        counters=parts.Counters(
            zeros(1, parts.CELL_COUNTERS),
            zeros(types, parts.TYPE_COUNTERS),
            zeros((min(groups, parts.AGE_GROUPS + 1), len(parts.AGE_EDGES) + 2), np.float64),
        ),
        epoch=parts.Epoch(zeros(1, parts.EPOCH_HEAD), zeros(types, parts.EPOCH_TYPE), zeros(types, np.float64)),
        answers=parts.Answers(
            zeros(REMEMBERED_SLOTS, np.uint64),
            zeros(REMEMBERED_SLOTS),
            zeros((REMEMBERED_SLOTS, 3, most_grants), np.uint64),
        ),
        scratch=parts.Scratch(
            capacity=zeros(types),
            first_instance=np.cumsum(definition.counts) - definition.counts,
            taken=zeros(types),
            instances=zeros(instances),
            ages=np.ones(room),
            scores=zeros((room, types), np.float64),
            stakes=zeros(room, np.float64),
            chosen=zeros(room),
            candidates=zeros(room),
            matching=new_workspace(room, types, instances),
        ),
    )


def _take_over(state: State, old: State) -> None:
    """Copy the clock, the counters, the grants and the answers."""
    for ours, theirs in zip(_whole_cell(state), _whole_cell(old), strict=True):
        ours[:] = theirs
    expiry, used, most = int(state.grants.head["expiry"][0]), old.grants.head["used"][0], old.answers.counts.max()
    state.grants.head[:], state.grants.pool[:used] = old.grants.head, old.grants.pool[:used]
    state.grants.head["expiry"] = expiry
    state.answers.grants[:, :, :most] = old.answers.grants[:, :, :most]


def new_state(definition: Definition, members: Members, old: State | None = None) -> State:
    """A cell with these sources, each at age 1 in the next slot. It goes on from the time of `old`."""
    state = _blank(definition, len(members.source_ids), old)
    state.grants.head["expiry"], state.grants.head["free"] = definition.expiry, NONE
    if old:
        _take_over(state, old)
    groups, learns, links = len(definition.groups), (definition.groups["learn"] != FIXED)[:, None], state.links
    evidence = links.evidence[:groups]
    evidence["trials"] = BELIEF_TRIALS * (learns & ~np.isnan(definition.given))
    evidence["acks"] = evidence["trials"] * np.nan_to_num(definition.given)
    links.success[:groups] = np.where(
        learns, optimistic_success(evidence["acks"], evidence["trials"]), definition.given
    )
    ids, positions = (np.array(each, np.uint64) for each in members)
    join(
        state.sources, state.samples, links, state.quality, state.grants, int(state.clock["now"][0]) + 1, ids, positions
    )
    return state


def with_room(definition: Definition, old: State, sources: int) -> State:
    """The same state in arrays that hold `sources` sources."""
    state, count = _blank(definition, sources, old), source_count(old)
    state.grants.head["expiry"] = definition.expiry
    _take_over(state, old)
    links = len(definition.groups) + count
    state.links.success[:links], state.links.evidence[:links] = old.links.success[:links], old.links.evidence[:links]
    for ours, theirs in zip(_by_source(state), _by_source(old), strict=True):
        ours[:count] = theirs[:count]
    state.sources.head[:], state.sources.rows[:count], state.policy[:] = old.sources.head, present(old), old.policy
    state.epoch.head[:], state.epoch.sums[:] = old.epoch.head, old.epoch.sums
    state.counters.age_counts[:], state.quality.rows["review"] = old.counters.age_counts, 0
    index_sources(state.sources)
    return state


def refresh_estimates(state: State) -> None:
    """Make `success` follow `evidence` after that was set from outside the kernels."""
    groups, evidence = state.sources.groups, state.links.evidence
    own = np.flatnonzero(state.links.rows["own"][: source_count(state)])
    links = np.concatenate((np.flatnonzero(groups["learn"] != FIXED), len(groups) + own))
    state.links.success[links] = optimistic_success(evidence["acks"][links], evidence["trials"][links])


def carried_over(old: State, definition: Definition, members: Members, old_group: Ints, same_link: Ints) -> State:
    """A new definition's state, with the beliefs, grants and counters of `old`, which stays as it is.

    `old_group` gives each new group's old position or NONE, and `same_link` likewise, but only if its probabilities
    and its learning are unchanged.
    """
    state, old_rows = new_state(definition, members, old), rows_of(old, members.source_ids)
    links, stays, alone = state.links, np.flatnonzero(old_rows != NONE), learned_alone(state)
    for ours, theirs in zip(_by_source(state), _by_source(old), strict=True):
        ours[stays] = theirs[old_rows[stays]]
    links.head["dead_sources"], state.quality.rows["review"] = dead(state).sum(), 0
    gone = np.flatnonzero(rows_of(state, present(old)["id"]) == NONE)
    drop_grant_lists(state.grants, state.counters, old.grants.rows["newest"][gone].astype(np.int64))

    kept = np.flatnonzero(same_link != NONE)
    links.evidence[kept] = old.links.evidence[same_link[kept]]
    # A source keeps its own evidence if its group's link is the same, or if it is learned alone before and after.
    keeps = same_link[members.groups[stays]] == old.sources.rows["group"][old_rows[stays]]
    keeps |= np.isin(stays, alone) & np.isin(old_rows[stays], learned_alone(old))
    links.evidence[len(definition.groups) + stays[keeps]] = old.links.evidence[
        len(old.sources.groups) + old_rows[stays[keeps]]
    ]
    links.rows["own"][stays[~keeps]] = links.rows["failing_types"][stays[~keeps]] = 0
    links.rows["own"][alone] = 1
    refresh_estimates(state)

    named = np.flatnonzero((old_group[: parts.AGE_GROUPS] != NONE) & (old_group[: parts.AGE_GROUPS] < parts.AGE_GROUPS))
    state.counters.age_counts[named] = old.counters.age_counts[old_group[named]]
    state.counters.age_counts[parts.AGE_GROUPS :] = old.counters.age_counts[parts.AGE_GROUPS :].sum(axis=0)
    return state
