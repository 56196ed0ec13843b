"""Summaries as text for people."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from emulator.results.summaries import (
    Bounds,
    Claim,
    Comparison,
    Deadlines,
    LoadSearch,
    LoadSummary,
    RunSummary,
    Setting,
    SourceAges,
)
from scheduler.terminal import print_table, shown

# Longer lists are for --json and --csv.
_MOST_ROWS = 16


def print_run(run: RunSummary, *, on_clock: bool, in_process: bool) -> None:
    rows = [
        ("total age", f"{run.total_age:,.2f} slots, weighted"),
        ("lower bound" if run.bound_is_proven else "bound", f"{run.bound:,.3f}"),
        ("gap", f"{shown(run.gap, '.2%')} ± {shown(run.gap_ci, '.2%')}"),
    ]
    rows += [
        (label, f"bound {bound:,.3f}, gap {shown(getattr(run, key), '.2%')}") for label, bound, key in _tighter(run)
    ]
    if rival := run.baseline:
        rows.append((f"{rival.policy} baseline", f"{rival.total_age:,.2f} (gap {shown(rival.gap, '.2%')})"))
    spread = "{} mean, {} at 99%, {} peak"
    ages = run.mean_age, run.p99_age, run.peak_age
    rows.append(("age of a source", spread.format(*map(_number, ages)) + ", in slots"))
    if run.slot_duration_us:
        rows.append(("", spread.format(*(f"{_in_unit(age, run)} ms" for age in ages))))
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
        rows.append(("never heard, left out", f"sources {_listed(run.never_heard)}"))
    length = f"{run.slots:,} slots after {run.warmup:,} of warm-up, seed {run.seed}"
    print_table(None, rows, f"{run.scenario}: {run.sources:,} sources, policy {run.policy}, {length}")
    _print_notes(run)
    if apart := run.out_of_reach:
        print_table(
            ("source", "group", "slots out of reach", f"mean age ({_unit(run)})"),
            (
                (str(each.source_id), each.group, f"{each.slots:,}", _in_unit(each.mean_age, run))
                for each in apart[:_MOST_ROWS]
            ),
            f"Out of reach: {len(apart):,}. Apart from these, the total age is {run.others_total_age:,.2f} "
            f"and the mean {shown(run.others_mean_age, ',.2f')} slots",
        )
    print_table(
        ("channel type", "use", "delivered", "dual cost"),
        (
            (each.name, shown(each.use, ".1%"), shown(each.delivered, ".1%"), shown(cost, ",.2f"))
            for each, cost in zip(run.channel_types, run.dual_costs, strict=True)
        ),
    )
    stalest = sorted(run.groups, key=lambda each: -each.p99_age)[:_MOST_ROWS]
    groups, title = (run.groups, "") if len(stalest) == len(run.groups) else (stalest, "The stalest groups")
    _print_ages(run, ("group",), [((each.name,), each) for each in groups], title)


def print_comparison(comparison: Comparison) -> None:
    policies, tighter = comparison.policies, _tighter(comparison)
    names = [each.policy for each in policies]
    bounds = "".join(f", {label} {bound:,.3f}" for label, bound, _ in tighter)
    print_table(
        ("policy", "total age", "mean age", "gap", *(label for label, _, _ in tighter), f"beside {names[0]}"),
        (
            (
                each.policy,
                f"{each.total_age:,.2f} ± {each.total_age_ci:,.2f}",
                f"{shown(each.mean_age, ',.2f')} ± {shown(each.mean_age_ci, ',.2f')}",
                f"{shown(each.gap, '.2%')} ± {shown(each.gap_ci, '.2%')}",
                *(shown(getattr(each, key), ".2%") for _, _, key in tighter),
                f"{each.difference:+,.2f} ± {each.difference_ci:,.2f}" if each is not policies[0] else "",
            )
            for each in policies
        ),
        f"{comparison.scenario}: {len(comparison.seeds)} seeds of {comparison.slots:,} slots, with 95% confidence "
        f"intervals\nAges are in slots. Bound {comparison.bound:,.3f}{bounds}",
    )
    _print_notes(comparison)
    if apart := policies[0].out_of_reach:
        print_table(
            ("policy", "total age"),
            ((each.policy, f"{each.others_total_age:,.2f}") for each in policies),
            f"Apart from the sources out of reach ({_listed(apart)})",
        )
    rows: list[tuple[tuple[str, ...], SourceAges]] = [(("all sources", each.policy), each) for each in policies]
    if 1 < len(policies[0].groups) <= _MOST_ROWS:
        for g in range(len(policies[0].groups)):
            rows += [((each.groups[g].name, each.policy), each.groups[g]) for each in policies]
    _print_ages(comparison, ("group", "policy"), rows)
    if len(policies[0].channel_types) <= _MOST_ROWS:
        print_table(
            ("use / delivered", *names),
            (
                (row[0].name, *(f"{shown(each.use, '.1%')} / {shown(each.delivered, '.1%')}" for each in row))
                for row in zip(*(each.channel_types for each in policies), strict=True)
            ),
        )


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
    if load.stopped_early:
        print("The test stopped early, because the emulator fell behind its own clock.")
    if load.emulator_limited:
        print(
            "The emulator was the limit: it was busy or sent late. Give it more --processes, or a machine of its own."
        )


def print_claims(claims: Iterable[Claim]) -> None:
    print_table(
        ("claim", "paper", "ours", ""),
        ((each.claim, each.paper, f"{each.ours:,.2f}", "agrees" if each.agrees else "differs") for each in claims),
    )


def _tighter(result: RunSummary | Comparison) -> list[tuple[str, float, str]]:
    """The bounds that lie above the plain one: a label, the bound, and the key of its gap."""
    late = f"with a delay of {result.late_bound_delay}"
    listed = [(late, result.late_bound, "late_gap"), ("with sampling", result.sampling_bound, "sampling_gap")]
    return [each for each in listed if each[1] > result.bound]


def _print_notes(bounds: Bounds) -> None:
    if bounds.bound_notes:
        print(*bounds.bound_notes, "", sep="\n", flush=True)


def _print_ages(
    setting: Setting, header: Sequence[str], rows: Sequence[tuple[Sequence[str], SourceAges]], title: str = ""
) -> None:
    columns: dict[str, Callable[[SourceAges], str]] = {
        f"mean age ({_unit(setting)})": lambda ages: _in_unit(ages.mean_age, setting),
        "50%": lambda ages: _in_unit(ages.p50_age, setting),
        "90%": lambda ages: _in_unit(ages.p90_age, setting),
        "99%": lambda ages: _in_unit(ages.p99_age, setting),
        "peak": lambda ages: _in_unit(ages.peak_age, setting),
    }
    if setting.age_limit is not None:
        columns[_above(setting)] = lambda ages: shown(ages.above_limit, ".3%")
    if any(ages.empty_share > 0 for _, ages in rows):
        columns["nothing to send"] = lambda ages: shown(ages.empty_share, ".1%")
    cells = ((*names, *(column(ages) for column in columns.values())) for names, ages in rows)
    print_table((*header, *columns), cells, title)


def _unit(setting: Setting) -> str:
    return setting.unit[0]


def _in_unit(age: float, setting: Setting) -> str:
    return _number(age * setting.unit[1])


def _number(value: float) -> str:
    return shown(value, ",.2f" if value >= 1 else ".3g").removesuffix(".00")


def _above(setting: Setting) -> str:
    return f"above {_in_unit(setting.age_limit or 0, setting)} {_unit(setting)}"


def _round_trip(deadlines: Deadlines) -> str:
    times = deadlines.round_trip_us
    median, high, highest = (shown(each, ",.0f") for each in (times.p50, times.p99, times.p999))
    return f"{median} µs median, {high} µs at 99%, {highest} µs at 99.9%"


def _missed(deadlines: Deadlines) -> tuple[str, str]:
    lost = f", {deadlines.disconnected_slots:,} with no scheduler connected" if deadlines.disconnected_slots else ""
    return "missed deadlines", f"{deadlines.missed_deadlines:,} ({shown(deadlines.missed_share, '.3%')}){lost}"


def _listed(values: list[Any]) -> str:
    more = f" and {len(values) - _MOST_ROWS:,} more" if len(values) > _MOST_ROWS else ""
    return ", ".join(map(str, values[:_MOST_ROWS])) + more
