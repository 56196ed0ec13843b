"""One source's age reduction, and the period, latency and queue behind it, from a list of outcomes."""

import numpy as np
import pytest

from scheduler.engine.estimators.timestamps import queue_age_reduction, queue_length
from tests.engine.estimators.alone import Sensor


def every(period, start=7, stop=2000):
    """The arrival slots of a periodic source's samples."""
    return np.ceil(np.arange(start, stop, period))


def test_the_age_reduction_of_a_source_that_samples_when_granted_is_its_age_even_on_regular_grants():
    sensor = Sensor().poll(range(500), range(0, 500, 10))
    assert [sensor.age_reduction(490 + slots) for slots in (1, 7, 300)] == [1, 7, 300]


@pytest.mark.parametrize("period", [4, 16.7, 100])
def test_a_period_is_found_from_timestamps_even_where_most_samples_are_never_seen(period):
    polls = np.random.default_rng(0).integers(8, 14, 150).cumsum().tolist()
    sensor = Sensor().poll(every(period), polls)
    assert sensor.sample["period"] == pytest.approx(period, rel=0.01)
    assert sensor.sample["periodic_weight"] > 0.8


def test_a_period_is_found_without_timestamps():
    sensor = Sensor().poll(every(50), range(0, 1500, 3), timestamp=lambda arrival: None)
    assert sensor.sample["period"] == pytest.approx(50, rel=0.02)


def test_the_age_reduction_is_small_but_never_zero_before_a_sample_is_due_and_a_period_after():
    sensor = Sensor().poll(every(100), range(0, 1010, 3))
    assert 0 < sensor.age_reduction(1060) < 0.2 * 52
    assert sensor.age_reduction(1107) > 40
    assert sensor.age_reduction(1115) == pytest.approx(np.sqrt(2 * 100 * 92), rel=0.03)
    # Just before the next sample, a delivery would help for only a few slots.
    assert sensor.age_reduction(1200) < 0.5 * sensor.age_reduction(1115)


def test_polling_only_when_a_sample_is_due_raises_the_aperiodic_rate():
    sensor = Sensor().poll(every(20), range(200))
    watched = sensor.sample["aperiodic_rate"]
    assert sensor.poll(every(20), range(207, 1200, 20)).sample["aperiodic_rate"] > 3 * watched


def test_an_alarm_raises_the_change_hazard_of_its_source_and_its_group_but_keeps_the_period():
    arrivals = every(100)
    sensor = Sensor().poll(arrivals, range(0, 1000, 3))
    peer = Sensor(group=sensor.group).poll(arrivals, range(0, 1000, 3))
    before = peer.sample["aperiodic_rate"]
    sensor.poll([*arrivals, 1040], range(1002, 1050, 3))
    assert sensor.sample["periodic_weight"] < 0.7
    assert sensor.sample["period"] == pytest.approx(100, rel=0.01)
    assert peer.poll(arrivals, [1002]).sample["aperiodic_rate"] > 2 * before


@pytest.mark.parametrize(("before", "after"), [(100, 30), (10, 40), (60, 30)])
def test_a_new_period_replaces_the_old_one_within_a_few_samples(before, after):
    sensor = Sensor().poll([*every(before, stop=607), *every(after, start=607)], range(0, 900, 3))
    assert sensor.sample["period"] == pytest.approx(after, rel=0.02)
    assert sensor.sample["periodic_weight"] > 0.7


def test_with_a_declared_period_one_delivery_gives_the_phase():
    sensor = Sensor(declared=100).poll(every(100), [30])
    assert [sensor.age_reduction(now) for now in range(31, 107)] == [0] * 76
    assert sensor.age_reduction(107) > 20


def test_a_declared_period_yields_to_outcomes():
    sensor = Sensor(declared=100).poll(every(37), [30, 107, *range(110, 400, 3)])
    assert sensor.sample["period"] == pytest.approx(37, rel=0.02)


def test_random_samples_are_worth_more_after_a_long_idle_time_but_not_after_a_very_long_one():
    arrivals = np.random.default_rng(1).exponential(50, 30).cumsum().astype(int)
    sensor, last = Sensor().poll(arrivals, range(0, arrivals[-1] + 5, 5)), arrivals[-1] + 5
    rates = [sensor.poll(arrivals, range(last, last + idle, 5)).sample["aperiodic_rate"] for idle in (1, 150, 5000)]
    assert rates[0] < 0.8 < 1 < rates[1]
    assert rates[2] == pytest.approx(1, abs=0.05)


def test_a_dropped_grant_is_retried_only_while_retries_find_something():
    dropped, empty = Sensor(), Sensor()
    for time in range(0, 100, 5):
        assert not dropped.decline(time)
        dropped.deliver(time + 1)
    assert [empty.decline(time) for time in range(6)] == [False] * 3 + [True] * 3


def test_samples_that_cannot_be_sent_at_once_are_awaited_that_much_longer():
    sensor = Sensor().poll(every(20) + 4, range(300), timestamp=lambda arrival: arrival - 4)
    assert sensor.traffic["latency"] == 4
    assert sensor.age_reduction(309) < 3 < 10 < sensor.age_reduction(311)


def test_a_repeated_timestamp_counts_as_a_new_sample_only_after_a_not_sent():
    sensor = Sensor()
    assert [sensor.deliver(time, 0) for time in (5, 10)] == [True, False]
    sensor.decline(15)
    assert sensor.deliver(20, 0)


def queue_after(deliveries):
    """A queue that generates a sample every 9 slots, and has delivered one every 13."""
    sensor = Sensor()
    for count in range(1, deliveries + 1):
        sensor.deliver(13 * count, 9 * count)
    return sensor


@pytest.mark.parametrize("deliveries", [10, 40])
def test_the_length_of_a_queue_is_what_it_has_generated_less_what_it_has_sent(deliveries):
    sensor, now = queue_after(deliveries), 13 * deliveries + 1
    assert queue_length(sensor.sample, sensor.traffic, now, 0.0) == pytest.approx(now // 9 - deliveries, abs=1)


def test_a_queue_bids_by_its_wait_and_the_longest_queue_up_to_a_cap():
    traffic = queue_after(40).traffic
    assert [queue_age_reduction(traffic, 3.0, longest) for longest in (1, 4, 8, 100)] == [6, 24, 48, 48]
    assert queue_age_reduction(traffic, 1000.0, 100) == pytest.approx(2 * 8 * 8, rel=0.05)


def test_a_queue_that_has_run_empty_is_expected_to_fill_again_at_growing_intervals():
    sensor, polls = queue_after(40), []
    for now in range(13 * 40 + 1, 3000):
        if sensor.sample["backlog"] > 0 and queue_length(sensor.sample, sensor.traffic, now, 0.0) > 0.5:
            sensor.decline(now)
            polls.append(now)
    assert 8 <= len(polls) <= 20
    assert polls[-1] > 1500


def test_a_constant_delay_is_neither_a_queue_nor_a_period():
    sensor = Sensor()
    for time in np.random.default_rng(0).integers(3, 12, 150).cumsum().tolist():
        sensor.deliver(time + 200, time)
    assert (sensor.sample["backlog"], sensor.sample["periodic_weight"]) == (0, 0)
