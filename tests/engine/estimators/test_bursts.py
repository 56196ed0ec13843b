"""Discounts for runs of failures, and failed channel types, run as plain Python on lists of outcomes."""

import numpy as np
import pytest

from scheduler.engine.estimators import bursts
from tests.engine.estimators.alone import grant, new_links


def discounts_after(outcomes):
    """A source's discounts on two types, after these outcomes on the first, whose success probability is 0.5."""
    part = new_links(types=2)
    for time, delivered in enumerate(outcomes):
        bursts.note_outcome(part, 0, grant(time, 0, 0.5, bursts.failure_state_of(part, 0, 0, time)), delivered)
    discounts = np.ones(2)
    bursts.discount(part, 0, len(outcomes), discounts)
    return discounts.tolist()


def test_a_run_of_failures_is_discounted_only_where_failures_come_in_bursts():
    assert discounts_after([*(np.random.default_rng(0).random(2000) < 0.5), True, *[False] * 4]) == [1, 1]
    assert discounts_after(([True] * 20 + [False] * 20) * 50 + [True] + [False] * 4) == [pytest.approx(0.2, abs=0.2), 1]


@pytest.mark.parametrize(("sources", "fails"), [(1, False), (12, True)])
def test_it_takes_several_sources_to_fail_a_type_and_one_delivery_to_clear_it(sources, fails):
    part = new_links(sources=12, types=2)
    counts = np.ones(2, int)
    for time in range(24):
        bursts.note_outcome(part, time % sources, grant(time, 0, 0.9), False)
        bursts.update_failed_types(part, counts)
    assert bursts.has_failed(part, 0) == fails
    bursts.note_outcome(part, 0, grant(24, 0, 0.9), True)
    bursts.update_failed_types(part, counts)
    assert not bursts.has_failed(part, 0)


@pytest.mark.parametrize(
    ("counts", "failed"),
    [
        pytest.param([1, 1, 1], [True, True, False], id="a third type works"),
        pytest.param([1, 1, 0], [False, False, False], id="the third type has no instances"),
    ],
)
def test_types_count_as_failed_only_while_another_type_works(counts, failed):
    part = new_links(sources=12, types=3)
    for row in range(12):
        for m in (0, 1):
            bursts.note_outcome(part, row, grant(0, m, 0.9), False)
    bursts.update_failed_types(part, np.array(counts))
    assert [bursts.has_failed(part, m) for m in range(3)] == failed
