"""The *standing* of a cell's age limits: a copy of their counts, and the verdicts that follow from the counts.

The server's status, metrics and log read it. The copy is made between two slots. Verdicts are worked out from it when
they are first read, on the reader's thread, so that the cell need not wait for them.

A source's age may be above its `limit` for a `share` of the time, and its *verdict* says whether that holds, fails or
is undecided. It rests on a *window* of recent slots, kept in two halves, in which the counted slots are *watched*. A
source's *use* is its share of time above its limit, divided by the share that is allowed. The *cause* of a failure is a
number: CHANNELS (too few grants), which is the first, LINK, SAMPLING, or another of state/limits.py. A *group* is
sources that share their settings and link.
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
from scheduler.solver.limit_bounds import least_share


class GroupStanding(NamedTuple):
    """Each array has an entry for each group of the cell. It is 0 for a group without a limit or without sources."""

    verdicts: Ints  # The worst `Verdict` among the group's sources.
    causes: Ints  # The cause for the group's worst source, if that source fails, and otherwise 0.
    shares: Floats  # The share of the time above the limit, over all the group's sources.
    worst_uses: Floats  # The highest use among the group's sources.


@dataclass(frozen=True, eq=False)
class Standing:
    """The counts and verdicts of one cell. Arrays have a row for each source with a limit, unless they say not."""

    source_ids: Ids
    groups: Ints  # The position of each source's group in the cell's list.
    controls: Records  # Each source's CONTROL record, which has its limit and its allowed share.
    windows: Records  # Each source's two HALF_WINDOW records, as (sources, 2).
    is_newcomer: Flags  # True if the source got its limit after counting began, and has not filled half a window yet.
    group_sizes: Ints  # The number of sources with a limit in each group, as (groups,).
    totals: Floats  # A copy of `Limits.totals`, as (groups, causes + 1).
    gap: float  # The mean slots from one slot with grants to the next.
    settled: bool  # True once SETTLING_SLOTS have passed, and so counting has begun.
    assumes_fresh_samples: bool  # True if the gateway reports no ages, so a sample counts as generated when it is sent.

    @functools.cached_property
    def tallies(self) -> Records:
        """Each source's counts over both halves of its window, as the TALLY record that verdicts are made from."""
        tallies = np.zeros(len(self.source_ids), TALLY)
        for name in ("watched", "violations", "squared_lengths"):
            tallies[name] = self.windows[name].sum(axis=1)
        # A window's `above` is split by cause as well as by half.
        tallies["above"] = self.windows["above"].sum(axis=(1, 2))
        tallies["longest"] = self.windows["longest"].max(axis=1)
        return tallies

    @functools.cached_property
    def verdicts(self) -> Ints:
        """Each source's `Verdict`, by a statistical test of its tally against its allowed share."""
        return verdict.judge(self.tallies, self.controls["limit"].astype(np.float64), self.controls["share"])

    @functools.cached_property
    def uses(self) -> Floats:
        """Each source's share of time above its limit, divided by the share that is allowed.

        Above 1 it is over its share, and the status, metrics and log show by how much.
        """
        return verdict.limit_use(self.tallies, self.controls["share"])

    @functools.cached_property
    def worst_first(self) -> Ints:
        """All rows, sorted by verdict and then by use, the worst first. The status lists sources in this order."""
        return verdict.worst_first(self.tallies, self.controls["share"], self.verdicts)

    @functools.cached_property
    def failing(self) -> Ints:
        """The rows of the sources whose limit fails, the worst first. The log and the metrics name them."""
        return self.worst_first[: np.count_nonzero(self.verdicts == Verdict.FAILS)]

    @functools.cached_property
    def least_shares(self) -> Floats:
        """The least share of time above the limit that each source's link and period allow.

        Users are shown it, since no scheduling can hold a limit whose allowed share is less.
        """
        return self._least_shares(self.controls["success"].astype(np.float64))

    @functools.cached_property
    def causes(self) -> Ints:
        """Why each source's limit fails, or 0 where it does not.

        A limit that even a perfect link could not hold fails by its sampling, and one that the source's own link could
        not hold fails by the link. Any other has the cause of most of its slots above the limit.
        """
        slots_by_cause = self.windows["above"].sum(axis=1)
        causes = CHANNELS + slots_by_cause.argmax(axis=1)
        causes[self.least_shares > self.controls["share"]] = LINK
        on_perfect_link = self._least_shares(np.ones(len(causes)))
        causes[on_perfect_link > self.controls["share"]] = SAMPLING
        return np.where(self.verdicts == Verdict.FAILS, causes, 0)

    @functools.cached_property
    def of_groups(self) -> GroupStanding:
        """The sources' figures, brought together for each group, as the status and the metrics report them."""
        count = len(self.group_sizes)
        sums = verdict.summed(self.tallies, self.groups, count)
        worst_uses = np.zeros(count)
        np.maximum.at(worst_uses, self.groups, self.uses)
        # `failing` is sorted worst first, so the first source of each group in it is the group's worst.
        failing_groups, first = np.unique(self.groups[self.failing], return_index=True)
        causes = np.zeros(count, np.int64)
        causes[failing_groups] = self.causes[self.failing[first]]
        return GroupStanding(
            verdicts=verdict.group_verdicts(self._verdicts_for_groups(), self.groups, count),
            causes=causes,
            shares=sums["above"] / np.maximum(sums["watched"], 1.0),
            worst_uses=worst_uses,
        )

    def name_of(self, row: int, groups: Sequence[Group]) -> str:
        """The name by which users know the source in `row`. `groups` is the cell's list of groups."""
        group = self.groups[row]
        return verdict.source_name(groups[group].name, int(self.source_ids[row]), self.group_sizes[group])

    def _verdicts_for_groups(self) -> Ints:
        """The sources' verdicts as they count for their groups.

        A group's newcomers (see `is_newcomer`) that are within their share are judged as one source. Each alone has
        been watched too briefly for a verdict, so otherwise sources that come and go would keep the group undecided for
        good.
        """
        as_one = self.is_newcomer & (self.uses <= 1.0)
        limits = self.controls["limit"].astype(np.float64)
        # Each group's newcomers form one set, whose members all hold if its summed tally does. A source with NO_SET
        # keeps its verdict.
        sets = np.where(as_one, self.groups, verdict.NO_SET)
        return verdict.judge_together(self.verdicts, self.tallies, limits, self.controls["share"], sets)

    def _least_shares(self, success: Floats) -> Floats:
        """The least share of time above its limit that each source could reach with these success probabilities."""
        limits = self.controls["limit"].astype(np.float64)
        # The last argument is the share of the slots in which grants can be made.
        return least_share(limits, success, self.controls["period"].astype(np.float64), 1 / self.gap)


def standing_of(state: State) -> Standing:
    """Copy the counts of the sources that have a limit. The result shares no memory with `state`.

    The status, the metrics and the event log read it, to tell whether each limit holds.
    """
    limits = state.limits
    head = limits.head[0]
    now = int(state.clock["now"][0])
    # `head["count"]` is the number of groups with a limit, and a source's `limit` is 0 if it has none.
    sources = present(state) if head["count"] else present(state)[:0]
    rows = np.flatnonzero(limits.controls["limit"][: len(sources)])
    groups = sources["group"][rows].astype(np.int64)
    windows = limits.windows.take(rows, axis=0)
    newer, older = windows["watched"].T
    # Counting for verdicts begins at SETTLING_SLOTS, so a source that has had its limit from the start has been watched
    # for this many slots. `counted_until` is a source's last counted slot.
    since_settling = limits.progress["counted_until"][rows] - SETTLING_SLOTS
    # The gateway (the base station's side) counts as reporting no ages once it has sent outcomes without any for
    # SETTLING_SLOTS.
    reports_no_ages = head["last_report_with_ages"] < head["last_report_without_ages"] - SETTLING_SLOTS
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
        assumes_fresh_samples=bool(reports_no_ages),
    )
