"""The part of a recording that `--from` and `--to` select: how they are read, and how a block is cut to them.

A *slot* is the gateway's number, a *time* is a slot on the clock of `block.py`, and *nanoseconds* are the wall clock.
"""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scheduler.errors import InputError
from scheduler.model.durations import parse_duration
from scheduler.recording.analysis.block import NONE, Block, Reports

# A time of day that lies more than this before the recording's start means the next day. A recording over midnight
# then needs no date.
_LONGEST_LOOK_BACK = datetime.timedelta(hours=12)
_GREATEST_INT64 = 2**63 - 1


@dataclass(frozen=True)
class Boundary:
    """One end of a range. Exactly one of its fields is set."""

    slot: int | None = None
    nanoseconds: int | None = None

    def time_in(self, block: Block) -> int:
        """The first time from this boundary on, clipped to the block's start and end."""
        if self.slot is not None:
            return min(max(self.slot - block.slot_offset, block.start), block.end)
        assert self.nanoseconds is not None
        reports = block.reports
        later_times = reports.times[reports.nanoseconds >= min(self.nanoseconds, _GREATEST_INT64)]
        if len(later_times) == len(reports.times):
            return block.start
        return int(later_times.min(initial=block.end))


def parse_boundary(text: str, recording_start: int) -> Boundary:
    """Read a slot, a time of day, an ISO date and time, or a duration since the nanosecond `recording_start`."""
    text = text.strip()
    start = datetime.datetime.fromtimestamp(recording_start // 10**9).astimezone()
    if re.fullmatch("[0-9]{1,20}", text):
        return Boundary(slot=int(text))
    try:
        if re.match("[0-9]{1,2}:", text):
            return _boundary_at(_parse_time_of_day(text, start))
        if re.match("[0-9]{4}-", text):
            return _boundary_at(datetime.datetime.fromisoformat(text))
        # `parse_duration` refuses a duration of zero, such as 0s.
        is_zero = re.fullmatch(r"[0.]+\s*[^\W\d]+", text)
        seconds = 0 if is_zero else parse_duration(text)
        return Boundary(nanoseconds=recording_start + round(1e9 * seconds))
    except (ValueError, OverflowError):
        raise InputError(
            f"cannot read {text!r:.60}; write a slot such as 120000, a time such as 14:03:20 or 2026-03-02T14:03:20Z, "
            "or how far into the recording, such as 90s"
        ) from None


def _parse_time_of_day(text: str, start: datetime.datetime) -> datetime.datetime:
    """That time on the day of the recording's `start`, or on the next day if it would lie long before the start."""
    if text[1] == ":":
        text = "0" + text
    time_of_day = datetime.time.fromisoformat(text)
    day = start.astimezone(time_of_day.tzinfo).date()
    moment = datetime.datetime.combine(day, time_of_day).astimezone()
    if moment < start - _LONGEST_LOOK_BACK:
        return datetime.datetime.combine(day + datetime.timedelta(days=1), time_of_day)
    return moment


def _boundary_at(moment: datetime.datetime) -> Boundary:
    # A float holds a timestamp to the microsecond, but not to the nanosecond.
    microseconds = round(1e6 * moment.timestamp())
    return Boundary(nanoseconds=microseconds * 1000)


def cut_block(block: Block, first: Boundary | None, last: Boundary | None) -> Block | None:
    """The part of the block from `first` to just before `last`, or None if that is empty. None leaves an end open."""
    start = first.time_in(block) if first else block.start
    end = last.time_in(block) if last else block.end
    if start >= end:
        return None

    def in_range(times: Any) -> Any:
        return (times >= start) & (times < end)

    keeps_report = in_range(block.reports.times)
    keeps_grant = in_range(block.grants["time"])
    keeps_span = (block.spans["end"] > np.maximum(block.spans["time"], start)) & (block.spans["time"] < end)
    spans = block.spans[keeps_span]
    spans["time"] = np.maximum(spans["time"], start)
    spans["end"] = np.minimum(spans["end"], end)
    # NONE is −1, so it reads the added last entry and stays NONE.
    new_span_positions = np.append(keeps_span.cumsum() - 1, NONE)
    return replace(
        block,
        start=start,
        end=end,
        reports=Reports(*(column[keeps_report] for column in block.reports)),
        late=block.late[in_range(block.late)],
        rejected=block.rejected[in_range(block.rejected)],
        grants=block.grants[keeps_grant],
        spans=spans,
        grant_spans=new_span_positions[block.grant_spans[keeps_grant]],
    )
