"""`swim-scheduler status`: fetches a server's status and converts it to JSON. `status_text.py` makes the tables."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.cli import remote, status_limits, status_text
from scheduler.cli.terminal import AsJson, print_json
from scheduler.errors import InputError, ServiceError
from scheduler.model import size_limits
from scheduler.rpc.connection import DEFAULT_ADDRESS

if TYPE_CHECKING:
    from scheduler.client.calls import Client

EXAMPLE = "swim-scheduler status hall-3 --watch --target 127.0.0.1:50051"

Json = dict[str, Any]

# The pause between two displays of --watch.
_WATCH_SECONDS = 1.0
_CLEAR_SCREEN = "\x1b[H\x1b[2J"
# These gRPC statuses mean that the server is restarting or that the cell does not exist yet, so --watch waits.
_TRANSIENT_STATUSES = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "NOT_FOUND")
# The server fills these lists only for a cell that is asked for by name.
_DETAIL_KEYS = ("groups", "channel_types", "stalest", "source_limits")
# These values are in slots. The JSON also gives each in seconds.
_AGE_KEYS = ("mean_age", "max_age", "age", "age_limit")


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
    show: Callable[[Json], None]
    if as_json:
        show = print_json
    elif name:
        show = status_text.print_one_cell
    else:
        show = status_text.print_all_cells
    # Listing every source of a large cell takes the server about a second, which is too long for --watch to repeat.
    worst = size_limits.SOURCES if as_json and not watch else status_limits.SHOWN_SOURCES
    with access.connect(target) as client:
        fetch = functools.partial(_fetch_status, client, name, stalest, worst)
        if watch:
            with contextlib.suppress(KeyboardInterrupt):
                _watch(fetch, show, clear_screen=sys.stdout.isatty() and not as_json)
            return
        result = fetch()
    show(result)
    if check:
        status_limits.exit_if_a_limit_fails(result["cells"])


def _watch(fetch: Callable[[], Json], show: Callable[[Json], None], clear_screen: bool) -> None:
    """Fetch and show the status for ever. A transient error is shown, and any other, such as a bad token, is raised."""
    while True:
        result: Json | ServiceError
        try:
            result = fetch()
        except ServiceError as error:
            if error.status not in _TRANSIENT_STATUSES:
                raise
            result = error
        if clear_screen:
            print(_CLEAR_SCREEN, end="", flush=True)
        if isinstance(result, ServiceError):
            print(f"waiting: {result}", file=sys.stderr)
        else:
            show(result)
        sys.stdout.flush()
        time.sleep(_WATCH_SECONDS)


def _fetch_status(client: "Client", name: str, stalest: int, worst: int) -> Json:
    """The command's JSON for the cell `name`, or for all cells if `name` is empty.

    `stalest` and `worst` are how many of the stalest sources, and of the worst ones with an age limit, it lists.
    """
    try:
        result = _message_to_json(client.status(name, stalest=stalest, worst=worst))
    except ServiceError as error:
        if error.status == "UNIMPLEMENTED":
            raise ServiceError(error.status, "this server is too old to give its status; use its metrics") from None
        raise
    for cell in result["cells"]:
        cell["connected"] = bool(cell["transport"])
        _add_gaps(cell)
        _add_ages_in_seconds(cell)
        if not name:
            for key in _DETAIL_KEYS:
                del cell[key]
    return result


def _add_gaps(cell: Json) -> None:
    """Add how far the total age is above each bound, as a share of that bound."""
    total_age = cell["total_age"]
    bound = cell["bound"]
    # An older server sends no sampling bound, which then reads as 0.
    cell["sampling_bound"] = max(cell["sampling_bound"], bound)
    if total_age and bound:
        cell["gap"] = total_age / bound - 1
        cell["sampling_gap"] = total_age / cell["sampling_bound"] - 1
    else:
        cell["gap"] = None
        cell["sampling_gap"] = None


def _add_ages_in_seconds(cell: Json) -> None:
    """Add a key `..._seconds` for each age of the cell, of its groups and of its stalest sources."""
    slot_duration = cell["slot_duration"]
    for record in (cell, *cell["groups"], *cell["stalest"]):
        for key in _AGE_KEYS:
            if key in record:
                is_known = record[key] is not None and slot_duration is not None
                record[f"{key}_seconds"] = record[key] * slot_duration if is_known else None


def _message_to_json(message: Any) -> Json:
    """Convert a status message, with None for an absent field. All of its fields that hold messages are repeated.

    Protobuf's own conversion is not used, because it leaves absent fields out and turns 64-bit numbers into text.
    """
    result: Json = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.message_type:
            value = [_message_to_json(each) for each in value]
        elif field.enum_type:
            value = _enum_word(field.enum_type, value)
        elif field.has_presence and not message.HasField(field.name):
            value = None
        result[field.name] = value
    return result


def _enum_word(enum_type: Any, number: int) -> str | None:
    """A value such as LIMIT_REASON_BAD_LINK as "bad_link". It is None for 0, and for a value of a later release."""
    if number == 0 or number not in enum_type.values_by_number:
        return None
    name: str = enum_type.values_by_number[number].name
    # Each value's name starts with the two words of its enum's name.
    return name.split("_", 2)[2].lower()
