"""`swim-scheduler bound`."""

import logging
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.commands.arguments import CellFile, Channels, open_cell
from scheduler.terminal import AsJson, Scale, print_json, print_table, shown

if TYPE_CHECKING:
    from scheduler.cell import Cell

EXAMPLE = "swim-scheduler bound paper --feedback-delay 4"

_log = logging.getLogger(__name__)


def bound(
    file: CellFile,
    scale: Scale = 1,
    feedback_delay: Annotated[
        int, typer.Option(min=0, metavar="L", help="Allow for outcomes that are known L slots late.")
    ] = 0,
    channels: Channels = None,
    as_json: AsJson = False,
) -> None:
    """Show the lower bound on a cell's total weighted age, who gets which channel, and what one more would gain."""
    from scheduler.files.text import naming

    cell, radio = open_cell(file, channels)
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
        _print(cell, result)


def _figures(cell: "Cell", feedback_delay: int, tdd: str) -> dict[str, Any]:
    from scheduler.sizing import demand_of, size_cell
    from scheduler.solver.bound import fluid_bound
    from scheduler.solver.late_bound import late_bound

    sizing, demand = size_cell(cell, feedback_delay), demand_of(cell)
    total, costs, delay, _ = sizing.bound
    uplink = tdd.count("u") / len(tdd) if "u" in tdd else 1.0
    with_tdd = demand._replace(capacity=uplink * demand.capacity, most_grants=uplink * demand.most_grants)
    return {
        "bound": total,
        "feedback_delay": delay,
        "bound_without_delay": fluid_bound(*demand).total_age if delay else total,
        "bound_with_tdd": late_bound(with_tdd, delay).total_age if uplink < 1 else None,
        "slot_duration": cell.slot_duration,
        "dual_costs": costs.tolist(),
        "channel_types": [
            {"name": each.name, "count": each.count, "gain": gain}
            for each, gain in zip(cell.channel_types, sizing.gains.tolist(), strict=True)
        ],
        "groups": [
            {"name": group.name, "sources": len(group.source_ids), "mean_age": age, "shares": shares}
            for group, age, shares in zip(cell.groups, sizing.ages.tolist(), sizing.shares.tolist(), strict=True)
        ],
    }


def _print(cell: "Cell", result: dict[str, Any]) -> None:
    total = result["bound"]
    print(f"{cell.name}: no policy gets the total weighted age of its {cell.source_count:,} sources below {total:,.3f}")
    if delay := result["feedback_delay"]:
        print(f"That is with a feedback delay of {delay}. With none, it is {result['bound_without_delay']:,.3f}")
    if result["bound_with_tdd"] is not None:
        print(f"That is if every slot is an uplink slot. With the file's TDD, it is {result['bound_with_tdd']:,.3f}")
    print()
    print_table(
        ("channel type", "instances", "dual cost", "gain from one more"),
        (
            (
                each["name"],
                f"{each['count']:,}",
                f"{cost:,.3f}",
                f"{each['gain']:,.3f} ({each['gain'] / (total or 1):.1%})",
            )
            for each, cost in zip(result["channel_types"], result["dual_costs"], strict=True)
        ),
    )
    units = {"mean age": 1.0} | ({"in ms": 1000 * cell.slot_duration} if cell.slot_duration else {})
    print_table(
        ("group", "sources", *units, *(each.name for each in cell.channel_types)),
        (
            (
                group["name"],
                f"{group['sources']:,}",
                *(shown(group["mean_age"] * factor, ",.2f") for factor in units.values()),
                *(f"{share:.1%}" for share in group["shares"]),
            )
            for group in result["groups"]
        ),
        "At the bound: each group's age in slots, and its share of each channel type",
    )
