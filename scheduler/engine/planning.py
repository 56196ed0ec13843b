"""The work that is done once an epoch: choosing the dual costs and computing the index table for them.

A cell's sources share *channel types*: sets of equal channels, each of which is an *instance* and carries one source in
a slot. A *dual cost* is the price of using a type for a slot, and the *index table* holds the sources' precomputed
scores by age at those costs. Most policies grant by a maximum-weight *matching* of sources to types on these scores. An
*epoch* is the slots between two computations of the costs and the table. The *bound* is a lower bound on the total
weighted age: no policy can do better, and none need be able to reach it. The dual variables, or *duals*, of both the
matching and the bound price each type's capacity: the costs start at those of the bound, and then follow those of the
matching.

`population` and `row_periods` read the cell's state, and so run between slots. All else reads only their copies, and
can run on any thread while slots go on.

A *group* is sources that share their settings and link. A *row*, here of a `Population` or a table, is a group, or a
source that is *learned alone*: one with success estimates of its own. A source is *live* unless a long run of failures
has labelled it dead. An *age limit* is an age that a source should stay within. A row's *threshold age* is the age from
which it would transmit at the given dual costs. A *grid* holds scores that were computed beforehand for a range of
costs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scheduler.engine.estimators.links import posterior_mean
from scheduler.engine.state.arrays import State
from scheduler.engine.state.sources import FIXED, LEARN_SOURCE
from scheduler.engine.state.views import dead, learned_alone, link_rows, periods, present, rows_of
from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ids, Ints
from scheduler.model.cell import Cell, known_success
from scheduler.policies.catalog import Policy, Score
from scheduler.policies.grid import Grid, grid_rows
from scheduler.policies.own import find_policy
from scheduler.policies.table import IndexTable, age_count, age_offsets, new_table, table_ages
from scheduler.solver.bound import Bound, Demand, fluid_bound, loads
from scheduler.solver.indices import thresholds
from scheduler.solver.periodic import sampling_bound

# The costs follow the matching's duals by small steps, which would take hundreds of epochs to cover a large change.
# So they restart from the bound's duals once the load has changed by this factor, either way. It is a tuned value.
_RESTART_LOAD_FACTOR = 1.15
# They also restart once a type's capacity, or the grants a slot, have changed by this factor. It is tuned likewise.
_RESTART_CAPACITY_FACTOR = 1.4
# A plan takes each type to have at least this many instances a slot. So a type that is down keeps a finite cost, and
# has usable scores in the table when it returns. `Supply.grants` has the same floor, so that ratios of capacities
# and of grants never divide by zero.
_MIN_CAPACITY = 0.01
# About this many table entries are scored at once. A larger piece would take fresh pages from the system, and keep its
# processor core for milliseconds.
_CHUNK_ENTRIES = 12_800
# The relative precision of a bound that is shown to operators.
_BOUND_TOLERANCE = 1e-6
# The relative precision of a bound whose duals are only the starting point of the costs.
_STARTING_COSTS_TOLERANCE = 1e-5
# The bound's costs are sought on a subset of the rows with this many (row, channel type) pairs, which takes a second at
# most.
_SAMPLED_PAIRS = 32_000
# The subset has at least this many rows, which place the costs within a few percent.
_FEWEST_SAMPLED_ROWS = 500


class Population(NamedTuple):
    """A copy of a cell's links, with a row for each group and then one for each source that is learned alone."""

    success: Floats  # (rows, types) the success probabilities
    weights: Floats  # (rows,)
    sources: Floats  # (rows,) how many live sources use the row
    alone_ids: Ids  # the id of each source that is learned alone
    alone_groups: Ints  # the group of each such source


def quick_bound(demand: Demand, tolerance: float = _BOUND_TOLERANCE) -> Bound:
    """The bound and its duals, from the fluid relaxation, in which the capacity need hold only on average.

    Operators compare the cell's ages with it, and a plan starts its costs from the duals. To be quick, the duals are
    sought on a subset of the rows if there are many. `tolerance` is the relative precision.
    """
    return fluid_bound(*demand, tolerance=tolerance, sample=_sample_size(demand))


def quick_sampling_bound(demand: Demand, periods: Floats) -> float:
    """A lower bound on the total weighted age if sources make a sample only once in `periods` (rows,) slots.

    `quick_bound` assumes that a fresh sample is always there, and so is too low for such sources. A *sample* is a
    source's reading, whose mean age over a period is (period − 1) / 2. The argument `sample=` is unrelated: it is the
    most rows on which the bound's duals are sought.
    """
    mean_sample_ages = (periods - 1) / 2
    return sampling_bound(demand, mean_sample_ages, sample=_sample_size(demand))


