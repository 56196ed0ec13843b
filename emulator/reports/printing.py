"""Prints the result of each command as tables. `limit_text.py` prints the parts about age limits."""

from collections.abc import Callable, Iterable, Sequence

from emulator.reports import limit_text
from emulator.reports.formatting import MAX_ROWS, age_number, age_with_unit, list_text, tightest_bound_qualifier
from emulator.runs.reproduce import Claim
from emulator.statistics.summaries import (
    Bounds,
    Comparison,
    Deadlines,
    LoadSearch,
    LoadSummary,
    PolicySummary,
    RunSummary,
    Setting,
    SourceAges,
    Sweep,
)
from scheduler.cli.terminal import format_number, print_table, print_text, shown

# A row of the table of ages: the cells that label it, and its ages.
_AgesRow = tuple[tuple[str, ...], SourceAges]


def print_run(run: RunSummary, *, on_clock: bool, in_process: bool) -> None:
    setting = run.setting
    rows = _age_overview(run)
    rows.append(("decision" if in_process else "round trip", _round_trip_text(run.deadlines)))
    if on_clock:
        rows.append(_missed_deadlines_row(run.deadlines))
    if run.never_heard:
        rows.append(("never heard, left out", f"sources {list_text(run.never_heard)}"))
    length = f"{setting.slots:,} slots after {setting.warmup:,} of warm-up, seed {run.seed}"
    print_table(None, rows, f"{setting.scenario}: {run.sources:,} sources, policy {run.policy}\n{length}")
    limit_text.print_run_limits(run)
    _print_bound_notes(run.measured.bounds)
    _print_unreachable_sources(run)
    _print_channel_use(run)
    _print_group_ages(run)


def print_comparison(comparison: Comparison) -> None:
    policies = comparison.policies
    _print_total_ages(comparison)
    limit_text.print_compared_limits(comparison)
    _print_bound_notes(comparison.bounds)
    if unreachable_ids := policies[0].out_of_reach:
        print_table(
            ("policy", "total age"),
            [(each.policy, f"{each.others_total_age:,.2f}") for each in policies],
            f"Apart from the unreachable sources ({list_text(unreachable_ids)})",
        )
    _print_compared_group_ages(comparison)
    _print_compared_channel_use(comparison)


def print_sweep(sweep: Sweep) -> None:
    """Print a row for each value and policy, and then the values at which the limits hold."""
    first = sweep.comparisons[0]
    has_limits = bool(sweep.holding)
    header = ["value", "policy", "total age", "gap"]
    if first.setting.age_limit is not None:
        header.append("above --age-limit")
    if has_limits:
        header.append("limits")
    rows = []
    for value, comparison in zip(sweep.values, sweep.comparisons, strict=True):
        for each in comparison.policies:
            row = [value, each.policy, _total_age_text(each), shown(each.tightest_gap, ".2%")]
            if comparison.setting.age_limit is not None:
                row.append(shown(each.source_ages.above_limit, ".3%"))
            if has_limits:
                row.append(limit_text.verdict_in_brief(each.judgement))
            rows.append(row)
    print_table(header, rows, f"{_comparison_title(first)}\nValues of {sweep.key}. Ages are in slots")
    limit_text.print_sweep_limits(sweep)


def print_load(load: LoadSummary) -> None:
    rows = [
        ("slots a second", f"{load.slots_per_second:,.0f}"),
        ("round trip", _round_trip_text(load.deadlines)),
        _missed_deadlines_row(load.deadlines),
        ("gap", shown(load.gap, ".2%")),
        ("emulator's CPU", f"{load.emulator_cpu:.0%} of a core"),
    ]
    clock = f"slots of {load.slot_duration_us:,g} µs asked {load.slots_ahead} ahead"
    print_table(None, rows, f"{load.cells:,} × {load.sources:,} sources, {clock}")
    limit_text.print_load_limits(load)
    if load.stopped_early:
        print("The test stopped early, because the emulator fell behind its own clock.")
    if load.emulator_limited:
        print_text(
            "The emulator was the limit: it was busy or sent late. Give it more --processes, or a machine of its own."
        )


