"""The age limits in `swim-scheduler status`: their tables, and `--check`. Both are made from the command's JSON."""

import math
from collections.abc import Callable
from typing import Any

import typer

from scheduler.cli.terminal import print_table, print_text, warn
from scheduler.model.messages import LIMIT_REASONS

Json = dict[str, Any]

SHOWN_SOURCES = 10
_LIMIT_FAILS = 3  # the exit status, as for the emulator's --check


def in_brief(cell: Json) -> str:
    """A few words for the table of all cells."""
    if not cell["limits"]:
        return "-"
    if cell["broken_limits"] is None:
        return "too early"
    if cell["broken_limits"]:
        return f"{cell['broken_limits']:,} broken"
    return "undecided" if cell["undecided_sources"] else "hold"


def print_limits(cell: Json, limit_text: Callable[[Json], str]) -> None:
    """Each group's verdict, and then the worst sources. `limit_text` words a group's limit."""
    groups = [group for group in cell["groups"] if group["age_limit"]]
    if not groups:
        return
    # These load SciPy, which the other tables do without.
    from scheduler.cli.limit_table import share_text

    print_table(
        ("group", "age limit in slots", "above it", "allowed", "holds"),
        (
            (
                group["name"],
                limit_text(group),
                "-" if group["above_limit"] is None else share_text(group["above_limit"]),
                share_text(group["limit_share"]),
                _holds(group),
            )
            for group in groups
        ),
    )
    if broken := [group for group in groups if group["limit_reason"]]:
        rows = ((group["name"], LIMIT_REASONS[group["limit_reason"]]) for group in broken)
        print_table(None, rows, "Why a limit does not hold")
    if cell["broken_limits"] is not None:
        _print_sources(cell)
    if cell["assumes_fresh_samples"]:
        print_text(
            "The gateway sends no sample ages, so these verdicts take each delivered sample to be fresh. "
            "If samples wait before they are sent, the true ages are higher."
        )


def _holds(group: Json) -> str:
    if group["above_limit"] is None:
        return "too early"
    return {True: "yes", False: "no", None: "undecided"}[group["limit_holds"]]


def _print_sources(cell: Json) -> None:
    from scheduler.cli.limit_table import SourceLimit, print_worst_sources, share_text
    from scheduler.engine.limits.verdict import Figures, Verdict

    sources = []
    for record in cell["source_limits"]:
        figures = Figures._make(math.nan if record[key] is None else record[key] for key in Figures._fields)
        cause = LIMIT_REASONS.get(record["limit_reason"], "")
        if record["verdict"] != "holds" and record["least_above_limit"] > record["limit_share"]:
            cause = f"infeasible: {share_text(record['least_above_limit'])} at best"
        asked = (record[key] for key in ("source_id", "name", "group", "age_limit", "limit_share"))
        verdict = Verdict[(record["verdict"] or "undecided").upper()]
        sources.append(SourceLimit._make((*asked, verdict, figures, cause)))
    print_worst_sources(sources, cell["slot_duration"], total=cell["limited_sources"], most=SHOWN_SOURCES)


def check_limits(cells: list[Json]) -> None:
    """Exit if a limit fails in one of the cells. One that is undecided does not fail."""
    failing = [cell for cell in cells if cell["broken_limits"]]
    for cell in failing:
        names = [each["name"] for each in cell.get("source_limits", ()) if each["verdict"] == "fails"]
        if not names:
            who = f"; `swim-scheduler status` with the name {cell['name']!r} says for which sources"
        elif cell["failing_sources"] > 1:
            who = f" for {names[0]!r} and {cell['failing_sources'] - 1:,} more"
        else:
            who = f" for {names[0]!r}"
        warn(f"an age limit fails in cell {cell['name']!r}{who}", "check failed")
    if failing:
        raise typer.Exit(_LIMIT_FAILS)