def _sample_size(demand: Demand) -> int:
    """The most rows on which the bound's costs are sought."""
    return max(_FEWEST_SAMPLED_ROWS, _SAMPLED_PAIRS // len(demand.capacity))


def population(state: State, *, optimistic: bool) -> Population:
    """Copy the cell's links from its state, so that a plan or the bound can be computed while slots go on.

    With `optimistic`, a learned probability is the one that the policy schedules by. It is raised by an exploration
    bonus while it is uncertain, so that little-tried links get tried. Without it, the probability is the posterior
    mean, which suits the bound. A given (FIXED) probability is the same either way.
    """
    groups = state.sources.groups
    sources = present(state)
    is_live = ~dead(state)
    alone = learned_alone(state)
    alone_groups = sources["group"][alone].astype(np.int64)
    group_of_row = np.concatenate((np.arange(len(groups)), alone_groups))

    # A source that is learned alone (LEARN_SOURCE) is counted in its own row, and not in its group's.
    live_in_group = np.bincount(sources["group"], weights=is_live, minlength=len(groups))
    live_in_group[groups["learn"] == LEARN_SOURCE] = 0
    live_in_row = np.concatenate((live_in_group, is_live[alone]), dtype=np.float64)

    links = state.links
    # `link_rows` copies the groups' values, followed by the own values of the sources that are learned alone. `success`
    # holds the optimistic probabilities, and `evidence` the counts of ACKs and tries.
    success = link_rows(state, links.success, links.own_success)
    if not optimistic:
        is_learned = groups["learn"][group_of_row] != FIXED
        evidence = link_rows(state, links.evidence, links.own_evidence)[is_learned]
        success[is_learned] = posterior_mean(evidence["acks"], evidence["trials"])
    return Population(success, groups["weight"][group_of_row], live_in_row, sources["id"][alone], alone_groups)


def row_periods(state: State, links: Population) -> Floats:
    """The mean sampling period, in slots, of each row of `links`: of a group's live sources, or of one source.

    It is 1 where there is no period. The result is the `periods` of `quick_sampling_bound`.
    """
    groups = len(state.sources.groups)
    group_of_source = present(state)["group"]
    # These are the estimated periods of the sources now in the cell, and 1 for a source that is not periodic.
    source_periods = periods(state)
    is_live = ~dead(state)
    sums = np.bincount(group_of_source, weights=np.where(is_live, source_periods, 0.0), minlength=groups)
    counts = np.bincount(group_of_source, weights=is_live, minlength=groups)
    group_periods: Floats = np.maximum(sums / np.maximum(counts, 1), 1)
    if not len(links.alone_ids):
        return group_periods
    # `rows_of` gives positions in the state's arrays of sources, and not rows of `links`. For a source that has left it
    # gives −1, which reads the appended period of 1.
    alone_periods = np.append(source_periods, 1.0)[rows_of(state, links.alone_ids)]
    return np.concatenate((group_periods, alone_periods))


class Supply(NamedTuple):
    """The channel instances that a slot offers, on average."""

    capacity: Floats  # (types,) the usable instances
    beyond_cap: float  # how many of those must stay idle, because the grants of a slot are capped

    @property
    def grants(self) -> float:
        """The mean grants that a slot allows. It is kept above 0, so that it can be divided by."""
        return max(float(self.capacity.sum()) - self.beyond_cap, _MIN_CAPACITY)

    def moved_towards(self, latest: "Supply", step: float) -> "Supply":
        """One update of an exponential moving average, in which `latest` has the weight `step`.

        Each refresh uses it to smooth the supply of channels over the epochs.
        """
        return Supply(
            self.capacity + step * (latest.capacity - self.capacity),
            self.beyond_cap + step * (latest.beyond_cap - self.beyond_cap),
        )

    def demand(self, links: Population) -> Demand:
        """The inputs of the bound, for these links under this supply. A cap on grants that never binds is left out."""
        most_grants = self.grants if self.beyond_cap else math.inf
        return Demand(links.success, links.weights, links.sources, self.capacity, most_grants)


class OperatingPoint(NamedTuple):
    """The load and supply for which the bound was last solved, and its duals there."""

    load: float  # all rows' `loads`, summed: at a dual cost c the sources make about load / √c transmissions a slot
    supply: Supply
    costs: Floats  # (types,) the bound's duals, which take no account of age limits

    def is_near(self, load: float, supply: Supply) -> bool:
        """Whether the load and supply have changed so little that the costs need not restart from the bound."""
        ratios = np.append(supply.capacity / self.supply.capacity, supply.grants / self.supply.grants)
        return bool(
            self.load <= _RESTART_LOAD_FACTOR * load
            and load <= _RESTART_LOAD_FACTOR * self.load
            and ratios.max() <= _RESTART_CAPACITY_FACTOR
            and ratios.min() >= 1 / _RESTART_CAPACITY_FACTOR
        )


class Plan(NamedTuple):
    """An epoch's index table, together with what it was computed from."""

    planner: "Planner"
    table: IndexTable
    population: Population
    operating_point: OperatingPoint
    missed_grid: bool  # whether the costs were outside the precomputed grid, so that the exact solver made the table


@dataclass(frozen=True)
class Planner:
    """Computes the plans of one definition of a cell. A change of definition gets a new planner."""

    policy: Policy
    grid: Grid | None = None  # precomputed indices, if the cell uses them
    grid_rows: Ints | None = None  # (groups,) each group's row in `grid`
    has_limits: bool = False  # whether any group has an age limit

    def plan(self, links: Population, supply: Supply, costs: Floats | None, point: OperatingPoint | None) -> Plan:
        """Compute the index table of `links` at the dual costs `costs` (types,).

        `point` is the last plan's operating point, or None for a first plan. If `costs` is None, or if the load or the
        supply is now far from `point`, the bound is solved again and its duals are taken as the costs.
        """
        # A row's load is its sources × √(weight / 2p), where p is its best success probability.
        load = float(loads(links.success, links.weights, links.sources).sum())
        supply = supply._replace(capacity=np.maximum(supply.capacity, _MIN_CAPACITY))
        if point is not None and not point.is_near(load, supply):
            costs = None
        if costs is None or point is None:
            bound = quick_bound(supply.demand(links), _STARTING_COSTS_TOLERANCE)
            point = OperatingPoint(load, supply, bound.dual_costs)
        if costs is None:
            costs = point.costs

        if self.grid is not None and self.grid.covers(costs):
            table = self._interpolated_table(self.grid, links, costs)
            missed_grid = False
        else:
            table = self._exact_table(links, costs)
            missed_grid = self.grid is not None
        if self.has_limits:
            # The control of age limits compares a source's age with its threshold age in a cell without limits.
            # `thresholds` computes that at the bound's duals, which ignore limits.
            table = table._replace(unlimited_threshold_ages=thresholds(links.success, links.weights, point.costs))
        return Plan(self, table, links, point, missed_grid)

    def _interpolated_table(self, grid: Grid, links: Population, costs: Floats) -> IndexTable:
        """The index table at `costs`, interpolated from the precomputed grid."""
        # The grid holds each group's scores at `offsets` from the threshold age in `centres`.
        threshold_ages = grid.centres[self.grid_rows]
        scores = grid.scores(costs)[self.grid_rows]
        return new_table(threshold_ages, grid.offsets, scores, links.success, costs)

    def _exact_table(self, links: Population, costs: Floats) -> IndexTable:
        """The index table at `costs`, from the policy's score function, which is called on a few rows at a time."""
        rows, types = links.success.shape
        threshold_ages = thresholds(links.success, links.weights, costs)
        # To keep the table small, a row holds its scores only at `age_count` ages, which lie at these offsets from its
        # threshold age.
        offsets = age_offsets(age_count(rows, types), threshold_ages.max())
        scores = np.empty((rows, len(offsets), types), np.float32)
        chunk_rows = _CHUNK_ENTRIES // scores[0].size
        for first in range(0, rows, chunk_rows):
            chunk = slice(first, first + chunk_rows)
            ages = table_ages(threshold_ages[chunk], offsets)
            scores[chunk] = self.policy.score(links.success[chunk], links.weights[chunk], costs, ages)
        return new_table(threshold_ages, offsets, scores, links.success, costs)


def planner_of(cell: Cell, grid: Grid | None, own_policies: Mapping[str, Score]) -> Planner:
    """The planner for a new or changed cell, with the policy that the cell names.

    Despite its name, `cell.index_table` names the file of a grid, from which each epoch's index table is interpolated.
    `grid` is that file's content, or None if the cell names none, and `own_policies` are the user's score functions by
    name. Raises InputError if the policy or the grid is not loaded, or if the grid lacks a group.
    """
    policy = find_policy(cell.policy, own_policies)
    has_limits = any(group.age_limit is not None for group in cell.groups)
    if cell.index_table is None:
        return Planner(policy, has_limits=has_limits)
    if grid is None:
        raise InputError(f"the index table {cell.index_table!r} was not loaded")
    names = [group.name for group in cell.groups]
    weights = np.array([group.weight for group in cell.groups])
    try:
        # A grid is built for given success probabilities, so `known_success` raises if a group states none.
        rows = grid_rows(grid, names, known_success(cell), weights)
    except InputError as error:
        raise InputError(f"{cell.index_table}: {error}; build it again with `swim-scheduler table build`") from None
    return Planner(policy, grid, rows, has_limits)
