"""How an array of a cell is declared, and the operations that follow from the declarations alone.

A *part* is a named tuple whose fields are annotated with an `Array`, or are parts themselves. From those annotations
this module allocates a part, lists its arrays and copies a source's rows. So a new array needs no other code to be
grown, carried over to a changed cell, or kept in step as sources join and leave.

A *cell* is the sources and channels of one base station, and its state is one part. A *group* is sources that share
their settings and link. A *kernel* is a function that numba compiles.
"""

import functools
import math
import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

# Names for the length of an array's axis. layout.py gives each name its number.
SOURCES = "sources"  # A row for each source, spare rows, and the row NEW_SOURCE.
GROUPS = "groups"  # A row for each group. An update that changes the group's link resets the row.
NAMED_GROUPS = "named_groups"  # A row for each group. The row outlasts every update that keeps the group's name.
TYPES = "types"  # A row for each channel type.

# The last row of an array of SOURCES holds the values that a new source starts with.
NEW_SOURCE = -1
# This value stands for no row, no pool entry and no other position.
NONE = -1
# This time stands for "never". It is before every slot, and a difference from it still fits in 64 bits.
LONG_AGO = -(2**62)

_CACHE_LINE_BYTES = 64


@dataclass(frozen=True, eq=False)
class Array:
    """The declaration of one array. Declarations compare by identity, so each can be the key of its own array."""

    dtype: Any
    shape: tuple[int | str, ...] = (1,)  # A string is the name of one of the cell's sizes.
    start: Any = None  # What each row starts as: a value, a dict of values by field, or None for zeros.
    lasts: bool = True  # False if a copy of the state can do without the contents, since they are rebuilt.

    def shape_in(self, sizes: Mapping[str, int]) -> list[int]:
        """The shape, with each name replaced by its number in `sizes`."""
        return [sizes[axis] if isinstance(axis, str) else axis for axis in self.shape]

    def make(self, sizes: Mapping[str, int], zeros: NDArray[np.uint8]) -> NDArray[Any]:
        """Make the array in the zeroed memory `zeros`, and give it its starting values.

        `sizes` gives the length of each named axis. An array of SOURCES gets the values only in its row NEW_SOURCE.
        """
        array: NDArray[Any] = np.ndarray(self.shape_in(sizes), self.dtype, zeros)
        # Memory that is never touched costs nothing, so a source's row is filled only when the source joins.
        rows = array[NEW_SOURCE:] if self.shape[0] == SOURCES else array
        if isinstance(self.start, dict):
            for field, value in self.start.items():
                rows[field] = value
        elif self.start is not None:
            rows[:] = self.start
        return array


def record(**fields: Any) -> np.dtype[np.void]:
    """A structured dtype with these fields, in this order, aligned as in a C struct.

    The parts declare their records with it, so that kernels and Python read the same fields by name.
    """
    return np.dtype(list(fields.items()), align=True)


@functools.cache
def _members(kind: type) -> dict[str, Any]:
    """For each field of a named tuple, its `Array` if it is annotated with one, and otherwise its type."""
    members = {}
    for name, hint in typing.get_type_hints(kind, include_extras=True).items():
        members[name] = hint.__metadata__[0] if hasattr(hint, "__metadata__") else hint
    return members


def _is_part(member: Any) -> bool:
    """Whether `member` is a class that holds a declared array, at any depth."""
    if not isinstance(member, type):
        return False
    return any(isinstance(each, Array) or _is_part(each) for each in _members(member).values())


@functools.cache
def _paths(kind: type) -> list[tuple[Array, tuple[int, ...]]]:
    """Each declaration in the part `kind`, at any depth, with the tuple indices that lead to its array."""
    paths: list[tuple[Array, tuple[int, ...]]] = []
    for place, member in enumerate(_members(kind).values()):
        if isinstance(member, Array):
            paths.append((member, (place,)))
        elif _is_part(member):
            paths += [(array, (place, *path)) for array, path in _paths(member)]
    return paths


