"""Serializing a response that holds an assignment, in a compiled kernel, to the same bytes that protobuf would write.

In protobuf's wire format a field is a *tag*, which holds its number and wire type, and then a value. An integer is a
*varint*: seven bits to a byte, the lowest first, with the top bit set in all bytes but the last. A list or a message is
preceded by its length. The buffer is filled backwards from its end, so that each length is known when it is written.

An *assignment* is one slot's grants. A grant names a source, a *channel type* (a set of equal channels) and an
*instance* (one of them). A base station that chooses its own grants can also ask for *candidates*, which are the best
sources, each with a *worth*, or score, for each channel type.
"""

from typing import Any

import numpy as np

from scheduler.jit.instructions import copy_bytes
from scheduler.jit.kernel import Ids, Ints, Singles, inlined, kernel
from scheduler.model import size_limits
from scheduler.service.native.reader import (
    DELIMITED,
    MAX_VARINT_BYTES,
    VARINT,
    VARINT_BITS,
    VARINT_CONTINUES,
    WIRE_TYPE_BITS,
    Bytes,
)

_FLOAT_BYTES = 4
# A grant is a source id, a channel type of one byte, and an instance of up to three bytes.
_MAX_GRANT_BYTES = MAX_VARINT_BYTES + 1 + 3
# A candidate is a source id, and a worth for each channel type.
_MAX_CANDIDATE_BYTES = MAX_VARINT_BYTES + _FLOAT_BYTES * size_limits.CHANNEL_TYPES
# This is ample for the tags, the lengths and the two single numbers.
_MAX_OVERHEAD_BYTES = 200
MAX_RESPONSE_BYTES = (
    _MAX_GRANT_BYTES * size_limits.INSTANCES + _MAX_CANDIDATE_BYTES * size_limits.CANDIDATES + _MAX_OVERHEAD_BYTES
)

_LIST_FIELDS = ("source_ids", "channel_types", "instances", "candidate_source_ids", "worths")
_NUMBER_FIELDS = ("slot", "worths_per_candidate")
# Positions in the array of `response_tags`. The first ones are the tags of the lists that describe the grants.
_GRANT_LISTS = 3
_CANDIDATES_TAG = 3
_WORTHS_TAG = 4
_SLOT_TAG = 5
_WORTHS_PER_CANDIDATE_TAG = 6
_ASSIGNMENT_TAG = 7


def response_tags(response: Any) -> Ints:
    """The tags that `write_response` needs, from the protobuf descriptor of a response message.

    They are those of the assignment's _LIST_FIELDS, then of its _NUMBER_FIELDS, and last that of the assignment itself.
    """

    def tag(field: Any, wire_type: int) -> int:
        return int(field.number) << WIRE_TYPE_BITS | wire_type

    assignment = response.fields_by_name["assignment"]
    fields = assignment.message_type.fields_by_name
    list_tags = [tag(fields[name], DELIMITED) for name in _LIST_FIELDS]
    number_tags = [tag(fields[name], VARINT) for name in _NUMBER_FIELDS]
    return np.array([*list_tags, *number_tags, tag(assignment, DELIMITED)])


@kernel
def write_response(
    tags: Ints,
    slot: np.uint64,
    grants: Ids,
    grant_count: int,
    candidates: Ids,
    worths: Singles,
    worths_per_candidate: int,
    buffer: Bytes,
) -> int:
    """Serialize a response with one assignment into the end of `buffer`. Returns the position where it starts.

    `grants` has a row each of source ids, channel types and instances, of which the first `grant_count` columns are
    used. `candidates` are the ids of the sources that are most worth a grant. `worths` has a row for each of them, with
    the value of a grant on each channel type. `worths_per_candidate` is 0 if the cell lists no candidates.

    The fields are written from the last to the first. As in protobuf, a zero or an empty list is left out.
    """
    start = len(buffer)
    if worths_per_candidate:
        start = _prepend_field(buffer, start, tags[_WORTHS_PER_CANDIDATE_TAG], np.uint64(worths_per_candidate))
    if worths_per_candidate and len(candidates):
        worths_bytes = _FLOAT_BYTES * worths_per_candidate * len(candidates)
        start -= worths_bytes
        copy_bytes(buffer, start, worths, worths_bytes)  # On the wire, a list of floats is just their bytes.
        start = _prepend_field(buffer, start, tags[_WORTHS_TAG], np.uint64(worths_bytes))
        start = _prepend_list(buffer, start, tags[_CANDIDATES_TAG], candidates)
    if grant_count:
        for row in range(_GRANT_LISTS - 1, -1, -1):
            start = _prepend_list(buffer, start, tags[row], grants[row][:grant_count])
    if slot:
        start = _prepend_field(buffer, start, tags[_SLOT_TAG], slot)
    return _prepend_field(buffer, start, tags[_ASSIGNMENT_TAG], np.uint64(len(buffer) - start))


@inlined
def _prepend_list(buffer: Bytes, end: int, tag: int, values: Ids) -> int:
    """Write a packed list (tag, length in bytes, varints) so that it ends at `end`. Returns where it starts."""
    start = end
    for position in range(len(values) - 1, -1, -1):
        start = _prepend_varint(buffer, start, values[position])
    return _prepend_field(buffer, start, tag, np.uint64(end - start))


@inlined
def _prepend_field(buffer: Bytes, end: int, tag: int, value: np.uint64) -> int:
    """Write a tag and then a varint, which is a number or a length, so that they end at `end`. Returns their start."""
    value_start = _prepend_varint(buffer, end, value)
    return _prepend_varint(buffer, value_start, np.uint64(tag))


@inlined
def _prepend_varint(buffer: Bytes, end: int, value: np.uint64) -> int:
    """Write the value as a varint that ends at `end`. Returns where it starts."""
    # The lowest bits come first, so the varint's length must be found before it can be written.
    start = end - 1
    higher_bits = value >> np.uint64(VARINT_BITS)
    while higher_bits:
        start -= 1
        higher_bits >>= np.uint64(VARINT_BITS)
    # An unsigned index spares numba's check for a negative one.
    position = start
    while value >= VARINT_CONTINUES:
        buffer[np.uint64(position)] = value | np.uint64(VARINT_CONTINUES)
        position += 1
        value >>= np.uint64(VARINT_BITS)
    buffer[np.uint64(position)] = value
    return start
