"""Every plot. Only this module needs matplotlib."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emulator.results.summaries import Bounds, Comparison, Distribution, Result, Setting
from scheduler.errors import InputError
from scheduler.files.text import replacing
from scheduler.policies.catalog import POLICIES
from scheduler.solver.kernel import Floats, Ints
from scheduler.terminal import shown

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter
except ImportError:
    raise InputError("plots need matplotlib; install it with `pip install matplotlib`") from None

TOTAL_AGE = "total weighted age (slots)"
DUAL_COST = "dual cost (age per grant, slots)"
_BOUND: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
# Beyond these a legend or an axis of names is unreadable.
_MOST_LINES, _MOST_NAMES, _MOST_TAILS = 20, 12, 10
# In slots. A longer tail would squeeze all usual ages against the axis, so it gets a logarithmic one.
_LINEAR_AGES = 500


def _colours(policies: Sequence[str]) -> list[str]:
    """Users' own policies take the colours that the catalog leaves free."""
    spare = itertools.cycle(("C6", "C9", "C8"))
    return [POLICIES[name].colour if name in POLICIES else next(spare) for name in policies]


def _plain(text: str) -> str:
    """A user's name, which matplotlib must neither typeset as mathematics nor hide for its leading underscore."""
    text = text if len(text) <= 32 else text[:31] + "…"
    return text.replace("$", r"\$").replace("_", "\N{WORD JOINER}_", text.startswith("_"))


def _figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.5 + 3.5 * columns, 1.4 + 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def _finish(axes: Axes, x_label: str, y_label: str, title: str = "") -> None:
    axes.set(xlabel=x_label, ylabel=y_label, title=title)
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", borderaxespad=0)


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(draft, dpi=130)


def _cost_lines(axes: Axes, x: Floats, costs: Floats, names: Sequence[str]) -> list[Any]:
    palette = matplotlib.colormaps["tab10" if len(names) <= 10 else "tab20"]
    colours = [palette(m % palette.N) for m in range(len(names))]
    for m, name in enumerate(names):
        axes.plot(
            x, costs[:, m], color=colours[m], linewidth=1.1, label=_plain(name) if len(names) <= _MOST_LINES else None
        )
    return colours


def plot_run(path: Path, result: Result) -> None:
    run, history, (bins, counts) = result
    figure, (ages, costs, tails) = _figure(3)
    costs.sharex(ages)
    window = int(history.slots[0] - run.warmup)
    ages.plot(history.slots, history.total_ages, linewidth=1, label=f"{_plain(run.policy)}, mean of {window:,} slots")
    ages.stairs(history.bounds, history.bound_edges, baseline=None, label=_bound_label(run), **_BOUND)
    if run.baseline:
        ages.axhline(run.baseline.total_age, color="C3", linewidth=1, label=f"{_plain(run.baseline.policy)}, mean")
    if history.total_ages.max() > 10 * history.total_ages.min() > 0:
        ages.set_yscale("log")
    note = f"a gap of {run.gap:.2%}" if run.bound else "no sources"
    if apart := len(run.out_of_reach):
        note += f", with {apart:,} source{'s' * (apart > 1)} out of reach"
    _finish(ages, "slot", TOTAL_AGE, f"{_plain(run.scenario)}: {note}")
    _cost_lines(costs, history.slots, history.dual_costs, [each.name for each in run.channel_types])
    _finish(costs, "slot", DUAL_COST)
    if 1 < len(run.groups) <= _MOST_TAILS:
        for group, column in zip(run.groups, counts.T, strict=True):
            _tail(tails, run, bins, column, label=_plain(group.name))
    _tail(tails, run, bins, counts.sum(axis=1), label="all sources", color="black")
    _finish_tails(tails, run)
    _save(figure, path)


