"""The line plot of a sweep: the total age, and each limit's worst source. It is sized for a page, and reads in grey."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from emulator.reports.words import with_unit
from emulator.statistics.summaries import Sweep
from emulator.statistics.sweeps import positions
from scheduler.cli.figures import BOUND, TOTAL_AGE, Axes, Figure, colours_of, finish, matplotlib, plain, save, ticker

_PANEL_INCHES = 3.5, 2.5  # two panels span a page of two columns
_MOST_LIMITS = 5
_MARKERS = "osD^Px*"
_STYLE: Any = {"font.size": 8, "axes.titlesize": 9, "lines.linewidth": 1.1, "lines.markersize": 4}
_DPI = 300
_LOG_SPAN = 30  # values that span a greater factor get a logarithmic axis
_MOST_TICKS = 12
_KEY_LENGTH = 50


def plot_sweep(path: Path, sweep: Sweep) -> None:
    policies = [each.policy for each in sweep.comparisons[0].policies]
    limited = dict.fromkeys(limit.name for each in sweep.comparisons for limit in each.policies[0].limits)
    groups, axis = list(limited)[:_MOST_LIMITS], positions(sweep.values)
    x = axis[0] if axis else list(map(float, range(len(sweep.values))))
    styles = [
        {"color": colour, "marker": marker, "linestyle": "-" if axis else ""}
        for colour, marker in zip(colours_of(policies), itertools.cycle(_MARKERS))
    ]
    columns = min(1 + len(groups), 2)
    rows = math.ceil((1 + len(groups)) / columns)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + 0.4), layout="constrained")
        panels = [figure.add_subplot(rows, columns, place + 1) for place in range(1 + len(groups))]
        _total_ages(panels[0], sweep, x, styles)
        for axes, group in zip(panels[1:], groups, strict=True):
            _time_above(axes, sweep, group, x, styles)
        for axes in panels:
            _value_axis(axes, sweep, axis)
        entries = {
            label: line for axes in panels for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=2 * columns, frameon=False)
        save(figure, path, _DPI)


def _total_ages(axes: Axes, sweep: Sweep, x: list[float], styles: list[dict[str, Any]]) -> None:
    for place, style in enumerate(styles):
        runs = [each.policies[place] for each in sweep.comparisons]
        ages, widths = [run.total_age for run in runs], np.nan_to_num([run.total_age_ci for run in runs])
        axes.errorbar(x, ages, widths, fmt="none", ecolor=style["color"], elinewidth=0.7, capsize=1.5)
        axes.plot(x, ages, label=plain(runs[0].policy), **style)
    bounds = [each.tightest_bound for each in sweep.comparisons]
    proven = all(each.bound_is_proven for each in sweep.comparisons)
    axes.plot(x, bounds, label="lower bound" if proven else "bound of a steady cell", marker="_", **BOUND)
    if axes.get_ylim()[1] > _LOG_SPAN * min(bounds) > 0:
        axes.set_yscale("log")
    finish(axes, "", TOTAL_AGE, plain(sweep.comparisons[0].scenario), legend=False)


def _time_above(axes: Axes, sweep: Sweep, group: str, x: list[float], styles: list[dict[str, Any]]) -> None:
    """The axis is logarithmic down to a tenth of what is allowed, and from there linear, so that it can show a 0."""
    for place, style in enumerate(styles):
        points = [
            (value, limit, comparison)
            for value, comparison in zip(x, sweep.comparisons, strict=True)
            for limit in comparison.policies[place].limits
            if limit.name == group
        ]
        values = [value for value, _, _ in points]
        allowed = np.array([100 * limit.limit_share for _, limit, _ in points])
        axes.plot(values, [100 * limit.worst_share for _, limit, _ in points], clip_on=False, **style)
        undecided = [(value, 100 * limit.worst_share) for value, limit, _ in points if limit.verdict == "too_short"]
        if undecided:
            hollow: dict[str, Any] = style | {"linestyle": "", "markerfacecolor": "white"}
            axes.plot(*zip(*undecided, strict=True), clip_on=False, **hollow)
            axes.plot([], [], "o", color="black", markerfacecolor="white", label="hollow: undecided")
    axes.plot(values, allowed, color="black", linestyle=":", label="allowed share")
    axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(allowed.min() / 10) + 1e-9), linscale=0.6)
    axes.set_ylim(0, 100)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}%"))
    limits = {with_unit(limit.age_limit, comparison) for _, limit, comparison in points}
    title = f"{plain(group)}: the worst source"
    finish(axes, "", f"time above {limits.pop() if len(limits) == 1 else 'the limit'}", title, legend=False)


def _value_axis(axes: Axes, sweep: Sweep, axis: tuple[list[float], str] | None) -> None:
    x, unit = axis or ([], "")
    axes.set_xlabel(plain(sweep.key, _KEY_LENGTH) + (f" ({unit})" if unit else ""))
    if axis is None:
        axes.set_xticks(range(len(sweep.values)), [plain(each) for each in sweep.values], rotation=20, ha="right")
        return
    if x[-1] > _LOG_SPAN * x[0] > 0:
        axes.set_xscale("log")
    elif all(each.is_integer() for each in x):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10]))
