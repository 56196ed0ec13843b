"""The server's side of recording: a thread that drains each cell's capture buffer, and feeds the writing process.

A *cell* is the sources and channels of one base station, and a *report* is its request for one slot's grants. Each
request and its response are copied into the cell's *capture buffer*, `live.shared.capture_buffer`. The thread sends
these to a child process in a `Batch` of `Part`s, and waits for its `Receipt`. While that process is slow, the buffers
fill up. No slot waits for it, because a buffer that has overflowed drops reports and counts them.

A cell's *state* is its definition, sources and ages. It is recorded after each change of the definition, after each gap
of dropped reports, and in the *opening* with which every file begins. The writing process asks for an opening when it
needs a new file.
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
from scheduler.files.error_context import naming
from scheduler.jit.background import enter_background
from scheduler.recording.folder import Batch, Part, Receipt, main
from scheduler.recording.format import Kind
from scheduler.rpc import wire
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.native.capture import Capture, CellState
from scheduler.service.processes import command_to_call
from scheduler.service.throttle import Throttle
from scheduler.v1 import scheduler_pb2 as pb

log = logging.getLogger(__name__)

_MIB = 2**20
# The time between two batches. A kill loses about this much of the recording, and compression gains little from more.
_BATCH_SECONDS = 0.25
# How long a stopping server waits for a slow disk to take the last batch.
_CLOSE_SECONDS = 10.0
# The folder must have room for this many files, or each new file would remove all that was recorded.
_MIN_FILES = 2
# This protocol writes a PickleBuffer without copying it. A copy would hold the GIL and delay the answers to reports.
_PICKLE_PROTOCOL = 5


class Recorder:
    """Records a server's cells into `folder`, in files of `file_mib` MiB that take at most `total_mib` together."""

    def __init__(self, folder: Path, file_mib: int, total_mib: int) -> None:
        """Check the sizes, and create and lock the folder, so that a bad option fails early. `start` begins a file."""
        if total_mib < _MIN_FILES * file_mib:
            raise InputError(f"--record-total-mib must be at least {_MIN_FILES} times --record-file-mib, {file_mib:,}")
        self._folder_lock = _lock_folder(folder)
        self.dropped_reports = 0  # of all cells since the start
        self._folder = folder
        self._writer_arguments = [str(folder), str(file_mib * _MIB), str(total_mib * _MIB)]
        self._added: collections.deque[LiveCell] = collections.deque()  # on their way to the recorder's thread
        # The keys are the list of recorded cells. Each value counts the cell's reports that were dropped while no file
        # could be written. The next file's opening states that number, so that a reader knows of the gap.
        self._unmarked_drops: dict[LiveCell, int] = {}
        self._writer: subprocess.Popen[bytes] | None = None
        # What the last receipt said: whether the writing process needs a new file, and whether it has one open.
        self._wants_opening = True
        self._has_file = False
        self._logged_problem = ""  # why reports are being dropped, or "" if none are
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def add(self, live: LiveCell) -> None:
        """Record this cell from the next batch on. Any thread may call this, and adding a cell twice does no harm."""
        self._added.append(live)

    def start(self, served: Mapping[str, LiveCell]) -> None:
        """Begin the first file, and then start the thread that sends batches.

        `served` is the server's own, changing map of its cells. A cell that disappears from it is no longer recorded.
        """
        self._send_batch(served)
        self._thread = threading.Thread(target=self._run, args=(served,), name="recorder", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Have the thread send a last batch, wait a limited time for it to be written, and unlock the folder."""
        self._stopping.set()
        if self._thread is not None:
            self._thread.join(_CLOSE_SECONDS)
            if self._thread.is_alive():
                log.error("the recording's last seconds are still being written")
        os.close(self._folder_lock)

    def _run(self, served: Mapping[str, LiveCell]) -> None:
        """The thread's loop: send a batch at each interval, and a last one after `close`."""
        # This marks the thread as batch work for the operating system, so that its waking preempts no slot.
        enter_background()
        is_last = False
        while not is_last:
            is_last = self._stopping.wait(_BATCH_SECONDS)
            try:
                self._send_batch(served, is_last)
            except Exception:
                log.exception("recording failed, and will be tried again")
        self._end_writer()

    def _send_batch(self, served: Mapping[str, LiveCell], is_last: bool = False) -> None:
        """Drain every cell's capture buffer, and send the contents to the writing process, with an opening if it asked.

        A cell that is no longer `served` is drained one last time, and then forgotten.

        `is_last` marks the batch that a stopping server sends.
        """
        while self._added:
            self._unmarked_drops.setdefault(self._added.popleft(), 0)
        # A stopping server does not begin a new file in place of a full one, since no report would follow.
        with_opening = self._wants_opening and not (is_last and self._has_file)
        # The `parts` go into the present file, and the `opening` begins the next one.
        batch = Batch(parts=[], opening=[] if with_opening else None)
        reports_in_batch: dict[LiveCell, int] = {}  # including the dropped ones, which the batch notes as a gap
        overflow_drops = 0
        # The throttle yields each recorded cell, and sleeps now and then to leave the GIL to the threads that decide
        # slots.
        for live in Throttle().iterate(list(self._unmarked_drops)):
            is_deleted = served.get(live.name) is not live
            assert live.shared.capture_buffer is not None
            if with_opening or not live.shared.capture_buffer.is_empty:
                # `capture` counts the `reports` that it holds, and the `dropped_reports` that did not fit. `state` is
                # the cell's present state, and is None unless it was asked for or the buffer overflowed.
                capture, state = live.drain_capture_buffer(with_state=with_opening)
                overflow_drops += capture.dropped_reports
                reports = capture.reports + capture.dropped_reports
                if self._has_file:
                    batch.parts.extend(_capture_parts(live.name, capture, state))
                    reports_in_batch[live] = reports
                else:
                    # With no file to take them, the captured reports are dropped too.
                    self._unmarked_drops[live] += reports
                    self.dropped_reports += capture.reports
                if state is not None and batch.opening is not None and not is_deleted:
                    batch.opening.extend(_state_parts(state, self._unmarked_drops[live]))
            if is_deleted:
                del self._unmarked_drops[live]
        self.dropped_reports += overflow_drops
        if batch.parts or with_opening:
            receipt = self._send_to_writer(batch)
            self._apply_receipt(receipt, reports_in_batch, overflow_drops)
            self._log_problem(receipt, overflow_drops)

    def _apply_receipt(self, receipt: Receipt, reports_in_batch: Mapping[LiveCell, int], overflow_drops: int) -> None:
        """Note what the writing process needs next, and count the batch's reports as dropped if it lost them.

        `reports_in_batch` includes the `overflow_drops`: the reports that full buffers dropped, counted already.

        The receipt's `lost` means that the batch's parts were not written. After an `error`, no file is open.
        """
        self._wants_opening = receipt.wants_opening
        self._has_file = receipt.error is None
        if receipt.lost and reports_in_batch:
            self.dropped_reports += sum(reports_in_batch.values()) - overflow_drops
        for live in self._unmarked_drops:
            if self._has_file:
                # The open file's opening has stated the earlier drops, so none is left to state.
                self._unmarked_drops[live] = 0
            elif receipt.lost:
                self._unmarked_drops[live] += reports_in_batch.get(live, 0)

    def _log_problem(self, receipt: Receipt, overflow_drops: int) -> None:
        """Log when reports begin to be dropped, when the reason changes, and when recording works again."""
        problem = receipt.error or ""
        if not problem and overflow_drops:
            problem = "the disk is too slow"
        if problem and problem != self._logged_problem:
            log.error("%s: %s; scheduling goes on, but reports are missing from the recording", self._folder, problem)
        elif self._logged_problem and not problem:
            log.info("recording goes on; %s reports were dropped so far", f"{self.dropped_reports:,}")
        self._logged_problem = problem

    def _send_to_writer(self, batch: Batch) -> Receipt:
        """Send the batch to the writing process, starting one if there is none, and wait for its receipt.

        If the process has died, this returns a receipt that says so, and the next call starts a new process.
        """
        try:
            if self._writer is None:
                # The command starts a Python interpreter that runs `main`, the loop that writes batches to files.
                command = [*command_to_call(main), *self._writer_arguments]
                self._writer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            assert self._writer.stdin is not None
            assert self._writer.stdout is not None
            pickle.dump(batch, self._writer.stdin, protocol=_PICKLE_PROTOCOL)
            self._writer.stdin.flush()
            receipt: Receipt = pickle.load(self._writer.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._end_writer()
            return Receipt(wants_opening=True, lost=True, error="the writing process ended")
        return receipt

    def _end_writer(self) -> None:
        """Close the pipes to the writing process, at which it finishes its file, and wait until it has exited."""
        writer = self._writer
        self._writer = None
        if writer is not None:
            # Leaving a Popen's `with` block closes its pipes and waits for it.
            with contextlib.suppress(OSError), writer:
                pass


def _lock_folder(folder: Path) -> int:
    """Create the folder if need be, and lock it against other servers. Returns the descriptor that holds the lock."""
    with naming(folder):  # Any OSError or InputError leaves this block as an InputError that names the folder.
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise InputError("cannot be written; check its permissions")
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError("another server records there; give each its own --record") from None
    return descriptor


def _capture_parts(cell_name: str, capture: Capture, state_now: CellState | None) -> Iterator[Part]:
    """The parts that record a drained buffer: its runs of entries, with the captured states in their places between.

    After an overflow they end with `state_now`, which marks the gap and lets a reader resume after it.

    An *entry* is one request with its response. A state's `offset` is its place in the bytes of `capture.content`.
    """

    def entries_between(start: int, end: int) -> Iterator[Part]:
        if end > start:
            # A part without a kind is a run of raw entries. Each entry has its own time, so the part's is unused. The
            # PickleBuffer lets the bytes be sent without a copy.
            content = pickle.PickleBuffer(capture.content[start:end])  # type: ignore[arg-type]
            yield Part(cell_name, kind=None, nanoseconds=0, content=content)  # type: ignore[arg-type]

    start = 0
    for state in capture.states:
        yield from entries_between(start, state.offset)
        yield from _state_parts(state, dropped_reports=0)
        start = state.offset
    yield from entries_between(start, len(capture.content))
    if state_now is not None and capture.overflowed:
        yield from _state_parts(state_now, capture.dropped_reports)


def _state_parts(state: CellState, dropped_reports: int) -> Iterator[Part]:
    """The two messages that record a cell's state: its definition, and a mark with its sources' ages.

    The mark also has the last decided slot, and says how many reports are missing from the recording just before it. A
    reader of the recording starts from the mark's ages, and works out the later ones from the reports that follow.

    Each part has the cell's name, the kind of its message, the Unix time of the state in nanoseconds, and the message.
    """
    cell = _definition_with_present_sources(state)
    mark = pb.RecordingMark(
        last_slot=state.last_slot,
        source_ids=state.snapshot.source_ids.tolist(),
        ages=state.snapshot.ages.tolist(),
        dropped_reports=dropped_reports,
    )
    yield Part(cell.name, Kind.CELL, state.nanoseconds, cell.SerializeToString())
    yield Part(cell.name, Kind.MARK, state.nanoseconds, mark.SerializeToString())


def _definition_with_present_sources(state: CellState) -> pb.Cell:
    """The cell's definition as a message, in which each group lists the sources that it has after joins and leaves.

    A *group* is sources that share their settings. `state.cell` lists only the sources that the cell was defined with,
    while `state.snapshot` has the present ones, to which the recorded reports and ages refer.
    """
    cell = wire.cell_to_proto(state.cell)
    snapshot = state.snapshot
    # `snapshot.groups` has, for each source, the position of its group in `cell.groups`.
    ids_by_group = snapshot.source_ids[np.argsort(snapshot.groups, kind="stable")]
    group_ends = np.bincount(snapshot.groups, minlength=len(cell.groups)).cumsum()
    for group, source_ids in zip(cell.groups, np.split(ids_by_group, group_ends[:-1]), strict=True):
        group.source_ids[:] = source_ids.tolist()
    return cell
