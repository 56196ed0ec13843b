"""A server's cells: loading, creating, changing, deleting and storing them. The async methods run on the event loop.

A *cell* is the sources and channels of one base station. Its *gateway*, the base station's side, sends a *report* for
each slot on a *stream*, and one stream at a time *holds* the cell. A *group* is sources that share their settings, and
a *channel type* is a set of equal channels. A type is *withheld*, and so not granted, while the cell has it but the
gateway has not heard of it. Types are only ever appended, so a count says which of them a gateway knows.

A `LiveCell` is a served cell, whose scheduling state is its `Core`. `run_on` runs slow work in one of the thread
`pools`, so that the event loop goes on meanwhile.

A change is prepared on another thread, then written to the store if the server has one, and then applied. So a change
that is refused, or cannot be stored, leaves the cell as it was, and one that was acknowledged has been stored. A
*checkpoint* stores a cell's sources, ages and estimates for a restart.

A cell's *index table* holds its sources' scores by age. A *grid* is a file of precomputed index tables, which a cell
may name in `index_table`.
"""

import asyncio
import hashlib
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from scheduler.engine.core import Change, Core
from scheduler.engine.layout import cell_table_bytes
from scheduler.errors import InputError, LimitError, ServiceError
from scheduler.files.grid_file import find_grid, load_grid
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.model.changes import check_channel_types, with_later_types
from scheduler.model.messages import Snapshot
from scheduler.model.validation import check_limit
from scheduler.policies.catalog import Score
from scheduler.policies.grid import Grid
from scheduler.rpc import wire
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.cells.store import Store
from scheduler.service.settings import Settings
from scheduler.service.thread_pools import ThreadPools, run_on
from scheduler.service.throttle import Throttle

log = logging.getLogger(__name__)

_MIB = 2**20
# `write_checkpoints` stores a cell if its count of answered reports differs from the count noted at its last
# checkpoint. A real count is never negative, so noting this value forces the cell to be stored.
_NEEDS_CHECKPOINT = -1


class Requester(NamedTuple):
    """What the registry needs to know about whoever asks for a change of a cell."""

    # This is called just before the change is stored, and raises if the requester may no longer make it.
    check_allowed: Callable[[], None] = lambda: None
    # Whether the requester is the cell's own gateway. Its definition may lack the cell's last channel types, and it has
    # heard only of those that it lists.
    is_gateway: bool = False
    # Whether a stream holds the cell. That stream's gateway has not heard of channel types that someone else adds.
    cell_has_stream: Callable[[], bool] = lambda: False


# The requester of the changes that cell files make at the start, when there is no stream yet.
_CELL_FILE = Requester()


