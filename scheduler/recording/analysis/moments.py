"""The worst moments of a stretch, and their likely causes.

A *trouble* concerns the whole cell or a channel type. A *moment* is sources that were unusually old together. Its cause
is the trouble that lasted through much of it, or else what became of those sources' own grants.
"""

import heapq
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, DROPPED, NONE, NOT_SENT, SPAN, Block, Names, Records
from scheduler.recording.analysis.totals import Totals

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
_SHOWN = 5
_KEPT = 256  # spans of each of the first groups, and troubles of each kind: the longest ones
_OWN_LISTS = 64
_SHORTEST_SILENCE = 40  # slots, twice NR's longest TDD period at 0.5 ms
_SHORTEST_RUN = 5  # slots that were late, or without a type
_UNLIKELY = 20.0  # −log of the chance of a type's run of failures
_OVERLAP = 0.3  # of a span, for a trouble to be its cause, or for another span to belong to its moment
_EPISODE = np.dtype([*SPAN.descr, ("nanoseconds", np.int64)])


class _Trouble(NamedTuple):
    rows: int  # slots, or for a type that failed, transmissions
    start: int
    end: int
    slot: int
    nanoseconds: int


class Moments:
    def __init__(self) -> None:
        self._episodes = np.empty(0, _EPISODE)
        self._troubles: dict[tuple[str, int], list[_Trouble]] = {}  # heaps, by cause and type
        self._runs: dict[tuple[str, int], _Trouble] = {}  # those that may go on in the next block
        self._end: int | None = None

    def add(self, block: Block) -> None:
        self._add_spans(block)
        times = block.slots.times
        if self._end is not None and block.start > self._end:
            self._keep(("not_recorded", NONE), _trouble(block, block.start - self._end, self._end, block.start))
        edges = np.concatenate(([block.start - 1], times, [block.end]))
        for place in np.flatnonzero(np.diff(edges) > _SHORTEST_SILENCE):
            start, end = int(edges[place]) + 1, int(edges[place + 1])
            self._keep(("no_reports", NONE), _trouble(block, end - start, start, end))
        self._end = block.end
        asked = np.union1d(times, block.late)
        self._add_runs(block, ("late", NONE), asked, np.isin(asked, block.late))
        grants = block.grants[(block.grants["origin"] != DROPPED) & (block.grants["outcome"] != NOT_SENT)]
        for each in block.cell.channel_types:
            m = block.names.types[each.name]
            self._add_runs(
                block, ("unusable", m), times, (block.slots.usable[:, m] == 0) & (block.slots.defined[:, m] > 0)
            )
            sent = grants[grants["type"] == m]
            self._add_runs(block, ("failed", m), sent["time"], sent["outcome"] != ACK)

    def _add_spans(self, block: Block) -> None:
        new = np.zeros(len(block.spans), _EPISODE)
        new[list(SPAN.names or ())] = block.spans
        new["nanoseconds"] = block.nanoseconds_at(new["end"] - 1)
        # A span that goes on from the last block replaces its earlier part.
        going_on = new[new["since"] < new["time"]]
        over = (self._episodes["end"] != block.start) | ~np.isin(self._episodes["source"], going_on["source"])
        episodes = np.concatenate((self._episodes[over], new))
        lists = np.minimum(block.names.group_of[episodes["version"]], _OWN_LISTS)
        order = np.lexsort((episodes["birth"] - episodes["end"], lists))
        self._episodes = episodes[order[np.arange(len(order)) - lists[order].searchsorted(lists[order]) < _KEPT]]

    def _add_runs(self, block: Block, key: tuple[str, int], times: NDArray[np.int64], bad: NDArray[np.bool_]) -> None:
        if not len(times):
            return
        before = self._runs.pop(key, None)
        if before and not bad[0]:
            self._keep(key, before)
        starts, ends = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2).T
        notable = (ends - starts >= _SHORTEST_RUN) | (starts == 0) | (ends == len(bad))
        for start, end in zip(starts[notable].tolist(), ends[notable].tolist(), strict=True):
            run = _trouble(block, end - start, int(times[start]), int(times[min(end, len(bad) - 1)]))
            if before and not start:
                run = before._replace(rows=before.rows + run.rows, end=run.end)
            if end == len(bad):
                self._runs[key] = run
            else:
                self._keep(key, run)

    def _keep(self, key: tuple[str, int], trouble: _Trouble) -> None:
        heap = self._troubles.setdefault(key, [])
        (heapq.heappush if len(heap) < _KEPT else heapq.heappushpop)(heap, trouble)

    def _notable(self, totals: Totals) -> Iterator[tuple[str, int, _Trouble]]:
        shares = totals.ack_shares()
        runs = [(key, run) for key, heap in self._troubles.items() for run in heap] + list(self._runs.items())
        for (cause, m), run in runs:
            usual = min(shares[m], 0.9) if cause == "failed" and shares[m] else 0.5
            if run.rows >= (_UNLIKELY / -math.log1p(-usual) if cause == "failed" else _SHORTEST_RUN):
                yield cause, m, run

    def figures(self, names: Names, totals: Totals) -> dict[str, Any]:
        types, groups = [*names.types, None], list(names.groups)
        troubles = sorted(self._notable(totals), key=lambda each: each[2].start - each[2].end)
        episodes = self._episodes
        peaks, limits = episodes["end"] - 1 - episodes["birth"], names.limits[episodes["version"]]
        # A source that is served evenly peaks at twice its median.
        usual = np.where(limits > 0, limits, 2 * totals.medians()[names.group_of[episodes["version"]]])
        moments: list[dict[str, Any]] = []
        episodes = episodes[np.argsort(-peaks / usual, kind="stable")[: np.count_nonzero(peaks > usual)]]
        while len(episodes) and len(moments) < _SHOWN:
            worst, together = episodes[0], _overlap(episodes, episodes[0]["since"], episodes[0]["end"])
            alike = together >= _OVERLAP * np.maximum(_length(episodes), _length(worst))
            cause, m = _cause(worst, troubles)
            moments.append(
                {
                    "first_slot": int(worst["slot"]) % 2**64,
                    "slots": int(_length(worst)),
                    "time": int(worst["nanoseconds"]),
                    "source_id": int(worst["source"]),
                    "group": groups[names.group_of[worst["version"]]],
                    "peak_age": int(worst["end"] - 1 - worst["birth"]),
                    "sources": len(set(episodes["source"][alike])),
                    "cause": cause,
                    "channel_type": types[m],
                }
            )
            episodes = episodes[~alike]
        listed = [
            {
                "first_slot": run.slot,
                "slots": run.end - run.start,
                "time": run.nanoseconds,
                "cause": cause,
                "channel_type": types[m],
            }
            for cause, m, run in troubles[:_SHOWN]
        ]
        return {"worst_moments": moments, "troubles": listed}


def _trouble(block: Block, rows: int, start: int, end: int) -> _Trouble:
    return _Trouble(rows, start, end, start + block.origin, int(block.nanoseconds_at(start)))


def _length(episodes: Any) -> Any:
    return episodes["end"] - episodes["since"]


def _overlap(episodes: Records, start: int, end: int) -> Any:
    return np.minimum(episodes["end"], end) - np.maximum(episodes["since"], start)


def _cause(episode: Any, troubles: list[tuple[str, int, _Trouble]]) -> tuple[str, int]:
    length = _length(episode)
    # Failures before and after a trouble are not its own, so the longest overlap decides.
    overlaps = [_overlap(episode, run.start, run.end) for _, _, run in troubles]
    if overlaps and max(overlaps) >= _OVERLAP * length:
        return troubles[int(np.argmax(overlaps))][:2]
    if episode["empty"] > episode["failed"]:
        return "nothing_to_send", NONE
    return "bad_link" if episode["failed"] > 1 else "waiting", NONE
