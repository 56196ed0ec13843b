"""K7 connectivity traces, read as the links from every source to one gateway. docs/traces.md gives the rules."""

import functools
import gzip
import io
import math
import os
import re
import zlib
from array import array
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler import limits
from scheduler.cell import check_limit, suggestion
from scheduler.errors import InputError, LimitError
from scheduler.files import text
from scheduler.files.text import FilePath, quote

_COLUMNS = ("datetime", "src", "dst", "channel", "pdr")
_BURST_GAP_US = 30_000_000
_HEAD_BYTES = 2**16
_ABSENT = ("", "none", "nan", "null", "na", "n/a")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, eq=False)
class Trace:
    source_ids: list[int]  # ascending
    channels: list[int]
    never_heard: list[int]  # sources that are left out
    average: NDArray[np.float64]  # (sources, channels) the mean over bursts
    first: NDArray[np.float64]  # (sources, channels) in force at the start
    change_at: NDArray[np.float64]  # (changes,) rising, as a fraction of the trace's span
    change_sources: NDArray[np.int64]  # (changes,) positions in source_ids
    change_channels: NDArray[np.int64]  # (changes,) positions in channels
    change_success: NDArray[np.float64]  # (changes,)


@dataclass
class _Rows:
    """What a file holds. Rows of the chosen channels are kept packed, because there can be ten million."""

    sources: set[int] = field(default_factory=set)
    receivers: set[int] = field(default_factory=set)
    channels: set[int] = field(default_factory=set)
    start: float = math.inf
    stop: float = -math.inf
    link_numbers: dict[tuple[int, int], int] = field(default_factory=dict)  # by (source, channel)
    links: "array[int]" = field(default_factory=lambda: array("i"))
    times: "array[int]" = field(default_factory=lambda: array("q"))  # µs
    ratios: "array[float]" = field(default_factory=lambda: array("d"))  # NaN where the row only marks a burst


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


def read_trace(path: FilePath, gateway: int, channels: Sequence[int] | None) -> Trace:
    """The delivery ratios at `gateway` on `channels`, in that order, or on all of the file's if None."""
    with text.naming(path):
        if channels is not None and (len(channels) == 0 or len(set(channels)) < len(channels)):
            raise InputError("choose at least one channel, and each only once")
        if channels is not None:
            check_limit("chosen channels", len(channels), limits.CHANNEL_TYPES)
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            raise InputError("is a pipe or a device, and a trace is read twice; save it as a file")
        with open(path, "rb") as file, _open_text(file) as stream:
            rows = _gather(_measurements(text.read_lines(stream)), gateway, channels)
        if gateway not in rows.receivers:
            raise InputError(f"no row has the gateway {gateway} as its dst; choose from {_listed(rows.receivers)}")
        chosen = sorted(rows.channels) if channels is None else list(channels)
        for channel in chosen:
            if channel not in rows.channels:
                raise InputError(f"no row has the channel {channel}; choose from {_listed(rows.channels)}")
        return _trace(rows, gateway, chosen)


def _open_text(file: io.BufferedReader) -> io.TextIOWrapper:
    stream: io.BufferedReader | gzip.GzipFile = file
    size = os.fstat(file.fileno()).st_size
    if file.peek(2).startswith(text.GZIP_MAGIC):
        stream = gzip.GzipFile(fileobj=file)
        size = _unpacked_size(stream)
    if size > limits.TRACE_BYTES:
        raise LimitError(f"is larger unpacked than the limit of {limits.TRACE_BYTES / 2**20:g} MiB; keep fewer rows")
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
        while size <= limits.TRACE_BYTES and (chunk := stream.read(2**20)):
            size += len(chunk)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("is a gzip file that is damaged or cut short; download or copy it again") from None
    return size


def _is_header(line: str) -> bool:
    words = set(re.split(r'[\s,;|"]+', line.lower()))
    return len(words.intersection(_COLUMNS)) >= 3 and "{" not in line and not re.search(r"#.*\w \w", line)


def _find_header(lines: Iterator[str]) -> tuple[int, str]:
    """Nothing in the JSON line is needed, and spreadsheets mangle it, so all that precedes the header is skipped."""
    for number, line in zip(range(1, 101), lines, strict=False):
        if _is_header(line):
            return number, line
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


