"""Files that a command writes: written whole or not at all."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from emulator.statistics.summaries import Comparison, RunSummary, Sweep, to_json
from scheduler.cli.limit_table import RECORD_KEYS, SourceLimit, source_record
from scheduler.files.output import replacing, spreadsheet_text

_FIRST_COLUMNS = (
    *("policy", "total_age", "total_age_ci", "mean_age", "mean_age_ci", "gap", "gap_ci", "difference", "difference_ci"),
    *("p99_age", "mean_peak_age", "others_total_age", "peak_age", "bound"),
)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """A name from a file must stand inside a header's brackets, or have gone through `spreadsheet_text`."""
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(["" if isinstance(each, float) and math.isnan(each) else each for each in row] for row in rows)


def write_rows(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Rows may lack each other's columns, as where a sweep takes a limit away."""
    header = dict.fromkeys(key for row in rows for key in row)
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))


def write_run_sources(path: Path, run: RunSummary) -> None:
    """A row for each source with a limit."""
    write_csv(path, ("policy", *RECORD_KEYS), ([run.policy, *_source_row(each)] for each in run.source_limits))


def write_compared_sources(path: Path, comparisons: Mapping[str, Comparison]) -> None:
    """A row for each policy and source with a limit. `comparisons` go by their value in a sweep, or by "" alone."""
    is_sweep = "" not in comparisons
    rows = (
        [value] * is_sweep + [policy.policy, *_source_row(source)]
        for value, comparison in comparisons.items()
        for policy in comparison.policies
        for source in policy.source_limits
    )
    write_csv(path, ["value"] * is_sweep + ["policy", *RECORD_KEYS], rows)


def _source_row(source: SourceLimit) -> list[Any]:
    return [spreadsheet_text(each) if isinstance(each, str) else each for each in source_record(source).values()]


def run_rows(run: RunSummary) -> list[dict[str, Any]]:
    return [{key: each for key, each in _flat(to_json(run)).items() if key != "scenario"}]


def comparison_rows(comparison: Comparison) -> list[dict[str, Any]]:
    """One for each policy."""
    whole = to_json(comparison)
    bounds = {key: whole[key] for key in ("bound", "late_bound", "sampling_bound", "tightest_bound")}
    return [dict.fromkeys(_FIRST_COLUMNS) | _flat(policy | bounds) for policy in whole["policies"]]


def sweep_rows(sweep: Sweep) -> list[dict[str, Any]]:
    """One for each value and policy."""
    points = zip(sweep.values, sweep.comparisons, strict=True)
    return [{"value": value} | row for value, comparison in points for row in comparison_rows(comparison)]


def sweep_json(sweep: Sweep) -> dict[str, Any]:
    comparisons, holding = [to_json(each) for each in sweep.comparisons], [vars(each) for each in sweep.holding]
    return vars(sweep) | {"comparisons": comparisons, "holding": holding}


def _flat(result: dict[str, Any]) -> dict[str, Any]:
    """Its plain values, and those of each group, type and limit as `key[name]`."""
    row = {key: each for key, each in result.items() if not isinstance(each, list | dict)}
    for entries in filter(None, (result["groups"], result["channel_types"], result["limits"])):
        row |= {f"{key}[{each['name']}]": each[key] for key in entries[0] if key != "name" for each in entries}
    return row
