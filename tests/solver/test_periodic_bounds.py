"""The bounds on periodic sources and on age limits, against sums and a linear program over the states of one source."""

import numpy as np
import pytest
from scipy.optimize import linprog

from scheduler.solver.limit_bounds import least_deliveries, least_share
from scheduler.solver.sizing import check_limits, size_cell
from tests.engine.field import Field
from tests.engine.gateway import group, make_cell


@pytest.mark.parametrize(("limit", "period"), [(3, 1), (12, 10), (7, 10), (1, 4)])
@pytest.mark.parametrize("success", [0.3, 0.9, 1])
def test_the_least_share_is_the_mean_over_the_phases(limit, period, success):
    expected = np.mean([(1 - success) ** max(limit - phase, 0) for phase in range(period)])
    assert least_share(*np.array([[limit], [success], [period]], float), 1.0) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("limit", "share", "success"), [(8, 1e-3, 0.9), (40, 1e-3, 0.5), (20, 0.05, 0.7), (6, 1e-3, 1)]
)
def test_the_least_deliveries_are_just_below_the_best_policys(limit, share, success):
    # The unknowns are the probabilities to wait and to send at each age. The last age stands for all above the limit.
    ages = limit + 1
    older = np.eye(ages, k=-1)
    older[-1, -1] = 1
    sending = (1 - success) * older + success * np.eye(ages)[:, :1]
    balance = np.vstack([np.hstack([older - np.eye(ages), sending - np.eye(ages)]), np.ones(2 * ages)])
    best = linprog(
        np.repeat([0, success], ages), [np.tile(np.eye(ages)[-1], 2)], [share], balance, np.eye(ages + 1)[-1]
    )
    assert 0.85 * best.fun < least_deliveries(*np.array([[limit], [share], [success]], float))[0] <= best.fun


@pytest.mark.parametrize("instances", [2, 4, 12])
def test_a_cell_of_periodic_sensors_ends_just_above_its_bound(instances):
    sizes, periods = (12, 20, 10), (8, 40, 1)
    ids = np.split(np.arange(42), np.cumsum(sizes)[:-1])
    cell = make_cell([instances], *(group(each, [0.9], sample_period=p) for each, p in zip(ids, periods, strict=True)))
    field, sizing = Field.of(4000, 42, [0.9]), size_cell(cell)
    for source, period in enumerate(np.repeat(periods, sizes)):
        field.sample_at(source, np.arange(source * 3 % period, 4000, period))
    assert 1 < field.play(cell)[400:].sum(axis=1).mean() / sizing.bound.total_age < 1.07
    assert sizing.shares[1, 0] * instances == pytest.approx(20 / 40 / 0.9, rel=0.1)
    assert sizing.ages[1] == pytest.approx(39 / 2 + 1 / 0.9, rel=0.02)


@pytest.mark.parametrize(
    ("settings", "uplink", "reason"),
    [
        ({"age_limit": 20}, 1, None),
        ({"age_limit": 20, "sample_period": 21}, 1, "sampling"),
        ({"age_limit": 4}, 0.2, "sampling"),
        ({"age_limit": 2}, 1, "bad_link"),
        ({"age_limit": 6}, 1, "too_few_channels"),
        ({"age_limit": 20}, 0.2, "too_few_channels"),
    ],
)
def test_a_limit_that_no_policy_can_hold_is_named(settings, uplink, reason):
    cell = make_cell([1, 1], group(range(12), [0.9, 0.5], **settings), group([12], [0.9, 0.9]))
    assert check_limits(cell, uplink).reasons == [reason, None]


def test_only_the_limits_on_the_scarce_type_are_named():
    cell = make_cell([8, 1], group(range(100), [0.9, 0], age_limit=25), group(range(100, 108), [0, 0.9], age_limit=7))
    assert check_limits(cell).reasons == [None, "too_few_channels"]
