"""A server's cells: loading, creating, changing, deleting and storing them.

A change is prepared on another thread, then stored, then applied. So one that fails has changed nothing, and one that
was acknowledged is on disk.
"""

import asyncio
import hashlib
import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from scheduler.engine.core import Change, Core
from scheduler.engine.layout import cell_table_bytes
from scheduler.errors import InputError, LimitError, ServiceError
from scheduler.files.grid_file import find_grid, load_grid
from scheduler.model.cell import Cell, check_limit
from scheduler.model.changes import check_channel_types, with_later_types
from scheduler.model.messages import Snapshot
from scheduler.policies.catalog import Score
from scheduler.policies.grid import Grid
from scheduler.rpc import wire
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.cells.store import Store
from scheduler.service.pace import Pace
from scheduler.service.settings import Settings

log = logging.getLogger(__name__)
T = TypeVar("T")


class Threads(NamedTuple):
    """Pools for background work, apart so that no kind of it queues behind another."""

    refreshes: Executor
    definitions: Executor  # and all else that a call needs
    bounds: Executor
    watch: Executor
    storage: Executor


class Author(NamedTuple):
    """Who asks for a change."""

    check: Callable[[], None] = lambda: None  # may raise, at the last moment at which nothing has changed
    # The cell's own gateway, which has heard of just the channel types that it lists. It may lack the last ones.
    is_gateway: bool = False
    # Whether a stream holds the cell, whose gateway has then not heard of the types that another author adds.
    has_stream: Callable[[], bool] = lambda: False


_FILE = Author()


