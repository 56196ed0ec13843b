"""A precomputed index grid on disk: an .npz of plain arrays, with a format name and a version.

The kernels that use a grid check no bounds, so a grid is returned only if its shapes and values are consistent.
"""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.errors import InputError, LimitError
from scheduler.files.error_context import FilePath, naming, quote
from scheduler.files.output import replacing
from scheduler.model import size_limits
from scheduler.policies.grid import Grid

FORMAT = "swim-scheduler index grid"
VERSION = 1

# The arrays of a `Grid`, by their stored names. "centres" holds each group's threshold age, and "offsets" the ages
# relative to it at which the indices are stored.
_DTYPES = {
    "success": "<f8",
    "weights": "<f8",
    "levels": "<f8",
    "centres": "<f8",
    "offsets": "<f8",
    "partial": "<f4",
    "passive": "<f4",
}
# These are the errors that zipfile and NumPy raise for a damaged file. A wrong checksum is a BadZipFile.
_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)
_REMEDY = "copy it again, or build it anew with `swim-scheduler table build`"

_Shape = tuple[int, ...]


def save_grid(grid: Grid, path: FilePath) -> None:
    """Write the file whole or not at all, so that a running server never reads half of it."""
    arrays: dict[str, Any] = {name: np.ascontiguousarray(getattr(grid, name), dtype) for name, dtype in _DTYPES.items()}
    with replacing(path) as draft, draft.open("xb") as file:
        np.savez(file, format=np.array(FORMAT.encode()), version=np.array(VERSION, "<i8"), **arrays)
        file.flush()
        os.fsync(file.fileno())


def load_grid(path: FilePath) -> Grid:
    """Read a grid and check it. Shapes are checked before any array is read, so a bad file cannot exhaust memory."""
    with naming(path), open(path, "rb") as file:
        if file.read(2) != b"PK":  # Every zip archive begins with these bytes.
            raise _not_a_grid_error()
        try:
            with zipfile.ZipFile(file) as archive:
                _check_format(archive)
                _check_shapes({name: _read_shape(archive, name, dtype) for name, dtype in _DTYPES.items()})
                arrays = {name: np.ascontiguousarray(_read_array(archive, name)) for name in _DTYPES}
        except InputError:
            raise
        except _DAMAGE_ERRORS as error:
            raise _damage_error(quote(str(error))) from None
        _check_values(arrays)
        return Grid(**arrays)


def find_grid(name: str, folders: Sequence[Path]) -> Path:
    """The first file of this name in `folders`. The name may come from a client, so it cannot lead out of them."""
    if not name or not name.isprintable() or any(part in name for part in ("/", "\\", "..")):
        raise InputError(f"index_table: {quote(name)} is not a plain file name; give one without a folder or '..'")
    for folder in folders:
        if os.path.isfile(folder / name):
            return folder / name
    if not folders:
        raise InputError(f"index_table: there is no folder to look for {quote(name)} in; give the server --table-dir")
    searched = " or ".join(repr(str(folder)) for folder in folders)
    raise InputError(f"index_table: {quote(name)} is not in {searched}; put the file there, or correct the name")


def _not_a_grid_error() -> InputError:
    return InputError("is not an index table of swim-scheduler; check the name, or run `swim-scheduler table build`")


def _damage_error(cause: str) -> InputError:
    return InputError(f"is damaged or cut short ({cause}); {_REMEDY}")


def _check_format(archive: zipfile.ZipFile) -> None:
    """Raise InputError unless the archive names this format, in a version that this release can read."""
    try:
        is_grid = _read_scalar(archive, "format", f"S{len(FORMAT)}") == FORMAT.encode()
    except InputError:
        is_grid = False
    if not is_grid:
        raise _not_a_grid_error()
    version = _read_scalar(archive, "version", "<i8")
    if version > VERSION:
        raise InputError(f"version {version} is newer than {VERSION}, the last known here; upgrade swim-scheduler")
    if version != VERSION:
        raise _damage_error(f"there is no version {version}")


