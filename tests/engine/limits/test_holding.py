"""Age limits that can hold, source by source, against the true ages of a field."""

import numpy as np
import pytest

from scheduler import Engine, InputError
from scheduler.engine.core import Core
from tests.engine.field import Field
from tests.engine.gateway import ACK, group, make_cell
from tests.engine.limits.cells import (
    LIMITED,
    SETTLED,
    SHARE,
    SLOTS,
    Mac,
    cell_with,
    field_of,
    multipliers,
    worst_use,
)


@pytest.mark.parametrize("policy", ["swim", "max-weight"])
@pytest.mark.parametrize("settings", [{}, {"delay": 3}, {"delay": 2, "told": (), "ages": True}, {"told": (ACK,)}])
def test_every_source_holds_its_limit_without_a_wasteful_margin(seed, policy, settings):
    ages = field_of(seed, **settings).play(cell_with(10, policy=policy))[:, LIMITED]
    assert worst_use(ages, 10) < 1
    assert (ages[SETTLED:] > 10).mean() > 0.3 * SHARE


def test_a_limit_costs_about_as_much_as_a_weight_that_was_searched_for(seed):
    limited, weighted = (field_of(seed, delay=3).play(cell) for cell in (cell_with(10), cell_with(None, weight=30)))
    assert (limited[SETTLED:, LIMITED] > 10).mean() < (weighted[SETTLED:, LIMITED] > 10).mean() + 0.1 * SHARE
    assert limited[SETTLED:].mean() < 1.05 * weighted[SETTLED:].mean()


@pytest.mark.parametrize("learn", ["no", "group", "source"])
def test_a_weak_source_in_a_good_group_holds_too(seed, learn):
    field = field_of(seed, delay=2)
    field.success[:, 0] = 0.5
    assert worst_use(field.play(cell_with(20, learn=learn))[:, LIMITED], 20) < 1


def test_a_rare_share_holds_from_the_start_by_what_the_link_predicts(seed):
    ages = field_of(seed).play(cell_with(12, limit_share=1e-6))
    assert ages[100:, LIMITED].max() <= 12


def test_multipliers_make_up_for_bursts_and_outlast_a_restart_and_an_update(seed):
    field = field_of(seed, 18_000)
    # Each link fails for 3 slots at a time, a tenth of the time.
    field.success[:, LIMITED, 0] = (np.random.default_rng(seed).random((6000, 12)) > 0.1).repeat(3, axis=0)
    cell = cell_with(14)
    engine = Engine(cell)
    assert worst_use(field.play(engine)[:, LIMITED], 14) < 1
    learned = multipliers(engine)
    assert learned.mean() > 1
    restarted = Core(cell, snapshot=engine._core.checkpoint())
    assert restarted.limit_standing().controls["multiplier"] == pytest.approx([learned.mean()] * 12)
    engine.update(cell.replace(groups=cell.groups[::-1]))
    assert multipliers(engine).tolist() == learned.tolist()
    engine.update(cell_with(15))
    assert not multipliers(engine).any()


@pytest.mark.parametrize(("limit", "share"), [(5, 0.1), (3, 0.5)])
def test_a_loose_share_holds_among_sources_that_wait_far_longer(seed, limit, share):
    cell = make_cell([3], group(range(4), [0.9], age_limit=limit, limit_share=share), group(range(4, 304), [0.9]))
    assert worst_use(Field.of(5000, 304, [0.9], seed).play(cell)[:, :4], limit, share) < 1


def test_a_limit_holds_while_the_load_triples(seed):
    def join(report):
        if report.slot == 5000:
            report.joined_source_ids, report.joined_groups = range(52, 172), [1] * 120

    assert worst_use(Field.of(SLOTS, 172, [0.9], seed).play(cell_with(10), join)[:, LIMITED], 10) < 1


def periodic_field(seed, period, **settings):
    field = field_of(seed, **settings)
    for source in range(12):
        field.sample_at(source, np.arange(source % period, SLOTS, period))
    return field


def test_a_limit_just_above_the_period_is_held_by_tries_that_wait_for_no_outcome(seed):
    ages = periodic_field(seed, 10, delay=4).play(cell_with(12, 6, sample_period=10))
    assert worst_use(ages[:, LIMITED], 12) < 1


def test_a_sample_that_must_be_delivered_is_sent_at_once(seed):
    """Each sample is needed, since the next but one is too late. Sent at once, its mean age is about 11."""
    ages = periodic_field(seed, 20).play(cell_with(38, instances=2, others=40, sample_period=20))
    assert worst_use(ages[:, LIMITED], 38) < 1
    assert ages[SETTLED:, LIMITED].mean() < 14


def test_a_limit_holds_behind_a_mac_that_divides_worths_by_blocks(seed):
    widths = np.resize([1, 1, 2, 3, 6, 11], 40)

    def fill_blocks(slot, source_ids, worths):
        room, chosen = 24, []
        for source in source_ids[np.argsort(-worths / widths[source_ids], kind="stable")].tolist():
            if widths[source] <= room and len(chosen) < 6:
                room -= widths[source]
                chosen.append(source)
        return chosen

    cell = make_cell([6], group(range(40), [0.9], age_limit=16, limit_share=SHARE), candidates=40)
    ages = Field.of(SLOTS, 40, [0.9], seed, delay=4).play(Mac(Engine(cell), fill_blocks))
    assert worst_use(ages, 16) < 1


def test_limits_change_nothing_for_a_naive_policy(seed):
    with_limit, without = (field_of(seed, 500).play(cell_with(each, policy="round-robin")) for each in (8, 0))
    assert (with_limit == without).all()


@pytest.mark.parametrize(
    "settings", [{"age_limit": 0.5}, {"limit_share": 0.01}, {"age_limit": 5, "limit_share": 0}, {"age_limit": "4ms"}]
)
def test_a_bad_limit_is_named(settings):
    with pytest.raises(InputError, match=list(settings)[-1]):
        cell_with(None).replace(groups=[{"name": "a", "success": [1], **settings}])
