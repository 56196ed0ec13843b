"""`swim-scheduler table build`: precomputes a cell's indices on a grid of dual costs, and writes them to a file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scheduler.cli.arguments import CellFile, open_cell, with_read_options
from scheduler.cli.terminal import AsJson, print_json, progress
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.files.read_options import ReadOptions

EXAMPLE = "swim-scheduler table build cell.toml --out cell.table.npz --levels 7"


@with_read_options
def build(
    *,
    file: CellFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it. [default: CELL.table.npz, beside the cell]")
    ] = None,
    levels: Annotated[int, typer.Option(min=2, max=10_000, metavar="N", help="Levels of each type's dual cost.")] = 7,
    low: Annotated[float, typer.Option(metavar="X", help="The lowest level, times the bound's dual cost.")] = 0.5,
    high: Annotated[float, typer.Option(metavar="X", help="The highest level, times the bound's dual cost.")] = 2.0,
    options: "ReadOptions",
    as_json: AsJson = False,
) -> None:
    """Compute a cell's indices over a grid of dual costs, to serve it from."""
    from scheduler.files.error_context import naming
    from scheduler.files.grid_file import save_grid
    from scheduler.policies.grid import build_grid, check_grid_size, cost_levels
    from scheduler.solver.bound import fluid_bound
    from scheduler.solver.sizing import demand_of

    cell, _ = open_cell(file, options)
    out = out or file.with_suffix(".table.npz")
    if not out.parent.is_dir() or out.is_dir() or out.resolve() == file.resolve():
        raise InputError(f"--out: cannot write {out}; name a new file in a folder that exists")
    with naming(file):
        demand = demand_of(cell)
        size_bytes = check_grid_size(len(cell.groups), len(cell.channel_types), levels)
    grid_levels = cost_levels(fluid_bound(*demand).dual_costs, demand.weights, levels, low, high)
    points = levels ** len(cell.channel_types)
    with progress("Building the table", points) as advance:
        grid = build_grid(demand.success, demand.weights, grid_levels, lambda: advance(1))
    save_grid(grid, out)
    if as_json:
        print_json({"file": str(out), "points": points, "bytes": size_bytes, "levels": grid_levels.tolist()})
        return
    print(f"Wrote {out}: {points:,} points, {size_bytes / 2**20:,.1f} MiB.")
    print(f'To serve from it, put index_table = "{out.name}" at the top of the cell file.')
