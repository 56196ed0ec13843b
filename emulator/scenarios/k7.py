"""The rows of a K7 connectivity trace, as people and tools write them. trace.py gives them their meaning."""

import contextlib
import functools
import gzip
import io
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
from scheduler.files.complaints import FilePath, at, quote
from scheduler.model import size_limits
from scheduler.model.cell import check_limit, suggestion

_log = logging.getLogger(__name__)

# The channel of a row that names none, or several.
NO_CHANNEL = -1

ROW = np.dtype(
    [
        ("time", np.int64),  # µs
        ("source", np.int32),  # a position in `nodes`
        ("receiver", np.int32),  # the same
        ("channel", np.int32),  # a position in `channels`, or NO_CHANNEL
        ("ratio", np.float64),
        ("rssi", np.float32),  # dBm, or NaN
        ("evidence", np.int8),
    ]
)
# What a row shows of its measurement. One with a ratio of 0 and no RSSI may have only its count, or nothing.
MEASURED, COUNT_ONLY, NOTHING = range(3)

_COLUMNS = ("datetime", "src", "dst", "channel", "pdr")
_HEAD_BYTES = 2**16
_ABSENT = ("", "none", "nan", "null", "na", "n/a")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAMED_MONTHS = [
    f"{date} {time}"
    for date in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
    for time in ("%H:%M:%S", "%H:%M:%S.%f", "%I:%M:%S %p", "%H:%M:%S %z")
]


class K7(NamedTuple):
    rows: NDArray[np.void]  # of ROW
    nodes: list[int]
    channels: list[int]
    declared_channels: int  # how many the JSON line lists
    links_in_use: bool  # the network reported only the links that carried its traffic


def looks_like_trace(path: FilePath) -> bool:
    """Whether this is meant as a trace, rather than as a cell file or a survey. It never raises."""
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
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError("is a pipe or a device, and a trace is read twice; save it as a file")
    with open(path, "rb") as file, _open_text(file) as stream:
        lines = text.read_lines(stream)
        *above, heading = _up_to_header(lines)
        nodes: dict[int, int] = {}
        channels: dict[int, int] = {}
        unread: list[str] = []
        rows = np.fromiter(_rows(lines, heading, len(above) + 1, nodes, channels, unread), ROW)
    if unread:
        _log.warning("%s: a mean_rssi such as %s is not a number, and counts as not measured", path, quote(unread[0]))
    # Spreadsheets mangle the JSON line, so it is searched and not parsed.
    head = "".join(above).lower()
    declared = re.search(r'channels"*\s*:\s*\[([^\]]*)\]', head)
    count = len(re.findall(r"[0-9]+", declared[1])) if declared else 0
    return K7(rows, list(nodes), list(channels), count, "notif_hrneighbors" in head)


