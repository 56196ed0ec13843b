"""Converts the records of `statistics/summaries.py` to the JSON objects that the commands print."""

import dataclasses
from typing import Any

from emulator.statistics.summaries import MERGED_PARTS, Comparison, LoadSearch, LoadSummary, RunSummary, Sweep
from scheduler.cli.limit_table import SourceLimit, source_record

Json = dict[str, Any]


def to_json(summary: RunSummary | Comparison | LoadSummary | LoadSearch | Sweep) -> Json:
    """The summary's JSON object. If slots have a duration, each age also gets a key `..._ms` in milliseconds."""
    if isinstance(summary, Sweep):
        # A sweep may vary the duration of a slot, so each comparison is converted with its own.
        return {
            "key": summary.key,
            "values": summary.values,
            "comparisons": [to_json(each) for each in summary.comparisons],
            "holding": [dataclasses.asdict(each) for each in summary.holding],
        }
    result = _record_json(summary, _slot_duration_us(summary))
    if isinstance(summary, RunSummary) and summary.baseline is None:
        del result["baseline"]
    return result


def _slot_duration_us(summary: RunSummary | Comparison | LoadSummary | LoadSearch) -> float | None:
    if isinstance(summary, LoadSearch):
        return summary.best.slot_duration_us
    if isinstance(summary, LoadSummary):
        return summary.slot_duration_us
    return summary.setting.slot_duration_us


def _record_json(record: Any, slot_duration_us: float | None) -> Json:
    """One record as an object, with its ages in milliseconds at the end if `slot_duration_us` is known."""
    result = {key: _value_json(value, slot_duration_us) for key, value in _merged_fields(record).items()}
    if slot_duration_us:
        slot_ms = slot_duration_us / 1000
        ages = {key: value for key, value in result.items() if key.endswith(("_age", "age_limit"))}
        result |= {f"{key}_ms": age * slot_ms for key, age in ages.items() if age is not None}
    return result


def _merged_fields(record: Any) -> dict[str, Any]:
    """The record's fields by name, with each of the `MERGED_PARTS` replaced by that part's own fields."""
    fields: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if isinstance(value, MERGED_PARTS):
            fields |= _merged_fields(value)
        else:
            fields[field.name] = value
    return fields


def _value_json(value: Any, slot_duration_us: float | None) -> Any:
    if isinstance(value, SourceLimit):
        return source_record(value)
    if isinstance(value, list):
        return [_value_json(each, slot_duration_us) for each in value]
    if dataclasses.is_dataclass(value):
        return _record_json(value, slot_duration_us)
    return value
