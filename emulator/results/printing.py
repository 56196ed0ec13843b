"""Results as tables for people."""

from typing import Any

from scheduler.terminal import print_table, shown

# Longer lists are for --json and --csv.
_MOST_ROWS = 16


def _round_trip(figures: dict[str, Any]) -> str:
    times = figures["round_trip_us"]
    return f"{times['p50']:,.0f} µs median, {times['p99']:,.0f} µs at 99%, {times['p999']:,.0f} µs at 99.9%"


def _missed(figures: dict[str, Any]) -> tuple[str, str]:
    lost = f", {figures['disconnected_slots']:,} with no scheduler connected" if figures["disconnected_slots"] else ""
    return "missed deadlines", f"{figures['missed_deadlines']:,} ({figures['missed_share']:.3%}){lost}"


def _listed(values: list[Any]) -> str:
    more = f" and {len(values) - _MOST_ROWS:,} more" if len(values) > _MOST_ROWS else ""
    return ", ".join(map(str, values[:_MOST_ROWS])) + more


def print_run(figures: dict[str, Any], *, on_clock: bool, in_process: bool) -> None:
    rows = [
        ("total age", f"{figures['total_age']:,.2f} slots, weighted"),
        ("lower bound", f"{figures['bound']:,.3f}"),
        ("gap", shown(figures["gap"], ".2%")),
    ]
    if baseline := figures.get("baseline"):
        rows.append((f"{baseline['policy']} baseline", f"{baseline['total_age']:,.2f} (gap {baseline['gap']:.2%})"))
    rows += [
        (
            "age of a source",
            f"{shown(figures['mean_age'], ',.2f')} mean, {figures['p99_age']:,} at 99%, {figures['peak_age']:,} peak",
        ),
        ("decision" if in_process else "round trip", _round_trip(figures)),
    ]
    if on_clock:
        rows.append(_missed(figures))
    if figures["never_heard"]:
        rows.append(("never heard, left out", f"sources {_listed(figures['never_heard'])}"))
    title = "{scenario}: {sources:,} sources, policy {policy}, {slots:,} slots after {warmup:,} of warm-up, seed {seed}"
    print_table(None, rows, title.format_map(figures))
    if apart := figures["out_of_reach"]:
        print_table(
            ("source", "group", "slots out of reach", "mean age"),
            (
                (str(each["source_id"]), each["group"], f"{each['slots']:,}", f"{each['mean_age']:,.1f}")
                for each in apart[:_MOST_ROWS]
            ),
            f"Out of reach: {len(apart):,}. Apart from these, the total age is {figures['others_total_age']:,.2f} "
            f"and the mean {figures['others_mean_age']:,.2f}",
        )
    print_table(
        ("channel type", "use", "delivered", "dual cost"),
        (
            (each["name"], shown(each["use"], ".1%"), shown(each["delivered"], ".1%"), shown(cost, ",.2f"))
            for each, cost in zip(figures["channel_types"], figures["dual_costs"], strict=True)
        ),
    )
    if len(figures["groups"]) <= _MOST_ROWS:
        print_table(
            ("group", "mean age"), ((each["name"], shown(each["mean_age"], ",.2f")) for each in figures["groups"])
        )


def print_comparison(comparison: dict[str, Any]) -> None:
    policies = comparison["policies"]
    names = [each["policy"] for each in policies]
    print_table(
        ("policy", "total age", "mean age", "gap", f"beside {names[0]}", "age at 99%", "peak age"),
        (
            (
                each["policy"],
                *(
                    f"{shown(each[key], ',.2f')} ± {shown(each[f'{key}_ci'], ',.2f')}"
                    for key in ("total_age", "mean_age")
                ),
                shown(each["gap"], ".2%"),
                f"{each['difference']:+,.2f} ± {each['difference_ci']:,.2f}" if each is not policies[0] else "",
                f"{each['p99_age']:,.1f}",
                f"{each['peak_age']:,}",
            )
            for each in policies
        ),
        f"{comparison['scenario']}: bound {comparison['bound']:,.3f}; {len(comparison['seeds'])} seeds of "
        f"{comparison['slots']:,} slots, with 95% confidence intervals",
    )
    if apart := policies[0]["out_of_reach"]:
        print_table(
            ("policy", "total age"),
            ((each["policy"], f"{each['others_total_age']:,.2f}") for each in policies),
            f"Apart from the sources out of reach ({_listed(apart)})",
        )
    for key, figure, style, heading in (
        ("groups", "mean_age", ",.2f", "mean age"),
        ("channel_types", "use", ".1%", "use"),
        ("channel_types", "delivered", ".1%", "delivered"),
    ):
        rows = list(zip(*(each[key] for each in policies), strict=True))
        if len(rows) <= _MOST_ROWS:
            print_table(
                (heading, *names), ((row[0]["name"], *(shown(each[figure], style) for each in row)) for row in rows)
            )


def print_load(figures: dict[str, Any]) -> None:
    if "trials" in figures:
        print_table(
            ("cells", "slots a second", "µs at 99%", "missed", "limit"),
            (
                (
                    str(each["cells"]),
                    f"{each['slots_per_second']:,.0f}",
                    f"{each['round_trip_us']['p99']:,.0f}",
                    f"{each['missed_share']:.3%}",
                    "emulator" if each["emulator_limited"] else "",
                )
                for each in figures["trials"]
            ),
            f"The most cells that meet the deadline: {figures['max_cells']}",
        )
    rows = [
        ("slots a second", f"{figures['slots_per_second']:,.0f}"),
        ("round trip", _round_trip(figures)),
        _missed(figures),
        ("gap", shown(figures["gap"], ".2%")),
        ("emulator's CPU", f"{figures['emulator_cpu']:.0%} of a core"),
    ]
    title = "{cells:,} × {sources:,} sources, slots of {slot_duration_us:,g} µs asked {slots_ahead} ahead"
    print_table(None, rows, title.format_map(figures))
    if figures["stopped_early"]:
        print("The test stopped early, because the emulator fell behind its own clock.")
    if figures["emulator_limited"]:
        print(
            "The emulator was the limit: it was busy or sent late. Give it more --processes, or a machine of its own."
        )
