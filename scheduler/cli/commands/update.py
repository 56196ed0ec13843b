"""`swim-scheduler update`. It reads the cell, refuses what would surprise, and then makes one call that changes it."""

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

_MOST_LINES = 40  # of changes; a survey can change thousands of groups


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

    cell, written = open_cell(file, options)
    # A survey states no counts, so its types have one instance unless the command line says otherwise.
    stated = counts_by_type(cell, options.counts)
    uncounted = [each.name for each in cell.channel_types if written is None and each.name not in stated]
    if name is not None:
        cell = cell.replace(name=remote.checked_name(name))
    with access.connect(target) as client:
        result = _apply(client, cell, uncounted, replace_sources, create)
    (print_json if as_json else _print)(result)


def _apply(client: "Client", cell: "Cell", uncounted: list[str], replace_sources: bool, create: bool) -> Json:
    from scheduler.model.changes import check_channel_types, differences

    old = _present(client, cell.name, create)
    before, listed, connected = _members(old) if old else {}, _members(cell), False
    changes = [each._asdict() for each in differences(old or cell, cell)]
    after = listed if replace_sources or old is None else before
    if old is None:
        client.create_cell(cell)
    else:
        connected = _is_connected(client, cell.name)
        check_channel_types(old, cell)
        _check_counts(old, uncounted)
        _check_groups(old, cell, replace_sources, connected)
        if changes or after != before:
            client.update_cell(cell, keep_sources=not replace_sources)
    return {
        "cell": cell.name,
        "created": old is None,
        "updated": old is not None and bool(changes or after != before),
        "connected": connected,
        "changes": changes,
        "sources": len(after),
        "joined_sources": len(after.keys() - before.keys()),
        "left_sources": len(before.keys() - after.keys()),
        "moved_sources": sum(before.get(source, group) != group for source, group in after.items()),
        "sources_as_in_file": after == listed,
    }


def _present(client: "Client", name: str, create: bool) -> "Cell | None":
    from scheduler.model.cell import suggestion

    try:
        return client.get_cell(name)
    except ServiceError as error:
        if error.status != "NOT_FOUND":
            raise
    if create:
        return None
    names = client.list_cells()
    other = f", or name another with --cell: {suggestion(name, names)}" if names else ""
    raise ServiceError("NOT_FOUND", f"the scheduler serves no cell {name!r}; give --create to create it{other}")


def _is_connected(client: "Client", name: str) -> bool:
    try:
        return bool(client.status(name, stalest=1).cells[0].transport)
    except ServiceError as error:
        # An older server cannot say, so the careful answer stands.
        if error.status != "UNIMPLEMENTED":
            raise
        return True


def _check_counts(old: "Cell", uncounted: list[str]) -> None:
    """A forgotten --count must not take a running cell's channels away."""
    for each in old.channel_types:
        if each.name in uncounted and each.count > 1:
            raise InputError(
                f"the survey would cut channel type {each.name!r} from {each.count:,} instances to 1; "
                f"give --count {each.name}={each.count}, or the number that you want"
            )


def _check_groups(old: "Cell", new: "Cell", replace_sources: bool, connected: bool) -> None:
    from scheduler.model.changes import group_names

    names = group_names(new)
    if connected and names[: len(old.groups)] != group_names(old):
        raise InputError(
            f"cell {old.name!r} has a gateway, whose reports name groups by position; "
            "keep the groups' names and order and add new ones at the end, or stop the gateway first"
        )
    for group in () if replace_sources else old.groups:
        if group.source_ids and group.name not in names:
            raise InputError(
                f"the file has no group {group.name!r}, whose sources would leave the cell; "
                "keep the group, or give --replace-sources"
            )


def _members(cell: "Cell") -> dict[int, str]:
    return {source: group.name for group in cell.groups for source in group.source_ids}


def _print(result: Json) -> None:
    name, changes = result["cell"], result["changes"]
    if result["created"]:
        return print(f"Created cell {name!r}.")
    print(f"Updated cell {name!r}:" if result["updated"] else f"Cell {name!r} has this definition already.")
    for change in changes[:_MOST_LINES]:
        print(f"  {visible(_described(**change))}")
    if len(changes) > _MOST_LINES:
        print(f"  and {len(changes) - _MOST_LINES:,} more changes, which --json lists")
    if moves := [f"{count:,} {verb}" for verb in ("joined", "left", "moved") if (count := result[f"{verb}_sources"])]:
        print(f"  sources: {', '.join(moves)}")
    if not result["sources_as_in_file"]:
        print("It keeps its own sources, which differ from the file's; --replace-sources takes the file's.")
    if result["connected"] and result["updated"]:
        print("Change its gateway's definition too: a gateway restores its own when it reconnects.")
        if any(change["part"] == "channel_type" and change["key"] is None for change in changes):
            print("A new channel type is not granted until the gateway has heard of it.")


def _described(part: str, name: str, key: str | None, old: Any, new: Any) -> str:
    place = f"{part.replace('_', ' ')} {name!r}"
    if key is None:
        return f"{place}: {'added' if old is None else 'removed'}"
    return f"{key if part == 'cell' else f'{place}: {key}'} {_shown(old)} -> {_shown(new)}"


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:g}" if isinstance(value, float) else "none" if value is None else str(value)
