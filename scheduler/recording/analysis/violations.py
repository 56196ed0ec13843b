"""Finds each *violation*: a run of slots in which a source's age is above its limit. It may outlast many blocks."""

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
        ("nanoseconds", np.int64),  # and on the wall clock
        ("since", np.int64),  # when the wait began in which it started
        ("cause", np.int64),  # of that wait: a position in `CAUSES`
    ]
)


class Violations:
    def __init__(self) -> None:
        self._open = np.empty(0, VIOLATION)  # those that lasted to the end of the last block

    def ended_in(self, block: Block) -> Records:
        """The violations that this block shows to be over, in the order of their ends."""
        pieces = np.concatenate((self._open, _pieces(block)))
        violations = _joined(pieces[np.lexsort((pieces["start"], pieces["source"]))])
        is_open = violations["end"] == block.end
        self._open = violations[is_open]
        ended = violations[~is_open]
        return np.asarray(ended[np.argsort(ended["end"], kind="stable")])

    def unfinished(self) -> Records:
        """Those that last to the end of the last block, with their length so far."""
        return self._open


def _pieces(block: Block) -> Records:
    """The part of each span that is above its limit, for those that have one."""
    spans = block.spans
    requirements = block.names.requirement_of[spans["version"]]
    starts = np.maximum(spans["time"], spans["birth"] + block.names.limits[spans["version"]] + 1)
    passes = (requirements != NONE) & (starts < spans["end"])
    spans = spans[passes]
    pieces = np.empty(len(spans), VIOLATION)
    for name in ("source", "end", "since", "cause"):
        pieces[name] = spans[name]
    pieces["requirement"] = requirements[passes]
    pieces["start"] = starts[passes]
    pieces["peak"] = spans["end"] - 1 - spans["birth"]
    pieces["slot"] = pieces["start"].astype(np.uint64) + np.uint64(block.origin % 2**64)
    pieces["nanoseconds"] = block.nanoseconds_at(pieces["start"])
    return pieces


def _joined(pieces: Records) -> Records:
    """Pieces that follow each other without a break, as one. They come by source and time."""
    if not len(pieces):
        return pieces
    earlier, later = pieces[:-1], pieces[1:]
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
    same_wait = ~is_first & (pieces["since"] == violations["since"][places])
    violations["cause"][places[same_wait]] = pieces["cause"][same_wait]
    return np.asarray(violations)
