"""Judges the age limits of finished runs. Each source's verdict comes from `engine/limits/verdict.py`.

A group has the verdict of its worst source. A *part-time* source was in its group for only a part of a run, and may
have been watched too briefly to be decided however long the run is. So those that did not fail are judged as one source
for the group's verdict.

A *tally* is what was counted of one source: its slots under the limit, those above it, and its violations. An *outage*
is a burst of losses, a fade or a sleep.
"""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from emulator.radio.uplink import Uplink
from emulator.statistics.distribution import Distribution
from emulator.statistics.feasibility import least_shares
from emulator.statistics.group_shares import GroupBatches, batches_of, count_of, stacked
from emulator.statistics.means import ratio
from emulator.statistics.summaries import GroupVerdict, LimitVerdict
from scheduler.cli.limit_table import SourceLimit, infeasible_cause
from scheduler.engine.limits.verdict import (
    Flags,
    Verdict,
    figures_of,
    group_verdicts,
    judge,
    judge_together,
    source_name,
    summed,
    worst_first,
)
from scheduler.jit.kernel import Floats, Ids, Ints, Records
from scheduler.model.cell import Cell

# The word for each number that `group_verdicts` returns.
_GROUP_WORDS: tuple[GroupVerdict, ...] = ("no_sources", "holds", "too_short", "fails")
# The search for a run length that would decide a group doubles the length at most this often. A share that needs more
# is practically equal to the allowed one.
_MAX_DOUBLINGS = 10
# A group with no slot above its limit is sure to hold at some length, so its search goes on. This many doublings reach
# the least share that can be allowed from a run of one slot.
_MAX_DOUBLINGS_WITHOUT_VIOLATIONS = 64
# A run of just the projected length decides a group only about half of the time, so this multiple is recommended.
_LENGTH_MARGIN = 2


class LimitCounts(NamedTuple):
    """Everything that is needed of one run to judge its age limits."""

    sources: Records  # a `state.SOURCE_TALLY` for each source and each limited group that it was in
    groups: list[GroupBatches]  # one for each group with a limit
    slots: int  # the measured slots
    outage_slots: Floats  # (groups,) how long an outage lasts
    least_shares: Floats  # (groups,) the least share of time above the limit that any schedule could reach


class _Evidence(NamedTuple):
    """What sources are judged on. Each array has an entry for each source and each limited group that it was in."""

    ids: Ids
    groups: Ints
    tallies: Records
    limits: Floats
    allowed_shares: Floats
    outage_slots: Floats  # a violation that has not been seen yet is taken to last at least this long
    is_part_time: Flags
    failed_in_a_run: Flags  # whether the source fails on the tally of some single seed

    def verdicts(self) -> Ints:
        """Each source's `Verdict`.

        Some draws last a whole run, such as a sensor's phase. So a source that failed with one seed does not hold.
        """
        verdicts = judge(self.tallies, self.limits, self.allowed_shares, self.outage_slots)
        verdicts[self.failed_in_a_run & (verdicts == Verdict.HOLDS)] = Verdict.UNDECIDED
        return verdicts

    def group_verdicts(self, group_count: int) -> Ints:
        """Each group's `Verdict`, or 0 if it has no source. Its part-time sources that did not fail count as one."""
        verdicts = self.verdicts()
        counts_as_one = self.is_part_time & ~self.failed_in_a_run & (verdicts != Verdict.FAILS)
        sets = np.where(counts_as_one, self.groups, -1)
        verdicts = judge_together(verdicts, self.tallies, self.limits, self.allowed_shares, sets, self.outage_slots)
        return group_verdicts(verdicts, self.groups, group_count)

    def projected(self, factor: float) -> "_Evidence":
        """The evidence that runs `factor` times as long are likely to give.

        A source's counts at its group's mean rate grow in proportion to the length. Its deviation from that mean is
        taken for noise, which grows as the square root of the length.
        """
        tallies = self.tallies.copy()
        watched = self.tallies["watched"]
        share_of_group = watched / np.bincount(self.groups, watched)[self.groups]
        tallies["watched"] = factor * watched
        for name in ("above", "violations", "squared_lengths"):
            expected = share_of_group * np.bincount(self.groups, self.tallies[name])[self.groups]
            deviation = self.tallies[name] - expected
            tallies[name] = factor * expected + math.sqrt(factor) * deviation
        return self._replace(tallies=tallies)


