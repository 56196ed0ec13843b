"""Fading links, and channel measurements whose meaning must be learned."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from scheduler import Engine, Report
from scheduler.engine.core import Core
from scheduler.engine.estimators.quality import predict_for_grant, update_regression
from tests.engine.estimators.alone import grant, new_quality
from tests.engine.field import Field, Oracle
from tests.engine.gateway import group, make_cell

SLOTS = 3000
SETTLED = 1000  # Ages are averaged from this slot on.
SOURCES = 30
TYPES = 4
DELAY = 3  # The feedback delay, in slots.
EVERY = 10  # The slots between two reports with measurements.


def faded(seed, coherence):
    """A field with Rayleigh fading of this coherence time in slots, and its SINR in dB as (slots, sources, types)."""
    random = np.random.default_rng(seed)
    kept = np.exp(-1 / coherence)
    noise = random.normal(size=(SLOTS + 1000, SOURCES, TYPES, 2)) * np.sqrt((1 - kept**2) / 2)
    power = (lfilter([1], [1, -kept], noise, axis=0)[1000:] ** 2).sum(axis=-1)
    sinr = np.linspace(2, 15, SOURCES)[:, None] + 10 * np.log10(power)
    return Field.of(SLOTS, SOURCES, 1 / (1 + np.exp(0.8 * (4 - sinr))), seed, delay=DELAY), sinr


def measured_in(slots):
    """The slot of the latest measurements that the engine has in each of these slots."""
    return np.maximum(0, slots - slots % EVERY - DELAY - 1)


def age_with(field, quality, learn="source", dated=True, sources=range(SOURCES)):
    """The mean age and the summary's `quality_skill`, when `sources` report the measurements in `quality`."""
    engine = Engine(make_cell([1] * TYPES, group(range(SOURCES), None, learn=learn)))

    def edit(report):
        if quality is not None and report.slot % EVERY == 0:
            slot = int(measured_in(report.slot))
            report.quality_source_ids = sources
            report.quality = quality[slot, sources]
            report.quality_slot = slot if dated else None

    return field.play(engine, edit)[SETTLED:].mean(), engine._core.summary().quality_skill


def versus_oracle(seed, scale=lambda sinr, random: sinr, coherence=200, **settings):
    """The mean age over that of an oracle that knows what each measurement means. `scale` makes them from the SINR."""
    field, sinr = faded(seed, coherence)
    when_measured = field.success[measured_in(np.arange(SLOTS))]
    long_run = field.success.mean(axis=(0, 2))[:, None]
    oracle = Oracle(field, 0.9 * when_measured + 0.1 * long_run)
    age, _ = age_with(field, scale(sinr, np.random.default_rng(seed)), **settings)
    return age / field.play(oracle)[SETTLED:].mean()


def versus_unmeasured(seed, scale=lambda sinr, random: sinr, **settings):
    """The mean age over that of a run without measurements. `scale` makes the measurements from the SINR."""
    field, sinr = faded(seed, 200)
    return age_with(field, scale(sinr, np.random.default_rng(seed)), **settings)[0] / age_with(field, None)[0]


def odd_at_first(sinr, change):
    return np.concatenate((change(sinr[:400]), sinr[400:]))


def with_gaps(sinr, random, gap, share):
    return np.where(random.random(sinr.shape) < share, gap, sinr)


def frozen(sinr):
    return sinr[np.minimum(np.arange(SLOTS), 500)]


