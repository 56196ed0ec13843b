"""Summarises the runs of several policies with the same seeds: means over the seeds, and their intervals."""

from collections.abc import Iterable, Sequence

import numpy as np

from emulator.statistics.distribution import Distribution, pooled
from emulator.statistics.means import half_width
from emulator.statistics.result import Result
from emulator.statistics.summaries import (
    ChannelUse,
    Comparison,
    GroupAges,
    Judgement,
    MeasuredAges,
    PolicySummary,
    SourceAges,
)
from emulator.statistics.verdicts import judge_seeds, worst_verdict
from scheduler.model.cell import Cell


def comparison_of(cell: Cell, results: Sequence[Sequence[Result]]) -> Comparison:
    """Summarise `results`, which has a row for each policy and a column for each seed.

    The first policy is the reference, from which the differences of the others are taken.
    """
    reference = [result.summary for result in results[0]]
    reference_ages = [run.measured.total_age for run in reference]
    return Comparison(
        setting=reference[0].setting,
        bounds=reference[0].measured.bounds,
        seeds=[run.seed for run in reference],
        policies=[_policy_summary(cell, row, reference_ages) for row in results],
    )


def _policy_summary(cell: Cell, results: Sequence[Result], reference_ages: Sequence[float]) -> PolicySummary:
    """Summarise one policy's results. `reference_ages` are the first policy's total ages with the same seeds."""
    runs = [result.summary.measured for result in results]
    distribution = pooled([result.distribution for result in results])
    limits, source_limits = judge_seeds(cell, [result.limit_counts for result in results], distribution)
    # Among many seeds one may look unsettled by chance, so the majority decides.
    settled_runs = [run for run in runs if run.judgement.settled]
    settled = len(settled_runs) > len(runs) / 2
    # Runs with one seed meet the same channels, so paired differences vary much less than the total ages do.
    differences = [run.total_age - reference for run, reference in zip(runs, reference_ages, strict=True)]
    return PolicySummary(
        source_ages=_mean_source_ages([run.source_ages for run in runs], distribution, None),
        judgement=Judgement(limits, worst_verdict(limits), source_limits, settled),
        policy=results[0].summary.policy,
        total_age=_mean(run.total_age for run in runs),
        total_age_ci=half_width([run.total_age for run in runs]),
        mean_age_ci=half_width([run.source_ages.mean_age for run in runs]),
        gap=_mean(run.gap for run in runs),
        gap_ci=half_width([run.gap for run in runs]),
        late_gap=_mean(run.late_gap for run in runs),
        sampling_gap=_mean(run.sampling_gap for run in runs),
        tightest_gap=_mean(run.tightest_gap for run in runs),
        tightest_gap_ci=half_width([run.tightest_gap for run in runs]),
        difference=_mean(differences),
        difference_ci=half_width(differences),
        mean_peak_age=_mean(run.mean_peak_age for run in runs),
        others_total_age=_mean(run.others_total_age for run in runs),
        out_of_reach=sorted({source.source_id for run in runs for source in run.out_of_reach}),
        groups=_mean_groups(runs, distribution),
        channel_types=[_mean_use(by_seed) for by_seed in zip(*(run.channel_types for run in runs), strict=True)],
    )


def _mean_groups(runs: Sequence[MeasuredAges], distribution: Distribution) -> list[GroupAges]:
    groups = []
    for position, group in enumerate(runs[0].groups):
        by_seed = [run.groups[position].source_ages for run in runs]
        groups.append(GroupAges(_mean_source_ages(by_seed, distribution, position), group.name))
    return groups


def _mean_source_ages(by_seed: Sequence[SourceAges], distribution: Distribution, group: int | None) -> SourceAges:
    """The ages of one group, or of the cell for None, averaged over the seeds. The peak is the greatest of any seed.

    One run has too few ages above the 99.9th percentile, so that is taken from the pooled `distribution` of all seeds.
    """
    return SourceAges(
        mean_age=_mean(each.mean_age for each in by_seed),
        p50_age=_mean(each.p50_age for each in by_seed),
        p90_age=_mean(each.p90_age for each in by_seed),
        p99_age=_mean(each.p99_age for each in by_seed),
        p999_age=distribution.percentile(0.999, group),
        peak_age=max(each.peak_age for each in by_seed),
        above_limit=_mean(each.above_limit for each in by_seed),
        empty_share=_mean(each.empty_share for each in by_seed),
    )


def _mean_use(by_seed: Sequence[ChannelUse]) -> ChannelUse:
    return ChannelUse(
        name=by_seed[0].name,
        use=_mean(each.use for each in by_seed),
        delivered=_mean(each.delivered for each in by_seed),
        grants=_mean(each.grants for each in by_seed),
        acks=_mean(each.acks for each in by_seed),
    )


def _mean(values: Iterable[float]) -> float:
    return float(np.mean(list(values)))
