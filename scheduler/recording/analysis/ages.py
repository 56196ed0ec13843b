"""Reconstructs each source's age through a block, from its deliveries, joins, moves and leaves.

The result is *spans*: runs of slots in which one source's age rises by 1 a slot. In a span, the age is the time minus
the *generation time* of the source's freshest delivered sample. `block.py` describes the records.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import (
    ACK,
    DELIVERY,
    DROPPED,
    NONE,
    NOT_SENT,
    SPAN,
    Block,
    Records,
    is_first_of_source,
    is_last_of_source,
    source_time_keys,
)


class Ages:
    """Takes a cell's blocks in order, and carries each source's last span from one block into the next."""

    def __init__(self) -> None:
        self._open_spans = np.empty(0, SPAN)  # the last span of each source that is present

    def fill(self, block: Block) -> None:
        """Set the block's `spans` and `grant_spans`. Each event begins a span, which ends at the source's next one."""
        self._open_spans["time"] = block.start
        spans = np.concatenate((self._open_spans, _spans_from_events(block)))
        spans = _carry_state_forward(spans[np.lexsort((spans["time"], spans["source"]))])
        is_last = is_last_of_source(spans)
        spans["end"] = np.where(is_last, block.end, np.roll(spans["time"], -1))
        is_present = spans["version"] != NONE
        block.spans = spans[is_present]
        block.grant_spans = spans_of(block.grants, block.spans)
        _count_fruitless_grants(block)
        self._open_spans = block.spans[is_last[is_present]]


def _spans_from_events(block: Block) -> Records:
    """A span without an end for each event. An event from before the block takes effect at the block's start."""
    spans = np.zeros(len(block.events), SPAN)
    for name in ("source", "generation_time", "version"):
        spans[name] = block.events[name]
    spans["time"] = np.clip(block.events["time"], block.start, block.end)
    spans["wait_start"] = spans["time"]
    spans["wait_start_slot"] = block.slots_at(spans["time"]).view(np.int64)
    return spans


def _carry_state_forward(spans: Records) -> Records:
    """Give each span the group version and the generation time that hold in it. The spans come by source and time.

    A delivery keeps the version before it, and a move keeps the sample before it. Returns the spans without those of
    deliveries that brought nothing fresher. The spans of an absent source have the version NONE.
    """
    is_first = is_first_of_source(spans)
    is_delivery = spans["version"] == DELIVERY
    spans["version"][is_first & is_delivery] = NONE
    sets_version = is_first | ~is_delivery
    latest_setter = np.maximum.accumulate(np.where(sets_version, np.arange(len(spans)), 0))
    spans["version"] = spans["version"][latest_setter]

    # The freshest sample is a running maximum over each stay of a source in the cell. One maximum serves all stays,
    # since it runs over the ranks of the generation times, with an offset that lifts each stay above all earlier ones.
    begins_stay = is_first | (np.roll(spans["version"], 1) == NONE)
    generation_times, ranks = np.unique(spans["generation_time"], return_inverse=True)
    offsets = begins_stay.cumsum() * len(generation_times)
    freshest = np.maximum.accumulate(np.where(is_delivery | begins_stay, ranks, 0) + offsets)
    spans["generation_time"] = generation_times[freshest - offsets]
    is_fresher = freshest > np.roll(freshest, 1)
    return np.asarray(spans[~is_delivery | is_fresher])


def spans_of(rows: Records, spans: Records) -> NDArray[np.int64]:
    """For each row, the position of the span that holds its source and time, or NONE. The spans must be sorted."""
    if not len(spans) or not len(rows):
        return np.full(len(rows), NONE)
    span_keys, row_keys = source_time_keys(spans, rows)
    places = span_keys.searchsorted(row_keys, "right") - 1
    is_inside = (spans["source"][places] == rows["source"]) & (rows["time"] < spans["end"][places]) & (places >= 0)
    return np.where(is_inside, places, NONE)


def found_nothing(grants: Records, generation_times: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether each grant went unused, or delivered nothing fresher than its source's entry in `generation_times`."""
    is_repeat = (grants["outcome"] == ACK) & (grants["time"] - grants["sample_age"] <= generation_times)
    return np.asarray((grants["outcome"] == NOT_SENT) | is_repeat)


def _count_fruitless_grants(block: Block) -> None:
    """Add the grants that found nothing new to each span's `empty`, and the others without an ACK to its `failed`."""
    is_issued = (block.grant_spans != NONE) & (block.grants["origin"] != DROPPED)
    grants = block.grants[is_issued]
    places = block.grant_spans[is_issued]
    spans = block.spans
    is_empty = found_nothing(grants, spans["generation_time"][places])
    spans["empty"] += np.bincount(places[is_empty], minlength=len(spans))
    spans["failed"] += np.bincount(places[~is_empty & (grants["outcome"] != ACK)], minlength=len(spans))
