"""`swim-scheduler status`. The server's answer becomes the JSON, and the tables are made from that."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.cli import remote, status_limits
from scheduler.cli.terminal import AsJson, print_json, print_table, shown
from scheduler.errors import InputError, ServiceError
from scheduler.model import size_limits
from scheduler.rpc.connection import DEFAULT_ADDRESS

if TYPE_CHECKING:
    from scheduler.client.calls import Client

EXAMPLE = "swim-scheduler status hall-3 --watch --target 127.0.0.1:50051"

Json = dict[str, Any]

_WATCH_SECONDS = 1.0
_CLEAR_SCREEN = "\x1b[H\x1b[2J"
_DETAILS = ("groups", "channel_types", "stalest", "source_limits")
_REASONS = {
    "waiting": "waiting its turn",
    "bad_link": "a bad link",
    "nothing_to_send": "nothing to send",
    "dead": "dead",
    "overdue": "overdue: no new sample",
}


@remote.with_access
def status(
    *,
    cell: Annotated[str | None, typer.Argument(metavar="[CELL]", help="Show this cell in detail.")] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Show it anew each second, until Ctrl-C.")] = False,
    stalest: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="List CELL's N stalest sources.")] = 10,
    check: Annotated[bool, typer.Option("--check", help="Exit 3 if an age limit fails.")] = False,
    target: remote.Target = DEFAULT_ADDRESS,
    access: remote.Access,
    as_json: AsJson = False,
) -> None:
    """Show what a running scheduler is doing: its cells, or one cell's groups, channel types and stalest sources."""
    name = "" if cell is None else remote.checked_name(cell)
    if check and watch:
        raise InputError("--check looks once and exits, so it cannot go with --watch")
    show = print_json if as_json else _print_cell if name else _print_cells
    # Listing every source of a large cell takes the server about a second, which is too long to repeat.
    worst = size_limits.SOURCES if as_json and not watch else status_limits.SHOWN_SOURCES
    with access.connect(target) as client:
        fetch = functools.partial(_fetch, client, name, stalest, worst)
        if watch:
            with contextlib.suppress(KeyboardInterrupt):
                _watch(fetch, show, clear=sys.stdout.isatty() and not as_json)
            return
        result = fetch()
    show(result)
    if check:
        status_limits.check_limits(result["cells"])


def _watch(fetch: Callable[[], Json], show: Callable[[Json], None], clear: bool) -> None:
    """A server that restarts, or a cell that is yet to be created, is worth waiting for. A wrong token is not."""
    while True:
        result: Json | ServiceError
        try:
            result = fetch()
        except ServiceError as error:
            if error.status not in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "NOT_FOUND"):
                raise
            result = error
        print(_CLEAR_SCREEN * clear, end="", flush=True)
        if isinstance(result, ServiceError):
            print(f"waiting: {result}", file=sys.stderr)
        else:
            show(result)
        sys.stdout.flush()
        time.sleep(_WATCH_SECONDS)


def _fetch(client: "Client", name: str, stalest: int, worst: int) -> Json:
    try:
        result = _plain(client.status(name, stalest=stalest, worst=worst))
    except ServiceError as error:
        if error.status == "UNIMPLEMENTED":
            raise ServiceError(error.status, "this server is too old to give its status; use its metrics") from None
        raise
    for cell in result["cells"]:
        total, bound, duration = cell["total_age"], cell["bound"], cell["slot_duration"]
        cell["connected"] = bool(cell["transport"])
        # An older server knows of no periods.
        cell["sampling_bound"] = max(cell["sampling_bound"], bound)
        cell["gap"] = total / bound - 1 if total and bound else None
        cell["sampling_gap"] = total / cell["sampling_bound"] - 1 if total and bound else None
        for record in (cell, *cell["groups"], *cell["stalest"]):
            for key in [key for key in ("mean_age", "max_age", "age", "age_limit") if key in record]:
                record[f"{key}_seconds"] = None if None in (record[key], duration) else record[key] * duration
        for key in () if name else _DETAILS:
            del cell[key]
    return result


def _plain(message: Any) -> Json:
    """Protobuf's own JSON leaves absent fields out, and turns 64-bit numbers into text."""
    result: Json = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.message_type:
            value = [_plain(each) for each in value]
        elif field.enum_type:
            known = value and field.enum_type.values_by_number.get(value)
            # Each value's name starts with the two words of its enum's.
            value = known.name.split("_", 2)[2].lower() if known else None
        elif field.has_presence and not message.HasField(field.name):
            value = None
        result[field.name] = value
    return result


