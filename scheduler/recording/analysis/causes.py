"""Finds why a source passed its age limit, from what happened in its *wait*: the slots since its last delivery.

This is a heuristic. The cause is the first of `CAUSES` whose condition in `_first_causes` holds. A *span* is the part
of one source's wait that lies in one block, and `block.py` describes its record. A *silence* is a longer pause between
reports than the TDD frame explains.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.ages import found_nothing, spans_of
from scheduler.recording.analysis.block import DROPPED, NACK, NONE, UNREPORTED, Block, Records, is_last_of_source

CAUSES = (
    "no reports",
    "no usable channel",
    "barred",
    "late answers",
    "no new sample",
    "transmissions failed",
    "no outcomes",
    "samples arrived old",
    "not granted",
)
# An obstacle is the cause if it lasted for more than this share of the wait. One retransmission or one late answer
# takes less.
_NOTABLE_SHARE = 0.3
# The pauses between reports up to this quantile are the TDD frame's. Longer ones are silences.
_FRAME_QUANTILE = 0.95
# A longer pause is always a silence. This is twice NR's longest TDD period, in slots of 0.5 ms.
_LONGEST_FRAME_PAUSE = 40

# What happened in one wait.
_WAIT = np.dtype(
    [
        ("silent_slots", np.int64),
        ("reports", np.int64),
        ("unusable", np.int64),  # reports without any usable instance
        ("barred", np.int64),  # reports that listed the source as empty
        ("late", np.int64),  # answers that came too late
        ("empty", np.int64),  # grants that found nothing new, at the limit or above it
        ("failed", np.int64),  # transmissions that failed, even if a retransmission delivered later
        ("failed_in_time", np.int64),  # failed transmissions that would have kept the age within the limit
        ("unreported", np.int64),  # grants without an outcome
        ("unreported_in_time", np.int64),  # such grants that could have kept the age within the limit
    ]
)


class Causes:
    """Takes a cell's blocks in order, and carries the counts of each source's last wait into the next block."""

    def __init__(self) -> None:
        self._sources = np.empty(0, np.uint64)  # the rising ids of the sources whose wait may go on
        self._waits = np.empty(0, _WAIT)  # parallel to `_sources`

    def fill(self, block: Block) -> None:
        """Set the `cause` of the block's spans. It means something only for a span that passes an age limit."""
        if not block.names.requirements:
            return
        spans = block.spans
        waits = np.zeros(len(spans), _WAIT)
        _count_reports(block, waits)
        _count_grants(block, waits)
        goes_on = (spans["wait_start"] < spans["time"]) & np.isin(spans["source"], self._sources)
        earlier = self._waits[self._sources.searchsorted(spans["source"][goes_on])]
        for name in _WAIT.names or ():
            waits[name][goes_on] += earlier[name]
        spans["cause"] = _first_causes(block, waits)
        is_last = is_last_of_source(spans)
        self._sources = spans["source"][is_last]
        self._waits = waits[is_last]


def _count_reports(block: Block, waits: Records) -> None:
    """For each span, count its silent slots, its reports, and the reports that stood in the way of a grant."""
    spans = block.spans
    times = block.reports.times
    waits["silent_slots"] = _silent_slots(block, spans["end"]) - _silent_slots(block, spans["time"])
    unusable = times[block.reports.usable.sum(axis=1) == 0]
    for name, counted in (("reports", times), ("unusable", unusable), ("late", block.late)):
        waits[name] = counted.searchsorted(spans["end"]) - counted.searchsorted(spans["time"])
    barred = spans_of(block.barred, spans)
    waits["barred"] = np.bincount(barred[barred != NONE], minlength=len(spans))


def _silent_slots(block: Block, ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """The number of the block's slots that lie in a silence, before each of the times in `ends`."""
    edges = np.concatenate(([block.start], block.reports.times, [block.end]))
    pauses = np.diff(edges)
    longest_usual = min(np.quantile(pauses, _FRAME_QUANTILE, method="higher"), _LONGEST_FRAME_PAUSE)
    silences = np.where(pauses > longest_usual, pauses, 0)
    silent_before_edges = np.append(0, np.cumsum(silences))
    return np.asarray(np.interp(ends, edges, silent_before_edges).round(), np.int64)


def _count_grants(block: Block, waits: Records) -> None:
    """For each span, count the grants that found nothing new, that failed, and that had no outcome."""
    is_issued = (block.grant_spans != NONE) & (block.grants["origin"] != DROPPED)
    grants = block.grants[is_issued]
    places = block.grant_spans[is_issued]
    generation_times = block.spans["generation_time"][places]
    ages = grants["time"] - generation_times
    limits = block.names.limits[block.spans["version"][places]]
    failed = (grants["outcome"] == NACK) | (grants["delivery_delay"] > 0)
    unreported = grants["outcome"] == UNREPORTED
    counted = {
        "empty": found_nothing(grants, generation_times) & (ages >= limits),
        "failed": failed,
        "failed_in_time": failed & (ages <= limits),
        "unreported": unreported,
        "unreported_in_time": unreported & (ages <= limits),
    }
    for name, flags in counted.items():
        waits[name] = np.bincount(places[flags], minlength=len(waits))


def _first_causes(block: Block, waits: Records) -> NDArray[np.int64]:
    """For each span, the position in `CAUSES` of the first cause that applies to its wait."""
    spans = block.spans
    limits = block.names.limits[spans["version"]]
    periods = np.array([block.names.latest[name].sample_period or 0 for name in block.names.groups])
    slots_waited = spans["end"] - spans["wait_start"]
    notable_reports = _NOTABLE_SHARE * waits["reports"]
    applies = {
        "no reports": waits["silent_slots"] > _NOTABLE_SHARE * slots_waited,
        "no usable channel": waits["unusable"] > notable_reports,
        "barred": waits["barred"] > notable_reports,
        "late answers": waits["late"] > notable_reports,
        "no new sample": (waits["empty"] > 0) | (periods[block.names.group_of[spans["version"]]] > limits),
        # A single failure after the limit was passed did not cause the violation.
        "transmissions failed": (waits["failed_in_time"] > 0) | (waits["failed"] > 1),
        "no outcomes": (waits["unreported_in_time"] > 0) | (waits["unreported"] > 1),
        # The last sample was older on its arrival than the wait is long.
        "samples arrived old": spans["wait_start"] - spans["generation_time"] > slots_waited,
        "not granted": np.ones(len(spans), np.bool_),
    }
    return np.asarray(np.argmax([applies[cause] for cause in CAUSES], axis=0))
