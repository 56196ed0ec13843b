"""Means over seeds with their confidence intervals, as tables and as a plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cases import CASES, SCHEDULERS
from harness import OUTAGE_INTERVAL, Figures
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import t as student

from scheduler.cli.terminal import print_table
from scheduler.files.output import replacing
from scheduler.policies.catalog import POLICIES

Runs = Mapping[str, Mapping[str, Sequence[Figures]]]  # by case and scheduler, one for each seed


class Outages(NamedTuple):
    killed: float
    restarted: float
    intervals: Sequence[Sequence[Figures]]  # for each seed


class Estimate(NamedTuple):
    mean: float
    margin: float  # half of the 95% confidence interval

    def __format__(self, style: str) -> str:
        return f"{self.mean:{style}} ± {self.margin:{style}}"


def estimate(values: Sequence[float]) -> Estimate:
    """The mean, with Student's 95% confidence interval."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return Estimate(float(np.mean(values)), float(student.ppf(0.975, len(values) - 1) * error))


def ratio(numerators: Sequence[float], denominators: Sequence[float]) -> Estimate:
    """The ratio of two means. A seed gives both the same channel, so the interval is that of paired values."""
    value = sum(numerators) / sum(denominators)
    residuals = [
        (a - value * b) * len(denominators) / sum(denominators) for a, b in zip(numerators, denominators, strict=True)
    ]
    return Estimate(value, estimate(residuals).margin)


def ages(runs: Sequence[Figures]) -> list[float]:
    return [run.mean_age_ms for run in runs]


def print_cases(runs: Runs) -> None:
    rows = []
    for name, by_scheduler in runs.items():
        case = CASES[name]
        stock, round_robin, swim = (ages(by_scheduler[scheduler]) for scheduler in SCHEDULERS)
        means = (f"{estimate(values):.2f}" for values in (stock, round_robin, swim))
        rows.append([case.title, *means, f"{ratio(swim, stock):.2f}", f"{ratio(swim, round_robin):.2f}"])
    header = ["Case", *SCHEDULERS, "swim / stock", "swim / round-robin"]
    print_table(header, rows, "Mean age at the application in ms, with 95% confidence intervals")


def print_outages(outages: Outages) -> None:
    end = outages.intervals[0][-1].until or 0
    periods = {
        "Before the kill": (0, outages.killed),
        "The stock scheduler stands in": (outages.killed, outages.restarted),
        "The first second after the new start": (outages.restarted, outages.restarted + 1),
        "Later": (outages.restarted + 1, end),
    }
    rows = []
    for title, (start, stop) in periods.items():
        within = ([each for each in seed if start < (each.until or 0) <= stop] for seed in outages.intervals)
        rows.append([title, f"{estimate([float(np.mean(ages(intervals))) for intervals in within]):.1f}"])
    print_table(["Period", "Mean age in ms"], rows, "swim is killed and started again (latest sample, 5 Hz)")


def _plot_cases(axes: Axes, runs: Runs) -> None:
    for place, scheduler in enumerate(SCHEDULERS):
        means, margins = zip(*(estimate(ages(case[scheduler])) for case in runs.values()), strict=True)
        colour = POLICIES[scheduler].colour if scheduler in POLICIES else "0.6"
        rows = np.arange(len(runs)) + (place - 1) * 0.27
        bars = axes.barh(rows, means, 0.25, xerr=margins, color=colour, label=scheduler, error_kw={"linewidth": 1})
        axes.bar_label(bars, fmt="%.1f", padding=3, fontsize="small")
    axes.set_yticks(range(len(runs)), [CASES[name].title for name in runs])
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set(xlabel="mean age at the application (ms)", title="Means and 95% confidence intervals")
    axes.legend(frameon=False)


def _plot_outages(axes: Axes, outages: Outages) -> None:
    moments = list(zip(*outages.intervals, strict=True))
    times = [(moment[0].until or 0) - OUTAGE_INTERVAL / 2 for moment in moments]
    means, margins = np.array([estimate(ages(moment)) for moment in moments]).T
    axes.axvspan(outages.killed, outages.restarted, color="0.9", label="stock stands in")
    axes.fill_between(times, means - margins, means + margins, color=POLICIES["swim"].colour, alpha=0.25, linewidth=0)
    axes.plot(times, means, color=POLICIES["swim"].colour)
    axes.set(xlabel="simulated time (s)", ylabel="mean age (ms)", title="swim is killed and started again")
    axes.set_ylim(0, None)
    axes.legend(frameon=False, loc="lower right")


def plot(runs: Runs, outages: Outages | None, path: Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panel_count = 2 if runs and outages else 1
    panels = iter(figure.subplots(1, panel_count, squeeze=False)[0])
    if runs:
        _plot_cases(next(panels), runs)
    if outages:
        _plot_outages(next(panels), outages)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)
