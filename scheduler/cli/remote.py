"""The options of a command that calls a running scheduler: the arguments of `Client`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scheduler.cli.spreading import spread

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


with_access = spread("access", Access)


def checked_name(cell: str) -> str:
    """A shell can pass an empty name, which would mean every cell, or bytes that are no text."""
    from scheduler.model.cell import ChannelType, parse

    return parse(ChannelType, {"name": cell}).name
