"""The plot of one run: its total age and dual costs over time, and the tails of its ages."""

from pathlib import Path

from emulator.reports import panels
from emulator.statistics.distribution import Distribution
from emulator.statistics.result import History, Result
from emulator.statistics.summaries import RunSummary
from scheduler.cli.figures import BOUND_STYLE, TOTAL_AGE, Axes, finish, new_figure, plain, save

# Total ages that span a greater factor get a logarithmic axis.
_MAX_LINEAR_SPAN = 10


def plot_run(path: Path, result: Result) -> None:
    """Write the plot of a run that kept a history."""
    run = result.summary
    history = result.history
    figure, (age_axes, cost_axes, tail_axes) = new_figure(3)
    cost_axes.sharex(age_axes)
    _draw_total_age(age_axes, run, history)
    type_names = [each.name for each in run.measured.channel_types]
    panels.draw_dual_costs(cost_axes, history.slots, history.dual_costs, type_names)
    finish(cost_axes, "slot", panels.DUAL_COST)
    _draw_tails(tail_axes, run, result.distribution)
    save(figure, path)


def _draw_total_age(axes: Axes, run: RunSummary, history: History) -> None:
    """Draw the total age over time, with the tightest bound and the mean of any baseline."""
    measured = run.measured
    window = int(history.slots[0] - run.setting.warmup)
    axes.plot(history.slots, history.total_ages, linewidth=1, label=f"{plain(run.policy)}, mean of {window:,} slots")
    bound_label = panels.bound_label(measured.bounds)
    axes.stairs(history.bounds, history.bound_edges, baseline=None, label=bound_label, **BOUND_STYLE)
    if run.baseline:
        axes.axhline(run.baseline.total_age, color="C3", linewidth=1, label=f"{plain(run.baseline.policy)}, mean")
    if history.total_ages.max() > _MAX_LINEAR_SPAN * history.total_ages.min() > 0:
        axes.set_yscale("log")
    note = f"a gap of {measured.tightest_gap:.2%}" if measured.bounds.bound else "no sources"
    if measured.out_of_reach:
        count = len(measured.out_of_reach)
        noun = "source" if count == 1 else "sources"
        note += f", with {count:,} unreachable {noun}"
    finish(axes, "slot", TOTAL_AGE, f"{plain(run.setting.scenario)}: {note}")


def _draw_tails(axes: Axes, run: RunSummary, distribution: Distribution) -> None:
    """Draw the tail of all sources, that of each group if there are a few, and the limits."""
    groups = run.measured.groups
    limits = run.measured.judgement.limits
    colours = {}
    if 1 < len(groups) <= panels.MAX_TAILS:
        for position, group in enumerate(groups):
            colours[group.name] = f"C{position}"
            label = plain(group.name)
            panels.draw_tail(axes, run.setting, distribution, position, label=label, color=colours[group.name])
    panels.draw_tail(axes, run.setting, distribution, None, label="all sources", color="black")
    for limit in limits[: panels.MAX_TAILS]:
        panels.draw_worst_source(axes, run.setting, limit, colours.get(limit.name, "black"))
    panels.finish_tails(axes, run.setting, limits, colours)
