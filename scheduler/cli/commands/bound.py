"""`swim-scheduler bound`: what no policy can beat in a cell. `solver/sizing.py` computes the figures."""

import logging
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.cli.arguments import CellFile, open_cell, with_read_options
from scheduler.cli.terminal import AsJson, Scale, print_json
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.files.read_options import ReadOptions
    from scheduler.model.cell import Cell

EXAMPLE = "swim-scheduler bound paper --feedback-delay 4"

# Only this many digits of a delay are read. Python refuses to convert very long numbers, and no such delay is solved.
_MAX_DELAY_DIGITS = 30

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
    from scheduler.cli.bound_text import print_bound
    from scheduler.files.error_context import naming

    cell, file_keys = open_cell(file, options)
    emulator_keys = (file_keys or {}).get("emulator", {})
    feedback_delay = _parse_delay(delay, cell.slot_duration)
    uplink_share = _uplink_share(str(emulator_keys.get("tdd", "")))
    with naming(file):
        cell = cell.scaled(scale)
        result = _bound_json(cell, feedback_delay, uplink_share)
    if result["feedback_delay"] < feedback_delay:
        _log.warning(
            "A delay of %d slots is too large to solve for this cell. This is the bound for %d, which still holds.",
            feedback_delay,
            result["feedback_delay"],
        )
    if emulator_keys:
        _log.warning(
            "%s: its [emulator] table (%s) is not allowed for, except as stated; swim-emulator run plays it",
            file,
            ", ".join(emulator_keys),
        )
    if as_json:
        print_json(result)
    else:
        print_bound(cell, result)


def _parse_delay(text: str, slot_duration: float | None) -> int:
    """The value of --feedback-delay in slots."""
    from scheduler.files.error_context import at
    from scheduler.model.durations import in_slots

    with at("--feedback-delay"):
        digits = str(in_slots(text, slot_duration, whole=True)).strip()
        if not digits.isdecimal():
            raise InputError(f"{text!r:.60} is not a number of slots from 0, or a time such as 2ms")
        return int(digits[:_MAX_DELAY_DIGITS])


def _uplink_share(tdd: str) -> float:
    """The share of uplink slots in a TDD pattern such as "DDDSU". It is 1 if the pattern has none, or is empty."""
    pattern = tdd.lower()
    return pattern.count("u") / len(pattern) if "u" in pattern else 1.0


def _bound_json(cell: "Cell", feedback_delay: int, uplink_share: float) -> dict[str, Any]:
    """What `--json` prints. Only `bound_with_tdd` and the figures of the limits allow for `uplink_share`."""
    from scheduler.solver.sizing import check_limits, size_cell, total_bound

    sizing = size_cell(cell, feedback_delay)
    limits = check_limits(cell, uplink_share)
    total_age = sizing.bound.total_age
    solved_delay = sizing.bound.delay
    return {
        "bound": total_age,
        "feedback_delay": solved_delay,
        "bound_without_delay": total_bound(cell) if solved_delay else total_age,
        "bound_with_tdd": total_bound(cell, solved_delay, uplink_share) if uplink_share < 1 else None,
        "slot_duration": cell.slot_duration,
        "dual_costs": sizing.bound.dual_costs.tolist(),
        "channel_types": [
            {"name": each.name, "count": each.count, "gain": gain}
            for each, gain in zip(cell.channel_types, sizing.gains.tolist(), strict=True)
        ],
        "limit_load": limits.load,
        "groups": [
            {
                "name": group.name,
                "sources": len(group.source_ids),
                "mean_age": float(sizing.ages[position]),
                "shares": sizing.shares[position].tolist(),
                "age_limit": group.age_limit,
                "limit_share": group.limit_share if group.age_limit else None,
                "least_above_limit": float(limits.least_shares[position]),
                "limit_reason": limits.reasons[position],
            }
            for position, group in enumerate(cell.groups)
        ],
    }
