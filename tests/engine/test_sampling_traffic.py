"""The mean age that the engine reaches with sources that sample by their own clocks, at random, or into queues.

Each case returns that age divided by a reference age, which its docstring names.
"""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import expit

from scheduler import Engine, Substitution
from tests.engine.field import Field, Oracle
from tests.engine.gateway import ACK, NACK, NOT_SENT, group, make_cell

SUCCESS = (0.9, 0.8, 0.6)  # of each channel type
SLOTS = 3000
SETTLED = 1200  # the first slot that counts toward a mean age


def cell_of(sources, success=SUCCESS, **settings):
    return make_cell([1] * len(success), group(range(sources), success), **settings)


def sensors(seed, periods, sources=30, jitter=0.0, drift=0.0, **settings):
    """A field of periodic sensors at random phases.

    Each sample is up to `jitter` slots late, and over the run each period grows from 1 − `drift` to 1 + `drift` times.
    """
    field = Field.of(SLOTS, sources, SUCCESS, seed, **settings)
    random = np.random.default_rng(seed)
    for source in range(sources):
        period = periods[source % len(periods)]
        gaps = period * (1 + drift * np.linspace(-1, 1, int(SLOTS / period) + 1))
        phase = random.uniform(0, period) * (1 - drift)
        field.sample_at(source, gaps.cumsum() - phase + random.uniform(0, jitter, len(gaps)))
    return field


def periodic(seed, periods=(4, 9, 16.7, 40), **settings):
    """Periodic sensors. The reference is the oracle, which knows when each sample is generated."""
    field = sensors(seed, periods, **settings)
    reached = field.play(cell_of(field.made.shape[1]))[SETTLED:].mean()
    field.told = ACK, NACK, NOT_SENT
    return reached / field.play(Oracle(field))[SETTLED:].mean()


def changing_period(seed, before, after):
    """The period changes in slot 600. The reference is the oracle, and the last 800 slots count."""
    field = sensors(seed, [after])
    first = sensors(seed + 100, [before])
    field.made[:600] = first.made[:600]
    field.made = np.maximum.accumulate(field.made)
    return field.play(cell_of(30))[-800:].mean() / field.play(Oracle(field))[-800:].mean()


def at_random(seed, **settings):
    """Poisson arrivals. The reference is an oracle that takes every slot to bring a sample."""
    field = Field.of(SLOTS, 30, SUCCESS, seed, **settings)
    random = np.random.default_rng(seed)
    for source in range(30):
        field.sample_at(source, random.exponential((3, 10, 30)[source % 3], SLOTS).cumsum())
    reached = field.play(cell_of(30))[SETTLED:].mean()
    field.told = ACK, NACK, NOT_SENT
    return reached / field.play(Oracle(Field.of(SLOTS, 30, SUCCESS)))[SETTLED:].mean()


def queues(seed, random_times=False, **settings):
    """Five queues need more grants than the others get. In the reference they keep only their latest sample."""
    field = Field.of(SLOTS, 30, SUCCESS, seed, **settings)
    random = np.random.default_rng(seed)
    for source in range(5):
        gaps = random.exponential(9, SLOTS) if random_times else np.full(SLOTS, 9)
        field.sample_at(source, source + gaps.cumsum())
    latest = field.play(cell_of(30))[SETTLED:].mean()
    field.queued = range(5)
    return field.play(cell_of(30))[SETTLED:].mean() / latest


def retransmitting_queues(seed):
    """Queues near capacity, whose grants the MAC's retransmissions displace. The reference has no sample ages."""

    def age(sample_ages):
        field = Field.of(SLOTS, 30, np.linspace(0.4, 0.99, 30)[:, None] ** 0.5, seed, delay=6, queued=range(30))
        for source, phase in enumerate(np.random.default_rng(seed).uniform(0, 7, 30)):
            field.sample_at(source, np.arange(phase, SLOTS, 7))
        field.sample_ages = sample_ages
        return field.play(Retransmitting(make_cell([5], group(range(30), None, learn="source"))))[SETTLED:].mean()

    return age(True) / age(False)


