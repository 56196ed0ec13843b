import numpy as np
import pytest

from scheduler import InputError, SlotUnwrapper


def counters(slot, slots_per_frame=10):
    return divmod(slot % (1024 * slots_per_frame), slots_per_frame)


@pytest.mark.parametrize("slots_per_frame", [10, 20])
def test_numbers_keep_their_distance_across_wraps_and_skips(slots_per_frame):
    unwrapper, slots = SlotUnwrapper(slots_per_frame), range(10_000, 100_000, 37)
    assert len({unwrapper.unwrap(*counters(slot, slots_per_frame)) - slot for slot in slots}) == 1


def test_an_outcome_from_before_the_wrap_gets_an_earlier_number():
    unwrapper = SlotUnwrapper()
    now = unwrapper.unwrap(0, 2)
    assert unwrapper.unwrap(1023, 8) == now - 4 >= 0
    assert unwrapper.unwrap(0, 3) == now + 1


def test_a_rough_count_bridges_a_pause_of_many_wraps():
    unwrapper = SlotUnwrapper()
    before = unwrapper.unwrap(*counters(5))
    assert unwrapper.unwrap(*counters(50_005), slots_passed=48_000) == before + 50_000


def test_narrow_numpy_counters_do_not_overflow():
    assert SlotUnwrapper(80).unwrap(np.uint16(1023), np.uint8(79)) == SlotUnwrapper(80).unwrap(1023, 79)


@pytest.mark.parametrize(("frame", "slot"), [(1024, 0), (0, 10), (-1, 0)])
def test_a_counter_out_of_range_is_refused(frame, slot):
    with pytest.raises(InputError, match="not within"):
        SlotUnwrapper().unwrap(frame, slot)
