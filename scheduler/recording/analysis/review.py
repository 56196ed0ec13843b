"""One pass over a recording, which hands each cell's blocks to all that is asked of them."""

import datetime
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError

from scheduler.engine.limits.verdict import Verdict
from scheduler.errors import InputError
from scheduler.files.complaints import naming
from scheduler.recording.analysis.ages import Ages
from scheduler.recording.analysis.block import Block, Names, Records
from scheduler.recording.analysis.causes import Causes
from scheduler.recording.analysis.moments import Moments
from scheduler.recording.analysis.source_limits import Judgement, SourceTallies
from scheduler.recording.analysis.stretch import Edge, cut
from scheduler.recording.analysis.timeline import Timeline
from scheduler.recording.analysis.totals import Totals
from scheduler.recording.analysis.violations import Violations
from scheduler.recording.reading import begins_at, entries

Taker = Callable[[Block], None]
ViolationTaker = Callable[[str, Names, Records], None]  # is given the cell's name too

_LIMIT_HOLDS = {Verdict.HOLDS: True, Verdict.FAILS: False}


class CellReview:
    def __init__(
        self,
        name: str,
        first: Edge | None,
        last: Edge | None,
        takers: Sequence[Taker],
        violation_takers: Sequence[ViolationTaker] = (),
    ) -> None:
        self.name, self.timeline, self.totals, self._moments = name, Timeline(self._take), Totals(), Moments()
        self._ages, self._edges, self._takers = Ages(), (first, last), [self.totals.add, self._moments.add, *takers]
        self._causes = Causes()
        self._violations = Violations()
        self._tallies = SourceTallies()
        self._violation_takers = violation_takers
        self._ends: list[tuple[int, int]] = []  # the slot and the clock's time, of the first and the last report
        self.slot_duration: float | None = None

    def _take(self, whole: Block) -> None:
        self._ages.fill(whole)
        self._causes.fill(whole)
        if (block := cut(whole, *self._edges)) is None:
            return
        first, last = (int(block.nanoseconds_at(time)) for time in (block.start, block.end - 1))
        self._ends = [self._ends[0] if self._ends else (block.start + block.origin, first)]
        self._ends.append((block.end - 1 + block.origin, last))
        self.slot_duration = block.cell.slot_duration
        for take in self._takers:
            take(block)
        self._tallies.watch(block)
        self._take_violations(self._violations.ended_in(block))

    def _take_violations(self, violations: Records) -> None:
        self._tallies.add(violations)
        for take in self._violation_takers:
            take(self.name, self.timeline.names, violations)

    def finish(self) -> None:
        """After the cell's last message."""
        self.timeline.finish()
        self._take_violations(self._violations.unfinished())

    @functools.cached_property
    def judgement(self) -> Judgement:
        """Once it is finished."""
        return self._tallies.judge(self.timeline.names, self.totals.slots)

    def figures(self) -> dict[str, Any]:
        """Once it has had a block."""
        (first_slot, first_time), (last_slot, last_time) = self._ends
        moments = self._moments.figures(self.timeline.names, self.totals)
        for each in (*moments["worst_moments"], *moments["troubles"]):
            each["time"] = _iso(each["time"])
        totals = self.totals.figures(self.timeline.names)
        for group in totals["groups"]:
            verdict = self.judgement.groups.get(group["name"])
            group["limit_holds"] = _LIMIT_HOLDS.get(verdict) if verdict else None
            group["verdict"] = verdict.word if verdict else None
        return {
            "name": self.name,
            "slot_duration": self.slot_duration,
            "first_slot": first_slot,
            "last_slot": last_slot,
            "first_time": _iso(first_time),
            "last_time": _iso(last_time),
            "dropped_reports": self.timeline.dropped,
            "restarts": self.timeline.restarts,
            "assumes_fresh_samples": not self.timeline.has_sample_ages,
            **totals,
            **moments,
        }


def _iso(nanoseconds: int) -> str:
    return datetime.datetime.fromtimestamp(nanoseconds / 1e9).astimezone().isoformat(timespec="milliseconds")


def files_for(files: Sequence[Path], first: Edge | None, last: Edge | None) -> list[Path]:
    """Without those that a stretch in clock time cannot touch."""
    after, before = (edge and edge.nanoseconds for edge in (first, last))
    begins = [begins_at(file) for file in files] if after or before else [0] * len(files)
    # The stretch's last outcomes may be in the file after it.
    return [
        file
        for place, file in enumerate(files)
        if not (after and any(0 < each <= after for each in begins[place + 1 : place + 2]))
        and not (before and place and begins[place - 1] >= before)
    ]


def review(
    files: Sequence[Path], new_review: Callable[[str], CellReview | None], advance: Callable[[float], None]
) -> None:
    """`new_review` is asked once for each cell, and may pass it over."""
    review_of, started = functools.cache(new_review), {}
    for file in files:
        for cell, kind, nanoseconds, message in entries(file, advance):
            if (found := review_of(cell)) is not None:
                started[cell] = found
                try:
                    found.timeline.add(kind, nanoseconds, message)
                except (DecodeError, ValueError, IndexError) as error:
                    with naming(file):
                        cause = str(error).removeprefix("is damaged: ")[:200]
                        raise InputError(f"is damaged: {cause}; leave it out, or restore it") from None
    for found in started.values():
        found.finish()
