"""Finds the worst *moments* of a recording, in which sources were unusually old together, and their likely causes.

A source's *wait* is the slots between two of its deliveries. It is unusual if its peak age is above the group's limit,
or else above twice the group's median age. The cause is a heuristic: it is the *trouble* of the cell that lasted
through much of the wait (see `troubles.py`), or else what became of the source's own grants.
"""

from typing import Any

import numpy as np

from scheduler.recording.analysis.block import NONE, SPAN, Block, Names, Records
from scheduler.recording.analysis.totals import Totals
from scheduler.recording.analysis.troubles import Trouble, Troubles

# Each cause's name in the JSON, and its text, which may take a channel type's name.
CAUSES = {
    "not_recorded": "the recording has a gap",
    "no_reports": "no report came",
    "late": "the answers came late",
    "unusable": "channel type {!r} was not usable",
    "failed": "channel type {!r} delivered nothing",
    "bad_link": "its transmissions failed, or had no outcome",
    "nothing_to_send": "it had nothing new to send",
    "waiting": "it waited for a grant",
}
# The output lists so many moments, and so many troubles.
_MAX_LISTED = 5
# To bound the memory, a group keeps only so many waits, those with the greatest peaks.
_KEPT_WAITS = 256
# The groups after the first so many share one such list.
_GROUPS_WITH_OWN_LIST = 64
# A source that is served at even intervals peaks at this multiple of its median age.
_PEAK_OVER_MEDIAN = 2
# The share of a wait that a trouble must overlap to be its cause, or another wait to be in its moment. It is tuned.
_MIN_OVERLAP = 0.3

# A wait is kept as its latest SPAN of `block.py`, with the wall clock of its last slot.
_WAIT = np.dtype([*SPAN.descr, ("nanoseconds", np.int64)])


class Moments:
    """Takes a cell's blocks in order, and keeps the worst waits and troubles."""

    def __init__(self) -> None:
        self._waits = np.empty(0, _WAIT)
        self._troubles = Troubles()

    def add(self, block: Block) -> None:
        self._add_waits(block)
        self._troubles.add(block)

    def figures(self, names: Names, totals: Totals) -> dict[str, Any]:
        """The JSON keys `worst_moments` and `troubles`. Each entry's `time` is still in nanoseconds."""
        troubles = self._troubles.significant(totals.ack_shares())
        waits = self._unusual_waits(names, totals)
        moments: list[dict[str, Any]] = []
        # The worst wait that is left makes a moment, together with the waits that overlap it.
        while len(waits) and len(moments) < _MAX_LISTED:
            worst = waits[0]
            overlaps = _overlap(waits, worst["wait_start"], worst["end"])
            in_moment = overlaps >= _MIN_OVERLAP * np.maximum(_length(waits), _length(worst))
            moments.append(_moment_figures(worst, len(set(waits["source"][in_moment])), troubles, names))
            waits = waits[~in_moment]
        listed_troubles = [_trouble_figures(trouble, names) for trouble in troubles[:_MAX_LISTED]]
        return {"worst_moments": moments, "troubles": listed_troubles}

    def _add_waits(self, block: Block) -> None:
        """Add the block's spans to the waits, and keep those with the greatest peaks in each group's list."""
        new = np.zeros(len(block.spans), _WAIT)
        new[list(SPAN.names or ())] = block.spans
        new["nanoseconds"] = block.nanoseconds_at(new["end"] - 1)
        # A wait that goes on from the last block replaces its earlier part.
        still_waiting = new["source"][new["wait_start"] < new["time"]]
        is_replaced = (self._waits["end"] == block.start) & np.isin(self._waits["source"], still_waiting)
        waits = np.concatenate((self._waits[~is_replaced], new))
        lists = np.minimum(block.names.group_of[waits["version"]], _GROUPS_WITH_OWN_LIST)
        order = np.lexsort((-_peak_age(waits), lists))
        rank_in_list = np.arange(len(order)) - lists[order].searchsorted(lists[order])
        self._waits = waits[order[rank_in_list < _KEPT_WAITS]]

    def _unusual_waits(self, names: Names, totals: Totals) -> Records:
        """The waits whose peak is above the limit or the usual peak, by falling ratio to that."""
        peaks = _peak_age(self._waits)
        limits = names.limits[self._waits["version"]]
        medians = totals.median_ages()[names.group_of[self._waits["version"]]]
        thresholds = np.where(limits > 0, limits, _PEAK_OVER_MEDIAN * medians)
        worst_first = np.argsort(-peaks / thresholds, kind="stable")
        return self._waits[worst_first[: np.count_nonzero(peaks > thresholds)]]


# These three take one wait or an array of them.
def _peak_age(waits: Any) -> Any:
    return waits["end"] - 1 - waits["generation_time"]


def _length(waits: Any) -> Any:
    return waits["end"] - waits["wait_start"]


def _overlap(waits: Any, start: int, end: int) -> Any:
    """The slots that each wait shares with the times from `start` to `end`. It is negative if they lie apart."""
    return np.minimum(waits["end"], end) - np.maximum(waits["wait_start"], start)


def _likely_cause(wait: Any, troubles: list[Trouble]) -> tuple[str, int]:
    """The wait's key in CAUSES, and the number of the channel type that it concerns, or NONE."""
    # The longest overlap decides, because the failures before and after a trouble may look like a trouble too.
    overlaps = [_overlap(wait, trouble.start, trouble.end) for trouble in troubles]
    if overlaps and max(overlaps) >= _MIN_OVERLAP * _length(wait):
        trouble = troubles[int(np.argmax(overlaps))]
        return trouble.cause, trouble.channel_type
    if wait["empty"] > wait["failed"]:
        return "nothing_to_send", NONE
    if wait["failed"] > 1:
        return "bad_link", NONE
    return "waiting", NONE


def _type_name(names: Names, channel_type: int) -> str | None:
    return None if channel_type == NONE else list(names.types)[channel_type]


def _moment_figures(worst: Any, source_count: int, troubles: list[Trouble], names: Names) -> dict[str, Any]:
    """A moment's JSON, from its worst wait and the number of sources that were old in it."""
    cause, channel_type = _likely_cause(worst, troubles)
    return {
        "first_slot": int(worst["wait_start_slot"]) % 2**64,  # it is stored as a signed number
        "slots": int(_length(worst)),
        "time": int(worst["nanoseconds"]),
        "source_id": int(worst["source"]),
        "group": list(names.groups)[names.group_of[worst["version"]]],
        "peak_age": int(_peak_age(worst)),
        "sources": source_count,
        "cause": cause,
        "channel_type": _type_name(names, channel_type),
    }


def _trouble_figures(trouble: Trouble, names: Names) -> dict[str, Any]:
    return {
        "first_slot": trouble.slot,
        "slots": trouble.end - trouble.start,
        "time": trouble.nanoseconds,
        "cause": trouble.cause,
        "channel_type": _type_name(names, trouble.channel_type),
    }
