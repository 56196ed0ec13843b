"""Random cells that mix traffic patterns and outages, played from slot 0 beside `round-robin` and a plain rule."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from tests.engine.field import Field
from tests.engine.gateway import NACK, group, make_cell

SLOTS = 4000


def periodic(random, period, start=0, stop=SLOTS):
    return np.arange(start + random.uniform(0, period), stop, period)


def with_bursts(random, period):
    return np.r_[periodic(random, 100 + period), (random.uniform(1000, SLOTS, (3, 1)) + 4 * np.arange(20)).ravel()]


def on_and_off(random, period):
    times = periodic(random, min(period, 30))
    return times[np.searchsorted(random.exponential(300, 60).cumsum(), times) % 2 == 0]


def with_jitter(random, period):
    times = periodic(random, period)
    return times + random.uniform(0, 0.2 * period, len(times))


def with_skips(random, period):
    times = periodic(random, period)
    return times[random.random(len(times)) < 0.8]


def poisson(random, period):
    return random.exponential(period, SLOTS).cumsum()


def with_uneven_gaps(random, period):
    return (period * random.uniform(0.7, 1.3, SLOTS)).cumsum() - random.uniform(0, 0.7 * period)


def with_changed_period(random, period):
    return np.r_[periodic(random, period, stop=2000), periodic(random, random.uniform(3, 200), start=2000)]


def with_two_periods(random, period):
    return np.r_[periodic(random, period), periodic(random, 1.7 * period)]


# Each function gives the generation times of one source's samples.
SAMPLING = (
    lambda random, period: np.arange(SLOTS),
    periodic,
    with_jitter,
    with_skips,
    poisson,
    with_uneven_gaps,
    with_changed_period,
    with_two_periods,
    with_bursts,
    on_and_off,
)
# Each function marks the slots in which one source's link is down.
OUTAGES = (
    lambda random, slots: slots >= 0,
    lambda random, slots: slots < random.uniform(300, 2000),
    lambda random, slots: slots > random.uniform(300, 2000),
    lambda random, slots: (slots + random.uniform(0, 160)) % 160 > 60,
    lambda random, slots: np.searchsorted(random.exponential(150, 100).cumsum(), slots) % 2 == 1,
)


class PlainRule:
    """Scores a grant as weight × (slots since the last grant)² × the true success probability.

    A first failure is retried at once, and a long run of failures backs off.
    """

    def __init__(self, weights, success, counts):
        self.weights = weights
        self.types = np.arange(len(counts)).repeat(counts)  # The channel type of each instance.
        self.success = success[:, self.types]
        self.last = np.zeros(len(weights))
        self.failures = np.zeros(len(weights))

    def decide(self, report):
        for source, outcome in zip(report.outcome_source_ids, report.outcomes, strict=True):
            self.failures[source] = self.failures[source] + 1 if outcome == NACK else 0
            if self.failures[source] == 1:
                self.last[source] -= 50
        waits = (report.slot + 1 - self.last) / np.clip(self.failures / 3, 1, 10)
        sources, instances = linear_sum_assignment((self.weights * waits**2)[:, None] * self.success, maximize=True)
        self.last[sources] = report.slot + 1
        return zip(sources, self.types[instances], instances, strict=True)


def ratios(seed):
    """The age that a scheduler could have removed under `swim`, over that under the plain rule and `round-robin`."""
    random = np.random.default_rng(seed)
    slots = np.arange(SLOTS)
    counts = random.integers(1, 4, random.integers(1, 4))
    sizes = random.choice([3, 10, 40], random.integers(2, 5))
    rows = random.uniform(0.5, 0.98, (len(sizes), len(counts)))
    weights = random.choice([1, 1, 4, 30], len(sizes))
    success = rows.repeat(sizes, axis=0)
    learn = random.choice(["no", "group", "source"])
    field = Field.of(SLOTS, sizes.sum(), success, seed, delay=random.choice([0, 3, 7]), sample_ages=seed % 4 > 0)
    groups = []
    for members, row, weight in zip(np.split(np.arange(sizes.sum()), sizes.cumsum()), rows, weights, strict=False):
        groups.append(group(members.tolist(), row.tolist() if learn == "no" else None, learn=learn, weight=weight))
        sampling = random.choice(SAMPLING)
        period = 3 * 300 ** random.random()
        outage = random.choice(OUTAGES)
        for source in members:
            field.sample_at(source, sampling(random, period))
        for source in members[: int(len(members) * random.choice([0, 0, 0, 0.3, 0.9]))]:
            field.success[outage(random, slots), source] = 0

    # No scheduler can help a source while its link is down, nor undo the outage.
    up_for = slots[:, None] - np.maximum.accumulate(np.where(field.success[:, :, 0] > 0, -SLOTS, slots[:, None]))

    def removable(scheduler):
        behind = field.play(scheduler) - (slots[:, None] - field.made)
        return np.minimum(behind + 1, up_for).mean(axis=0) @ weights.repeat(sizes)

    rule = PlainRule(weights.repeat(sizes), success, counts)
    swim, round_robin = (
        removable(make_cell(counts.tolist(), *groups, policy=each)) for each in ("swim", "round-robin")
    )
    return swim / removable(rule), swim / round_robin


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 66), marks=pytest.mark.slow)], ids=str)
def test_swim_beats_a_plain_rule_on_the_whole_and_never_loses_to_round_robin(seeds):
    beside_rule, beside_round_robin = np.transpose([ratios(seed) for seed in seeds])
    assert np.exp(np.log(beside_rule).mean()) < 0.95
    assert beside_rule.max() < 1.3
    assert beside_round_robin.max() < 1.1
