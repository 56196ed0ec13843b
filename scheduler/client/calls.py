"""A connection to a scheduler, with a method for each RPC. Applications and the command line manage cells through it.

A *cell* is the sources and channels of one base station, and a *group* is sources that share their settings and link.
For each slot the base station sends a *report* (the slot to decide, and feedback) and gets an *assignment* (the slot's
grants), usually on a *stream*, a long-lived call of which a cell has one. The `Dialer` carries the calls, and is given
each call's cell name so that a proxy can route by it.
"""

import os
from typing import Self

import grpc

from scheduler.client.dialer import Dialer
from scheduler.client.stream import Stream
from scheduler.errors import InputError
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment, Report, Snapshot
from scheduler.rpc import wire
from scheduler.rpc.connection import DEFAULT_ADDRESS, FilePath, parse_address, read_authority, read_identity, read_token
from scheduler.v1 import scheduler_pb2 as pb

# Linux allows no longer path for a Unix socket.
_MAX_SOCKET_PATH_BYTES = 107


class Client:
    """Talks to the scheduler at `target`, HOST:PORT. Safe to share between threads.

    `tls_ca` turns TLS on; `tls_cert` and `tls_key` make it mutual. Without TLS, a target that is not loopback needs
    `allow_plaintext`. With `socket`, the path of the same server's `--socket`, streams and gateways go there, and the
    other calls stay on gRPC. `timeout` limits each call but a stream, in seconds.

    A call raises InputError for what the scheduler finds invalid, and ServiceError for any other failure.
    """

    def __init__(
        self,
        target: str = DEFAULT_ADDRESS,
        *,
        tls_ca: FilePath | None = None,
        tls_cert: FilePath | None = None,
        tls_key: FilePath | None = None,
        token_file: FilePath | None = None,
        allow_plaintext: bool = False,
        timeout: float = 120.0,
        socket: FilePath | None = None,
    ) -> None:
        address = parse_address(target)
        credentials = _tls_credentials(tls_ca, tls_cert, tls_key)
        if credentials is None and not (address.is_loopback or allow_plaintext):
            raise InputError(
                f"{address} is not loopback; give --tls-ca (tls_ca) or --allow-plaintext (allow_plaintext)"
            )
        socket_path = None if socket is None else _checked_socket_path(socket)
        token = None if token_file is None else read_token(token_file)
        self._dialer = Dialer(str(address), credentials, token, socket_path, timeout)

    def create_cell(self, cell: Cell) -> bool:
        """Create the cell on the server, which must be done before its first report.

        Returns False if an identical cell was there already. A different cell of that name raises ServiceError.
        """
        request = pb.CreateCellRequest(cell=wire.cell_to_proto(cell))
        return bool(self._dialer.call("CreateCell", cell.name, request).created)

    def get_cell(self, name: str) -> Cell:
        """The named cell's definition, with the sources that it has now, for a caller to inspect or compare."""
        return wire.cell_from_proto(self._dialer.call("GetCell", name, pb.GetCellRequest(name=name)).cell)

    def list_cells(self) -> list[str]:
        """The names of the server's cells, sorted. The other calls take such a name."""
        return list(self._dialer.call("ListCells", "", pb.ListCellsRequest()).names)

    def update_cell(self, cell: Cell, *, keep_sources: bool = False) -> None:
        """Replace the definition of the cell of the same name, while its stream goes on.

        Sources that stay keep their ages. With `keep_sources`, the sources that `cell` lists are ignored: each present
        source stays in the group of the same name, or leaves if that group is gone.
        """
        request = pb.UpdateCellRequest(cell=wire.cell_to_proto(cell), keep_sources=keep_sources)
        self._dialer.call("UpdateCell", cell.name, request)

    def delete_cell(self, name: str) -> None:
        """Delete the cell with all that it has learned, and end its stream."""
        self._dialer.call("DeleteCell", name, pb.DeleteCellRequest(name=name))

    def snapshot(self, name: str) -> Snapshot:
        """The cell's state as of its last slot, for inspection: ages, estimated success probabilities and dual costs.

        A dual cost is the price of using one kind of channel for a slot.
        """
        return wire.snapshot_from_proto(self._dialer.call("GetSnapshot", name, pb.GetSnapshotRequest(name=name)))

    def status(self, name: str = "", *, stalest: int = 10, worst: int = 10) -> pb.GetStatusResponse:
        """What the server is doing: every cell in brief, or the named one in detail.

        It is meant for people who monitor the server. The detail has two lists of sources, whose greatest lengths are
        `stalest`, for the most out of date, and `worst`, for those that fare worst under their age limits.
        """
        status: pb.GetStatusResponse = self._dialer.call(
            "GetStatus", name, pb.GetStatusRequest(name=name, stalest=stalest, worst=worst)
        )
        return status

    def decide(self, name: str, report: Report, *, restart_slots: bool = False) -> Assignment:
        """The named cell's assignment for one report, by a unary call, which is slower than a stream.

        Slot numbers must rise. A caller that starts numbering anew sets `restart_slots`: the report's slot then counts
        as the one after the cell's last, whatever its number.
        """
        request = pb.ScheduleSlotRequest(cell=name, restart_slots=restart_slots)
        wire.write_report(report, request.report)
        return wire.assignment_from_proto(self._dialer.call("ScheduleSlot", name, request).assignment)

    def stream(self, name: str, *, restart_slots: bool = False) -> Stream:
        """Open the cell's stream, to send it one report after another. This ends any older stream of the cell.

        Slot numbers must rise, even from one stream to the next. A caller that starts numbering anew sets
        `restart_slots`: the first report's slot then counts as the one after the cell's last, whatever its number.
        """
        first_request = pb.ScheduleRequest(cell=name, restart_slots=restart_slots)
        return Stream(self._dialer.open_stream(first_request))

    def close(self) -> None:
        """Close the connection, which also ends the streams that were opened through it."""
        self._dialer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _tls_credentials(
    authority: FilePath | None, certificate: FilePath | None, key: FilePath | None
) -> grpc.ChannelCredentials | None:
    """Credentials that trust `authority`, with a client certificate if one is given. None means plaintext."""
    key_and_chain = read_identity(certificate, key)  # The two files' contents, or None if neither is given.
    if authority is not None:
        return grpc.ssl_channel_credentials(read_authority(authority), *(key_and_chain or ()))
    if key_and_chain is not None:
        raise InputError("a client certificate needs the server's authority too; give --tls-ca")
    return None


def _checked_socket_path(socket: FilePath) -> str:
    """The path as a string. Raises InputError if it is empty, or too long for a Unix socket."""
    path = os.fspath(socket)
    if not 0 < len(os.fsencode(path)) <= _MAX_SOCKET_PATH_BYTES:
        raise InputError(f"{path!r}: the path of a socket needs 1 to {_MAX_SOCKET_PATH_BYTES} bytes")
    return path
