"""`swim-scheduler index`: prints the indices by which SWIM ranks a cell's sources, at given dual costs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scheduler.cli.arguments import CellFile, open_cell, with_read_options
from scheduler.cli.terminal import AsJson, parse_list, print_json, print_table
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.files.read_options import ReadOptions

EXAMPLE = "swim-scheduler index paper --costs 12,9,10,12,10 --max-age 20"

# The most indices that one call computes, which bounds its memory and its output.
_MAX_INDICES = 20_000_000
# The highest dual cost that --costs accepts. The check also refuses infinity and NaN.
_MAX_COST = 1e18


@with_read_options
def index(
    *,
    file: CellFile,
    costs: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="A dual cost for each channel type. [default: the bound's]")
    ] = None,
    max_age: Annotated[int, typer.Option(min=1, metavar="K", help="Show the ages 1 to K.")] = 20,
    options: "ReadOptions",
    as_json: AsJson = False,
) -> None:
    """Show each group's passive index, and its partial index for each channel type."""
    import numpy as np

    from scheduler.files.error_context import naming
    from scheduler.model.cell import known_success
    from scheduler.model.validation import check_limit
    from scheduler.solver.bound import fluid_bound
    from scheduler.solver.indices import partial_indices
    from scheduler.solver.sizing import demand_of

    cell, _ = open_cell(file, options)
    type_count = len(cell.channel_types)
    given_costs = None if costs is None else _parse_costs(costs, type_count, file)
    check_limit("indices (lower --max-age)", len(cell.groups) * max_age * (type_count + 1), _MAX_INDICES)
    with naming(file):
        success = known_success(cell)
        dual_costs = fluid_bound(*demand_of(cell)).dual_costs if given_costs is None else np.array(given_costs)
    weights = np.array([group.weight for group in cell.groups])
    ages = np.arange(1.0, max_age + 1)
    # Adding 0 turns −0 into 0.
    indices = (partial_indices(success, weights, dual_costs, ages) + 0.0).tolist()
    if as_json:
        names = [group.name for group in cell.groups]
        print_json({"index": indices, "groups": names, "dual_costs": dual_costs.tolist()})
        return
    print("Dual costs:", ", ".join(f"{cost:,.3f}" for cost in dual_costs), end="\n\n")
    for group, rows in zip(cell.groups, indices, strict=True):
        print_table(
            ("age", "passive", *(each.name for each in cell.channel_types)),
            ((str(age), *(f"{value:,.4f}" for value in row)) for age, row in enumerate(rows, 1)),
            group.name,
        )


def _parse_costs(text: str, type_count: int, file: Path) -> list[float]:
    """The value of --costs, which must have one dual cost for each channel type of the cell in `file`."""
    costs = parse_list(text, float, "--costs", "12,9.5,10")
    if len(costs) != type_count or not all(0 <= cost <= _MAX_COST for cost in costs):
        raise InputError(
            f"--costs: {file} has {type_count} channel types; give a cost from 0 to 1e18 for each, not {text!r}"
        )
    return costs
