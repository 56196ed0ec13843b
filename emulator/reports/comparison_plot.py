"""The plot of a comparison: total ages, tails, ages by group, channel use, and a panel for each age limit."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emulator.reports import panels
from emulator.statistics.distribution import Distribution
from emulator.statistics.summaries import Comparison
from scheduler.cli.figures import (
    BOUND_STYLE,
    TOTAL_AGE,
    Axes,
    colours_of,
    finish,
    matplotlib,
    new_figure,
    plain,
    save,
    ticker,
)
from scheduler.cli.terminal import shown

# The most limits that get a panel, which keeps the figure to five rows.
_MAX_LIMIT_PANELS = 6
# With more groups or channel types, bars would be too thin, and dots are drawn instead.
_MAX_BAR_CLUSTERS = 12
# The most names along an axis. With more, only every second or third is shown, and so on.
_MAX_TICK_LABELS = 24
# Up to this many names are slanted, and more are upright.
_MAX_SLANTED_LABELS = 6
# The width of one cluster of bars, as a share of the distance between two clusters.
_CLUSTER_WIDTH = 0.8
# The opacity of the bars of grants, behind those of deliveries.
_PALE_OPACITY = 0.25


def plot_comparison(path: Path, comparison: Comparison, distributions: Sequence[Distribution]) -> None:
    """Write the plot. `distributions` has each policy's ages over all seeds."""
    setting = comparison.setting
    colours = colours_of([each.policy for each in comparison.policies])
    limit_count = min(len(comparison.policies[0].judgement.limits), _MAX_LIMIT_PANELS)
    figure, grid = new_figure(2 + math.ceil(limit_count / 2), 2)
    total_axes, tail_axes, group_axes, use_axes, *limit_axes = grid.flat
    figure.suptitle(f"{plain(setting.scenario)}: {len(comparison.seeds)} seeds of {setting.slots:,} slots")
    _draw_total_ages(total_axes, comparison, colours)
    _draw_policy_tails(tail_axes, comparison, distributions, None, colours)
    panels.finish_tails(tail_axes, setting)
    _draw_group_ages(group_axes, comparison, colours)
    _draw_channel_use(use_axes, comparison, colours)
    for position, axes in enumerate(limit_axes[:limit_count]):
        _draw_limit(axes, comparison, distributions, position, colours)
    for axes in limit_axes[limit_count:]:
        axes.remove()
    save(figure, path)


def _draw_total_ages(axes: Axes, comparison: Comparison, colours: list[str]) -> None:
    """Draw a bar for each policy, with its confidence interval and its gap, and a line at the tightest bound."""
    policies = comparison.policies
    names = [plain(each.policy) for each in policies]
    half_widths = np.nan_to_num([each.total_age_ci for each in policies])
    bars = axes.barh(names, [each.total_age for each in policies], xerr=half_widths, color=colours)
    axes.bar_label(bars, [shown(each.tightest_gap, "+.1%") for each in policies], padding=4)
    axes.axvline(comparison.bounds.tightest_bound, label=panels.bound_label(comparison.bounds), **BOUND_STYLE)
    axes.margins(x=0.3)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6))
    axes.invert_yaxis()
    finish(axes, TOTAL_AGE, "", "Total age, 95% interval and gap")


def _draw_policy_tails(
    axes: Axes, comparison: Comparison, distributions: Sequence[Distribution], group: int | None, colours: list[str]
) -> None:
    """Draw each policy's tail for the group at that position, or for all sources for None."""
    for policy, distribution, colour in zip(comparison.policies, distributions, colours, strict=True):
        panels.draw_tail(axes, comparison.setting, distribution, group, label=plain(policy.policy), color=colour)


def _draw_group_ages(axes: Axes, comparison: Comparison, colours: list[str]) -> None:
    setting = comparison.setting
    names = [group.name for group in comparison.policies[0].groups]
    ages = []
    for policy in comparison.policies:
        ages.append([setting.units_per_slot * group.source_ages.mean_age for group in policy.groups])
    _draw_clustered_bars(axes, names, ages, colours)
    finish(axes, "group", f"mean age ({setting.age_unit})", "Age by group")


def _draw_channel_use(axes: Axes, comparison: Comparison, colours: list[str]) -> None:
    """Draw each type's share of instances that were granted as a pale bar, and those that delivered in front of it."""
    policies = comparison.policies
    names = [each.name for each in policies[0].channel_types]
    granted = [[100 * each.use for each in policy.channel_types] for policy in policies]
    delivered = [[100 * each.delivered for each in policy.channel_types] for policy in policies]
    pale_colours = [matplotlib.colors.to_hex((colour, _PALE_OPACITY), keep_alpha=True) for colour in colours]
    _draw_clustered_bars(axes, names, granted, pale_colours)
    _draw_clustered_bars(axes, names, delivered, colours)
    finish(axes, "channel type", "share of the uplink (%)", "Granted (pale) and delivered")


def _draw_limit(
    axes: Axes, comparison: Comparison, distributions: Sequence[Distribution], position: int, colours: list[str]
) -> None:
    """Draw the limit at that `position` among the limits, with its group's tail and worst source under each policy."""
    reference = comparison.policies[0]
    limit = reference.judgement.limits[position]
    group = [each.name for each in reference.groups].index(limit.name)
    _draw_policy_tails(axes, comparison, distributions, group, colours)
    for policy, colour in zip(comparison.policies, colours, strict=True):
        panels.draw_worst_source(axes, comparison.setting, policy.judgement.limits[position], colour)
    panels.finish_tails(axes, comparison.setting, [limit], title=plain(limit.name))


def _draw_clustered_bars(axes: Axes, names: list[str], series: list[list[float]], colours: list[str]) -> None:
    """Draw a cluster of bars for each name. `series` has a row for each policy, with a value for each name."""
    centres = np.arange(len(names))
    bar_width = _CLUSTER_WIDTH / len(series)
    for number, (values, colour) in enumerate(zip(series, colours, strict=True)):
        x = centres + (number + 0.5) * bar_width - _CLUSTER_WIDTH / 2
        if len(names) <= _MAX_BAR_CLUSTERS:
            axes.bar(x, values, bar_width, color=colour)
        else:
            axes.plot(x, values, ".", color=colour, markersize=4)
    label_style: dict[str, Any] = {"rotation": 20, "ha": "right"}
    if len(names) > _MAX_SLANTED_LABELS:
        label_style = {"rotation": 90, "fontsize": "small"}
    stride = math.ceil(len(names) / _MAX_TICK_LABELS)
    axes.set_xticks(centres[::stride], [plain(each) for each in names[::stride]], **label_style)
