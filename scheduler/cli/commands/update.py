"""`swim-scheduler update`: applies a cell file to a running scheduler.

It fetches the served cell, refuses changes that the user probably did not intend, and then makes one call to change it.
"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from scheduler.cli import remote
from scheduler.cli.arguments import CellFile, open_cell, with_read_options
from scheduler.cli.terminal import AsJson, print_json, visible
from scheduler.errors import InputError, ServiceError
from scheduler.rpc.connection import DEFAULT_ADDRESS

if TYPE_CHECKING:
    from scheduler.client.calls import Client
    from scheduler.files.read_options import ReadOptions
    from scheduler.model.cell import Cell

EXAMPLE = "swim-scheduler update cell.toml --target 127.0.0.1:50051"

Json = dict[str, Any]

# The most changes that the text lists. A survey can change thousands of groups.
_MAX_LISTED_CHANGES = 40


@remote.with_access
@with_read_options
def update(
    *,
    file: CellFile,
    name: Annotated[
        str | None, typer.Option("--cell", metavar="NAME", help="The cell's name, in place of the file's.")
    ] = None,
    replace_sources: Annotated[
        bool, typer.Option("--replace-sources", help="Give the cell just the file's sources; all others leave.")
    ] = False,
    create: Annotated[bool, typer.Option("--create", help="Create the cell if the server does not have it.")] = False,
    options: "ReadOptions",
    target: remote.Target = DEFAULT_ADDRESS,
    access: remote.Access,
    as_json: AsJson = False,
) -> None:
    """Apply a cell file to a running scheduler. The cell keeps its sources and what it has learned."""
    from scheduler.files.read_options import counts_by_type

    cell, file_keys = open_cell(file, options)
    counted_types = counts_by_type(cell, options.counts)
    # A survey states no counts, so each of its types has one instance unless --count says otherwise.
    is_survey = file_keys is None
    uncounted_types = [each.name for each in cell.channel_types if is_survey and each.name not in counted_types]
    if name is not None:
        cell = cell.replace(name=remote.checked_name(name))
    with access.connect(target) as client:
        result = _apply(client, cell, uncounted_types, replace_sources, create)
    if as_json:
        print_json(result)
    else:
        _print_result(result)


def _apply(client: "Client", cell: "Cell", uncounted_types: list[str], replace_sources: bool, create: bool) -> Json:
    """Create the cell on the server, or update it if it differs. Returns what `--json` prints."""
    from scheduler.model.changes import check_channel_types, differences

    served = _served_cell(client, cell.name, create)
    members_before = _group_by_source(served) if served else {}
    members_in_file = _group_by_source(cell)
    members_after = members_in_file if replace_sources or served is None else members_before
    changes = [each._asdict() for each in differences(served or cell, cell)]
    connected = False
    updated = False
    if served is None:
        client.create_cell(cell)
    else:
        connected = _has_gateway(client, cell.name)
        check_channel_types(served, cell)
        _check_counts(served, uncounted_types)
        _check_groups(served, cell, replace_sources, connected)
        updated = bool(changes) or members_after != members_before
        if updated:
            client.update_cell(cell, keep_sources=not replace_sources)
    staying = members_before.keys() & members_after.keys()
    moved = [source for source in staying if members_before[source] != members_after[source]]
    return {
        "cell": cell.name,
        "created": served is None,
        "updated": updated,
        "connected": connected,
        "changes": changes,
        "sources": len(members_after),
        "joined_sources": len(members_after) - len(staying),
        "left_sources": len(members_before) - len(staying),
        "moved_sources": len(moved),
        "sources_as_in_file": members_after == members_in_file,
    }


def _served_cell(client: "Client", name: str, create: bool) -> "Cell | None":
    """The server's cell of that name. If it has none, this returns None with `create`, and raises without it."""
    from scheduler.model.validation import suggestion

    try:
        return client.get_cell(name)
    except ServiceError as error:
        if error.status != "NOT_FOUND":
            raise
    if create:
        return None
    names = client.list_cells()
    alternative = f", or name another with --cell: {suggestion(name, names)}" if names else ""
    raise ServiceError("NOT_FOUND", f"the scheduler serves no cell {name!r}; give --create to create it{alternative}")


def _has_gateway(client: "Client", name: str) -> bool:
    """Whether a gateway has a stream to the cell."""
    try:
        return bool(client.status(name, stalest=1).cells[0].transport)
    except ServiceError as error:
        if error.status != "UNIMPLEMENTED":
            raise
        # An older server has no status call. Assuming a gateway is safe, because the checks are then stricter.
        return True


def _check_counts(served: "Cell", uncounted_types: list[str]) -> None:
    """Refuse to cut a channel type to one instance only because --count was left out."""
    for each in served.channel_types:
        if each.name in uncounted_types and each.count > 1:
            raise InputError(
                f"the survey would cut channel type {each.name!r} from {each.count:,} instances to 1; "
                f"give --count {each.name}={each.count}, or the number that you want"
            )


def _check_groups(served: "Cell", new: "Cell", replace_sources: bool, connected: bool) -> None:
    """Refuse to reorder the groups under a connected gateway, or to drop a group's sources without being asked."""
    from scheduler.model.changes import group_names

    new_names = group_names(new)
    if connected and new_names[: len(served.groups)] != group_names(served):
        raise InputError(
            f"cell {served.name!r} has a gateway, whose reports name groups by position; "
            "keep the groups' names and order and add new ones at the end, or stop the gateway first"
        )
    if replace_sources:
        return
    for group in served.groups:
        if group.source_ids and group.name not in new_names:
            raise InputError(
                f"the file has no group {group.name!r}, whose sources would leave the cell; "
                "keep the group, or give --replace-sources"
            )


def _group_by_source(cell: "Cell") -> dict[int, str]:
    """The name of each source's group, by source id."""
    return {source: group.name for group in cell.groups for source in group.source_ids}


def _print_result(result: Json) -> None:
    name = result["cell"]
    changes = result["changes"]
    if result["created"]:
        print(f"Created cell {name!r}.")
        return
    print(f"Updated cell {name!r}:" if result["updated"] else f"Cell {name!r} has this definition already.")
    for change in changes[:_MAX_LISTED_CHANGES]:
        print(f"  {visible(_change_text(**change))}")
    if len(changes) > _MAX_LISTED_CHANGES:
        print(f"  and {len(changes) - _MAX_LISTED_CHANGES:,} more changes, which --json lists")
    counts = {verb: result[f"{verb}_sources"] for verb in ("joined", "left", "moved")}
    moves = [f"{count:,} {verb}" for verb, count in counts.items() if count]
    if moves:
        print(f"  sources: {', '.join(moves)}")
    if not result["sources_as_in_file"]:
        print("It keeps its own sources, which differ from the file's; --replace-sources takes the file's.")
    if result["connected"] and result["updated"]:
        print("Change its gateway's definition too: a gateway restores its own when it reconnects.")
        adds_channel_type = any(change["part"] == "channel_type" and change["key"] is None for change in changes)
        if adds_channel_type:
            print("A new channel type is not granted until the gateway has heard of it.")


def _change_text(part: str, name: str, key: str | None, old: Any, new: Any) -> str:
    """One change as a line, such as "group 'arms': weight 1 -> 4". Without a `key`, the part was added or removed."""
    subject = f"{part.replace('_', ' ')} {name!r}"
    if key is None:
        action = "added" if old is None else "removed"
        return f"{subject}: {action}"
    change = f"{key} {_value_text(old)} -> {_value_text(new)}"
    return change if part == "cell" else f"{subject}: {change}"


def _value_text(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value_text, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
