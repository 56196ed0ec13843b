"""Reads a site survey, a table of each source's success probability on each channel, as a `Cell`.

A survey is *wide*, with a row for each source and a column for each channel, or has a row for each *link*, which is
one source on one channel. Either may also state each source's requirements, which requirements.py reads.
survey_columns.py reads the header. In this module, lower-case `cells` are the values of a row, as in a spreadsheet.
"""

import io
import itertools
import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scheduler.errors import InputError, LimitError
from scheduler.files.error_context import at, quote
from scheduler.files.requirement_columns import AVAILABILITY, CLASS, LIMIT_SHARE, RequirementColumn, is_unit
from scheduler.files.requirements import Entry, means_none, requirement_fields
from scheduler.files.survey_columns import EXAMPLE, LEAVE_OUT, Columns, choose_channels, find_columns, heads_sources
from scheduler.files.text import (
    check_width,
    detect_delimiter,
    parse_grouped_number,
    parse_number,
    parse_probability,
    read_lines,
    read_rows,
)
from scheduler.model import size_limits
from scheduler.model.cell import Cell, ChannelType, Group
from scheduler.model.validation import check_limit, parse

_log = logging.getLogger(__name__)

# A row with such a name is a spreadsheet's summary, and no source.
_SUMMARY_ROWS = ("total", "sum", "average", "mean")
# The rows that are searched for the header, which may stand below some titles.
_MAX_TITLE_ROWS = 20
# The sources that one message names. It is more than a survey made by hand has, and still readable.
_MAX_NAMED_SOURCES = 100

# Each row is its line number and its cells.
_Rows = Iterator[tuple[int, list[str]]]


class _Source(NamedTuple):
    """What one row says, or all the rows of one source."""

    line: int
    name: str
    success: list[float]
    weight: str  # still as text, because only the whole file tells what 1,500 means
    decimal_marks: str  # the marks, of "." and ",", that occur in its probabilities and shares
    entries: list[Entry]  # its requirements and classes, in the order of their columns


def parse_survey(text: str, path: Path, chosen: Sequence[str] | None, slot_duration: float | None) -> Cell:
    """The cell that a survey's text describes, named after `path`, with one group for each source.

    `chosen` names the channels to use, in their order. Times with a unit need the `slot_duration`, in seconds.
    """
    if re.match(r'\s*\{\s*"', text):
        raise InputError("begins with JSON, as a K7 trace does; give a trace to swim-emulator run with --gateway")
    rows = read_rows(read_lines(io.StringIO(text)), detect_delimiter(text))
    header_line, header, rows = _find_header(rows)
    units, rows = _find_units(rows)
    with at(f"line {header_line}"):
        if _is_data(header):
            raise InputError(f"holds numbers where the names of the columns belong; add {EXAMPLE}")
        columns = find_columns(header, units, chosen)
    # The row of units may be repeated further down, with the header.
    rows = ((line, cells) for line, cells in rows if cells != units)
    body = _data_rows(rows, header, header_line, columns.source)
    if columns.channel_names is None:
        names = [header[column] for column in columns.success]
        sources = [_parse_row(line, cells, header, columns) for line, cells in _at_most(body, size_limits.GROUPS)]
    else:
        names, sources = _read_by_link(body, header, columns, chosen, path)
    if not sources:
        raise InputError(f"has no rows below the header on line {header_line}; add one for each source")
    with at(f"line {header_line}"):
        channel_types = [parse(ChannelType, {"name": name}) for name in names]
        _check_not_a_channel(header[columns.source], sources)

    _check_all_reachable(sources)
    decimal_marks = {mark for source in sources for mark in source.decimal_marks}
    groups = [
        _make_group(source, source_id, slot_duration, decimal_marks)
        for source, source_id in zip(sources, _source_ids(sources), strict=True)
    ]
    fields = {"name": path.stem, "channel_types": channel_types, "groups": groups, "slot_duration": slot_duration}
    cell = parse(Cell, fields)
    for warning in columns.warnings:
        _log.warning("%s: %s", path, warning)
    return cell


