"""The result of `swim-scheduler status` as tables. They are made from the command's JSON."""

from typing import Any

from scheduler.cli.status_limits import limits_in_brief, print_limits
from scheduler.cli.terminal import print_table, shown

Json = dict[str, Any]

# Why a source is among the stalest, by its `reason` in the JSON.
_STALE_REASONS = {
    "waiting": "waiting for a grant",
    "bad_link": "a bad link",
    "nothing_to_send": "nothing to send",
    "dead": "dead",
    "overdue": "overdue: no new sample",
}
_SECONDS_PER_UNIT = {"days": 86_400, "h": 3600, "min": 60, "s": 1}


def print_all_cells(result: Json) -> None:
    """Print a row for each cell, and then list the cells that have failed channel types."""
    cells = result["cells"]
    uptime = _duration_text(result["uptime_seconds"])
    if not cells:
        print(f"The scheduler has been up for {uptime}, and has no cells.")
        return
    print_table(
        ("cell", "gateway", "sources", "dead", "overdue", "slots/s", "late", "mean age", "gap", "limits"),
        [_cell_row(cell) for cell in cells],
        f"Up for {uptime}. Rates and gaps are those of the last few seconds.",
    )
    failures = [(cell["name"], f"{cell['failed_channel_types']:,}") for cell in cells if cell["failed_channel_types"]]
    if failures:
        print_table(("cell", "failed channel types"), failures)


def print_one_cell(result: Json) -> None:
    """Print the only cell of the result in detail."""
    (cell,) = result["cells"]
    _print_overview(cell)
    _print_groups(cell["groups"])
    print_limits(cell)
    _print_channel_types(cell["channel_types"])
    _print_stalest_sources(cell["stalest"])


def _cell_row(cell: Json) -> tuple[str, ...]:
    seconds = cell["mean_age_seconds"]
    mean_age = _duration_text(seconds) if seconds else shown(cell["mean_age"], ",.1f")
    return (
        cell["name"],
        cell["transport"] or "none",
        f"{cell['sources']:,}",
        f"{cell['dead_sources']:,}",
        f"{cell['overdue_sources']:,}",
        f"{cell['slots_per_second']:,.0f}",
        shown(cell["late_share"], ".1%"),
        mean_age,
        shown(cell["sampling_gap"], ".1%"),
        limits_in_brief(cell),
    )


def _print_overview(cell: Json) -> None:
    last_slot = "none"
    if cell["last_slot"] is not None:
        last_slot = f"{cell['last_slot']}, {_duration_text(cell['idle_seconds'] or 0)} ago"
    total_age = shown(cell["total_age"], ",.1f")
    bound = shown(cell["sampling_bound"] or None, ",.1f")
    rows = (
        ("Gateway", f"{cell['transport']}, {cell['peer']}" if cell["connected"] else "none"),
        ("Policy", cell["policy"]),
        ("Sources", "{sources:,}, of which {dead_sources:,} dead and {overdue_sources:,} overdue".format(**cell)),
        ("Slots", f"{cell['slots_per_second']:,.0f} a second; {cell['slots']:,} in all"),
        ("Last slot", last_slot),
        ("Late slots", f"{shown(cell['late_share'], '.1%')} now; {cell['late_slots']:,} in all"),
        ("Rejected reports", f"{cell['rejected_reports']:,}"),
        ("Total age", f"{total_age}; the bound is {bound}, and the gap {shown(cell['sampling_gap'], '.1%')}"),
        ("Age in slots", f"mean {_age_text(cell, 'mean_age')}, greatest {_age_text(cell, 'max_age', ',.0f')}"),
    )
    print_table(None, rows, f"Cell {cell['name']}")


def _print_groups(groups: list[Json]) -> None:
    rows = [
        (group["name"], f"{group['weight']:g}", f"{group['living_sources']:,}", _age_text(group, "mean_age"))
        for group in groups
    ]
    print_table(("group", "weight", "living sources", "mean age in slots"), rows)


def _print_channel_types(channel_types: list[Json]) -> None:
    rows = [
        (
            each["name"],
            f"{each['count']:,}",
            f"{each['dual_cost']:,.2f}",
            shown(each["used_share"], ".1%"),
            shown(each["ack_share"], ".1%"),
            shown(each["not_sent_share"], ".1%"),
            _channel_type_state(each),
        )
        for each in channel_types
    ]
    print_table(("channel type", "instances", "dual cost", "used", "ACK", "not sent", "state"), rows)


def _print_stalest_sources(sources: list[Json]) -> None:
    rows = [
        (str(each["source_id"]), each["group"], _age_text(each, "age", ","), _STALE_REASONS.get(each["reason"], "-"))
        for each in sources
    ]
    print_table(("stalest source", "group", "age in slots", "why"), rows)


def _channel_type_state(channel_type: Json) -> str:
    if channel_type["withheld"]:
        return "unknown to the gateway"
    if channel_type["failed"]:
        return "failed"
    failures = channel_type["failures"]
    if not failures:
        return "-"
    noun = "failure" if failures == 1 else "failures"
    return f"back after {failures:,} {noun}"


def _age_text(record: Json, key: str, style: str = ",.1f") -> str:
    """The age under `key` in slots, followed by its duration if the cell's slots have one."""
    slots = shown(record[key], style)
    seconds = record[f"{key}_seconds"]
    return slots if seconds is None else f"{slots} ({_duration_text(seconds)})"


def _duration_text(seconds: float) -> str:
    """A duration in the largest unit of which it has at least one, or else in milliseconds."""
    for unit, unit_seconds in _SECONDS_PER_UNIT.items():
        if seconds >= unit_seconds:
            return f"{seconds / unit_seconds:,.1f} {unit}"
    return f"{1000 * seconds:,.1f} ms"
