"""`swim-scheduler serve`: turns flags and environment variables into the server's settings, and runs it."""

import gc
import os
import signal
from pathlib import Path
from typing import Annotated, Any

import typer

from scheduler.cli.arguments import CHANNELS_HELP, COUNT_HELP, SLOT_DURATION_HELP, read_options
from scheduler.cli.terminal import print_json
from scheduler.errors import InputError
from scheduler.rpc.connection import DEFAULT_ADDRESS, parse_address

EXAMPLE = "swim-scheduler serve cell.toml --listen 127.0.0.1:50051 --state-dir state"


def _setting(name: str, text: str, metavar: str | None = None, **options: Any) -> Any:
    """An option `--some-name` with the help `text`, which the variable SWIM_SOME_NAME can also set."""
    envvar = "SWIM_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", envvar=envvar, help=text, metavar=metavar, **options)


def serve(
    cells: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[CELL]...", envvar="SWIM_CELLS", help="Cell files or site surveys to load at start."),
    ] = None,
    channels: Annotated[str | None, _setting("channels", CHANNELS_HELP, "A,B,...")] = None,
    slot_duration: Annotated[str | None, _setting("slot-duration", SLOT_DURATION_HELP, "T")] = None,
    count: Annotated[list[str] | None, _setting("count", COUNT_HELP, "NAME=N")] = None,
    listen: Annotated[
        str, _setting("listen", "The gRPC address; port 0 takes a free one.", "HOST:PORT")
    ] = DEFAULT_ADDRESS,
    socket: Annotated[
        Path | None, _setting("socket", "Also answer slots on this Unix socket, much sooner than gRPC can.", "PATH")
    ] = None,
    busy_poll_us: Annotated[
        int,
        _setting("busy-poll-us", "How long a socket stream stays awake for its next report.", "N", min=0, max=10**6),
    ] = 0,
    metrics: Annotated[str, _setting("metrics", "The Prometheus address, or 'off'.", "HOST:PORT")] = "127.0.0.1:9464",
    state_dir: Annotated[Path | None, _setting("state-dir", "Keep cells and what they learned here.", "DIR")] = None,
    checkpoint_seconds: Annotated[
        float, _setting("checkpoint-seconds", "How often to store what was learned.", "S", min=0.01, max=86400)
    ] = 1.0,
    record: Annotated[Path | None, _setting("record", "Record every report and assignment here.", "DIR")] = None,
    record_file_mib: Annotated[int, _setting("record-file-mib", "The size of one recording.", "N", min=1)] = 256,
    record_total_mib: Annotated[
        int, _setting("record-total-mib", "The size of all; the oldest are removed.", "N", min=2)
    ] = 10_240,
    table_dir: Annotated[Path | None, _setting("table-dir", "Look for index tables here first.", "DIR")] = None,
    policy: Annotated[
        list[str] | None,
        _setting("policy", "Load your own score function, for cells with the policy own:FUNCTION.", "FILE.py:FUNCTION"),
    ] = None,
    tls_cert: Annotated[Path | None, _setting("tls-cert", "Serve TLS with this PEM certificate.", "FILE")] = None,
    tls_key: Annotated[Path | None, _setting("tls-key", "The certificate's private key.", "FILE")] = None,
    tls_client_ca: Annotated[
        Path | None, _setting("tls-client-ca", "Require client certificates of this authority.", "FILE")
    ] = None,
    token_file: Annotated[Path | None, _setting("token-file", "Require the bearer token in this file.", "FILE")] = None,
    allow_plaintext: Annotated[bool, _setting("allow-plaintext", "Serve gRPC beyond loopback without TLS.")] = False,
    max_cells: Annotated[int, _setting("max-cells", "The most cells.", "N", min=1)] = 1024,
    max_streams: Annotated[int, _setting("max-streams", "The most open streams.", "N", min=1)] = 2048,
    max_table_mib: Annotated[
        int, _setting("max-table-mib", "The most memory for all index tables.", "N", min=1)
    ] = 4096,
    as_json: Annotated[bool, _setting("json", "Once healthy, print the addresses as one JSON object.")] = False,
) -> None:
    """Run the scheduler until SIGTERM or Ctrl-C."""
    # There is no state to save until the server installs its own handlers, so a signal may end the process at once.
    # Without any handler, a process with PID 1 would ignore SIGTERM.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))
    # Garbage collection during the imports would make the start a quarter longer. The server enables it again.
    gc.disable()
    from scheduler.service.server import Addresses, serve
    from scheduler.service.settings import Settings

    def on_ready(addresses: Addresses) -> None:
        if as_json:
            print_json({name: str(address) if address else None for name, address in addresses._asdict().items()})

    if not cells and (channels or slot_duration or count):
        raise InputError("--channels, --slot-duration and --count say how to read a file; name a cell file or a survey")
    settings = Settings(
        cell_files=cells or (),
        read_options=read_options(channels, slot_duration, count),
        listen=parse_address(listen),
        socket=socket,
        busy_poll_us=busy_poll_us,
        metrics=None if metrics.lower() == "off" else parse_address(metrics),
        state_dir=state_dir,
        checkpoint_seconds=checkpoint_seconds,
        record=record,
        record_file_mib=record_file_mib,
        record_total_mib=record_total_mib,
        table_dir=table_dir,
        policies=policy or (),
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_client_ca=tls_client_ca,
        token_file=token_file,
        allow_plaintext=allow_plaintext,
        max_cells=max_cells,
        max_streams=max_streams,
        max_table_mib=max_table_mib,
    )
    serve(settings, on_ready)
