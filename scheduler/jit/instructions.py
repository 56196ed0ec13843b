"""Processor instructions that numba does not emit by itself. They can be called only from kernels."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from scheduler.jit.kernel import inlined

LANES = 8


def _address(context: Any, builder: Any, signature: Any, arguments: Any, first: int) -> Any:
    """Of the entry that the arguments `first` and `first` + 1 name: a contiguous array, and a position in it."""
    entries = context.make_array(signature.args[first])(context, builder, arguments[first]).data
    return builder.gep(entries, [context.cast(builder, arguments[first + 1], signature.args[first + 1], numba.intp)])


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    """Start loading an entry of the flattened array. A position out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = _address(context, builder, signature, arguments, 0)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        size = context.get_abi_sizeof(context.get_data_type(array.dtype))
        for offset in (*range(0, size - 8, 64), size - 1):
            line = cgutils.pointer_add(builder, entry, offset, cgutils.voidptr_t)
            # For writing, into every level of the data cache.
            builder.call(function, [line, *map(cgutils.int32_t, (1, 3, 1))])
        return context.get_dummy_value()

    return numba.void(array, position), generate


@inlined
def prefetch_row(array: NDArray[Any], row: int) -> None:
    """The same for a row of a matrix: its first, middle and last entries, which is all of a row of up to 128 bytes."""
    width = array.shape[1]
    prefetch(array, row * width)
    prefetch(array, row * width + width // 2)
    prefetch(array, row * width + width - 1)


@intrinsic  # type: ignore[untyped-decorator]
def any_greater(typing_context: Any, left: Any, left_first: Any, right: Any, right_first: Any) -> Any:
    """Compare LANES doubles of two flattened arrays at once. Both must have that many from their first positions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), LANES).as_pointer()
        addresses = (_address(context, builder, signature, arguments, first) for first in (0, 2))
        greater = builder.fcmp_ordered(">", *(builder.load(builder.bitcast(each, kind), align=8) for each in addresses))
        return cgutils.is_true(builder, builder.bitcast(greater, ir.IntType(LANES)))

    return numba.boolean(left, left_first, right, right_first), generate


@intrinsic  # type: ignore[untyped-decorator]
def copy_bytes(typing_context: Any, target: Any, position: Any, origin: Any, size: Any) -> Any:
    """Copy the first bytes of a contiguous array of any type to a position in another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(origin)(context, builder, arguments[2]).data
        ends = (
            builder.bitcast(each, cgutils.voidptr_t)
            for each in (_address(context, builder, signature, arguments, 0), start)
        )
        cgutils.raw_memcpy(builder, *ends, arguments[3], 1)
        return context.get_dummy_value()

    return numba.void(target, position, origin, numba.intp), generate
