"""The plots of a run, of a comparison and of the paper."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emulator.reports.words import bound_name
from emulator.statistics.summaries import Bounds, Comparison, Distribution, LimitVerdict, Result, Setting
from scheduler.cli.figures import (
    BOUND,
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
from scheduler.jit.kernel import Floats, Ints

DUAL_COST = "dual cost (age per grant, slots)"
# Beyond these a legend or an axis of names is unreadable.
_MOST_LINES, _MOST_NAMES, _MOST_TAILS, _MOST_LIMITS = 20, 12, 10, 6
# In slots. A longer tail would squeeze all usual ages against the axis, so it gets a logarithmic one.
_LINEAR_AGES = 500
# In percent: where the axis of the tails ends, unless a limit allows less than ten times this.
_LEAST_SHARE = 0.01


def _cost_lines(axes: Axes, x: Floats, costs: Floats, names: Sequence[str]) -> list[Any]:
    palette = matplotlib.colormaps["tab10" if len(names) <= 10 else "tab20"]
    colours = [palette(m % palette.N) for m in range(len(names))]
    for m, name in enumerate(names):
        axes.plot(
            x, costs[:, m], color=colours[m], linewidth=1.1, label=plain(name) if len(names) <= _MOST_LINES else None
        )
    return colours


def plot_run(path: Path, result: Result) -> None:
    run, history, (bins, counts), _ = result
    figure, (ages, costs, tails) = new_figure(3)
    costs.sharex(ages)
    window = int(history.slots[0] - run.warmup)
    ages.plot(history.slots, history.total_ages, linewidth=1, label=f"{plain(run.policy)}, mean of {window:,} slots")
    ages.stairs(history.bounds, history.bound_edges, baseline=None, label=_bound_label(run), **BOUND)
    if run.baseline:
        ages.axhline(run.baseline.total_age, color="C3", linewidth=1, label=f"{plain(run.baseline.policy)}, mean")
    if history.total_ages.max() > 10 * history.total_ages.min() > 0:
        ages.set_yscale("log")
    note = f"a gap of {run.tightest_gap:.2%}" if run.bound else "no sources"
    if apart := len(run.out_of_reach):
        note += f", with {apart:,} source{'s' * (apart > 1)} out of reach"
    finish(ages, "slot", TOTAL_AGE, f"{plain(run.scenario)}: {note}")
    _cost_lines(costs, history.slots, history.dual_costs, [each.name for each in run.channel_types])
    finish(costs, "slot", DUAL_COST)
    colours = {}
    if 1 < len(run.groups) <= _MOST_TAILS:
        for g, (group, column) in enumerate(zip(run.groups, counts.T, strict=True)):
            colours[group.name] = f"C{g}"
            _tail(tails, run, bins, column, label=plain(group.name), color=colours[group.name])
    _tail(tails, run, bins, counts.sum(axis=1), label="all sources", color="black")
    for limit in run.limits[:_MOST_TAILS]:
        _worst_source(tails, run, limit, colours.get(limit.name, "black"))
    _finish_tails(tails, run, run.limits, colours)
    save(figure, path)


def plot_comparison(path: Path, comparison: Comparison, distributions: Sequence[Distribution]) -> None:
    policies, (unit, slot) = comparison.policies, comparison.unit
    names, colours = [plain(each.policy) for each in policies], colours_of([each.policy for each in policies])
    pale = [matplotlib.colors.to_hex((colour, 0.25), keep_alpha=True) for colour in colours]
    # A limit is held against its own group's tail, so each gets a panel.
    limits = policies[0].limits[:_MOST_LIMITS]
    figure, panels = new_figure(2 + math.ceil(len(limits) / 2), 2)
    totals, tails, groups, use, *spare = panels.flat
    figure.suptitle(f"{plain(comparison.scenario)}: {len(comparison.seeds)} seeds of {comparison.slots:,} slots")
    widths = np.nan_to_num([each.total_age_ci for each in policies])
    bars = totals.barh(names, [each.total_age for each in policies], xerr=widths, color=colours)
    totals.bar_label(bars, [shown(each.tightest_gap, "+.1%") for each in policies], padding=4)
    totals.axvline(comparison.tightest_bound, label=_bound_label(comparison), **BOUND)
    totals.margins(x=0.3)
    totals.xaxis.set_major_locator(ticker.MaxNLocator(6))
    totals.invert_yaxis()
    finish(totals, TOTAL_AGE, "", "Total age, 95% interval and gap")
    for (bins, counts), name, colour in zip(distributions, names, colours, strict=True):
        _tail(tails, comparison, bins, counts.sum(axis=1), label=name, color=colour)
    _finish_tails(tails, comparison)
    places = [each.name for each in policies[0].groups]
    _side_by_side(groups, places, [[slot * group.mean_age for group in each.groups] for each in policies], colours)
    finish(groups, "group", f"mean age ({unit})", "Age by group")
    places, types = [each.name for each in policies[0].channel_types], [each.channel_types for each in policies]
    _side_by_side(use, places, [[100 * each.use for each in row] for row in types], pale)
    _side_by_side(use, places, [[100 * each.delivered for each in row] for row in types], colours)
    finish(use, "channel type", "share of the uplink (%)", "Granted (pale) and delivered")
    for place, (limit, axes) in enumerate(zip(limits, spare, strict=False)):
        g = [each.name for each in policies[0].groups].index(limit.name)
        for (bins, counts), name, colour in zip(distributions, names, colours, strict=True):
            _tail(axes, comparison, bins, counts[:, g], label=name, color=colour)
        for policy, colour in zip(policies, colours, strict=True):
            _worst_source(axes, comparison, policy.limits[place], colour)
        _finish_tails(axes, comparison, [limit], title=plain(limit.name))
    for axes in spare[len(limits) :]:
        axes.remove()
    save(figure, path)


def _bound_label(bounds: Bounds) -> str:
    label = "lower bound" if bounds.bound_is_proven else "bound of a steady cell,\nwhich can be beaten"
    return f"{label}\n{bound_name(bounds)}".strip()


def _tail(axes: Axes, setting: Setting, bins: Ints, counts: Ints, **style: Any) -> None:
    """The share of the time in which a source is older than each age."""
    used = len(np.trim_zeros(counts, "b"))
    above = 100 * (1 - counts[:used].cumsum() / max(counts.sum(), 1))
    axes.step(bins[:used] * setting.unit[1], above, where="post", linewidth=1.2, **style)


def _worst_source(axes: Axes, setting: Setting, limit: LimitVerdict, colour: str) -> None:
    """A cross at the time that a group's worst source spent above its limit."""
    axes.plot(limit.age_limit * setting.unit[1], 100 * limit.worst_share, "x", color=colour, markersize=7, zorder=3)