def _read_scalar(archive: zipfile.ZipFile, name: str, dtype: str) -> Any:
    """The value of an array that must have no axes and this dtype."""
    if _read_shape(archive, name, dtype) != ():
        raise _damage_error(f"{name} is not a single value")
    return _read_array(archive, name).item()


def _read_shape(archive: zipfile.ZipFile, name: str, dtype: str) -> _Shape:
    """An array's shape, from its header alone. Raises unless its dtype and its stored size are the expected ones."""
    if f"{name}.npy" not in archive.namelist():
        raise _damage_error(f"{name} is missing")
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise _damage_error(f"{name} is packed by an unknown method")
    with archive.open(entry) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise _damage_error(f"{name} has an unknown header")
        shape, _, found = np.lib.format.read_array_header_1_0(member)
        stored = entry.file_size - member.tell()
    if found != np.dtype(dtype):
        raise _damage_error(f"{name} holds {found.name}, not {np.dtype(dtype).name}")
    size = math.prod(shape) * found.itemsize
    _check_size(size)
    # This also makes reading the array end on the member's last byte, which is when zipfile verifies the checksum.
    if size != stored:
        raise _damage_error(f"{name} has {stored:,} bytes, not {size:,}")
    return shape


def _read_array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _check_size(size: int) -> None:
    if size > size_limits.GRID_BYTES:
        raise LimitError(f"arrays of {size:,} bytes exceed the limit of {size_limits.GRID_BYTES:,}; use fewer levels")


def _check_shapes(shapes: dict[str, _Shape]) -> None:
    """Raise unless all arrays agree on the numbers of groups, channel types, cost levels and ages."""
    if [len(shapes[name]) for name in ("success", "levels", "offsets")] != [2, 2, 1]:
        raise _damage_error("success, levels or offsets has the wrong number of axes")
    groups, types = shapes["success"]
    levels = shapes["levels"][1]
    ages = shapes["offsets"][0]
    # Interpolation needs two levels, and extrapolation three ages.
    if groups < 1 or not 1 <= types <= size_limits.CHANNEL_TYPES or levels < 2 or ages < 3:
        raise _damage_error(f"it has {groups} groups, {types} channel types, {levels} levels and {ages} ages")
    expected = {
        "weights": (groups,),
        "levels": (types, levels),
        "centres": (groups,),
        "partial": (types, levels ** (types - 1), groups, ages),
        "passive": (levels**types, groups, ages),
    }
    for name, shape in expected.items():
        if shapes[name] != shape:
            raise _damage_error(f"{name} has the shape {shapes[name]}, not {shape}")
    # As when a grid is built, the size limit applies to these two arrays, since the others are small beside them.
    entries = math.prod(shapes["partial"]) + math.prod(shapes["passive"])
    _check_size(entries * np.dtype(np.float32).itemsize)


def _check_values(arrays: dict[str, NDArray[Any]]) -> None:
    """Raise unless all values are finite and in their ranges, and the axes of the interpolation rise."""
    for name, array in arrays.items():
        # The extremes show any NaN or infinity without a second array of this size.
        if not (math.isfinite(array.min()) and math.isfinite(array.max())):
            raise _damage_error(f"{name} holds a number that is not finite")
    success = arrays["success"]
    levels = arrays["levels"]
    offsets = arrays["offsets"]
    for is_valid, fault in (
        (success.min() >= 0 and success.max() <= 1, "success is not between 0 and 1"),
        (arrays["weights"].min() > 0, "weights are not positive"),
        (levels.min() >= 0 and (levels[:, 1:] > levels[:, :-1]).all(), "levels do not rise from 0 or more"),
        (arrays["centres"].min() >= 1, "centres are below age 1"),
        ((offsets[1:] > offsets[:-1]).all(), "offsets do not rise"),
    ):
        if not is_valid:
            raise _damage_error(fault)
