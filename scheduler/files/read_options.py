"""The options for reading a cell's file: which channels to use, how many of each, and the length of a slot."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from scheduler.errors import InputError
from scheduler.files.error_context import at, quote
from scheduler.model.cell import Cell
from scheduler.model.validation import suggestion


@dataclass(frozen=True)
class ReadOptions:
    """What the options `--channels`, `--slot-duration` and `--count` give. They overrule the file."""

    channels: Sequence[str] | None = None  # the channels of a survey to use, in this order
    slot_duration: float | None = None  # in seconds
    counts: Mapping[str, int] = field(default_factory=dict)  # instances, by the name of their channel type


def parse_counts(texts: Iterable[str]) -> dict[str, int]:
    """The instances of each channel type, from the values of `--count NAME=N`."""
    counts: dict[str, int] = {}
    for text in texts:
        found = re.fullmatch(r"\s*(\S.*?)\s*=\s*([0-9]{1,18})\s*", text)
        if not found:
            raise InputError(f"--count: cannot read {quote(text)}; write a channel type and a whole number, as band=4")
        name, count = found.groups()
        if name in counts:
            raise InputError(f"--count: {quote(name)} is given twice; keep one")
        counts[name] = int(count)
    return counts


def counts_by_type(cell: Cell, counts: Mapping[str, int]) -> dict[str, int]:
    """`counts` with its keys spelt as the cell spells them. Letter case is ignored unless that is ambiguous."""
    names = [each.name for each in cell.channel_types]
    resolved: dict[str, int] = {}
    for typed, count in counts.items():
        matches = [typed] if typed in names else [name for name in names if name.lower() == typed.lower()]
        if len(matches) != 1:
            raise InputError(f"--count: no one channel type is named {quote(typed)}; {suggestion(typed, names)}")
        if matches[0] in resolved:
            raise InputError(f"--count: {quote(matches[0])} is given twice; keep one")
        resolved[matches[0]] = count
    return resolved


def with_counts(cell: Cell, counts: Mapping[str, int]) -> Cell:
    """The cell with these numbers of instances. The types that are not named keep theirs."""
    if not counts:
        return cell
    resolved = counts_by_type(cell, counts)
    types = [{"name": each.name, "count": resolved.get(each.name, each.count)} for each in cell.channel_types]
    with at("--count"):
        return cell.replace(channel_types=types)