def print_load_search(search: LoadSearch) -> None:
    """Print a row for each trial, and then the best trial in full."""
    rows = [
        (
            str(trial.cells),
            f"{trial.slots_per_second:,.0f}",
            f"{trial.deadlines.round_trip_us.p99:,.0f}",
            f"{trial.deadlines.missed_share:.3%}",
            "emulator" if trial.emulator_limited else "",
        )
        for trial in search.trials
    ]
    title = f"The most cells that meet the deadline: {search.max_cells}"
    print_table(("cells", "slots a second", "µs at 99%", "missed", "limit"), rows, title)
    print_load(search.best)


def print_claims(claims: Iterable[Claim]) -> None:
    rows = [(each.claim, each.paper, f"{each.ours:,.2f}", "agrees" if each.agrees else "differs") for each in claims]
    print_table(("claim", "paper", "ours", ""), rows)


def _age_overview(run: RunSummary) -> list[tuple[str, str]]:
    """The labelled lines about ages and grants at the top of a run's output."""
    setting = run.setting
    measured = run.measured
    ages = measured.source_ages
    rows = [
        ("total age", f"{measured.total_age:,.2f} slots, weighted"),
        ("lower bound" if measured.bounds.bound_is_proven else "bound", _bound_text(measured.bounds)),
        ("gap", _with_interval(measured.tightest_gap, measured.tightest_gap_ci, ".2%")),
    ]
    if baseline := run.baseline:
        gap = shown(baseline.tightest_gap, ".2%")
        rows.append((f"{baseline.policy} baseline", f"{baseline.total_age:,.2f} (gap {gap})"))

    def spread_text(format_age: Callable[[float], str]) -> str:
        return f"{format_age(ages.mean_age)} mean, {format_age(ages.p99_age)} at 99%, {format_age(ages.peak_age)} peak"

    rows.append(("age of a source", f"{spread_text(format_number)}, in slots"))
    if setting.slot_duration_us:
        rows.append(("", spread_text(lambda age: age_with_unit(age, setting))))
    if setting.age_limit is not None:
        label = f"above {age_with_unit(setting.age_limit, setting)}"
        rows.append((label, f"{shown(ages.above_limit, '.3%')} of the time"))
    if measured.empty_grants:
        rows.append(("nothing to send", f"{measured.empty_grants:,} grants ({ages.empty_share:.1%})"))
    if measured.retransmissions:
        rows.append(("retransmissions", f"{measured.retransmissions:,}"))
    return rows


def _print_unreachable_sources(run: RunSummary) -> None:
    measured = run.measured
    if not measured.out_of_reach:
        return
    rows = [
        (str(each.source_id), each.group, f"{each.slots:,}", age_number(each.mean_age, run.setting))
        for each in measured.out_of_reach[:MAX_ROWS]
    ]
    title = (
        f"Unreachable: {len(measured.out_of_reach):,}. Apart from these, the total age is "
        f"{measured.others_total_age:,.2f} and the mean {shown(measured.others_mean_age, ',.2f')} slots"
    )
    print_table(("source", "group", "slots unreachable", f"mean age ({run.setting.age_unit})"), rows, title)


def _print_channel_use(run: RunSummary) -> None:
    rows = [
        (each.name, shown(each.use, ".1%"), shown(each.delivered, ".1%"), shown(cost, ",.2f"))
        for each, cost in zip(run.measured.channel_types, run.dual_costs, strict=True)
    ]
    print_table(("channel type", "use of the uplink", "delivered", "dual cost"), rows)


def _print_group_ages(run: RunSummary) -> None:
    """Print the ages of each group. If there are too many, those with the highest 99th percentile are shown."""
    groups = run.measured.groups
    title = ""
    if len(groups) > MAX_ROWS:
        groups = sorted(groups, key=lambda each: -each.source_ages.p99_age)[:MAX_ROWS]
        title = "The stalest groups"
    _print_ages(run.setting, ("group",), [((each.name,), each.source_ages) for each in groups], title)


def _print_total_ages(comparison: Comparison) -> None:
    """Print each policy's total age, its gap, and its difference from the first policy."""
    reference = comparison.policies[0]
    rows = [
        (
            each.policy,
            _total_age_text(each),
            _with_interval(each.tightest_gap, each.tightest_gap_ci, ".2%"),
            "" if each is reference else f"{each.difference:+,.2f} ± {each.difference_ci:,.2f}",
            _with_interval(each.source_ages.mean_age, each.mean_age_ci, ",.2f"),
        )
        for each in comparison.policies
    ]
    title = f"{_comparison_title(comparison)}\nAges are in slots. Bound {_bound_text(comparison.bounds)}"
    print_table(("policy", "total age", "gap", f"beside {reference.policy}", "mean age"), rows, title)