def _open_text(file: io.BufferedReader) -> io.TextIOWrapper:
    stream: io.BufferedReader | gzip.GzipFile = file
    size = os.fstat(file.fileno()).st_size
    if file.peek(2).startswith(text.GZIP_MAGIC):
        stream = gzip.GzipFile(fileobj=file)
        size = _unpacked_size(stream)
    if size > size_limits.TRACE_BYTES:
        raise LimitError(
            f"is larger unpacked than the limit of {size_limits.TRACE_BYTES / 2**20:g} MiB; keep fewer rows"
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
    """Unpacking is far faster than parsing, so a pass of its own finds damage and excess early."""
    size = 0
    try:
        while size <= size_limits.TRACE_BYTES and (chunk := stream.read(2**20)):
            size += len(chunk)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("is a gzip file that is damaged or cut short; download or copy it again") from None
    return size


def _is_header(line: str) -> bool:
    words = set(re.split(r'[\s,;|"]+', line.lower()))
    return len(words.intersection(_COLUMNS)) >= 3 and "{" not in line and not re.search(r"#.*\w \w", line)


def _up_to_header(lines: Iterator[str]) -> list[str]:
    head = []
    for _, line in zip(range(100), lines, strict=False):
        head.append(line)
        if _is_header(line):
            return head
    raise InputError("is not a K7 trace; line 2 should be the header datetime,src,dst,channel,mean_rssi,pdr,tx_count")


def _positions(header: list[str]) -> list[int]:
    names = [name.lower() for name in header]
    for column in _COLUMNS:
        if names.count(column) > 1:
            raise InputError(f"the column {column!r} appears twice; remove one")
        if column not in names:
            meant = (name for name in names if suggestion(name, [column]).startswith("did"))
            cure = next((f"rename {quote(name)} if that is it" for name in meant), "add it")
            raise InputError(f"the header has no column {column!r}; {cure}")
    return [names.index(column) for column in _COLUMNS]


def _rows(
    lines: Iterator[str],
    heading: str,
    header_line: int,
    nodes: dict[int, int],
    channels: dict[int, int],
    unread: list[str],
) -> Iterator[tuple[int, int, int, int, float, float, int]]:
    """Each row that has a source and a receiver, as a ROW.

    Fills `nodes` and `channels` with their positions, and `unread` with an RSSI that could not be read.
    """
    delimiter = text.detect_delimiter(heading)
    header = next((cells for _, cells in text.read_rows([heading], delimiter, header_line)), [])
    with at(f"line {header_line}"):
        time_at, source_at, receiver_at, channel_at, ratio_at = _positions(header)
    names = [re.sub(r"[ -]", "_", name.lower()) for name in header]
    rssi_at, count_at = (names.index(name) if name in names else None for name in ("mean_rssi", "tx_count"))
    node = functools.partial(_position, nodes, "nodes", size_limits.GROUPS, _parse_id)
    channel = functools.partial(_position, channels, "channels", size_limits.INSTANCES, _parse_channel)
    # Cells repeat so much that remembering the last few thousand of a column saves most of the parsing.
    parsers: list[Callable[[str], float | None]] = [_parse_time, node, node, channel, _parse_ratio]
    time_of, source_of, receiver_of, channel_of, ratio_of = map(_cell_reader, _COLUMNS, parsers)
    rssi_of = _cell_reader("mean_rssi", functools.partial(_parse_rssi, unread))
    any_row = any_link = False
    # Joined traces repeat the JSON line, whose quotation marks are not those of a table.
    table = ("" if line.startswith(("#", "{")) else line for line in lines)
    for line, cells in text.read_rows(table, delimiter, header_line + 1):
        if cells == header or cells[0].startswith(("#", "{")):
            continue
        any_row = True
        try:
            if len(cells) != len(header):
                text.check_width(cells, header, header_line)
                cells += [""] * (len(header) - len(cells))
            time, place, ratio = time_of(cells[time_at]), channel_of(cells[channel_at]), ratio_of(cells[ratio_at])
            source, receiver = source_of(cells[source_at]), receiver_of(cells[receiver_at])
            if source is None or receiver is None or (place is None and (time is None or ratio is None)):
                continue
            if time is None or ratio is None:
                raise InputError(f"has no {'datetime' if time is None else 'pdr'}; complete the row, or remove it")
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        any_link, evidence = True, MEASURED
        rssi = None if rssi_at is None else rssi_of(cells[rssi_at])
        if ratio == 0 and rssi is None:
            if count_at is not None and cells[count_at].lower() not in _ABSENT:
                evidence = MEASURED if rssi_at is None else COUNT_ONLY
            elif rssi_at is not None or count_at is not None:
                evidence = NOTHING
        place, rssi = NO_CHANNEL if place is None else place, math.nan if rssi is None else rssi
        yield time, source, receiver, place, ratio, rssi, evidence
    if not any_row:
        raise InputError(f"has no rows below the header on line {header_line}; check that the file is whole")
    if not any_link:
        raise InputError("has no row with a src, a dst and a pdr; use a trace that was measured link by link")


def _position(
    known: dict[int, int], what: str, limit: int, parse: Callable[[str], int | None], cell: str
) -> int | None:
    number = parse(cell)
    if number is not None and number not in known:
        known[number] = len(known)
        check_limit(what, len(known), limit)
    return None if number is None else known[number]


def _cell_reader(column: str, parse: Callable[[str], float | None]) -> Callable[[str], Any]:
    @functools.lru_cache(maxsize=4096)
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
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(cell.replace("/", "-"))
    words = re.sub(r"^(?:MON|TUE|WED|THU|FRI|SAT|SUN)\w*|,|[-/](?=[A-Z])|(?<=[A-Z])[-/]", " ", cell).strip()
    for form in _NAMED_MONTHS:
        with contextlib.suppress(ValueError):
            return datetime.strptime(words, form)
    return None


def _parse_id(cell: str) -> int:
    found = re.fullmatch(r"([0-9]{1,20})(?:[.,]0{1,2})?", cell)
    if not found and re.fullmatch(r"(?:[0-9a-fA-F]{2}[-:]){5,7}[0-9a-fA-F]{2}", cell):
        raise InputError(f"{quote(cell)} is a hardware address, as in early K7 files; number the nodes instead")
    if not found or int(found[1]) >= 2**64:
        raise InputError(f"{quote(cell)} is not a whole number of up to 64 bits; write one such as 11")
    return int(found[1])


def _parse_channel(cell: str) -> int | None:
    """A range such as 11-26 says nothing of any one channel."""
    return None if re.fullmatch(r"[0-9]+-[0-9]+", cell) else _parse_id(cell)


def _parse_ratio(cell: str) -> float:
    # A frame that is heard twice makes ratios such as 1.01 in public files.
    return 1.0 if 1 < text.parse_number(cell) <= 1.1 else text.parse_probability(cell)


def _parse_rssi(unread: list[str], cell: str) -> float | None:
    """A trace is of use without it, so what cannot be read is no error."""
    with contextlib.suppress(InputError):
        if abs(value := text.parse_number(cell.lower().removesuffix("dbm").strip())) < 1000:
            return value
    unread[:] = unread or [cell]
    return None
