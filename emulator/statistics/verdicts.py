"""The age limits of finished runs: each source's verdict from `engine/limits/verdict.py`, and what follows for groups.

A group has the verdict of its worst source. Sources that were in it for only a part of a run, and did not fail, count
as one there: each alone may have been watched too briefly to be decided, however long the run is.
"""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from emulator.radio.uplink import Uplink
from emulator.statistics.feasibility import least_shares
from emulator.statistics.group_shares import batches_of, count_of, of_all_runs
from emulator.statistics.summaries import Distribution, GroupVerdict, LimitCounts, LimitVerdict, percentiles, ratio
from scheduler.cli.limit_table import SourceLimit, share_text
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

# By the number that `group_verdicts` gives.
_GROUP_WORDS: tuple[GroupVerdict, ...] = ("no_sources", "holds", "too_short", "fails")
# A share that needs a run of over 2^10 times the length is, for all practical ends, at its limit.
_MOST_DOUBLINGS = 10
# With no slot above the limit, any length can be foreseen. This many reach the least share from a run of one slot.
_MOST_DOUBLINGS_WITHOUT_VIOLATIONS = 64


class _Evidence(NamedTuple):
    """Each array has an entry for each source, and for each limited group that it was in."""

    ids: Ids
    groups: Ints
    tallies: Records
    limits: Floats
    shares: Floats
    least_lengths: Floats
    is_part_time: Flags
    failed_in_a_run: Flags

    def verdicts(self) -> Ints:
        """Some luck lasts a whole run, such as a sensor's phase. So a source that failed in one run does not hold."""
        verdicts = judge(self.tallies, self.limits, self.shares, self.least_lengths)
        verdicts[self.failed_in_a_run & (verdicts == Verdict.HOLDS)] = Verdict.UNDECIDED
        return verdicts

    def group_verdicts(self, group_count: int) -> Ints:
        verdicts = self.verdicts()
        as_one = self.is_part_time & ~self.failed_in_a_run & (verdicts != Verdict.FAILS)
        sets = np.where(as_one, self.groups, -1)
        verdicts = judge_together(verdicts, self.tallies, self.limits, self.shares, sets, self.least_lengths)
        return group_verdicts(verdicts, self.groups, group_count)

    def times(self, factor: float) -> "_Evidence":
        """What runs so many times as long are likely to count.

        A source's difference from its group's mean is taken for chance, which grows as the root of the length.
        """
        tallies = self.tallies.copy()
        watched = self.tallies["watched"]
        parts_of_group = watched / np.bincount(self.groups, watched)[self.groups]
        tallies["watched"] = factor * watched
        for name in ("above", "violations", "squared_lengths"):
            expected = parts_of_group * np.bincount(self.groups, self.tallies[name])[self.groups]
            tallies[name] = factor * expected + math.sqrt(factor) * (self.tallies[name] - expected)
        return self._replace(tallies=tallies)


def limit_counts_of(uplink: Uplink) -> LimitCounts:
    groups = uplink.world.air.groups
    trouble_lengths = np.maximum(groups["fading_slots"], groups["sleep_period"])
    trouble_lengths = np.maximum(trouble_lengths, uplink.world.radio.burst_slots or 0)
    return LimitCounts(
        sources=uplink.world.tallies(),
        groups=batches_of(uplink, trouble_lengths),
        slots=uplink.slots,
        trouble_lengths=trouble_lengths,
        least_shares=least_shares(uplink),
    )


