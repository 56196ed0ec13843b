"""One running cell: it decides slots, refreshes its index table once an epoch, and takes changes of its definition.

A *cell* is the sources and channels of one base station. Its *definition*, a `Cell`, lists *groups* of sources that
share their settings and link, and *channel types*: sets of equal channels, each of which is an *instance* and carries
one source in a slot. The *gateway*, the base station's side, sends a *report* (the slot to decide, and its feedback)
and gets an *assignment* (the slot's grants). A grant is *in flight* until its outcome is reported. A source is *live*
unless it is labelled dead, which happens after an improbably long run of failed transmissions. An *age limit* is an age
that a source should stay within.

A *dual cost* is the price of using a channel type for a slot, and the *index table* holds the sources' precomputed
scores by age at given dual costs. Most policies grant by a maximum-weight *matching* of sources to types on those
scores, and the dual costs follow its dual variables, the *duals*. A *refresh* computes new costs and a new table, which
come in a `Plan`. An *epoch* is the slots from the start of one refresh to the start of the next. The *bound* is a lower
bound on the total weighted age: no policy can do better, and none need be able to reach it. A plan's *operating point*
is the load and the supply of channels for which the bound was last solved. The dual costs restart from the bound's own
dual variables when the cell moves far from that point. A `head` is the one record with the cell-wide values of a part
of the state, and `views.present` gives the records of the sources now in the cell. The *slot function* is the compiled
code that checks a report and decides its slot.

`population` copies the cell's success probabilities. With `optimistic`, as for a plan, learned ones include a bonus for
their uncertainty, so that little-tried links get tried. Without it, as for the bound, they are the plain estimates.

A refresh and a change of definition are slow, so each has three steps, and the cell's owner chooses where they run:

1. A quick `begin_…` method copies what the work needs, and returns a function.
2. That function does the work, on any thread.
3. A quick `finish_…` method applies the function's result.

Only one thread at a time may call the methods of `Core`. Its assignments, snapshots and summaries are copies.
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
from scheduler.engine.planning import Plan, Planner, Population, Supply, planner_of, population, row_periods
from scheduler.engine.slot.intake import NO_ROOM, STALE
from scheduler.engine.slot.run import bind
from scheduler.engine.snapshot import restored, take_checkpoint, take_snapshot
from scheduler.engine.state import views
from scheduler.engine.state.arrays import State
from scheduler.engine.state.declaring import NONE
from scheduler.errors import ReportError, ReportErrorCode
from scheduler.jit.kernel import Floats, Ints, Records
from scheduler.model.cell import Cell
from scheduler.model.changes import check_channel_types, keeps_link_estimates
from scheduler.model.checks import VALID, describe_fault
from scheduler.model.messages import Assignment, Checkpoint, Columns, Report, Snapshot, to_columns
from scheduler.model.validation import check_limit
from scheduler.policies.catalog import MATCHING, Score
from scheduler.policies.grid import Grid
from scheduler.policies.table import IndexTable, default_epoch_slots
from scheduler.solver.bound import Demand

# The weight of one epoch in the moving average of the capacity. Ten epochs even out a frame's pattern of uplink slots.
_CAPACITY_SMOOTHING = 0.1
# A slot's dual counts as at most this many times the usual cost. One very old source can make a dual a million times
# the usual cost, which would distort the dual costs for many epochs.
_DUAL_CEILING_FACTOR = 8.0


@dataclass(frozen=True)
class Change:
    """A new definition of a cell, prepared so that `Core.finish_change` can apply it quickly."""

    cell: Cell
    definition: Definition
    listed_members: Members | None  # the sources that `cell` lists, or None to keep the present sources
    new_group: Ints  # (old groups,) each old group's new position, or NONE if it is removed
    old_group: Ints  # (new groups,) each new group's old position, or NONE if it is added
    same_link: Ints  # as `old_group`, but also NONE where the group's probabilities or learning mode have changed
    plan: Plan
    checkpoint: Checkpoint  # the cell as it would have been, had the change been applied when it began


class Core:
    """A cell's state together with its current index table.

    `grid` holds scores that were computed beforehand for a range of dual costs, from which index tables are
    interpolated. It comes from the file that the setting `cell.index_table` names, if any. With a `snapshot` the cell
    resumes from that saved state. `own_policies` are the score functions that the cell may name as `own:NAME`.
    """

    def __init__(
        self,
        cell: Cell,
        grid: Grid | None = None,
        snapshot: Snapshot | None = None,
        own_policies: Mapping[str, Score] | None = None,
    ) -> None:
        """Build the state, compute the first index table, and compile the slot function or load it from the cache."""
        self.cell = cell
        self._own_policies = own_policies or {}
        self._grid_misses = 0
        # The planner computes the plans, with the policy that the cell names.
        planner = planner_of(cell, grid, self._own_policies)
        self._definition = layout.definition_of(cell, planner.policy)
        if snapshot is None:
            self.state = layout.new_state(self._definition, layout.listed_members(cell))
            costs = None if cell.initial_costs is None else np.array(cell.initial_costs)
        else:
            self.state = restored(self._definition, snapshot)
            costs = snapshot.dual_costs.copy()
        # Until an epoch has been measured, every instance is assumed to be usable in every slot.
        self._mean_supply = _supply_of(self.state, np.ones(len(cell.channel_types)))
        self._grant_interval = 1.0  # the mean slots from one slot that allows grants to the next
        self._install(planner.plan(population(self.state, optimistic=True), self._mean_supply, costs, None))
        # `bind` returns the compiled slot function.
        self._run_slot = bind(self.state, self.table)

    @property
    def table(self) -> IndexTable:
        """The index table in use. The server's compiled code needs it to decide slots without calling `decide`."""
        return self._plan.table

    @property
    def dual_costs(self) -> Floats:
        """The dual costs (types,) at which the table in use was computed."""
        return self._plan.table.costs

    @property
    def table_bytes(self) -> int:
        """The size of the table's scores, which the server counts against its memory limit for all cells' tables."""
        return self._plan.table.scores.nbytes

    @property
    def last_slot(self) -> int | None:
        """The gateway's number of the last decided slot, or None before the first. Status and recordings show it."""
        # `answered` counts the slots decided since the gateway's numbering started.
        _, last_slot, answered = self.state.clock.item()
        return last_slot if answered else None

    @property
    def refresh_due(self) -> bool:
        """Whether the epoch has run its full length, so that the cell's owner should call `begin_refresh`."""
        # `slots` counts the epoch's slots so far in which sources were scored.
        length, slots, *_ = self.state.epoch.head.item()
        return bool(slots >= length)

    def decide(self, report: Report, restart_slots: bool = False) -> Assignment:
        """Apply the report and assign its slot. An invalid report raises ReportError and changes nothing.

        Slot numbers must rise, but a recently decided slot gets its assignment again. A gateway sets `restart_slots`
        when its numbering starts anew: the slot then follows the last one whatever its number, and grants in flight are
        given up.
        """
        # The slot function takes the report as arrays. It returns three numbers, of which the first is VALID or a
        # fault.
        columns = to_columns(report)
        while True:
            result = self._run_slot(self.state, self._plan.table, columns, restart_slots)
            if result[0] == VALID:
                break
            # This raises, unless the arrays were only too small. Then it enlarges them, and the slot is run again.
            self.handle_refusal(*result, columns)
        # The slot function has written its answer into a ring buffer of the last slots' answers, at `entry`. The three
        # rows of `grants` are the source ids, the channel types and the instances.
        _, _, entry = result
        answers = self.state.answers
        grants = answers.grants[entry, :, : answers.counts[entry]].copy()
        assignment = Assignment(columns.slot, grants[0], grants[1], grants[2])
        if self.cell.candidates:
            # The cell also wants its best sources listed with their scores (`worths`), for a MAC that grants by itself.
            listed = answers.listed[entry]
            assignment.candidate_source_ids = answers.candidates[entry, :listed].copy()
            assignment.worths = answers.worths[entry, :listed].copy()
        return assignment

    def handle_refusal(self, fault: int, column: int, place: int, report: Columns) -> None:
        """Handle a report that the slot function has refused, given the three numbers that it returned.

        If the report is valid but its joining sources do not fit (NO_ROOM), this enlarges the arrays to `place`
        sources, and the caller runs the slot again. STALE means that the report's slot is before the last decided one,
        and that no assignment for it is remembered. It raises ReportError, and `column` and `place` are unused. Any
        other fault raises its ReportError too, and they then name the report's invalid list and the position in it. The
        server calls this too, for the slots that it runs without `decide`.
        """
        if fault == NO_ROOM:
            self.state = layout.enlarged(self._definition, self.state, place)
        elif fault == STALE:
            raise ReportError(
                ReportErrorCode.STALE_SLOT,
                f"slot {report.slot} is before slot {self.last_slot}, which is already decided; "
                "slots must rise, unless their numbering is restarted",
            )
        else:
            types = len(self.cell.channel_types)
            groups = len(self.cell.groups)
            raise describe_fault(fault, column, place, report, types, groups, layout.source_limit(self._definition))

    def snapshot(self) -> Snapshot:
        """A copy of the sources, their ages, the link estimates and the dual costs, for users and for recordings."""
        return take_snapshot(self.state, self.dual_costs)

    def checkpoint(self) -> Checkpoint:
        """A snapshot together with further estimates, which the server stores so that the cell survives a restart."""
        return take_checkpoint(self.state, self.dual_costs)

    def summary(self) -> Summary:
        """The counters, ages and other figures that status and metrics show."""
        return summarize(self.state, self.dual_costs, self._grid_misses)

    def stalest(self, count: int) -> list[StaleSource]:
        """For status, the `count` sources that are oldest relative to their expected age, with the likely reasons."""
        return stalest(self.state, count)

    def dead_sources(self) -> set[int]:
        """The ids of the sources that are labelled dead, so that the event log can tell when that changes."""
        return set(views.present(self.state)["id"][views.dead(self.state)].tolist())

    def cut_off_sources(self) -> set[int]:
        """The ids of the dead sources whose failures are explained by the outage of a channel type.

        The event log reports the outage in place of each of these sources.
        """
        return set(outages.cut_off(self.state).tolist())

    def overdue_sources(self) -> set[int]:
        """For the event log, the ids of the live sources that have had no new sample for far longer than usual."""
        return set(views.present(self.state)["id"][lateness.overdue(self.state)].tolist())

    def outages(self) -> Records:
        """For each channel type: its number of outages, whether it is down now, and the times of its last outage.

        An outage is a time in which nothing gets through on the type. The event log reports its start and its end.
        """
        return outages.outages(self.state)

    def demand(self) -> Demand:
        """The inputs of the bound: the live sources, their estimated success probabilities and the recent capacity.

        The server solves the bound from this copy while slots go on, to show how far the cell's ages are above it.
        """
        return self._mean_supply.demand(population(self.state, optimistic=False))

    def periods(self) -> Floats:
        """The mean sampling period, in slots, of each row of `demand`. A source without a period counts as 1.

        A row is a group, or a source with link estimates of its own. The periods tighten the bound, since a source that
        samples rarely cannot be kept fresh.
        """
        # Only the order of the population's rows is read, so `optimistic` makes no difference here.
        return row_periods(self.state, population(self.state, optimistic=True))

    def limit_standing(self) -> Standing:
        """Each limited source's share of recent slots with an age above its limit, and its verdict.

        A limit *holds* if that share is shown to be within the allowed one. The event log reports when that changes.
        """
        return standing_of(self.state)

    def begin_refresh(self) -> Callable[[], Plan]:
        """End the epoch, and return the function that computes the next epoch's plan.

        The next epoch starts at once, so its slots use the old table until that plan is given to `finish_refresh`.
        """
        head = self.state.epoch.head
        sums = self.state.epoch.sums
        # `span` counts all of the epoch's slots, and `slots` only those in which sources were scored, as they are when
        # grants are allowed. Over those, `capacity` sums each type's usable instances, and `barred` sums the usable
        # instances that had to stay idle because the grants of a slot are capped.
        supply = Supply(sums["capacity"] / head["span"], float(head["barred"][0] / head["span"][0]))
        costs = self._next_costs(supply.capacity)
        self._mean_supply = self._mean_supply.moved_towards(supply, _CAPACITY_SMOOTHING)
        self._grant_interval = float(head["span"][0] / head["slots"][0])

        head["slots"] = 0
        head["span"] = 0
        head["barred"] = 0
        sums[:] = 0
        links = population(self.state, optimistic=True)
        return functools.partial(self._plan.planner.plan, links, supply, costs, self._plan.operating_point)

    def _next_costs(self, capacity: Floats) -> Floats:
        """The dual costs after the policy's update from the mean duals of the epoch that is ending.

        `capacity` (types,) is the epoch's mean usable instances a slot. A channel type that was never usable in the
        epoch has no duals, and keeps its cost. So do all types under a policy without an update rule.
        """
        costs = self.dual_costs
        update_costs = self._plan.planner.policy.update_costs
        if update_costs is None:
            return costs
        sums = self.state.epoch.sums
        mean_duals = sums["duals"] / np.maximum(sums["slots"], 1)
        return np.where(sums["slots"] > 0, update_costs(costs, mean_duals, capacity, self.cell.cost_step), costs)

    def finish_refresh(self, plan: Plan) -> None:
        """Start using the plan that the function from `begin_refresh` has computed."""
        if plan.planner is not self._plan.planner:
            # The refresh began before a change of definition, so it describes groups that may be gone.
            return
        if plan.operating_point is not self._plan.operating_point:
            # The planner makes a new operating point only when the load or the capacity has changed a lot, so the
            # capacity of earlier epochs may no longer apply.
            self._reset_mean_supply(plan)
        self._install(plan)

    def _reset_mean_supply(self, plan: Plan) -> None:
        """Restart the moving average of the capacity at the plan's value, after a sudden change of the cell."""
        supply = plan.operating_point.supply
        # The planner gives a tiny capacity even to a type without instances, and the minimum takes that away again.
        self._mean_supply = supply._replace(capacity=np.minimum(supply.capacity, self.state.counts))

    def _install(self, plan: Plan) -> None:
        """Make `plan` the current one, and write what the slot function needs to know of it into the state."""
        state = self.state
        links = plan.population
        self._plan = plan
        if plan.missed_grid:
            # The costs were outside the range of the cell's precomputed indices.
            self._grid_misses += 1
        _assign_table_rows(state, links)
        rows, types = links.success.shape
        # Unless the cell sets the epoch's length, a large table gets a longer epoch, as it is slower to refresh.
        # `alone_ids` are the sources with link estimates, and so table rows, of their own.
        state.epoch.head["length"] = self.cell.epoch_slots or default_epoch_slots(rows, types, len(links.alone_ids) > 0)
        # `living` is the number of live sources that the table was computed for. The slot function cuts the epoch short
        # if their number moves far from it.
        state.epoch.head["living"] = links.sources.sum()
        # The control of age limits needs `gap`, the slots between chances to transmit, to know how early a source must
        # start trying. It needs `grants`, the mean grants a slot, to keep the limits from claiming them all.
        state.limits.head["gap"] = self._grant_interval
        state.limits.head["grants"] = self._mean_supply.grants
        state.policy["dual_ceiling"] = _dual_ceiling(state, plan)

    def begin_change(self, cell: Cell, keep_sources: bool, grid: Grid | None = None) -> Callable[[], Change]:
        """Return the function that prepares the change to the definition `cell`, from a copy of the present state.

        With `keep_sources` the sources that `cell` lists are ignored, and each present source stays in the group of the
        same name, or leaves if that is gone. `grid` is as for the constructor. Slots go on under the old definition
        until the result is given to `finish_change`.
        """
        # This raises InputError unless the old types stay first and in order: types can only be appended.
        check_channel_types(self.cell, cell)
        make_planner = functools.partial(planner_of, cell, grid, self._own_policies)
        # This copies the arrays that outlive a slot, so that another thread can read them while slots go on.
        old_state = layout.lasting_copy(self.state)
        capacity = self._mean_supply.capacity
        return functools.partial(_prepare_change, self.cell, old_state, capacity, cell, keep_sources, make_planner)

    def finish_change(self, change: Change, *, offer_new_types: bool = True) -> None:
        """Apply a prepared change to the present state, so that the slots decided meanwhile are not lost.

        Unless `offer_new_types` is set, added channel types are not granted until `offer_types` is called, or until a
        report measures them or lists them as usable. The server clears it while a gateway is connected, since that
        gateway may not know the new types.
        """
        # The new state has the listed sources, or else the present ones. Those that stay keep their ages, estimates and
        # grants in flight.
        members = change.listed_members or _kept_members(self.state, change.new_group)
        self.state = layout.carried_over(self.state, change.definition, members, change.old_group, change.same_link)
        self.cell = change.cell
        self._definition = change.definition
        self._reset_mean_supply(change.plan)
        self._install(change.plan)
        if offer_new_types:
            self.offer_types(len(self.cell.channel_types))

    def offer_types(self, known: int) -> None:
        """Grant only the first `known` channel types, which are those that the gateway knows of.

        A change of definition can only append types, so a count says which they are.
        """
        gateway = self.state.gateway
        gateway["known_types"] = known
        # A report lists each measured source's channel quality by type. Such a list is accepted with as few as
        # `fewest_types` entries, the fewest types that the gateway has ever known.
        gateway["fewest_types"] = min(known, gateway["fewest_types"][0])