def _follow(part: Any, path: tuple[int, ...]) -> Any:
    """The member of the nested tuples `part` that the indices in `path` lead to."""
    for place in path:
        part = part[place]
    return part


def build(kind: Any, make: Callable[[Array], Any], **others: Any) -> Any:
    """An instance of the part `kind`, with `make(declaration)` for each array at any depth.

    It serves both to allocate a state and to copy one. `others` gives, by name, the value of each field that is neither
    a declared array nor a part.
    """
    values = []
    for name, member in _members(kind).items():
        if isinstance(member, Array):
            values.append(make(member))
        elif _is_part(member):
            values.append(build(member, make, **others))
        else:
            values.append(others[name])
    return kind(*values)


def allocate(kind: Any, sizes: Mapping[str, int], **others: Any) -> Any:
    """A new instance of the part `kind`, with its starting values. `others` is as for `build`.

    `sizes` gives the length of each named axis. All arrays lie in one block of memory, since NumPy asks for huge pages
    for a large block. Each array starts on a cache line.
    """
    starts = {}
    end = 0
    for array, _ in _paths(kind):
        size = math.prod(array.shape_in(sizes)) * np.dtype(array.dtype).itemsize
        starts[array] = end
        end += size + _bytes_to_cache_line(size)
    block = np.zeros(end + _CACHE_LINE_BYTES, np.uint8)
    block = block[_bytes_to_cache_line(block.ctypes.data) :]
    return build(kind, lambda array: array.make(sizes, block[starts[array] :]), **others)


def _bytes_to_cache_line(offset: int) -> int:
    """The padding that brings `offset` to the start of a cache line."""
    return -offset % _CACHE_LINE_BYTES


def lasting(state: Any) -> Iterator[tuple[Array, NDArray[Any]]]:
    """Yield (declaration, array) for each array of the part `state` whose contents must be kept.

    These are the arrays to copy when a cell grows or its definition changes. Their order is the same in every state.
    """
    for declared, path in _paths(state.__class__):
        if declared.lasts:
            yield declared, _follow(state, path)


@intrinsic  # type: ignore[untyped-decorator]
def copy_source(typing_context: Any, state: Any, target: Any, origin: Any) -> Any:
    """Copy the row `origin` to the row `target` in every lasting array of SOURCES. `origin` may be NEW_SOURCE.

    A source that joins starts as a copy of NEW_SOURCE, and the last source is copied into the row of one that leaves.

    Only kernels can call this, as `copy_source(state, target, origin)`. A kernel cannot loop over arrays of different
    types, so the loop runs at compile time and emits one memmove for each array.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state_value, target_row, origin_row = values
        for declared, path in _paths(state.instance_class):
            if declared.lasts and declared.shape[0] == SOURCES:
                array_value = builder.extract_value(state_value, list(path))
                array = context.make_array(_follow(state, path))(context, builder, array_value)
                _emit_row_copy(builder, array, target_row, origin_row)
        return context.get_dummy_value()

    return numba.void(state, numba.intp, numba.intp), generate


def _emit_row_copy(builder: Any, array: Any, target_row: Any, origin_row: Any) -> None:
    """Emit the LLVM code for `array[target_row] = array[origin_row]`. A negative `origin_row` counts from the end."""
    rows, *columns = cgutils.unpack_tuple(builder, array.shape)
    # The strides cannot give a row's size, because they are arbitrary for an array without columns.
    row_bytes = functools.reduce(builder.mul, columns, array.itemsize)
    is_from_end = cgutils.is_neg_int(builder, origin_row)
    origin_row = builder.select(is_from_end, builder.add(rows, origin_row), origin_row)
    target = cgutils.pointer_add(builder, array.data, builder.mul(target_row, row_bytes), cgutils.voidptr_t)
    origin = cgutils.pointer_add(builder, array.data, builder.mul(origin_row, row_bytes), cgutils.voidptr_t)
    cgutils.raw_memmove(builder, target, origin, row_bytes, 1)
