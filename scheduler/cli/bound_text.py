"""The result of `swim-scheduler bound` as text. It is made from the command's JSON, and summarises a large cell.

A group's *class* is the part of its name before a slash, as in `vehicle/agv-3`. A limit is *infeasible* if no number of
channels can hold it.
"""

import math
from collections import defaultdict
from typing import Any

from scheduler.cli.limit_table import GroupLimit, least_share_text, print_group_limits
from scheduler.cli.terminal import print_table, print_text, shown
from scheduler.model.cell import Cell

Json = dict[str, Any]

# A table of this many rows fits a screen.
_MAX_ROWS = 20
# Up to this many infeasible limits are named, so that a user can correct a whole survey in one edit.
_MAX_NAMED_LIMITS = 100
# The relative error of the load, which a linear program finds. Without it, 4.0000001 instances would round up to 5.
_LOAD_TOLERANCE = 1e-6

# For each `limit_reason` that makes a limit infeasible: the cause, and the remedy.
_INFEASIBLE_REASONS = {
    "bad_link": ("the link is too weak", "Improve the link, sample more often, or raise the limit or its share"),
    "sampling": ("samples or uplink slots are too rare", "Sample more often, or raise the limit"),
}


def print_bound(cell: Cell, result: Json) -> None:
    """Print the bound, the channel types, the groups and any limits. `result` is what `--json` prints."""
    _print_total(cell, result)
    _print_channel_types(result)
    _print_groups(cell, result["groups"])
    limited_groups = [group for group in result["groups"] if group["age_limit"]]
    if not limited_groups:
        return
    _print_limits(limited_groups, cell.slot_duration, with_tdd=result["bound_with_tdd"] is not None)
    _print_infeasible(limited_groups)
    some_infeasible = any(group["limit_reason"] in _INFEASIBLE_REASONS for group in limited_groups)
    _print_needed_capacity(cell, result["limit_load"], some_infeasible)


def _print_total(cell: Cell, result: Json) -> None:
    total = result["bound"]
    delay = result["feedback_delay"]
    with_tdd = result["bound_with_tdd"]
    lines = [
        f"{cell.name}: no policy gets the total weighted age of its {cell.source_count:,} sources below {total:,.3f}"
    ]
    if any(group.sample_period for group in cell.groups):
        lines.append("That allows for the declared periods")
    if delay:
        lines.append(f"That is with a feedback delay of {delay}. With none, it is {result['bound_without_delay']:,.3f}")
    if with_tdd is not None:
        lines.append(f"That is if every slot is an uplink slot. With the file's TDD, it is {with_tdd:,.3f}")
    print_text(*lines)


def _print_channel_types(result: Json) -> None:
    rows = []
    for channel_type, cost in zip(result["channel_types"], result["dual_costs"], strict=True):
        gain = channel_type["gain"]
        relative_gain = gain / (result["bound"] or 1)
        gain_text = f"{gain:,.3f} ({relative_gain:.1%})"
        rows.append((channel_type["name"], f"{channel_type['count']:,}", f"{cost:,.3f}", gain_text))
    print_table(("channel type", "instances", "dual cost", "gain from one more"), rows)


def _print_groups(cell: Cell, groups: list[Json]) -> None:
    """Print each group's age and channel shares at the bound.

    If the groups do not fit one table, they are merged by class. If they still do not, the largest are shown, and among
    equally large ones the oldest.
    """
    title = "At the bound: each group's age in slots, and its share of each channel type"
    if len(groups) > _MAX_ROWS:
        groups = _merged_by_class([group for group in groups if group["sources"]])
    if len(groups) > _MAX_ROWS:
        title += f". These are the largest and oldest {_MAX_ROWS} of {len(groups):,}; --json lists all"
        groups = sorted(groups, key=lambda group: (-group["sources"], -group["mean_age"]))[:_MAX_ROWS]
    # Each column of ages has a heading, and a factor that converts slots to its unit.
    age_columns = {"mean age": 1.0}
    if cell.slot_duration:
        age_columns["in ms"] = 1000 * cell.slot_duration
    rows = []
    for group in groups:
        ages = [shown(group["mean_age"] * factor, ",.2f") for factor in age_columns.values()]
        shares = [f"{share:.1%}" for share in group["shares"]]
        rows.append((group["name"], f"{group['sources']:,}", *ages, *shares))
    print_table(("group", "sources", *age_columns, *(each.name for each in cell.channel_types)), rows, title)