def judge_seeds(
    cell: Cell, runs: Sequence[LimitCounts], ages: Distribution
) -> tuple[list[LimitVerdict], list[SourceLimit]]:
    """Each limited group, and each of their sources with the worst first, over runs that differ in their seed alone."""
    evidence = _evidence_over_seeds(cell, runs)
    sources = _source_limits(cell, evidence, _names(cell, evidence), runs[0])
    worst_sources = {source.group: source for source in reversed(sources)}
    verdicts = evidence.group_verdicts(len(cell.groups))
    slots_needed = _slots_needed(evidence, verdicts, runs[0].slots)
    limits = []
    for seeds in zip(*(run.groups for run in runs), strict=True):
        position = seeds[0].group
        group = cell.groups[position]
        assert group.age_limit is not None
        count = count_of(of_all_runs(seeds))
        share_low, share_high = count.interval()
        worst_source = worst_sources.get(group.name)
        least_share = float(runs[0].least_shares[position])
        limits.append(
            LimitVerdict(
                name=group.name,
                age_limit=group.age_limit,
                limit_share=group.limit_share,
                share=ratio(count.above, count.slots),
                share_low=share_low,
                share_high=share_high,
                p999_age=percentiles(ages.ages, ages.counts[:, position], 0.999)[0],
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
    """The worst group's verdict, and each source with the worst first, of copies of a cell that played side by side."""
    evidence = _evidence_of_each_run(cell, runs)
    names = _names(cell, evidence)
    if len(runs) > 1:
        numbers = np.repeat(np.arange(len(runs)), [len(run.sources) for run in runs])
        names = [f"{name} in cell {number}" for name, number in zip(names, numbers.tolist(), strict=True)]
    verdicts = evidence.group_verdicts(len(cell.groups))
    words = [_GROUP_WORDS[verdicts[each.group]] for each in runs[0].groups]
    return _worst_word(words), _source_limits(cell, evidence, names, runs[0])


def worst(limits: Sequence[LimitVerdict]) -> GroupVerdict | None:
    return _worst_word([each.verdict for each in limits])


def _worst_word(words: Sequence[GroupVerdict]) -> GroupVerdict | None:
    return max(words, key=get_args(GroupVerdict).index, default=None)


def _evidence_of_each_run(cell: Cell, runs: Sequence[LimitCounts]) -> _Evidence:
    """A source has an entry for each run."""
    rows = np.concatenate([run.sources for run in runs])
    groups = rows["group"]
    return _Evidence(
        ids=rows["id"],
        groups=groups,
        tallies=rows["tally"],
        limits=np.array([group.age_limit or np.inf for group in cell.groups])[groups],
        shares=np.array([group.limit_share for group in cell.groups])[groups],
        least_lengths=runs[0].trouble_lengths[groups],
        is_part_time=rows["tally"]["watched"] < runs[0].slots,
        failed_in_a_run=np.zeros(len(rows), np.bool_),
    )


def _evidence_over_seeds(cell: Cell, runs: Sequence[LimitCounts]) -> _Evidence:
    """A source's runs are summed."""
    apart = _evidence_of_each_run(cell, runs)
    keys = np.rec.fromarrays((apart.groups, apart.ids))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return _Evidence(
        ids=apart.ids[first],
        groups=apart.groups[first],
        tallies=summed(apart.tallies, places, len(first)),
        limits=apart.limits[first],
        shares=apart.shares[first],
        least_lengths=apart.least_lengths[first],
        is_part_time=np.bincount(places, apart.is_part_time, len(first)) > 0,
        failed_in_a_run=np.bincount(places, apart.verdicts() == Verdict.FAILS, len(first)) > 0,
    )


def _names(cell: Cell, evidence: _Evidence) -> list[str]:
    members = list(zip(evidence.groups.tolist(), evidence.ids.tolist(), strict=True))
    sizes = collections.Counter(group for group, _ in set(members))
    return [source_name(cell.groups[group].name, source_id, sizes[group]) for group, source_id in members]


def _source_limits(cell: Cell, evidence: _Evidence, names: Sequence[str], run: LimitCounts) -> list[SourceLimit]:
    """The worst first."""
    verdicts = evidence.verdicts()
    causes = [
        f"infeasible: {share_text(least)} at best" if least > group.limit_share else ""
        for group, least in zip(cell.groups, run.least_shares.tolist(), strict=True)
    ]
    return [
        SourceLimit(
            source_id=int(evidence.ids[place]),
            name=names[place],
            group=cell.groups[evidence.groups[place]].name,
            age_limit=float(evidence.limits[place]),
            limit_share=float(evidence.shares[place]),
            verdict=Verdict(verdicts[place]),
            figures=figures_of(evidence.tallies[place]),
            cause=causes[evidence.groups[place]],
        )
        for place in worst_first(evidence.tallies, evidence.shares, verdicts).tolist()
    ]


def _slots_needed(evidence: _Evidence, verdicts: Ints, slots: int) -> dict[int, int]:
    """By undecided group: twice the length that would just decide it, since that one does only every other time."""
    needed: dict[int, int] = {}
    is_open = verdicts == Verdict.UNDECIDED
    has_violations = np.bincount(evidence.groups, evidence.tallies["above"], len(verdicts)) > 0
    for doublings in range(1, _MOST_DOUBLINGS_WITHOUT_VIOLATIONS + 1):
        if doublings > _MOST_DOUBLINGS:
            is_open &= ~has_violations
        if not is_open.any():
            break
        factor = 2.0**doublings
        is_decided = is_open & (evidence.times(factor).group_verdicts(len(verdicts)) != Verdict.UNDECIDED)
        rounded = int(float(f"{2 * factor * slots:.2g}"))
        needed |= dict.fromkeys(np.flatnonzero(is_decided).tolist(), rounded)
        is_open &= ~is_decided
    return needed
