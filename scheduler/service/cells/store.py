"""The state folder: one SQLite file with each cell's definition and its last snapshot.

A *cell* is the sources and channels of one base station. The store lets a restarted server go on with its cells. A
*group* is sources that share their settings and link. An *age limit* is an age that a source should stay within.

A definition is stored as the wire's Cell message. A snapshot, which holds the cell's sources, ages and estimates, is
stored as an .npz archive. Each has a CRC-32 beside it, because SQLite does not notice a flipped bit inside a value.

All schema versions have the same tables, but a later one can hold what an earlier server would drop or refuse. Version
2 added a cell's `slot_duration` and own policy. Version 3 added `max_grants`, `candidates`, a group's period and age
limit, and what was learned of those two. So an older store is read as it is, and gets the new version number with the
first write.
"""

import contextlib
import dataclasses
import io
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scheduler.errors import InputError, ServiceError
from scheduler.model.cell import Cell
from scheduler.model.messages import Checkpoint, Snapshot
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb

FILE_NAME = "cells.sqlite"
SCHEMA_VERSION = 3
# SQLite keeps this number in the file's header, which tells our files from other programs'.
_APPLICATION_ID = int.from_bytes(b"SWIM")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {SCHEMA_VERSION};
    CREATE TABLE cells (name TEXT PRIMARY KEY, definition BLOB NOT NULL, crc INTEGER NOT NULL, file_digest TEXT);
    CREATE TABLE snapshots (name TEXT PRIMARY KEY, snapshot BLOB NOT NULL, crc INTEGER NOT NULL);
