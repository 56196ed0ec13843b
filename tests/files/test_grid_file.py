import dataclasses
from pathlib import Path

import numpy as np
import pytest

from scheduler.errors import InputError, LimitError
from scheduler.files.grid_file import find_grid, load_grid, save_grid
from scheduler.model import size_limits

STORED = Path(__file__).parent / "fixtures" / "grid-v1.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "hall.npz"


def contents(grid):
    return [array.tolist() for array in dataclasses.astuple(grid)]


def test_a_saved_grid_loads_unchanged_and_leaves_no_draft(path):
    save_grid(load_grid(STORED), path)
    assert contents(load_grid(path)) == contents(load_grid(STORED))
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def fail(*args, **arrays):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(InputError, match=r"hall\.npz: No space left"):
        save_grid(load_grid(STORED), path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": np.array(2)}, "version 2 is newer.*upgrade"),
        ({"format": np.array(b"other")}, "is not an index table"),
        ({"weights": np.array([{}], object)}, "weights holds object"),
        ({"weights": np.ones(2)}, "weights has the shape"),
        ({"weights": np.array([np.nan])}, "not finite"),
        ({"success": np.array([[90.0, 75.0]])}, "success is not between 0 and 1"),
        ({"offsets": np.zeros(3)}, "offsets do not rise"),
        ({"passive": None}, "passive is missing"),
    ],
)
def test_arrays_that_make_no_grid_are_refused_by_name(path, changes, message):
    with np.load(STORED) as stored:
        np.savez(path, **{name: array for name, array in {**stored, **changes}.items() if array is not None})
    with pytest.raises(InputError, match=rf"hall\.npz: .*{message}"):
        load_grid(path)


def test_a_file_cut_short_is_refused_by_name(path):
    data = STORED.read_bytes()
    for size in range(0, len(data), 97):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=r"hall\.npz: is (damaged|not an index table)"):
            load_grid(path)


def test_a_damaged_byte_never_gives_another_grid(path):
    data, expected, complaints = STORED.read_bytes(), contents(load_grid(STORED)), []
    for position in range(0, len(data), 7):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :])
        try:
            assert contents(load_grid(path)) == expected
        except InputError as error:
            complaints.append(str(error))
    assert complaints
    assert all(message.startswith(f"{path}: ") for message in complaints)


def test_a_grid_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(size_limits, "GRID_BYTES", 64)
    with pytest.raises(LimitError, match="96 bytes exceed the limit"):
        load_grid(STORED)


def test_a_grid_is_found_in_the_first_folder_that_has_it(tmp_path):
    assert find_grid(STORED.name, [tmp_path, STORED.parent]) == STORED
    with pytest.raises(InputError, match="put the file there"):
        find_grid(STORED.name, [tmp_path])


@pytest.mark.parametrize("name", ["", "../hall.npz", "tables/hall.npz", "tables\\hall.npz", "hall\0"])
def test_a_name_cannot_lead_out_of_the_folders(tmp_path, name):
    with pytest.raises(InputError, match="not a plain file name"):
        find_grid(name, [tmp_path])
