"""Reading protobuf's wire format in a kernel: without the interpreter, and counting before anything is stored.

A `Reader` is made from a message's descriptor, so it knows no field by name. It has a *column* for each path of
fields, such as "report.usable.instances", which lists that field's values in the order of the wire:

- a singular field has none or one, the last that came;
- a message has a 1 for each time that it is there, and a string has its place in the request;
- inside a repeated message, a singular field has one value for each message. The lists of all the messages are laid
  end to end, and the column "PATH.length" says how long each one is.

A message that is *opaque* counts as a string. A request is walked twice: to count each column's values, and then to
store them, column after column, in one buffer.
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

READ, UNREADABLE, TOO_MANY, NO_BUFFER = range(4)

# Protobuf's wire types.
VARINT, _FIXED64, DELIMITED, _GROUP, _GROUP_END, _FIXED32 = range(6)
LONGEST_VARINT = 10
_LONGEST_TAG = 5  # and the longest length
_DEEPEST_GROUP = 96
_ALL, _LOW = 2**64 - 1, 2**32 - 1
# Each field type's wire type, and the bits of a value that count.
_ENCODINGS = {
    Field.TYPE_UINT64: (VARINT, _ALL),
    Field.TYPE_BOOL: (VARINT, _ALL),
    Field.TYPE_UINT32: (VARINT, _LOW),
    Field.TYPE_ENUM: (VARINT, _LOW),
    Field.TYPE_FLOAT: (_FIXED32, _ALL),
    Field.TYPE_DOUBLE: (_FIXED64, _ALL),
    Field.TYPE_STRING: (DELIMITED, _ALL),
    Field.TYPE_MESSAGE: (DELIMITED, _ALL),
}
_NO_COLUMN = 0  # the request itself, which is no message's field

_COLUMN = np.dtype(
    [
        ("mask", np.uint64),
        ("wire_type", np.int8),
        ("repeated", np.bool_),
        ("is_message", np.bool_),
        ("parent", np.int16),
        ("lengths", np.int16),  # its column "PATH.length", if it has one
        ("first_child", np.int16),  # a message's columns stand together
        ("last_child", np.int16),
        ("limit", np.int32),
        # These describe the last request.
        ("last", np.uint64),  # a singular field's value, known even if the request is too large to store
        ("start", np.int64),  # in the buffer
        ("count", np.int64),
        ("stop", np.int64),  # where a message that is being read ends
    ],
    align=True,
)


class Parts(NamedTuple):
    """A reader, as kernels see it."""

    columns: Records
    children: NDArray[np.int16]  # (columns, field numbers) the column of each field of each message
    open_groups: Ints  # field numbers; groups are an old encoding that only an unknown field can have
    buffer: Ids
    buffer_bytes: Bytes  # the same memory


class Schema:
    """The columns of one type of message. `most` limits some paths' values; REPORT_LIST limits the others."""

    def __init__(self, descriptor: Any, most: Mapping[str, int], opaque: Collection[str] = ()) -> None:
        self.paths = [""]
        rows: list[dict[str, int]] = [{"is_message": True}]
        numbered: dict[tuple[int, int], int] = {}
        messages = [(0, descriptor)]

        def add(path: str, **row: int) -> int:
            self.paths.append(path)
            rows.append(row | {"limit": most.get(path, size_limits.REPORT_LIST)})
            return len(rows) - 1

        for parent, message in messages:
            rows[parent]["first_child"] = len(rows)
            for field in message.fields:
                path, (wire_type, mask) = f"{self.paths[parent]}.{field.name}".lstrip("."), _ENCODINGS[field.type]
                column = add(path, wire_type=wire_type, mask=mask, repeated=field.is_repeated, parent=parent)
                numbered[parent, field.number] = column
                if field.message_type and path not in opaque:
                    rows[column]["is_message"] = True
                    messages.append((column, field.message_type))
                elif field.is_repeated and rows[parent].get("repeated"):
                    rows[column]["lengths"] = add(f"{path}.length")
            rows[parent]["last_child"] = len(rows) - 1
        self.columns = np.array([tuple(row.get(name, 0) for name in _COLUMN.names or ()) for row in rows], _COLUMN)
        self.children = np.zeros((len(rows), 1 + max((number for _, number in numbered), default=0)), np.int16)
        for place, column in numbered.items():
            self.children[place] = column


class Reader:
    """One thread's buffers for reading. What it returns is good until the next request is read."""

    def __init__(self, schema: Schema, words: int = 0) -> None:
        self._schema = schema
        buffer = np.empty(words, np.uint64)
        groups = np.empty(_DEEPEST_GROUP, np.int64)
        self.parts = Parts(schema.columns.copy(), schema.children, groups, buffer, buffer.view(np.uint8))

    def check(self, request: bytes) -> None:
        """Raise DecodeError or LimitError, unless the request is readable and within the limits."""
        status = read(self.parts, as_array(request))
        if status == UNREADABLE:
            raise DecodeError
        if status == TOO_MANY:
            raise self.excess()

    def excess(self) -> LimitError:
        """Which limit the last request is past."""
        columns = self.parts.columns
        sizes = [*zip(self._schema.paths, columns["count"], columns["limit"], strict=True)]
        sizes.append(("one request", columns["count"].sum(), size_limits.REQUEST_ENTRIES))
        path, count, limit = next(size for size in sizes if size[1] > size[2])
        return LimitError(f"{count:,} entries in {path} exceed the limit of {limit:,}")

    def enlarged(self) -> "Reader":
        """A reader whose buffer holds the last request."""
        return Reader(self._schema, int(self.parts.columns["count"].sum()))

    def last(self, path: str) -> int:
        """A singular field's value, or 0."""
        return int(self._column(path)["last"])

    def content(self, path: str, request: bytes) -> bytes | None:
        """Of a string or an opaque message, if it is there."""
        start, length = divmod(self.last(path), 2**32)
        return request[start : start + length] if start else None

    def text(self, path: str, request: bytes) -> str:
        try:
            return (self.content(path, request) or b"").decode()
        except UnicodeDecodeError:
            raise DecodeError from None

    def values(self, path: str) -> NDArray[Any]:
        column = self._column(path)
        rest = self.parts.buffer[column["start"] :]
        return (rest.view(np.float32) if column["wire_type"] == _FIXED32 else rest)[: column["count"]]

    def _column(self, path: str) -> Any:
        return self.parts.columns[self._schema.paths.index(path)]


