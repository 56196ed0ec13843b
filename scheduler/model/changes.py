"""Two definitions of one cell: whether one may follow the other, and how they differ."""

import shlex
from collections.abc import Iterator
from typing import Any, NamedTuple

from scheduler.errors import InputError
from scheduler.model.cell import Cell, Group, Model

_LISTS = ("channel_types", "groups", "source_ids")


class Difference(NamedTuple):
    """An entry that was added has no `old`, and one that was removed no `new`. Its value is its name."""

    part: str  # "cell", "channel_type" or "group"
    name: str
    key: str | None  # None if the whole entry was added or removed
    old: Any
    new: Any


def type_names(cell: Cell) -> list[str]:
    return [each.name for each in cell.channel_types]


def group_names(cell: Cell) -> list[str]:
    return [each.name for each in cell.groups]


def check_channel_types(old: Cell, new: Cell, before_deleting: str = "") -> None:
    names = type_names(old)
    if type_names(new)[: len(names)] != names:
        raise InputError(
            f"the channel types must stay {names}, since grants in flight name them by position. Add new ones at the "
            "end, and set a count to 0 to retire one; or, to forget what the cell has learned, "
            f"{before_deleting}run `swim-scheduler delete {shlex.quote(old.name)}` and create it again"
        )


def keeps_link(old: Group, new: Group) -> bool:
    """Whether what was learned of the group still holds, on the types that it had."""
    return (old.success, old.learn) == (new.success and new.success[: len(old.success or ())], new.learn)


def with_later_types(cell: Cell, present: Cell) -> Cell:
    """If `cell` only lacks the last channel types of `present`, the cell with them. Else as it is."""
    known, lacking = len(cell.channel_types), len(present.channel_types) - len(cell.channel_types)
    if lacking <= 0 or type_names(present)[:known] != type_names(cell):
        return cell
    later = {group.name: group.success[known:] for group in present.groups if group.success}
    groups = [
        dict(group) | {"success": group.success and group.success + later.get(group.name, (0.0,) * lacking)}
        for group in cell.groups
    ]
    return cell.replace(
        channel_types=cell.channel_types + present.channel_types[known:],
        groups=groups,
        initial_costs=cell.initial_costs and cell.initial_costs + (0.0,) * lacking,
    )


def differences(old: Cell, new: Cell) -> Iterator[Difference]:
    """Apart from the sources."""
    yield from _changed_keys("cell", new.name, old, new)
    for part, olds, news in (("channel_type", old.channel_types, new.channel_types), ("group", old.groups, new.groups)):
        before, after = ({each.name: each for each in entries} for entries in (olds, news))
        for name in before | after:
            if name in before and name in after:
                yield from _changed_keys(part, name, before[name], after[name])
            else:
                yield Difference(part, name, None, name if name in before else None, name if name in after else None)
        if [name for name in before if name in after] != [name for name in after if name in before]:
            yield Difference("cell", new.name, f"{part}s", list(before), list(after))


def _changed_keys(part: str, name: str, old: Model, new: Model) -> Iterator[Difference]:
    for key, value in new:
        if key not in _LISTS and value != getattr(old, key):
            yield Difference(part, name, key, getattr(old, key), value)
