"""The CSV files that the commands write. Their columns are the keys of the JSON, and each is written atomically."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from emulator.reports.json_form import Json, to_json
from emulator.statistics.summaries import Comparison, RunSummary, Sweep
from scheduler.cli.limit_table import RECORD_KEYS, SourceLimit, source_record
from scheduler.files.output import replacing, spreadsheet_text

# A comparison's file starts with these columns. The others follow in the order of the JSON.
_FIRST_COLUMNS = (
    "policy",
    "total_age",
    "total_age_ci",
    "mean_age",
    "mean_age_ci",
    "gap",
    "gap_ci",
    "difference",
    "difference_ci",
    "p99_age",
    "mean_peak_age",
    "others_total_age",
    "peak_age",
    "bound",
)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file, with an empty cell for NaN.

    A spreadsheet could read a user's name as a formula. So the caller must put such a name inside a heading's brackets,
    or pass it through `spreadsheet_text`.
    """
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for row in rows:
            writer.writerow("" if isinstance(each, float) and math.isnan(each) else each for each in row)


def write_run(path: Path, run: RunSummary) -> None:
    """Write a run as one row. The scenario's name is left out, because a spreadsheet could read it as a formula."""
    row = _flat_row(to_json(run))
    del row["scenario"]
    _write_rows(path, [row])


def write_comparison(path: Path, comparison: Comparison) -> None:
    """Write a row for each policy."""
    _write_rows(path, _policy_rows(comparison))


def write_sweep(path: Path, sweep: Sweep) -> None:
    """Write a row for each value and policy."""
    rows = []
    for value, comparison in zip(sweep.values, sweep.comparisons, strict=True):
        rows += [{"value": value} | row for row in _policy_rows(comparison)]
    _write_rows(path, rows)


def write_run_sources(path: Path, run: RunSummary) -> None:
    """Write a row for each source with a limit."""
    rows = ([run.policy, *_source_row(each)] for each in run.measured.judgement.source_limits)
    write_csv(path, ("policy", *RECORD_KEYS), rows)


def write_comparison_sources(path: Path, comparison: Comparison) -> None:
    """Write a row for each policy, and each source with a limit."""
    write_csv(path, ("policy", *RECORD_KEYS), _source_rows(comparison))


def write_sweep_sources(path: Path, sweep: Sweep) -> None:
    """Write a row for each value, each policy, and each source with a limit."""
    rows = []
    for value, comparison in zip(sweep.values, sweep.comparisons, strict=True):
        rows += [[value, *row] for row in _source_rows(comparison)]
    write_csv(path, ("value", "policy", *RECORD_KEYS), rows)


def _write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under the union of their keys. Rows can differ, as where one value of a sweep removes a limit."""
    header = dict.fromkeys(key for row in rows for key in row)
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))


def _policy_rows(comparison: Comparison) -> list[Json]:
    """A row for each policy, which repeats the comparison's bounds."""
    result = to_json(comparison)
    bounds = {key: result[key] for key in ("bound", "late_bound", "sampling_bound", "tightest_bound")}
    return [dict.fromkeys(_FIRST_COLUMNS) | _flat_row(policy | bounds) for policy in result["policies"]]


def _flat_row(result: Json) -> Json:
    """A JSON object's single values, and those of each group, channel type and limit under the heading `key[name]`."""
    row = {key: value for key, value in result.items() if not isinstance(value, list | dict)}
    for entries in (result["groups"], result["channel_types"], result["limits"]):
        if not entries:
            continue
        keys = [key for key in entries[0] if key != "name"]
        for key in keys:
            row |= {f"{key}[{entry['name']}]": entry[key] for entry in entries}
    return row


def _source_rows(comparison: Comparison) -> list[list[Any]]:
    return [
        [policy.policy, *_source_row(source)]
        for policy in comparison.policies
        for source in policy.judgement.source_limits
    ]


def _source_row(source: SourceLimit) -> list[Any]:
    return [spreadsheet_text(each) if isinstance(each, str) else each for each in source_record(source).values()]