def as_array(request: bytes) -> Bytes:
    return np.frombuffer(request, np.uint8)


@kernel
def read(parts: Parts, request: Bytes) -> int:
    """Returns READ, or why the values were not stored."""
    for storing in range(2):
        for column in parts.columns:
            column["count"] = column["last"] = 0
        if not _walk(parts, request, storing == 1):
            return UNREADABLE
        entries = words = 0
        for column in parts.columns:
            if column["count"] > column["limit"]:
                return TOO_MANY
            column["start"] = words
            words += (column["count"] + 1) // 2 if column["wire_type"] == _FIXED32 else column["count"]
            entries += column["count"]
        if entries > size_limits.REQUEST_ENTRIES:
            return TOO_MANY
        if words > len(parts.buffer):
            return NO_BUFFER
    return READ


@inlined
def _walk(parts: Parts, request: Bytes, storing: bool) -> bool:
    """Go through every field. Returns whether the request is well formed."""
    columns, message, groups, place, stop = parts.columns, 0, 0, 0, len(request)
    columns[0]["stop"] = stop
    while place < stop or message or groups:
        if place == stop and not groups:
            message = int(columns[message]["parent"])
            stop = columns[message]["stop"]
            continue
        tag, place = _varint(request, place, min(stop, place + _LONGEST_TAG))
        number, wire_type = int(np.int64(tag)) >> 3, int(np.int64(tag)) & 7
        if place < 0 or not 0 < number < 2**29:
            return False

        # The field's bytes go from `first` to `place`.
        first, value = place, np.uint64(0)
        if wire_type == VARINT:
            value, place = _varint(request, place, stop)
        elif wire_type == DELIMITED:
            value, first = _varint(request, place, min(stop, place + _LONGEST_TAG))
            place = first + int(np.int64(value))
            value |= np.uint64(first) << np.uint64(32)
        elif wire_type in (_FIXED32, _FIXED64):
            place += 4 if wire_type == _FIXED32 else 8
        elif wire_type == _GROUP and groups < len(parts.open_groups):
            parts.open_groups[groups] = number
            groups += 1
        elif wire_type == _GROUP_END and groups and parts.open_groups[groups - 1] == number:
            groups -= 1
        else:
            return False
        if first < 0 or not 0 <= place <= stop:
            return False

        # As in protobuf, a field is skipped if it is unknown or has the wrong wire type.
        known = _NO_COLUMN if groups or number >= parts.children.shape[1] else int(parts.children[message, number])
        column = columns[known]
        packed = wire_type == DELIMITED and column["repeated"]
        if known == _NO_COLUMN or not (wire_type == column["wire_type"] or packed):
            continue
        if column["repeated"] and column["wire_type"] != DELIMITED:
            if not _extend(parts, known, request[first:place], storing):
                return False
            continue
        column["count"] += column["repeated"] or column["count"] == 0
        column["last"] = np.uint64(1) if column["is_message"] else value & column["mask"]
        if storing:
            parts.buffer[column["start"] + column["count"] - 1] = column["last"]
        if column["is_message"]:
            message, place, stop = known, first, place
            column["stop"] = stop
            for child in columns[column["first_child"] : (column["last_child"] + 1) * column["repeated"]]:
                if not child["repeated"]:
                    if storing:
                        parts.buffer[child["start"] + child["count"]] = 0
                    child["count"] += 1
    return True


@inlined
def _extend(parts: Parts, known: int, data: Bytes, storing: bool) -> bool:
    """Add a run of values to a list. Returns whether the run is well formed."""
    column, added = parts.columns[known], 0
    if column["wire_type"] != VARINT:
        width = 4 if column["wire_type"] == _FIXED32 else 8
        if len(data) % width:
            return False
        added = len(data) // width
        if storing:
            target = parts.buffer_bytes[8 * column["start"] + width * column["count"] :]
            for place in range(len(data)):
                target[place] = data[place]
    elif storing:
        place, values = 0, parts.buffer[column["start"] + column["count"] :]
        while place < len(data):
            value, place = _varint(data, place, len(data))
            if place < 0:
                return False
            values[added] = value & column["mask"]
            added += 1
    else:
        # Each value ends in one byte below 0x80.
        for place in range(len(data)):
            added += data[place] < 0x80
        if len(data) and data[len(data) - 1] >= 0x80:
            return False
    column["count"] += added
    if storing and column["lengths"] != _NO_COLUMN:
        lengths = parts.columns[column["lengths"]]
        parts.buffer[lengths["start"] + lengths["count"] - 1] += np.uint64(added)
    return True


@inlined
def _varint(data: Bytes, place: int, stop: int) -> tuple[np.uint64, int]:
    """The value and the place after it, which is −1 if the value is cut short or too long."""
    value, shift, stop = np.uint64(0), np.uint64(0), min(stop, place + LONGEST_VARINT)
    while place < stop:
        byte = data[np.uint64(place)]
        value |= np.uint64(byte & 0x7F) << shift
        place += 1
        if byte < 0x80:
            return value, place
        shift += np.uint64(7)
    return value, -1
