"""The figures of `swim-scheduler bound` as text for people. A cell of many groups is summarised."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

from scheduler.cli.terminal import print_table, print_text, shown

if TYPE_CHECKING:
    from scheduler.model.cell import Cell

Json = dict[str, Any]

# A table of this many rows fits a screen.
_MOST_ROWS = 20
# Infeasible limits are all named up to this many, so that one edit mends a sheet.
_MOST_NAMED = 100
# The linear program's load is exact to about this, so 4.0000001 instances are 4.
_LOAD_TOLERANCE = 1e-6
# A share below this multiple of the allowed one decides nothing, so its digits are not shown.
_NEGLIGIBLE = 1e-3

# The reasons that no number of channels removes: the cause, and the cure.
_INFEASIBLE = {
    "bad_link": ("the link is too weak", "Improve the link, sample more often, or raise the limit or its share"),
    "sampling": ("samples or uplink slots are too rare", "Sample more often, or raise the limit"),
}


def print_bound(cell: "Cell", result: Json) -> None:
    """`result` is what `--json` prints."""
    _print_total(cell, result)
    _print_channel_types(result)
    _print_groups(cell, result["groups"])
    if limited := [group for group in result["groups"] if group["age_limit"]]:
        _print_limits(limited, cell.slot_duration, with_tdd=result["bound_with_tdd"] is not None)
        _print_infeasible(limited)
        _print_load(cell, result["limit_load"], any(group["limit_reason"] in _INFEASIBLE for group in limited))


def _print_total(cell: "Cell", result: Json) -> None:
    total = result["bound"]
    lines = [
        f"{cell.name}: no policy gets the total weighted age of its {cell.source_count:,} sources below {total:,.3f}"
    ]
    if any(group.sample_period for group in cell.groups):
        lines.append("That allows for the declared periods")
    if delay := result["feedback_delay"]:
        lines.append(f"That is with a feedback delay of {delay}. With none, it is {result['bound_without_delay']:,.3f}")
    if (with_tdd := result["bound_with_tdd"]) is not None:
        lines.append(f"That is if every slot is an uplink slot. With the file's TDD, it is {with_tdd:,.3f}")
    print_text(*lines)


def _print_channel_types(result: Json) -> None:
    rows = []
    for each, cost in zip(result["channel_types"], result["dual_costs"], strict=True):
        gain = f"{each['gain']:,.3f} ({each['gain'] / (result['bound'] or 1):.1%})"
        rows.append((each["name"], f"{each['count']:,}", f"{cost:,.3f}", gain))
    print_table(("channel type", "instances", "dual cost", "gain from one more"), rows)


def _print_groups(cell: "Cell", groups: list[Json]) -> None:
    """Too many groups for one table are pooled by class. Of too many rows still, the largest and oldest are shown."""
    title = "At the bound: each group's age in slots, and its share of each channel type"
    if len(groups) > _MOST_ROWS:
        groups = _by_class([group for group in groups if group["sources"]])
    if len(groups) > _MOST_ROWS:
        title += f". These are the largest and oldest {_MOST_ROWS} of {len(groups):,}; --json lists all"
        groups = sorted(groups, key=lambda group: (-group["sources"], -group["mean_age"]))[:_MOST_ROWS]
    units = {"mean age": 1.0} | ({"in ms": 1000 * cell.slot_duration} if cell.slot_duration else {})
    rows = []
    for group in groups:
        ages = [shown(group["mean_age"] * factor, ",.2f") for factor in units.values()]
        shares = [f"{share:.1%}" for share in group["shares"]]
        rows.append((group["name"], f"{group['sources']:,}", *ages, *shares))
    print_table(("group", "sources", *units, *(each.name for each in cell.channel_types)), rows, title)


def _by_class(groups: list[Json]) -> list[Json]:
    """One row, such as `vehicle/*`, for all groups of a class. A group without a class keeps its own."""
    members = defaultdict(list)
    for group in groups:
        prefix, slash, _ = group["name"].partition("/")
        members[f"{prefix}/*" if slash else group["name"]].append(group)
    rows = []
    for name, own in members.items():
        sources = sum(group["sources"] for group in own)
        mean_age = sum(group["sources"] * group["mean_age"] for group in own) / sources
        shares = [sum(of_type) for of_type in zip(*(group["shares"] for group in own), strict=True)]
        rows.append({"name": name, "sources": sources, "mean_age": mean_age, "shares": shares})
    return rows


def _print_limits(groups: list[Json], slot_duration: float | None, with_tdd: bool) -> None:
    title = "Age limits" + ", with the file's TDD" * with_tdd
    if len(groups) > _MOST_ROWS:
        title += f": the {_MOST_ROWS} hardest of {len(groups):,}; --json lists all"
        groups = _hardest_first(groups)[:_MOST_ROWS]
    rows = []
    for group in groups:
        limit = (
            f"{1000 * slot_duration * group['age_limit']:g} ms" if slot_duration else f"{group['age_limit']:g} slots"
        )
        shares = _percent(group["limit_share"]), _least_above(group)
        rows.append((group["name"], limit, *shares, _feasibility(group["limit_reason"])))
    print_table(("group", "limit", "allowed above", "least above", "can it hold?"), rows, title)


def _feasibility(reason: str | None) -> str:
    if reason is None:
        return "perhaps"
    return "infeasible" if reason in _INFEASIBLE else "too few channels"


def _print_infeasible(groups: list[Json]) -> None:
    """Name the limits that no number of channels holds, each with the least share of time above it."""
    for reason, (cause, cure) in _INFEASIBLE.items():
        infeasible = _hardest_first([group for group in groups if group["limit_reason"] == reason])
        if not infeasible:
            continue
        named = [f"{group['name']!r} ({_least_above(group)})" for group in infeasible[:_MOST_NAMED]]
        if len(infeasible) > _MOST_NAMED:
            named.append(f"and {len(infeasible) - _MOST_NAMED:,} more, which --json lists")
        count = "1 limit is" if len(infeasible) == 1 else f"{len(infeasible):,} limits are"
        print_text(
            f"{count} infeasible on any number of channels, because {cause}.",
            f"With the least share of time above the limit: {', '.join(named)}.",
            f"{cure}.",
        )


def _print_load(cell: "Cell", load: float, some_infeasible: bool) -> None:
    """`load` is the least multiple of the channels that the feasible limits need."""
    if not load:
        return
    subject = "The other limits" if some_infeasible else "The limits"
    in_use = [each for each in cell.channel_types if each.count]
    if len(in_use) == 1 and cell.max_grants is None:
        (only,) = in_use
        least = math.ceil(load * only.count * (1 - _LOAD_TOLERANCE))
        need = f"a count of at least {least:,} for {only.name!r}, which has {only.count:,}"
    elif load > 1:
        need = f"at least {load:.2f} times the channels"
    else:
        need = f"at least {load:.0%} of the channels"
    outlook = "No policy can hold them all with less" if load > 1 else "swim-emulator run tells whether they hold"
    print_text(f"{subject} need {need}. {outlook}.")


def _hardest_first(groups: list[Json]) -> list[Json]:
    """By the least share above the limit, as a multiple of the allowed one. Groups without sources come last."""

    def multiple(group: Json) -> float:
        return float(group["least_above_limit"] / group["limit_share"]) if group["sources"] else -1.0

    return sorted(groups, key=multiple, reverse=True)


def _least_above(group: Json) -> str:
    if not group["sources"]:
        return "-"
    negligible = group["least_above_limit"] < _NEGLIGIBLE * group["limit_share"]
    return "about 0" if negligible else _percent(group["least_above_limit"])


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
