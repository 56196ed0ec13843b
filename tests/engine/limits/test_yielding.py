"""Age limits that cannot hold: what they cost the other sources, and how soon they hold again."""

import numpy as np
import pytest

from scheduler import Engine
from scheduler.engine.state.limits import BARRED, CHANNELS, LINK, NO_NEW_SAMPLE
from tests.engine.field import Field
from tests.engine.gateway import group, make_cell
from tests.engine.limits.cells import (
    LIMITED,
    REST,
    SETTLED,
    SHARE,
    SLOTS,
    Mac,
    cell_with,
    field_of,
    group_causes,
    multipliers,
    standing,
    worst_use,
)


@pytest.mark.parametrize(("limit", "cause"), [(1, LINK), (3, CHANNELS)])
def test_a_limit_far_from_holding_is_named_and_leaves_the_others_their_grants(seed, limit, cause):
    engine = Engine(cell_with(limit))
    ages, plain = field_of(seed).play(engine), field_of(seed).play(cell_with(None))
    assert group_causes(engine) == [cause, 0]
    assert np.median(ages[SETTLED:, REST]) < 1.5 * np.median(plain[SETTLED:, REST])


def test_the_costliest_limits_yield_first(seed):
    groups = group(range(12), [0.9], age_limit=5), group(range(12, 32), [0.9], age_limit=20, limit_share=SHARE)
    engine = Engine(make_cell([4], *groups, group(range(32, 52), [0.9])))
    ages = Field.of(SLOTS, 52, [0.9], seed).play(engine)
    assert group_causes(engine) == [CHANNELS, 0, 0]
    assert worst_use(ages[:, 12:32], 20) < 1
    assert ages[SETTLED:, 32:].mean() < 15


def test_limits_that_need_more_than_the_model_says_leave_a_tenth_of_the_grants(seed):
    """With instant feedback they would fit. Late feedback costs more tries, which only the count of claims shows."""
    ages = field_of(seed, delay=8).play(cell_with(8, instances=3))
    deliveries = (np.diff(ages[SETTLED:, REST], axis=0) <= 0).sum(axis=1).mean()
    assert deliveries / 0.9 > 0.08 * 3


def test_a_limit_that_overloads_its_own_type_starves_nobody_there_and_spares_one_on_another(seed):
    groups = [
        group(range(8), [0, 0.9], age_limit=7),
        group(range(8, 58), [0.9, 0], age_limit=25, limit_share=SHARE),
        group(range(58, 88), [0.9, 0]),
        group(range(88, 98), [0, 0.9]),
    ]
    engine = Engine(make_cell([4, 1], *groups))
    success = np.repeat([each["success"] for each in groups], [8, 50, 30, 10], axis=0)
    ages = Field.of(SLOTS, 98, success, seed).play(engine)
    assert group_causes(engine) == [CHANNELS, 0, 0, 0]
    assert worst_use(ages[:, 8:58], 25) < 1
    # Without limits, 18 sources on one instance are about 10.5 slots old. A tenth of their grants makes that 105.
    assert ages[SETTLED:, 88:].mean() < 1.5 * 105


def test_multipliers_that_are_far_too_high_do_not_take_all_grants(seed):
    engine = Engine(cell_with(10, instances=3))
    engine._core.state.limits.controls["multiplier"] = 8
    plain = field_of(seed, 2000).play(cell_with(None, instances=3))
    assert field_of(seed, 2000).play(engine)[1500:, REST].mean() < 10 * plain[1500:, REST].mean()


@pytest.mark.parametrize("cause", [LINK, NO_NEW_SAMPLE, BARRED])
def test_a_dead_empty_or_barred_source_fails_alone_and_costs_the_others_nothing(seed, cause):
    field, engine = field_of(seed), Engine(cell_with(10))
    if cause == LINK:
        field.success[1000:, 0] = 0
    if cause == NO_NEW_SAMPLE:
        field.sample_at(0, np.arange(1000))

    def bar(report):
        report.empty_source_ids = [0] if cause == BARRED and report.slot % 200 < 100 else []

    ages, healthy = field.play(engine, bar), field_of(seed).play(cell_with(10))
    assert standing(engine).causes.tolist() == [cause] + [0] * 11
    assert multipliers(engine)[0] < 3
    assert worst_use(ages[:, 1:12], 10) < 1
    assert ages[SETTLED:, REST].mean() < 1.02 * healthy[SETTLED:, REST].mean()


def test_a_source_that_the_mac_passes_over_half_the_time_costs_the_others_little(seed):
    def played(is_passed_over):
        def choose(slot, source_ids, worths):
            return [each for each in source_ids.tolist() if each or not is_passed_over(slot)][:4]

        return field_of(seed).play(Mac(Engine(cell_with(10, candidates=8)), choose))

    ages, healthy = played(lambda slot: slot % 200 < 100), played(lambda slot: False)
    assert worst_use(ages[:, 1:12], 10) < 1
    assert ages[SETTLED:, REST].mean() < 1.1 * healthy[SETTLED:, REST].mean()


def test_pauses_without_grants_move_no_multiplier(seed):
    def pause(report):
        report.max_grants = 0 if report.slot % 300 < 50 else None

    engine = Engine(cell_with(30, instances=12, others=0))
    Field.of(5000, 12, [0.9], seed).play(engine, pause)
    assert group_causes(engine) == [CHANNELS, 0]
    assert multipliers(engine).max() < 0


def test_a_limit_holds_again_soon_after_a_long_shortage(seed):
    def shortage(report):
        if 2500 <= report.slot < 9000:
            report.usable_channel_types, report.usable_instances = [0], [0]

    ages = field_of(seed, 15_000).play(cell_with(10), shortage)
    assert worst_use(ages[:9000, LIMITED], 10) > 10
    assert worst_use(ages[:, LIMITED], 10, start=9300) < 1


def test_a_limit_holds_again_soon_after_its_link_recovers(seed):
    field = field_of(seed, 13_000)
    field.success[:6000, 0] = 0.1
    assert worst_use(field.play(cell_with(10))[:, 0], 10, start=7000) < 1


def test_telling_an_infeasible_limit_helps_its_source_and_says_what_is_possible(seed):
    def played(**limit):
        engine = Engine(make_cell([6], group([0], [0.55], **limit), group(range(1, 30), [0.9])))
        success = np.repeat([[0.55], [0.9]], [1, 29], axis=0)
        return (Field.of(SLOTS, 30, success, seed).play(engine)[SETTLED:, 0] > 7).mean(), engine

    told, engine = played(age_limit=7, limit_share=0.001)
    assert told < 0.5 * played()[0]
    assert standing(engine).least_shares == pytest.approx([0.45**7])


def test_limits_that_long_fades_make_infeasible_cost_a_bounded_part_of_the_age(seed):
    field = field_of(seed)
    # Each link is down for 30 slots at a time, a tenth of the time.
    field.success[:, LIMITED, 0] = (np.random.default_rng(seed).random((SLOTS // 30, 12)) > 0.1).repeat(30, axis=0)
    told, untold = (field.play(cell)[SETTLED:] for cell in (cell_with(12, limit_share=0.001), cell_with(None)))
    assert told.mean() < 1.25 * untold.mean()
