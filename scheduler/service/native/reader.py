"""Parsing protobuf's wire format in a compiled kernel, which runs without the GIL and checks sizes before it stores.

On the wire a field is a *tag*, which holds its number and wire type, and then a payload. An integer is a *varint*:
seven bits to a byte, the lowest first, with the top bit set in all bytes but the last. A string, a message or a
*packed* list of numbers is *delimited*: its length comes first.

A `Schema` is made from a message's descriptor, so the parser knows no field by name. It has a *column* for each path of
fields, such as "report.usable.instances", which lists that field's values in the order of the wire:

- A singular field has no value, or the last one that came. Floats are decoded only in lists: a singular one reads as 0.
- A repeated message has a 1 for each element. A singular one has a single 1, even if it comes twice and so is merged.
- A string has its offset and length in the request.
- Inside a repeated message, a singular field has one value for each message. The lists of all those messages are laid
  end to end, and an extra column "PATH.length" says how long each list is.

A message that the schema declares *opaque* is not parsed, and counts as a string. A request is walked twice: first to
count each column's values, and then to store them, column after column, in one buffer of 64-bit words.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from scheduler.errors import LimitError
from scheduler.jit.kernel import Ids, Ints, Records, inlined, kernel
from scheduler.model import size_limits

Bytes = NDArray[np.uint8]

# The statuses of `read`.
STORED = 0
UNREADABLE = 1  # The bytes are not a well-formed message.
OVER_LIMIT = 2  # One column, or all of them together, has too many values.
BUFFER_TOO_SMALL = 3

WORD_BYTES = 8

# Protobuf's wire types. A *group* is an obsolete way to nest a message, which only a field unknown to us can use.
VARINT = 0
_FIXED64 = 1
DELIMITED = 2
_GROUP_START = 3
_GROUP_END = 4
_FIXED32 = 5
# The low bits of a tag are the wire type, and the others are the field's number.
WIRE_TYPE_BITS = 3
_WIRE_TYPE_MASK = 2**WIRE_TYPE_BITS - 1
_MAX_FIELD_NUMBER = 2**29 - 1

VARINT_BITS = 7  # of the value, in each byte
VARINT_CONTINUES = 0x80  # the bit that says that another byte follows
_VARINT_VALUE_MASK = 0x7F
MAX_VARINT_BYTES = 10
_MAX_TAG_BYTES = 5  # The longest varint of 32 bits. It limits both a tag and the length of a delimited payload.
# Groups that nest deeper are refused. Protobuf's own parser allows 100 levels of messages and groups together.
_MAX_GROUP_DEPTH = 96
# A string's value holds its length in this many low bits, and its offset in the request above them.
_LENGTH_BITS = 32
# The helpers of `_walk` return this in place of a position or a count, if the bytes are not well formed.
_MALFORMED = -1

_ALL_64_BITS = 2**64 - 1
_LOW_32_BITS = 2**32 - 1
# Each field type's wire type, and the bits of a value that are kept.
_ENCODINGS = {
    Field.TYPE_UINT64: (VARINT, _ALL_64_BITS),
    Field.TYPE_BOOL: (VARINT, _ALL_64_BITS),
    Field.TYPE_UINT32: (VARINT, _LOW_32_BITS),
    Field.TYPE_ENUM: (VARINT, _LOW_32_BITS),
    Field.TYPE_FLOAT: (_FIXED32, _ALL_64_BITS),
    Field.TYPE_DOUBLE: (_FIXED64, _ALL_64_BITS),
    Field.TYPE_STRING: (DELIMITED, _ALL_64_BITS),
    Field.TYPE_MESSAGE: (DELIMITED, _ALL_64_BITS),
}
# The first column stands for the request itself. No field has that column, so its number also means "none".
_ROOT = 0
_NO_COLUMN = 0

_COLUMN = np.dtype(
    [
        ("mask", np.uint64),  # the bits of a value that are kept
        ("wire_type", np.int8),
        ("repeated", np.bool_),
        ("is_message", np.bool_),
        ("parent", np.int16),  # the column of the message that has this field
        ("length_column", np.int16),  # the column "PATH.length", or _NO_COLUMN
        ("first_child", np.int16),  # The columns of a message's fields are consecutive.
        ("last_child", np.int16),
        ("limit", np.int32),  # the most values that the column may have
        # The remaining fields describe the last request.
        ("last", np.uint64),  # a singular field's value, which is known even if the request is too large to store
        ("start", np.int64),  # the word of the buffer at which the column's values begin
        ("count", np.int64),
        ("message_end", np.int64),  # for a message that is being read, where it ends in the request
    ],
    align=True,
)


class ReaderArrays(NamedTuple):
    """A reader as the kernels see it."""

    columns: Records  # _COLUMN
    children: NDArray[np.int16]  # (columns, field numbers) the column of each field of each message, or _NO_COLUMN
    open_groups: Ints  # a stack with the field numbers of the groups that have begun and not yet ended
    buffer: Ids  # the values of all the columns
    buffer_bytes: Bytes  # the same memory as `buffer`


class Schema:
    """The columns of one type of message. `paths` names them, and `columns` and `children` are as in `ReaderArrays`."""

    def __init__(self, descriptor: Any, limits: Mapping[str, int], opaque: Collection[str] = ()) -> None:
        """Lay out the columns by a breadth-first walk of the message's protobuf descriptor.

        `limits` has the most values that some paths may have. The others may have REPORT_LIST, the limit of any list.
        The messages at the paths in `opaque` are not parsed.
        """
        self.paths = [""]
        rows: list[dict[str, int]] = [{"is_message": True}]  # each column's fields of _COLUMN that are not 0
        column_of_field: dict[tuple[int, int], int] = {}  # by the message's column and the field's number

        def add_column(path: str, **row: int) -> int:
            self.paths.append(path)
            rows.append(row | {"limit": limits.get(path, size_limits.REPORT_LIST)})
            return len(rows) - 1

        # The loop appends each nested message that it finds, and so comes to that one later.
        messages = [(_ROOT, descriptor)]
        for parent, message in messages:
            rows[parent]["first_child"] = len(rows)
            for field in message.fields:
                path = f"{self.paths[parent]}.{field.name}".lstrip(".")
                wire_type, mask = _ENCODINGS[field.type]
                column = add_column(path, wire_type=wire_type, mask=mask, repeated=field.is_repeated, parent=parent)
                column_of_field[parent, field.number] = column
                if field.message_type and path not in opaque:
                    rows[column]["is_message"] = True
                    messages.append((column, field.message_type))
                elif field.is_repeated and rows[parent].get("repeated"):
                    rows[column]["length_column"] = add_column(f"{path}.length")
            rows[parent]["last_child"] = len(rows) - 1

        self.columns = np.zeros(len(rows), _COLUMN)
        for column, row in enumerate(rows):
            for name, value in row.items():
                self.columns[name][column] = value
        highest_number = max((number for _, number in column_of_field), default=0)
        self.children = np.full((len(rows), highest_number + 1), _NO_COLUMN, np.int16)
        for (parent, number), column in column_of_field.items():
            self.children[parent, number] = column


class Reader:
    """One thread's buffers for `read`, and access to the last request's values, which the next request overwrites."""

    def __init__(self, schema: Schema, buffer_words: int = 0) -> None:
        """Allocate a buffer of `buffer_words` words for the values.

        A reader without a buffer can still check a request, and give its singular fields.
        """
        self._schema = schema
        buffer = np.empty(buffer_words, np.uint64)
        open_groups = np.empty(_MAX_GROUP_DEPTH, np.int64)
        self.arrays = ReaderArrays(schema.columns.copy(), schema.children, open_groups, buffer, buffer.view(np.uint8))

    def check(self, request: bytes) -> None:
        """Raise DecodeError if the request is malformed, or LimitError if it has too many values.

        This lets a caller refuse a request before protobuf's own parser allocates memory for it.
        """
        status = read(self.arrays, as_array(request))
        if status == UNREADABLE:
            raise DecodeError
        if status == OVER_LIMIT:
            raise self.limit_error()

    def limit_error(self) -> LimitError:
        """After `read` has returned OVER_LIMIT, the error that names the first limit which the request exceeds."""
        columns = self.arrays.columns
        sizes = list(zip(self._schema.paths, columns["count"], columns["limit"], strict=True))
        # REQUEST_ENTRIES limits the values of all the columns together.
        sizes.append(("one request", columns["count"].sum(), size_limits.REQUEST_ENTRIES))
        path, count, limit = next((path, count, limit) for path, count, limit in sizes if count > limit)
        return LimitError(f"{count:,} entries in {path} exceed the limit of {limit:,}")

    def enlarged(self) -> "Reader":
        """After `read` has returned BUFFER_TOO_SMALL, a new reader whose buffer has room for that request."""
        return Reader(self._schema, int(self.arrays.columns["count"].sum()))

    def last(self, path: str) -> int:
        """The value of a singular integer field, or 0 if it is absent. A message that is present has the value 1."""
        return int(self._column(path)["last"])

    def content(self, path: str, request: bytes) -> bytes | None:
        """The bytes of a string or an opaque message in `request`, which was just read, or None if it is absent."""
        offset, length = divmod(self.last(path), 2**_LENGTH_BITS)
        # A payload always follows a tag, so its offset is never 0.
        return request[offset : offset + length] if offset else None

    def text(self, path: str, request: bytes) -> str:
        """A string field of `request`, which was just read, or "" if it is absent. Bad UTF-8 raises DecodeError.

        It serves to read the cell's name from a stream's or call's first request.
        """
        try:
            return (self.content(path, request) or b"").decode()
        except UnicodeDecodeError:
            raise DecodeError from None

    def values(self, path: str) -> NDArray[Any]:
        """A view of a column's stored values: float32 for a field of floats, and uint64 for any other.

        Python uses it to look at a report that the scheduling algorithm has refused.
        """
        column = self._column(path)
        values: NDArray[Any] = self.arrays.buffer[column["start"] :]
        if column["wire_type"] == _FIXED32:
            values = values.view(np.float32)
        return values[: column["count"]]

    def _column(self, path: str) -> Any:
        """The _COLUMN record of the field at `path`, with what the last request held for it."""
        return self.arrays.columns[self._schema.paths.index(path)]


def as_array(request: bytes) -> Bytes:
    """The bytes as a read-only array for the kernels, without a copy."""
    return np.frombuffer(request, np.uint8)


@kernel
def read(reader: ReaderArrays, request: Bytes) -> int:
    """Parse the request into the reader's columns. Returns STORED, or the status that says why the values were not.

    The first pass only counts, so that a request which is too large is refused before any of it is stored.
    """
    for pass_number in range(2):
        storing = pass_number == 1
        for column in reader.columns:
            column["count"] = 0
            column["last"] = 0
        if not _walk(reader, request, storing):
            return UNREADABLE
        status = _lay_out_columns(reader.columns, len(reader.buffer))
        if status != STORED:
            return status
    return STORED


@inlined
def _lay_out_columns(columns: Records, buffer_words: int) -> int:
    """Check the columns' counts against the limits, and set where each column starts in the buffer.

    Returns OVER_LIMIT, BUFFER_TOO_SMALL, or STORED if all the values fit.
    """
    entries = 0
    words = 0
    for column in columns:
        if column["count"] > column["limit"]:
            return OVER_LIMIT
        column["start"] = words
        if column["wire_type"] == _FIXED32:
            words += (column["count"] + 1) // 2  # Two floats share a word.
        else:
            words += column["count"]
        entries += column["count"]
    if entries > size_limits.REQUEST_ENTRIES:  # the most values that one request may have in all
        return OVER_LIMIT
    if words > buffer_words:
        return BUFFER_TOO_SMALL
    return STORED


@inlined
def _walk(reader: ReaderArrays, request: Bytes, storing: bool) -> bool:
    """Go through the request's fields, nested ones too, and count each value in its column. If `storing`, store it too.

    Returns whether the request is well formed. In place of recursion, a message's column notes where the message ends,
    and the walk returns to the column's parent there.
    """
    columns = reader.columns
    message = _ROOT  # the column of the message that is being read
    message_end = len(request)
    columns[_ROOT]["message_end"] = message_end
    group_depth = 0
    position = 0
    while position < message_end or message != _ROOT or group_depth > 0:
        if position == message_end and group_depth == 0:
            message = int(columns[message]["parent"])
            message_end = columns[message]["message_end"]
            continue

        tag, position = _read_varint(request, position, min(message_end, position + _MAX_TAG_BYTES))
        number = int(np.int64(tag)) >> WIRE_TYPE_BITS
        wire_type = int(np.int64(tag)) & _WIRE_TYPE_MASK
        if position == _MALFORMED or not 0 < number <= _MAX_FIELD_NUMBER:
            return False
        if wire_type == _GROUP_START or wire_type == _GROUP_END:  # noqa: SIM109 (numba would loop over a tuple)
            group_depth = _enter_or_leave_group(reader.open_groups, group_depth, number, wire_type)
            if group_depth == _MALFORMED:
                return False
            continue
        value, payload_start, position = _read_payload(request, position, message_end, wire_type)
        if payload_start == _MALFORMED or not 0 <= position <= message_end:
            return False

        # As in protobuf, a field is skipped if it is unknown, lies inside a group, or has the wrong wire type.
        if group_depth > 0 or number >= reader.children.shape[1]:
            continue
        field = int(reader.children[message, number])
        column = columns[field]
        is_packed = wire_type == DELIMITED and column["repeated"]
        if field == _NO_COLUMN or not (wire_type == column["wire_type"] or is_packed):
            continue

        is_list_of_numbers = column["repeated"] and column["wire_type"] != DELIMITED
        if is_list_of_numbers:
            if not _add_numbers(reader, column, request[payload_start:position], storing):
                return False
        elif column["is_message"]:
            _add_value(reader.buffer, column, np.uint64(1), storing)
            if column["repeated"]:
                _add_default_fields(reader, column, storing)
            # The walk goes on inside this message.
            message = field
            message_end = position
            column["message_end"] = message_end
            position = payload_start
        else:
            _add_value(reader.buffer, column, value & column["mask"], storing)
    return True


@inlined
def _enter_or_leave_group(open_groups: Ints, depth: int, number: int, wire_type: int) -> int:
    """Apply a group's start or end tag to the stack `open_groups`, of which `depth` entries are in use.

    Returns the new depth, or _MALFORMED if the groups nest too deeply or an end tag does not match the last start tag.
    """
    if wire_type == _GROUP_START and depth < len(open_groups):
        open_groups[depth] = number
        return depth + 1
    if wire_type == _GROUP_END and depth > 0 and open_groups[depth - 1] == number:
        return depth - 1
    return _MALFORMED


@inlined
def _read_payload(request: Bytes, position: int, message_end: int, wire_type: int) -> tuple[np.uint64, int, int]:
    """Read the payload that follows a tag at `position`. Returns its value, its start and its end.

    The value is the number for a varint, the offset and the length for a delimited payload, and 0 for one of fixed
    width, which is not decoded here: `_add_fixed_width` copies the floats of a list, and a singular float stays 0. The
    caller must check that neither the start nor the end is _MALFORMED, and that the end is in the message.
    """
    if wire_type == VARINT:
        value, end = _read_varint(request, position, message_end)
        return value, position, end
    if wire_type == DELIMITED:
        length, start = _read_varint(request, position, min(message_end, position + _MAX_TAG_BYTES))
        offset_and_length = np.uint64(start) << np.uint64(_LENGTH_BITS) | length
        return offset_and_length, start, start + int(np.int64(length))
    if wire_type == _FIXED32:
        return np.uint64(0), position, position + 4
    if wire_type == _FIXED64:
        return np.uint64(0), position, position + 8
    return np.uint64(0), position, _MALFORMED


@inlined
def _add_value(buffer: Ids, column: np.void, value: np.uint64, storing: bool) -> None:
    """Give a column one value. A repeated field appends it, and a singular field replaces any value that it has."""
    if column["repeated"] or column["count"] == 0:
        column["count"] += 1
    column["last"] = value
    if storing:
        buffer[column["start"] + column["count"] - 1] = value


@inlined
def _add_default_fields(reader: ReaderArrays, message: np.void, storing: bool) -> None:
    """For a new element of the repeated `message`, append a 0 to each singular field's column and each length column.

    Those columns thus have one value for each element, even if the field is absent. One that is present replaces the 0.
    """
    for child in reader.columns[message["first_child"] : message["last_child"] + 1]:
        if not child["repeated"]:
            if storing:
                reader.buffer[child["start"] + child["count"]] = 0
            child["count"] += 1


@inlined
def _add_numbers(reader: ReaderArrays, column: np.void, payload: Bytes, storing: bool) -> bool:
    """Append the numbers of one payload, packed or single, to a list's column. Returns whether they are well formed."""
    if column["wire_type"] != VARINT:
        added = _add_fixed_width(reader.buffer_bytes, column, payload, storing)
    elif storing:
        added = _store_varints(payload, column["mask"], reader.buffer[column["start"] + column["count"] :])
    else:
        added = _count_varints(payload)
    if added == _MALFORMED:
        return False
    column["count"] += added
    if storing and column["length_column"] != _NO_COLUMN:
        # The list belongs to the latest element of a repeated message, whose length is the last in that column.
        lengths = reader.columns[column["length_column"]]
        reader.buffer[lengths["start"] + lengths["count"] - 1] += np.uint64(added)
    return True


