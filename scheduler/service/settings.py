"""How a server is set up. Each field is an option of `swim-scheduler serve`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from scheduler.files.read_options import ReadOptions
from scheduler.rpc.connection import Address


@dataclass(frozen=True)
class Settings:
    """The parsed options. A field that is None turns its feature off. docs/operations.md describes each option."""

    cell_files: Sequence[Path]
    read_options: ReadOptions
    listen: Address
    socket: Path | None
    busy_poll_us: int
    metrics: Address | None
    state_dir: Path | None
    checkpoint_seconds: float
    record: Path | None
    record_file_mib: int
    record_total_mib: int
    table_dir: Path | None
    policies: Sequence[str]
    tls_cert: Path | None
    tls_key: Path | None
    tls_client_ca: Path | None
    token_file: Path | None
    allow_plaintext: bool
    max_cells: int
    max_streams: int
    max_table_mib: int
