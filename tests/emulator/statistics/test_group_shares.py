"""The confidence interval of a group's share of time above its limit."""

import numpy as np
import pytest

from emulator.radio import state
from emulator.statistics.group_shares import GroupBatches, count_of


def batches_of(above, slots=100_000, violation_slots=5):
    """The batches of a group of one source. `above` has a row for each run, with each batch's slots above the limit."""
    batches = np.zeros(np.shape(above), state.BATCH)
    batches["slots_above_own_limit"] = above
    batches["slots"] = slots // batches.shape[1]
    return GroupBatches(0, batches, slots, violation_slots)


@pytest.mark.parametrize("violations", [0.5, 3, 20, 300])
@pytest.mark.parametrize("runs", [1, 5])
def test_the_interval_covers_the_true_share_though_slots_above_come_in_runs(violations, runs):
    random, length, covered = np.random.default_rng(0), 8, 0
    for _ in range(400):
        counts = random.poisson(violations / (20 * runs), (runs, 20))
        above = [[random.geometric(1 / length, count).sum() for count in run] for run in counts]
        low, high = count_of(batches_of(above, violation_slots=length)).interval()
        covered += low <= violations * length / (100_000 * runs) <= high
    assert covered >= 0.92 * 400


def test_seeds_that_disagree_widen_the_interval():
    steady = np.array([[1], [1], [1], [1], [16]]).repeat(20, axis=1)
    assert count_of(batches_of(steady.T.reshape(5, 20))).interval()[1] < 0.0012
    assert count_of(batches_of(steady)).interval()[1] > 0.0012
