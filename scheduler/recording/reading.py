"""From files to messages, one chunk at a time."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mcap.records import Channel, Header, McapRecord, Message, Metadata, Statistics
from mcap.stream_reader import StreamReader

from scheduler.errors import InputError
from scheduler.files.complaints import naming
from scheduler.recording.format import FORMAT, SUFFIX, VERSION, Kind

_MAGIC = b"\x89MCAP0\r\n"
_KINDS = {kind.name.lower(): kind for kind in Kind}
_LARGEST_RECORD = 2**28  # four times the largest request


class Entry(NamedTuple):
    cell: str
    kind: Kind
    nanoseconds: int
    message: bytes


def files_of(path: Path) -> tuple[list[Path], list[Path]]:
    """The recordings, oldest first; and those of a folder that end before their first message."""
    with naming(path):
        if not path.is_dir():
            check_is_recording(path)
            return [path], []
        found = sorted(each for each in path.iterdir() if each.suffix == SUFFIX and each.is_file())
    begun = [file for file in found if not _is_barely_begun(file)]
    for file in begun:
        check_is_recording(file)
    if not begun:
        why = "each of its files ends before its first message" if found else f"their names end in {SUFFIX}"
        raise InputError(f"{path}: has no recording in it; {why}")
    return sorted(begun, key=begins_at), [file for file in found if file not in begun]


def _is_barely_begun(path: Path) -> bool:
    with naming(path), path.open("rb") as file:
        start = file.read(len(_MAGIC))
        return _MAGIC.startswith(start) and (start != _MAGIC or len([*itertools.islice(_records(file), 2)]) < 2)


def begins_at(path: Path) -> int:
    """In nanoseconds; 0 without a message."""
    return next((entry.nanoseconds for entry in entries(path)), 0)


def check_is_recording(path: Path) -> None:
    with naming(path), path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError("is not an MCAP file; name a file or folder that --record wrote")
        records = _records(file)
        header, first = next(records, None), next(records, None)
        if not isinstance(header, Header) or first is None:
            raise InputError("ends before its first message")
        if not isinstance(first, Metadata) or first.name != FORMAT:
            raise InputError("is an MCAP file of another program; name one that --record wrote")
        if (version := first.metadata.get("version", "")) not in map(str, range(1, VERSION + 1)):
            raise InputError(f"has version {version!r:.20}, from a newer release; upgrade swim-scheduler to open it")


def is_finished(path: Path) -> bool:
    """One that is not is still being written, or its writer was killed."""
    with naming(path), path.open("rb") as file:
        file.seek(-len(_MAGIC), 2)
        return file.read() == _MAGIC


def entries(path: Path, advance: Callable[[float], None] = lambda _: None) -> Iterator[Entry]:
    """`advance` is told of the bytes that were read."""
    channels: dict[int, tuple[str, Kind | None]] = {}
    with naming(path), path.open("rb") as file:
        done = count = 0
        for record in _records(file):
            if isinstance(record, Message):
                if record.channel_id not in channels:
                    raise InputError("is damaged: a message has no channel")
                (cell, kind), count = channels[record.channel_id], count + 1
                # A later release may add kinds.
                if kind is not None:
                    yield Entry(cell, kind, record.log_time, record.data)
                continue
            # The library passes over a chunk whose first byte is damaged.
            if isinstance(record, Statistics) and record.message_count != count:
                raise InputError(f"is damaged: only {count:,} of its {record.message_count:,} messages can be read")
            if isinstance(record, Channel):
                channels[record.id] = record.metadata.get("cell", ""), _KINDS.get(record.metadata.get("kind", ""))
            advance(file.tell() - done)
            done = file.tell()
        advance(file.tell() - done)


def _records(file: BinaryIO) -> Iterator[McapRecord]:
    """A file without a footer is good up to its last whole record. After a power cut, rubbish may follow that."""
    size = file.seek(0, 2)
    file.seek(-len(_MAGIC), 2)
    finished = size > len(_MAGIC) and file.read() == _MAGIC
    file.seek(0)
    try:
        yield from StreamReader(file, validate_crcs=True, record_size_limit=_LARGEST_RECORD).records
    except OSError:
        raise
    except Exception as error:
        # The library has no one kind of error for bytes that make no sense.
        if finished:
            cause = str(error)[:100] or "a record runs past its end"
            raise InputError(f"is damaged before byte {file.tell():,} ({cause}); leave it out, or restore it") from None
