"""`swim-scheduler bound`."""

from scheduler.commands.arguments import CellFile
from scheduler.terminal import AsJson, Scale, print_json, print_table, shown

EXAMPLE = "swim-scheduler bound emulator/scenarios/paper.toml --scale 7"


def bound(file: CellFile, scale: Scale = 1, as_json: AsJson = False) -> None:
    """Show the lower bound on a cell's total weighted age, who gets which channel, and what one more would gain."""
    from scheduler.files.cell_file import load_cell
    from scheduler.files.text import naming
    from scheduler.sizing import size_cell

    cell = load_cell(file)
    with naming(file):
        cell = cell.scaled(scale)
        sizing = size_cell(cell)
    total, costs = sizing.bound.total_age, sizing.bound.dual_costs.tolist()
    types = list(zip(cell.channel_types, costs, sizing.gains.tolist(), strict=True))
    groups = list(zip(cell.groups, sizing.ages.tolist(), sizing.shares.tolist(), strict=True))
    if as_json:
        result = {
            "bound": total,
            "dual_costs": costs,
            "channel_types": [{"name": each.name, "count": each.count, "gain": gain} for each, _, gain in types],
            "groups": [
                {"name": group.name, "sources": len(group.source_ids), "mean_age": age, "shares": shares}
                for group, age, shares in groups
            ],
        }
        return print_json(result)
    print(
        f"{cell.name}: no policy gets the total weighted age of its {cell.source_count:,} sources below {total:,.3f}\n"
    )
    print_table(
        ("channel type", "instances", "dual cost", "gain from one more"),
        (
            (each.name, f"{each.count:,}", f"{cost:,.3f}", f"{gain:,.3f} ({gain / (total or 1):.1%})")
            for each, cost, gain in types
        ),
    )
    print_table(
        ("group", "sources", "mean age", *(each.name for each in cell.channel_types)),
        (
            (group.name, f"{len(group.source_ids):,}", shown(age, ",.2f"), *(f"{share:.1%}" for share in shares))
            for group, age, shares in groups
        ),
        "At the bound: each group's age in slots, and its share of each channel type",
    )
