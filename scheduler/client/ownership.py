"""How a gateway takes ownership of its cell: it defines the cell on the scheduler, and opens the cell's stream.

A *cell* is the sources and channels of one base station, and a *group* is sources that share their settings and link.
The *gateway* is the base station's side, which sends a *report* for each slot on a long-lived call, the *stream*.

A cell has one stream, and opening a new one *takes the cell over* from the gateway that had it. The calls are ordered
so that the newer gateway wins. A new gateway corrects the cell before it opens its stream, so if its definition is
refused, the old gateway is not disturbed. A gateway that only reconnects opens its stream first, and is refused there
if a newer gateway has the cell.

A cell's *members* are a mapping from each of its source ids to the position of that source's group.
"""

import secrets
import threading
from collections.abc import Callable

from scheduler.client.backlog import batch_size
from scheduler.client.calls import Client
from scheduler.client.ledger import members_of
from scheduler.client.transports import Transport
from scheduler.errors import ServiceError
from scheduler.model.cell import Cell
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

# On the wire, a call with this gateway id is not checked against the gateway that holds the cell.
_NO_GATEWAY_ID = 0


class Ownership:
    """The calls by which one gateway gets its cell and keeps the scheduler's definition of it correct.

    `cell_and_members` returns the gateway's present definition and members. `closed` is set once the gateway is closed.
    `Client`'s public methods cannot pass the gateway's id, so some calls use the client's `_dialer`, the lower layer
    that sends a protobuf request as it is given.
    """

    def __init__(
        self, client: Client, cell_and_members: Callable[[], tuple[Cell, dict[int, int]]], closed: threading.Event
    ) -> None:
        # This lock is held from reading the gateway's definition until the scheduler has it, so that a reconnection
        # cannot overwrite a concurrent update with the older definition.
        self.definition_lock = threading.Lock()
        self._client = client
        self._cell_and_members = cell_and_members
        self._closed = closed
        # A random 64-bit number above 0, by which the scheduler tells this gateway from others.
        self._gateway_id = 1 + secrets.randbelow(2**64 - 1)
        self._has_held_cell = False

    def connect(self, name: str, restart_slots: bool) -> tuple[Transport, dict[int, int]]:
        """Open the cell's stream, and make the scheduler's definition match the gateway's, creating the cell if needed.

        The gateway calls this at its start and after each lost stream. It sets `restart_slots` if the scheduler may
        expect other slot numbers; the scheduler then accepts any number in the first report.

        Returns the open stream, and the members that the scheduler has. Where those differ from the gateway's, the
        first report carries the joins and leaves.
        """
        if not self._has_held_cell:
            self._create_or_correct_cell(name)
        try:
            transport = self._open_stream(name, restart_slots)
        except ServiceError as error:
            if error.status != "NOT_FOUND":
                raise
            # The cell was deleted, or the server restarted without it.
            self._create_or_correct_cell(name)
            transport = self._open_stream(name, restart_slots)
        self._has_held_cell = True
        try:
            # Until the takeover, an older gateway could still change the definition and the sources, so check again.
            scheduler_members = self._create_or_correct_cell(name, transport)
        except BaseException:
            transport.close()
            raise
        return transport, scheduler_members

    def update_cell(self, cell: Cell, *, keep_sources: bool = True) -> None:
        """Replace the scheduler's definition. With `keep_sources`, the sources that `cell` lists are ignored.

        Once this gateway has held the cell, the call carries its id, so that it is refused if a newer gateway has taken
        over. Before that it carries none, because a new gateway must be able to correct a cell that an older one holds.
        """
        gateway_id = self._gateway_id if self._has_held_cell else _NO_GATEWAY_ID
        request = pb.UpdateCellRequest(cell=wire.cell_to_proto(cell), keep_sources=keep_sources, gateway_id=gateway_id)
        self._client._dialer.call("UpdateCell", cell.name, request)

    def _check_not_closed(self) -> None:
        """Stop a connection attempt that has outlasted its gateway, since a newer gateway may have the cell by now."""
        if self._closed.is_set():
            raise ServiceError("CANCELLED", "the gateway is closed")

    def _open_stream(self, name: str, restart_slots: bool) -> Transport:
        """Open the cell's stream. A first opening takes the cell over; a later one fails if another gateway has it.

        `resumes` tells the scheduler that this is a later opening. `restart_slots` is as in `connect`.
        """
        self._check_not_closed()
        request = pb.ScheduleRequest(
            cell=name, restart_slots=restart_slots, gateway_id=self._gateway_id, resumes=self._has_held_cell
        )
        return self._client._dialer.open_stream(request)

    def _create_or_correct_cell(self, name: str, stream: Transport | None = None) -> dict[int, int]:
        """Create the cell on the scheduler, or update it if it differs. Returns the scheduler's members.

        `stream` is the cell's stream, if this gateway holds it already. Without it, an older gateway may still be using
        the sources, so they are left alone and may change again. With it, they are replaced if an update is needed
        anyway, or if the differences exceed `batch_size`, the most joins and leaves that are added to one report.
        """
        with self.definition_lock:
            try:
                scheduler_cell = self._client.get_cell(name)
            except ServiceError as error:
                # If the cell was deleted under an open stream, that stream has ended too, and connecting starts over.
                if error.status != "NOT_FOUND" or stream is not None:
                    raise
                scheduler_cell = None
            self._check_not_closed()
            cell, members = self._cell_and_members()
            if scheduler_cell is None:
                self._client.create_cell(cell.with_sources(members.keys(), members.values()))
                return members

            scheduler_members = members_of(scheduler_cell)
            # `with_sources` copies a definition with the given source ids and groups, so here with no sources.
            settings_differ = scheduler_cell.with_sources((), ()) != cell.with_sources((), ())
            membership_changes = len(scheduler_members.items() ^ members.items())
            if stream is not None and (settings_differ or membership_changes > batch_size(stream.max_request_bytes)):
                self.update_cell(cell.with_sources(members.keys(), members.values()), keep_sources=False)
                return members
            if settings_differ:
                self.update_cell(cell)
            return scheduler_members
