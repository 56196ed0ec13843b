"""Writing a response that holds an assignment, in a kernel, with the bytes that protobuf would write."""

from typing import Any

import numpy as np

from scheduler import limits
from scheduler.service.native.reader import DELIMITED, LONGEST_VARINT, VARINT, Bytes
from scheduler.solver.kernel import Ids, Ints, inlined, kernel

# A grant is an id, a channel type of one byte and an instance of three; the rest is room for tags and lengths.
LONGEST_RESPONSE = (LONGEST_VARINT + 4) * limits.INSTANCES + 100


def tags_of(response: Any) -> Ints:
    """From a response's descriptor: the tags of an assignment's three lists, of its slot, and of itself."""
    assignment = response.fields_by_name["assignment"]
    fields = assignment.message_type.fields_by_name
    lists = [8 * fields[name].number + DELIMITED for name in ("source_ids", "channel_types", "instances")]
    return np.array([*lists, 8 * fields["slot"].number + VARINT, 8 * assignment.number + DELIMITED])


@kernel
def write_response(tags: Ints, slot: np.uint64, grants: Ids, count: int, buffer: Bytes) -> int:
    """`grants` has `count` columns in use. Fills the end of `buffer` backwards, so that each length is known in time.

    Returns where the bytes start.
    """
    first = len(buffer)
    for row in range(2, -1 if count else 2, -1):
        stop = first
        for place in range(count - 1, -1, -1):
            first = _put_varint(buffer, first, grants[row, place])
        first = _put_field(buffer, first, tags[row], np.uint64(stop - first))
    if slot:
        first = _put_field(buffer, first, tags[3], slot)
    return _put_field(buffer, first, tags[4], np.uint64(len(buffer) - first))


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