async def on_thread(executor: Executor, work: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.wrap_future(executor.submit(work, *arguments))


class Registry:
    def __init__(
        self, settings: Settings, threads: Threads, store: Store | None, own_policies: Mapping[str, Score]
    ) -> None:
        self.cells: dict[str, LiveCell] = {}
        self.threads = threads
        self.checkpoint_failures = 0
        self.on_added: Callable[[LiveCell], None] = lambda _: None  # and updated
        self._settings, self._store, self._loop = settings, store, asyncio.get_running_loop()
        self._own_policies = own_policies
        self._table_folders = [settings.table_dir] if settings.table_dir else []
        self._table_folders += [path.parent for path in settings.cell_files]
        self._grid_bytes: dict[str, int] = {}
        self._set_aside: dict[str, str] = {}  # stored cells that cannot be served, and why
        self._saved: dict[LiveCell, int] = {}  # how many reports each had answered at its last checkpoint
        self._withholding: set[str] = set()  # cells that may have types of which their gateway has not heard
        self._changing = asyncio.Lock()
        # Held from a snapshot until it is written, so that it never lands on a newer definition.
        self._writing = asyncio.Lock()
        self._landing: dict[str, asyncio.Event] = {}  # the cell whose change is past its check, and not yet applied

    def find(self, name: str) -> LiveCell:
        if name in self._set_aside:
            raise ServiceError("NOT_FOUND", f"cell {name!r} is stored but not served: {self._set_aside[name]}")
        if name not in self.cells:
            raise ServiceError("NOT_FOUND", f"there is no cell {name[:200]!r}; create it first")
        return self.cells[name]

    async def load(self, files: Sequence[tuple[Path, Cell]]) -> None:
        """Restore the store's cells, and add those of `files`. A file overrules the store only if it was edited."""
        digests = await asyncio.to_thread(self._restore)
        for path, cell in files:
            digest = hashlib.sha256(wire.cell_to_proto(cell).SerializeToString()).hexdigest()
            if digests.get(cell.name) == digest:
                continue
            try:
                if cell.name in self.cells:
                    check_channel_types(self.cells[cell.name].definition, cell, "start without this file, ")
                    await self.update(cell, False, digest)
                else:
                    await self.create(cell, digest)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None

    def _restore(self) -> dict[str, str | None]:
        """Returns the digests of the cells' files. No limit applies: a server opens whatever it stored."""
        digests: dict[str, str | None] = {}
        for cell, snapshot, digests[cell.name] in self._store.load() if self._store else ():
            try:
                path = self._grid_path(cell)
                grid = load_grid(path) if path else None
                self._add(self._live_cell(cell, grid, snapshot), grid)
            except InputError as error:
                # Refusing to start would stop every other cell, and leave no way to delete this one.
                self._set_aside[cell.name] = str(error)
                log.error("cell %r stays in the store, but is not served: %s", cell.name, error)
        return digests

    async def create(self, cell: Cell, file_digest: str | None = None) -> bool:
        async with self._changing:
            if cell.name in self.cells:
                if cell != self.cells[cell.name].definition and cell != await self.definition(cell.name):
                    raise ServiceError("ALREADY_EXISTS", f"a different cell {cell.name!r} exists; update or delete it")
                return False
            check_limit("cells (--max-cells)", len(self.cells) + 1, self._settings.max_cells)
            grid = await on_thread(self.threads.definitions, self._admit, cell)
            live = await on_thread(self.threads.definitions, self._live_cell, cell, grid, None)
            if store := self._store:
                async with self._writing:
                    await on_thread(self.threads.storage, lambda: store.put(*live.checkpoint(), file_digest))
            self._set_aside.pop(cell.name, None)
            self._add(live, grid)
            log.info("cell %r was created", cell.name)
            return True

    async def definition(self, name: str) -> Cell:
        """The cell with the sources that it has now."""
        cell, snapshot = await on_thread(self.threads.definitions, self.find(name).snapshot)
        return await on_thread(self.threads.definitions, cell.with_sources, snapshot.source_ids, snapshot.groups)

    async def has(self, cell: Cell) -> bool:
        """Whether it has just this definition and these sources, in any order."""
        theirs = await self.definition(cell.name)
        return await on_thread(self.threads.definitions, lambda: _in_order(theirs) == _in_order(cell))

    async def define(self, cell: Cell, author: Author) -> None:
        """Create the cell, or give it this definition and keep its sources."""
        if cell.name not in self.cells:
            await self.create(cell)
            return
        both = cell, self.cells[cell.name].definition
        ours, theirs = await on_thread(self.threads.definitions, lambda: [each.with_sources((), ()) for each in both])
        if ours != theirs:
            await self.update(cell, True, author=author)

    async def settled(self, name: str) -> None:
        """Wait for a change that can no longer be stopped."""
        while name in self._landing:
            await self._landing[name].wait()

    async def offer_all_types(self, live: LiveCell) -> None:
        """For a new stream."""

        def offer() -> None:
            with live.turn() as core:
                core.offer_types(len(core.cell.channel_types))

        if live.name in self._withholding:
            async with self._changing:
                await on_thread(self.threads.definitions, offer)
                self._withholding.discard(live.name)

    async def update(
        self, cell: Cell, keep_sources: bool, file_digest: str | None = None, author: Author = _FILE
    ) -> None:
        listed_types = len(cell.channel_types)

        def prepare() -> Change:
            with live.turn() as core:
                rest = core.begin_change(cell, keep_sources, grid)
            return rest()

        async with self._changing:
            live = self.find(cell.name)
            if author.is_gateway:
                cell = await on_thread(self.threads.definitions, with_later_types, cell, live.definition)
            grid = await on_thread(self.threads.definitions, self._admit, cell)
            change = await on_thread(self.threads.definitions, prepare)
            async with self._writing:
                author.check()
                if listed_types != len(live.definition.channel_types):
                    self._withholding.add(cell.name)
                self._landing[cell.name] = asyncio.Event()
                try:
                    if self._store:
                        await on_thread(self.threads.storage, self._store.put, cell, change.checkpoint, file_digest)
                    offered = not author.has_stream(), listed_types if author.is_gateway else None
                    await on_thread(self.threads.definitions, live.finish_change, change, *offered)
                finally:
                    self._landing.pop(cell.name).set()
                # What was stored lacks the slots since `prepare`.
                self._saved[live] = -1
            self._add(live, grid)
            log.info("cell %r was updated", cell.name)

    async def delete(self, name: str) -> None:
        async with self._changing, self._writing:
            live = None if name in self._set_aside else self.find(name)
            if self._store:
                await on_thread(self.threads.storage, self._store.delete, name)
            if live is None:
                del self._set_aside[name]
            else:
                del self.cells[name], self._grid_bytes[name]
                self._saved.pop(live, None)
                self._withholding.discard(name)
            log.info("cell %r was deleted", name)

    async def checkpoint(self) -> None:
        """Store a snapshot of every cell that has moved on since its last."""

        def write(store: Store, moved: Mapping[LiveCell, int]) -> None:
            store.put_snapshots((live.name, live.checkpoint()[1]) for live in Pace().over(moved))

        async with self._writing:
            answers = {live: live.shared.answers for live in self.cells.values()}
            moved = {live: count for live, count in answers.items() if count != self._saved.get(live, 0)}
            if self._store and moved:
                await on_thread(self.threads.storage, write, self._store, moved)
                self._saved |= moved

    def _admit(self, cell: Cell) -> Grid | None:
        """Check that the server can take the cell, and load its index table if it names one."""
        if cell.policy == "relaxed":
            raise InputError("the policy relaxed breaks capacity, so it is not served; run it with --in-process")
        path = self._grid_path(cell)
        sizes = {name: live.table_bytes + self._grid_bytes[name] for name, live in self.cells.items()}
        before = sum(sizes.values())
        after = before - sizes.get(cell.name, 0) + cell_table_bytes(cell) + (path.stat().st_size if path else 0)
        # Sources that join can take a server past its limit. It may then still change its cells, but not grow.
        if after > max(before, self._settings.max_table_mib * 2**20):
            raise LimitError(
                f"index tables of {after / 2**20:,.1f} MiB in all exceed the limit of "
                f"{self._settings.max_table_mib:,} MiB (--max-table-mib)"
            )
        return load_grid(path) if path else None

    def _grid_path(self, cell: Cell) -> Path | None:
        return None if cell.index_table is None else find_grid(cell.index_table, self._table_folders)

    def _live_cell(self, cell: Cell, grid: Grid | None, snapshot: Snapshot | None) -> LiveCell:
        core = Core(cell, grid, snapshot, self._own_policies)
        return LiveCell(core, self.threads.refreshes, self._loop, self._settings.record is not None)

    def _add(self, live: LiveCell, grid: Grid | None) -> None:
        self.cells[live.name] = live
        self.on_added(live)
        self._grid_bytes[live.name] = grid.partial.nbytes + grid.passive.nbytes if grid else 0


def _in_order(cell: Cell) -> Cell:
    return cell.replace(groups=[{**dict(group), "source_ids": sorted(group.source_ids)} for group in cell.groups])
