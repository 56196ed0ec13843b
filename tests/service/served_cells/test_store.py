import contextlib
import shutil
import sqlite3

import pytest

from scheduler import Engine, InputError
from scheduler.service.cells.store import FILE_NAME, Store
from tests.service.cells import as_lists, learning_cell, small_cell


def load(folder):
    with contextlib.closing(Store(folder)) as store:
        return store.load()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(statement)


@pytest.fixture
def folder(tmp_path):
    with contextlib.closing(Store(tmp_path / "state")) as store:
        for cell in (learning_cell("a"), small_cell("b")):
            store.put(cell, Engine(cell).snapshot())
    return tmp_path / "state"


def test_what_is_put_is_loaded(folder):
    first, second = load(folder)
    assert (first.cell, second.cell) == (learning_cell("a"), small_cell("b"))
    assert as_lists(first.snapshot) == as_lists(Engine(first.cell).snapshot())


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "overwritten": lambda content: b"text " * 2000,
    "a page zeroed": lambda content: content[:4096] + bytes(4096) + content[8192:],
    "a definition changed": lambda content: content.replace(b"near", b"neas"),
    "a snapshot changed": lambda content: content.replace(b"NUMPY", b"NUMPX"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_reported_and_left_untouched(folder, damage):
    path = folder / FILE_NAME
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    before = contents(folder)
    with pytest.raises(InputError, match=r"cells\.sqlite: is damaged"):
        load(folder)
    assert contents(folder) == before


def test_a_store_of_a_newer_release_is_refused(folder):
    execute(folder / FILE_NAME, "PRAGMA user_version = 4")
    with pytest.raises(InputError, match="newer release"):
        load(folder)


def test_a_journal_whose_store_was_moved_away_does_not_spoil_the_new_one(folder, tmp_path):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as database:
        # A change too large for the cache makes the journal one that SQLite would play back.
        database.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE cells SET crc = 0")
        database.execute("UPDATE snapshots SET snapshot = randomblob(500000)")
        crashed = shutil.copytree(folder, tmp_path / "crashed")
    (crashed / FILE_NAME).unlink()
    assert load(crashed) == []


def test_a_file_in_place_of_the_folder_is_refused(folder):
    with pytest.raises(InputError, match="cannot be used as the state folder"):
        load(folder / FILE_NAME)
