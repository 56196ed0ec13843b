"""The decorators that compile functions with numba, and the array types that those functions take.

A *kernel* is compiled to machine code and cached on disk. It runs without the interpreter's lock, and a division by
zero in it gives inf or NaN, as in NumPy. A *stage* is a part of a kernel, and is compiled into the kernels that call
it. Called from Python, a stage runs as the plain function that it is.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from scheduler.jit.kernel_cache import cached_njit
from scheduler.jit.stage_compiler import StageCompiler

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Ids = NDArray[np.uint64]
Records = NDArray[np.void]

Function = TypeVar("Function", bound=Callable[..., Any])

_STAGE_OPTIONS: dict[str, object] = {
    "_nrt": False,  # numba's runtime, which allocates arrays and counts references to them
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": StageCompiler,
}


def kernel(function: Function) -> Function:
    """Compile a kernel that works only in its caller's arrays.

    It cannot allocate. That spares it numba's reference counting, which would cost more than most kernels' own work.
    """
    return _compile(function, _nrt=False)


def called_kernel(function: Function) -> Function:
    """Compile a kernel that is only ever called by its address, through `calls.call_at`, and never from Python."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def stage(function: Function) -> Function:
    """Make a function a stage. It gets no wrapper for Python and no cache file, which halves its compile time."""
    return compiles_as(function)(function)


def inlined(function: Function) -> Function:
    """Make a function a stage that is always inlined, because a call would cost more than its work."""
    return compiles_as(function, forceinline=True)(function)


def summing(function: Function) -> Function:
    """Make a function an inlined stage whose sums may be reordered, so that several terms are added at once."""
    return compiles_as(function, forceinline=True, fastmath={"reassoc"})(function)


def allocating_kernel(function: Function) -> Function:
    """Compile a kernel that may allocate arrays."""
    return _compile(function, _nrt=True)


def compiles_as(function: Callable[..., Any], **options: object) -> Callable[[Function], Function]:
    """A decorator: where a kernel calls the plain Python `function`, compile the decorated function in its place.

    `options` are numba's, and override those of a stage.
    """

    def register(compiled: Function) -> Function:
        overload(function, jit_options=_STAGE_OPTIONS | options, strict=False)(lambda *_: compiled)
        return compiled

    return register


def specialize(function: Function, *examples: Any) -> Function:
    """The kernel compiled for the types of `examples`, without the type dispatch that costs microseconds a call.

    The caller must pass exactly these types: nothing checks them.
    """
    argument_types = tuple(numba.typeof(example) for example in examples)
    return cast(Function, cast(Any, function).compile(argument_types))


def _compile(function: Function, **options: bool) -> Function:
    return cast(Function, cached_njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options))