def _data_rows(rows: _Rows, header: list[str], header_line: int, source: int) -> _Rows:
    """The rows of data, padded to the header's width, without comments and repeated headers.

    `source` is the position of the sources' column. A row that is too wide, or is a summary, raises InputError.
    """
    for line, cells in rows:
        if cells == header or _is_comment(cells):
            continue
        with at(f"line {line}"):
            check_width(cells, header, header_line)
            cells += [""] * (len(header) - len(cells))
            if cells[source].lower().rstrip(":") in _SUMMARY_ROWS:
                raise InputError(f"{cells[source]!r} looks like a summary; remove or rename the row")
        yield line, cells


def _at_most(rows: _Rows, most: int) -> _Rows:
    """The rows unchanged, until one more than `most` raises LimitError. The rest of the file is then not read."""
    for count, (line, cells) in enumerate(rows):
        if count == most:
            raise LimitError(f"line {line}: a survey may have {most:,} sources; for more, group them in a cell file")
        yield line, cells


def _parse_row(line: int, cells: list[str], header: list[str], columns: Columns) -> _Source:
    """Parse one row's probabilities. The other values stay text until the file's decimal mark is known."""
    with at(f"line {line}"):
        success = [
            _parse_success(cells[column], header[column], column in columns.doubtful) for column in columns.success
        ]
    entries = [
        Entry(line, column, cells[column.position])
        for column in columns.requirements
        if not means_none(cells[column.position])
    ]
    # These values are at most 100, so a mark in them cannot group thousands.
    fractions = [cells[column] for column in columns.success]
    fractions += [entry.text for entry in entries if entry.column.key in (LIMIT_SHARE, AVAILABILITY)]
    marks = "".join(mark for mark in ".," if any(mark in text for text in fractions))
    weight = "" if columns.weight is None else cells[columns.weight]
    return _Source(line, cells[columns.source], success, weight, marks, entries)


def _read_by_link(
    rows: _Rows, header: list[str], columns: Columns, chosen: Sequence[str] | None, path: Path
) -> tuple[list[str], list[_Source]]:
    """The channels' names and the sources, of a survey that has a row for each link.

    A link without a row gets the probability 0, with one warning about `path` for all such links.
    """
    links, all_channels = _read_links(rows, header, columns, limit_channels=not chosen)
    channels = all_channels if chosen is None else choose_channels(all_channels, chosen)
    sources = [_merge_links(by_channel, channels) for by_channel in links.values()]
    missing = [(source, channel) for source in links for channel in channels if channel not in links[source]]
    if missing:
        source, channel = missing[0]
        example = f"source {quote(source)} on channel {quote(channel)}"
        _log.warning("%s: links without a row count as 0: %s, of %d in all", path, example, len(missing))
    return channels, sources


def _read_links(
    rows: _Rows, header: list[str], columns: Columns, *, limit_channels: bool
) -> tuple[dict[str, dict[str, _Source]], list[str]]:
    """The parsed rows by source and then by channel, and the channels' names in order of first appearance.

    `limit_channels` applies the limit on channel types, which does not hold if only some channels will be used.
    """
    assert columns.channel_names is not None
    links: dict[str, dict[str, _Source]] = {}
    channels: dict[str, None] = {}  # This serves as an ordered set.
    for line, cells in rows:
        # Rows are matched by their names, which one file may spell with either kind of accent, or as 11 and 11.0.
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
        row = _parse_row(line, cells, header, columns)
        channel = re.sub(r"^([0-9]+)[.,]0$", r"\1", cells[columns.channel_names])
        with at(f"line {line}"):
            if not (channel and row.name):
                raise InputError(f"names no {'source' if channel else 'channel'}; complete the row, or remove it")
            by_channel = links.setdefault(row.name, {})
            if channel in by_channel:
                link = f"source {quote(row.name)} on channel {quote(channel)}"
                raise InputError(f"{link} is also on line {by_channel[channel].line}; keep one")
            by_channel[channel] = row
            channels[channel] = None
            check_limit("sources", len(links), size_limits.GROUPS)
            if limit_channels:
                check_limit("channel types", len(channels), size_limits.CHANNEL_TYPES)
    return links, list(channels)


