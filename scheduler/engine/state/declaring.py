"""How an array of a cell is declared. Making, growing, carrying over, joining and leaving all follow from that."""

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

# The sizes that an array's first axis can have. One of SOURCES has a last row more, which a new source starts as.
SOURCES, GROUPS, TYPES = "sources", "groups", "types"
NAMED_GROUPS = "named_groups"  # as GROUPS, but a row outlasts a change of the group's link
NEW_SOURCE = -1
_CACHE_LINE = 64


@dataclass(frozen=True, eq=False)
class Array:
    dtype: Any
    shape: tuple[int | str, ...] = (1,)  # a name stands for one of the cell's sizes
    start: Any = None  # of each row: a value, or values by field. Zeros if None
    lasts: bool = True  # False if nothing in it outlives a slot

    def shape_in(self, sizes: Mapping[str, int]) -> list[int]:
        return [sizes[each] if isinstance(each, str) else each for each in self.shape]

    def make(self, sizes: Mapping[str, int], zeros: NDArray[np.uint8]) -> NDArray[Any]:
        array: NDArray[Any] = np.ndarray(self.shape_in(sizes), self.dtype, zeros)
        # Memory that is never touched costs nothing, so rows for sources are left to those who join.
        rows = array[NEW_SOURCE:] if self.shape[0] == SOURCES else array
        for field, value in self.start.items() if isinstance(self.start, dict) else ():
            rows[field] = value
        if self.start is not None and not isinstance(self.start, dict):
            rows[:] = self.start
        return array


def record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


@functools.cache
def _members(kind: type) -> dict[str, Any]:
    """Each field's Array, or else its type."""
    hints = typing.get_type_hints(kind, include_extras=True)
    return {name: getattr(hint, "__metadata__", (hint,))[0] for name, hint in hints.items()}


def _is_part(member: Any) -> bool:
    return isinstance(member, type) and any(
        isinstance(each, Array) or _is_part(each) for each in _members(member).values()
    )


def build(kind: Any, make: Callable[[Array], Any], **others: Any) -> Any:
    """A named tuple of declared arrays, and of parts that hold more. `others` gives what is not declared."""

    def made(name: str, member: Any) -> Any:
        if isinstance(member, Array):
            return make(member)
        return build(member, make, **others) if _is_part(member) else others[name]

    return kind(*(made(name, member) for name, member in _members(kind).items()))


def allocate(kind: Any, sizes: Mapping[str, int], **others: Any) -> Any:
    """Build it in one block, for which NumPy asks for huge pages, with each array at the start of a cache line."""
    starts, end = {}, 0
    for array, _ in _paths(kind):
        size = math.prod(array.shape_in(sizes)) * np.dtype(array.dtype).itemsize
        starts[array], end = end, end + size + -size % _CACHE_LINE
    block = np.zeros(end + _CACHE_LINE, np.uint8)
    block = block[-block.ctypes.data % _CACHE_LINE :]
    return build(kind, lambda array: array.make(sizes, block[starts[array] :]), **others)


@functools.cache
def _paths(kind: type) -> list[tuple[Array, tuple[int, ...]]]:
    paths: list[tuple[Array, tuple[int, ...]]] = []
    for place, member in enumerate(_members(kind).values()):
        if isinstance(member, Array):
            paths.append((member, (place,)))
        elif _is_part(member):
            paths += [(array, (place, *path)) for array, path in _paths(member)]
    return paths


def lasting(state: Any) -> Iterator[tuple[Array, NDArray[Any]]]:
    for declared, path in _paths(state.__class__):
        if declared.lasts:
            yield declared, functools.reduce(lambda part, place: part[place], path, state)


@intrinsic  # type: ignore[untyped-decorator]
def copy_source(typing_context: Any, state: Any, target: Any, origin: Any) -> Any:
    """In a kernel: copy one row to another in every lasting array of SOURCES. `origin` may be NEW_SOURCE."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for declared, path in _paths(state.instance_class):
            if declared.lasts and declared.shape[0] == SOURCES:
                kind = functools.reduce(lambda part, place: part[place], path, state)
                array = context.make_array(kind)(context, builder, builder.extract_value(values[0], list(path)))
                # Not from the strides, which are arbitrary for an array without columns.
                rows, *columns = cgutils.unpack_tuple(builder, array.shape)
                row_bytes = functools.reduce(builder.mul, columns, array.itemsize)
                wraps = cgutils.is_neg_int(builder, values[2])
                to, source = (
                    cgutils.pointer_add(builder, array.data, builder.mul(row, row_bytes), cgutils.voidptr_t)
                    for row in (values[1], builder.select(wraps, builder.add(rows, values[2]), values[2]))
                )
                cgutils.raw_memmove(builder, to, source, row_bytes, 1)
        return context.get_dummy_value()

    return numba.void(state, numba.intp, numba.intp), generate


NONE = -1
LONG_AGO = -(2**62)
