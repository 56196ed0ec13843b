"""`swim-scheduler delete`: removes a cell from a running scheduler."""

from typing import Annotated

import typer

from scheduler.cli import remote
from scheduler.cli.terminal import AsJson, print_json
from scheduler.rpc.connection import DEFAULT_ADDRESS

EXAMPLE = "swim-scheduler delete hall-3 --target 127.0.0.1:50051"


@remote.with_access
def delete(
    *,
    cell: Annotated[str, typer.Argument(metavar="CELL", help="The cell's name.")],
    target: remote.Target = DEFAULT_ADDRESS,
    access: remote.Access,
    as_json: AsJson = False,
) -> None:
    """Delete a cell and all that it has learned. A gateway that still runs creates it again."""
    with access.connect(target) as client:
        client.delete_cell(remote.checked_name(cell))
    if as_json:
        print_json({"deleted": cell})
    else:
        print(f"Deleted cell {cell!r}.")
