"""One cell in time: its slots, its epochs and changes to its definition.

Slow work comes in three steps, so that the owner chooses where it runs: a quick `begin_…` that copies what is needed
and returns a function, that function on any thread, and a quick step that takes its result. All else belongs to one
thread at a time, and what it returns shares no memory with the cell.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from scheduler.engine import layout
from scheduler.engine.diagnostics import lateness, outages
from scheduler.engine.diagnostics.summary import StaleSource, Summary, stalest, summarize
from scheduler.engine.layout import Definition, Members
from scheduler.engine.limits.standing import Standing, standing_of
from scheduler.engine.planning import Plan, Planner, Supply, planner_of, population, row_periods
from scheduler.engine.slot.intake import NO_ROOM, STALE
from scheduler.engine.slot.run import bind
from scheduler.engine.snapshot import restored, take_checkpoint, take_snapshot
from scheduler.engine.state import views
from scheduler.engine.state.arrays import State
from scheduler.engine.state.declaring import NONE
from scheduler.errors import ReportError, ReportErrorCode
from scheduler.jit.kernel import Floats, Ints, Records
from scheduler.model.cell import Cell, check_limit
from scheduler.model.changes import check_channel_types, keeps_link
from scheduler.model.checks import VALID, describe_fault
from scheduler.model.messages import Assignment, Checkpoint, Columns, Report, Snapshot, to_columns
from scheduler.policies.catalog import MATCHING, Score
from scheduler.policies.grid import Grid
from scheduler.policies.table import IndexTable, default_epoch_slots
from scheduler.solver.bound import Demand

_CAPACITY_STEP = 0.1  # ten epochs even out a frame's pattern
# Times the usual cost. One very old source can make a dual a million times that, and spoil the costs for many epochs.
_DUAL_CEILING = 8.0


@dataclass(frozen=True)
class Change:
    """A new definition, with everything slow already done."""

    cell: Cell
    definition: Definition
    listed: Members | None  # None to keep the present sources
    new_group: Ints  # each old group's new position, or NONE
    old_group: Ints  # the reverse
    same_link: Ints  # the same, but only for groups whose probabilities and learning are unchanged
    plan: Plan
    checkpoint: Checkpoint  # the cell as it would have been, had the change been applied when it began


class Core:
    """`own_policies` are the score functions that the cell may name as `own:NAME`."""

    def __init__(
        self,
        cell: Cell,
        grid: Grid | None = None,
        snapshot: Snapshot | None = None,
        own_policies: Mapping[str, Score] | None = None,
    ) -> None:
        self.cell = cell
        self._own_policies = own_policies or {}
        self._grid_misses = 0
        planner = planner_of(cell, grid, self._own_policies)
        self._definition = layout.definition_of(cell, planner.policy)
        if snapshot is None:
            self.state = layout.new_state(self._definition, layout.listed_members(cell))
            costs = None if cell.initial_costs is None else np.array(cell.initial_costs)
        else:
            self.state, costs = restored(self._definition, snapshot), snapshot.dual_costs.copy()
        self._supply, self._gap = _supply_of(self.state, np.ones(len(cell.channel_types))), 1.0
        self._install(planner.plan(population(self.state, optimistic=True), self._supply, costs, None))
        self._run_slot = bind(self.state, self.table)

    @property
    def table(self) -> IndexTable:
        return self._plan.table

    @property
    def dual_costs(self) -> Floats:
        return self._plan.table.costs

    @property
    def table_bytes(self) -> int:
        return self._plan.table.scores.nbytes

    @property
    def last_slot(self) -> int | None:
        _, last_slot, answered = self.state.clock.item()
        return last_slot if answered else None

    @property
    def refresh_due(self) -> bool:
        length, slots, *_ = self.state.epoch.head.item()
        return bool(slots >= length)

    def decide(self, report: Report, restart_slots: bool = False) -> Assignment:
        columns = to_columns(report)
        while (result := self._run_slot(self.state, self._plan.table, columns, restart_slots))[0] != VALID:
            self.mend(*result, columns)
        answers, entry = self.state.answers, result[2]
        grants = answers.grants[entry, :, : answers.counts[entry]].copy()
        assignment = Assignment(columns.slot, grants[0], grants[1], grants[2])
        if self.cell.candidates:
            assignment.candidate_source_ids = answers.candidates[entry, : answers.listed[entry]].copy()
            assignment.worths = answers.worths[entry, : answers.listed[entry]].copy()
        return assignment

    def mend(self, fault: int, column: int, place: int, report: Columns) -> None:
        """After `run_slot` has refused a report: raise its ReportError, or make the room that it needs."""
        if fault == NO_ROOM:
            self.state = layout.with_room(self._definition, self.state, place)
        elif fault == STALE:
            raise ReportError(
                ReportErrorCode.STALE_SLOT,
                f"slot {report.slot} is before slot {self.last_slot}, which is already decided; "
                "slots must rise, unless their numbering is restarted",
            )
        else:
            shape = len(self.cell.channel_types), len(self.cell.groups), layout.source_limit(self._definition)
            raise describe_fault(fault, column, place, report, *shape)

    def snapshot(self) -> Snapshot:
        return take_snapshot(self.state, self.dual_costs)

    def checkpoint(self) -> Checkpoint:
        return take_checkpoint(self.state, self.dual_costs)

    def summary(self) -> Summary:
        return summarize(self.state, self.dual_costs, self._grid_misses)

    def stalest(self, count: int) -> list[StaleSource]:
        return stalest(self.state, count)

    def dead_sources(self) -> set[int]:
        return set(views.present(self.state)["id"][views.dead(self.state)].tolist())

    def cut_off_sources(self) -> set[int]:
        """The dead sources that a failed channel type explains."""
        return set(outages.cut_off(self.state).tolist())

    def overdue_sources(self) -> set[int]:
        return set(views.present(self.state)["id"][lateness.overdue(self.state)].tolist())

    def outages(self) -> Records:
        return outages.outages(self.state)

    def demand(self) -> Demand:
        """What the bound depends on: the living sources, their estimated probabilities and the recent capacity."""
        return self._supply.demand(population(self.state, optimistic=False))

    def periods(self) -> Floats:
        """For each row of `demand`."""
        return row_periods(self.state, population(self.state, optimistic=True))

    def limit_standing(self) -> Standing:
        return standing_of(self.state)

    def begin_refresh(self) -> Callable[[], Plan]:
        """End the epoch. Slots go on with the old table until `finish_refresh`."""
        (head, sums, _), costs, planner = self.state.epoch, self.dual_costs, self._plan.planner
        capacity, barred = sums["capacity"] / head["span"], float(head["barred"][0] / head["span"][0])
        update = planner.policy.update_costs
        if update is not None:
            heard = sums["duals"] / np.maximum(sums["slots"], 1)
            costs = np.where(sums["slots"] > 0, update(costs, heard, capacity, self.cell.cost_step), costs)
        usual = self._supply
        self._supply = Supply(
            usual.capacity + _CAPACITY_STEP * (capacity - usual.capacity),
            usual.barred + _CAPACITY_STEP * (barred - usual.barred),
        )
        self._gap = float(head["span"][0] / head["slots"][0])
        head["slots"] = head["span"] = head["barred"] = sums[:] = 0
        links = population(self.state, optimistic=True)
        return functools.partial(planner.plan, links, Supply(capacity, barred), costs, self._plan.anchor)

    def finish_refresh(self, plan: Plan) -> None:
        # A plan that began before a change of definition describes groups that may be gone.
        if plan.planner is self._plan.planner:
            if plan.anchor is not self._plan.anchor:
                self._restart_supply(plan)
            self._install(plan)

    def _restart_supply(self, plan: Plan) -> None:
        self._supply = plan.anchor.supply._replace(capacity=np.minimum(plan.anchor.supply.capacity, self.state.counts))

    def _install(self, plan: Plan) -> None:
        state, links = self.state, plan.population
        self._plan = plan
        self._grid_misses += plan.left_grid
        # A source without a row of its own in the new table is scored as its group is.
        sources = views.present(state)
        sources["table_row"] = sources["group"]
        if len(links.alone_ids):
            places = views.rows_of(state, links.alone_ids)
            unmoved = np.flatnonzero((places != NONE) & (state.sources.rows["group"][places] == links.alone_groups))
            sources["table_row"][places[unmoved]] = len(state.sources.groups) + unmoved
        rows, types = links.success.shape
        state.epoch.head["length"] = self.cell.epoch_slots or default_epoch_slots(rows, types, len(links.alone_ids) > 0)
        state.epoch.head["living"] = links.sources.sum()
        state.limits.head["gap"] = self._gap
        state.limits.head["grants"] = self._supply.grants
        usual = max((plan.anchor.load / plan.anchor.supply.grants) ** 2, links.weights.max())
        if plan.planner.has_limits:
            # A limit's bid can be a dual. This ceiling does not depend on the present costs, so it bounds them.
            usual = max(usual, plan.anchor.costs.max()) * state.limits.head["price"][0] ** 2
        else:
            usual = max(usual, plan.table.costs.max())
        state.policy["dual_ceiling"] = _DUAL_CEILING * usual if plan.planner.policy.allocation == MATCHING else np.inf

    def begin_change(self, cell: Cell, keep_sources: bool, grid: Grid | None = None) -> Callable[[], Change]:
        check_channel_types(self.cell, cell)
        planner = functools.partial(planner_of, cell, grid, self._own_policies)
        old = layout.lasting_copy(self.state)
        return functools.partial(_prepare_change, self.cell, old, self._supply.capacity, cell, keep_sources, planner)

    def finish_change(self, change: Change, *, offer_new_types: bool = True) -> None:
        """Without `offer_new_types`, those wait for `offer_types`, or for a report that measures or offers them."""
        members = change.listed or _kept_members(self.state, change.new_group)
        self.state = layout.carried_over(self.state, change.definition, members, change.old_group, change.same_link)
        self.cell, self._definition = change.cell, change.definition
        self._restart_supply(change.plan)
        self._install(change.plan)
        if offer_new_types:
            self.offer_types(len(self.cell.channel_types))

    def offer_types(self, known: int) -> None:
        """Grant only the first `known` channel types, which are those that the gateway has heard of."""
        self.state.gateway[:] = known, min(known, self.state.gateway["fewest_types"][0])


def _supply_of(state: State, usable_shares: Floats) -> Supply:
    capacity, instances = usable_shares * state.counts, int(state.counts.sum())
    return Supply(capacity, float(capacity.sum()) * max(1 - state.policy["most_grants"][0] / max(instances, 1), 0.0))


def _kept_members(state: State, new_group: Ints) -> Members:
    sources = views.present(state)
    groups = new_group[sources["group"]]
    return Members(sources["id"][groups != NONE], groups[groups != NONE])


def _prepare_change(
    old_cell: Cell,
    old: State,
    capacity: Floats,
    cell: Cell,
    keep_sources: bool,
    make_planner: Callable[[], Planner],
) -> Change:
    planner = make_planner()
    definition = layout.definition_of(cell, planner.policy)
    positions = {group.name: position for position, group in enumerate(cell.groups)}
    new_group = np.array([positions.get(group.name, NONE) for group in old_cell.groups])
    old_group, same_link = np.full((2, len(cell.groups)), NONE)
    old_group[new_group[new_group != NONE]] = np.flatnonzero(new_group != NONE)
    for old_position, (group, position) in enumerate(zip(old_cell.groups, new_group, strict=True)):
        if position != NONE and keeps_link(group, cell.groups[position]):
            same_link[position] = old_position
    listed = None if keep_sources else layout.listed_members(cell)
    members = listed or _kept_members(old, new_group)
    check_limit("sources", len(members.source_ids), layout.source_limit(definition))
    state = layout.carried_over(old, definition, members, old_group, same_link)

    # The frame's share of uplink slots is assumed to stay as it was.
    share = np.ones(len(state.counts))
    np.divide(capacity, old.counts, out=share[: len(capacity)], where=old.counts > 0)
    plan = planner.plan(population(state, optimistic=True), _supply_of(state, share), None, None)
    return Change(
        cell, definition, listed, new_group, old_group, same_link, plan, take_checkpoint(state, plan.table.costs)
    )