# Each case is a function that gives a ratio of ages, its settings, and the limit on the ratio.
QUICK = {
    "SINR": (versus_oracle, {}, 1.05),
    "CQI": (versus_oracle, {"scale": lambda sinr, random: np.clip(np.round(sinr / 2 + 4), 0, 15)}, 1.1),
    "useless": (versus_unmeasured, {"scale": lambda sinr, random: random.normal(size=sinr.shape)}, 1.1),
}
SLOW = {
    "after a sentinel": (
        versus_oracle,
        {"scale": lambda sinr, _: odd_at_first(sinr, lambda x: x + 2e9 * (x > 15))},
        1.06,
    ),
    "after nonsense": (versus_oracle, {"scale": lambda sinr, _: odd_at_first(sinr, lambda x: 0 * x - 400)}, 1.06),
    "after another unit": (versus_oracle, {"scale": lambda sinr, _: odd_at_first(sinr, lambda x: 1e3 * x - 1e5)}, 1.06),
    "with no power in deep fades": (versus_oracle, {"scale": lambda sinr, _: np.where(sinr < -3, -np.inf, sinr)}, 1.06),
    "SINR, in fast fading": (versus_oracle, {"coherence": 25}, 1.05),
    "SINR, undated": (versus_oracle, {"dated": False}, 1.05),
    "SINR, of a learned group": (versus_oracle, {"learn": "group"}, 1.08),
    "RSSI, in another unit": (versus_oracle, {"scale": lambda sinr, random: 1e-6 * (sinr - 120)}, 1.05),
    "biased, by type": (versus_oracle, {"scale": lambda sinr, random: sinr + 6 * np.arange(TYPES)}, 1.08),
    "biased, by source": (versus_oracle, {"scale": lambda sinr, random: sinr + random.normal(0, 8, (SOURCES, 1))}, 1.1),
    "partial, half the values": (
        versus_oracle,
        {"scale": lambda sinr, random: with_gaps(sinr, random, np.nan, 0.5)},
        1.15,
    ),
    "partial, with sentinels": (
        versus_oracle,
        {"scale": lambda sinr, random: with_gaps(sinr, random, -999, 0.02)},
        1.15,
    ),
    "partial, half the sources": (versus_unmeasured, {"sources": range(0, SOURCES, 2)}, 1.0),
    "useless, constant": (versus_unmeasured, {"scale": lambda sinr, random: 0 * sinr + 7}, 1.1),
    "stale, frozen": (versus_unmeasured, {"scale": lambda sinr, random: frozen(sinr)}, 1.1),
    "stale, by 500 slots": (versus_unmeasured, {"scale": lambda sinr, random: np.roll(sinr, 500, axis=0)}, 1.1),
}
CASES = QUICK | SLOW


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_the_age_with_measurements_is_near_its_reference(name):
    case, settings, most = CASES[name]
    # A few deep fades decide a run's mean, so one seed strays by 0.05 and more.
    assert np.mean([case(seed, **settings) for seed in range(3)]) < most


def predicted(quality_in, seed, slots):
    """Whether measurements have a part in each source's success probabilities, as (reports, sources).

    `quality_in(sinr, slot)` gives the values of every tenth report, or None.
    """
    field, sinr = faded(seed, 200)
    engine = Engine(make_cell([1] * TYPES, group(range(SOURCES), None, learn="source")))
    used = []

    def edit(report):
        if report.slot % EVERY:
            return
        quality = engine._core.state.quality
        used.append(quality.rows["predicted"][:SOURCES] * (quality.head["useful_regressions"] != 0))
        values = quality_in(sinr, report.slot)
        if values is not None:
            report.quality_source_ids = range(SOURCES)
            report.quality = values
            report.quality_slot = report.slot

    Field(field.success[:slots], field.made[:slots], seed).play(engine, edit)
    return np.array(used)


@pytest.mark.parametrize(
    ("later", "most"),
    [
        pytest.param(lambda last, noise: None, 0.4, id="stop"),
        pytest.param(lambda last, noise: last, 0.4, id="freeze"),
        pytest.param(lambda last, noise: last + noise, 0.8, id="freeze but for noise"),
    ],
)
def test_measurements_are_soon_ignored_once_they_stop_or_freeze(later, most):
    noise = np.random.default_rng(0).normal(0, 0.5, (SLOTS, SOURCES, TYPES))
    used = predicted(lambda sinr, slot: sinr[slot] if slot <= 1000 else later(sinr[1000], noise[slot]), 0, 1700)
    assert used[50:100].mean() > 0.9
    assert used[130:].mean() < most


@pytest.mark.parametrize(
    "reading",
    [
        pytest.param(lambda sinr: 1835.0, id="far too high"),
        pytest.param(lambda sinr: sinr + 1835.0, id="moving but off the scale"),
        pytest.param(lambda sinr: 12.0, id="constant on the scale"),
    ],
)
def test_only_the_measurements_of_sources_with_broken_meters_are_ignored(reading):
    broken = np.arange(SOURCES) < 3
    used = predicted(lambda sinr, slot: np.where(broken[:, None], reading(sinr[slot]), sinr[slot]), 0, 1000)
    assert used[50:, broken].mean() < 0.1
    assert used[50:, ~broken].mean() > 0.9


def test_measurements_of_a_still_channel_are_used_though_they_repeat():
    field, sinr = faded(0, 200)
    # A link of a few percent would decide the mean by its luck.
    sinr[:] = np.maximum(sinr[0], 2)
    field.success[:] = 1 / (1 + np.exp(0.8 * (4 - sinr)))
    assert age_with(field, sinr, learn="group")[0] < age_with(field, None, learn="group")[0]


