"""Runs of several policies over the same seeds, summed up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emulator.statistics.ages import half_width
from emulator.statistics.summaries import (
    Bounds,
    ChannelUse,
    Comparison,
    Distribution,
    GroupAges,
    PolicySummary,
    Result,
    RunSummary,
    Setting,
    SourceAges,
    part,
    percentiles,
)
from emulator.statistics.verdicts import judge_seeds, worst
from scheduler.jit.kernel import Ints
from scheduler.model.cell import Cell


def comparison_of(cell: Cell, runs: Sequence[Sequence[Result]]) -> Comparison:
    """`runs` has a row for each policy, and a column for each seed."""
    first = [run.summary for run in runs[0]]
    return Comparison(
        **part(Setting, first[0]),
        **part(Bounds, first[0]),
        seeds=[run.seed for run in first],
        policies=[_policy_summary(cell, each, first) for each in runs],
    )


def pooled(distributions: Sequence[Distribution]) -> Distribution:
    """Of runs of one scenario, whose bins differ only in how many there are."""
    longest = max(distributions, key=lambda each: len(each.ages))
    counts = np.zeros_like(longest.counts)
    for each in distributions:
        counts[: len(each.ages)] += each.counts
    return Distribution(longest.ages, counts)


def _means(records: Sequence[object], *names: str) -> dict[str, Any]:
    return {name: float(np.mean([getattr(each, name) for each in records])) for name in names}


def _mean_ages(ages: Sequence[SourceAges], bins: Ints, counts: Ints) -> dict[str, Any]:
    """One run holds too few of the ages above the 99.9th percentile, so that is taken from the `counts` of all."""
    tail = {"p999_age": percentiles(bins, counts, 0.999)[0], "peak_age": max(each.peak_age for each in ages)}
    return _means(ages, *part(SourceAges, ages[0])) | tail


def _policy_summary(cell: Cell, results: Sequence[Result], first: Sequence[RunSummary]) -> PolicySummary:
    runs, ages = [each.summary for each in results], pooled([each.distribution for each in results])
    limits, source_limits = judge_seeds(cell, [each.limit_counts for each in results], ages)
    # Paired by seed, a difference is much surer than the two intervals suggest.
    differences = [run.total_age - other.total_age for run, other in zip(runs, first, strict=True)]
    return PolicySummary(
        **_mean_ages(runs, ages.ages, ages.counts.sum(axis=1)),
        **_means(runs, "total_age", "gap", "late_gap", "sampling_gap", "mean_peak_age", "others_total_age"),
        **_means(runs, "tightest_gap"),
        tightest_gap_ci=half_width([run.tightest_gap for run in runs]),
        limits=limits,
        verdict=worst(limits),
        source_limits=source_limits,
        # Among many seeds, one may look unsettled by chance.
        settled=2 * sum(run.settled for run in runs) > len(runs),
        policy=runs[0].policy,
        total_age_ci=half_width([run.total_age for run in runs]),
        mean_age_ci=half_width([run.mean_age for run in runs]),
        gap_ci=half_width([run.gap for run in runs]),
        difference=float(np.mean(differences)),
        difference_ci=half_width(differences),
        out_of_reach=sorted({each.source_id for run in runs for each in run.out_of_reach}),
        groups=[
            GroupAges(**_mean_ages(seeds, ages.ages, counts), name=seeds[0].name)
            for counts, *seeds in zip(ages.counts.T, *(run.groups for run in runs), strict=True)
        ],
        channel_types=[
            ChannelUse(**_means(seeds, "use", "delivered", "grants", "acks"), name=seeds[0].name)
            for seeds in zip(*(run.channel_types for run in runs), strict=True)
        ],
    )
