"""Finds and checks recordings, and reads their messages one chunk at a time.

A recording is an MCAP file: a magic number, a header, our metadata record, and then records such as channels and
messages. A *finished* file ends with the magic number too. A file without that is read as far as it goes.
"""

import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mcap.records import Channel, Header, McapRecord, Message, Metadata, Statistics
from mcap.stream_reader import StreamReader

from scheduler.errors import InputError
from scheduler.files.error_context import naming
from scheduler.recording.format import FORMAT, SUFFIX, VERSION, Kind

_MAGIC = b"\x89MCAP0\r\n"
_KINDS = {kind.name.lower(): kind for kind in Kind}
# A longer record, in bytes, counts as damage. This is four times the largest request.
_LARGEST_RECORD = 2**28
# An error message quotes at most so many characters of the library's error.
_LONGEST_CAUSE = 100


class Entry(NamedTuple):
    """One recorded message."""

    cell: str
    kind: Kind
    nanoseconds: int  # on the wall clock
    message: bytes  # serialized


def files_of(path: Path) -> tuple[list[Path], list[Path]]:
    """Find the recordings at `path`, which is one file or a folder.

    Returns the recordings, oldest first, and the files of the folder that are left out because they end before their
    first message.
    """
    with naming(path):
        if not path.is_dir():
            check_is_recording(path)
            return [path], []
        found = sorted(each for each in path.iterdir() if each.suffix == SUFFIX and each.is_file())
    recordings = [file for file in found if not _ends_before_messages(file)]
    for file in recordings:
        check_is_recording(file)
    if not recordings:
        reason = "each of its files ends before its first message" if found else f"their names end in {SUFFIX}"
        raise InputError(f"{path}: has no recording in it; {reason}")
    return sorted(recordings, key=begins_at), [file for file in found if file not in recordings]


def _ends_before_messages(path: Path) -> bool:
    """Whether the file starts like an MCAP file but ends before its header and its metadata record are complete."""
    with naming(path), path.open("rb") as file:
        start = file.read(len(_MAGIC))
        if start != _MAGIC:
            return _MAGIC.startswith(start)
        first_records = list(itertools.islice(_records(file), 2))
        return len(first_records) < 2


def begins_at(path: Path) -> int:
    """The wall clock of the file's first message in nanoseconds, or 0 if it has no message."""
    return next((entry.nanoseconds for entry in entries(path)), 0)


def check_is_recording(path: Path) -> None:
    """Raise InputError unless the file starts like a recording of a version that this release can read."""
    with naming(path), path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError("is not an MCAP file; name a file or folder that --record wrote")
        records = _records(file)
        header = next(records, None)
        first = next(records, None)
        if not isinstance(header, Header) or first is None:
            raise InputError("ends before its first message")
        if not isinstance(first, Metadata) or first.name != FORMAT:
            raise InputError("is an MCAP file of another program; name one that --record wrote")
        version = first.metadata.get("version", "")
        if version not in map(str, range(1, VERSION + 1)):
            raise InputError(f"has version {version!r:.20}, from a newer release; upgrade swim-scheduler to open it")


def is_finished(path: Path) -> bool:
    """Whether the file was closed properly. Otherwise it is still being written, or its writer was killed."""
    with naming(path), path.open("rb") as file:
        file.seek(-len(_MAGIC), os.SEEK_END)
        return file.read() == _MAGIC


def entries(path: Path, advance: Callable[[float], None] = lambda _: None) -> Iterator[Entry]:
    """The file's messages in the order in which they were written. A damaged file raises InputError.

    `advance` is called with the number of bytes that were read since its last call, for a progress bar.
    """
    channels: dict[int, tuple[str, Kind | None]] = {}
    with naming(path), path.open("rb") as file:
        bytes_read = 0
        message_count = 0
        for record in _records(file):
            if isinstance(record, Message):
                if record.channel_id not in channels:
                    raise InputError("is damaged: a message has no channel")
                cell, kind = channels[record.channel_id]
                message_count += 1
                # A message of an unknown kind is skipped, because a later release may add kinds.
                if kind is not None:
                    yield Entry(cell, kind, record.log_time, record.data)
                continue
            # The library silently skips a chunk whose first byte is damaged, so the count is checked.
            if isinstance(record, Statistics) and record.message_count != message_count:
                raise InputError(
                    f"is damaged: only {message_count:,} of its {record.message_count:,} messages can be read"
                )
            if isinstance(record, Channel):
                channels[record.id] = record.metadata.get("cell", ""), _KINDS.get(record.metadata.get("kind", ""))
            advance(file.tell() - bytes_read)
            bytes_read = file.tell()
        advance(file.tell() - bytes_read)


def _records(file: BinaryIO) -> Iterator[McapRecord]:
    """The file's MCAP records from its start. A record that cannot be read raises InputError only in a finished file.

    An unfinished file is valid up to its last whole record. After a power cut, arbitrary bytes may follow that record.
    """
    size = file.seek(0, os.SEEK_END)
    file.seek(-len(_MAGIC), os.SEEK_END)
    finished = size > len(_MAGIC) and file.read() == _MAGIC
    file.seek(0)
    try:
        yield from StreamReader(file, validate_crcs=True, record_size_limit=_LARGEST_RECORD).records
    except OSError:
        raise
    except Exception as error:
        # The library raises many kinds of error for invalid bytes.
        if finished:
            cause = str(error)[:_LONGEST_CAUSE] or "a record runs past its end"
            raise InputError(f"is damaged before byte {file.tell():,} ({cause}); leave it out, or restore it") from None
