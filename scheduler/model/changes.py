"""Compares two definitions of one cell: whether an update from one to the other is allowed, and how they differ."""

import shlex
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from scheduler.errors import InputError
from scheduler.model.cell import Cell, ChannelType, Group
from scheduler.model.validation import Model

# These fields are not compared as plain values.
_LIST_FIELDS = ("channel_types", "groups", "source_ids")


class Difference(NamedTuple):
    """One field that differs between two definitions, or one channel type or group that only one of them has.

    For an added entry, `old` is None and `new` is its name. For a removed entry it is the other way round.
    """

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
    """Raise InputError unless `new` begins with the channel types of `old`, with the same names in the same order.

    The message advises deleting the cell. `before_deleting` is any step that the user must take first.
    """
    names = type_names(old)
    if type_names(new)[: len(names)] != names:
        raise InputError(
            f"the channel types must stay {names}, since grants in flight name them by position. Add new ones at the "
            "end, and set a count to 0 to retire one; or, to forget what the cell has learned, "
            f"{before_deleting}run `swim-scheduler delete {shlex.quote(old.name)}` and create it again"
        )


def keeps_link_estimates(old: Group, new: Group) -> bool:
    """Whether a group keeps its link estimates in an update: `learn`, and `success` on the old types, are unchanged."""
    if old.learn != new.learn:
        return False
    if old.success is None or new.success is None:
        return old.success is None and new.success is None
    return new.success[: len(old.success)] == old.success


def with_later_types(cell: Cell, present: Cell) -> Cell:
    """`cell` with the last channel types of `present` appended, if it lacks just those. Otherwise `cell` unchanged.

    This completes the definition of a gateway that does not know of types added since. On those types a group keeps its
    success probabilities from `present`, or gets 0 if it has none there. Their initial costs are 0.
    """
    known_count = len(cell.channel_types)
    missing_count = len(present.channel_types) - known_count
    if missing_count <= 0 or type_names(present)[:known_count] != type_names(cell):
        return cell
    zeros = (0.0,) * missing_count
    later_success = {group.name: group.success[known_count:] for group in present.groups if group.success}
    groups = []
    for group in cell.groups:
        fields = dict(group)
        if group.success:
            fields["success"] = group.success + later_success.get(group.name, zeros)
        groups.append(fields)
    return cell.replace(
        channel_types=cell.channel_types + present.channel_types[known_count:],
        groups=groups,
        initial_costs=None if cell.initial_costs is None else cell.initial_costs + zeros,
    )


def differences(old: Cell, new: Cell) -> Iterator[Difference]:
    """Every difference between two definitions, apart from their sources."""
    yield from _changed_keys("cell", new.name, old, new)
    yield from _changed_entries("channel_type", new.name, old.channel_types, new.channel_types)
    yield from _changed_entries("group", new.name, old.groups, new.groups)


def _changed_entries(
    part: str, cell_name: str, old: Sequence[ChannelType | Group], new: Sequence[ChannelType | Group]
) -> Iterator[Difference]:
    """The differences between two lists of channel types or of groups, whose entries are matched by name.

    If the entries that both lists have are in another order, that is one more difference, of the cell itself.
    """
    before = {entry.name: entry for entry in old}
    after = {entry.name: entry for entry in new}
    for name in before | after:
        if name not in after:
            yield Difference(part, name, None, name, None)
        elif name not in before:
            yield Difference(part, name, None, None, name)
        else:
            yield from _changed_keys(part, name, before[name], after[name])
    old_order = [name for name in before if name in after]
    new_order = [name for name in after if name in before]
    if old_order != new_order:
        yield Difference("cell", cell_name, f"{part}s", list(before), list(after))


def _changed_keys(part: str, name: str, old: Model, new: Model) -> Iterator[Difference]:
    """The plain fields that differ between two versions of one cell, channel type or group."""
    for key, value in new:
        if key not in _LIST_FIELDS and value != getattr(old, key):
            yield Difference(part, name, key, getattr(old, key), value)
