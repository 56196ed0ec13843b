"""How kernels are compiled, and the array types that they take."""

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


def _compile(function: Function, **options: bool) -> Function:
    return cast(Function, cached_njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options))
