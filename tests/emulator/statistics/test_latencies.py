"""The histogram of round trips."""

import numpy as np
import pytest

from emulator.statistics.latencies import Latencies


def test_latency_percentiles_match_numpy():
    seconds, latencies = np.random.default_rng(0).lognormal(-8, 1, 20_000), Latencies()
    for each in seconds:
        latencies.add(each)
    expected = 1e6 * np.percentile(seconds, [50, 90, 99, 99.9], method="inverted_cdf")
    assert list(vars(latencies.microseconds()).values()) == pytest.approx(expected, rel=0.004)