def _measurements(lines: Iterator[str]) -> Iterator[tuple[int, int, int, int, float]]:
    """The time, source, receiver, channel and delivery ratio of each row that has them all. A filler's ratio is NaN."""
    header_line, heading = _find_header(lines)
    delimiter = text.detect_delimiter(heading)
    header = next((cells for _, cells in text.read_rows([heading], delimiter, header_line)), [])
    with text.at(f"line {header_line}"):
        positions = _positions(header)
    # Cells repeat so much that remembering the last few thousand of a column saves most of the parsing.
    parsers = (_parse_time, _parse_id, _parse_id, _parse_channel, _parse_ratio)
    time_of, source_of, receiver_of, channel_of, ratio_of = map(_cell_reader, _COLUMNS, parsers)
    time_at, source_at, receiver_at, channel_at, ratio_at = positions
    evidence = [position for position, name in enumerate(header) if name.lower() in ("mean_rssi", "tx_count")]
    any_row = any_channel = any_whole = False
    # Joined traces repeat the JSON line, whose quotation marks are not those of a table.
    table = ("" if line.startswith(("#", "{")) else line for line in lines)
    for line, cells in text.read_rows(table, delimiter, header_line + 1):
        if cells == header or cells[0].startswith(("#", "{")):
            continue
        try:
            if len(cells) != len(header):
                text.check_width(cells, header, header_line)
                cells += [""] * (len(header) - len(cells))
            time, channel, ratio = time_of(cells[time_at]), channel_of(cells[channel_at]), ratio_of(cells[ratio_at])
            source, receiver = source_of(cells[source_at]), receiver_of(cells[receiver_at])
            any_row, any_channel = True, any_channel or channel is not None
            if source is None or receiver is None or channel is None:
                continue
            if time is None or ratio is None:
                raise InputError(f"has no {'datetime' if time is None else 'pdr'}; complete the row, or remove it")
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        any_whole = True
        # Fillers are dated at the start of a round of measurements, so as bursts they would be losses that never were.
        if ratio == 0 and evidence and all(cells[position].lower() in _ABSENT for position in evidence):
            ratio = math.nan
        yield time, source, receiver, channel, ratio
    if not any_row:
        raise InputError(f"has no rows below the header on line {header_line}; check that the file is whole")
    if not any_channel:
        raise InputError("has no channel in any row; use a trace that was measured channel by channel")
    if not any_whole:
        raise InputError("has no row with a src, a dst and a channel; use a trace that was measured link by link")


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
    try:
        moment = datetime.fromisoformat(cell.upper().replace("/", "-").removesuffix(" UTC"))
    except ValueError:
        raise InputError(f"{quote(cell)} is not a year-first date; write it as 2018-01-11 16:32:22") from None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)


def _parse_id(cell: str) -> int:
    found = re.fullmatch(r"([0-9]{1,20})(?:[.,]0{1,2})?", cell)
    if not found and re.fullmatch(r"(?:[0-9a-fA-F]{2}[-:]){5,7}[0-9a-fA-F]{2}", cell):
        raise InputError(f"{quote(cell)} is a hardware address, as in early K7 files; number the nodes instead")
    if not found or int(found[1]) >= 2**64:
        raise InputError(f"{quote(cell)} is not a whole number of up to 64 bits; write one such as 11")
    return int(found[1])


def _parse_channel(cell: str) -> int | None:
    """A range such as 11-26 sums up other rows, and says nothing of any one channel."""
    return None if re.fullmatch(r"[0-9]+-[0-9]+", cell) else _parse_id(cell)


def _parse_ratio(cell: str) -> float:
    # A frame that is heard twice makes ratios such as 1.01 in public files.
    return 1.0 if 1 < text.parse_number(cell) <= 1.1 else text.parse_probability(cell)