def plot_comparison(path: Path, comparison: Comparison, distributions: Sequence[Distribution]) -> None:
    policies, (unit, slot) = comparison.policies, comparison.unit
    names, colours = [_plain(each.policy) for each in policies], _colours([each.policy for each in policies])
    pale = [matplotlib.colors.to_hex((colour, 0.25), keep_alpha=True) for colour in colours]
    figure, ((totals, tails), (groups, use)) = _figure(2, 2)
    figure.suptitle(f"{_plain(comparison.scenario)}: {len(comparison.seeds)} seeds of {comparison.slots:,} slots")
    widths = np.nan_to_num([each.total_age_ci for each in policies])
    bars = totals.barh(names, [each.total_age for each in policies], xerr=widths, color=colours)
    totals.bar_label(bars, [shown(each.gap, "+.1%") for each in policies], padding=4)
    totals.axvline(comparison.bound, label=_bound_label(comparison), **_BOUND)
    totals.margins(x=0.3)
    totals.xaxis.set_major_locator(MaxNLocator(6))
    totals.invert_yaxis()
    _finish(totals, TOTAL_AGE, "", "Total age, 95% interval and gap")
    for (bins, counts), name, colour in zip(distributions, names, colours, strict=True):
        _tail(tails, comparison, bins, counts.sum(axis=1), label=name, color=colour)
    _finish_tails(tails, comparison)
    places = [each.name for each in policies[0].groups]
    _side_by_side(groups, places, [[slot * group.mean_age for group in each.groups] for each in policies], colours)
    _finish(groups, "group", f"mean age ({unit})", "Age by group")
    places, types = [each.name for each in policies[0].channel_types], [each.channel_types for each in policies]
    _side_by_side(use, places, [[100 * each.use for each in row] for row in types], pale)
    _side_by_side(use, places, [[100 * each.delivered for each in row] for row in types], colours)
    _finish(use, "channel type", "share of capacity (%)", "Granted (pale) and delivered")
    _save(figure, path)


def _bound_label(bounds: Bounds) -> str:
    return "lower bound" if bounds.bound_is_proven else "bound of a steady cell,\nwhich can be beaten"


def _tail(axes: Axes, setting: Setting, bins: Ints, counts: Ints, **style: Any) -> None:
    """The share of the time in which a source is older than each age."""
    used = len(np.trim_zeros(counts, "b"))
    above = 100 * (1 - counts[:used].cumsum() / max(counts.sum(), 1))
    axes.step(bins[:used] * setting.unit[1], above, where="post", linewidth=1.2, **style)


def _finish_tails(axes: Axes, setting: Setting) -> None:
    unit, slot = setting.unit
    if setting.age_limit is not None:
        axes.axvline(setting.age_limit * slot, label="age limit", color="black", linestyle=":", linewidth=1)
    axes.set(ylim=(0.01, 130), yscale="log")
    if axes.get_xlim()[1] > _LINEAR_AGES * slot:
        axes.set(xlim=(slot, None), xscale="log")
    else:
        axes.set_xlim(left=0)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}%"))
    _finish(axes, f"age of a source ({unit})", "time above that age", "Distribution")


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
    axes.set_xticks(places[named], [_plain(each) for each in names[named]], **tilt)


def plot_costs(path: Path, title: str, costs: Floats, relaxed: Floats, names: Sequence[str]) -> None:
    """`costs` has a row for each epoch."""
    figure, axes = _figure()
    for cost, colour in zip(relaxed, _cost_lines(axes, np.arange(float(len(costs))), costs, names), strict=True):
        axes.axhline(cost, **(_BOUND | {"color": colour}))
    axes.plot([], [], label="where the relaxed\npolicy settles", **_BOUND)
    axes.set(ylim=(0, max(1.2 * relaxed.max(), 1.03 * costs.max())), xlim=(0, len(costs) - 1))
    _finish(axes, "epoch (50 slots)", DUAL_COST, title)
    _save(figure, path)


def plot_ages(
    path: Path, title: str, labels: tuple[str, str], x: Floats, bound: Floats, ages: Mapping[str, Floats]
) -> None:
    figure, axes = _figure()
    for (policy, values), colour in zip(ages.items(), _colours(list(ages)), strict=True):
        axes.plot(
            x,
            values,
            color=colour,
            label=policy,
            linewidth=1.2,
            marker="o" if len(x) < 30 else "",
            markersize=4,
        )
    axes.plot(x, bound, label="lower bound", **_BOUND)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _finish(axes, *labels, title)
    _save(figure, path)
