"""Processor instructions that numba does not emit by itself. They can be called only from kernels.

A numba intrinsic is given the types of its arguments. It returns its signature and a function `generate`, which is
given the arguments' LLVM values and emits the code. None of these checks a position.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from scheduler.jit.kernel import inlined

# The doubles that `any_greater` compares at once. They fill one cache line.
LANES = 8
_CACHE_LINE_BYTES = 64
# An array's entries are aligned to a word of this many bytes.
_WORD_BYTES = 8
# The last three arguments of llvm.prefetch: for writing, into every level of the cache, and as data.
_PREFETCH_OPTIONS = (1, 3, 1)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, first: int) -> Any:
    """Emit the address of an entry. Argument `first` is a contiguous array, and the next is a flat position in it."""
    entries = context.make_array(signature.args[first])(context, builder, arguments[first]).data
    position = context.cast(builder, arguments[first + 1], signature.args[first + 1], numba.intp)
    return builder.gep(entries, [position])


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    """Start loading an entry of the flattened array into the cache. A position out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = _address(context, builder, signature, arguments, 0)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        size = context.get_abi_sizeof(context.get_data_type(array.dtype))
        # An entry can be a record that spans several cache lines. Its last byte stands for the last of them.
        for offset in (*range(0, size - _WORD_BYTES, _CACHE_LINE_BYTES), size - 1):
            line = cgutils.pointer_add(builder, entry, offset, cgutils.voidptr_t)
            builder.call(function, [line, *map(cgutils.int32_t, _PREFETCH_OPTIONS)])
        return context.get_dummy_value()

    return numba.void(array, position), generate


@inlined
def prefetch_row(array: NDArray[Any], row: int) -> None:
    """Prefetch the first, middle and last entries of a matrix's row, which covers a row of up to 128 bytes."""
    width = array.shape[1]
    prefetch(array, row * width)
    prefetch(array, row * width + width // 2)
    prefetch(array, row * width + width - 1)


@intrinsic  # type: ignore[untyped-decorator]
def any_greater(typing_context: Any, left: Any, left_first: Any, right: Any, right_first: Any) -> Any:
    """Whether left[left_first + i] > right[right_first + i] for any i < LANES, by one vector comparison.

    Both arrays hold doubles and are read as flat. Each must have LANES entries from its first position on.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector_pointer = ir.VectorType(ir.DoubleType(), LANES).as_pointer()

        def load_vector(first: int) -> Any:
            address = _address(context, builder, signature, arguments, first)
            return builder.load(builder.bitcast(address, vector_pointer), align=_WORD_BYTES)

        greater = builder.fcmp_ordered(">", load_vector(0), load_vector(2))
        return cgutils.is_true(builder, builder.bitcast(greater, ir.IntType(LANES)))

    return numba.boolean(left, left_first, right, right_first), generate


@intrinsic  # type: ignore[untyped-decorator]
def copy_bytes(typing_context: Any, target: Any, position: Any, origin: Any, size: Any) -> Any:
    """Copy the first `size` bytes of the contiguous array `origin`, of any type, to `position` in `target`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin_start = context.make_array(origin)(context, builder, arguments[2]).data
        target_start = _address(context, builder, signature, arguments, 0)
        target_bytes = builder.bitcast(target_start, cgutils.voidptr_t)
        origin_bytes = builder.bitcast(origin_start, cgutils.voidptr_t)
        cgutils.raw_memcpy(builder, target_bytes, origin_bytes, arguments[3], 1)
        return context.get_dummy_value()

    return numba.void(target, position, origin, numba.intp), generate
