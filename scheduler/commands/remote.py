"""The options of a command that calls a running scheduler: the arguments of `Client`."""

from pathlib import Path
from typing import Annotated

import typer

Target = Annotated[str, typer.Option(metavar="HOST:PORT", help="The scheduler's address.")]
TlsCa = Annotated[Path | None, typer.Option(metavar="FILE", help="Use TLS, and trust this authority.")]
TlsCert = Annotated[Path | None, typer.Option(metavar="FILE", help="The client certificate, for mutual TLS.")]
TlsKey = Annotated[Path | None, typer.Option(metavar="FILE", help="Its private key.")]
TokenFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Send the bearer token in this file.")]
AllowPlaintext = Annotated[bool, typer.Option("--allow-plaintext", help="Reach a target beyond loopback without TLS.")]


def checked_name(cell: str) -> str:
    """A shell can pass an empty name, which would mean every cell, or bytes that are no text."""
    from scheduler.cell import ChannelType, parse

    return parse(ChannelType, {"name": cell}).name