def limit_counts_of(uplink: Uplink) -> LimitCounts:
    groups = uplink.world.air.groups
    outage_slots = np.maximum(groups["fading_slots"], groups["sleep_period"])
    outage_slots = np.maximum(outage_slots, uplink.world.radio.burst_slots or 0)
    return LimitCounts(
        sources=uplink.world.tallies(),
        groups=batches_of(uplink, outage_slots),
        slots=uplink.slots,
        outage_slots=outage_slots,
        least_shares=least_shares(uplink),
    )


def judge_seeds(
    cell: Cell, runs: Sequence[LimitCounts], distribution: Distribution
) -> tuple[list[LimitVerdict], list[SourceLimit]]:
    """Judge runs that differ only in their seed, on the sum of their counts. `distribution` is that of all the runs.

    Returns the verdict of each group with a limit, and those of their sources with the worst first.
    """
    evidence = _evidence_summed_over_runs(cell, runs)
    sources = _source_limits(cell, evidence, _source_names(cell, evidence), runs[0].least_shares)
    worst_sources: dict[str, SourceLimit] = {}
    for source in sources:
        worst_sources.setdefault(source.group, source)
    verdicts = evidence.group_verdicts(len(cell.groups))
    slots_needed = _slots_needed(evidence, verdicts, runs[0].slots)
    limits = []
    for batches_by_seed in zip(*(run.groups for run in runs), strict=True):
        position = batches_by_seed[0].group
        group = cell.groups[position]
        assert group.age_limit is not None
        count = count_of(stacked(batches_by_seed))
        share_low, share_high = count.interval()
        worst_source = worst_sources.get(group.name)
        least_share = float(runs[0].least_shares[position])
        limits.append(
            LimitVerdict(
                name=group.name,
                age_limit=group.age_limit,
                limit_share=group.limit_share,
                share=ratio(count.slots_above, count.slots),
                share_low=share_low,
                share_high=share_high,
                p999_age=distribution.percentile(0.999, position),
                verdict=_GROUP_WORDS[verdicts[position]],
                slots_needed=slots_needed.get(position),
                worst_source_id=worst_source.source_id if worst_source else None,
                worst_share=worst_source.figures.above_limit if worst_source else np.nan,
                least_above_limit=least_share,
                infeasible=worst_source is not None and least_share > group.limit_share,
            )
        )
    return limits, sources


def judge_cells(cell: Cell, runs: Sequence[LimitCounts]) -> tuple[GroupVerdict | None, list[SourceLimit]]:
    """Judge the copies of a cell that a load test played side by side. Each copy's sources are judged on their own.

    Returns the worst verdict of a group, or None without limits, and every source's verdict with the worst first.
    """
    evidence = _evidence_of_each_run(cell, runs)
    names = _source_names(cell, evidence)
    if len(runs) > 1:
        cell_numbers = np.repeat(np.arange(len(runs)), [len(run.sources) for run in runs])
        names = [f"{name} in cell {number}" for name, number in zip(names, cell_numbers.tolist(), strict=True)]
    verdicts = evidence.group_verdicts(len(cell.groups))
    words = [_GROUP_WORDS[verdicts[each.group]] for each in runs[0].groups]
    return max(words, key=severity, default=None), _source_limits(cell, evidence, names, runs[0].least_shares)


def severity(verdict: GroupVerdict) -> int:
    """A sort key that is greater for a worse verdict."""
    return get_args(GroupVerdict).index(verdict)


def worst_verdict(limits: Sequence[LimitVerdict]) -> GroupVerdict | None:
    return max((each.verdict for each in limits), key=severity, default=None)


