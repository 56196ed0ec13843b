"""How kernels are compiled and cached, and the array types that they take."""

import functools
import hashlib
import os
import pickletools
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from scheduler.solver.stage_compiler import StageCompiler

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Ids = NDArray[np.uint64]
Records = NDArray[np.void]

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
# An import at the top of a module, with the names that it takes. One inside a function is never compiled in.
_IMPORT = re.compile(rb"^(?:import ([\w.]+)|from ([\w.]+) import (\([^)]*\)|.*))", re.MULTILINE)
_PACKAGES = (b"scheduler", b"emulator")
_CACHE_BYTES = 2**24  # a few times what all kernels take
_LOST_BLOCK = 4096  # zeros in a row, which no whole file has
_STAGE_OPTIONS: dict[str, object] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": StageCompiler,
}


def kernel(function: Function) -> Function:
    """Compile a function that only fills its caller's arrays.

    It cannot allocate, and so counts no references, which would cost more than most of these functions do.
    """
    return _compile(function, _nrt=False)


def called_kernel(function: Function) -> Function:
    """A kernel without an entry for Python, for `calls.call_at`."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def stage(function: Function) -> Function:
    """A part of a kernel. It gets no entry for Python and no place in the cache, which halves its compile time."""
    return compiles_as(function)(function)


def inlined(function: Function) -> Function:
    """A stage so short that calling it would cost more than running it."""
    return compiles_as(function, forceinline=True)(function)


def summing(function: Function) -> Function:
    """An inlined stage whose sums may be taken in any order, which lets the processor add several terms at once."""
    return compiles_as(function, forceinline=True, fastmath={"reassoc"})(function)


def allocating_kernel(function: Function) -> Function:
    """Compile a function that makes its own arrays."""
    return _compile(function, _nrt=True)


def compiles_as(function: Callable[..., Any], **options: object) -> Callable[[Function], Function]:
    """Let kernels call the plain Python `function`, by running the decorated one in its place."""

    def register(compiled: Function) -> Function:
        overload(function, jit_options=_STAGE_OPTIONS | options, strict=False)(lambda *_: compiled)
        return compiled

    return register


def specialize(function: Function, *examples: Any) -> Function:
    """The kernel compiled for the types of `examples`, without the type dispatch that costs microseconds a call.

    The caller must pass exactly these types: nothing checks them.
    """
    return cast(Function, cast(Any, function).compile(tuple(numba.typeof(example) for example in examples)))


def has_cache(function: Callable[..., Any]) -> bool | None:
    """Whether a kernel was compiled before, or None if nothing can be stored."""
    folder = _cache_folder(Path(cast(Any, function).py_func.__code__.co_filename))
    return any(Path(folder).rglob(f"*.{function.__name__}-*.nbc")) if folder else None


def _compile(function: Function, **options: bool) -> Function:
    folder = _cache_folder(Path(function.__code__.co_filename))
    # numba reads this setting as it decorates. Putting it back leaves the host program's own kernels alone.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiled = numba.njit(
            function, cache=bool(folder), nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
        )
    finally:
        numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


def source_digest(module: Path, root: Path = _ROOT) -> str:
    """Of a module and all of ours that it imports, however indirectly: whatever its kernels can be compiled from."""
    digests, waiting = {}, [module]
    while waiting:
        if (path := waiting.pop()) not in digests:
            digests[path], imported = _read_module(path, root)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


@functools.cache
def _read_module(path: Path, root: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and the files of our modules that it imports."""
    source = path.read_bytes()
    imported: list[Path] = []
    for whole, package, names in _IMPORT.findall(source):
        if (whole or package).partition(b".")[0] in _PACKAGES:
            place = root.joinpath(*(whole or package).decode().split("."))
            members = [place / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)] if place.is_dir() else []
            imported += filter(Path.is_file, [place.with_suffix(".py"), place / "__init__.py", *members])
    return hashlib.sha256(source).digest(), imported


@functools.cache
def _cache_folder(module: Path) -> str:
    """A writable folder named after the source of the module's kernels, or "" to compile at every start.

    numba's own cache misses an edit to a callee in another file, and raises where it cannot write or read.
    """
    if (root := _cache_root()) is None:
        return ""
    folder = root / f"{source_digest(module)}-{numba.__version__}-{sys.implementation.cache_tag}"
    try:
        folder.mkdir(exist_ok=True)
        for file in folder.rglob("*.nb[ic]"):
            if not _is_whole(file):
                file.unlink(missing_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)


@functools.cache
def _cache_root() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "swim-scheduler")
    try:
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=root) as probe:
            probe.truncate(_CACHE_BYTES)
        return root if shutil.disk_usage(root).free >= _CACHE_BYTES else None
    except OSError:
        return None


def _is_whole(file: Path) -> bool:
    """A power cut leaves a file empty, short, or with blocks of zeros. Each of numba's is a run of pickles."""
    content = file.read_bytes()
    try:
        end = 0
        while end < len(content):
            *_, (_, _, last) = pickletools.genops(content[end:])
            end += (last or 0) + 1
    except ValueError:
        return False
    return end > 0 and bytes(_LOST_BLOCK) not in content