"""
# How long to wait for another process's lock on the file, before reporting that the store is in use.
_LOCK_TIMEOUT_SECONDS = 1
# The integrity check's report can be very long, and an error message quotes this many characters of it.
_MAX_QUOTED_CHARACTERS = 200
# The low byte of SQLite's extended result code is the primary code.
_PRIMARY_CODE_MASK = 0xFF


class StoredCell(NamedTuple):
    cell: Cell
    snapshot: Snapshot
    file_digest: str | None  # identifies the content of the cell file that the cell was last loaded from, if any


class Store:
    """An open state folder. Each write is one transaction, and is on disk when it returns. It is not thread-safe."""

    def __init__(self, folder: Path) -> None:
        """Open the folder's database, creating both if need be, and lock it against other servers until `close`."""
        self.path = folder / FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not self.path.exists():
                _create(self.path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{folder}: cannot be used as the state folder: {error}") from None
        # With a rollback journal, unlike a write-ahead log, opening and closing a damaged file never writes to it.
        with self._reading():
            self._database = sqlite3.connect(
                self.path, timeout=_LOCK_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
            )
            # In this mode the lock outlasts the transaction that takes it. The transaction is rolled back, because a
            # commit would write a header into an empty file.
            self._database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK;")
            self._database.execute("PRAGMA synchronous = FULL")

    def load(self) -> list[StoredCell]:
        """All stored cells, sorted by name. Raises InputError if the file is damaged or comes from a newer release."""
        with self._reading():
            self._check_file()
            rows = self._database.execute(
                "SELECT name, definition, cells.crc, snapshot, snapshots.crc, file_digest "
                "FROM cells LEFT JOIN snapshots USING (name) ORDER BY name"
            )
            cells = []
            for name, definition, definition_crc, snapshot, snapshot_crc, file_digest in rows:
                if not (_matches_crc(definition, definition_crc) and _matches_crc(snapshot, snapshot_crc)):
                    raise sqlite3.DatabaseError(f"the record of cell {name!r} fails its checksum")
                cell = wire.cell_from_proto(pb.Cell.FromString(definition))
                arrays = np.load(io.BytesIO(snapshot))
                # A Checkpoint is a Snapshot with the further arrays that version 3 added, such as "sampling".
                snapshot_class = Checkpoint if "sampling" in arrays else Snapshot
                cells.append(StoredCell(cell, snapshot_class(**arrays), file_digest))
            return cells

    def _check_file(self) -> None:
        """Raise unless the file is one of ours, has a version that we can read, and passes SQLite's integrity check."""
        application_id = self._read_pragma("application_id")
        version = self._read_pragma("user_version")
        integrity = self._read_pragma("integrity_check")
        if application_id != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is empty, or another program's")
        if version > SCHEMA_VERSION:
            raise InputError(f"{self.path}: has schema version {version}, from a newer release; upgrade to open it")
        if integrity != "ok":
            raise sqlite3.DatabaseError(" ".join(integrity.split())[:_MAX_QUOTED_CHARACTERS])

    def _read_pragma(self, name: str) -> Any:
        """The first value that SQLite returns for `PRAGMA name`, such as a field of the file's header."""
        return self._database.execute(f"PRAGMA {name}").fetchone()[0]

    def put(self, cell: Cell, snapshot: Snapshot, file_digest: str | None = None) -> None:
        """Insert or replace a cell's definition and snapshot. Without a `file_digest`, the stored digest is kept.

        `file_digest` is a hash of the cell file that the definition came from. It tells a later start whether that file
        has been edited.
        """
        definition = wire.cell_to_proto(cell).SerializeToString()
        with self._writing():
            self._database.execute(
                "INSERT INTO cells VALUES (?1, ?2, ?3, ?4) "
                "ON CONFLICT (name) DO UPDATE SET definition = ?2, crc = ?3, file_digest = coalesce(?4, file_digest)",
                (cell.name, definition, zlib.crc32(definition), file_digest),
            )
            self._put_snapshot(cell.name, snapshot)

    def put_snapshots(self, snapshots: Iterable[tuple[str, Snapshot]]) -> None:
        """Replace the snapshots of several cells, given as pairs of a cell's name and its snapshot.

        This is the periodic checkpoint, which leaves the definitions as they are.
        """
        with self._writing():
            for name, snapshot in snapshots:
                self._put_snapshot(name, snapshot)

    def delete(self, name: str) -> None:
        """Remove a cell's definition and snapshot, so that a restart does not bring the deleted cell back."""
        with self._writing():
            self._database.execute("DELETE FROM cells WHERE name = ?", (name,))
            self._database.execute("DELETE FROM snapshots WHERE name = ?", (name,))

    def close(self) -> None:
        """Close the database, which releases its lock for the next server."""
        self._database.close()

    def _put_snapshot(self, name: str, snapshot: Snapshot) -> None:
        """Write each field of the snapshot as an array of that name. The caller has begun a transaction."""
        archive = io.BytesIO()
        np.savez(archive, **{field.name: getattr(snapshot, field.name) for field in dataclasses.fields(snapshot)})
        content = archive.getbuffer()
        self._database.execute(
            "INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?)", (name, content, zlib.crc32(content))
        )

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Turn an error in opening or reading the file into an InputError that tells the operator what to do."""
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & _PRIMARY_CODE_MASK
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
        """Run the block as one transaction, which also sets the file's schema version to this release's.

        An error of SQLite, such as a full disk, rolls it back and is raised as RESOURCE_EXHAUSTED.
        """
        try:
            self._database.execute("BEGIN")
            with self._database:
                self._database.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
                yield
        except sqlite3.Error as error:
            raise ServiceError("RESOURCE_EXHAUSTED", f"the state folder cannot be written: {error}") from None


def _matches_crc(content: object, crc: object) -> bool:
    """Whether a stored value is intact. In a damaged file it may be missing, or have any type."""
    return isinstance(content, bytes) and zlib.crc32(content) == crc


def _create(path: Path) -> None:
    """Create a database without cells, atomically: it is written under another name and then renamed.

    A crash thus never leaves a half-made file, so an empty file always means damage.
    """
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    # A store that was moved away may have left its rollback journal, which SQLite would apply to the new file.
    path.with_name(f"{path.name}-journal").unlink(missing_ok=True)
    with contextlib.closing(sqlite3.connect(draft)) as database:
        database.executescript(f"PRAGMA journal_mode = MEMORY; {_SCHEMA}")
    draft.rename(path)
    # The new name is on disk only once the folder has been synced.
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
