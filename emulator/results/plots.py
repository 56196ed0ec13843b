"""Every plot. Only this module needs matplotlib."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emulator.runs.run import History
from scheduler.errors import InputError
from scheduler.files.text import replacing
from scheduler.solver.kernel import Floats

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise InputError("plots need matplotlib; install it with `pip install matplotlib`") from None

TOTAL_AGE = "total weighted age (slots)"
DUAL_COST = "dual cost (age per grant, slots)"
_BOUND: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_POLICY_COLOURS = {
    "swim": "C0",
    "rounded": "C1",
    "max-age": "C3",
    "relaxed": "C7",
    "lagrangian": "C2",
    "max-weight": "C4",
    "round-robin": "C5",
}
# Beyond these a legend or an axis of names is unreadable.
_MOST_LINES, _MOST_NAMES = 20, 12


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


def plot_run(path: Path, figures: dict[str, Any], history: History) -> None:
    figure, (ages, costs) = _figure(2, sharex=True)
    window = int(history.slots[0] - figures["warmup"])
    ages.plot(history.slots, history.total_ages, linewidth=1, label=f"{figures['policy']}, mean of {window:,} slots")
    ages.stairs(history.bounds, history.bound_edges, baseline=None, label="lower bound", **_BOUND)
    if baseline := figures.get("baseline"):
        ages.axhline(baseline["total_age"], color="C3", linewidth=1, label=f"{baseline['policy']}, mean")
    if history.total_ages.max() > 10 * history.total_ages.min() > 0:
        ages.set_yscale("log")
    note = f"{figures['gap']:.2%} above the bound" if figures["bound"] else "no sources"
    if apart := len(figures["out_of_reach"]):
        note += f", with {apart:,} source{'s' * (apart > 1)} out of reach"
    _finish(ages, "", TOTAL_AGE, f"{_plain(figures['scenario'])}: {note}")
    _cost_lines(costs, history.slots, history.dual_costs, [each["name"] for each in figures["channel_types"]])
    _finish(costs, "slot", DUAL_COST)
    _save(figure, path)


def plot_comparison(path: Path, comparison: dict[str, Any]) -> None:
    policies = comparison["policies"]
    names = [each["policy"] for each in policies]
    colours = [_POLICY_COLOURS[name] for name in names]
    pale = [matplotlib.colors.to_hex((colour, 0.25), keep_alpha=True) for colour in colours]
    figure, ((totals, tails), (groups, use)) = _figure(2, 2)
    figure.suptitle(
        f"{_plain(comparison['scenario'])}: {len(comparison['seeds'])} seeds of {comparison['slots']:,} slots"
    )
    widths = np.nan_to_num([each["total_age_ci"] for each in policies])
    bars = totals.barh(names, [each["total_age"] for each in policies], xerr=widths, color=colours)
    totals.bar_label(bars, [f"{each['gap']:+.1%}" for each in policies], padding=4)
    totals.axvline(comparison["bound"], label="bound", **_BOUND)
    totals.margins(x=0.3)
    totals.invert_yaxis()
    _finish(totals, TOTAL_AGE, "", "Total age, 95% interval and gap")
    for key, marker, label in (
        ("mean_age", "o", "mean"),
        ("p99_age", "s", "99th percentile"),
        ("peak_age", "^", "peak"),
    ):
        tails.scatter(
            np.nan_to_num([each[key] for each in policies]), names, marker=marker, color="dimgray", label=label
        )
    tails.set_xlim(left=0)
    tails.invert_yaxis()
    _finish(tails, "age of a source (slots)", "", "Tail")
    _side_by_side(groups, [each["groups"] for each in policies], "mean_age", 1, colours, [""] * len(names))
    _finish(groups, "group", "mean age (slots)", "Age by group")
    _side_by_side(use, [each["channel_types"] for each in policies], "use", 100, pale, [""] * len(names))
    _side_by_side(use, [each["channel_types"] for each in policies], "delivered", 100, colours, names)
    _finish(use, "channel type", "share of capacity (%)", "Granted (pale) and delivered")
    _save(figure, path)


def _side_by_side(
    axes: Axes, series: list[list[dict[str, Any]]], key: str, unit: float, colours: list[str], labels: list[str]
) -> None:
    places, width = np.arange(len(series[0])), 0.8 / len(series)
    for number, (entries, colour, label) in enumerate(zip(series, colours, labels, strict=True)):
        values = [unit * each[key] for each in entries]
        if len(places) <= _MOST_NAMES:
            axes.bar(places + (number + 0.5) * width - 0.4, values, width, color=colour, label=label)
        else:
            axes.plot(places + (number + 0.5) * width - 0.4, values, ".", color=colour, label=label, markersize=4)
    named = slice(None, None, -(-len(places) // (2 * _MOST_NAMES)))
    tilt: dict[str, Any] = (
        {"rotation": 20, "ha": "right"} if len(places) <= 6 else {"rotation": 90, "fontsize": "small"}
    )
    axes.set_xticks(places[named], [_plain(each["name"]) for each in series[0][named]], **tilt)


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
    for policy, values in ages.items():
        axes.plot(
            x,
            values,
            color=_POLICY_COLOURS[policy],
            label=policy,
            linewidth=1.2,
            marker="o" if len(x) < 30 else "",
            markersize=4,
        )
    axes.plot(x, bound, label="lower bound", **_BOUND)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _finish(axes, *labels, title)
    _save(figure, path)