def _finish_tails(
    axes: Axes,
    setting: Setting,
    limits: Sequence[LimitVerdict] = (),
    colours: Mapping[str, str] | None = None,
    title: str = "Distribution",
) -> None:
    """A limit is a mark, and can hold only if the cross of its group's worst source lies below it."""
    (unit, slot), limits = setting.unit, limits[:_MOST_TAILS]
    for limit in limits:
        age, share, colour = limit.age_limit * slot, 100 * limit.limit_share, (colours or {}).get(limit.name, "black")
        axes.plot([age, age], [share, 100], color=colour, linestyle=":", linewidth=1)
        axes.plot(age, share, "D", color=colour, markersize=5, markeredgecolor="black", markeredgewidth=0.5)
    if limits:
        axes.plot(
            [], [], "D:", color="black", markersize=5, linewidth=1, label="limit, and the share\nthat may pass it"
        )
        axes.plot([], [], "x", color="black", markersize=7, label="worst source")
    if setting.age_limit is not None:
        axes.axvline(setting.age_limit * slot, label="--age-limit", color="black", linestyle=":", linewidth=1)
    axes.set(ylim=(min([_LEAST_SHARE, *(10 * each.limit_share for each in limits)]), 130), yscale="log")
    if axes.get_xlim()[1] > _LINEAR_AGES * slot:
        axes.set(xlim=(slot, None), xscale="log")
    else:
        axes.set_xlim(left=0)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}%"))
    finish(axes, f"age of a source ({unit})", "time above that age", title)


def _side_by_side(axes: Axes, names: list[str], series: list[list[float]], colours: list[str]) -> None:
    places, width = np.arange(len(names)), 0.8 / len(series)
    for number, (values, colour) in enumerate(zip(series, colours, strict=True)):
        if len(places) <= _MOST_NAMES:
            axes.bar(places + (number + 0.5) * width - 0.4, values, width, color=colour)
        else:
            axes.plot(places + (number + 0.5) * width - 0.4, values, ".", color=colour, markersize=4)
    named = slice(None, None, -(-len(places) // (2 * _MOST_NAMES)))
    tilt: dict[str, Any] = (
        {"rotation": 20, "ha": "right"} if len(places) <= 6 else {"rotation": 90, "fontsize": "small"}
    )
    axes.set_xticks(places[named], [plain(each) for each in names[named]], **tilt)


def plot_costs(path: Path, title: str, costs: Floats, relaxed: Floats, names: Sequence[str]) -> None:
    """`costs` has a row for each epoch."""
    figure, axes = new_figure()
    for cost, colour in zip(relaxed, _cost_lines(axes, np.arange(float(len(costs))), costs, names), strict=True):
        axes.axhline(cost, **(BOUND | {"color": colour}))
    axes.plot([], [], label="where the relaxed\npolicy settles", **BOUND)
    axes.set(ylim=(0, max(1.2 * relaxed.max(), 1.03 * costs.max())), xlim=(0, len(costs) - 1))
    finish(axes, "epoch (50 slots)", DUAL_COST, title)
    save(figure, path)


def plot_ages(
    path: Path, title: str, labels: tuple[str, str], x: Floats, bound: Floats, ages: Mapping[str, Floats]
) -> None:
    figure, axes = new_figure()
    for (policy, values), colour in zip(ages.items(), colours_of(list(ages)), strict=True):
        axes.plot(
            x,
            values,
            color=colour,
            label=policy,
            linewidth=1.2,
            marker="o" if len(x) < 30 else "",
            markersize=4,
        )
    axes.plot(x, bound, label="lower bound", **BOUND)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    finish(axes, *labels, title)
    save(figure, path)
