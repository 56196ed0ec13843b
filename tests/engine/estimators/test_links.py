"""A link's long-run estimate, run as plain Python on lists of outcomes."""

import numpy as np
import pytest

from scheduler.engine.estimators import links
from tests.engine.estimators.alone import new_links


def estimate(outcomes, failure_weight=1.0):
    """The success probability that the policy is told after these outcomes."""
    part = new_links()
    for seed, delivered in enumerate(outcomes):
        weight = 1.0 if delivered else failure_weight
        links.update_link_estimate(part.success[0], part.evidence[0], 0, delivered, weight, weight, True, seed)
    return part.success[0, 0]


def test_an_estimate_is_the_share_of_deliveries_plus_one_standard_deviation():
    assert estimate([True, False, False, False] * 100) == pytest.approx(0.25 + np.sqrt(0.25 * 0.75 / 400), abs=0.01)


def test_an_estimate_starts_again_after_a_sudden_change_but_not_after_an_outage():
    usual = [True] * 9 + [False]
    assert estimate(usual * 100 + [not each for each in usual] * 4) < 0.3
    assert estimate(usual * 100 + [False] * 400, failure_weight=0.001) > 0.85
