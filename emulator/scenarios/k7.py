"""Parses the rows of a K7 connectivity trace, in the many forms in which people and tools write them.

A K7 file has a line of JSON, a CSV header, and then a row for each measurement: a time, a source (`src`), a receiver
(`dst`), a channel, and the packet delivery ratio (`pdr`). A *cell* here is one value of a row. `trace.py` turns the
rows into links.
"""

import contextlib
import functools
import gzip
import io
import itertools
import logging
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.errors import InputError, LimitError
from scheduler.files import text
from scheduler.files.error_context import FilePath, at, quote
from scheduler.model import size_limits
from scheduler.model.validation import check_limit, suggestion

_log = logging.getLogger(__name__)

# The channel of a row that names none, or several.
NO_CHANNEL = -1

ROW = np.dtype(
    [
        ("time", np.int64),  # µs since 1970
        ("source", np.int32),  # a position in `nodes`
        ("receiver", np.int32),  # a position in `nodes`
        ("channel", np.int32),  # a position in `channels`, or NO_CHANNEL
        ("ratio", np.float64),  # the packet delivery ratio
        ("rssi", np.float32),  # dBm, or NaN
        ("evidence", np.int8),  # MEASURED, COUNT_ONLY or NO_EVIDENCE
    ]
)
_Row = tuple[int, int, int, int, float, float, int]  # the fields of ROW
# The evidence that a row was really measured. Tools fill gaps with rows that have a ratio of 0 and no RSSI.
MEASURED = 0  # nothing suggests that the row was filled in
COUNT_ONLY = 1  # it has a ratio of 0 and no RSSI, but it has a count of transmissions
NO_EVIDENCE = 2  # it has a ratio of 0, no RSSI and no count

_COLUMNS = ("datetime", "src", "dst", "channel", "pdr")
# A line is taken for the header if it has so many of these names, so that a missing column gets an error of its own.
_FEWEST_HEADER_NAMES = 3
# The header must be among the first so many lines, which leaves room for comments above it.
_MAX_HEAD_LINES = 100
# So much of a file's start is read to tell its encoding, and whether it is a trace.
_HEAD_BYTES = 2**16
_MIB = 2**20
# Cells repeat so much that remembering the last few thousand of a column saves most of the parsing.
_CACHED_CELLS = 4096
# A frame that is heard twice makes ratios such as 1.01 in public files. Those up to this count as 1.
_GREATEST_RATIO = 1.1
# An RSSI beyond ± so many dBm is no measurement.
_GREATEST_RSSI = 1000
# These cells, in any letter case, mean that there is no value.
_ABSENT = ("", "none", "nan", "null", "na", "n/a")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAMED_MONTH_FORMATS = [
    f"{date} {time}"
    for date in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
    for time in ("%H:%M:%S", "%H:%M:%S.%f", "%I:%M:%S %p", "%H:%M:%S %z")
]


class K7(NamedTuple):
    """The parsed contents of a file."""

    rows: NDArray[np.void]  # ROW records
    nodes: list[int]  # the ids of the nodes, in the order of their first appearance
    channels: list[int]  # the numbers of the channels, in the order of their first appearance
    declared_channels: int  # how many the JSON line lists
    links_in_use: bool  # the network reported only the links that carried its traffic


def looks_like_trace(path: FilePath) -> bool:
    """Whether the file is meant as a trace, rather than as a cell file or a survey. It never raises."""
    if os.fspath(path).lower().endswith((".k7", ".k7.gz")):
        return True
    # Looking into a pipe would use up what the real reader needs.
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(text.GZIP_MAGIC):
            return True
        return any(map(_is_header, head.decode(text.detect_encoding(head), "replace").splitlines()))
    except (OSError, InputError):
        return False


