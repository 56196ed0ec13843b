"""The server's end of recording: a thread that takes each cell's tape, and hands it to the writing process.

While that process is slow, the thread waits and the tapes fill up. No slot waits, since a full tape only counts.
"""

import collections
import contextlib
import fcntl
import logging
import os
import pickle
import subprocess
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from scheduler.errors import InputError
from scheduler.files.complaints import naming
from scheduler.jit.background import enter_background
from scheduler.recording.folder import Batch, Part, Receipt, main
from scheduler.recording.format import Kind
from scheduler.rpc import wire
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.native.capture import State, Taken
from scheduler.service.pace import Pace
from scheduler.service.processes import python_calling
from scheduler.v1 import scheduler_pb2 as pb

log = logging.getLogger(__name__)

_BATCH_SECONDS = 0.25  # a kill loses about this much, and compression gains little from more
_LAST_SECONDS = 10.0  # that a stopping server waits for a slow disk
_FILES = 2  # that the folder must have room for, or each new file would remove all that was recorded


class Recorder:
    def __init__(self, folder: Path, file_mib: int, total_mib: int) -> None:
        if total_mib < _FILES * file_mib:
            raise InputError(f"--record-total-mib must be at least {_FILES} times --record-file-mib, {file_mib:,}")
        with naming(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK):
                raise InputError("cannot be written; check its permissions")
            self._lock = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError("another server records there; give each its own --record") from None
        self.dropped = 0  # reports
        self._folder, self._sizes = folder, [str(each * 2**20) for each in (file_mib, total_mib)]
        self._added: collections.deque[LiveCell] = collections.deque()
        self._cells: dict[LiveCell, int] = {}  # with the dropped reports that no mark in a file tells of yet
        self._writer: subprocess.Popen[bytes] | None = None
        self._wants_opening, self._has_file, self._trouble = True, False, ""
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def add(self, live: LiveCell) -> None:
        self._added.append(live)

    def start(self, served: Mapping[str, LiveCell]) -> None:
        """A cell is recorded from `add` until it is no longer `served`. This returns once the first file is begun."""
        self._send_batch(served)
        self._thread = threading.Thread(target=self._run, args=(served,), name="recorder", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        if self._thread is not None:
            self._thread.join(_LAST_SECONDS)
            if self._thread.is_alive():
                log.error("the recording's last seconds are still being written")
        os.close(self._lock)

    def _run(self, served: Mapping[str, LiveCell]) -> None:
        enter_background()
        last = False
        while not last:
            last = self._stopping.wait(_BATCH_SECONDS)
            try:
                self._send_batch(served, last)
            except Exception:
                log.exception("recording failed, and will be tried again")
        self._end_writer()

    def _send_batch(self, served: Mapping[str, LiveCell], last: bool = False) -> None:
        while self._added:
            self._cells.setdefault(self._added.popleft(), 0)
        opens = self._wants_opening and not (last and self._has_file)
        batch, sent, overflowed = Batch([], [] if opens else None), {}, 0
        for live in Pace().over(list(self._cells)):
            deleted = served.get(live.name) is not live
            assert live.shared.tape is not None
            if opens or not live.shared.tape.is_blank:
                taken, state = live.take_tape(opens)
                overflowed += taken.dropped
                if self._has_file:
                    batch.parts.extend(_parts(live.name, taken, state))
                    sent[live] = taken.reports + taken.dropped
                else:
                    self._cells[live] += taken.reports + taken.dropped
                    self.dropped += taken.reports
                if state is not None and batch.opening is not None and not deleted:
                    batch.opening.extend(_state_parts(state, self._cells[live]))
            if deleted:
                del self._cells[live]
        self.dropped += overflowed
        if batch.parts or opens:
            self._note(self._exchange(batch), sent, overflowed)

    def _note(self, receipt: Receipt, sent: Mapping[LiveCell, int], overflowed: int) -> None:
        self._wants_opening, self._has_file = receipt.wants_opening, receipt.error is None
        if receipt.lost and sent:
            self.dropped += sum(sent.values()) - overflowed
        for live, missing in self._cells.items():
            self._cells[live] = 0 if self._has_file else missing + receipt.lost * sent.get(live, 0)
        trouble = receipt.error or ("the disk is too slow" if overflowed else "")
        if trouble and trouble != self._trouble:
            log.error("%s: %s; scheduling goes on, but reports are missing from the recording", self._folder, trouble)
        elif self._trouble and not trouble:
            log.info("recording goes on; %s reports were dropped so far", f"{self.dropped:,}")
        self._trouble = trouble

    def _exchange(self, batch: Batch) -> Receipt:
        try:
            if self._writer is None:
                command = *python_calling(main), str(self._folder), *self._sizes
                self._writer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            assert self._writer.stdin is not None
            assert self._writer.stdout is not None
            # This protocol writes the tapes without a copy, which would keep the interpreter.
            pickle.dump(batch, self._writer.stdin, protocol=5)
            self._writer.stdin.flush()
            receipt: Receipt = pickle.load(self._writer.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._end_writer()
            return Receipt(True, True, "the writing process ended")
        return receipt

    def _end_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with contextlib.suppress(OSError), writer:
                pass


def _parts(cell: str, taken: Taken, state: State | None) -> Iterator[Part]:
    start = 0
    for each in (*taken.states, None):
        end = len(taken.content) if each is None else each.place
        if end > start:
            yield Part(cell, None, 0, pickle.PickleBuffer(taken.content[start:end]))  # type: ignore[arg-type]
        yield from _state_parts(each, 0) if each else ()
        start = end
    if state is not None and taken.broken:
        yield from _state_parts(state, taken.dropped)


def _state_parts(state: State, dropped: int) -> Iterator[Part]:
    cell, snapshot = wire.cell_to_proto(state.cell), state.snapshot
    order = np.argsort(snapshot.groups, kind="stable")
    ends = np.bincount(snapshot.groups, minlength=len(cell.groups)).cumsum()
    for group, source_ids in zip(cell.groups, np.split(snapshot.source_ids[order], ends[:-1]), strict=True):
        group.source_ids[:] = source_ids.tolist()
    mark = pb.RecordingMark(
        last_slot=state.last_slot,
        source_ids=snapshot.source_ids.tolist(),
        ages=snapshot.ages.tolist(),
        dropped_reports=dropped,
    )
    for kind, message in ((Kind.CELL, cell), (Kind.MARK, mark)):
        yield Part(cell.name, kind, state.nanoseconds, message.SerializeToString())
