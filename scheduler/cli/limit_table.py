"""How `status`, `recording` and the emulator show each source's age limit: a table of the worst, and a record of each.

It only words what `engine/limits/verdict.py` has found. Times are in slots, and a slot's duration is in seconds.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from scheduler.cli.terminal import print_table, print_text, shown
from scheduler.engine.limits.verdict import Figures, Verdict

# Enough to show whether one source or many are in trouble. The rest are for --json.
WORST_SOURCES = 5
# Longer times are shown in seconds.
_MOST_MILLISECONDS = 10_000

RECORD_KEYS = ("source_id", "name", "group", "age_limit", "limit_share", "verdict", *Figures._fields)


class SourceLimit(NamedTuple):
    """One source under one limit."""

    source_id: int
    name: str  # see `verdict.source_name`
    group: str
    age_limit: float
    limit_share: float
    verdict: Verdict
    figures: Figures
    cause: str = ""  # in plain words, for the table alone


def source_record(source: SourceLimit) -> dict[str, Any]:
    """A JSON object or a CSV row, with the `RECORD_KEYS`. A figure that does not exist is None."""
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


def print_worst_sources(
    sources: Sequence[SourceLimit],
    slot_duration: float | None,
    *,
    total: int | None = None,
    most: int = WORST_SOURCES,
    title: str = "The worst sources with an age limit",
) -> None:
    """Print the first `most` of `sources`, which come in the order of `worst_first`, and how many more there are.

    `total` is the number of sources with a limit, for a caller that has only the worst of them.
    """
    worst = sources[:most]
    if not worst:
        return
    header = ["source", "verdict", "limit", "time above", "allowed", "violations", "longest", "mean time between"]
    rows = [_row(source, slot_duration) for source in worst]
    if any(source.cause for source in worst):
        header.append("cause")
        rows = [[*row, source.cause or "-"] for row, source in zip(rows, worst, strict=True)]
    print_table(header, rows, f"{title} (times in slots)")
    more = (len(sources) if total is None else total) - len(worst)
    if more > 0:
        print_text(f"There {'is' if more == 1 else 'are'} {more:,} more, and none is worse; --json lists them.")


def share_text(share: float) -> str:
    """A percentage with three significant digits, since a share may be 30% or 0.003%."""
    if not share > 0:
        return shown(share, ".0%")
    rounded = float(f"{100 * share:.3g}")
    return f"{rounded:.12f}".rstrip("0").rstrip(".") + "%"


def _row(source: SourceLimit, slot_duration: float | None) -> list[str]:
    figures = source.figures
    return [
        source.name,
        source.verdict.word,
        _time(source.age_limit, slot_duration),
        share_text(figures.above_limit),
        share_text(source.limit_share),
        f"{figures.violations:,}",
        _time(figures.longest_violation if figures.violations else math.nan, slot_duration),
        _time(figures.mean_time_between_violations, slot_duration),
    ]


def _time(slots: float, slot_duration: float | None) -> str:
    """The slots, and in brackets how long they last."""
    if math.isnan(slots):
        return "-"
    if not slot_duration:
        return _number(slots)
    milliseconds = 1000 * slots * slot_duration
    if milliseconds < _MOST_MILLISECONDS:
        return f"{_number(slots)} ({_number(milliseconds)} ms)"
    return f"{_number(slots)} ({_number(milliseconds / 1000)} s)"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
