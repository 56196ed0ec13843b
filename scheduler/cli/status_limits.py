"""The age limits in `swim-scheduler status`: their tables, and `--check`. Both are made from the command's JSON.

The modules that format limits load SciPy, which is slow. They are imported only if a cell has a limit to show.
"""

import math
from typing import TYPE_CHECKING, Any

import typer

from scheduler.cli.terminal import print_text, warn
from scheduler.model.messages import LIMIT_REASONS

if TYPE_CHECKING:
    from scheduler.cli.limit_table import SourceLimit

Json = dict[str, Any]

# The rows in the table of the worst sources.
SHOWN_SOURCES = 10
# The emulator's --check exits with the same status.
_EXIT_LIMIT_FAILS = 3


def limits_in_brief(cell: Json) -> str:
    """The state of all of a cell's limits in a word or two, for the table of cells."""
    if not cell["limits"]:
        return "-"
    if cell["broken_limits"] is None:
        return "too early"
    if cell["broken_limits"]:
        return f"{cell['broken_limits']:,} failing"
    return "undecided" if cell["undecided_sources"] else "hold"


def print_limits(cell: Json) -> None:
    """Print the verdict of each group that has a limit, and then the worst sources."""
    groups = [group for group in cell["groups"] if group["age_limit"]]
    if not groups:
        return
    from scheduler.cli.limit_table import FRESH_SAMPLES_NOTE, GroupLimit, print_group_limits, print_worst_sources

    rows = [
        GroupLimit(
            name=group["name"],
            age_limit=group["age_limit"],
            limit_share=group["limit_share"],
            verdict=_verdict_text(group),
            above_limit=_nan_for_none(group["above_limit"]),
            cause=LIMIT_REASONS.get(group["limit_reason"], ""),
        )
        for group in groups
    ]
    print_group_limits(rows, cell["slot_duration"], title="Age limits")
    has_verdicts = cell["broken_limits"] is not None
    if has_verdicts:
        sources = [_source_limit(record) for record in cell["source_limits"]]
        print_worst_sources(sources, cell["slot_duration"], total=cell["limited_sources"], most=SHOWN_SOURCES)
    if cell["assumes_fresh_samples"]:
        print_text(FRESH_SAMPLES_NOTE)


def exit_if_a_limit_fails(cells: list[Json]) -> None:
    """Name each cell in which a limit fails, and then exit. An undecided limit does not fail."""
    failing_cells = [cell for cell in cells if cell["broken_limits"]]
    for cell in failing_cells:
        # The status of all cells has no records of sources.
        names = [each["name"] for each in cell.get("source_limits", ()) if each["verdict"] == "fails"]
        if not names:
            detail = f"; `swim-scheduler status` with the name {cell['name']!r} says for which sources"
        elif cell["failing_sources"] > 1:
            detail = f" for {names[0]!r} and {cell['failing_sources'] - 1:,} more"
        else:
            detail = f" for {names[0]!r}"
        warn(f"an age limit fails in cell {cell['name']!r}{detail}", "check failed")
    if failing_cells:
        raise typer.Exit(_EXIT_LIMIT_FAILS)


def _verdict_text(group: Json) -> str:
    if group["above_limit"] is None:
        return "too early"
    return {True: "holds", False: "fails", None: "undecided"}[group["limit_holds"]]


def _source_limit(record: Json) -> "SourceLimit":
    """Convert an entry of the JSON's `source_limits` to a row of the table of sources."""
    from scheduler.cli.limit_table import SourceLimit, infeasible_cause
    from scheduler.engine.limits.verdict import Figures, Verdict

    cause = LIMIT_REASONS.get(record["limit_reason"], "")
    if record["verdict"] != "holds" and record["least_above_limit"] > record["limit_share"]:
        cause = infeasible_cause(record["least_above_limit"])
    return SourceLimit(
        source_id=record["source_id"],
        name=record["name"],
        group=record["group"],
        age_limit=record["age_limit"],
        limit_share=record["limit_share"],
        verdict=Verdict[(record["verdict"] or "undecided").upper()],
        figures=Figures._make(_nan_for_none(record[key]) for key in Figures._fields),
        cause=cause,
    )


def _nan_for_none(value: float | None) -> float:
    return math.nan if value is None else value