def queues_at_capacity(seed):
    """Deep queues on fading links of 0 to 20 dB, which need about all that the cell has.

    The gateway lists the empty ones, as a MAC does from buffer status reports. The reference has no sample ages.
    """
    random = np.random.default_rng(seed)
    correlation = np.exp(-1 / 150)  # of a channel's gain from one slot to the next
    noise = random.normal(size=(SLOTS + 1000, 30, 5, 2)) * np.sqrt((1 - correlation**2) / 2)
    power = (lfilter([1], [1, -correlation], noise, axis=0)[1000:] ** 2).sum(axis=-1)
    sinr = np.linspace(0, 20, 30)[:, None] + 10 * np.log10(power)
    phases = random.uniform(0, 7, 30)

    def age(sample_ages):
        field = Field.of(SLOTS, 30, expit(sinr), seed, delay=6, sample_ages=sample_ages, queued=range(30))
        for source, phase in enumerate(phases):
            field.sample_at(source, np.arange(phase, SLOTS, 7))
        sent = np.full(30, -1)

        def send(slot, source, *rest):
            generation_time, outcomes = field.send(slot, source, *rest)
            if generation_time is not None:
                sent[source] = generation_time
            return generation_time, outcomes

        def list_the_empty(report):
            report.empty_source_ids = np.flatnonzero(field.made[report.slot] <= sent)

        cell = make_cell([1] * 5, group(range(30), None, learn="source"))
        return field.play(cell, list_the_empty, send)[SETTLED:].mean()

    return age(True) / age(False)


def mean_of_queues_at_capacity(seed):
    """Queues so near capacity give very different results from seed to seed, so three are averaged."""
    return np.mean([queues_at_capacity(seed + offset) for offset in range(3)])


def queues_in_a_crowd(seed):
    """Five queues need five times the grants that the 145 others get. The reference is the age of those others."""
    field = Field.of(SLOTS, 150, SUCCESS, seed, queued=range(5))
    for source in range(5):
        field.sample_at(source, np.arange(source, SLOTS, 9))
    ages = field.play(cell_of(150))[SETTLED:]
    return ages[:, :5].mean() / ages[:, 5:].mean()


class Retransmitting:
    """An engine behind a MAC with five instances, which retransmits failed packets first and reports what it sent."""

    def __init__(self, cell):
        self.engine = Engine(cell)
        self.sent = []

    def decide(self, report):
        report.substitutions = self.sent
        failed = [each for each, told in zip(report.outcome_source_ids, report.outcomes, strict=True) if told == NACK]
        sources = list(dict.fromkeys(failed + self.engine.decide(report).source_ids.tolist()))[:5]
        self.sent = [Substitution(report.slot, sources, [0] * len(sources))]
        return [(source, 0, instance) for instance, source in enumerate(sources)]


def late_to_send(seed):
    """A device fills its block 4 slots ahead. The reference is the oracle, told when a sample can be sent."""
    field = sensors(seed, [20], delay=6)
    oracle = Oracle(sensors(seed, [20]))
    field.made[4:] = field.made[:-4].copy()
    oracle.field.made[4:] = np.where(field.made[4:] < 0, -1, field.made[4:] + 4)
    return field.play(cell_of(30))[SETTLED:].mean() / field.play(oracle)[SETTLED:].mean()


def dropped_grants(seed, share=0.15):
    """The MAC drops a share of the grants. The reference reports them as NACKs, to an engine that knows the share."""
    field = Field.of(SLOTS, 20, SUCCESS, seed)
    dropped = np.random.default_rng(seed + 1).random((SLOTS, 20)) < share

    def age(success, outcome):
        def send(slot, source, *rest):
            return (None, [(0, outcome, 0)]) if dropped[slot, source] else field.send(slot, source, *rest)

        return field.play(cell_of(20, success), send=send)[SETTLED:].mean()

    return age(SUCCESS, NOT_SENT) / age([(1 - share) * each for each in SUCCESS], NACK)


