import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.service.native.writer import response_tags, write_response
from scheduler.v1 import scheduler_pb2 as pb

numbers = st.integers(0, 64).flatmap(lambda bits: st.integers(0, 2**bits - 1))
grants = st.lists(st.tuples(numbers, st.integers(0, 63), st.integers(0, 10**5)), max_size=9)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([pb.ScheduleResponse, pb.ScheduleSlotResponse]),
    numbers,
    grants,
    st.sampled_from([1, 56, 300]),
    st.integers(0, 3),
)
def test_a_response_has_the_bytes_that_protobuf_writes(kind, slot, grants, repeats, types):
    rows, buffer = np.array(grants * repeats, np.uint64).reshape(-1, 3).T.copy(), np.empty(50_000, np.uint8)
    listed = rows[0, : 70 * (types > 0)]
    worths = np.arange(len(listed) * types, dtype=np.float32).reshape(len(listed), types) / 3
    first = write_response(
        response_tags(kind.DESCRIPTOR), np.uint64(slot), rows, rows.shape[1], listed, worths, types, buffer
    )
    expected = pb.Assignment(slot=slot, source_ids=rows[0], channel_types=rows[1], instances=rows[2])
    expected.MergeFrom(pb.Assignment(candidate_source_ids=listed, worths=worths.ravel(), worths_per_candidate=types))
    assert buffer[first:].tobytes() == kind(assignment=expected).SerializeToString()
