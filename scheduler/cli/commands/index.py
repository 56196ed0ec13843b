"""`swim-scheduler index`."""

from typing import TYPE_CHECKING, Annotated

import typer

from scheduler.cli.arguments import CellFile, open_cell, with_read_options
from scheduler.cli.terminal import AsJson, parse_list, print_json, print_table
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.files.read_options import ReadOptions

EXAMPLE = "swim-scheduler index paper --costs 12,9,10,12,10 --max-age 20"

_MOST_INDICES = 20_000_000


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

    from scheduler.files.complaints import naming
    from scheduler.model.cell import check_limit, known_success
    from scheduler.solver.bound import fluid_bound
    from scheduler.solver.indices import partial_indices
    from scheduler.solver.sizing import demand_of

    cell = open_cell(file, options)[0]
    types = len(cell.channel_types)
    given = None if costs is None else parse_list(costs, float, "--costs", "12,9.5,10")
    if given is not None and (len(given) != types or not all(0 <= cost <= 1e18 for cost in given)):
        raise InputError(
            f"--costs: {file} has {types} channel types; give a cost from 0 to 1e18 for each, not {costs!r}"
        )
    check_limit("indices (lower --max-age)", len(cell.groups) * max_age * (types + 1), _MOST_INDICES)
    with naming(file):
        success = known_success(cell)
        dual_costs = fluid_bound(*demand_of(cell)).dual_costs if given is None else np.array(given)
    weights = np.array([group.weight for group in cell.groups])
    # Adding 0 turns −0 into 0.
    indices = (partial_indices(success, weights, dual_costs, np.arange(1.0, max_age + 1)) + 0.0).tolist()
    if as_json:
        names = [group.name for group in cell.groups]
        return print_json({"index": indices, "groups": names, "dual_costs": dual_costs.tolist()})
    print("Dual costs:", ", ".join(f"{cost:,.3f}" for cost in dual_costs), end="\n\n")
    for group, rows in zip(cell.groups, indices, strict=True):
        print_table(
            ("age", "passive", *(each.name for each in cell.channel_types)),
            ((str(age), *(f"{value:,.4f}" for value in row)) for age, row in enumerate(rows, 1)),
            group.name,
        )
