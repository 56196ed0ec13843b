"""Age limits, held against the true ages of a field."""

import numpy as np
import pytest

from scheduler import Engine, InputError
from scheduler.engine.core import Core
from scheduler.engine.state.arrays import CHANNELS, LINK, SAMPLING
from tests.engine.field import Field
from tests.engine.gateway import ACK, group, make_cell

SHARE, SLOTS, SETTLED = 0.01, 9000, 3000
TIGHT, REST = slice(0, 12), slice(12, None)


@pytest.fixture
def seed():
    return 0


def cell_with(limit, instances=4, others=40, policy="swim", **tight):
    tight |= {"age_limit": limit, "limit_share": SHARE} if limit else {}
    groups = group(range(12), [0.9], **tight), group(range(12, 12 + others), [0.9])
    return make_cell([instances], *groups, policy=policy)


def field_of(seed, **settings):
    return Field.of(SLOTS, 52, [0.9], seed, **settings)


def above(ages, limit):
    """As a multiple of what is allowed."""
    return (ages[SETTLED:] > limit).mean() / SHARE


def causes(engine):
    return engine._core.verdicts().causes.tolist()


@pytest.mark.parametrize("policy", ["swim", "max-weight"])
@pytest.mark.parametrize("settings", [{}, {"delay": 3}, {"delay": 2, "told": (), "ages": True}, {"told": (ACK,)}])
def test_a_limit_is_held_but_not_by_far_and_the_engine_counts_as_the_field_does(seed, policy, settings):
    engine = Engine(cell_with(10, policy=policy))
    ages = field_of(seed, **settings).play(engine)[:, TIGHT]
    assert 0.4 < above(ages, 10) < 1
    assert causes(engine) == [0, 0]
    watched, *counted = engine._core.verdicts().totals[0]
    assert sum(counted) == pytest.approx((ages[: int(watched) // 12] > 10).sum(), rel=0.03)


def test_a_limit_costs_about_as_much_as_a_weight_that_was_searched_for(seed):
    limited, weighted = (field_of(seed, delay=3).play(cell) for cell in (cell_with(10), cell_with(None, weight=16)))
    assert above(weighted[:, TIGHT], 10) == pytest.approx(above(limited[:, TIGHT], 10), abs=0.2)
    assert limited[SETTLED:].mean() < 1.05 * weighted[SETTLED:].mean()


def test_the_margin_makes_up_for_a_link_that_is_worse_than_given_and_outlasts_a_restart_and_an_update(seed):
    field, engine = field_of(seed), Engine(cell := cell_with(12))
    field.success[:, TIGHT] = 0.6
    assert above(field.play(engine)[:, TIGHT], 12) < 1
    margin = engine._core.state.limits.margins[0]
    assert margin > 0.5
    assert Core(cell, snapshot=engine._core.checkpoint()).state.limits.margins[0] == margin
    engine.update(cell.replace(groups=cell.groups[::-1]))
    assert engine._core.state.limits.margins.tolist() == [0, margin]


def test_a_margin_that_is_far_too_high_does_not_take_the_cell(seed):
    engine = Engine(cell_with(10, instances=3))
    engine._core.state.limits.margins[0] = 6
    assert Field.of(2000, 52, [0.9], seed).play(engine)[1500:, REST].mean() < 30


@pytest.mark.parametrize(("limit", "share"), [(5, 0.1), (3, 0.5)])
def test_a_loose_share_holds_among_sources_that_wait_far_longer(seed, limit, share):
    cell = make_cell([3], group(range(4), [0.9], age_limit=limit, limit_share=share), group(range(4, 304), [0.9]))
    assert (Field.of(5000, 304, [0.9], seed).play(cell)[SETTLED:, :4] > limit).mean() < share


def test_a_limit_that_overloads_its_own_type_spares_one_on_another(seed):
    groups = group(range(8), [0, 0.9], age_limit=7), group(range(8, 58), [0.9, 0], age_limit=25, limit_share=SHARE)
    engine = Engine(make_cell([4, 1], *groups, group(range(58, 88), [0.9, 0])))
    ages = Field.of(SLOTS, 88, np.repeat([[0, 0.9], [0.9, 0]], [8, 80], axis=0), seed).play(engine)
    assert causes(engine) == [CHANNELS, 0, 0]
    assert above(ages[:, 8:58], 25) < 1.2


def test_a_lone_source_far_above_its_limit_is_soon_named(seed):
    engine = Engine(make_cell([1], group([0], [0.99], age_limit=5), group([1], [0.9])))
    Field.of(4500, 2, [0.4], seed).play(engine)
    assert causes(engine)[0] > 0


def test_a_limit_holds_while_the_load_triples(seed):
    def join(report):
        if report.slot == 5000:
            report.joined_source_ids, report.joined_groups = range(52, 172), [1] * 120

    assert above(Field.of(SLOTS, 172, [0.9], seed).play(cell_with(10), join)[:, TIGHT], 10) < 1


def test_a_limit_just_above_the_period_is_held_by_tries_that_wait_for_no_outcome(seed):
    field = field_of(seed, delay=4)
    for source in range(12):
        field.sample_at(source, np.arange(source % 10, SLOTS, 10))
    assert above(field.play(cell_with(12, 6, sample_period=10))[:, TIGHT], 12) < 1


@pytest.mark.parametrize(("limit", "cause"), [(1, LINK), (2, CHANNELS), (3, CHANNELS)])
def test_a_limit_that_cannot_hold_is_named_and_leaves_the_others_their_turns(seed, limit, cause):
    engine = Engine(cell_with(limit))
    ages, plain = field_of(seed).play(engine), field_of(seed).play(cell_with(None))
    assert causes(engine) == [cause, 0]
    assert np.median(ages[SETTLED:, REST]) < 1.5 * np.median(plain[SETTLED:, REST])


def test_limits_that_overload_the_cell_give_way_to_the_cheapest(seed):
    groups = group(range(12), [0.9], age_limit=5), group(range(12, 32), [0.9], age_limit=20, limit_share=SHARE)
    engine = Engine(make_cell([4], *groups, group(range(32, 52), [0.9])))
    ages = Field.of(4000, 52, [0.9], seed).play(engine)
    assert causes(engine) == [CHANNELS, 0, 0]
    assert above(ages[:, 12:32], 20) < 1.5
    assert ages[SETTLED:, 32:].mean() < 15


@pytest.mark.parametrize("cause", [LINK, SAMPLING])
def test_a_dead_or_dry_source_breaks_the_limit_but_raises_no_price(seed, cause):
    field, engine = field_of(seed), Engine(cell_with(10))
    if cause == LINK:
        field.success[1000:, 0] = 0
    else:
        field.sample_at(0, np.arange(1000))
    ages, healthy = field.play(engine), field_of(seed).play(cell_with(10))
    assert causes(engine) == [cause, 0]
    assert above(ages[:, 1:12], 10) < 1
    assert ages[SETTLED:, REST].mean() < 1.02 * healthy[SETTLED:, REST].mean()


def test_a_blackout_breaks_the_limit_only_for_a_while(seed):
    field, engine, seen = field_of(seed), Engine(cell_with(10)), {}
    field.success[3000:3300] = 0
    field.play(engine, lambda report: report.slot % 100 or seen.update({report.slot: causes(engine)[0]}))
    assert (seen[2900], seen[3300], seen[8900]) == (0, LINK, 0)


def test_limits_change_nothing_for_a_naive_policy(seed):
    with_limit, without = (
        Field.of(500, 52, [0.9], seed).play(cell_with(each, policy="round-robin")) for each in (8, 0)
    )
    assert (with_limit == without).all()


@pytest.mark.parametrize(
    "settings", [{"age_limit": 0.5}, {"limit_share": 0.01}, {"age_limit": 5, "limit_share": 0}, {"age_limit": "4ms"}]
)
def test_a_bad_limit_is_named(settings):
    with pytest.raises(InputError, match=list(settings)[-1]):
        cell_with(None).replace(groups=[{"name": "a", "success": [1], **settings}])
