"""All that one run yields: its summary, and the raw data that plots and comparisons need."""

from typing import NamedTuple

from emulator.statistics.distribution import Distribution
from emulator.statistics.summaries import RunSummary
from emulator.statistics.verdicts import LimitCounts
from scheduler.jit.kernel import Floats


class History(NamedTuple):
    """The course of a run, with a point for each window of slots. It is empty unless a window was asked for."""

    slots: Floats  # (points,) the end of each window
    total_ages: Floats  # (points,) the mean total age over each window
    dual_costs: Floats  # (points, types) the dual costs at the end of each window
    bound_edges: list[int]  # the slots at which the tightest bound changes, with the first and the last
    bounds: list[float]  # the tightest bound between those slots


class Result(NamedTuple):
    summary: RunSummary
    history: History
    distribution: Distribution
    limit_counts: LimitCounts
