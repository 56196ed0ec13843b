"""Makes the one pass over a recording, and hands each cell's blocks to all the analyses that were asked for.

A *block* is a run of one cell's slots with their grants, outcomes and ages (see `block.py`). A *violation* is a run of
slots in which a source's age is above its limit.
"""

import datetime
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from google.protobuf.message import DecodeError

from scheduler.engine.limits.verdict import Verdict
from scheduler.errors import InputError
from scheduler.files.error_context import naming
from scheduler.recording.analysis.ages import Ages
from scheduler.recording.analysis.block import Block, Names, Records
from scheduler.recording.analysis.causes import Causes
from scheduler.recording.analysis.moments import Moments
from scheduler.recording.analysis.source_limits import Judgement, SourceTallies
from scheduler.recording.analysis.time_range import Boundary, cut_block
from scheduler.recording.analysis.timeline import Timeline
from scheduler.recording.analysis.totals import Totals
from scheduler.recording.analysis.violations import Violations
from scheduler.recording.reading import begins_at, entries

BlockConsumer = Callable[[Block], None]
# Its arguments are the cell's name, its `Names`, and VIOLATION records.
ViolationConsumer = Callable[[str, Names, Records], None]

# The JSON's `limit_holds` for each verdict. It is null for an undecided one.
_LIMIT_HOLDS = {Verdict.HOLDS: True, Verdict.FAILS: False}
# An error message quotes at most so many characters of the error that caused it.
_LONGEST_CAUSE = 200


class _Instant(NamedTuple):
    slot: int  # in the gateway's numbering
    nanoseconds: int  # on the wall clock


class CellAnalysis:
    """The figures of one cell from `first` to just before `last`. Add its messages to `timeline`, then call `finish`.

    The consumers get each block and each violation of that range too.
    """

    def __init__(
        self,
        name: str,
        first: Boundary | None,
        last: Boundary | None,
        block_consumers: Sequence[BlockConsumer],
        violation_consumers: Sequence[ViolationConsumer] = (),
    ) -> None:
        self.name = name
        self.timeline = Timeline(self._add_block)
        self.totals = Totals()
        self.slot_duration: float | None = None  # in seconds
        self._first = first
        self._last = last
        self._ages = Ages()
        self._causes = Causes()
        self._moments = Moments()
        self._violations = Violations()
        self._tallies = SourceTallies()
        self._block_consumers = [self.totals.add, self._moments.add, *block_consumers]
        self._violation_consumers = violation_consumers
        # The first and the last slot that were counted.
        self._first_counted: _Instant | None = None
        self._last_counted: _Instant | None = None

    def _add_block(self, whole: Block) -> None:
        """Follow the ages through the whole block, since later ages depend on them, and count its part in the range."""
        self._ages.fill(whole)
        self._causes.fill(whole)
        block = cut_block(whole, self._first, self._last)
        if block is None:
            return
        if self._first_counted is None:
            self._first_counted = _instant_at(block, block.start)
        self._last_counted = _instant_at(block, block.end - 1)
        self.slot_duration = block.cell.slot_duration
        for consume in self._block_consumers:
            consume(block)
        self._tallies.add_watched_slots(block)
        self._add_violations(self._violations.take_ended(block))

    def _add_violations(self, violations: Records) -> None:
        self._tallies.add_violations(violations)
        for consume in self._violation_consumers:
            consume(self.name, self.timeline.names, violations)

    def finish(self) -> None:
        """Count the slots that are still buffered and the violations that are still open, after the last message."""
        self.timeline.finish()
        self._add_violations(self._violations.unfinished())

    @functools.cached_property
    def judgement(self) -> Judgement:
        """The verdicts on the age limits. They are cached, so read them only after `finish`."""
        return self._tallies.judge(self.timeline.names, self.totals.slots)

    def figures(self) -> dict[str, Any]:
        """The cell's JSON, without its `source_limits`. It needs `finish`, and at least one slot in the range."""
        assert self._first_counted is not None
        assert self._last_counted is not None
        moments = self._moments.figures(self.timeline.names, self.totals)
        for each in (*moments["worst_moments"], *moments["troubles"]):
            each["time"] = _local_iso_time(each["time"])
        totals = self.totals.figures(self.timeline.names)
        for group in totals["groups"]:
            verdict = self.judgement.groups.get(group["name"])
            group["limit_holds"] = _LIMIT_HOLDS.get(verdict) if verdict else None
            group["verdict"] = verdict.word if verdict else None
        return {
            "name": self.name,
            "slot_duration": self.slot_duration,
            "first_slot": self._first_counted.slot,
            "last_slot": self._last_counted.slot,
            "first_time": _local_iso_time(self._first_counted.nanoseconds),
            "last_time": _local_iso_time(self._last_counted.nanoseconds),
            "dropped_reports": self.timeline.dropped_reports,
            "restarts": self.timeline.restarts,
            "assumes_fresh_samples": not self.timeline.has_sample_ages,
            **totals,
            **moments,
        }


def _instant_at(block: Block, time: int) -> _Instant:
    return _Instant(time + block.slot_offset, int(block.nanoseconds_at(time)))


def _local_iso_time(nanoseconds: int) -> str:
    return datetime.datetime.fromtimestamp(nanoseconds / 1e9).astimezone().isoformat(timespec="milliseconds")


def files_in_range(files: Sequence[Path], first: Boundary | None, last: Boundary | None) -> list[Path]:
    """The files, which come oldest first, without those that lie outside the range on the wall clock.

    A boundary that is given as a slot excludes no file.
    """
    range_start = first.nanoseconds if first else None
    range_end = last.nanoseconds if last else None
    if not range_start and not range_end:
        return list(files)
    starts = [begins_at(file) for file in files]
    needed = []
    for place, file in enumerate(files):
        # A file ends where the next begins. A start of 0 is that of a file without a message.
        if range_start and place + 1 < len(files) and 0 < starts[place + 1] <= range_start:
            continue
        # The first file after the range is still read, because it may hold the range's last outcomes.
        if range_end and place > 0 and starts[place - 1] >= range_end:
            continue
        needed.append(file)
    return needed


def analyse_files(
    files: Sequence[Path], new_analysis: Callable[[str], CellAnalysis | None], advance: Callable[[float], None]
) -> None:
    """Feed each cell's messages to its analysis, and finish all analyses at the end.

    `new_analysis` is called once with each cell's name, and may return None to skip the cell. `advance` is called with
    the number of bytes that were read since its last call.
    """
    analyses: dict[str, CellAnalysis | None] = {}
    for file in files:
        for cell, kind, nanoseconds, message in entries(file, advance):
            if cell not in analyses:
                analyses[cell] = new_analysis(cell)
            analysis = analyses[cell]
            if analysis is None:
                continue
            try:
                analysis.timeline.add(kind, nanoseconds, message)
            except (DecodeError, ValueError, IndexError) as error:
                with naming(file):
                    cause = str(error).removeprefix("is damaged: ")[:_LONGEST_CAUSE]
                    raise InputError(f"is damaged: {cause}; leave it out, or restore it") from None
    for analysis in analyses.values():
        if analysis is not None:
            analysis.finish()
