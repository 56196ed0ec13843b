"""The line plot of a sweep: a panel of the total ages, and one of the worst source for each age limit.

It is sized for a printed page, and each policy has its own marker so that the plot can be read in greyscale.
"""

import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emulator.reports.formatting import age_with_unit
from emulator.statistics.summaries import LimitVerdict, Setting, Sweep
from emulator.statistics.sweeps import NumericValues, numeric_values
from scheduler.cli.figures import (
    BOUND_STYLE,
    TOTAL_AGE,
    Axes,
    Figure,
    colours_of,
    finish,
    matplotlib,
    plain,
    save,
    ticker,
)

Style = dict[str, Any]

# The size of a panel in inches. Two panels span a page of two columns.
_PANEL_WIDTH = 3.5
_PANEL_HEIGHT = 2.5
# The height of the legend below the panels, in inches.
_LEGEND_HEIGHT = 0.4
# The most limits that get a panel, which keeps the figure to three rows.
_MAX_LIMIT_PANELS = 5
_MARKERS = "osD^Px*"
_PAGE_STYLE: Any = {"font.size": 8, "axes.titlesize": 9, "lines.linewidth": 1.1, "lines.markersize": 4}
# The usual resolution for print.
_DPI = 300
# Values that span a greater factor get a logarithmic axis.
_MAX_LINEAR_SPAN = 30
# The most intervals between ticks on an axis of whole numbers.
_MAX_TICKS = 12
# The swept key is cut to this many characters, which fit below a panel.
_MAX_KEY_LENGTH = 50
# This is added to a logarithm before it is rounded down, so that an exact power of ten does not fall a decade short.
_LOG_ROUNDING = 1e-9


class _LimitPoint(NamedTuple):
    """One policy's result for one limit, at one value of the sweep."""

    x: float
    limit: LimitVerdict
    setting: Setting


def plot_sweep(path: Path, sweep: Sweep) -> None:
    """Write the plot. Values that are not numbers or times are spaced evenly, and their points are not joined."""
    numeric = numeric_values(sweep.values)
    x = numeric.numbers if numeric else [float(position) for position in range(len(sweep.values))]
    policies = [each.policy for each in sweep.comparisons[0].policies]
    styles: list[Style] = [
        {"color": colour, "marker": marker, "linestyle": "-" if numeric else ""}
        for colour, marker in zip(colours_of(policies), itertools.cycle(_MARKERS))
    ]
    groups = _limited_groups(sweep)[:_MAX_LIMIT_PANELS]
    panel_count = 1 + len(groups)
    columns = min(panel_count, 2)
    rows = math.ceil(panel_count / columns)
    with matplotlib.rc_context(_PAGE_STYLE):
        figure = Figure(figsize=(_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows + _LEGEND_HEIGHT), layout="constrained")
        panels = [figure.add_subplot(rows, columns, position + 1) for position in range(panel_count)]
        _draw_total_ages(panels[0], sweep, x, styles)
        for axes, group in zip(panels[1:], groups, strict=True):
            _draw_worst_source(axes, sweep, group, x, styles)
        # The panels share one legend, which has each label once.
        legend: dict[str, Any] = {}
        for axes in panels:
            _set_value_axis(axes, sweep, numeric)
            lines, labels = axes.get_legend_handles_labels()
            legend.update(zip(labels, lines, strict=True))
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=2 * columns, frameon=False)
        save(figure, path, _DPI)


def _limited_groups(sweep: Sweep) -> list[str]:
    """The names of the groups that have a limit at any value of the sweep."""
    names = [limit.name for each in sweep.comparisons for limit in each.policies[0].judgement.limits]
    return list(dict.fromkeys(names))


