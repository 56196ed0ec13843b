"""Each source's age through a block, as spans in which it rises by 1 a slot."""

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
    pair_keys,
)


class Ages:
    def __init__(self) -> None:
        self._open = np.empty(0, SPAN)  # each present source's last span

    def fill(self, block: Block) -> None:
        """Set its `spans` and `grant_spans`."""
        new = np.zeros(len(block.events), SPAN)
        for name in ("source", "birth", "version"):
            new[name] = block.events[name]
        new["time"] = new["since"] = np.clip(block.events["time"], block.start, block.end)
        new["slot"] = (new["since"].astype(np.uint64) + np.uint64(block.origin % 2**64)).view(np.int64)
        self._open["time"] = block.start
        spans = np.concatenate((self._open, new))
        spans = _followed(spans[np.lexsort((spans["time"], spans["source"]))])
        last = np.append(spans["source"][1:] != spans["source"][:-1], True)[: len(spans)]
        spans["end"] = np.where(last, block.end, np.roll(spans["time"], -1))
        present = spans["version"] != NONE
        spans, last = spans[present], last[present]
        block.spans, block.grant_spans = spans, spans_of(block.grants, spans)
        _count_attempts(block)
        self._open = spans[last]


def _followed(events: Records) -> Records:
    """Each with the version and birth that hold from then on, and without deliveries that change nothing."""
    places, first = (
        np.arange(len(events)),
        np.append(True, events["source"][1:] != events["source"][:-1])[: len(events)],
    )
    delivers = events["version"] == DELIVERY
    events["version"][first & delivers] = NONE
    events["version"] = events["version"][np.maximum.accumulate(np.where(first | ~delivers, places, 0))]
    arrives = first | (np.roll(events["version"], 1) == NONE)
    # A move keeps its sample. Ranks stand for the births, so that one running maximum serves all sources.
    births, ranks = np.unique(events["birth"], return_inverse=True)
    offsets = arrives.cumsum() * len(births)
    newest = np.maximum.accumulate(np.where(delivers | arrives, ranks, 0) + offsets)
    events["birth"] = births[newest - offsets]
    return np.asarray(events[~delivers | (newest > np.roll(newest, 1))])


def spans_of(rows: Records, spans: Records) -> NDArray[np.int64]:
    """The position of the span that holds each row's source and time, or NONE."""
    if not len(spans) or not len(rows):
        return np.full(len(rows), NONE)
    keys, wanted = pair_keys(spans, rows)
    places = keys.searchsorted(wanted, "right") - 1
    inside = (spans["source"][places] == rows["source"]) & (rows["time"] < spans["end"][places]) & (places >= 0)
    return np.where(inside, places, NONE)


def found_nothing(grants: Records, births: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether each grant went unused, or carried a sample that was no fresher than the one from `births`."""
    repeats = (grants["outcome"] == ACK) & (grants["time"] - grants["sample_age"] <= births)
    return np.asarray((grants["outcome"] == NOT_SENT) | repeats)


def _count_attempts(block: Block) -> None:
    known = (block.grant_spans != NONE) & (block.grants["origin"] != DROPPED)
    grants, places, spans = block.grants[known], block.grant_spans[known], block.spans
    empty = found_nothing(grants, spans["birth"][places])
    spans["empty"] += np.bincount(places[empty], minlength=len(spans))
    spans["failed"] += np.bincount(places[~empty & (grants["outcome"] != ACK)], minlength=len(spans))
