"""How a gateway gets its cell: the calls around the opening of a stream, in an order that lets the newer gateway win.

A new gateway corrects the cell before it opens its stream, so one that cannot leaves the old stream alone. A gateway
that only reconnects opens its stream first, and is refused there if a newer one has the cell.
"""

import secrets
import threading
from collections.abc import Callable

from scheduler.client.backlog import instalment
from scheduler.client.calls import Client
from scheduler.client.ledger import members_of
from scheduler.client.transports import Transport
from scheduler.errors import ServiceError
from scheduler.model.cell import Cell
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb


class Claim:
    """`ours` gives the gateway's definition and each source's group."""

    def __init__(
        self, client: Client, ours: Callable[[], tuple[Cell, dict[int, int]]], closed: threading.Event
    ) -> None:
        self.defining = threading.Lock()  # held from reading the gateway's definition until the scheduler has it
        self._client, self._ours, self._closed = client, ours, closed
        self._gateway_id, self._resumes = 1 + secrets.randbelow(2**64 - 1), False

    def connect(self, name: str, restart_slots: bool) -> tuple[Transport, dict[int, int]]:
        """An open stream, and the group of each source that its scheduler has."""
        if not self._resumes:
            self._define(name)
        try:
            transport = self._open(name, restart_slots)
        except ServiceError as error:
            if error.status != "NOT_FOUND":
                raise
            self._define(name)
            transport = self._open(name, restart_slots)
        self._resumes = True
        try:
            # Until the takeover, an older gateway could still change the definition, and its backlog the sources.
            return transport, self._define(name, transport)
        except BaseException:
            transport.close()
            raise

    def update(self, cell: Cell, *, keep_sources: bool = True) -> None:
        request = pb.UpdateCellRequest(
            cell=wire.cell_to_proto(cell), keep_sources=keep_sources, gateway_id=self._gateway_id * self._resumes
        )
        self._client._dialer.call("UpdateCell", cell.name, request)

    def _check_open(self) -> None:
        # A call can outlast the gateway, and by then the cell may be a newer one's.
        if self._closed.is_set():
            raise ServiceError("CANCELLED", "the gateway is closed")

    def _open(self, name: str, restart_slots: bool) -> Transport:
        self._check_open()
        return self._client._dialer.open(
            pb.ScheduleRequest(
                cell=name, restart_slots=restart_slots, gateway_id=self._gateway_id, resumes=self._resumes
            )
        )

    def _define(self, name: str, holding: Transport | None = None) -> dict[int, int]:
        """Create the cell or correct it. Returns its sources' groups, which are sure only if `holding` its stream."""
        with self.defining:
            try:
                theirs = self._client.get_cell(name)
            except ServiceError as error:
                if error.status != "NOT_FOUND" or holding:
                    raise
                theirs = None
            self._check_open()
            cell, members = self._ours()
            if theirs is None:
                self._client.create_cell(cell.with_sources(members.keys(), members.values()))
                return members
            their_members = members_of(theirs)
            same = theirs.with_sources((), ()) == cell.with_sources((), ())
            changes = len(their_members.items() ^ members.items())
            if holding and (not same or changes > instalment(holding.largest_request)):
                self.update(cell.with_sources(members.keys(), members.values()), keep_sources=False)
                return members
            if not same:
                self.update(cell)
            return their_members
