"""The options of a command that calls a running scheduler. They become the arguments of `Client`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scheduler.cli.option_groups import option_group

if TYPE_CHECKING:
    from scheduler.client.calls import Client

Target = Annotated[str, typer.Option(metavar="HOST:PORT", help="The scheduler's address.")]


@dataclass(frozen=True)
class Access:
    """The TLS and token options."""

    tls_ca: Annotated[Path | None, typer.Option(metavar="FILE", help="Use TLS, and trust this authority.")] = None
    tls_cert: Annotated[Path | None, typer.Option(metavar="FILE", help="The client certificate, for mutual TLS.")] = (
        None
    )
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its private key.")] = None
    token_file: Annotated[Path | None, typer.Option(metavar="FILE", help="Send the bearer token in this file.")] = None
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Reach a target beyond loopback without TLS.")
    ] = False

    def connect(self, target: str, socket: Path | None = None) -> "Client":
        from scheduler.client.calls import Client

        return Client(target, socket=socket, **vars(self))


with_access = option_group("access", Access)


def checked_name(cell: str) -> str:
    """Validate a cell's name. A shell can pass an empty one, which would mean every cell, or invalid text."""
    from scheduler.model.cell import ChannelType
    from scheduler.model.validation import parse

    # Cells and channel types have the same rule for names, and a channel type needs no other field.
    return parse(ChannelType, {"name": cell}).name
