"""The text that `swim-scheduler recording` prints for a cell. `cell` is that cell's entry in the command's JSON."""

import datetime
import itertools
from typing import Any

from scheduler.cli.limit_table import (
    FRESH_SAMPLES_NOTE,
    GroupLimit,
    SourceLimit,
    print_group_limits,
    print_worst_sources,
)
from scheduler.cli.terminal import print_table, print_text, shown
from scheduler.recording.analysis.moments import CAUSES

Json = dict[str, Any]

# A table lists at most so many groups, so that it fits on a screen. `--json` has all.
_MAX_GROUPS = 16


def print_cell(cell: Json, sources: list[SourceLimit]) -> None:
    """Print all the tables of one cell. `sources` are those with an age limit, the worst first."""
    _print_summary(cell)
    _print_groups(cell)
    if sources:
        _print_limits(cell, sources)
    _print_channel_types(cell)
    _print_moments(cell)
    _print_troubles(cell)


def _print_summary(cell: Json) -> None:
    late_share = min(cell["late_slots"] / max(cell["reports"], 1), 1)
    mean, p99, peak = (_age_text(cell, cell[key]) for key in ("mean_age", "p99_age", "peak_age"))
    rows = [
        ("Slots", f"{cell['slots']:,}, from {cell['first_slot']} to {cell['last_slot']}; {cell['reports']:,} reports"),
        ("Time", f"{_date_and_time(cell['first_time'])} to {_date_and_time(cell['last_time'])}"),
        ("Total age", f"{shown(cell['total_age'], ',.2f')} slots, weighted"),
        (f"Age in {_age_unit(cell)}", f"{mean} mean, {p99} at 99%, {peak} peak"),
        ("Late slots", f"{cell['late_slots']:,} ({late_share:.2%})"),
        ("Rejected reports", f"{cell['rejected_reports']:,}"),
    ]
    for key, label in (("dropped_reports", "Reports not recorded"), ("restarts", "Restarts of the numbering")):
        if cell[key]:
            rows.append((label, f"{cell[key]:,}, in all that was read"))
    print_table(None, rows, f"Cell {cell['name']}")


def _print_groups(cell: Json) -> None:
    """Print the ages of each group. Of too many groups, it prints those with the greatest peak ages."""
    groups = cell["groups"]
    title = ""
    if len(groups) > _MAX_GROUPS:
        groups = sorted(groups, key=lambda group: -(group["peak_age"] or 0))[:_MAX_GROUPS]
        title = "The stalest groups"
    keys = ("mean_age", "p50_age", "p99_age", "p999_age", "peak_age")
    rows = [(group["name"], *(_age_text(cell, group[key]) for key in keys)) for group in groups]
    print_table(("group", f"mean age ({_age_unit(cell)})", "50%", "99%", "99.9%", "peak"), rows, title)


def _print_limits(cell: Json, sources: list[SourceLimit]) -> None:
    """Print the groups with an age limit, in the order of their worst sources, and then the worst sources."""
    groups = {group["name"]: group for group in cell["groups"]}
    worst_sources: dict[str, SourceLimit] = {}
    for source in sources:
        worst_sources.setdefault(source.group, source)
    rows = [
        GroupLimit(
            name=name,
            age_limit=source.age_limit,
            limit_share=source.limit_share,
            verdict=groups[name]["verdict"],
            above_limit=groups[name]["above_limit"],
            worst_share=source.figures.above_limit,
        )
        for name, source in itertools.islice(worst_sources.items(), _MAX_GROUPS)
    ]
    print_group_limits(rows, cell["slot_duration"], title="Age limits")
    print_worst_sources(sources, cell["slot_duration"])
    if cell["assumes_fresh_samples"]:
        print_text(FRESH_SAMPLES_NOTE)


def _print_channel_types(cell: Json) -> None:
    keys = ("acks", "nacks", "not_sent", "unreported", "dropped")
    rows = [
        (each["name"], shown(each["used_share"], ".1%"), *(f"{each[key]:,}" for key in keys))
        for each in cell["channel_types"]
    ]
    print_table(("channel type", "used", "ACK", "NACK", "not sent", "no outcome", "dropped"), rows)


def _print_moments(cell: Json) -> None:
    """Print the times at which sources were unusually old, if there were any."""
    lines = []
    for moment in cell["worst_moments"]:
        source = f"source {moment['source_id']} of {moment['group']!r}"
        age = f"{_age_text(cell, moment['peak_age'])} {_age_unit(cell)}"
        others = f" ({moment['sources']:,} or more sources were old then)" if moment["sources"] > 1 else ""
        lines.append(f"- {_time_of_day(moment['time'])}: {source} reached {age}{others}. For {_explanation(moment)}.")
    if lines:
        print_text("The worst moments, beside each group's limit or usual age, and their likely causes:", *lines)


def _print_troubles(cell: Json) -> None:
    """Print the times at which the cell or a channel type did not work, if there were any."""
    lines = [f"- {_time_of_day(trouble['time'])}: for {_explanation(trouble)}." for trouble in cell["troubles"]]
    if lines:
        print_text("The longest troubles of the cell:", *lines)


def _explanation(entry: Json) -> str:
    """How long a moment or a trouble lasted and what caused it, as in "60 slots from slot 100, no report came"."""
    cause = CAUSES[entry["cause"]].format(entry["channel_type"])
    return f"{entry['slots']:,} slots from slot {entry['first_slot']}, {cause}"


def _age_unit(cell: Json) -> str:
    return "ms" if cell["slot_duration"] else "slots"


def _age_text(cell: Json, slots: float | None) -> str:
    """An age in the unit of `_age_unit`, with two decimals unless it is whole."""
    units_per_slot = 1000 * cell["slot_duration"] if cell["slot_duration"] else 1
    age = None if slots is None else slots * units_per_slot
    return shown(age, ",.2f").removesuffix(".00")


def _date_and_time(iso_time: str) -> str:
    return f"{datetime.datetime.fromisoformat(iso_time):%Y-%m-%d %H:%M:%S}"


def _time_of_day(iso_time: str) -> str:
    return datetime.datetime.fromisoformat(iso_time).time().isoformat(timespec="milliseconds")
