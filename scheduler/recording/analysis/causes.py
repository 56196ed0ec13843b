"""Why a source passed its limit, from what the recording shows of its *wait*: the slots since its last delivery.

It is a heuristic. The cause is the first of `CAUSES` that applies, and docs/recordings.md gives each one's condition.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.ages import found_nothing, spans_of
from scheduler.recording.analysis.block import DROPPED, NACK, NONE, Block, Records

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
# Of a wait, for an obstacle to be its cause. A retransmission or one late answer takes less.
_NOTABLE_SHARE = 0.3
# The pauses between reports up to this quantile are the TDD frame's. Longer ones are silences.
_FRAME_QUANTILE = 0.95
_LONGEST_FRAME_PAUSE = 40  # slots, twice NR's longest TDD period at 0.5 ms

# What happened in one wait.
_WAIT = np.dtype(
    [
        ("silent_slots", np.int64),
        ("reports", np.int64),
        ("unusable", np.int64),  # reports without any usable instance
        ("barred", np.int64),  # reports that listed the source as empty
        ("late", np.int64),
        ("empty", np.int64),  # grants that found nothing new, at the limit or above it
        ("failed", np.int64),  # transmissions
        ("failed_in_time", np.int64),  # those that would have kept it within the limit
        ("unheard", np.int64),  # grants without an outcome
        ("unheard_in_time", np.int64),
    ]
)


class Causes:
    def __init__(self) -> None:
        self._sources = np.empty(0, np.uint64)  # rising: those whose wait may go on in the next block
        self._waits = np.empty(0, _WAIT)

    def fill(self, block: Block) -> None:
        """Set the `cause` of its spans, which means something only for those that pass a limit."""
        if not block.names.requirements:
            return
        spans = block.spans
        waits = np.zeros(len(spans), _WAIT)
        _count_reports(block, waits)
        _count_grants(block, waits)
        goes_on = (spans["since"] < spans["time"]) & np.isin(spans["source"], self._sources)
        earlier = self._waits[self._sources.searchsorted(spans["source"][goes_on])]
        for name in _WAIT.names or ():
            waits[name][goes_on] += earlier[name]
        spans["cause"] = _causes(block, waits)
        is_last = np.append(spans["source"][1:] != spans["source"][:-1], True)[: len(spans)]
        self._sources = spans["source"][is_last]
        self._waits = waits[is_last]


def _count_reports(block: Block, waits: Records) -> None:
    spans = block.spans
    times = block.slots.times
    waits["silent_slots"] = _silent_slots(block, spans["end"]) - _silent_slots(block, spans["time"])
    unusable = times[block.slots.usable.sum(axis=1) == 0]
    for name, counted in (("reports", times), ("unusable", unusable), ("late", block.late)):
        waits[name] = counted.searchsorted(spans["end"]) - counted.searchsorted(spans["time"])
    barred = spans_of(block.barred, spans)
    waits["barred"] = np.bincount(barred[barred != NONE], minlength=len(spans))


def _silent_slots(block: Block, ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """How many slots of the block lie in a silence, before each of `ends`."""
    edges = np.concatenate(([block.start], block.slots.times, [block.end]))
    pauses = np.diff(edges)
    longest_usual = min(np.quantile(pauses, _FRAME_QUANTILE, method="higher"), _LONGEST_FRAME_PAUSE)
    so_far = np.append(0, np.cumsum(pauses * (pauses > longest_usual)))
    return np.asarray(np.interp(ends, edges, so_far).round(), np.int64)


def _count_grants(block: Block, waits: Records) -> None:
    is_issued = (block.grant_spans != NONE) & (block.grants["origin"] != DROPPED)
    grants = block.grants[is_issued]
    places = block.grant_spans[is_issued]
    births = block.spans["birth"][places]
    ages = grants["time"] - births
    limits = block.names.limits[block.spans["version"][places]]
    failed = (grants["outcome"] == NACK) | (grants["delivery_delay"] > 0)
    unheard = grants["outcome"] == 0
    counted = {
        "empty": found_nothing(grants, births) & (ages >= limits),
        "failed": failed,
        "failed_in_time": failed & (ages <= limits),
        "unheard": unheard,
        "unheard_in_time": unheard & (ages <= limits),
    }
    for name, flags in counted.items():
        waits[name] = np.bincount(places[flags], minlength=len(waits))


def _causes(block: Block, waits: Records) -> NDArray[np.int64]:
    """A position in `CAUSES` for each span."""
    spans = block.spans
    limits = block.names.limits[spans["version"]]
    periods = np.array([block.names.latest[name].sample_period or 0 for name in block.names.groups])
    slots_waited = spans["end"] - spans["since"]
    notable_reports = _NOTABLE_SHARE * waits["reports"]
    applies = {
        "no reports": waits["silent_slots"] > _NOTABLE_SHARE * slots_waited,
        "no usable channel": waits["unusable"] > notable_reports,
        "barred": waits["barred"] > notable_reports,
        "late answers": waits["late"] > notable_reports,
        "no new sample": (waits["empty"] > 0) | (periods[block.names.group_of[spans["version"]]] > limits),
        # One failure after the limit was passed did not cause that.
        "transmissions failed": (waits["failed_in_time"] > 0) | (waits["failed"] > 1),
        "no outcomes": (waits["unheard_in_time"] > 0) | (waits["unheard"] > 1),
        "samples arrived old": spans["since"] - spans["birth"] > slots_waited,
        "not granted": np.ones(len(spans), np.bool_),
    }
    return np.asarray(np.argmax([applies[cause] for cause in CAUSES], axis=0))