def _assign_table_rows(state: State, links: Population) -> None:
    """Point each source at its row of the index table that was computed for `links`.

    The table has a row for each group, and then one for each source that is *learned alone*, with success estimates of
    its own. Such a source uses its group's row if it has joined, or moved to another group, since `links` was copied.
    """
    sources = views.present(state)
    sources["table_row"] = sources["group"]
    if len(links.alone_ids):
        # These are positions in the state's arrays of sources, or NONE for a source that has left.
        source_rows = views.rows_of(state, links.alone_ids)
        in_same_group = state.sources.rows["group"][source_rows] == links.alone_groups
        unmoved = np.flatnonzero((source_rows != NONE) & in_same_group)
        sources["table_row"][source_rows[unmoved]] = len(state.sources.groups) + unmoved


def _dual_ceiling(state: State, plan: Plan) -> float:
    """The most that one slot's dual counts for in the epoch's mean: a fixed multiple of the usual cost (a heuristic).

    It keeps one very old source from distorting the dual costs. Policies without a matching report how many sources
    want each type in place of duals, and get no ceiling.
    """
    if plan.planner.policy.allocation != MATCHING:
        return np.inf
    point = plan.operating_point
    # At a dual cost c the sources make about `load` / √c transmissions a slot, so at `clearing_cost` they use all of a
    # slot's mean `grants`. The usual cost is at least the largest weight of a source's age.
    clearing_cost = (point.load / point.supply.grants) ** 2
    usual_cost = max(clearing_cost, plan.population.weights.max())
    if plan.planner.has_limits:
        # A source near its age limit gets a raised score, which can set a dual. A ceiling that followed the present
        # costs could then rise with them without end, so this one follows `point.costs`, which ignore limits. Limits
        # also leave fewer grants for the other sources, which must be older to win one than they would be without
        # limits. `head["price"]` is that ratio of ages, at least 1, and is not a dual cost. Scores grow as the square
        # of the age, and so the usual cost does too.
        usual_cost = max(usual_cost, point.costs.max()) * state.limits.head["price"][0] ** 2
    else:
        usual_cost = max(usual_cost, plan.table.costs.max())
    return float(_DUAL_CEILING_FACTOR * usual_cost)


