"""Finds each *violation*: a run of slots in which a source's age is above its limit. One may last for many blocks.

A *span* is a run of slots in which a source's age rises by 1 a slot, and `block.py` describes its record. A *piece* is
the part of a violation that lies in one span. A source's *wait* is the slots between two of its deliveries.
"""

import numpy as np

from scheduler.recording.analysis.block import NONE, Block, Records

VIOLATION = np.dtype(
    [
        ("source", np.uint64),
        ("requirement", np.int64),  # a position in `Names.requirements`
        ("start", np.int64),
        ("end", np.int64),  # the first slot after it
        ("peak", np.int64),  # the greatest age
        ("slot", np.uint64),  # its start in the gateway's numbers
        ("nanoseconds", np.int64),  # its start on the wall clock
        ("wait_start", np.int64),  # the start of the wait in which it began
        ("cause", np.int64),  # the cause of that wait: a position in `CAUSES`
    ]
)


class Violations:
    """Takes a cell's blocks in order, and holds each violation back until it has ended."""

    def __init__(self) -> None:
        self._open = np.empty(0, VIOLATION)  # those that lasted to the end of the last block

    def take_ended(self, block: Block) -> Records:
        """Take in the next block, and return the violations that it shows to be over, in the order of their ends."""
        pieces = np.concatenate((self._open, _pieces(block)))
        violations = _joined(pieces[np.lexsort((pieces["start"], pieces["source"]))])
        is_open = violations["end"] == block.end
        self._open = violations[is_open]
        ended = violations[~is_open]
        return np.asarray(ended[np.argsort(ended["end"], kind="stable")])

    def unfinished(self) -> Records:
        """The violations that last to the end of the last block, with their length so far."""
        return self._open


def _pieces(block: Block) -> Records:
    """A VIOLATION record for the part of each span that is above its limit, for the spans that have such a part."""
    spans = block.spans
    requirements = block.names.requirement_of[spans["version"]]
    starts = np.maximum(spans["time"], spans["generation_time"] + block.names.limits[spans["version"]] + 1)
    passes = (requirements != NONE) & (starts < spans["end"])
    spans = spans[passes]
    pieces = np.empty(len(spans), VIOLATION)
    for name in ("source", "end", "wait_start", "cause"):
        pieces[name] = spans[name]
    pieces["requirement"] = requirements[passes]
    pieces["start"] = starts[passes]
    pieces["peak"] = spans["end"] - 1 - spans["generation_time"]
    pieces["slot"] = block.slots_at(pieces["start"])
    pieces["nanoseconds"] = block.nanoseconds_at(pieces["start"])
    return pieces


def _joined(pieces: Records) -> Records:
    """Merge the pieces that follow each other without a break into one violation. They come by source and time."""
    if not len(pieces):
        return pieces
    earlier = pieces[:-1]
    later = pieces[1:]
    continues = (
        (later["source"] == earlier["source"])
        & (later["requirement"] == earlier["requirement"])
        & (later["start"] == earlier["end"])
    )
    is_first = np.append(True, ~continues)
    firsts = np.flatnonzero(is_first)
    violations = pieces[firsts]
    for name in ("end", "peak"):
        violations[name] = np.maximum.reduceat(pieces[name], firsts)
    # A wait that goes on from the last block has been seen for longer now, so its newer cause counts.
    places = is_first.cumsum() - 1
    same_wait = ~is_first & (pieces["wait_start"] == violations["wait_start"][places])
    violations["cause"][places[same_wait]] = pieces["cause"][same_wait]
    return np.asarray(violations)
