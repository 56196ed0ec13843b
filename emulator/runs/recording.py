"""Records a run in the format of a server's recordings: the cell's definition, each report, and each assignment."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from types import TracebackType
from typing import Self

from scheduler.files.error_context import naming
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment, Report, Substitution
from scheduler.recording.file import RecordingFile
from scheduler.recording.format import Kind
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

# Messages are written in batches this far apart. If the process is killed, about this much of the run is lost.
_BATCH_SECONDS = 0.25

# A message that waits to be written: its cell's name, its kind, its time in nanoseconds, and its bytes.
_Entry = tuple[str, Kind, int, bytes]


class Recording:
    """Writes the messages of one run to a file, which is complete when the `with` block ends.

    Another thread does the writing, so that no slot on the clock waits for the disk. No message is ever dropped.
    """

    def __init__(self, path: Path) -> None:
        with naming(path):
            self._file = RecordingFile(path, "wb")
        self._thread = ThreadPoolExecutor(1, "recording")
        self._writing: Future[None] | None = None
        self._batch: list[_Entry] = []
        self._next_write_time = 0.0
        self._cell_name = ""
        self._members: dict[int, str] = {}  # the name of each present source's group, by source id
        self._cell: Cell | None = None
        self._last_slot: int | None = None
        self._substitutions: list[pb.Substitution] = []  # these go into the next report

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self._thread.shutdown()
        with naming(self._file.path):
            try:
                if self._writing:
                    self._writing.result()
                self._write(self._batch)
                self._file.close()
            except OSError:
                self._file.abandon()
                raise

    def define(self, cell: Cell) -> None:
        """Record the cell's definition. Only the first one gives the sources: a later one keeps the present ones."""
        if self._cell is None:
            self._members = {source: group.name for group in cell.groups for source in group.source_ids}
        positions = {group.name: position for position, group in enumerate(cell.groups)}
        self._members = {source: name for source, name in self._members.items() if name in positions}
        self._cell = cell
        self._cell_name = cell.name
        with_present_sources = cell.with_sources(self._members, (positions[name] for name in self._members.values()))
        self._add(Kind.CELL, wire.cell_to_proto(with_present_sources).SerializeToString())
        self._add(Kind.MARK, pb.RecordingMark(last_slot=self._last_slot).SerializeToString())

    def report(self, report: Report) -> None:
        """Record a report, with the substitutions that `assignment` has noted in place of its own."""
        assert self._cell is not None
        message = pb.Report()
        wire.write_report(report, message)
        del message.substitutions[:]
        message.substitutions.extend(self._substitutions)
        self._substitutions = []
        self._last_slot = report.slot
        for source in message.left_source_ids:
            self._members.pop(source, None)
        for source, group in zip(message.joined_source_ids, message.joined_groups, strict=True):
            self._members[source] = self._cell.groups[group].name
        self._add(Kind.REPORT, message.SerializeToString())

    def assignment(self, assignment: Assignment, substitution: Substitution | None) -> None:
        """Record an assignment. `substitution` is what the MAC sent instead, if it changed the grants.

        For a substitution or a fallback, the next report says which grants were really played, as a gateway's would.
        """
        message = pb.Assignment(
            slot=assignment.slot,
            source_ids=assignment.source_ids.tolist(),
            channel_types=assignment.channel_types.tolist(),
            instances=assignment.instances.tolist(),
            candidate_source_ids=assignment.candidate_source_ids.tolist(),
            worths=assignment.worths.ravel().tolist(),
            worths_per_candidate=assignment.worths.shape[1],
        )
        self._add(Kind.ASSIGNMENT, message.SerializeToString())
        if substitution or assignment.fallback:
            played = substitution or assignment
            self._substitutions.append(
                pb.Substitution(
                    slot=assignment.slot,
                    in_time=not assignment.fallback,
                    source_ids=list(map(int, played.source_ids)),
                    channel_types=list(map(int, played.channel_types)),
                )
            )

    def _add(self, kind: Kind, message: bytes) -> None:
        """Add a message to the batch, and pass the batch to the writing thread if it is due and that thread is idle."""
        self._batch.append((self._cell_name, kind, time.time_ns(), message))
        if time.monotonic() < self._next_write_time:
            return
        if self._writing:
            if not self._writing.done():
                return
            with naming(self._file.path):
                # This raises the error of the last write, if it failed.
                self._writing.result()
        self._writing = self._thread.submit(self._write, self._batch)
        self._batch = []
        self._next_write_time = time.monotonic() + _BATCH_SECONDS

    def _write(self, batch: list[_Entry]) -> None:
        for each in batch:
            self._file.add(*each)
        self._file.flush()
