"""How a cell's age limits stand: a copy of its counts, made between slots, and the verdicts that follow from them.

Only the copy holds up the cell. Verdicts are worked out when they are first read, on the reader's thread.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scheduler.engine.limits import verdict
from scheduler.engine.limits.counting import SETTLING_SLOTS
from scheduler.engine.limits.verdict import TALLY, Flags, Verdict
from scheduler.engine.state.arrays import State
from scheduler.engine.state.limits import CHANNELS, LINK, SAMPLING
from scheduler.engine.state.views import present
from scheduler.jit.kernel import Floats, Ids, Ints, Records
from scheduler.model.cell import Group
from scheduler.solver.tails import least_share


class GroupStanding(NamedTuple):
    """For each group of the cell. All are 0 for a group without a limit or without sources."""

    verdicts: Ints  # the worst of its sources'
    causes: Ints  # that of its worst source, if that fails
    shares: Floats  # of the time above the limit, over all its sources
    worst_uses: Floats  # the most that one of its sources has used of its allowed share


@dataclass(frozen=True, eq=False)
class Standing:
    """Arrays have a row for each source with a limit, unless they say otherwise."""

    source_ids: Ids
    groups: Ints
    controls: Records  # CONTROL
    windows: Records  # (sources, 2) HALF_WINDOW
    is_newcomer: Flags  # it came, or got its limit, after counting had begun, and has yet to fill half a window
    group_sizes: Ints  # (groups,)
    totals: Floats  # (groups, causes + 1) see `Limits.totals`
    gap: float
    settled: bool  # whether counting has begun
    assumes_fresh_samples: bool  # the gateway tells no ages, so each delivered sample counts as made when it was sent

    @functools.cached_property
    def tallies(self) -> Records:
        tallies = np.zeros(len(self.source_ids), TALLY)
        for name in ("watched", "violations", "squared_lengths"):
            tallies[name] = self.windows[name].sum(axis=1)
        tallies["above"] = self.windows["above"].sum(axis=(1, 2))
        tallies["longest"] = self.windows["longest"].max(axis=1)
        return tallies

    @functools.cached_property
    def verdicts(self) -> Ints:
        return verdict.judge(self.tallies, self.controls["limit"].astype(np.float64), self.controls["share"])

    @functools.cached_property
    def uses(self) -> Floats:
        """The share of time above the limit, over the share that is allowed."""
        return verdict.limit_use(self.tallies, self.controls["share"])

    @functools.cached_property
    def worst_first(self) -> Ints:
        return verdict.worst_first(self.tallies, self.controls["share"], self.verdicts)

    @functools.cached_property
    def failing(self) -> Ints:
        """The rows of the sources whose limit fails, the worst first."""
        return self.worst_first[: np.count_nonzero(self.verdicts == Verdict.FAILS)]

    @functools.cached_property
    def least_shares(self) -> Floats:
        """The least share of time above the limit that each source's link and period allow."""
        return self._least_shares(self.controls["success"].astype(np.float64))

    @functools.cached_property
    def causes(self) -> Ints:
        """What makes a limit infeasible, or else the cause of most slots above it. 0 where the limit does not fail."""
        causes = CHANNELS + self.windows["above"].sum(axis=1).argmax(axis=1)
        causes[self.least_shares > self.controls["share"]] = LINK
        causes[self._least_shares(np.ones(len(causes))) > self.controls["share"]] = SAMPLING
        return np.where(self.verdicts == Verdict.FAILS, causes, 0)

    @functools.cached_property
    def of_groups(self) -> GroupStanding:
        count = len(self.group_sizes)
        sums = verdict.summed(self.tallies, self.groups, count)
        worst_uses = np.zeros(count)
        np.maximum.at(worst_uses, self.groups, self.uses)
        failing_groups, first = np.unique(self.groups[self.failing], return_index=True)
        causes = np.zeros(count, np.int64)
        causes[failing_groups] = self.causes[self.failing[first]]
        return GroupStanding(
            verdict.group_verdicts(self._verdicts_for_groups(), self.groups, count),
            causes,
            sums["above"] / np.maximum(sums["watched"], 1.0),
            worst_uses,
        )

    def name_of(self, row: int, groups: Sequence[Group]) -> str:
        """`groups` are the cell's."""
        group = self.groups[row]
        return verdict.source_name(groups[group].name, int(self.source_ids[row]), self.group_sizes[group])

    def _verdicts_for_groups(self) -> Ints:
        """A group's newcomers that are within their share are judged as one, or churn would keep it undecided."""
        as_one = self.is_newcomer & (self.uses <= 1.0)
        limits = self.controls["limit"].astype(np.float64)
        sets = np.where(as_one, self.groups, -1)
        return verdict.judge_together(self.verdicts, self.tallies, limits, self.controls["share"], sets)

    def _least_shares(self, success: Floats) -> Floats:
        limits = self.controls["limit"].astype(np.float64)
        return least_share(limits, success, self.controls["period"].astype(np.float64), 1 / self.gap)


def standing_of(state: State) -> Standing:
    limits = state.limits
    head = limits.head[0]
    now = int(state.clock["now"][0])
    sources = present(state) if head["count"] else present(state)[:0]
    rows = np.flatnonzero(limits.controls["limit"][: len(sources)])
    groups = sources["group"][rows].astype(np.int64)
    windows = limits.windows.take(rows, axis=0)
    newer, older = windows["watched"].T
    since_settling = limits.progress["counted"][rows] - SETTLING_SLOTS
    return Standing(
        source_ids=sources["id"][rows],
        groups=groups,
        controls=limits.controls.take(rows),
        windows=windows,
        is_newcomer=(older == 0) & (newer < since_settling),
        group_sizes=np.bincount(groups, minlength=len(limits.asked)),
        totals=limits.totals.copy(),
        gap=float(head["gap"]),
        settled=now > SETTLING_SLOTS,
        assumes_fresh_samples=bool(head["told_age"] < head["untold_age"] - SETTLING_SLOTS),
    )
