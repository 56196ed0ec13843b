"""The process that writes a server's recordings into a folder, rotates the files, and keeps their total size in bounds.

As a separate process it does not compete with the slots for the interpreter, its crash does not stop the server, and it
can finish its file after the server was killed. The server sends a pickled `Batch` on standard input, and waits for a
`Receipt` on standard output.

Each file must be readable alone, so it begins with an *opening*: the definition, sources and ages of every cell. Only
the server has those, so this process asks for an opening in a receipt, and begins a new file when it comes.
"""

import contextlib
import os
import pickle
import re
import signal
import sys
import time
from pathlib import Path
from typing import NamedTuple

from scheduler.errors import InputError
from scheduler.recording.capture_buffer import captured_messages
from scheduler.recording.file import RecordingFile
from scheduler.recording.format import SUFFIX, Kind
from scheduler.recording.reading import check_is_recording

# The names of our files have a sequence number and the time of their creation.
_FILE_NAME = re.compile(r"swim-(?P<number>[0-9]{6,})-[0-9]{8}T[0-9]{6}Z\.mcap")
# One more batch goes into a file after an opening has been asked for. So a file counts as full while it still has room
# for this many batches of its largest size so far.
_SPARE_BATCHES = 3
# It also keeps at least this share of its size free, in case the load rises.
_SPARE_SHARE = 0.1
# An MCAP file can number 65,535 channels, and each cell uses a few. A file is full at about half of that.
_MAX_CHANNELS = 30_000
# This process runs at a lower priority, so that its compression yields the processor to the slots.
_NICENESS = 10


class Part(NamedTuple):
    """One message to record for a cell, or a run of entries from the cell's capture buffer."""

    cell: str
    kind: Kind | None  # None for entries of a capture buffer, which carry their own kinds and times
    nanoseconds: int  # since 1970
    content: bytes


class Batch(NamedTuple):
    """What the server has captured since its last batch."""

    parts: list[Part]  # These go into the present file.
    opening: list[Part] | None  # If it is given, a new file is begun after `parts`, and starts with these.


class Receipt(NamedTuple):
    """The answer to a batch."""

    wants_opening: bool  # The file is full or there is none, so the next batch should bring an opening.
    lost: bool  # The batch's `parts` were not written.
    error: str | None  # Why writing failed. After an error no file is open.


class Folder:
    """A folder of recordings, each of at most about `file_bytes`, and together of at most `total_bytes`."""

    def __init__(self, path: Path, file_bytes: int, total_bytes: int) -> None:
        self._path = path
        self._file_bytes = file_bytes
        self._total_bytes = total_bytes
        self._file: RecordingFile | None = None
        self._largest_batch_bytes = 0  # in the present file, not counting its opening

    def write(self, batch: Batch) -> Receipt:
        """Append the batch's parts to the present file, and then begin a new file if the batch has an opening.

        An error of the disk is not raised. The file is given up, and the receipt tells the server.
        """
        parts_written = False
        error = None
        try:
            if self._file is not None:
                self._append(self._file, batch.parts)
                parts_written = True
            if batch.opening is not None:
                self._begin_file(batch.opening)
        except OSError as failure:
            error = failure.strerror or str(failure)
            self._abandon_file()
        wants_opening = self._file is None or self._is_full(self._file)
        return Receipt(wants_opening, lost=not parts_written, error=error)

    def close(self) -> None:
        """Finish the present file, if there is one. If that fails, the file keeps what was flushed."""
        try:
            if self._file is not None:
                self._file.close()
        except OSError:
            self._abandon_file()
        self._file = None

    def _abandon_file(self) -> None:
        """Give up the present file after an error. It is cut back to what was flushed, so that it stays readable."""
        if self._file is not None:
            self._file.abandon()
        self._file = None

    def _append(self, file: RecordingFile, parts: list[Part]) -> None:
        """Write the parts' messages and flush them, and keep track of the largest batch for `_is_full`."""
        size_before = file.size
        for part in parts:
            if part.kind is None:
                for kind, nanoseconds, message in captured_messages(bytes(part.content)):
                    file.add(part.cell, kind, nanoseconds, message)
            else:
                file.add(part.cell, part.kind, part.nanoseconds, part.content)
        # A new file is flushed even without any message, so that its header is on disk.
        if parts or size_before == 0:
            file.flush()
        self._largest_batch_bytes = max(self._largest_batch_bytes, file.size - size_before)

    def _is_full(self, file: RecordingFile) -> bool:
        """Whether it is time for a new file, because this one is near its size limit or has too many channels."""
        # A file that has only its opening is never full, or a large opening would cause one new file after another.
        if self._largest_batch_bytes == 0:
            return False
        free_bytes = self._file_bytes - file.size - file.summary_size
        spare_bytes = max(_SPARE_BATCHES * self._largest_batch_bytes, _SPARE_SHARE * self._file_bytes)
        return free_bytes < spare_bytes or len(file.channels) > _MAX_CHANNELS

    def _begin_file(self, opening: list[Part]) -> None:
        """Finish the present file, delete old ones to make room, and begin the next in sequence with the opening."""
        self.close()
        self._path.mkdir(parents=True, exist_ok=True)
        existing = self._numbered_files()
        self._delete_oldest([path for _, path in existing if _is_recording(path)])
        number = 1 + max((number for number, _ in existing), default=0)
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._file = RecordingFile(self._path / f"swim-{number:06}-{now}{SUFFIX}")
        self._append(self._file, opening)
        self._largest_batch_bytes = 0

    def _numbered_files(self) -> list[tuple[int, Path]]:
        """The sequence number and path of each entry of the folder that is named like our files, the oldest first."""
        files = []
        for name in os.listdir(self._path):
            match = _FILE_NAME.fullmatch(name)
            if match:
                files.append((int(match["number"]), self._path / name))
        return sorted(files)

    def _delete_oldest(self, oldest_first: list[Path]) -> None:
        """Keep the newest files that fit in the total size beside one more full file, and delete the others."""
        total = self._file_bytes
        for path in reversed(oldest_first):
            with contextlib.suppress(FileNotFoundError):
                total += path.stat().st_size
                if total > self._total_bytes:
                    path.unlink()


def _is_recording(path: Path) -> bool:
    """Whether this is a regular file in our format. Nothing else is ever deleted, whatever its name."""
    try:
        if path.is_symlink() or not path.is_file():
            return False
        check_is_recording(path)
    except InputError:
        return False
    return True


def main() -> None:
    """The writing process: answer each batch with a receipt, until the server closes the pipe or dies.

    Its command-line arguments are the folder, the size of one file and the total size, both in bytes.
    """
    # A service manager signals all its processes at once, but this one must still write the server's last batch.
    # With SIGXFSZ ignored, a write past the limit on file size fails like any other.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_IGN)
    os.nice(_NICENESS)
    path, file_bytes, total_bytes = sys.argv[1:]
    with (
        contextlib.closing(Folder(Path(path), int(file_bytes), int(total_bytes))) as folder,
        contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError),
    ):
        while True:
            receipt = folder.write(pickle.load(sys.stdin.buffer))
            os.write(sys.stdout.fileno(), pickle.dumps(receipt))
