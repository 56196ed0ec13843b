"""Counts each source's violations of each age limit that it had, and has `engine/limits/verdict.py` judge them.

A *violation* is a run of slots in which a source's age is above its limit. A *requirement* is a limit that a group had
at some time. A *tally* holds one source's counts under one requirement, and its *watched* slots are all those that the
source spent under that requirement.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.limits import verdict
from scheduler.engine.limits.verdict import TALLY, Figures, Verdict
from scheduler.recording.analysis.block import NONE, Block, Names, Records, Requirement, padded
from scheduler.recording.analysis.causes import CAUSES


class JudgedSource(NamedTuple):
    source_id: int
    requirement: Requirement
    verdict: Verdict
    figures: Figures
    cause: str  # the cause of most of its time above the limit; empty if there was none


class Judgement(NamedTuple):
    sources: list[JudgedSource]  # the worst first
    groups: dict[str, Verdict]  # by name, for the groups that had a source under a limit


class SourceTallies:
    """A table with a row for each pair of a source and a requirement."""

    def __init__(self) -> None:
        self._rows: dict[tuple[int, int], int] = {}  # by the source's id and the requirement's number
        self._tallies = np.zeros(0, TALLY)
        self._slots_by_cause = np.zeros((0, len(CAUSES)), np.int64)

    def add_watched_slots(self, block: Block) -> None:
        """Count the slots that each source spent under a limit."""
        requirements = block.names.requirement_of[block.spans["version"]]
        spans = block.spans[requirements != NONE]
        rows = self._register_rows(spans["source"], requirements[requirements != NONE])
        np.add.at(self._tallies["watched"], rows, spans["end"] - spans["time"])

    def add_violations(self, violations: Records) -> None:
        """Add VIOLATION records to the tallies, and their slots to the counts by cause."""
        rows = self._register_rows(violations["source"], violations["requirement"])
        lengths = violations["end"] - violations["start"]
        np.add.at(self._tallies["above"], rows, lengths)
        np.add.at(self._tallies["violations"], rows, 1)
        np.add.at(self._tallies["squared_lengths"], rows, lengths.astype(np.float64) ** 2)
        np.maximum.at(self._tallies["longest"], rows, lengths)
        np.add.at(self._slots_by_cause, (rows, violations["cause"]), lengths)

    def judge(self, names: Names, slots: int) -> Judgement:
        """The verdict on each source and on each group, where `slots` is the length of the analysed range."""
        requirements = list(names.requirements)
        source_ids = [source_id for source_id, _ in self._rows]
        numbers = np.array([number for _, number in self._rows], np.int64)
        limits = np.array([each.age_limit for each in requirements])[numbers]
        shares = np.array([each.limit_share for each in requirements])[numbers]
        groups = np.array([names.groups[each.group] for each in requirements], np.int64)[numbers]
        tallies = self._tallies
        verdicts = verdict.judge(tallies, limits, shares)
        sources = [
            JudgedSource(
                source_id=source_ids[row],
                requirement=requirements[numbers[row]],
                verdict=Verdict(verdicts[row]),
                figures=verdict.figures_of(tallies[row]),
                cause=CAUSES[self._slots_by_cause[row].argmax()] if tallies[row]["above"] else "",
            )
            for row in verdict.worst_first(tallies, shares, verdicts).tolist()
        ]
        # A source that came or went may have been watched too briefly to be decided. So for a group's verdict, those
        # that did not fail are judged together, as one source for each requirement.
        is_part_time = (tallies["watched"] < slots) & (verdicts != Verdict.FAILS)
        verdicts = verdict.judge_together(verdicts, tallies, limits, shares, np.where(is_part_time, numbers, -1))
        worst = verdict.group_verdicts(verdicts, groups, len(names.groups))
        group_verdicts = {name: Verdict(worst[g]) for name, g in names.groups.items() if worst[g]}
        return Judgement(sources, group_verdicts)

    def _register_rows(self, sources: NDArray[np.uint64], requirements: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the row of each pair of a source and a requirement, after adding rows for the new pairs.

        Equal pairs mostly come in runs, so each run is looked up once.
        """
        begins_run = np.ones(len(sources), np.bool_)
        begins_run[1:] = (sources[1:] != sources[:-1]) | (requirements[1:] != requirements[:-1])
        pairs = zip(sources[begins_run].tolist(), requirements[begins_run].tolist(), strict=True)
        rows = np.array([self._rows.setdefault(pair, len(self._rows)) for pair in pairs], np.int64)
        self._tallies = padded(self._tallies, len(self._rows))
        self._slots_by_cause = padded(self._slots_by_cause, len(self._rows))
        return np.asarray(rows[begins_run.cumsum() - 1])