def _print_cells(result: Json) -> None:
    if not result["cells"]:
        return print(f"The scheduler has been up for {_span(result['uptime_seconds'])}, and has no cells.")
    print_table(
        ("cell", "gateway", "sources", "dead", "overdue", "slots/s", "late", "mean age", "gap", "limits"),
        (
            (
                cell["name"],
                cell["transport"] or "none",
                f"{cell['sources']:,}",
                f"{cell['dead_sources']:,}",
                f"{cell['overdue_sources']:,}",
                f"{cell['slots_per_second']:,.0f}",
                shown(cell["late_share"], ".1%"),
                _span(cell["mean_age_seconds"]) if cell["mean_age_seconds"] else shown(cell["mean_age"], ",.1f"),
                shown(cell["sampling_gap"], ".1%"),
                status_limits.in_brief(cell),
            )
            for cell in result["cells"]
        ),
        f"Up for {_span(result['uptime_seconds'])}. Rates and gaps are those of the last few seconds.",
    )
    if failed := [cell for cell in result["cells"] if cell["failed_channel_types"]]:
        print_table(("cell", "failed channel types"), ((c["name"], f"{c['failed_channel_types']:,}") for c in failed))


def _print_cell(result: Json) -> None:
    (cell,) = result["cells"]
    last = "none" if cell["last_slot"] is None else f"{cell['last_slot']}, {_span(cell['idle_seconds'] or 0)} ago"
    total, bound = shown(cell["total_age"], ",.1f"), shown(cell["sampling_bound"] or None, ",.1f")
    print_table(
        None,
        (
            ("Gateway", f"{cell['transport']}, {cell['peer']}" if cell["connected"] else "none"),
            ("Policy", cell["policy"]),
            (
                "Sources",
                "{sources:,}, of which {dead_sources:,} dead and {overdue_sources:,} overdue".format(**cell),
            ),
            ("Slots", f"{cell['slots_per_second']:,.0f} a second; {cell['slots']:,} in all"),
            ("Last slot", last),
            ("Late slots", f"{shown(cell['late_share'], '.1%')} now; {cell['late_slots']:,} in all"),
            ("Rejected reports", f"{cell['rejected_reports']:,}"),
            ("Total age", f"{total}; the bound is {bound}, and the gap {shown(cell['sampling_gap'], '.1%')}"),
            ("Age in slots", f"mean {_age(cell, 'mean_age')}, greatest {_age(cell, 'max_age', ',.0f')}"),
        ),
        f"Cell {cell['name']}",
    )
    print_table(
        ("group", "weight", "living sources", "mean age in slots"),
        (
            (group["name"], f"{group['weight']:g}", f"{group['living_sources']:,}", _age(group, "mean_age"))
            for group in cell["groups"]
        ),
    )
    status_limits.print_limits(cell, lambda group: _age(group, "age_limit", "g"))
    print_table(
        ("channel type", "instances", "dual cost", "used", "ACK", "not sent", "state"),
        (
            (
                each["name"],
                f"{each['count']:,}",
                f"{each['dual_cost']:,.2f}",
                *(shown(each[key], ".1%") for key in ("used_share", "ack_share", "not_sent_share")),
                _type_state(each),
            )
            for each in cell["channel_types"]
        ),
    )
    print_table(
        ("stalest source", "group", "age in slots", "why"),
        (
            (str(each["source_id"]), each["group"], _age(each, "age", ","), _REASONS.get(each["reason"], "-"))
            for each in cell["stalest"]
        ),
    )


def _type_state(channel_type: Json) -> str:
    if channel_type["withheld"]:
        return "unknown to the gateway"
    if channel_type["failed"]:
        return "failed"
    failures = channel_type["failures"]
    return f"back after {failures:,} failure{'s' * (failures > 1)}" if failures else "-"


def _age(record: Json, key: str, style: str = ",.1f") -> str:
    seconds = record[f"{key}_seconds"]
    return shown(record[key], style) + ("" if seconds is None else f" ({_span(seconds)})")


def _span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{1000 * seconds:,.1f} ms"
