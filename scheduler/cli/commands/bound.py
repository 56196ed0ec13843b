"""`swim-scheduler bound`."""

import logging
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.cli.arguments import CellFile, open_cell, with_read_options
from scheduler.cli.bound_text import print_bound
from scheduler.cli.terminal import AsJson, Scale, print_json
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.files.read_options import ReadOptions
    from scheduler.model.cell import Cell

EXAMPLE = "swim-scheduler bound paper --feedback-delay 4"

_log = logging.getLogger(__name__)


@with_read_options
def bound(
    *,
    file: CellFile,
    scale: Scale = 1,
    delay: Annotated[
        str,
        typer.Option("--feedback-delay", metavar="L", help="Allow for outcomes that are known L slots, or 2ms, late."),
    ] = "0",
    options: "ReadOptions",
    as_json: AsJson = False,
) -> None:
    """Show the lower bound on a cell's total weighted age, who gets which channel, and which limits cannot hold."""
    from scheduler.files.complaints import at, naming
    from scheduler.model.cell import in_slots

    cell, written = open_cell(file, options)
    radio = (written or {}).get("emulator", {})
    with at("--feedback-delay"):
        if not (text := str(in_slots(delay, cell.slot_duration, whole=True)).strip()).isdecimal():
            raise InputError(f"{delay!r:.60} is not a number of slots from 0, or a time such as 2ms")
        feedback_delay = int(text[:30])
    with naming(file):
        cell = cell.scaled(scale)
        result = _figures(cell, feedback_delay, str(radio.get("tdd", "")).lower())
    if result["feedback_delay"] < feedback_delay:
        _log.warning(
            "A delay of %d slots is too large to solve for this cell. This is the bound for %d, which still holds.",
            feedback_delay,
            result["feedback_delay"],
        )
    if radio:
        _log.warning(
            "%s: its [emulator] table (%s) is not allowed for, except as stated; swim-emulator run plays it",
            file,
            ", ".join(radio),
        )
    if as_json:
        print_json(result)
    else:
        print_bound(cell, result)


def _figures(cell: "Cell", feedback_delay: int, tdd: str) -> dict[str, Any]:
    from scheduler.solver.sizing import check_limits, size_cell, total_bound

    uplink = tdd.count("u") / len(tdd) if "u" in tdd else 1.0
    sizing, limits = size_cell(cell, feedback_delay), check_limits(cell, uplink)
    total, costs, delay, _ = sizing.bound
    return {
        "bound": total,
        "feedback_delay": delay,
        "bound_without_delay": total_bound(cell) if delay else total,
        "bound_with_tdd": total_bound(cell, delay, uplink) if uplink < 1 else None,
        "slot_duration": cell.slot_duration,
        "dual_costs": costs.tolist(),
        "channel_types": [
            {"name": each.name, "count": each.count, "gain": gain}
            for each, gain in zip(cell.channel_types, sizing.gains.tolist(), strict=True)
        ],
        "limit_load": limits.load,
        "groups": [
            {
                "name": group.name,
                "sources": len(group.source_ids),
                "mean_age": float(sizing.ages[g]),
                "shares": sizing.shares[g].tolist(),
                "age_limit": group.age_limit,
                "limit_share": group.age_limit and group.limit_share,
                "least_above_limit": float(limits.least_shares[g]),
                "limit_reason": limits.reasons[g],
            }
            for g, group in enumerate(cell.groups)
        ],
    }