def _supply_of(state: State, usable_shares: Floats) -> Supply:
    """The mean supply of a slot, if each type's instances are usable in the share `usable_shares` (types,) of slots.

    A plan needs this before an epoch has been measured. A `Supply` holds each type's usable instances, and how many of
    all those must stay idle because the grants of a slot are capped.
    """
    capacity = usable_shares * state.counts
    # `counts` holds each type's instances, and `most_grants` is the cell's cap on the grants of one slot.
    instances = int(state.counts.sum())
    share_beyond_cap = max(1 - state.policy["most_grants"][0] / max(instances, 1), 0.0)
    return Supply(capacity, float(capacity.sum()) * share_beyond_cap)


def _kept_members(state: State, new_group: Ints) -> Members:
    """The present sources whose group survives a change, with their groups' new positions."""
    sources = views.present(state)
    groups = new_group[sources["group"]]
    kept = groups != NONE
    return Members(sources["id"][kept], groups[kept])


def _match_groups(old_cell: Cell, cell: Cell) -> tuple[Ints, Ints, Ints]:
    """Pair the groups of two definitions by name. Returns the `new_group`, `old_group` and `same_link` of `Change`."""
    positions = {group.name: position for position, group in enumerate(cell.groups)}
    new_group = np.array([positions.get(group.name, NONE) for group in old_cell.groups])
    old_group = np.full(len(cell.groups), NONE)
    same_link = np.full(len(cell.groups), NONE)
    for old_position, position in enumerate(new_group):
        if position == NONE:
            continue
        old_group[position] = old_position
        if keeps_link_estimates(old_cell.groups[old_position], cell.groups[position]):
            same_link[position] = old_position
    return new_group, old_group, same_link


