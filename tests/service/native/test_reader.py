"""The reader of requests, compared with protobuf. CI also runs this with bounds checks on."""

import os
import random
import struct

import numpy as np
import pytest
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import DecodeError

from scheduler import LimitError
from scheduler.model import size_limits
from scheduler.service.native.reader import BUFFER_TOO_SMALL, STORED, UNREADABLE, Reader, Schema, as_array, read
from scheduler.v1 import scheduler_pb2 as pb

SCHEMA = Schema(pb.ScheduleRequest.DESCRIPTOR, {"report.substitutions": 50}, opaque=["definition"])
CASES = int(os.environ.get("SWIM_TEST_FUZZ", "1500"))
SEED = int(os.environ.get("SWIM_TEST_SEED", "0"))


def varint(value, rng):
    """The value as a varint, which is sometimes padded to be longer than it need be."""
    digits = [value >> shift & 0x7F for shift in range(0, max(value.bit_length(), 1), 7)]
    digits += [0] * (rng.randrange(3) if rng.random() < 0.02 else 0)
    return bytes([digit | 0x80 for digit in digits[:-1]] + digits[-1:])


def encoded(descriptor, rng):
    """Any message in any encoding: fields repeated, out of order, packed or not, unknown and of the wrong type."""

    def field_of(number, wire_type, content):
        return varint(8 * number + wire_type, rng) + (varint(len(content), rng) * (wire_type == 2)) + content

    def scalar(wire_type):
        if wire_type == 0:
            return varint(rng.getrandbits(rng.choice([1, 7, 14, 32, 33, 64])), rng)
        return struct.pack("<f", rng.choice([np.nan, -np.inf, rng.uniform(-9, 9)])) * (1 if wire_type == 5 else 2)

    data = b""
    for field in rng.choices(descriptor.fields, k=rng.randrange(2 * len(descriptor.fields))):
        wire_type = 5 if field.type == Field.TYPE_FLOAT else 0
        if rng.random() < 0.1:
            number, wire_type = rng.choice([field.number, 19, 500, 2**29 - 1]), rng.choice([0, 1, 3, 5])
            group = field_of(1, 0, b"\x05") + field_of(number, 4, b"")
            data += field_of(number, wire_type, group if wire_type == 3 else scalar(wire_type))
        elif field.name == "definition":
            data += field_of(field.number, 2, b"")
        elif field.message_type:
            data += field_of(field.number, 2, encoded(field.message_type, rng))
        elif field.type == Field.TYPE_STRING:
            data += field_of(field.number, 2, rng.choice(["", "cell", "zé"]).encode())
        elif field.is_repeated and rng.random() < 0.8:
            data += field_of(field.number, 2, b"".join(scalar(wire_type) for _ in range(rng.choice([0, 1, 3, 9]))))
        else:
            data += field_of(field.number, wire_type, scalar(wire_type))
    return data


def assert_same(reader, data, descriptor, messages, prefix="", in_list=False):
    """Check that the reader's columns below `prefix` hold the values that protobuf has parsed into `messages`."""
    for field in (each for each in descriptor.fields if each.name != "definition"):
        path, ours = prefix + field.name, reader.values(prefix + field.name)
        if field.is_repeated:
            lists = [getattr(each, field.name) for each in messages]
            theirs = [value for each in lists for value in each]
            assert not in_list or reader.values(f"{path}.length").tolist() == [len(each) for each in lists]
        else:
            theirs = [
                getattr(each, field.name) for each in messages if not field.has_presence or each.HasField(field.name)
            ]
        if field.message_type:
            assert len(ours) == len(theirs)
            assert_same(reader, data, field.message_type, theirs, f"{path}.", field.is_repeated)
        elif field.type == Field.TYPE_STRING:
            assert [reader.text(path, data)] == theirs
        elif field.type == Field.TYPE_FLOAT:
            assert np.array_equal(ours, theirs, equal_nan=True)
        elif field.is_repeated or field.has_presence or in_list:
            ours = ours.astype(bool) if field.type == Field.TYPE_BOOL else ours
            assert ours.tolist() == [value % 2**32 if field.enum_type else value for value in theirs]
        else:
            value = reader.last(path)
            assert [bool(value) if field.type == Field.TYPE_BOOL else value] == (theirs or [0])
            assert ours.tolist() in ([value], [] if value == 0 else None)


def compare(data):
    """Check that the reader and protobuf agree on these bytes. Returns whether they are a request."""
    reader = Reader(SCHEMA)
    if (status := read(reader.arrays, as_array(data))) == BUFFER_TOO_SMALL:
        reader = reader.enlarged()
        status = read(reader.arrays, as_array(data))
    try:
        request = pb.ScheduleRequest.FromString(data)
    except DecodeError as error:
        request, cause = None, str(error)
    if request is None:
        # We check a name's UTF-8, and a definition, only when we use it.
        assert status == UNREADABLE or "UTF-8" in cause or reader.last("definition"), data
        return False
    assert status == STORED, data
    assert_same(reader, data, request.DESCRIPTOR, [request])
    return True


def test_every_field_in_every_encoding_is_read_as_protobuf_reads_it():
    rng = random.Random(SEED)
    assert sum(compare(encoded(pb.ScheduleRequest.DESCRIPTOR, rng)) for _ in range(CASES // 3)) > CASES // 6


def test_damaged_bytes_are_refused_or_read_as_by_protobuf():
    rng, readable = random.Random(SEED), 0
    for _ in range(CASES // 10):
        whole = encoded(pb.ScheduleRequest.DESCRIPTOR, rng) or b"\0"
        for _ in range(10):
            data = bytearray(whole[: rng.choice([len(whole), rng.randint(1, len(whole))])])
            for _ in range(rng.randint(1, 3)):
                data[rng.randrange(len(data))] = rng.choice([0, 1, 0x80, 0xFF, rng.randrange(256)])
            readable += compare(bytes(data))
    assert CASES // 20 < readable < CASES


def test_groups_nested_without_end_are_refused():
    assert not compare(b"\x7b" * 1000 + b"\x7c" * 1000)


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ({"substitutions": [{}] * 51}, "51 entries in report.substitutions exceed the limit of 50"),
        ({"ages": bytes(size_limits.REPORT_LIST + 1)}, "entries in report.ages"),
    ],
    ids=["messages", "values"],
)
def test_a_request_is_counted_without_being_stored(report, cause):
    reader = Reader(SCHEMA)
    with pytest.raises(LimitError, match=cause):
        reader.check(pb.ScheduleRequest(report={"slot": 7} | report).SerializeToString())
    assert reader.last("report.slot") == 7
