"""`swim-scheduler delete`."""

from typing import Annotated

import typer

from scheduler.commands import remote
from scheduler.connection import DEFAULT_ADDRESS
from scheduler.terminal import AsJson, print_json

EXAMPLE = "swim-scheduler delete hall-3 --target 127.0.0.1:50051"


def delete(
    cell: Annotated[str, typer.Argument(metavar="CELL", help="The cell's name.")],
    target: remote.Target = DEFAULT_ADDRESS,
    tls_ca: remote.TlsCa = None,
    tls_cert: remote.TlsCert = None,
    tls_key: remote.TlsKey = None,
    token_file: remote.TokenFile = None,
    allow_plaintext: remote.AllowPlaintext = False,
    as_json: AsJson = False,
) -> None:
    """Delete a cell and all that it has learned. A gateway that still runs creates it again."""
    from scheduler.client.calls import Client

    with Client(
        target,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        token_file=token_file,
        allow_plaintext=allow_plaintext,
    ) as client:
        client.delete_cell(remote.checked_name(cell))
    if as_json:
        return print_json({"deleted": cell})
    print(f"Deleted cell {cell!r}.")