def _prepare_change(
    old_cell: Cell,
    old_state: State,
    old_capacity: Floats,
    cell: Cell,
    keep_sources: bool,
    make_planner: Callable[[], Planner],
) -> Change:
    """The slow step of a change: apply it to a copy of the state, and compute an index table for the result.

    `old_capacity` (old types,) is the mean number of usable instances a slot under the old definition. The result's
    checkpoint lets the server store the changed cell before it applies the change.
    """
    planner = make_planner()
    definition = layout.definition_of(cell, planner.policy)
    new_group, old_group, same_link = _match_groups(old_cell, cell)
    listed_members = None if keep_sources else layout.listed_members(cell)
    members = listed_members or _kept_members(old_state, new_group)
    # This refuses the change if the cell would have more sources than it may.
    check_limit("sources", len(members.source_ids), layout.source_limit(definition))
    state = layout.carried_over(old_state, definition, members, old_group, same_link)

    # Each type is assumed to stay usable in the same share of the slots. A type that had no instances gets all slots.
    usable_shares = np.ones(len(state.counts))
    np.divide(old_capacity, old_state.counts, out=usable_shares[: len(old_capacity)], where=old_state.counts > 0)
    plan = planner.plan(population(state, optimistic=True), _supply_of(state, usable_shares), None, None)
    checkpoint = take_checkpoint(state, plan.table.costs)
    return Change(cell, definition, listed_members, new_group, old_group, same_link, plan, checkpoint)
