"""Sorting positions by falling score inside a kernel, where numba's own sort cannot be used because it allocates.

A *key* is one int64 that holds a score and a *place*, the position of whatever has that score. The high half is the
score's bits in single precision, inverted, and the low half is the place. Floats of 0 or more are ordered as their bits
are, so rising keys mean falling scores, and rising places among equal scores.
"""

import numpy as np

from scheduler.jit.kernel import Ints, inlined, stage

# Up to this many keys, insertion sort is faster than radix sort.
_MAX_KEYS_FOR_INSERTION = 24
_PLACE_BITS = 32
_PLACE_MASK = 0xFFFFFFFF
_KEY_BITS = 64
# The bits of a float32 without its sign. Subtracting a score's bits from this inverts them.
_SCORE_MASK = 0x7FFFFFFF
# The radix sort takes the score a byte at a time.
_DIGIT_BITS = 8
_DIGIT_VALUES = 1 << _DIGIT_BITS
_DIGIT_MASK = _DIGIT_VALUES - 1
# The scratch entries that `sort_keys` needs beyond one for each key.
SORT_EXTRA_ENTRIES = _DIGIT_VALUES
_SMALLEST_SINGLE = float(np.finfo(np.float32).tiny)
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


@inlined
def single(score: float) -> np.float32:
    """The score in single precision. A score above 0 stays above 0 and finite, and any other becomes 0."""
    return np.float32(min(max(score, _SMALLEST_SINGLE), _LARGEST_SINGLE) if score > 0.0 else 0.0)


@inlined
def key_of(score: float, place: int) -> int:
    """Pack a score and a place into a key."""
    score_bits = np.int64(np.float32(single(score)).view(np.int32))
    return (_SCORE_MASK - score_bits) << _PLACE_BITS | place  # type: ignore[return-value]


@inlined
def place_of(key: int) -> int:
    """The place that was packed into a key."""
    return key & _PLACE_MASK


@stage
def sort_keys(keys: Ints, spare: Ints) -> None:
    """Sort `keys` in place, so that their scores fall. `spare` is scratch of len(keys) + SORT_EXTRA_ENTRIES entries.

    The keys must come in the order of rising places, since the radix sort only keeps that order among equal scores.
    """
    if len(keys) <= _MAX_KEYS_FOR_INSERTION:
        _insertion_sort(keys)
    else:
        _radix_sort(keys, spare)


@inlined
def _insertion_sort(keys: Ints) -> None:
    for end in range(1, len(keys)):
        key = keys[end]
        position = end
        # An unsigned position spares each access the test for a negative one.
        while position > 0 and keys[np.uint64(position - 1)] > key:
            keys[np.uint64(position)] = keys[np.uint64(position - 1)]
            position -= 1
        keys[np.uint64(position)] = key


@inlined
def _radix_sort(keys: Ints, spare: Ints) -> None:
    """A stable sort on the keys' high halves, by one counting sort for each byte, the least significant first."""
    starts = spare[:_DIGIT_VALUES]
    # The passes copy back and forth between these two. Their number is even, so the last one ends in `keys`.
    unsorted = keys[:]
    ordered = spare[_DIGIT_VALUES : _DIGIT_VALUES + len(keys)]
    for shift in range(_PLACE_BITS, _KEY_BITS, _DIGIT_BITS):
        for digit in range(_DIGIT_VALUES):
            starts[digit] = 0
        for key in unsorted:
            starts[np.uint64((key >> shift) & _DIGIT_MASK)] += 1
        # Each digit's count becomes the position of its first key.
        total = 0
        for digit in range(_DIGIT_VALUES):
            count = starts[digit]
            starts[digit] = total
            total += count
        for key in unsorted:
            digit_of_key = np.uint64((key >> shift) & _DIGIT_MASK)
            ordered[np.uint64(starts[digit_of_key])] = key
            starts[digit_of_key] += 1
        unsorted, ordered = ordered, unsorted
