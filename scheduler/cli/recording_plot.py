"""The plot of `swim-scheduler recording --plot`: four panels of one cell's ages and grants over time."""

from pathlib import Path
from typing import Any

import numpy as np

from scheduler.cli.figures import TOTAL_AGE, Axes, finish, matplotlib, new_figure, plain, save
from scheduler.recording.analysis.block import Names
from scheduler.recording.analysis.series import MAX_GROUPS, Series

# Greater slot numbers would be unreadable along an axis, which then counts from the first slot instead.
_GREATEST_SLOT_LABEL = 10**9
# The palette "tab10" has so many colours. More channel types take "tab20".
_FEW_COLOURS = 10
# Ages get a logarithmic axis if the greatest is over this multiple of the least, so that a spike hides nothing.
_LOG_SCALE_RATIO = 30
# The axis of percentages has a margin, so that lines at 0 and 100 stay visible.
_PERCENT_RANGE = (-3, 103)


def plot_series(series: Series, path: Path, title: str, names: Names, slot_duration: float | None) -> None:
    """Save the plot at `path`. The groups' ages are in ms if `slot_duration`, in seconds, is known."""
    counts_from_start = series.is_renumbered or series.first_slot > _GREATEST_SLOT_LABEL
    first_label = 0 if counts_from_start else series.first_slot
    bin_centres = first_label + series.bin_slots * (np.arange(series.bin_count) + 0.5)
    age_unit = "ms" if slot_duration else "slots"
    units_per_slot = 1000 * slot_duration if slot_duration else 1

    figure, (total, ages, grants, shares) = new_figure(4, sharex=True)
    total.plot(bin_centres, series.total_age(), linewidth=1, color="black")
    for name, g in list(names.groups.items())[:MAX_GROUPS]:
        ages.plot(bin_centres, units_per_slot * series.mean_age(g), linewidth=1, label=plain(name))
    palette = matplotlib.colormaps["tab10" if len(names.types) <= _FEW_COLOURS else "tab20"]
    for name, m in names.types.items():
        style: dict[str, Any] = {"linewidth": 1, "color": palette(m % palette.N)}
        label = plain(name) if m < palette.N else None
        grants.plot(bin_centres, series.grants_per_report(m), label=label, **style)
        shares.plot(bin_centres, 100 * series.ack_share(m), **style)
    shares.plot(bin_centres, 100 * series.late_share(), linewidth=1, color="black", label="late slots")

    _scale_age_axis(total)
    _scale_age_axis(ages)
    grants.set_ylim(bottom=0)
    shares.set_ylim(*_PERCENT_RANGE)
    bin_width = "1 slot" if series.bin_slots == 1 else f"{series.bin_slots:,} slots"
    slot_label = f"slots since slot {series.first_slot}" if counts_from_start else "slot"
    finish(total, "", TOTAL_AGE, f"{plain(title)}: means of {bin_width}")
    finish(ages, "", f"mean age ({age_unit})")
    finish(grants, "", "grants an uplink slot")
    finish(shares, slot_label, "grants that delivered (%)")
    save(figure, path)


def _scale_age_axis(axes: Axes) -> None:
    """Make the axis logarithmic if the plotted ages differ widely, and otherwise let it start at 0."""
    least, greatest = axes.dataLim.intervaly
    if least > 0 and greatest > _LOG_SCALE_RATIO * least:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