def _merge_links(by_channel: dict[str, _Source], channels: list[str]) -> _Source:
    """Combine one source's rows into what a wide survey's row would say, with a probability for each of `channels`."""
    rows = list(by_channel.values())
    first = rows[0]
    weights = {row.weight for row in rows if row.weight}
    if len(weights) > 1:
        raise InputError(f"line {first.line}: source {quote(first.name)} has several weights; give it one")
    return first._replace(
        success=[by_channel[channel].success[0] if channel in by_channel else 0.0 for channel in channels],
        weight=weights.pop() if weights else "",
        decimal_marks="".join(row.decimal_marks for row in rows),
        entries=_common_entries(rows),
    )


def _common_entries(rows: list[_Source]) -> list[Entry]:
    """The requirements and classes from all rows of one source. Rows that give the same column must agree."""
    entries: dict[RequirementColumn, Entry] = {}
    for row in rows:
        for entry in row.entries:
            earlier = entries.setdefault(entry.column, entry)
            if earlier.text != entry.text:
                raise InputError(
                    f"{entry.place}: source {quote(row.name)} has {quote(entry.text)} here and "
                    f"{quote(earlier.text)} on line {earlier.line}; give it one value"
                )
    return sorted(entries.values(), key=lambda entry: entry.column.position)


def _find_units(rows: _Rows) -> tuple[list[str], _Rows]:
    """Split off a row of units, if the rows begin with one. Returns its cells, or [], and the remaining rows."""
    first = next(rows, None)
    if first is None:
        return [], rows
    cells = first[1]
    has_digits = any(character.isdigit() for cell in cells for character in cell)
    # A source may be named s or h, so the first cell is no evidence. A dash stands for a quantity without a unit.
    if not has_digits and (any(map(is_unit, cells[1:])) or all(map(means_none, cells))):
        return cells, rows
    return [], itertools.chain([first], rows)


def _find_header(rows: _Rows) -> tuple[int, list[str], _Rows]:
    """The header's line and cells, and the rows below it. Rows above it are titles."""
    first = next((row for row in rows if len(row[1]) > 1), None)
    if first is None:
        raise InputError(f"has no row of two or more cells; a survey begins with {EXAMPLE}")
    ahead = [first, *itertools.islice(rows, _MAX_TITLE_ROWS)]
    # A title may hold a comma, so a row that heads the sources wins if it comes before any probability.
    start = 0
    for position, (_, cells) in enumerate(ahead):
        if any(map(_is_probability, cells)):
            break
        if len(cells) > 1 and any(map(heads_sources, cells)):
            start = position
            break
    header_line, header = ahead[start]
    return header_line, header, itertools.chain(ahead[start + 1 :], rows)


