"""Each source's tally under each limit that it had, and the verdicts that `engine/limits/verdict.py` makes of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.limits import verdict
from scheduler.engine.limits.verdict import TALLY, Figures, Verdict
from scheduler.recording.analysis.block import NONE, Block, Names, Records, Requirement, grown
from scheduler.recording.analysis.causes import CAUSES


class JudgedSource(NamedTuple):
    source_id: int
    requirement: Requirement
    verdict: Verdict
    figures: Figures
    cause: str  # of most of its time above the limit; empty if there was none


class Judgement(NamedTuple):
    sources: list[JudgedSource]  # the worst first
    groups: dict[str, Verdict]  # of those that had a source under a limit


class SourceTallies:
    def __init__(self) -> None:
        self._rows: dict[tuple[int, int], int] = {}  # by source and requirement
        self._tallies = np.zeros(0, TALLY)
        self._slots_by_cause = np.zeros((0, len(CAUSES)), np.int64)

    def watch(self, block: Block) -> None:
        """Count the slots that each source spent under a limit."""
        requirements = block.names.requirement_of[block.spans["version"]]
        spans = block.spans[requirements != NONE]
        rows = self._rows_of(spans["source"], requirements[requirements != NONE])
        np.add.at(self._tallies["watched"], rows, spans["end"] - spans["time"])

    def add(self, violations: Records) -> None:
        rows = self._rows_of(violations["source"], violations["requirement"])
        lengths = violations["end"] - violations["start"]
        np.add.at(self._tallies["above"], rows, lengths)
        np.add.at(self._tallies["violations"], rows, 1)
        np.add.at(self._tallies["squared_lengths"], rows, lengths.astype(np.float64) ** 2)
        np.maximum.at(self._tallies["longest"], rows, lengths)
        np.add.at(self._slots_by_cause, (rows, violations["cause"]), lengths)

    def judge(self, names: Names, slots: int) -> Judgement:
        """Over a stretch of so many `slots`. For its group, the sources that came or went and did not fail are one."""
        known = list(names.requirements)
        source_ids = [source_id for source_id, _ in self._rows]
        numbers = np.array([number for _, number in self._rows], np.int64)
        limits = np.array([each.age_limit for each in known])[numbers]
        shares = np.array([each.limit_share for each in known])[numbers]
        groups = np.array([names.groups[each.group] for each in known], np.int64)[numbers]
        tallies = self._tallies
        verdicts = verdict.judge(tallies, limits, shares)
        sources = [
            JudgedSource(
                source_id=source_ids[row],
                requirement=known[numbers[row]],
                verdict=Verdict(verdicts[row]),
                figures=verdict.figures_of(tallies[row]),
                cause=CAUSES[self._slots_by_cause[row].argmax()] if tallies[row]["above"] else "",
            )
            for row in verdict.worst_first(tallies, shares, verdicts).tolist()
        ]
        as_one = (tallies["watched"] < slots) & (verdicts != Verdict.FAILS)
        verdicts = verdict.judge_together(verdicts, tallies, limits, shares, np.where(as_one, numbers, -1))
        worst = verdict.group_verdicts(verdicts, groups, len(names.groups))
        return Judgement(sources, {name: Verdict(worst[g]) for name, g in names.groups.items() if worst[g]})

    def _rows_of(self, sources: NDArray[np.uint64], requirements: NDArray[np.int64]) -> NDArray[np.int64]:
        """The row of each pair, which is added if it is new. Equal pairs mostly come in runs, each looked up once."""
        begins_run = np.ones(len(sources), np.bool_)
        begins_run[1:] = (sources[1:] != sources[:-1]) | (requirements[1:] != requirements[:-1])
        pairs = zip(sources[begins_run].tolist(), requirements[begins_run].tolist(), strict=True)
        rows = np.array([self._rows.setdefault(pair, len(self._rows)) for pair in pairs], np.int64)
        self._tallies = grown(self._tallies, len(self._rows))
        self._slots_by_cause = grown(self._slots_by_cause, len(self._rows))
        return np.asarray(rows[begins_run.cumsum() - 1])