def _draw_total_ages(axes: Axes, sweep: Sweep, x: list[float], styles: list[Style]) -> None:
    """Draw each policy's total age with its confidence intervals, and the tightest bound."""
    for position, style in enumerate(styles):
        by_value = [each.policies[position] for each in sweep.comparisons]
        ages = [each.total_age for each in by_value]
        half_widths = np.nan_to_num([each.total_age_ci for each in by_value])
        axes.errorbar(x, ages, half_widths, fmt="none", ecolor=style["color"], elinewidth=0.7, capsize=1.5)
        axes.plot(x, ages, label=plain(by_value[0].policy), **style)
    bounds = [each.bounds.tightest_bound for each in sweep.comparisons]
    is_proven = all(each.bounds.bound_is_proven for each in sweep.comparisons)
    axes.plot(x, bounds, label="lower bound" if is_proven else "bound of a steady cell", marker="_", **BOUND_STYLE)
    _, highest_age = axes.get_ylim()
    if highest_age > _MAX_LINEAR_SPAN * min(bounds) > 0:
        axes.set_yscale("log")
    finish(axes, "", TOTAL_AGE, plain(sweep.comparisons[0].setting.scenario), legend=False)


def _draw_worst_source(axes: Axes, sweep: Sweep, group: str, x: list[float], styles: list[Style]) -> None:
    """Draw the share of time that the group's worst source spent above its limit, and the share that is allowed.

    The axis is logarithmic down to about a tenth of the allowed share, and linear below that so that it can show 0.
    """
    points_by_policy = [_limit_points(sweep, position, group, x) for position in range(len(styles))]
    for points, style in zip(points_by_policy, styles, strict=True):
        _draw_shares(axes, points, style)
        undecided = [point for point in points if point.limit.verdict == "too_short"]
        if undecided:
            _draw_shares(axes, undecided, style | {"linestyle": "", "markerfacecolor": "white"})
            # This empty line only adds an entry to the legend.
            axes.plot([], [], "o", color="black", markerfacecolor="white", label="hollow: undecided")

    # The limits are the same under every policy.
    points = points_by_policy[0]
    allowed_percent = [100 * point.limit.limit_share for point in points]
    axes.plot([point.x for point in points], allowed_percent, color="black", linestyle=":", label="allowed share")
    lowest_decade = math.floor(math.log10(min(allowed_percent) / 10) + _LOG_ROUNDING)
    axes.set_yscale("symlog", linthresh=10**lowest_decade, linscale=0.6)
    axes.set_ylim(0, 100)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}%"))
    limit_texts = {age_with_unit(point.limit.age_limit, point.setting) for point in points}
    limit_text = limit_texts.pop() if len(limit_texts) == 1 else "the limit"
    finish(axes, "", f"time above {limit_text}", f"{plain(group)}: the worst source", legend=False)


def _limit_points(sweep: Sweep, policy_position: int, group: str, x: list[float]) -> list[_LimitPoint]:
    """One policy's points for the group's limit. A value at which the group has no limit has no point."""
    points = []
    for value, comparison in zip(x, sweep.comparisons, strict=True):
        for limit in comparison.policies[policy_position].judgement.limits:
            if limit.name == group:
                points.append(_LimitPoint(value, limit, comparison.setting))
    return points


def _draw_shares(axes: Axes, points: list[_LimitPoint], style: Style) -> None:
    percent_above = [100 * point.limit.worst_share for point in points]
    axes.plot([point.x for point in points], percent_above, clip_on=False, **style)


def _set_value_axis(axes: Axes, sweep: Sweep, numeric: NumericValues | None) -> None:
    """Label the x axis with the swept key, and choose its scale and ticks."""
    label = plain(sweep.key, _MAX_KEY_LENGTH)
    if numeric and numeric.unit:
        label += f" ({numeric.unit})"
    axes.set_xlabel(label)
    if numeric is None:
        axes.set_xticks(range(len(sweep.values)), [plain(each) for each in sweep.values], rotation=20, ha="right")
    elif numeric.numbers[-1] > _MAX_LINEAR_SPAN * numeric.numbers[0] > 0:
        axes.set_xscale("log")
    elif all(each.is_integer() for each in numeric.numbers):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(_MAX_TICKS, integer=True, steps=[1, 2, 5, 10]))
