"""The part of a recording that `--from` and `--to` ask for."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np

from scheduler.errors import InputError
from scheduler.model.cell import parse_duration
from scheduler.recording.analysis.block import NONE, Block, Slots


@dataclass(frozen=True)
class Edge:
    """One of the two."""

    slot: int | None = None
    nanoseconds: int | None = None

    def time_in(self, block: Block) -> int:
        if self.slot is not None:
            return min(max(self.slot - block.origin, block.start), block.end)
        assert self.nanoseconds is not None
        later = block.slots.times[block.slots.nanoseconds >= min(self.nanoseconds, 2**63 - 1)]
        return block.start if len(later) == len(block.slots.times) else int(later.min(initial=block.end))


def parse_edge(text: str, first: int) -> Edge:
    """`first` is when the recording begins, in nanoseconds."""
    text, begins = text.strip(), datetime.datetime.fromtimestamp(first // 10**9).astimezone()
    if re.fullmatch("[0-9]{1,20}", text):
        return Edge(slot=int(text))
    try:
        if re.match("[0-9]{1,2}:", text):
            clock = datetime.time.fromisoformat("0" * (text[1] == ":") + text)
            day = begins.astimezone(clock.tzinfo).date()
            # The nearest such time, or else the next day's, so that a recording over midnight needs no date.
            moment = datetime.datetime.combine(day, clock).astimezone()
            if moment < begins - datetime.timedelta(hours=12):
                moment = datetime.datetime.combine(day + datetime.timedelta(1), clock)
        elif re.match("[0-9]{4}-", text):
            moment = datetime.datetime.fromisoformat(text)
        else:
            return Edge(
                nanoseconds=first
                + (0 if re.fullmatch(r"[0.]+\s*[^\W\d]+", text) else round(1e9 * parse_duration(text)))
            )
        return Edge(nanoseconds=round(1e6 * moment.timestamp()) * 1000)
    except (ValueError, OverflowError):
        raise InputError(
            f"cannot read {text!r:.60}; write a slot such as 120000, a time such as 14:03:20 or 2026-03-02T14:03:20Z, "
            "or how far into the recording, such as 90s"
        ) from None


def cut(block: Block, first: Edge | None, last: Edge | None) -> Block | None:
    """The block from `first` and before `last`, if it has any such slot."""
    start, end = first.time_in(block) if first else block.start, last.time_in(block) if last else block.end
    slots = (block.slots.times >= start) & (block.slots.times < end)
    if start >= end:
        return None
    spans, grants = block.spans, (block.grants["time"] >= start) & (block.grants["time"] < end)
    kept = (spans["end"] > np.maximum(spans["time"], start)) & (spans["time"] < end)
    spans = spans[kept]
    spans["time"], spans["end"] = np.maximum(spans["time"], start), np.minimum(spans["end"], end)
    return replace(
        block,
        start=start,
        end=end,
        slots=Slots(*(each[slots] for each in block.slots)),
        late=block.late[(block.late >= start) & (block.late < end)],
        rejected=block.rejected[(block.rejected >= start) & (block.rejected < end)],
        grants=block.grants[grants],
        spans=spans,
        grant_spans=np.append(kept.cumsum() - 1, NONE)[block.grant_spans[grants]],
    )
