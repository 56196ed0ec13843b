"""How the engine learns success probabilities, and what its summary says of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scheduler.engine.core import Core
from tests.engine.field import Field
from tests.engine.gateway import NOT_SENT, Gateway, dead, decide, granted, group, make_cell, outcomes, total

# The true success probabilities of two groups on two channel types.
TRUTH = [[0.9, 0.2], [0.3, 0.8]]


def two_groups(success=(None, None), **fields):
    return make_cell([1, 1], group(range(4), success[0], **fields), group(range(4, 8), success[1], **fields))


def informed_age():
    """The mean age when the true probabilities are given."""
    gateway = Gateway(two_groups(TRUTH))
    gateway.run(2000)
    return gateway.mean_age()


@pytest.mark.parametrize("learn", ["group", "source"])
@pytest.mark.parametrize("prior", [(None, None), TRUTH[::-1], ([0.0, 1.0], [1.0, 0.0])])
def test_learning_from_any_prior_comes_close_to_given_probabilities(prior, learn):
    gateway = Gateway(two_groups(prior, learn=learn), TRUTH)
    gateway.run(1000)
    gateway.run(1500)
    assert gateway.mean_age() < 1.06 * informed_age()
    estimates = gateway.core.snapshot().estimates
    best = estimates.max(axis=1)
    assert_allclose(best if learn == "group" else best[2:].reshape(2, 4).mean(axis=1), [0.9, 0.8], atol=0.05)


@pytest.mark.parametrize("learn", ["group", "source"])
@pytest.mark.parametrize("delay", [0, 4])
def test_a_sudden_change_of_the_links_is_followed(learn, delay):
    gateway = Gateway(two_groups(learn=learn), TRUTH, delay=delay)
    gateway.run(1000)
    gateway.run(1000)
    before = gateway.mean_age()
    gateway.success = {source: row[::-1] for source, row in gateway.success.items()}
    gateway.run(1000)
    gateway.run(1000)
    assert gateway.mean_age() < 1.1 * before


@pytest.mark.parametrize("weak", [0.1, 0.2])
def test_a_weak_link_that_is_learned_is_served_as_if_it_were_given(weak):
    field = Field.of(8000, 23, np.repeat([[weak], [0.8]], (3, 20), axis=0))
    learned = field.play(make_cell([3], group(range(23), None, learn="source")))
    given = field.play(make_cell([3], group(range(3), [weak]), group(range(3, 23), [0.8])))
    assert learned[2000:, :3].mean() < 1.2 * given[2000:, :3].mean()


def test_slow_drift_is_followed():
    gateway = Gateway(make_cell([4], group(range(4), None)), [[0.9]])
    for success in [*np.linspace(0.9, 0.5, 20), *[0.5] * 10]:
        gateway.success = dict.fromkeys(range(4), (success,))
        gateway.run(100)
    assert gateway.core.snapshot().estimates[0, 0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("learn", ["no", "group", "source"])
def test_a_grant_that_was_not_sent_teaches_nothing(learn):
    core = Core(make_cell([1], group([7], [0.9], learn=learn)))
    before = core.snapshot()
    decide(core, 0)
    for slot in range(1, 200):
        decide(core, slot, **outcomes((slot - 1, 7, NOT_SENT)))
    assert total(core, "not_sent") == 199
    assert not dead(core)
    assert_array_equal(core.snapshot().estimates, before.estimates)
    assert_array_equal(core.snapshot().trials, before.trials)


@pytest.mark.parametrize("lag", [0, 3])
def test_ages_alone_are_enough_to_learn_from(lag):
    core = Core(two_groups())
    random = np.random.default_rng(0)
    history = [np.ones(8, int)] * (lag + 1)
    for slot in range(lag, 2500):
        assignment = decide(core, slot, age_source_ids=range(8), ages=history[-1 - lag], ages_slot=slot - lag)
        history.append(history[-1] + 1)
        for source, m, _ in assignment:
            if random.random() < TRUTH[source // 4][m]:
                history[-1][source] = 1
    assert_allclose(core.snapshot().estimates.diagonal(), [0.9, 0.8], atol=0.04)
    assert np.mean(history[1000:]) < (1.25 if lag else 1.06) * informed_age()


def test_an_estimate_stays_with_its_source_when_others_leave_and_join():
    gateway = Gateway(two_groups(learn="source"), TRUTH)
    gateway.run(500)
    gateway.run(1, usable_channel_types=[])
    core = gateway.core
    before = core.snapshot().estimates[2 + 7]
    decide(core, 501, left_source_ids=[0], joined_source_ids=[7, *range(100, 150)], joined_groups=[0] * 51)
    after = core.snapshot()
    rows = after.source_ids.tolist()
    assert_array_equal(after.estimates[2 + rows.index(7)], before)
    assert not after.trials[2 + rows.index(100)].any()
    assert len(granted(decide(core, 502))) == 2


@pytest.mark.parametrize(("truth", "least", "most"), [(TRUTH, 0, 0), ([[0.6, 0.2], [0.3, 0.8]], 0.15, 0.33)])
def test_the_mismatch_shows_only_where_given_probabilities_are_wrong(truth, least, most):
    gateway = Gateway(two_groups(TRUTH), truth)
    gateway.run(2000)
    assert least <= gateway.core.summary().mismatch <= most


@pytest.mark.parametrize("truth", [0.05, 0.3])
def test_the_mismatch_stays_up_where_given_probabilities_are_far_too_high(truth):
    gateway = Gateway(make_cell([2], group(range(8), [0.9])), [[truth]])
    gateway.run(1000)
    seen = []
    for _ in range(30):
        gateway.run(50)
        seen.append(gateway.core.summary())
    # Such links pass for dead at times, and a group with nobody living is not judged.
    assert np.quantile([each.mismatch for each in seen if each.living.any()], 0.1) > 0.2


@pytest.mark.parametrize("learn", ["group", "source"])
def test_the_deviation_of_learned_probabilities_shrinks(learn):
    gateway = Gateway(two_groups(learn=learn), TRUTH)
    gateway.run(20)
    early = gateway.core.summary().deviation
    gateway.run(1000)
    assert 0 < gateway.core.summary().deviation < early / 3


def test_the_summary_adds_up_the_ages_of_each_group():
    core = Core(two_groups(TRUTH))
    decide(core, 0, age_source_ids=range(8), ages=range(1, 9))
    summary = core.summary()
    assert (summary.living.tolist(), summary.age_sums.tolist(), summary.max_age) == ([4, 4], [10, 26], 8)