def _print_compared_group_ages(comparison: Comparison) -> None:
    """Print each policy's ages over all sources, and also by group if there are a few groups."""
    policies = comparison.policies
    rows: list[_AgesRow] = [(("all sources", each.policy), each.source_ages) for each in policies]
    groups = policies[0].groups
    if 1 < len(groups) <= MAX_ROWS:
        for position, group in enumerate(groups):
            rows += [((group.name, each.policy), each.groups[position].source_ages) for each in policies]
    _print_ages(comparison.setting, ("group", "policy"), rows)


def _print_compared_channel_use(comparison: Comparison) -> None:
    """Print a row for each channel type and a column for each policy, unless there are too many types."""
    policies = comparison.policies
    if len(policies[0].channel_types) > MAX_ROWS:
        return
    rows = []
    for by_policy in zip(*(each.channel_types for each in policies), strict=True):
        cells = [f"{shown(each.use, '.1%')} / {shown(each.delivered, '.1%')}" for each in by_policy]
        rows.append((by_policy[0].name, *cells))
    print_table(("uplink: use / delivered", *(each.policy for each in policies)), rows)


def _print_ages(setting: Setting, label_headings: Sequence[str], rows: Sequence[_AgesRow], title: str = "") -> None:
    """Print the mean, percentiles and peak of each row's ages, and the two shares where they apply."""
    columns: dict[str, Callable[[SourceAges], str]] = {
        f"mean age ({setting.age_unit})": lambda ages: age_number(ages.mean_age, setting),
        "50%": lambda ages: age_number(ages.p50_age, setting),
        "90%": lambda ages: age_number(ages.p90_age, setting),
        "99%": lambda ages: age_number(ages.p99_age, setting),
        "99.9%": lambda ages: age_number(ages.p999_age, setting),
        "peak": lambda ages: age_number(ages.peak_age, setting),
    }
    if setting.age_limit is not None:
        columns[f"above {age_with_unit(setting.age_limit, setting)}"] = lambda ages: shown(ages.above_limit, ".3%")
    if any(ages.empty_share > 0 for _, ages in rows):
        columns["nothing to send"] = lambda ages: shown(ages.empty_share, ".1%")
    table = []
    for labels, ages in rows:
        table.append([*labels, *(cell_text(ages) for cell_text in columns.values())])
    print_table((*label_headings, *columns), table, title)


def _print_bound_notes(bounds: Bounds) -> None:
    if bounds.bound_notes:
        print_text(*bounds.bound_notes)


def _comparison_title(comparison: Comparison) -> str:
    runs = f"{len(comparison.seeds)} seeds of {comparison.setting.slots:,} slots"
    return f"{comparison.setting.scenario}: {runs}, with 95% confidence intervals"


def _with_interval(value: float, half_width: float, style: str) -> str:
    return f"{shown(value, style)} ± {shown(half_width, style)}"


def _total_age_text(policy: PolicySummary) -> str:
    return _with_interval(policy.total_age, policy.total_age_ci, ",.2f")


def _bound_text(bounds: Bounds) -> str:
    """The tightest bound. If that is not the plain one, the text says what it allows for and adds the plain one."""
    text = f"{bounds.tightest_bound:,.3f}"
    if qualifier := tightest_bound_qualifier(bounds):
        text += f" {qualifier} ({bounds.bound:,.3f} without)"
    return text


def _round_trip_text(deadlines: Deadlines) -> str:
    times = deadlines.round_trip_us
    p50, p99, p999 = (shown(each, ",.0f") for each in (times.p50, times.p99, times.p999))
    return f"{p50} µs median, {p99} µs at 99%, {p999} µs at 99.9%"


def _missed_deadlines_row(deadlines: Deadlines) -> tuple[str, str]:
    text = f"{deadlines.missed_deadlines:,} ({shown(deadlines.missed_share, '.3%')})"
    if deadlines.disconnected_slots:
        text += f", {deadlines.disconnected_slots:,} with no scheduler connected"
    return "missed deadlines", text