def _merged_by_class(groups: list[Json]) -> list[Json]:
    """One row, such as `vehicle/*`, for all groups of a class. A group without a class keeps its own row."""
    classes = defaultdict(list)
    for group in groups:
        class_name, slash, _ = group["name"].partition("/")
        row_name = f"{class_name}/*" if slash else group["name"]
        classes[row_name].append(group)
    rows = []
    for name, members in classes.items():
        sources = sum(group["sources"] for group in members)
        mean_age = sum(group["sources"] * group["mean_age"] for group in members) / sources
        shares_by_type = zip(*(group["shares"] for group in members), strict=True)
        shares = [sum(type_shares) for type_shares in shares_by_type]
        rows.append({"name": name, "sources": sources, "mean_age": mean_age, "shares": shares})
    return rows


def _print_limits(groups: list[Json], slot_duration: float | None, with_tdd: bool) -> None:
    title = "Age limits, with the file's TDD" if with_tdd else "Age limits"
    if len(groups) > _MAX_ROWS:
        title += f": the {_MAX_ROWS} hardest of {len(groups):,}; --json lists all"
        groups = _hardest_first(groups)[:_MAX_ROWS]
    rows = [
        GroupLimit(
            name=group["name"],
            age_limit=group["age_limit"],
            limit_share=group["limit_share"],
            verdict=_feasibility_text(group["limit_reason"]),
            least_share=group["least_above_limit"],
        )
        for group in groups
    ]
    print_group_limits(rows, slot_duration, title=title, verdict_heading="can it hold?")


def _feasibility_text(limit_reason: str | None) -> str:
    """Whether a limit can hold. The checks can only rule a limit out, so the best answer is "perhaps"."""
    if limit_reason is None:
        return "perhaps"
    return "infeasible" if limit_reason in _INFEASIBLE_REASONS else "too few channels"


def _print_infeasible(groups: list[Json]) -> None:
    """Name the infeasible limits by cause, each with the least possible share of time above it."""
    for reason, (cause, remedy) in _INFEASIBLE_REASONS.items():
        infeasible = _hardest_first([group for group in groups if group["limit_reason"] == reason])
        if not infeasible:
            continue
        named = [
            f"{group['name']!r} ({least_share_text(group['least_above_limit'], group['limit_share'])})"
            for group in infeasible[:_MAX_NAMED_LIMITS]
        ]
        if len(infeasible) > _MAX_NAMED_LIMITS:
            named.append(f"and {len(infeasible) - _MAX_NAMED_LIMITS:,} more, which --json lists")
        count = "1 limit is" if len(infeasible) == 1 else f"{len(infeasible):,} limits are"
        print_text(
            f"{count} infeasible on any number of channels, because {cause}.",
            f"With the least share of time above the limit: {', '.join(named)}.",
            f"{remedy}.",
        )


def _print_needed_capacity(cell: Cell, load: float, some_infeasible: bool) -> None:
    """Say how many channels the feasible limits need. `load` is that need as a multiple of the cell's channels."""
    if not load:
        return
    subject = "The other limits" if some_infeasible else "The limits"
    types_in_use = [each for each in cell.channel_types if each.count]
    if len(types_in_use) == 1 and cell.max_grants is None:
        (only_type,) = types_in_use
        needed_count = math.ceil(load * only_type.count * (1 - _LOAD_TOLERANCE))
        need = f"a count of at least {needed_count:,} for {only_type.name!r}, which has {only_type.count:,}"
    elif load > 1:
        need = f"at least {load:.2f} times the channels"
    else:
        need = f"at least {load:.0%} of the channels"
    outlook = "No policy can hold them all with less" if load > 1 else "swim-emulator run tells whether they hold"
    print_text(f"{subject} need {need}. {outlook}.")


def _hardest_first(groups: list[Json]) -> list[Json]:
    """Sort by the least possible share above the limit over the allowed share. Groups without sources come last."""

    def hardness(group: Json) -> float:
        return float(group["least_above_limit"] / group["limit_share"]) if group["sources"] else -1.0

    return sorted(groups, key=hardness, reverse=True)