def test_the_skill_tells_good_measurements_from_noise():
    field, sinr = faded(0, 200)
    assert age_with(field, sinr)[1] > 0.12
    assert age_with(field, np.random.default_rng(0).normal(size=sinr.shape))[1] < 0.08


def measured_grant(quality, value, age):
    """A grant on a link of 0.5, with the success that is predicted from a scaled measurement of this age."""
    quality.scale["spread"] = 1.0
    quality.rows["newest"] = 0
    quality.lags[:] = 0.0
    quality.values[:] = value
    record = grant(age, 0, 0.5)
    predict_for_grant(quality, 0, record, 0.5)
    return record


def learn_from(quality, value, age, successes):
    """Learn from ten grants with this measurement, of which so many succeed."""
    for attempt in range(10):
        update_regression(quality, 0, measured_grant(quality, value, age), 0.5, attempt < successes)


def test_a_fresh_measurement_is_relied_on_though_old_ones_say_nothing():
    quality = new_quality()
    for _ in range(20):
        learn_from(quality, 1.0, age=1, successes=9)
        learn_from(quality, -1.0, age=1, successes=1)
        learn_from(quality, 1.0, age=100, successes=5)
        learn_from(quality, -1.0, age=100, successes=5)
    assert measured_grant(quality, 1.0, age=1)["success"] == pytest.approx(0.9, abs=0.05)
    assert measured_grant(quality, 1.0, age=100)["success"] == pytest.approx(0.5, abs=0.05)


def test_a_settled_model_follows_a_change_in_what_the_measurements_mean():
    quality = new_quality()
    for _ in range(100):
        learn_from(quality, 1.0, age=1, successes=9)
        learn_from(quality, -1.0, age=1, successes=1)
    for _ in range(75):
        learn_from(quality, 1.0, age=1, successes=1)
        learn_from(quality, -1.0, age=1, successes=9)
    assert measured_grant(quality, 1.0, age=1)["success"] < 0.2


def test_the_largest_and_the_smallest_values_leave_a_working_cell():
    engine, random = Engine(make_cell([1, 1], group(range(5), [0.9, 0.5]))), np.random.default_rng(0)
    field = Field.of(500, 5, [0.9, 0.5])

    def edit(report):
        report.quality_source_ids, report.quality = range(5), random.choice([3e38, -3e38, 1e-44, 0, np.nan], (5, 2))

    assert field.play(engine, edit).mean() < 3
    assert len(engine.decide(Report(500))) == 2


@pytest.mark.parametrize("types", [3, 16, 21])
def test_a_large_report_leaves_each_link_its_newest_measurement(types):
    random, count = np.random.default_rng(types), 300
    core = Core(make_cell([1] * types, group(range(count + 1), [0.5] * types)))
    latest, measured_in, taken = np.full((count, types), np.nan), np.zeros((count, types)), []
    # The second report's measurements are older than the first one's. The third names a source as it leaves.
    for slot, quality_slot, leaves in ((10, 8, []), (11, 5, []), (12, 12, [count])):
        order = random.permutation(count)
        values = np.where(random.random((count, types)) < 0.6, random.uniform(10, 20, (count, types)), np.nan)
        rows = np.concatenate((values[order], np.full((len(leaves), types), 15.0)))
        measured = {"quality_source_ids": [*order, *leaves], "quality": rows.ravel(), "quality_slot": quality_slot}
        core.decide(Report(slot, left_source_ids=leaves, **measured))
        new = ~np.isnan(values) & (measured_in <= quality_slot)
        latest[new], measured_in[new] = values[new], quality_slot
        taken.extend(values[new])

    quality = core.state.quality
    assert_allclose(np.where(np.isfinite(quality.lags[:count]), quality.values[:count], np.nan), latest, rtol=1e-6)
    assert core.summary().counters["measurements"] == len(taken)


@pytest.mark.parametrize(("first_slot", "pause"), [(3 * 10**9, 0), (0, 2**31), (0, 2**32), (0, 2**39)])
def test_measurements_count_however_old_the_ones_before_them_are(first_slot, pause):
    core = Core(make_cell([1, 1], group([1], [0.5, 0.5])))
    core.decide(Report(first_slot, quality_source_ids=[1], quality=[[1, 2]], quality_slot=0))
    for step in (1, 2):
        slot = first_slot + pause + step
        core.decide(Report(slot, quality_source_ids=[1], quality=[[step, -np.inf]], quality_slot=slot))
    assert core.summary().counters["measurements"] == 6
    assert core.state.quality.values[0].tolist() == [2, -np.inf]
