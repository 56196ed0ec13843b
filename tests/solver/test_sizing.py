"""The ages and channel shares with which a cell reaches its bound."""

import numpy as np
import pytest

from scheduler import Cell, ChannelType, Group, InputError
from scheduler.solver.sizing import size_cell


def random_cell(random):
    types = random.integers(1, 5)
    groups = []
    for position in range(random.integers(1, 7)):
        success = random.choice([0, 0.001, 0.05, 0.1, 0.5, 0.5, 0.9, 1], types)
        if not success.any():
            success[0] = 0.3
        ids = range(1000 * position, 1000 * position + random.choice([0, 1, 3, 20, 500]))
        groups.append(
            Group(name=str(position), source_ids=ids, success=success, weight=random.choice([0.01, 1, 2, 100]))
        )
    counts = random.choice([1, 2, 50], types)
    return Cell(
        name="a", channel_types=[ChannelType(name=str(m), count=n) for m, n in enumerate(counts)], groups=groups
    )


def assert_reaches_bound_within_capacity(cell, delay=0):
    sizing = size_cell(cell, delay)
    ages = [group.weight * len(group.source_ids) * age for group, age in zip(cell.groups, sizing.ages, strict=True)]
    assert np.nansum(ages) == pytest.approx(sizing.bound.total_age, rel=2e-4 if delay else 1e-4)
    assert sizing.shares.sum(axis=0).max() <= 1 + 1e-5


def test_on_random_cells_the_ages_add_up_to_the_bound_within_capacity():
    random = np.random.default_rng(0)
    for _ in range(150):
        assert_reaches_bound_within_capacity(random_cell(random))


@pytest.mark.slow
def test_under_late_feedback_too_some_policies_reach_the_bound_within_capacity():
    random = np.random.default_rng(0)
    for _ in range(40):
        assert_reaches_bound_within_capacity(random_cell(random), delay=2)


def test_the_search_for_the_bound_does_not_stop_at_a_cost_of_zero():
    groups = [
        Group(name=str(p), source_ids=range(20 * n, 20 * n + 20), success=[p]) for n, p in enumerate((0.3, 0.05, 0.5))
    ]
    assert_reaches_bound_within_capacity(
        Cell(name="a", channel_types=[ChannelType(name="only", count=50)], groups=groups)
    )


def test_a_group_that_no_instance_reaches_is_named():
    types = [ChannelType(name="out", count=0), ChannelType(name="in")]
    with pytest.raises(InputError, match="group 'far'"):
        size_cell(Cell(name="a", channel_types=types, groups=[Group(name="far", source_ids=[1], success=[1, 0])]))
