"""Putting places in the order of falling worth, in a kernel. numba's own sort allocates.

A *key* holds a worth in single precision, inverted, above a place. So keys rise as worths fall.
"""

import numpy as np

from scheduler.jit.kernel import Ints, inlined, stage

_FEW = 24  # up to here insertion beats counting
_DIGITS = 256
_LEAST, _MOST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
SPARE = _DIGITS  # entries that `sort_keys` needs beyond one for each key


@inlined
def single(worth: float) -> np.float32:
    """A worth above 0 stays so, and finite."""
    return np.float32(min(max(worth, _LEAST), _MOST) if worth > 0.0 else 0.0)


@inlined
def key_of(worth: float, place: int) -> int:
    return (0x7FFFFFFF - np.int64(np.float32(single(worth)).view(np.int32))) << 32 | place  # type: ignore[return-value]


@inlined
def place_of(key: int) -> int:
    return key & 0xFFFFFFFF


@stage
def sort_keys(keys: Ints, spare: Ints) -> None:
    """Their places must rise at first, as they then do among equal worths."""
    if len(keys) <= _FEW:
        for end in range(1, len(keys)):
            key, place = keys[end], end
            while place > 0 and keys[np.uint64(place - 1)] > key:
                keys[np.uint64(place)] = keys[np.uint64(place - 1)]
                place -= 1
            keys[np.uint64(place)] = key
        return
    starts, unsorted, ordered = spare[:_DIGITS], keys[:], spare[_DIGITS : _DIGITS + len(keys)]
    # An even number of passes, so the last one ends in `keys`.
    for shift in range(32, 64, 8):
        for digit in range(_DIGITS):
            starts[digit] = 0
        for key in unsorted:
            starts[np.uint64(key >> shift & _DIGITS - 1)] += 1
        total = 0
        for digit in range(_DIGITS):
            starts[digit], total = total, total + starts[digit]
        for key in unsorted:
            digit_of_key = np.uint64(key >> shift & _DIGITS - 1)
            ordered[np.uint64(starts[digit_of_key])] = key
            starts[digit_of_key] += 1
        unsorted, ordered = ordered, unsorted
