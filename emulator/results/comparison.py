"""Runs of several policies over the same seeds, summed up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emulator.results.ages import half_width
from emulator.results.summaries import (
    Bounds,
    ChannelUse,
    Comparison,
    Distribution,
    GroupAges,
    PolicySummary,
    RunSummary,
    Setting,
    SourceAges,
    part,
    to_json,
)

_FIRST_COLUMNS = (
    *("policy", "total_age", "total_age_ci", "mean_age", "mean_age_ci", "gap", "gap_ci", "difference", "difference_ci"),
    *("p99_age", "mean_peak_age", "others_total_age", "peak_age", "bound"),
)


def comparison_of(runs: Sequence[Sequence[RunSummary]]) -> Comparison:
    """`runs` has a row for each policy, and a column for each seed."""
    first = runs[0]
    return Comparison(
        **part(Setting, first[0]),
        **part(Bounds, first[0]),
        seeds=[run.seed for run in first],
        policies=[_policy_summary(each, first) for each in runs],
    )


def pooled(distributions: Sequence[Distribution]) -> Distribution:
    """Of runs of one scenario, whose bins differ only in how many there are."""
    longest = max(distributions, key=lambda each: len(each.ages))
    counts = np.zeros_like(longest.counts)
    for each in distributions:
        counts[: len(each.ages)] += each.counts
    return Distribution(longest.ages, counts)


def csv_rows(comparison: Comparison) -> list[dict[str, Any]]:
    """One flat row for each policy."""
    whole, rows = to_json(comparison), []
    for policy in whole["policies"]:
        row = dict.fromkeys(_FIRST_COLUMNS) | {key: each for key, each in policy.items() if not isinstance(each, list)}
        row |= {key: whole[key] for key in ("bound", "late_bound", "sampling_bound")}
        for entries in (policy["groups"], policy["channel_types"]):
            row |= {f"{key}[{each['name']}]": each[key] for key in entries[0] if key != "name" for each in entries}
        rows.append(row)
    return rows


def _means(records: Sequence[object], *names: str) -> dict[str, Any]:
    return {name: float(np.mean([getattr(each, name) for each in records])) for name in names}


def _mean_ages(ages: Sequence[SourceAges]) -> dict[str, Any]:
    return _means(ages, *part(SourceAges, ages[0])) | {"peak_age": max(each.peak_age for each in ages)}


def _policy_summary(runs: Sequence[RunSummary], first: Sequence[RunSummary]) -> PolicySummary:
    # Paired by seed, a difference is much surer than the two intervals suggest.
    differences = [run.total_age - other.total_age for run, other in zip(runs, first, strict=True)]
    return PolicySummary(
        **_mean_ages(runs),
        **_means(runs, "total_age", "gap", "late_gap", "sampling_gap", "mean_peak_age", "others_total_age"),
        policy=runs[0].policy,
        total_age_ci=half_width([run.total_age for run in runs]),
        mean_age_ci=half_width([run.mean_age for run in runs]),
        gap_ci=half_width([run.gap for run in runs]),
        difference=float(np.mean(differences)),
        difference_ci=half_width(differences),
        out_of_reach=sorted({each.source_id for run in runs for each in run.out_of_reach}),
        groups=[
            GroupAges(**_mean_ages(seeds), name=seeds[0].name)
            for seeds in zip(*(run.groups for run in runs), strict=True)
        ],
        channel_types=[
            ChannelUse(**_means(seeds, "use", "delivered", "grants", "acks"), name=seeds[0].name)
            for seeds in zip(*(run.channel_types for run in runs), strict=True)
        ],
    )
