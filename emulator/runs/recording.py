"""Recording a run, as a server would have: the cell that was told, each report, and each assignment that was played."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from types import TracebackType
from typing import Self

from scheduler.files.complaints import naming
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment, Report, Substitution
from scheduler.recording.file import RecordingFile
from scheduler.recording.format import Kind
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

_BATCH_SECONDS = 0.25  # a kill loses about this much


class Recording:
    """Another thread writes, so that no slot on the clock waits for the disk. Nothing is dropped."""

    def __init__(self, path: Path) -> None:
        with naming(path):
            self._file = RecordingFile(path, "wb")
        self._thread = ThreadPoolExecutor(1, "recording")
        self._writing: Future[None] | None = None
        self._batch: list[tuple[str, Kind, int, bytes]] = []
        self._name, self._due = "", 0.0
        self._members: dict[int, str] = {}  # each source's group
        self._cell: Cell | None = None
        self._last_slot: int | None = None
        self._substitutions: list[pb.Substitution] = []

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
        """After the first, a definition keeps the present sources."""
        if self._cell is None:
            self._members = {source: group.name for group in cell.groups for source in group.source_ids}
        positions = {group.name: position for position, group in enumerate(cell.groups)}
        self._members = {source: name for source, name in self._members.items() if name in positions}
        self._cell, self._name = cell, cell.name
        present = cell.with_sources(self._members, (positions[name] for name in self._members.values()))
        self._add(Kind.CELL, wire.cell_to_proto(present).SerializeToString())
        self._add(Kind.MARK, pb.RecordingMark(last_slot=self._last_slot).SerializeToString())

    def report(self, report: Report) -> None:
        assert self._cell is not None
        wire.write_report(report, message := pb.Report())
        del message.substitutions[:]
        message.substitutions.extend(self._substitutions)
        self._substitutions, self._last_slot = [], report.slot
        for source in message.left_source_ids:
            self._members.pop(source, None)
        for source, group in zip(message.joined_source_ids, message.joined_groups, strict=True):
            self._members[source] = self._cell.groups[group].name
        self._add(Kind.REPORT, message.SerializeToString())

    def assignment(self, assignment: Assignment, sent: Substitution | None) -> None:
        """`sent` is what the MAC issued instead."""
        lists = ("source_ids", "channel_types", "instances", "candidate_source_ids")
        message = pb.Assignment(
            slot=assignment.slot,
            worths=assignment.worths.ravel().tolist(),
            worths_per_candidate=assignment.worths.shape[1],
            **{name: getattr(assignment, name).tolist() for name in lists},
        )
        self._add(Kind.ASSIGNMENT, message.SerializeToString())
        if sent or assignment.fallback:
            grants = {name: list(map(int, getattr(sent or assignment, name))) for name in lists[:2]}
            self._substitutions.append(pb.Substitution(slot=assignment.slot, in_time=not assignment.fallback, **grants))

    def _add(self, kind: Kind, message: bytes) -> None:
        self._batch.append((self._name, kind, time.time_ns(), message))
        if time.monotonic() >= self._due and (self._writing is None or self._writing.done()):
            if self._writing:
                with naming(self._file.path):
                    self._writing.result()
            self._writing, self._batch = self._thread.submit(self._write, self._batch), []
            self._due = time.monotonic() + _BATCH_SECONDS

    def _write(self, batch: list[tuple[str, Kind, int, bytes]]) -> None:
        for each in batch:
            self._file.add(*each)
        self._file.flush()