def repaired(seed, repeats):
    """A sensor is stuck for 1,000 slots. The reference is the age of its peers, from 300 slots after the repair."""
    field = Field.of(SLOTS, 20, SUCCESS, seed)
    field.made[200:1200, 0] = 200

    def send(slot, source, m, held, luck):
        return field.send(slot, source, m, -1 if repeats else held, luck)

    ages = field.play(cell_of(20), send=send)
    return ages[1500:, 0].mean() / ages[1500:, 1:].mean()


# Each entry is a case, its settings, and the highest ratio to the reference age that passes.
QUICK = {
    "periodic": (periodic, {}, 1.1),
    "a period that changes": (changing_period, {"before": 40, "after": 25}, 1.1),
    "a period that halves": (changing_period, {"before": 24, "after": 12}, 1.3),
    "random": (at_random, {}, 1.02),
    "periodic queues": (queues, {}, 1.15),
    "random queues": (queues, {"random_times": True}, 1.25),
    "queues in a crowd": (queues_in_a_crowd, {}, 1.0),
    "samples that wait to be sent": (late_to_send, {}, 1.1),
    "grants that the MAC drops": (dropped_grants, {}, 1.04),
}
SLOW = {
    "periodic, with jitter": (periodic, {"jitter": 2}, 1.15),
    "periodic, drifting": (periodic, {"drift": 0.03}, 1.1),
    "periodic and slow, with late feedback": (periodic, {"periods": (20, 50, 100), "sources": 90, "delay": 4}, 1.1),
    "periodic, from NOT_SENT alone": (periodic, {"sample_ages": False}, 1.3),
    "periodic, from ages alone": (periodic, {"told": (), "ages": True}, 1.15),
    "periodic, from ACKs alone": (periodic, {"told": (ACK,)}, 1.15),
    "periodic, from outcomes and late ages": (periodic, {"sample_ages": False, "ages": True, "delay": 2}, 1.15),
    "random, from NOT_SENT alone": (at_random, {"sample_ages": False}, 1.06),
    "random, from ages alone": (at_random, {"told": (), "ages": True}, 1.15),
    "periodic queues, with late feedback": (queues, {"delay": 4}, 1.15),
    "periodic queues, from ages alone": (queues, {"told": (), "ages": True}, 1.15),
    "queues at capacity": (mean_of_queues_at_capacity, {}, 1.05),
    "queues behind retransmissions": (retransmitting_queues, {}, 1.05),
    "a stuck sensor, repaired": (repaired, {"repeats": True}, 1.15),
    "an absent sensor, back": (repaired, {"repeats": False}, 1.15),
}
CASES = QUICK | SLOW


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_the_age_is_near_its_reference(name):
    case, settings, most = CASES[name]
    assert case(0, **settings) < most


def test_the_empty_grants_and_the_sampling_age_of_periodic_sensors_are_counted():
    field, engine = sensors(0, [50]), Engine(cell_of(30))
    ages, counters = field.play(engine), engine._core.summary().counters
    # The first few NOT_SENTs are taken for grants that the MAC dropped.
    assert 0.75 < counters["empty_grants"] / engine._core.summary().by_type["not_sent"].sum() <= 1
    newest = np.arange(SLOTS)[:, None] - field.made
    assert counters["summed_sampling_age"] == pytest.approx(newest.sum(), rel=0.1)
    assert counters["summed_age"] == pytest.approx(ages.sum(), rel=0.01)


def test_the_naive_policies_take_no_notice_of_samples():
    field = sensors(0, (4, 9, 16.7, 40))
    swim, round_robin, max_age = (
        field.play(cell_of(30, policy=each)).mean() for each in ("swim", "round-robin", "max-age")
    )
    assert swim < 0.85 * min(round_robin, max_age)
