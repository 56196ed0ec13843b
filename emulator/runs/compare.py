"""Policies side by side over several seeds. With one seed, all of them meet the same channels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from emulator.runs.run import Length, run_in_process
from emulator.scenarios.scenario import Scenario


def compare_policies(
    scenario: Scenario, policies: Sequence[str], seeds: int, length: Length, advance: Callable[[float], None]
) -> dict[str, Any]:
    lengths = [replace(length, seed=length.seed + each) for each in range(seeds)]
    variants = [scenario.with_policy(policy).off_clock() for policy in policies]
    runs = [[run_in_process(variant, each, advance).figures for each in lengths] for variant in variants]
    return {
        "scenario": scenario.cell.name,
        "slots": length.slots,
        "warmup": length.warmup,
        "seeds": [each.seed for each in lengths],
        "bound": runs[0][0]["bound"],
        "policies": [_summary(each, runs[0]) for each in runs],
    }


def half_width(values: Sequence[float]) -> float:
    """Of the 95% confidence interval of the mean, by Student's t."""
    if len(values) < 2:
        return math.nan
    return float(special.stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values)))


def _summary(runs: list[dict[str, Any]], first: list[dict[str, Any]]) -> dict[str, Any]:
    summary: dict[str, Any] = {"policy": runs[0]["policy"]}
    columns = {key: [run[key] for run in runs] for key in ("total_age", "mean_age", "gap")}
    # Paired by seed, a difference is much surer than the two intervals suggest.
    columns["difference"] = [run["total_age"] - other["total_age"] for run, other in zip(runs, first, strict=True)]
    for key, values in columns.items():
        summary[key], summary[f"{key}_ci"] = float(np.mean(values)), half_width(values)
    for key in ("p99_age", "mean_peak_age", "others_total_age"):
        summary[key] = float(np.mean([run[key] for run in runs]))
    summary["peak_age"] = max(run["peak_age"] for run in runs)
    summary["out_of_reach"] = sorted({each["source_id"] for run in runs for each in run["out_of_reach"]})
    for key, figures in (("groups", ["mean_age"]), ("channel_types", ["use", "delivered"])):
        summary[key] = [
            {"name": entries[0]["name"]} | {name: float(np.mean([each[name] for each in entries])) for name in figures}
            for entries in zip(*(run[key] for run in runs), strict=True)
        ]
    return summary


def comparison_rows(comparison: dict[str, Any]) -> list[dict[str, Any]]:
    """One flat row for each policy."""
    return [
        {key: value for key, value in policy.items() if not isinstance(value, list)}
        | {"bound": comparison["bound"]}
        | {f"mean_age[{each['name']}]": each["mean_age"] for each in policy["groups"]}
        | {f"{key}[{each['name']}]": each[key] for key in ("use", "delivered") for each in policy["channel_types"]}
        for policy in comparison["policies"]
    ]
