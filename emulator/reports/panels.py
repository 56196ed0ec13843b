"""The parts that several plots share: lines of dual costs, the label of a bound, and panels of age tails.

The *tail* of an age is its complementary distribution function: the share of time in which a source is older than
each age.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emulator.reports.formatting import tightest_bound_qualifier
from emulator.statistics.distribution import Distribution
from emulator.statistics.summaries import Bounds, LimitVerdict, Setting
from scheduler.cli.figures import Axes, finish, matplotlib, plain, ticker
from scheduler.jit.kernel import Floats

DUAL_COST = "dual cost (age per grant, slots)"

# The most groups or limits in one panel of tails. Matplotlib has ten colours by default.
MAX_TAILS = 10
# With more channel types, a legend would be unreadable and is left out.
_MAX_LABELLED_COSTS = 20
# A tail that is longer than this gets a logarithmic axis, or it would squeeze the usual ages against the left edge.
_MAX_LINEAR_AGE_SLOTS = 500
# The axis of a tail goes down to this percentage, or to a tenth of the least allowed share if that is lower.
_LOWEST_PERCENT = 0.01
# It goes up to this percentage, which leaves room above a line at 100%.
_HIGHEST_PERCENT = 130


def draw_dual_costs(axes: Axes, x: Floats, costs: Floats, type_names: Sequence[str]) -> list[Any]:
    """Draw a line for each channel type from the (points, types) `costs`. Returns the colours of the lines."""
    palette = matplotlib.colormaps["tab10" if len(type_names) <= 10 else "tab20"]
    colours = [palette(position % palette.N) for position in range(len(type_names))]
    for position, name in enumerate(type_names):
        label = plain(name) if len(type_names) <= _MAX_LABELLED_COSTS else None
        axes.plot(x, costs[:, position], color=colours[position], linewidth=1.1, label=label)
    return colours


def bound_label(bounds: Bounds) -> str:
    """The legend's entry for the tightest bound."""
    label = "lower bound" if bounds.bound_is_proven else "bound of a steady cell,\nwhich can be beaten"
    return f"{label}\n{tightest_bound_qualifier(bounds)}".strip()


def draw_tail(axes: Axes, setting: Setting, distribution: Distribution, group: int | None, **style: Any) -> None:
    """Draw the tail of the group at that position, or of all sources for None, in percent."""
    counts = distribution.counts_of(group)
    used_bins = len(np.trim_zeros(counts, "b"))
    percent_above = 100 * (1 - counts[:used_bins].cumsum() / max(counts.sum(), 1))
    ages = distribution.ages[:used_bins] * setting.units_per_slot
    axes.step(ages, percent_above, where="post", linewidth=1.2, **style)


def draw_worst_source(axes: Axes, setting: Setting, limit: LimitVerdict, colour: str) -> None:
    """Draw a cross at a group's limit and the share of time that its worst source spent above that limit."""
    age = limit.age_limit * setting.units_per_slot
    axes.plot(age, 100 * limit.worst_share, "x", color=colour, markersize=7, zorder=3)


def finish_tails(
    axes: Axes,
    setting: Setting,
    limits: Sequence[LimitVerdict] = (),
    group_colours: Mapping[str, str] | None = None,
    title: str = "Distribution",
) -> None:
    """Mark the limits on a panel of tails, and set its scales and labels.

    Each limit is a diamond at its age and allowed share. It can hold only if its worst source's cross lies below that.
    """
    limits = limits[:MAX_TAILS]
    scale = setting.units_per_slot
    for limit in limits:
        age = limit.age_limit * scale
        allowed_percent = 100 * limit.limit_share
        colour = (group_colours or {}).get(limit.name, "black")
        axes.plot([age, age], [allowed_percent, 100], color=colour, linestyle=":", linewidth=1)
        axes.plot(age, allowed_percent, "D", color=colour, markersize=5, markeredgecolor="black", markeredgewidth=0.5)
    if limits:
        # These empty lines only add entries to the legend.
        label = "limit, and the share\nthat may pass it"
        axes.plot([], [], "D:", color="black", markersize=5, linewidth=1, label=label)
        axes.plot([], [], "x", color="black", markersize=7, label="worst source")
    if setting.age_limit is not None:
        axes.axvline(setting.age_limit * scale, label="--age-limit", color="black", linestyle=":", linewidth=1)

    tenths_of_allowed_percent = [10 * each.limit_share for each in limits]
    axes.set(ylim=(min([_LOWEST_PERCENT, *tenths_of_allowed_percent]), _HIGHEST_PERCENT), yscale="log")
    _, highest_age = axes.get_xlim()
    if highest_age > _MAX_LINEAR_AGE_SLOTS * scale:
        axes.set(xlim=(scale, None), xscale="log")
    else:
        axes.set_xlim(left=0)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}%"))
    finish(axes, f"age of a source ({setting.age_unit})", "time above that age", title)
