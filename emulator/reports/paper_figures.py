"""Draws figures 3 to 5 of the SWIM paper from the runs of `runs/reproduce.py`. Each is a PNG with its data as CSV."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from emulator.reports import panels
from emulator.reports.csv_files import write_csv
from emulator.runs.reproduce import AGE_SCALES, CLAIM_SCALE, COST_SCALES, EPOCH_SLOTS, WINDOW_SLOTS, Reproduction
from scheduler.cli.figures import BOUND_STYLE, TOTAL_AGE, colours_of, finish, new_figure, save, ticker
from scheduler.jit.kernel import Floats

# These show SWIM's dual costs, one figure for each of the `COST_SCALES`.
_SWIM_COST_FIGURES = ("4a", "4b", "4c")
_FIGURES = ("3", *_SWIM_COST_FIGURES, "5a", "5b", "5c")
# A line with fewer points has a marker at each.
_MAX_MARKED_POINTS = 30


def figure_files(folder: Path) -> list[Path]:
    """The files that `write_figures` writes."""
    return [_file(folder, figure, suffix) for figure in _FIGURES for suffix in ("png", "csv")]


def write_figures(folder: Path, data: Reproduction) -> None:
    _write_costs(folder, "3", "the relaxed policy", data.relaxed_costs, data)
    for figure, scale in zip(_SWIM_COST_FIGURES, COST_SCALES, strict=True):
        _write_costs(folder, figure, f"SWIM at scale {scale}", data.swim_costs[scale], data)

    title = f"total age at scale {CLAIM_SCALE}, as means of {WINDOW_SLOTS} slots"
    bounds = np.full(len(data.history_slots), CLAIM_SCALE * data.bound)
    _write_ages(folder, "5a", title, ("slot", TOTAL_AGE), data.history_slots, bounds, data.ages_over_time)

    scales = np.array(AGE_SCALES, np.float64)
    bounds = scales * data.bound
    _write_ages(folder, "5b", "mean total age by scale", ("scale", TOTAL_AGE), scales, bounds, data.ages_by_scale)

    labels = ("scale", "total weighted age / scale (slots)")
    bounds = np.full(len(scales), data.bound)
    ages = {"swim": data.ages_by_scale["swim"] / scales}
    _write_ages(folder, "5c", "SWIM nears the bound", labels, scales, bounds, ages)


def _file(folder: Path, figure: str, suffix: str) -> Path:
    return folder / f"figure-{figure}.{suffix}"


def _write_costs(folder: Path, name: str, subject: str, costs: Floats, data: Reproduction) -> None:
    """Write the figure `name` of the (epochs + 1, types) `costs`, with dashed lines where the relaxed ones settle."""
    settled = data.settled_relaxed_costs
    figure, axes = new_figure()
    colours = panels.draw_dual_costs(axes, np.arange(float(len(costs))), costs, data.type_names)
    for cost, colour in zip(settled, colours, strict=True):
        axes.axhline(cost, **(BOUND_STYLE | {"color": colour}))
    # This empty line only adds an entry to the legend.
    axes.plot([], [], label="where the relaxed\npolicy settles", **BOUND_STYLE)
    axes.set(ylim=(0, max(1.2 * settled.max(), 1.03 * costs.max())), xlim=(0, len(costs) - 1))
    finish(axes, f"epoch ({EPOCH_SLOTS} slots)", panels.DUAL_COST, f"Figure {name}: dual costs of {subject}")
    save(figure, _file(folder, name, "png"))

    rows = ([epoch, *row] for epoch, row in enumerate(costs.tolist()))
    write_csv(_file(folder, name, "csv"), ["epoch", *data.type_names], rows)


def _write_ages(
    folder: Path, name: str, title: str, labels: tuple[str, str], x: Floats, bounds: Floats, ages: Mapping[str, Floats]
) -> None:
    """Write the figure `name` of each policy's `ages` and the `bounds` over `x`. `labels` are those of the two axes."""
    x_label, y_label = labels
    marker = "o" if len(x) < _MAX_MARKED_POINTS else ""
    figure, axes = new_figure()
    for (policy, values), colour in zip(ages.items(), colours_of(list(ages)), strict=True):
        axes.plot(x, values, color=colour, label=policy, linewidth=1.2, marker=marker, markersize=4)
    axes.plot(x, bounds, label="lower bound", **BOUND_STYLE)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    finish(axes, x_label, y_label, f"Figure {name}: {title}")
    save(figure, _file(folder, name, "png"))

    columns = [x.astype(int), bounds, *ages.values()]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    write_csv(_file(folder, name, "csv"), [x_label, "bound", *ages], rows)