def read_k7(path: FilePath) -> K7:
    """Parse a trace, which may be compressed with gzip. A mistake raises InputError with its line."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError("is a pipe or a device, and a trace is read twice; save it as a file")
    with open(path, "rb") as file, _open_text(file) as stream:
        lines = text.read_lines(stream)
        *above, heading = _up_to_header(lines)
        parser = _RowParser(heading, header_line=len(above) + 1)
        rows = np.fromiter(parser.parse(lines), ROW)
    if parser.unreadable_rssi is not None:
        example = quote(parser.unreadable_rssi)
        _log.warning("%s: a mean_rssi such as %s is not a number, and counts as not measured", path, example)
    # Spreadsheets mangle the JSON line, so it is searched and not parsed.
    head = "".join(above).lower()
    declared = re.search(r'channels"*\s*:\s*\[([^\]]*)\]', head)
    declared_channels = len(re.findall(r"[0-9]+", declared[1])) if declared else 0
    links_in_use = "notif_hrneighbors" in head
    return K7(rows, list(parser.nodes), list(parser.channels), declared_channels, links_in_use)


def _open_text(file: io.BufferedReader) -> io.TextIOWrapper:
    """The file as text, unpacked if it is gzip, in the encoding that its start shows. One too large is refused."""
    stream: io.BufferedReader | gzip.GzipFile = file
    size = os.fstat(file.fileno()).st_size
    if file.peek(2).startswith(text.GZIP_MAGIC):
        stream = gzip.GzipFile(fileobj=file)
        size = _unpacked_size(stream)
    if size > size_limits.TRACE_BYTES:
        raise LimitError(
            f"is larger unpacked than the limit of {size_limits.TRACE_BYTES / _MIB:g} MiB; keep fewer rows"
        )
    stream.seek(0)
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    if head.startswith(text.GZIP_MAGIC):
        raise InputError("is compressed twice; unpack it once")
    encoding = text.detect_encoding(head)
    text.check_text(head.decode(encoding, "replace"))
    # The columns that we read are ASCII, so an accent of some code page elsewhere does no harm.
    return io.TextIOWrapper(stream, encoding, "replace")


def _unpacked_size(stream: gzip.GzipFile) -> int:
    """The size of the unpacked file in bytes, counted only until it passes the limit.

    Unpacking is far faster than parsing, so this separate pass finds a damaged or oversized file early.
    """
    size = 0
    try:
        while size <= size_limits.TRACE_BYTES and (chunk := stream.read(_MIB)):
            size += len(chunk)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("is a gzip file that is damaged or cut short; download or copy it again") from None
    return size


def _is_header(line: str) -> bool:
    """Whether the line names several of the columns, and is neither JSON nor a comment in prose."""
    words = set(re.split(r'[\s,;|"]+', line.lower()))
    names_columns = len(words.intersection(_COLUMNS)) >= _FEWEST_HEADER_NAMES
    return names_columns and "{" not in line and not re.search(r"#.*\w \w", line)


def _up_to_header(lines: Iterator[str]) -> list[str]:
    """Consume and return the lines up to and including the header."""
    head = []
    for line in itertools.islice(lines, _MAX_HEAD_LINES):
        head.append(line)
        if _is_header(line):
            return head
    raise InputError("is not a K7 trace; line 2 should be the header datetime,src,dst,channel,mean_rssi,pdr,tx_count")


def _column_positions(header: list[str]) -> list[int]:
    """The position in the header of each of _COLUMNS. The error for a missing one points at a likely misspelling."""
    names = [name.lower() for name in header]
    for column in _COLUMNS:
        if names.count(column) > 1:
            raise InputError(f"the column {column!r} appears twice; remove one")
        if column not in names:
            similar = [name for name in names if suggestion(name, [column]).startswith("did")]
            advice = f"rename {quote(similar[0])} if that is it" if similar else "add it"
            raise InputError(f"the header has no column {column!r}; {advice}")
    return [names.index(column) for column in _COLUMNS]


class _RowParser:
    """Turns the lines below a header into ROW tuples, and numbers the nodes and channels as they appear."""

    def __init__(self, heading: str, header_line: int) -> None:
        """`heading` is the text of the header, and `header_line` is the number of its line."""
        self.nodes: dict[int, int] = {}  # each id's position
        self.channels: dict[int, int] = {}  # each channel's position
        self.unreadable_rssi: str | None = None  # the first RSSI that was not a number
        self._header_line = header_line
        self._delimiter = text.detect_delimiter(heading)
        self._header = next((cells for _, cells in text.read_rows([heading], self._delimiter, header_line)), [])
        with at(f"line {header_line}"):
            positions = _column_positions(self._header)
        self._time_at, self._source_at, self._receiver_at, self._channel_at, self._ratio_at = positions
        names = [re.sub(r"[ -]", "_", name.lower()) for name in self._header]
        self._rssi_at = names.index("mean_rssi") if "mean_rssi" in names else None
        self._count_at = names.index("tx_count") if "tx_count" in names else None

        number_node = functools.partial(_register, self.nodes, "nodes", size_limits.GROUPS, _parse_id)
        number_channel = functools.partial(_register, self.channels, "channels", size_limits.INSTANCES, _parse_channel)
        self._read_time = _cell_reader("datetime", _parse_time)
        self._read_source = _cell_reader("src", number_node)
        self._read_receiver = _cell_reader("dst", number_node)
        self._read_channel = _cell_reader("channel", number_channel)
        self._read_ratio = _cell_reader("pdr", _parse_ratio)
        self._read_rssi = _cell_reader("mean_rssi", self._parse_rssi)

    def parse(self, lines: Iterator[str]) -> Iterator[_Row]:
        """Each row that has a source and a receiver. A file without any such row raises InputError at its end."""
        has_rows = False
        has_links = False
        # Joined traces repeat the header and the JSON line, whose quotation marks would confuse the CSV reader.
        table = ("" if line.startswith(("#", "{")) else line for line in lines)
        for line_number, cells in text.read_rows(table, self._delimiter, self._header_line + 1):
            if cells == self._header or cells[0].startswith(("#", "{")):
                continue
            has_rows = True
            try:
                row = self._parse_row(cells)
            except InputError as error:
                raise InputError(f"line {line_number}: {error}") from None
            if row is not None:
                has_links = True
                yield row
        if not has_rows:
            raise InputError(f"has no rows below the header on line {self._header_line}; check that the file is whole")
        if not has_links:
            raise InputError("has no row with a src, a dst and a pdr; use a trace that was measured link by link")

    def _parse_row(self, cells: list[str]) -> _Row | None:
        """The row's values. A summary gives None: it lacks a source or a receiver, or a channel and another value."""
        if len(cells) != len(self._header):
            text.check_width(cells, self._header, self._header_line)
            cells += [""] * (len(self._header) - len(cells))
        time = self._read_time(cells[self._time_at])
        channel = self._read_channel(cells[self._channel_at])
        ratio = self._read_ratio(cells[self._ratio_at])
        source = self._read_source(cells[self._source_at])
        receiver = self._read_receiver(cells[self._receiver_at])
        if source is None or receiver is None:
            return None
        if time is None or ratio is None:
            if channel is None:
                return None
            raise InputError(f"has no {'datetime' if time is None else 'pdr'}; complete the row, or remove it")
        if channel is None:
            channel = NO_CHANNEL
        rssi = None if self._rssi_at is None else self._read_rssi(cells[self._rssi_at])
        if rssi is not None:
            return time, source, receiver, channel, ratio, rssi, MEASURED
        evidence = self._evidence_of_loss(cells) if ratio == 0 else MEASURED
        return time, source, receiver, channel, ratio, math.nan, evidence

    def _evidence_of_loss(self, cells: list[str]) -> int:
        """The evidence of a row with a ratio of 0 and no RSSI. A value counts as missing only if its column exists."""
        has_count = self._count_at is not None and cells[self._count_at].lower() not in _ABSENT
        if has_count:
            return MEASURED if self._rssi_at is None else COUNT_ONLY
        if self._rssi_at is None and self._count_at is None:
            return MEASURED
        return NO_EVIDENCE

    def _parse_rssi(self, cell: str) -> float | None:
        """The RSSI in dBm. A trace is useful without it, so an unreadable one gives None and is noted for a warning."""
        with contextlib.suppress(InputError):
            value = text.parse_number(cell.lower().removesuffix("dbm").strip())
            if abs(value) < _GREATEST_RSSI:
                return value
        if self.unreadable_rssi is None:
            self.unreadable_rssi = cell
        return None


