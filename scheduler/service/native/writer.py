"""Writing a response that holds an assignment, in a kernel, with the bytes that protobuf would write."""

from typing import Any

import numpy as np

from scheduler.jit.instructions import copy_bytes
from scheduler.jit.kernel import Ids, Ints, Singles, inlined, kernel
from scheduler.model import size_limits
from scheduler.service.native.reader import DELIMITED, LONGEST_VARINT, VARINT, Bytes

# A grant is an id, a channel type of one byte and an instance of three; the rest is room for tags and lengths.
LONGEST_RESPONSE = (
    (LONGEST_VARINT + 4) * size_limits.INSTANCES
    + (LONGEST_VARINT + 4 * size_limits.CHANNEL_TYPES) * size_limits.CANDIDATES
    + 200
)
_LISTS = ("source_ids", "channel_types", "instances", "candidate_source_ids", "worths")
_CANDIDATES, _WORTHS, _SLOT, _ROW_LENGTH, _ASSIGNMENT = range(3, 8)


def tags_of(response: Any) -> Ints:
    """From a response's descriptor: the tags of an assignment's lists, of its numbers, and of itself."""
    assignment = response.fields_by_name["assignment"]
    fields = assignment.message_type.fields_by_name
    lists = [8 * fields[name].number + DELIMITED for name in _LISTS]
    numbers = [8 * fields[name].number + VARINT for name in ("slot", "worths_per_candidate")]
    return np.array([*lists, *numbers, 8 * assignment.number + DELIMITED])


@kernel
def write_response(
    tags: Ints, slot: np.uint64, grants: Ids, count: int, candidates: Ids, worths: Singles, row: int, buffer: Bytes
) -> int:
    """`grants` has `count` columns in use, and `worths` rows of length `row`, which is 0 if the cell lists nobody.

    Fills the end of `buffer` backwards, so that each length is known in time. Returns where the bytes start.
    """
    first = len(buffer)
    if row:
        first = _put_field(buffer, first, tags[_ROW_LENGTH], np.uint64(row))
    if row and len(candidates):
        size = 4 * row * len(candidates)
        first -= size
        copy_bytes(buffer, first, worths, size)
        first = _put_field(buffer, first, tags[_WORTHS], np.uint64(size))
        first = _put_list(buffer, first, tags[_CANDIDATES], candidates)
    for field in range(2, -1 if count else 2, -1):
        first = _put_list(buffer, first, tags[field], grants[field][:count])
    if slot:
        first = _put_field(buffer, first, tags[_SLOT], slot)
    return _put_field(buffer, first, tags[_ASSIGNMENT], np.uint64(len(buffer) - first))


@inlined
def _put_list(buffer: Bytes, stop: int, tag: int, values: Ids) -> int:
    first = stop
    for place in range(len(values) - 1, -1, -1):
        first = _put_varint(buffer, first, values[place])
    return _put_field(buffer, first, tag, np.uint64(stop - first))


@inlined
def _put_field(buffer: Bytes, stop: int, tag: int, value: np.uint64) -> int:
    return _put_varint(buffer, _put_varint(buffer, stop, value), np.uint64(tag))


@inlined
def _put_varint(buffer: Bytes, stop: int, value: np.uint64) -> int:
    """Write the value so that it ends at `stop`. Returns where it starts."""
    first, rest = stop - 1, value >> np.uint64(7)
    while rest:
        first, rest = first - 1, rest >> np.uint64(7)
    place = first
    while value >= 0x80:
        buffer[np.uint64(place)] = value | np.uint64(0x80)
        place, value = place + 1, value >> np.uint64(7)
    buffer[np.uint64(place)] = value
    return first
