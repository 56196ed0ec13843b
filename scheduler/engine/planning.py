"""The work of an epoch: dual costs and a new index table, from a copy of the state, on any thread."""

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
from scheduler.jit.kernel import Floats, Ids, Ints, Singles
from scheduler.model.cell import Cell, known_success
from scheduler.policies.catalog import Policy, Score
from scheduler.policies.grid import Grid, grid_rows
from scheduler.policies.own import find_policy
from scheduler.policies.table import IndexTable, age_count, age_offsets, new_table, table_ages
from scheduler.solver.bound import Bound, Demand, fluid_bound, loads
from scheduler.solver.indices import thresholds
from scheduler.solver.periodic import sampling_bound

# The costs follow the duals by small steps, which would take hundreds of epochs to cover a large change of load or
# capacity. Past these ratios they start again from the bound's duals.
_LOAD_CHANGE, _CAPACITY_CHANGE = 1.15, 1.4
# A type that is out keeps a finite cost, and so a column in the table for when it returns.
_LEAST_CAPACITY = 0.01
# Scored at once. A larger piece would take fresh pages from the system, and keep its core for milliseconds.
_CHUNK_ENTRIES = 12_800


class Population(NamedTuple):
    """The links of a cell: first the groups, then the sources that are learned alone."""

    success: Floats  # (rows, types)
    weights: Floats  # (rows,)
    sources: Floats  # (rows,) the living ones
    alone_ids: Ids
    alone_groups: Ints

    @property
    def owners(self) -> Ints:
        """Each row's group."""
        return np.concatenate((np.arange(len(self.weights) - len(self.alone_groups)), self.alone_groups))


def quick_bound(demand: Demand, tolerance: float = 1e-6) -> Bound:
    return fluid_bound(*demand, tolerance=tolerance, sample=_sample_for(demand))


def quick_sampling_bound(demand: Demand, periods: Floats) -> float:
    return sampling_bound(demand, (periods - 1) / 2, sample=_sample_for(demand))


def _sample_for(demand: Demand) -> int:
    """Enough groups to place the costs within a few percent, in about a second at most."""
    return max(500, 32_000 // len(demand.capacity))


def population(state: State, *, optimistic: bool) -> Population:
    groups, sources, alone = len(state.sources.groups), present(state), learned_alone(state)
    living = ~dead(state)
    counts = np.bincount(sources["group"], living, groups) * (state.sources.groups["learn"] != LEARN_SOURCE)
    alone_groups = sources["group"][alone].astype(np.int64)
    owners, links = np.concatenate((np.arange(groups), alone_groups)), state.links
    success = link_rows(state, links.success, links.own_success)
    if not optimistic:
        learned = state.sources.groups["learn"][owners] != FIXED
        evidence = link_rows(state, links.evidence, links.own_evidence)[learned]
        success[learned] = posterior_mean(evidence["acks"], evidence["trials"])
    weights = state.sources.groups["weight"][owners]
    return Population(success, weights, np.concatenate((counts, living[alone])), sources["id"][alone], alone_groups)


def row_periods(state: State, links: Population) -> Floats:
    """The mean period of each row's living sources."""
    groups, each, living = len(state.sources.groups), periods(state), ~dead(state)
    sums, counts = (np.bincount(present(state)["group"], living * values, groups) for values in (each, 1))
    alone = np.append(each, 1.0)[rows_of(state, links.alone_ids)] if len(links.alone_ids) else ()
    return np.concatenate((np.maximum(sums / np.maximum(counts, 1), 1), alone))


class Supply(NamedTuple):
    """Instances a slot, on average."""

    capacity: Floats  # (types,) the usable ones
    barred: float  # of those, the ones beyond a cap on grants

    @property
    def grants(self) -> float:
        return max(float(self.capacity.sum()) - self.barred, _LEAST_CAPACITY)

    def demand(self, links: Population) -> Demand:
        return Demand(*links[:3], self.capacity, self.grants if self.barred else math.inf)


class Anchor(NamedTuple):
    """The load and capacity at which the costs last started from the bound's duals."""

    load: float
    supply: Supply
    costs: Floats  # those duals, which know nothing of age limits

    def holds(self, load: float, supply: Supply) -> bool:
        ratios = np.append(supply.capacity / self.supply.capacity, supply.grants / self.supply.grants)
        return bool(
            self.load <= _LOAD_CHANGE * load
            and load <= _LOAD_CHANGE * self.load
            and ratios.max() <= _CAPACITY_CHANGE
            and ratios.min() >= 1 / _CAPACITY_CHANGE
        )


class Plan(NamedTuple):
    planner: "Planner"
    table: IndexTable
    population: Population
    anchor: Anchor
    left_grid: bool  # the costs were outside the precomputed grid, so the exact solver made the table


@dataclass(frozen=True)
class Planner:
    """What stays the same from one epoch to the next."""

    policy: Policy
    grid: Grid | None = None
    grid_rows: Ints | None = None
    has_limits: bool = False

    def plan(self, links: Population, supply: Supply, costs: Floats | None, anchor: Anchor | None) -> Plan:
        """Keeps `costs` unless they are None or `anchor` no longer holds."""
        load = float(loads(links.success, links.weights, links.sources).sum())
        supply = supply._replace(capacity=np.maximum(supply.capacity, _LEAST_CAPACITY))
        if anchor is not None and not anchor.holds(load, supply):
            costs = None
        if costs is None or anchor is None:
            anchor = Anchor(load, supply, quick_bound(supply.demand(links), tolerance=1e-5).dual_costs)
        if costs is None:
            costs = anchor.costs
        on_grid = self.grid is not None and self.grid.covers(costs)
        if self.grid is not None and on_grid:
            centres, offsets = self.grid.centres[self.grid_rows], self.grid.offsets
            scores = self.grid.scores(costs)[self.grid_rows]
        else:
            centres = thresholds(links.success, links.weights, costs)
            offsets = age_offsets(age_count(*links.success.shape), centres.max())
            scores = self._exact_scores(links, costs, centres, offsets)
        table = new_table(centres, offsets, scores, links.success, costs)
        if self.has_limits:
            table = table._replace(free_centres=thresholds(links.success, links.weights, anchor.costs))
        return Plan(self, table, links, anchor, self.grid is not None and not on_grid)

    def _exact_scores(self, links: Population, costs: Floats, centres: Floats, offsets: Floats) -> Singles:
        scores = np.empty((len(centres), len(offsets), len(costs)), np.float32)
        chunk = _CHUNK_ENTRIES // scores[0].size
        for first in range(0, len(scores), chunk):
            rows = slice(first, first + chunk)
            ages = table_ages(centres[rows], offsets)
            scores[rows] = self.policy.score(links.success[rows], links.weights[rows], costs, ages)
        return scores


def planner_of(cell: Cell, grid: Grid | None, own_policies: Mapping[str, Score]) -> Planner:
    policy = find_policy(cell.policy, own_policies)
    has_limits = any(group.age_limit is not None for group in cell.groups)
    if cell.index_table is None:
        return Planner(policy, has_limits=has_limits)
    if grid is None:
        raise InputError(f"the index table {cell.index_table!r} was not loaded")
    names, weights = [group.name for group in cell.groups], np.array([group.weight for group in cell.groups])
    try:
        return Planner(policy, grid, grid_rows(grid, names, known_success(cell), weights), has_limits)
    except InputError as error:
        raise InputError(f"{cell.index_table}: {error}; build it again with `swim-scheduler table build`") from None
