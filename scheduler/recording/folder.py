"""The process that writes a server's recordings into its folder, and keeps that within its size.

Apart from the server, it takes neither the interpreter from the slots nor the server down, and it can finish its file
after the server was killed. The server sends a `Batch` on standard input, and waits for a `Receipt`.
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
from scheduler.recording.file import RecordingFile
from scheduler.recording.format import SUFFIX, Kind
from scheduler.recording.reading import check_is_recording
from scheduler.recording.ring_buffer import messages_on

_OWN_NAME = re.compile(r"swim-([0-9]{6,})-[0-9]{8}T[0-9]{6}Z\.mcap")
# A new file must begin with each cell's state, which the server takes along with the next batch. So a file is ended
# while there is still room for so many batches as large as its largest.
_BATCHES_AHEAD = 3
_SPARE_SHARE = 0.1  # of the file, at least, in case the load rises
_MOST_CHANNELS = 30_000  # half of what MCAP can number


class Part(NamedTuple):
    cell: str
    kind: Kind | None  # None for a tape
    nanoseconds: int
    content: bytes


class Batch(NamedTuple):
    parts: list[Part]
    opening: list[Part] | None  # if given, a new file follows the parts, and begins with these


class Receipt(NamedTuple):
    wants_opening: bool
    lost: bool  # the batch's parts are
    error: str | None


class Folder:
    def __init__(self, path: Path, file_bytes: int, total_bytes: int) -> None:
        self._path, self._file_bytes, self._total_bytes = path, file_bytes, total_bytes
        self._file: RecordingFile | None = None
        self._largest_batch = 0

    def write(self, batch: Batch) -> Receipt:
        lost, error = self._file is None, None
        try:
            if self._file is not None:
                lost = True
                self._add(self._file, batch.parts)
                lost = False
            if batch.opening is not None:
                self._begin(batch.opening)
        except OSError as failure:
            error = failure.strerror or str(failure)
            self._abandon()
        return Receipt(self._file is None or self._is_full(self._file), lost, error)

    def close(self) -> None:
        try:
            if self._file is not None:
                self._file.close()
        except OSError:
            self._abandon()
        self._file = None

    def _abandon(self) -> None:
        if self._file is not None:
            self._file.abandon()
        self._file = None

    def _add(self, file: RecordingFile, parts: list[Part]) -> None:
        before = file.size
        for cell, kind, nanoseconds, content in parts:
            for message in messages_on(bytes(content)) if kind is None else [(kind, nanoseconds, content)]:
                file.add(cell, *message)
        if parts or not before:
            file.flush()
        self._largest_batch = max(self._largest_batch, file.size - before)

    def _is_full(self, file: RecordingFile) -> bool:
        room = self._file_bytes - file.size - file.summary_size
        return self._largest_batch > 0 and (
            room < max(_BATCHES_AHEAD * self._largest_batch, _SPARE_SHARE * self._file_bytes)
            or len(file.channels) > _MOST_CHANNELS
        )

    def _begin(self, opening: list[Part]) -> None:
        self.close()
        self._path.mkdir(parents=True, exist_ok=True)
        found = (_OWN_NAME.fullmatch(name) for name in os.listdir(self._path))
        numbered = sorted((int(each[1]), self._path / each[0]) for each in found if each)
        self._make_room([path for _, path in numbered if _is_own(path)])
        number, now = numbered[-1][0] + 1 if numbered else 1, time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._file = RecordingFile(self._path / f"swim-{number:06}-{now}{SUFFIX}")
        self._add(self._file, opening)
        self._largest_batch = 0

    def _make_room(self, oldest_first: list[Path]) -> None:
        total = self._file_bytes
        for path in reversed(oldest_first):
            with contextlib.suppress(FileNotFoundError):
                total += path.stat().st_size
                if total > self._total_bytes:
                    path.unlink()


def _is_own(path: Path) -> bool:
    try:
        if path.is_symlink() or not path.is_file():
            return False
        check_is_recording(path)
    except InputError:
        return False
    return True


def main() -> None:
    # A service manager signals all its processes at once. This one ends when the server has sent its last batch.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_IGN)
    os.nice(10)
    path, file_bytes, total_bytes = sys.argv[1:]
    with (
        contextlib.closing(Folder(Path(path), int(file_bytes), int(total_bytes))) as folder,
        contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError),
    ):
        while True:
            os.write(sys.stdout.fileno(), pickle.dumps(folder.write(pickle.load(sys.stdin.buffer))))
