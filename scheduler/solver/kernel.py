"""How kernels are compiled and cached, and the array types that they take."""

import functools
import hashlib
import os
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

_ROOT = Path(__file__).parents[1]
# The packages whose kernels call each other's, lowest first.
_LAYERS = [_ROOT / name for name in ("solver", "policies", "engine", "service")]
# These define no kernel, but kernels above the solver are compiled from their functions, types and constants.
_SHARED = [_ROOT / name for name in ("checks.py", "limits.py", "messages.py")]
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
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    # numba reads this setting as it decorates. Putting it back leaves the host program's own kernels alone.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiled = numba.njit(
            function, cache=bool(folder), nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
        )
    finally:
        numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


@functools.cache
def _cache_folder(package: Path) -> str:
    """A writable folder named after the kernels in and below `package`, or "" to compile at every start.

    numba's own cache misses an edit to a callee in another file, and raises where it cannot write.
    """
    digest = hashlib.sha256()
    packages = _LAYERS[: _LAYERS.index(package) + 1] if package in _LAYERS else [_LAYERS[0], package]
    for path in sorted(path for each in packages for path in each.glob("*.py")):
        source = path.read_bytes()
        if b"scheduler.solver.kernel import" in source or path.name in ("kernel.py", "stage_compiler.py"):
            digest.update(source)
    for path in _SHARED if package in _LAYERS[2:] else ():
        digest.update(path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "swim-scheduler", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)
