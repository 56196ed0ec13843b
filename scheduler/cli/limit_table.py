"""How every command of both programs shows age limits.

There is one table of groups, one table of the worst sources, and one record of a source for JSON and CSV. This module
only formats: `engine/limits/verdict.py` decides the verdicts. Ages are in slots, a slot's duration is in seconds, and a
*share* is a fraction of time from 0 to 1. A figure that does not exist is NaN, and is printed as a dash.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from scheduler.cli.terminal import format_number, print_table, print_text, shown
from scheduler.engine.limits.verdict import Figures, Verdict

# The rows in the table of sources. They show whether one source or many are in trouble, and --json lists the rest.
WORST_SOURCES = 5
# Longer times are shown in seconds.
_MAX_MILLISECONDS = 10_000
# A best possible share below this multiple of the allowed share decides nothing, so its digits are not shown.
_NEGLIGIBLE_MULTIPLE = 1e-3

RECORD_KEYS = ("source_id", "name", "group", "age_limit", "limit_share", "verdict", *Figures._fields)

FRESH_SAMPLES_NOTE = (
    "The gateway sends no sample ages, so these verdicts take every sample to be fresh when it is sent. "
    "If samples wait before that, the true ages are higher."
)


class GroupLimit(NamedTuple):
    """A row in the table of groups. A command leaves the figures that it does not measure at None."""

    name: str
    age_limit: float
    limit_share: float  # the share of time that a source may spend above the limit
    verdict: str
    p999_age: float | None = None  # the 99.9th percentile of the age
    above_limit: float | None = None  # the share of time above the limit, over all of the group's sources
    worst_share: float | None = None  # the share of time that its worst source spent above the limit
    least_share: float | None = None  # the least share that any schedule could reach
    cause: str = ""  # why the limit fails, in plain words


class SourceLimit(NamedTuple):
    """One source's verdict and figures under one age limit."""

    source_id: int
    name: str  # see `verdict.source_name`
    group: str
    age_limit: float
    limit_share: float
    verdict: Verdict
    figures: Figures
    cause: str = ""  # why it is above its limit, in plain words; the table shows this, but the record does not


def print_group_limits(
    groups: Sequence[GroupLimit],
    slot_duration: float | None,
    *,
    title: str = "",
    name_heading: str = "group",
    verdict_heading: str = "verdict",
) -> None:
    """Print a row for each group. A column for which no group has a value is left out."""
    rows = [_group_cells(group, slot_duration) for group in groups]
    headings = (
        name_heading,
        "limit",
        "allowed",
        "99.9% age",
        "time above",
        "of the worst source",
        "least above",
        verdict_heading,
        "cause",
    )
    _print_used_columns(headings, rows, title)


def print_worst_sources(
    sources: Sequence[SourceLimit],
    slot_duration: float | None,
    *,
    total: int | None = None,
    most: int = WORST_SOURCES,
    title: str = "The worst sources with an age limit",
) -> None:
    """Print the first `most` of `sources`, which are sorted with the worst first, and say how many more there are.

    `total` is the number of sources with a limit, for a caller that has only the worst of them.
    """
    worst = sources[:most]
    if not worst:
        return
    headings = (
        "source",
        "verdict",
        "limit",
        "time above",
        "allowed",
        "violations",
        "longest",
        "mean time between",
        "cause",
    )
    rows = [_source_cells(source, slot_duration) for source in worst]
    _print_used_columns(headings, rows, f"{title} (times in slots)")
    if total is None:
        total = len(sources)
    left_out = total - len(worst)
    if left_out > 0:
        verb = "is" if left_out == 1 else "are"
        print_text(f"There {verb} {left_out:,} more, and none is worse; --json lists them.")


def source_record(source: SourceLimit) -> dict[str, Any]:
    """A source as a JSON object or a CSV row, with the `RECORD_KEYS`. A figure that does not exist is None."""
    figures = {key: None if math.isnan(value) else value for key, value in source.figures._asdict().items()}
    return {
        "source_id": source.source_id,
        "name": source.name,
        "group": source.group,
        "age_limit": source.age_limit,
        "limit_share": source.limit_share,
        "verdict": source.verdict.word,
        **figures,
    }


def share_text(share: float) -> str:
    """A share as a percentage with three significant digits and no exponent, since it may be 30% or 0.00003%."""
    if not share > 0:
        return shown(share, ".0%")
    rounded = float(f"{100 * share:.3g}")
    return f"{rounded:.12f}".rstrip("0").rstrip(".") + "%"


def least_share_text(least_share: float, limit_share: float) -> str:
    """The least share of time above a limit that any schedule can reach, or "about 0" if it is negligible."""
    if least_share < _NEGLIGIBLE_MULTIPLE * limit_share:
        return "about 0"
    return share_text(least_share)


def infeasible_cause(least_share: float) -> str:
    """The `cause` of a source whose limit no schedule can hold."""
    return f"infeasible: {share_text(least_share)} at best"


def _print_used_columns(headings: Sequence[str], rows: Sequence[Sequence[str | None]], title: str) -> None:
    """Print a table without the columns in which every cell is None. Any other None becomes a dash."""
    used = [column for column in range(len(headings)) if any(row[column] is not None for row in rows)]
    cells = [[row[column] or "-" for column in used] for row in rows]
    print_table([headings[column] for column in used], cells, title)


def _group_cells(group: GroupLimit, slot_duration: float | None) -> list[str | None]:
    return [
        group.name,
        _age_with_unit(group.age_limit, slot_duration),
        share_text(group.limit_share),
        None if group.p999_age is None else _age_with_unit(group.p999_age, slot_duration),
        None if group.above_limit is None else share_text(group.above_limit),
        None if group.worst_share is None else share_text(group.worst_share),
        None if group.least_share is None else least_share_text(group.least_share, group.limit_share),
        group.verdict,
        group.cause or None,
    ]


def _source_cells(source: SourceLimit, slot_duration: float | None) -> list[str | None]:
    figures = source.figures
    longest_violation = figures.longest_violation if figures.violations else math.nan
    return [
        source.name,
        source.verdict.word,
        _slots_and_time(source.age_limit, slot_duration),
        share_text(figures.above_limit),
        share_text(source.limit_share),
        f"{figures.violations:,}",
        _slots_and_time(longest_violation, slot_duration),
        _slots_and_time(figures.mean_time_between_violations, slot_duration),
        source.cause or None,
    ]


def _age_with_unit(slots: float, slot_duration: float | None) -> str:
    """An age in milliseconds if a slot has a duration, and otherwise in slots."""
    if math.isnan(slots):
        return "-"
    if slot_duration:
        return f"{format_number(1000 * slots * slot_duration)} ms"
    return f"{format_number(slots)} slots"


def _slots_and_time(slots: float, slot_duration: float | None) -> str:
    """A number of slots, followed in brackets by how long they last, such as "40 (20 ms)"."""
    if math.isnan(slots):
        return "-"
    if not slot_duration:
        return _rounded(slots)
    milliseconds = 1000 * slots * slot_duration
    if milliseconds < _MAX_MILLISECONDS:
        return f"{_rounded(slots)} ({_rounded(milliseconds)} ms)"
    return f"{_rounded(slots)} ({_rounded(milliseconds / 1000)} s)"


def _rounded(value: float) -> str:
    """Three significant digits, or all whole digits if there are more."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