def _gather(
    measurements: Iterator[tuple[int, int, int, int, float]], gateway: int, channels: Collection[int] | None
) -> _Rows:
    rows, previous = _Rows(), None
    for time, source, receiver, channel, ratio in measurements:
        if receiver not in rows.receivers:
            rows.receivers.add(receiver)
            check_limit("nodes", len(rows.receivers), limits.GROUPS)
        if source not in rows.sources:
            rows.sources.add(source)
            check_limit("sources", len(rows.sources), limits.GROUPS)
        if channel not in rows.channels:
            rows.channels.add(channel)
            check_limit("channels", len(rows.channels), limits.INSTANCES)
            if channels is None and len(rows.channels) > limits.CHANNEL_TYPES:
                raise LimitError(f"has more channels than the limit of {limits.CHANNEL_TYPES}; choose with --channels")
        if math.isnan(ratio):
            continue
        repeated = (time, source, channel) == previous
        if not repeated:
            previous = time, source, channel
            rows.start, rows.stop = min(rows.start, time), max(rows.stop, time)
        # Of the rows for other receivers, one is enough to show that the source sent at this time.
        if (
            (repeated and receiver != gateway)
            or source == gateway
            or (channels is not None and channel not in channels)
        ):
            continue
        rows.links.append(rows.link_numbers.setdefault((source, channel), len(rows.link_numbers)))
        rows.times.append(time)
        rows.ratios.append(ratio if receiver == gateway else math.nan)
    return rows


def _bursts(rows: _Rows) -> tuple[NDArray[np.int32], NDArray[np.int64], NDArray[np.float64]]:
    """Each burst's link, start and delivery ratio, sorted by link and then by time."""
    order = np.lexsort((rows.times, rows.links))
    links, times, ratios = (np.asarray(column)[order] for column in (rows.links, rows.times, rows.ratios))
    begins = np.ones(len(links), bool)
    begins[1:] = (links[1:] != links[:-1]) | (np.diff(times) > _BURST_GAP_US)
    starts, heard = np.flatnonzero(begins), ~np.isnan(ratios)
    totals = np.add.reduceat(np.where(heard, ratios, 0.0), starts)
    counts = np.add.reduceat(heard, starts, dtype=np.int64)
    return links[starts], times[starts], _floored(totals / np.maximum(counts, 1))


def _floored(success: NDArray[np.float64]) -> NDArray[np.float64]:
    """A cell takes no probability between 0 and the smallest."""
    return np.where(success < limits.SMALLEST_SUCCESS, 0.0, success)


def _trace(rows: _Rows, gateway: int, channels: list[int]) -> Trace:
    links, times, success = _bursts(rows)
    means = _floored(np.bincount(links, success) / np.bincount(links))
    heard = {source for (source, _), mean in zip(rows.link_numbers, means, strict=True) if mean > 0}
    if not heard:
        raise InputError(f"gateway {gateway} hears no source on channels {_listed(channels)}; choose others")
    source_ids = sorted(heard)
    row_of = {source: row for row, source in enumerate(source_ids)}
    column_of = {channel: column for column, channel in enumerate(channels)}
    places = np.array([(row_of.get(source, -1), column_of[channel]) for source, channel in rows.link_numbers], np.int64)
    kept = places[:, 0] >= 0

    opens = np.diff(links, prepend=-1) != 0
    average, first = (np.zeros((len(source_ids), len(channels))) for _ in range(2))
    average[tuple(places[kept].T)] = means[kept]
    first[tuple(places[kept].T)] = success[opens][kept]

    changes = np.flatnonzero(kept[links] & ~opens & (np.diff(success, prepend=0.0) != 0))
    change_sources, change_channels = places[links[changes]].T
    order = np.lexsort((change_channels, change_sources, times[changes]))
    return Trace(
        source_ids=source_ids,
        channels=channels,
        never_heard=sorted(rows.sources - heard - {gateway}),
        average=average,
        first=first,
        change_at=(times[changes[order]] - rows.start) / max(rows.stop - rows.start, 1),
        change_sources=change_sources[order],
        change_channels=change_channels[order],
        change_success=success[changes[order]],
    )


def _listed(numbers: Collection[int]) -> str:
    """Numbers with their runs joined, as in "0-49, 52"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and number == runs[-1][-1] + 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    shown = ", ".join("-".join(map(str, run)) for run in runs[:40])
    return shown + (", …" if len(runs) > 40 else "")