@inlined
def _add_fixed_width(buffer_bytes: Bytes, column: np.void, payload: Bytes, storing: bool) -> int:
    """The number of floats or doubles in the payload, or _MALFORMED.

    If `storing`, their bytes are also copied into the buffer, after the values that the column has so far.
    """
    width = 4 if column["wire_type"] == _FIXED32 else 8
    if len(payload) % width:
        return _MALFORMED
    if storing:
        target = buffer_bytes[WORD_BYTES * column["start"] + width * column["count"] :]
        for position in range(len(payload)):
            target[position] = payload[position]
    return len(payload) // width


@inlined
def _store_varints(payload: Bytes, mask: np.uint64, values: Ids) -> int:
    """Decode the payload's varints into `values`, keeping the bits in `mask`. Returns their number, or _MALFORMED."""
    count = 0
    position = 0
    while position < len(payload):
        value, position = _read_varint(payload, position, len(payload))
        if position == _MALFORMED:
            return _MALFORMED
        values[count] = value & mask
        count += 1
    return count


@inlined
def _count_varints(payload: Bytes) -> int:
    """The number of varints in the payload, found by counting their last bytes, or _MALFORMED if one is cut short."""
    if len(payload) and payload[len(payload) - 1] >= VARINT_CONTINUES:
        return _MALFORMED
    count = 0
    for position in range(len(payload)):
        # This runs for each byte of a report, and has no branch so that it can be vectorized.
        count += payload[position] < VARINT_CONTINUES
    return count


@inlined
def _read_varint(data: Bytes, position: int, end: int) -> tuple[np.uint64, int]:
    """Decode the varint at `position`. Returns its value and the position after it.

    That position is _MALFORMED if the varint does not finish before `end`, or is longer than protobuf allows.
    """
    end = min(end, position + MAX_VARINT_BYTES)
    value = np.uint64(0)
    shift = np.uint64(0)
    while position < end:
        byte = data[np.uint64(position)]  # An unsigned index spares numba's check for a negative one.
        value |= np.uint64(byte & _VARINT_VALUE_MASK) << shift
        position += 1
        if byte < VARINT_CONTINUES:
            return value, position
        shift += np.uint64(VARINT_BITS)
    return value, _MALFORMED
