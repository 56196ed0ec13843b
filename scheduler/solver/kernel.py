"""How kernels are compiled and cached, and the array types that they take."""

import functools
import hashlib
import os
import re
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

    numba's own cache misses an edit to a callee in another file, and raises where it cannot write.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "swim-scheduler", source_digest(module))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)