def _register(
    positions: dict[int, int], what: str, limit: int, parse: Callable[[str], int | None], cell: str
) -> int | None:
    """Parse a node's or a channel's number, add it to `positions` if it is new, and return its position there.

    Returns None if `parse` does. More than `limit` numbers raise an error, which calls them `what`.
    """
    number = parse(cell)
    if number is None:
        return None
    if number not in positions:
        positions[number] = len(positions)
        check_limit(what, len(positions), limit)
    return positions[number]


def _cell_reader(column: str, parse: Callable[[str], float | None]) -> Callable[[str], Any]:
    """Wrap `parse` with a cache. The result gives None for an absent value, and names the column in an error."""

    @functools.lru_cache(maxsize=_CACHED_CELLS)
    def read(cell: str) -> float | None:
        if cell.lower() in _ABSENT:
            return None
        try:
            return parse(cell)
        except InputError as error:
            raise InputError(f"column {column!r}: {error}") from None

    return read


def _parse_time(cell: str) -> int:
    """Microseconds since 1970. A time without a zone is taken as UTC."""
    moment = _parse_date(cell.upper().removesuffix(" UTC").removesuffix(" GMT"))
    if moment is None:
        raise InputError(f"{quote(cell)} is not a year-first date; write it as 2018-01-11 16:32:22, or name the month")
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)


def _parse_date(cell: str) -> datetime | None:
    """Read a date in upper case, either year first or with its month named in English. Anything else gives None."""
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(cell.replace("/", "-"))
    # Remove the weekday, commas, and the dashes or slashes around the month's name.
    words = re.sub(r"^(?:MON|TUE|WED|THU|FRI|SAT|SUN)\w*|,|[-/](?=[A-Z])|(?<=[A-Z])[-/]", " ", cell).strip()
    for form in _NAMED_MONTH_FORMATS:
        with contextlib.suppress(ValueError):
            return datetime.strptime(words, form)
    return None


def _parse_id(cell: str) -> int:
    """Read a whole number of up to 64 bits, which a tool may have written as 11.0 or 11,00."""
    found = re.fullmatch(r"([0-9]{1,20})(?:[.,]0{1,2})?", cell)
    if not found and re.fullmatch(r"(?:[0-9a-fA-F]{2}[-:]){5,7}[0-9a-fA-F]{2}", cell):
        raise InputError(f"{quote(cell)} is a hardware address, as in early K7 files; number the nodes instead")
    if not found or int(found[1]) >= 2**64:
        raise InputError(f"{quote(cell)} is not a whole number of up to 64 bits; write one such as 11")
    return int(found[1])


def _parse_channel(cell: str) -> int | None:
    """Read a channel's number. A range such as 11-26 gives None, because it says nothing of any one channel."""
    return None if re.fullmatch(r"[0-9]+-[0-9]+", cell) else _parse_id(cell)


def _parse_ratio(cell: str) -> float:
    return 1.0 if 1 < text.parse_number(cell) <= _GREATEST_RATIO else text.parse_probability(cell)