class Registry:
    """The served cells by name. It keeps them in step with the store, and within the server's limits."""

    def __init__(
        self, settings: Settings, pools: ThreadPools, store: Store | None, own_policies: Mapping[str, Score]
    ) -> None:
        """Make an empty registry, which `load` fills. `store` is None if the server keeps nothing on disk.

        `own_policies` are the score functions that the operator loaded, by the names that cells may use.
        """
        self.cells: dict[str, LiveCell] = {}
        self.pools = pools
        self.checkpoint_failures = 0
        # This is called with each cell that was restored, created or updated.
        self.on_registered: Callable[[LiveCell], None] = lambda _: None
        self._settings = settings
        self._store = store
        self._loop = asyncio.get_running_loop()
        self._own_policies = own_policies
        self._table_folders = [settings.table_dir] if settings.table_dir else []
        self._table_folders += [path.parent for path in settings.cell_files]
        self._grid_bytes: dict[str, int] = {}  # the memory that each cell's grid takes
        self._unservable: dict[str, str] = {}  # for each stored cell that could not be restored, the reason
        self._answers_at_checkpoint: dict[LiveCell, int] = {}  # the reports that each cell had answered by then
        self._with_withheld_types: set[str] = set()  # the cells that may have withheld channel types
        # Only one cell is created, updated or deleted at a time.
        self._change_lock = asyncio.Lock()
        # This is held from taking a checkpoint until it is written, so that it is never stored with a newer definition.
        self._store_lock = asyncio.Lock()
        # A cell is listed here while its update can no longer be refused, but is not applied yet.
        self._committing: dict[str, asyncio.Event] = {}

    def find(self, name: str) -> LiveCell:
        """The served cell of this name. If there is none, this raises NOT_FOUND with the reason."""
        if name in self._unservable:
            raise ServiceError("NOT_FOUND", f"cell {name!r} is stored but not served: {self._unservable[name]}")
        if name not in self.cells:
            raise ServiceError("NOT_FOUND", f"there is no cell {name[: size_limits.NAME_LENGTH]!r}; create it first")
        return self.cells[name]

    async def load(self, files: Sequence[tuple[Path, Cell]]) -> None:
        """At the start, restore the stored cells, and then create or update the cells of `files`.

        A file that has not been edited since it was last loaded is skipped, so that later updates and joins survive.
        """
        stored_digests = await asyncio.to_thread(self._restore_stored_cells)
        for path, cell in files:
            digest = hashlib.sha256(wire.cell_to_proto(cell).SerializeToString()).hexdigest()
            if stored_digests.get(cell.name) == digest:
                continue
            try:
                if cell.name in self.cells:
                    # This raises unless the file begins with the stored cell's channel types. `update` checks that too,
                    # but its advice to delete the cell needs a running server. The last argument extends that advice.
                    check_channel_types(self.cells[cell.name].definition, cell, "start without this file, ")
                    await self.update(cell, keep_sources=False, file_digest=digest)
                else:
                    await self.create(cell, file_digest=digest)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None

    def _restore_stored_cells(self) -> dict[str, str | None]:
        """Serve the store's cells. The server's limits are not checked, so that it can open whatever it stored.

        Returns, by cell name, the digest of the file that the cell was last loaded from, or None if there was none.
        """
        digests: dict[str, str | None] = {}
        if self._store is None:
            return digests
        for cell, snapshot, file_digest in self._store.load():
            digests[cell.name] = file_digest
            try:
                path = self._grid_path(cell)
                grid = load_grid(path) if path else None
                self._register(self._new_live_cell(cell, grid, snapshot), grid)
            except InputError as error:
                # Refusing to start would stop every other cell, and leave no way to delete this one.
                self._unservable[cell.name] = str(error)
                log.error("cell %r stays in the store, but is not served: %s", cell.name, error)
        return digests

    async def create(self, cell: Cell, file_digest: str | None = None) -> bool:
        """Build, store and serve a new cell. `file_digest` identifies the content of its cell file, if it has one.

        Returns False if the same cell exists already, either as it was last defined or with the sources that it has
        now, so that a client may safely repeat the call. A different cell of that name raises ALREADY_EXISTS.
        """
        async with self._change_lock:
            if cell.name in self.cells:
                if cell != self.cells[cell.name].definition and cell != await self.current_definition(cell.name):
                    raise ServiceError("ALREADY_EXISTS", f"a different cell {cell.name!r} exists; update or delete it")
                return False
            check_limit("cells (--max-cells)", len(self.cells) + 1, self._settings.max_cells)
            grid = await run_on(self.pools.calls, self._admit, cell)
            live = await run_on(self.pools.calls, self._new_live_cell, cell, grid, None)
            store = self._store
            if store:
                async with self._store_lock:
                    await run_on(self.pools.storage, lambda: store.put(*live.checkpoint(), file_digest))
            self._unservable.pop(cell.name, None)
            self._register(live, grid)
            log.info("cell %r was created", cell.name)
            return True

    async def current_definition(self, name: str) -> Cell:
        """The cell's definition, listing the sources that it has now, after all joins and leaves.

        The definition that a cell keeps lists only the sources that it was given. The RPC GetCell returns this one.
        """
        cell, snapshot = await run_on(self.pools.calls, self.find(name).snapshot)
        return await run_on(self.pools.calls, cell.with_sources, snapshot.source_ids, snapshot.groups)

    async def matches(self, cell: Cell) -> bool:
        """Whether the served cell of the same name has exactly this definition and these sources, in any order.

        A stream that opens with a definition asks this, to skip an update that would change nothing.
        """
        served = await self.current_definition(cell.name)
        return await run_on(self.pools.calls, lambda: _with_sorted_sources(served) == _with_sorted_sources(cell))

    async def create_or_update(self, cell: Cell, requester: Requester) -> None:
        """Create the cell. If it exists and differs in more than its sources, update it and keep its sources.

        A stream that opens with a definition calls this before it takes the cell over. The stream corrects the
        sources afterwards, since the older stream's reports can change them until then.
        """
        if cell.name not in self.cells:
            await self.create(cell)
            return
        served = self.cells[cell.name].definition
        if await run_on(self.pools.calls, _differ_apart_from_sources, cell, served):
            await self.update(cell, keep_sources=True, requester=requester)

    async def wait_for_commit(self, name: str) -> None:
        """If the cell has an update that can no longer be refused, wait until that update has been applied.

        A new stream waits for this before it takes the cell over, since that update was allowed on the basis of who
        held the cell before.
        """
        while name in self._committing:
            await self._committing[name].wait()

    async def offer_all_types(self, live: LiveCell) -> None:
        """Stop withholding any of the cell's channel types. A new stream calls this when it has taken the cell over.

        The types were withheld only for the sake of an earlier stream's gateway.
        """

        def offer() -> None:
            with live.locked() as core:
                core.offer_types(len(core.cell.channel_types))  # The argument is how many types may be granted.

        if live.name in self._with_withheld_types:
            async with self._change_lock:
                await run_on(self.pools.calls, offer)
                self._with_withheld_types.discard(live.name)

    async def update(
        self, cell: Cell, keep_sources: bool, file_digest: str | None = None, requester: Requester = _CELL_FILE
    ) -> None:
        """Give the served cell of the same name this definition. Its slots go on while the change is prepared.

        With `keep_sources` the cell keeps the sources that it has now, and otherwise it gets those that `cell` lists.
        `file_digest` identifies the content of the cell file that the definition comes from, if there is one.
        """
        listed_types = len(cell.channel_types)
        async with self._change_lock:
            live = self.find(cell.name)
            if requester.is_gateway:
                # The cell keeps the types that were added without the gateway's knowledge, so they are appended.
                cell = await run_on(self.pools.calls, with_later_types, cell, live.definition)
            grid = await run_on(self.pools.calls, self._admit, cell)
            change = await run_on(self.pools.calls, _prepare_change, live, cell, keep_sources, grid)
            async with self._store_lock:
                requester.check_allowed()
                await self._commit(live, change, file_digest, requester, listed_types)
            self._register(live, grid)
            log.info("cell %r was updated", cell.name)

    async def _commit(
        self, live: LiveCell, change: Change, file_digest: str | None, requester: Requester, listed_types: int
    ) -> None:
        """Store a prepared change, and then apply it. The caller holds both of the registry's locks.

        `listed_types` is the number of channel types in the requester's definition. If the cell has a different number,
        either the requester or the gateway may not know them all, so the cell is noted as one that may have withheld
        types. `file_digest` is as in `update`.
        """
        if listed_types != len(live.definition.channel_types):
            self._with_withheld_types.add(live.name)
        self._committing[live.name] = asyncio.Event()
        try:
            if self._store:
                await run_on(self.pools.storage, self._store.put, change.cell, change.checkpoint, file_digest)
            # Added types are withheld while a stream holds the cell. A gateway that makes the change itself is granted
            # just the types that it listed.
            offer_new_types = not requester.cell_has_stream()
            known_types = listed_types if requester.is_gateway else None
            await run_on(self.pools.calls, live.finish_change, change, offer_new_types, known_types)
        finally:
            self._committing.pop(live.name).set()
        # The stored checkpoint lacks the slots that were decided since the change was prepared.
        self._answers_at_checkpoint[live] = _NEEDS_CHECKPOINT

    async def delete(self, name: str) -> None:
        """Remove the cell from the store and from the server. It may be a stored cell that could not be served."""
        async with self._change_lock, self._store_lock:
            live = None if name in self._unservable else self.find(name)
            if self._store:
                await run_on(self.pools.storage, self._store.delete, name)
            if live is None:
                del self._unservable[name]
            else:
                del self.cells[name]
                del self._grid_bytes[name]
                self._answers_at_checkpoint.pop(live, None)
                self._with_withheld_types.discard(name)
            log.info("cell %r was deleted", name)

    async def write_checkpoints(self) -> None:
        """Store the state of each cell that has answered a report or was updated since its last checkpoint.

        The server calls this periodically and when it stops. `live.shared.answer_count` counts the answered reports.
        """
        async with self._store_lock:
            changed: dict[LiveCell, int] = {}
            for live in self.cells.values():
                answer_count = live.shared.answer_count
                if answer_count != self._answers_at_checkpoint.get(live, 0):
                    changed[live] = answer_count
            if self._store and changed:
                await run_on(self.pools.storage, _store_checkpoints, self._store, changed)
                self._answers_at_checkpoint |= changed

    def _admit(self, cell: Cell) -> Grid | None:
        """Raise unless the server can serve the cell's policy and has memory for its index tables.

        Returns the cell's grid, loaded from its file, or None if the cell names none.
        """
        # Under the policy "relaxed" each source picks a channel alone, so a slot can have more grants than channels.
        if cell.policy == "relaxed":
            raise InputError("the policy relaxed breaks capacity, so it is not served; run it with --in-process")
        path = self._grid_path(cell)
        # The cell's new table, of `cell_table_bytes`, replaces any that it has. A grid counts by its file's size.
        bytes_by_cell = {name: live.table_bytes + self._grid_bytes[name] for name, live in self.cells.items()}
        bytes_before = sum(bytes_by_cell.values())
        bytes_after = bytes_before - bytes_by_cell.get(cell.name, 0) + cell_table_bytes(cell)
        if path:
            bytes_after += path.stat().st_size
        # Sources that join can take a server past its limit. It may then still change its cells, but not grow.
        if bytes_after > max(bytes_before, self._settings.max_table_mib * _MIB):
            raise LimitError(
                f"index tables of {bytes_after / _MIB:,.1f} MiB in all exceed the limit of "
                f"{self._settings.max_table_mib:,} MiB (--max-table-mib)"
            )
        return load_grid(path) if path else None

    def _grid_path(self, cell: Cell) -> Path | None:
        """The file of the grid that the cell names, searched for in --table-dir and beside the cell files."""
        return None if cell.index_table is None else find_grid(cell.index_table, self._table_folders)

    def _new_live_cell(self, cell: Cell, grid: Grid | None, snapshot: Snapshot | None) -> LiveCell:
        """Build a cell, from a stored `snapshot` if there is one. This is slow, since it computes an index table."""
        core = Core(cell, grid, snapshot, self._own_policies)
        return LiveCell(core, self.pools.refreshes, self._loop, recorded=self._settings.record is not None)

    def _register(self, live: LiveCell, grid: Grid | None) -> None:
        """Serve a new or updated cell under its name, and note its grid's memory for `_admit`."""
        self.cells[live.name] = live
        self.on_registered(live)
        # `partial` and `passive` are the grid's two arrays of indices, which take nearly all of its memory.
        self._grid_bytes[live.name] = grid.partial.nbytes + grid.passive.nbytes if grid else 0


def _prepare_change(live: LiveCell, cell: Cell, keep_sources: bool, grid: Grid | None) -> Change:
    """Do the slow part of an update. The lock is held only to copy the cell's state, so that slots go on meanwhile."""
    with live.locked() as core:
        prepare = core.begin_change(cell, keep_sources, grid)
    # This computes the new definition's index table from that copy. `LiveCell.finish_change` applies the result.
    return prepare()


def _store_checkpoints(store: Store, cells: Iterable[LiveCell]) -> None:
    """Take each cell's checkpoint and write all in one transaction, with pauses that leave time for slots."""
    # `checkpoint` returns the definition and the state. The definition is in the store already.
    store.put_snapshots((live.name, live.checkpoint()[1]) for live in Throttle().iterate(cells))


def _differ_apart_from_sources(one: Cell, other: Cell) -> bool:
    """Whether two definitions differ in anything but the sources that their groups list."""
    return one.with_sources((), ()) != other.with_sources((), ())


def _with_sorted_sources(cell: Cell) -> Cell:
    """The cell with each group's source ids sorted, so that a comparison ignores their order."""
    return cell.replace(groups=[{**dict(group), "source_ids": sorted(group.source_ids)} for group in cell.groups])
