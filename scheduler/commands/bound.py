"""`swim-scheduler bound`."""

import logging
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.commands.arguments import CellFile, Channels, open_cell
from scheduler.errors import InputError
from scheduler.messages import LIMIT_REASONS
from scheduler.terminal import AsJson, Scale, print_json, print_table, print_text, shown

if TYPE_CHECKING:
    from scheduler.cell import Cell

EXAMPLE = "swim-scheduler bound paper --feedback-delay 4"

_log = logging.getLogger(__name__)


def bound(
    file: CellFile,
    scale: Scale = 1,
    delay: Annotated[
        str,
        typer.Option("--feedback-delay", metavar="L", help="Allow for outcomes that are known L slots, or 2ms, late."),
    ] = "0",
    channels: Channels = None,
    as_json: AsJson = False,
) -> None:
    """Show the lower bound on a cell's total weighted age, who gets which channel, and which limits cannot hold."""
    from scheduler.cell import in_slots
    from scheduler.files.complaints import at, naming

    cell, radio = open_cell(file, channels)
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
        _print(cell, result)


def _figures(cell: "Cell", feedback_delay: int, tdd: str) -> dict[str, Any]:
    from scheduler.sizing import check_limits, size_cell, total_bound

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


def _print(cell: "Cell", result: dict[str, Any]) -> None:
    total = result["bound"]
    lines = [
        f"{cell.name}: no policy gets the total weighted age of its {cell.source_count:,} sources below {total:,.3f}"
    ]
    if any(group.sample_period for group in cell.groups):
        lines.append("That allows for the declared periods")
    if delay := result["feedback_delay"]:
        lines.append(f"That is with a feedback delay of {delay}. With none, it is {result['bound_without_delay']:,.3f}")
    if (with_tdd := result["bound_with_tdd"]) is not None:
        lines.append(f"That is if every slot is an uplink slot. With the file's TDD, it is {with_tdd:,.3f}")
    print_text(*lines)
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
    if limited := [group for group in result["groups"] if group["age_limit"]]:
        _print_limits(limited, result["limit_load"], result["bound_with_tdd"] is not None)


def _print_limits(groups: list[dict[str, Any]], load: float, with_tdd: bool) -> None:
    print_table(
        ("group", "limit in slots", "allowed above", "least above", "can it hold?"),
        (
            (
                group["name"],
                f"{group['age_limit']:g}",
                *(f"{round(100 * group[key], 8):.3g}%" for key in ("limit_share", "least_above_limit")),
                "no" if group["limit_reason"] else "perhaps",
            )
            for group in groups
        ),
        "Age limits" + ", with the file's TDD" * with_tdd,
    )
    for group in groups:
        if (reason := group["limit_reason"]) and reason != "too_few_channels":
            print_text(f"No policy can hold the limit of {group['name']!r}: {LIMIT_REASONS[reason]}.")
    if load > 1:
        print_text(f"No policy can hold all of these limits. They need at least {load:.2f} times the channels.")
    elif load:
        print_text(f"The limits need at least {load:.0%} of the channels. swim-emulator run tells whether they hold.")
