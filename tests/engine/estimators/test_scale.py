"""The cell's scale for measurements, run as plain Python on lists of values."""

import numpy as np
import pytest

from scheduler.engine.estimators import scale
from tests.engine.estimators.alone import new_quality


def scale_of(values):
    """The median and the spread after these values."""
    part = new_quality()
    for value in values:
        scale.add_to_batch(part.scale[0], part.batch, value)
    return part.scale[0]["median"], part.scale[0]["spread"]


def test_the_scale_ignores_outliers_and_follows_a_change_of_unit():
    random = np.random.default_rng(0)
    values = random.uniform(10, 20, 640)
    odd = np.where(random.random(640) < 0.06, random.choice([2e9, -999, -np.inf, np.nan], 640), values)
    assert scale_of(odd) == pytest.approx((15, 2.5), abs=0.7)
    assert scale_of([*1e6 * values, *values]) == pytest.approx((15, 2.5), abs=0.7)


def test_values_that_mostly_equal_their_median_still_have_a_spread():
    cqis = [15, 15, 15, 13] * 160
    assert scale_of(cqis) == pytest.approx((15, 2))