def _evidence_of_each_run(cell: Cell, runs: Sequence[LimitCounts]) -> _Evidence:
    """The evidence with a separate entry for each run that a source was in."""
    rows = np.concatenate([run.sources for run in runs])
    groups = rows["group"]
    return _Evidence(
        ids=rows["id"],
        groups=groups,
        tallies=rows["tally"],
        limits=np.array([group.age_limit or np.inf for group in cell.groups])[groups],
        allowed_shares=np.array([group.limit_share for group in cell.groups])[groups],
        outage_slots=runs[0].outage_slots[groups],
        is_part_time=rows["tally"]["watched"] < runs[0].slots,
        failed_in_a_run=np.zeros(len(rows), np.bool_),
    )


def _evidence_summed_over_runs(cell: Cell, runs: Sequence[LimitCounts]) -> _Evidence:
    """The evidence with one entry for each pair of a group and a source, which sums that pair's tallies."""
    by_run = _evidence_of_each_run(cell, runs)
    pairs = np.rec.fromarrays((by_run.groups, by_run.ids))
    _, first_entries, pair_of_entry = np.unique(pairs, return_index=True, return_inverse=True)
    pair_count = len(first_entries)

    def in_any_run(flags: Flags) -> Flags:
        return np.bincount(pair_of_entry, flags, pair_count) > 0

    return _Evidence(
        ids=by_run.ids[first_entries],
        groups=by_run.groups[first_entries],
        tallies=summed(by_run.tallies, pair_of_entry, pair_count),
        limits=by_run.limits[first_entries],
        allowed_shares=by_run.allowed_shares[first_entries],
        outage_slots=by_run.outage_slots[first_entries],
        is_part_time=in_any_run(by_run.is_part_time),
        failed_in_a_run=in_any_run(by_run.verdicts() == Verdict.FAILS),
    )


def _source_names(cell: Cell, evidence: _Evidence) -> list[str]:
    """The name under which each entry is shown. It includes the source's id if its group has had several sources."""
    members = list(zip(evidence.groups.tolist(), evidence.ids.tolist(), strict=True))
    group_sizes = collections.Counter(group for group, _ in set(members))
    return [source_name(cell.groups[group].name, source_id, group_sizes[group]) for group, source_id in members]


def _source_limits(cell: Cell, evidence: _Evidence, names: Sequence[str], best_shares: Floats) -> list[SourceLimit]:
    """A record for each entry, with the worst first. `best_shares` are the `least_shares` of `LimitCounts`."""
    verdicts = evidence.verdicts()
    causes = [
        infeasible_cause(best_share) if best_share > group.limit_share else ""
        for group, best_share in zip(cell.groups, best_shares.tolist(), strict=True)
    ]
    return [
        SourceLimit(
            source_id=int(evidence.ids[entry]),
            name=names[entry],
            group=cell.groups[evidence.groups[entry]].name,
            age_limit=float(evidence.limits[entry]),
            limit_share=float(evidence.allowed_shares[entry]),
            verdict=Verdict(verdicts[entry]),
            figures=figures_of(evidence.tallies[entry]),
            cause=causes[evidence.groups[entry]],
        )
        for entry in worst_first(evidence.tallies, evidence.allowed_shares, verdicts).tolist()
    ]


def _slots_needed(evidence: _Evidence, verdicts: Ints, slots: int) -> dict[int, int]:
    """A run length that is likely to decide each undecided group, to two significant digits, by the group's position.

    The evidence from runs of `slots` slots is projected to twice the length until the group's verdict is decided. A
    group that stays undecided is left out.
    """
    needed: dict[int, int] = {}
    is_undecided = verdicts == Verdict.UNDECIDED
    has_violations = np.bincount(evidence.groups, evidence.tallies["above"], len(verdicts)) > 0
    for doublings in range(1, _MAX_DOUBLINGS_WITHOUT_VIOLATIONS + 1):
        if doublings > _MAX_DOUBLINGS:
            is_undecided &= ~has_violations
        if not is_undecided.any():
            break
        factor = 2.0**doublings
        projected_verdicts = evidence.projected(factor).group_verdicts(len(verdicts))
        is_newly_decided = is_undecided & (projected_verdicts != Verdict.UNDECIDED)
        rounded_slots = int(float(f"{_LENGTH_MARGIN * factor * slots:.2g}"))
        for group in np.flatnonzero(is_newly_decided).tolist():
            needed[group] = rounded_slots
        is_undecided &= ~is_newly_decided
    return needed
