"""Checking a caller's arguments. Each function raises an InputError that names the argument by its `name`."""

import numpy as np
from numpy.typing import ArrayLike

from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints

# Beyond this a float no longer holds every whole number.
_LARGEST_WHOLE = 2**53


def numbers(name: str, values: ArrayLike, length: int | None = None, each: str = "") -> Floats:
    """A copy of `values` as finite floats. With `length` it must be a vector, and `each` says what an entry is for."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("got complex ones")
        array = np.array(values, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: expected a rectangular array of real numbers; {error}") from None
    if length is not None and array.shape != (length,):
        raise InputError(f"{name}: expected shape ({length},), one for each {each}; got {array.shape}")
    require(name, array, np.isfinite(array), "a finite number")
    return array


def whole_numbers(name: str, values: ArrayLike, length: int, each: str, below: int | Ints = _LARGEST_WHOLE) -> Ints:
    """`values` as a vector of `length` whole numbers, each at least 0 and less than `below` or its entry of `below`."""
    array = numbers(name, values, length, each)
    require(name, array, (array >= 0) & (array == np.floor(array)), "a whole number, 0 or more")
    if (array >= below).any():
        limit = np.broadcast_to(below, length)[np.argmax(array >= below)]
        require(name, array, array < below, f"less than {limit}")
    return array.astype(np.int64)


def whole_number(name: str, value: int, least: int) -> int:
    """`value` as an int of at least `least`. A bool or a float is refused."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name}: expected a whole number, {least} or more; got {value!r}")
    return int(value)


def require_type(name: str, value: object, expected: type) -> None:
    if not isinstance(value, expected):
        raise InputError(f"{name}: expected a scheduler.mdp.{expected.__name__}; got {value!r:.80}")


def require(name: str, array: Floats, valid: ArrayLike, expected: str) -> None:
    """Raise for the first entry of `array` where the mask `valid` is false, saying what was `expected` there."""
    if not np.all(valid):
        place = np.unravel_index(np.argmin(valid), array.shape)
        where = f"[{', '.join(map(str, place))}]" if place else ""
        raise InputError(f"{name}{where}: expected {expected}; got {array[place]:.12g}")