def _is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment: it begins with "#" and holds no probability.

    The test is narrow, because a source may be named #1, and must not vanish just because its row is faulty.
    """
    marked = re.match(r"#(?![0-9])" if len(cells) == 1 else r"#\s", cells[0])
    return marked is not None and not any(map(_is_probability, cells[1:]))


def _is_probability(cell: str) -> bool:
    try:
        return 0 <= parse_number(cell) <= 1
    except InputError:
        return False


def _check_not_a_channel(heading: str, sources: list[_Source]) -> None:
    """Raise InputError if the column that was taken for the sources, under this `heading`, holds probabilities.

    That happens in a survey without a column of sources, whose first channel would otherwise be lost.
    """
    if heads_sources(heading) or not all(_is_probability(source.name) for source in sources):
        return
    if any(0 < parse_number(source.name) < 1 for source in sources):
        raise InputError(f"column {quote(heading)} holds probabilities, not sources; add a column headed 'source'")


def _is_data(header: list[str]) -> bool:
    """Whether the supposed header is really a source's row, so that the survey has no header. This is a heuristic.

    Channels may well be named 11 or 2.4, so numbers alone do not tell. The row must also begin with a numeric id, or
    its numbers must look like probabilities.
    """
    if heads_sources(header[0]):
        return False
    try:
        values = [parse_number(cell) for cell in header[1:]]
    except InputError:
        return False
    if header[0].isdigit() or any(0 < value < 1 for value in values):
        return True
    return bool(header[0]) and max(values) <= 1


def _parse_success(cell: str, channel: str, doubtful: bool) -> float:
    """The success probability in one cell of the column headed `channel`.

    If it is `doubtful` that the column is a channel, an error says how to leave the column out.
    """
    try:
        if not cell:
            raise InputError("has no value; write the success probability, or 0 if the channel is unusable")
        if cell[0].isalpha():
            raise InputError(f"{quote(cell)} is not a number; write one such as 0.85, or head the column 'notes'")
        value = parse_probability(cell)
        if 0 < value < size_limits.SMALLEST_SUCCESS:
            raise InputError(
                f"{value:g} is below {size_limits.SMALLEST_SUCCESS:g}, the least probability above 0; write 0"
            )
    except InputError as error:
        cause = f"holds {quote(cell)}, which is no channel's probability; {LEAVE_OUT}" if doubtful else error
        raise InputError(f"column {quote(channel)}: {cause}") from None
    return value


def _check_all_reachable(sources: list[_Source]) -> None:
    """Raise InputError if any sources have 0 on every channel. They are named together, so that one edit mends all."""
    unreachable = [source for source in sources if not any(source.success)]
    if len(unreachable) == 1:
        line = unreachable[0].line
        name = quote(unreachable[0].name)
        raise InputError(f"line {line}: source {name} has 0 on every channel, so its age has no bound; remove it")
    if unreachable:
        named = ", ".join(f"{quote(source.name)} (line {source.line})" for source in unreachable[:_MAX_NAMED_SOURCES])
        unnamed_count = len(unreachable) - _MAX_NAMED_SOURCES
        more = f" and {unnamed_count:,} more" if unnamed_count > 0 else ""
        raise InputError(
            f"{len(unreachable):,} sources have 0 on every channel, so their ages have no bound; remove {named}{more}"
        )


def _source_ids(sources: list[_Source]) -> list[int]:
    """Each source's id. A name that is a whole number is its own id, and the others take the lowest ids left."""
    # A data frame may write every id as 17.0, but among other labels that is the name of a room.
    all_floats = all(re.fullmatch(r"[0-9]+[.,]0+", source.name) for source in sources)
    # This maps each source's id, or its name if it has no id yet, to its line.
    keys: dict[int | str, int] = {}
    for source in sources:
        with at(f"line {source.line}"):
            if not source.name:
                raise InputError("names no source; write its id or name in the first column, or under 'source'")
            digits = re.split(r"[.,]", source.name)[0] if all_floats else source.name
            key = int(digits) if re.fullmatch(r"[0-9]{1,200}", digits) else source.name
            if isinstance(key, int) and key >= 2**64:
                raise InputError(
                    f"the source id {quote(source.name)} does not fit 64 bits; shorten it, or add a letter"
                )
            if key in keys:
                raise InputError(f"source {quote(source.name)} is also on line {keys[key]}; keep one row for it")
            keys[key] = source.line
    free = (number for number in itertools.count() if number not in keys)
    return [key if isinstance(key, int) else next(free) for key in keys]


def _make_group(source: _Source, source_id: int, slot_duration: float | None, decimal_marks: set[str]) -> Group:
    """The group of this one source. Its classes go before its name, as in vehicle/agv-3."""
    classes = [entry.text for entry in source.entries if entry.column.key == CLASS]
    requirements = {entry.column.key: entry for entry in source.entries if entry.column.key != CLASS}
    fields: dict[str, Any] = {
        "name": "/".join([*classes, source.name]),
        "source_ids": [source_id],
        "success": source.success,
        **requirement_fields(requirements, slot_duration, decimal_marks),
    }
    with at(f"line {source.line}"):
        if source.weight:
            with at("weight"):
                fields["weight"] = parse_grouped_number(source.weight, decimal_marks or {"."})
        return parse(Group, fields)
