"""Periods that the user declares, or that a restart finds stored."""

import numpy as np
import pytest

from scheduler import Engine, InputError
from scheduler.engine.core import Core
from scheduler.engine.driver import Driver
from tests.engine.field import Field
from tests.engine.gateway import group, make_cell

# The sources in each group of the crowded cell, and their periods in slots.
SIZES = (12, 40, 200)
PERIODS = (8, 40, 2000)


def sensors(seed, slots, periods, **settings):
    """A field with one sensor for each of the `periods`, at a random phase."""
    field = Field.of(slots, len(periods), [0.9], seed, **settings)
    random = np.random.default_rng(seed)
    for source, period in enumerate(periods):
        field.sample_at(source, np.arange(random.uniform(0, period), slots, period))
    return field


def crowded_cell(declared):
    groups = []
    for size, end, period in zip(SIZES, np.cumsum(SIZES), PERIODS, strict=True):
        groups.append(group(range(end - size, end), [0.9], sample_period=period if declared else None))
    return make_cell([16], *groups)


def late_share(scheduler, seed, slots):
    """How often the fastest sensors are over three periods old, after the slowest period. A slot in 5 is uplink."""

    def edit(report):
        report.usable_channel_types = None if report.slot % 5 == 4 else []

    ages = sensors(seed, slots, np.repeat(PERIODS, SIZES), delay=4).play(scheduler, edit)
    return (ages[2100:, : SIZES[0]] > 24).mean()


def after_a_restart(seed):
    """The late share of a cell that must learn its periods, in its first run and after a restart from a checkpoint."""
    engine = Engine(crowded_cell(declared=False))
    first = late_share(engine, seed, 12_000)
    engine._core = Core(engine.cell, snapshot=engine._core.checkpoint())
    engine._driver = Driver(engine._core, None)
    return first, late_share(engine, seed + 1, 5000)


def test_a_crowded_cell_with_declared_periods_settles_within_the_slowest_one():
    assert late_share(crowded_cell(declared=True), 0, 5000) < 0.005


def test_a_crowded_cell_that_learned_its_periods_before_a_restart_settles_within_the_slowest_one():
    first, again = after_a_restart(0)
    assert again < 0.005 < 0.1 < first


@pytest.mark.parametrize("sample_ages", [True, False])
def test_a_declared_sensor_is_not_polled_between_samples_although_instances_are_idle(sample_ages):
    field = sensors(0, 4000, [40] * 8, sample_ages=sample_ages)
    ages = field.play(make_cell([4], group(range(8), [0.9], sample_period=40)))
    # The wasted grants include the search for the first sample.
    assert field.wasted < 0.35
    assert (ages - np.arange(4000)[:, None] + field.made)[100:].mean() < 1.3


@pytest.mark.parametrize("true_period", [1, 10, 20, 27, 90])
def test_a_wrong_period_is_detected(true_period):
    field = sensors(0, 5000, [true_period] * 8)
    declared, learned = (field.play(make_cell([2], group(range(8), [0.9], sample_period=each))) for each in (40, None))
    assert declared[3000:].mean() < 1.1 * learned[3000:].mean()


def test_an_update_that_declares_a_period_takes_effect():
    engine, field = Engine(make_cell([4], group(range(8), [0.9]))), sensors(0, 3000, [40] * 8)

    def edit(report):
        if report.slot == 10:
            engine.update(make_cell([4], group(range(8), [0.9], sample_period=40)))

    field.play(engine, edit)
    assert field.wasted < 0.3


@pytest.mark.parametrize("sample_ages", [True, False])
def test_a_period_that_is_far_too_long_is_detected_in_its_first_periods(sample_ages):
    field = sensors(0, 3000, [10] * 8, sample_ages=sample_ages)
    assert field.play(make_cell([4], group(range(8), [0.9], sample_period=400)))[1500:].mean() < 8


@pytest.mark.parametrize("corrected", [8, None])
def test_an_update_ends_the_wait_for_a_period_that_was_mistyped(corrected):
    engine = Engine(make_cell([4], group(range(8), [0.9], sample_period=10**6)))

    def edit(report):
        if report.slot == 100:
            engine.update(make_cell([4], group(range(8), [0.9], sample_period=corrected)))

    assert sensors(0, 300, [8] * 8).play(engine, edit)[120:].mean() < 6


def test_a_declared_source_is_still_served_after_the_greatest_possible_reported_age():
    def edit(report):
        if report.slot < 14:
            report.usable_channel_types = []
        if 10 <= report.slot < 14:
            report.age_source_ids, report.ages, report.ages_slot = [0], [2**64 - 1], report.slot - 10

    engine = Engine(make_cell([1], group(range(4), [0.9], sample_period=20)))
    field = sensors(0, 2000, [20] * 4)
    assert field.play(engine, edit)[500:].mean() < 13
    assert np.isfinite(engine._core.summary().counters["summed_sampling_age"])


def test_a_period_may_be_a_time_if_the_slot_is_known():
    cell = make_cell([1], group([0], [0.9], sample_period="4ms"), slot_duration="0.5ms")
    assert cell.groups[0].sample_period == 8
    with pytest.raises(InputError, match="group 'a': sample_period: '4ms' needs the length of a slot"):
        cell.replace(slot_duration=None, groups=[{"name": "a", "sample_period": "4ms"}])
