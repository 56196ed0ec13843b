"""Summaries as text for people."""

from collections.abc import Callable, Iterable, Sequence

from emulator.reports import verdict_text
from emulator.reports.words import MOST_ROWS, bound_name, in_unit, listed, number, with_unit
from emulator.statistics.summaries import (
    Bounds,
    Claim,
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
from scheduler.cli.terminal import print_table, print_text, shown


def print_run(run: RunSummary, *, on_clock: bool, in_process: bool) -> None:
    rows = [
        ("total age", f"{run.total_age:,.2f} slots, weighted"),
        ("lower bound" if run.bound_is_proven else "bound", f"{run.tightest_bound:,.3f}{_allowing(run)}"),
        ("gap", f"{shown(run.tightest_gap, '.2%')} ± {shown(run.tightest_gap_ci, '.2%')}"),
    ]
    if rival := run.baseline:
        rows.append((f"{rival.policy} baseline", f"{rival.total_age:,.2f} (gap {shown(rival.tightest_gap, '.2%')})"))
    spread = "{} mean, {} at 99%, {} peak"
    ages = run.mean_age, run.p99_age, run.peak_age
    rows.append(("age of a source", spread.format(*map(number, ages)) + ", in slots"))
    if run.slot_duration_us:
        rows.append(("", spread.format(*(f"{in_unit(age, run)} ms" for age in ages))))
    if run.age_limit is not None:
        rows.append((_above(run), f"{shown(run.above_limit, '.3%')} of the time"))
    if run.empty_grants:
        rows.append(("nothing to send", f"{run.empty_grants:,} grants ({run.empty_share:.1%})"))
    if run.retransmissions:
        rows.append(("retransmissions", f"{run.retransmissions:,}"))
    rows.append(("decision" if in_process else "round trip", _round_trip(run)))
    if on_clock:
        rows.append(_missed(run))
    if run.never_heard:
        rows.append(("never heard, left out", f"sources {listed(run.never_heard)}"))
    length = f"{run.slots:,} slots after {run.warmup:,} of warm-up, seed {run.seed}"
    print_table(None, rows, f"{run.scenario}: {run.sources:,} sources, policy {run.policy}\n{length}")
    verdict_text.print_run_limits(run)
    _print_notes(run)
    if apart := run.out_of_reach:
        print_table(
            ("source", "group", "slots out of reach", f"mean age ({run.unit[0]})"),
            (
                (str(each.source_id), each.group, f"{each.slots:,}", in_unit(each.mean_age, run))
                for each in apart[:MOST_ROWS]
            ),
            f"Out of reach: {len(apart):,}. Apart from these, the total age is {run.others_total_age:,.2f} "
            f"and the mean {shown(run.others_mean_age, ',.2f')} slots",
        )
    print_table(
        ("channel type", "use of the uplink", "delivered", "dual cost"),
        (
            (each.name, shown(each.use, ".1%"), shown(each.delivered, ".1%"), shown(cost, ",.2f"))
            for each, cost in zip(run.channel_types, run.dual_costs, strict=True)
        ),
    )
    stalest = sorted(run.groups, key=lambda each: -each.p99_age)[:MOST_ROWS]
    groups, title = (run.groups, "") if len(stalest) == len(run.groups) else (stalest, "The stalest groups")
    _print_ages(run, ("group",), [((each.name,), each) for each in groups], title)


def print_comparison(comparison: Comparison) -> None:
    policies = comparison.policies
    names = [each.policy for each in policies]
    print_table(
        ("policy", "total age", "gap", f"beside {names[0]}", "mean age"),
        (
            (
                each.policy,
                _total_age(each),
                f"{shown(each.tightest_gap, '.2%')} ± {shown(each.tightest_gap_ci, '.2%')}",
                f"{each.difference:+,.2f} ± {each.difference_ci:,.2f}" if each is not policies[0] else "",
                f"{shown(each.mean_age, ',.2f')} ± {shown(each.mean_age_ci, ',.2f')}",
            )
            for each in policies
        ),
        f"{_compared(comparison)}\nAges are in slots. Bound {comparison.tightest_bound:,.3f}{_allowing(comparison)}",
    )
    verdict_text.print_compared_limits(comparison)
    _print_notes(comparison)
    if apart := policies[0].out_of_reach:
        print_table(
            ("policy", "total age"),
            ((each.policy, f"{each.others_total_age:,.2f}") for each in policies),
            f"Apart from the sources out of reach ({listed(apart)})",
        )
    rows: list[tuple[tuple[str, ...], SourceAges]] = [(("all sources", each.policy), each) for each in policies]
    if 1 < len(policies[0].groups) <= MOST_ROWS:
        for g in range(len(policies[0].groups)):
            rows += [((each.groups[g].name, each.policy), each.groups[g]) for each in policies]
    _print_ages(comparison, ("group", "policy"), rows)
    if len(policies[0].channel_types) <= MOST_ROWS:
        print_table(
            ("uplink: use / delivered", *names),
            (
                (row[0].name, *(f"{shown(each.use, '.1%')} / {shown(each.delivered, '.1%')}" for each in row))
                for row in zip(*(each.channel_types for each in policies), strict=True)
            ),
        )


def print_sweep(sweep: Sweep) -> None:
    limited, rows = bool(sweep.holding), []
    for value, comparison in zip(sweep.values, sweep.comparisons, strict=True):
        for each in comparison.policies:
            row = [value, each.policy, _total_age(each), shown(each.tightest_gap, ".2%")]
            row += [shown(each.above_limit, ".3%")] * (comparison.age_limit is not None)
            rows.append(row + [verdict_text.in_short(each.limits, each.source_limits)] * limited)
    first = sweep.comparisons[0]
    header = ["value", "policy", "total age", "gap"] + ["above --age-limit"] * (first.age_limit is not None)
    title = f"{_compared(first)}\nValues of {sweep.key}. Ages are in slots"
    print_table(header + ["limits"] * limited, rows, title)
    verdict_text.print_holding(sweep)


def print_load(load: LoadSummary) -> None:
    if isinstance(load, LoadSearch):
        print_table(
            ("cells", "slots a second", "µs at 99%", "missed", "limit"),
            (
                (
                    str(each.cells),
                    f"{each.slots_per_second:,.0f}",
                    f"{each.round_trip_us.p99:,.0f}",
                    f"{each.missed_share:.3%}",
                    "emulator" if each.emulator_limited else "",
                )
                for each in load.trials
            ),
            f"The most cells that meet the deadline: {load.max_cells}",
        )
    rows = [
        ("slots a second", f"{load.slots_per_second:,.0f}"),
        ("round trip", _round_trip(load)),
        _missed(load),
        ("gap", shown(load.gap, ".2%")),
        ("emulator's CPU", f"{load.emulator_cpu:.0%} of a core"),
    ]
    clock = f"slots of {load.slot_duration_us:,g} µs asked {load.slots_ahead} ahead"
    print_table(None, rows, f"{load.cells:,} × {load.sources:,} sources, {clock}")
    verdict_text.print_load_limits(load)
    if load.stopped_early:
        print("The test stopped early, because the emulator fell behind its own clock.")
    if load.emulator_limited:
        print_text(
            "The emulator was the limit: it was busy or sent late. Give it more --processes, or a machine of its own."
        )


def print_claims(claims: Iterable[Claim]) -> None:
    print_table(
        ("claim", "paper", "ours", ""),
        ((each.claim, each.paper, f"{each.ours:,.2f}", "agrees" if each.agrees else "differs") for each in claims),
    )


def _compared(comparison: Comparison) -> str:
    runs = f"{len(comparison.seeds)} seeds of {comparison.slots:,} slots"
    return f"{comparison.scenario}: {runs}, with 95% confidence intervals"


def _total_age(policy: PolicySummary) -> str:
    return f"{policy.total_age:,.2f} ± {policy.total_age_ci:,.2f}"


def _allowing(bounds: Bounds) -> str:
    """What the tightest bound allows for, with the paper's beside it."""
    name = bound_name(bounds)
    return f" {name} ({bounds.bound:,.3f} without)" if name else ""


def _print_notes(bounds: Bounds) -> None:
    if bounds.bound_notes:
        print_text(*bounds.bound_notes)


def _print_ages(
    setting: Setting, header: Sequence[str], rows: Sequence[tuple[Sequence[str], SourceAges]], title: str = ""
) -> None:
    columns: dict[str, Callable[[SourceAges], str]] = {
        f"mean age ({setting.unit[0]})": lambda ages: in_unit(ages.mean_age, setting),
        "50%": lambda ages: in_unit(ages.p50_age, setting),
        "90%": lambda ages: in_unit(ages.p90_age, setting),
        "99%": lambda ages: in_unit(ages.p99_age, setting),
        "99.9%": lambda ages: in_unit(ages.p999_age, setting),
        "peak": lambda ages: in_unit(ages.peak_age, setting),
    }
    if setting.age_limit is not None:
        columns[_above(setting)] = lambda ages: shown(ages.above_limit, ".3%")
    if any(ages.empty_share > 0 for _, ages in rows):
        columns["nothing to send"] = lambda ages: shown(ages.empty_share, ".1%")
    cells = ((*names, *(column(ages) for column in columns.values())) for names, ages in rows)
    print_table((*header, *columns), cells, title)


def _above(setting: Setting) -> str:
    return f"above {with_unit(setting.age_limit or 0, setting)}"


def _round_trip(deadlines: Deadlines) -> str:
    times = deadlines.round_trip_us
    median, high, highest = (shown(each, ",.0f") for each in (times.p50, times.p99, times.p999))
    return f"{median} µs median, {high} µs at 99%, {highest} µs at 99.9%"


def _missed(deadlines: Deadlines) -> tuple[str, str]:
    lost = f", {deadlines.disconnected_slots:,} with no scheduler connected" if deadlines.disconnected_slots else ""
    return "missed deadlines", f"{deadlines.missed_deadlines:,} ({shown(deadlines.missed_share, '.3%')}){lost}"
