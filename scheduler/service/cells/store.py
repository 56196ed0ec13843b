"""The state folder: one SQLite file with each cell's definition and its last snapshot.

A definition is the wire's Cell message and a snapshot an .npz archive, each beside its CRC-32, because SQLite does not
notice a flipped bit inside a value.

All versions have the same tables, but a later one can hold what an earlier server would drop or refuse. Version 2 added
a cell's `slot_duration` and own policy. Version 3 added `max_grants`, `candidates`, a group's period and age limit, and
what was learned of those two. So a store is read as it is, and takes the new version with the first write.
"""

import contextlib
import dataclasses
import io
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scheduler.errors import InputError, ServiceError
from scheduler.model.cell import Cell
from scheduler.model.messages import Checkpoint, Snapshot
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

FILE_NAME = "cells.sqlite"
SCHEMA_VERSION = 3
_APPLICATION_ID = int.from_bytes(b"SWIM")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {SCHEMA_VERSION};
    CREATE TABLE cells (name TEXT PRIMARY KEY, definition BLOB NOT NULL, crc INTEGER NOT NULL, file_digest TEXT);
    CREATE TABLE snapshots (name TEXT PRIMARY KEY, snapshot BLOB NOT NULL, crc INTEGER NOT NULL);
"""


class StoredCell(NamedTuple):
    cell: Cell
    snapshot: Snapshot
    file_digest: str | None  # of the cell file that it last came from


class Store:
    """Use it from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not self.path.exists():
                _create(self.path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{folder}: cannot be used as the state folder: {error}") from None
        # With a rollback journal, unlike a write-ahead log, opening and closing a damaged file never writes to it.
        with self._reading():
            self._database = sqlite3.connect(self.path, timeout=1, isolation_level=None, check_same_thread=False)
            # The lock stays. A commit would write a header into an empty file.
            self._database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK;")
            self._database.execute("PRAGMA synchronous = FULL")

    def load(self) -> list[StoredCell]:
        with self._reading():
            application, version, verdict = (
                self._database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "integrity_check")
            )
            if application != _APPLICATION_ID:
                raise sqlite3.DatabaseError("it is empty, or another program's")
            if version > SCHEMA_VERSION:
                raise InputError(f"{self.path}: has schema version {version}, from a newer release; upgrade to open it")
            if verdict != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split())[:200])
            rows = self._database.execute(
                "SELECT name, definition, cells.crc, snapshot, snapshots.crc, file_digest "
                "FROM cells LEFT JOIN snapshots USING (name) ORDER BY name"
            )
            cells = []
            for name, definition, definition_crc, snapshot, snapshot_crc, file_digest in rows:
                if not (_intact(definition, definition_crc) and _intact(snapshot, snapshot_crc)):
                    raise sqlite3.DatabaseError(f"the record of cell {name!r} fails its checksum")
                cell = wire.cell_from_proto(pb.Cell.FromString(definition))
                arrays = np.load(io.BytesIO(snapshot))
                kind = Checkpoint if "sampling" in arrays else Snapshot
                cells.append(StoredCell(cell, kind(**arrays), file_digest))
            return cells

    def put(self, cell: Cell, snapshot: Snapshot, file_digest: str | None = None) -> None:
        definition = wire.cell_to_proto(cell).SerializeToString()
        with self._writing():
            self._database.execute(
                "INSERT INTO cells VALUES (?1, ?2, ?3, ?4) "
                "ON CONFLICT (name) DO UPDATE SET definition = ?2, crc = ?3, file_digest = coalesce(?4, file_digest)",
                (cell.name, definition, zlib.crc32(definition), file_digest),
            )
            self._put_snapshot(cell.name, snapshot)

    def put_snapshots(self, snapshots: Iterable[tuple[str, Snapshot]]) -> None:
        with self._writing():
            for name, snapshot in snapshots:
                self._put_snapshot(name, snapshot)

    def delete(self, name: str) -> None:
        with self._writing():
            self._database.execute("DELETE FROM cells WHERE name = ?", (name,))
            self._database.execute("DELETE FROM snapshots WHERE name = ?", (name,))

    def close(self) -> None:
        self._database.close()

    def _put_snapshot(self, name: str, snapshot: Snapshot) -> None:
        archive = io.BytesIO()
        np.savez(archive, **{field.name: getattr(snapshot, field.name) for field in dataclasses.fields(snapshot)})
        content = archive.getbuffer()
        self._database.execute(
            "INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?)", (name, content, zlib.crc32(content))
        )

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise InputError(f"{self.path}: is in use by another server; give each its own --state-dir") from None
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR):
                raise InputError(f"{self.path}: {error}; check its permissions and its disk") from None
            raise InputError(
                f"{self.path}: is damaged ({error}) and was left as it is; restore a backup, or move it away to start "
                "without cells"
            ) from None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            self._database.execute("BEGIN")
            with self._database:
                self._database.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
                yield
        except sqlite3.Error as error:
            raise ServiceError("RESOURCE_EXHAUSTED", f"the state folder cannot be written: {error}") from None


def _intact(content: object, crc: object) -> bool:
    return isinstance(content, bytes) and zlib.crc32(content) == crc


def _create(path: Path) -> None:
    """Make the file whole or not at all, so that an empty one always means damage."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    # SQLite would play the journal of a store that was moved away into the new one.
    path.with_name(f"{path.name}-journal").unlink(missing_ok=True)
    with contextlib.closing(sqlite3.connect(draft)) as database:
        database.executescript(f"PRAGMA journal_mode = MEMORY; {_SCHEMA}")
    draft.rename(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
