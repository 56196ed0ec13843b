"""Sampling, fading, measurements, HARQ and unannounced faults, with scripted grants and against closed forms."""

import hashlib

import numpy as np
import pytest
from scipy import stats

from emulator.statistics.ages import ages_of
from scheduler import Outcome, ServiceError
from tests.emulator.scenarios import outcomes_of, play, scenario_of, small_cell

PERFECT = small_cell(success=(1, 1), sources=1)


def generation_times(reports):
    """The generation times of the delivered samples, in order."""
    rows = (zip(each.outcome_slots, each.outcomes, each.sample_ages, strict=True) for each in reports)
    return np.array([int(slot) - int(age) for row in rows for slot, outcome, age in row if outcome == Outcome.ACK])


def measurements(scenario, slots, choose=lambda slot: []):
    """The reported channel measurements, as (soundings, sources, types)."""
    return np.array([each.quality for each in play(scenario, slots, choose)[1] if len(each.quality)])


def test_a_seed_gives_the_same_reports_as_in_earlier_releases():
    radio = {"feedback_delay": 2, "feedback_jitter": 3, "lost_outcomes": 0.1, "unsent_grants": 0.1, "sample_period": 5}
    radio |= {"burst_slots": 8, "skipped_slots": 0.1, "reports": "both"}
    reports = play(scenario_of(small_cell(), **radio), 500, lambda slot: [(0, slot % 2, 0), (1, 1 - slot % 2, 0)], 7)[1]
    fields = "outcome_slots", "outcome_source_ids", "outcomes", "sample_ages", "ages"
    reported = [[int(value) for value in getattr(report, field)] for report in reports for field in fields]
    # This is the hash of what release 1.0 reported.
    assert hashlib.sha256(repr(reported).encode()).hexdigest()[:12] == "d09eccd829f8"


@pytest.mark.parametrize("period", [1, 4, 16.7])
def test_a_periodic_source_sends_each_sample_once_and_else_nothing(period):
    uplink, reports = play(scenario_of(PERFECT, sampling="periodic", sample_period=period), 3000)
    gaps, ages = np.diff(generation_times(reports)), ages_of(uplink)
    assert set(gaps) == {np.floor(period), np.ceil(period)}
    assert gaps.mean() == pytest.approx(period, abs=0.01)
    assert ages.source_ages.empty_share == pytest.approx(1 - 1 / period, abs=0.001)
    assert abs(list(outcomes_of(reports).values()).count(Outcome.NOT_SENT) - ages.empty_grants) <= 1


@pytest.mark.parametrize(("sampling", "age"), [("periodic", 3), ("random", 5)])
def test_sending_every_sample_as_it_is_generated_meets_the_sampling_bound(sampling, age):
    ages = ages_of(play(scenario_of(PERFECT, sampling=sampling, sample_period=5), 20_000)[0])
    assert (ages.bounds.bound, ages.bounds.sampling_bound) == pytest.approx((1, age))
    assert ages.total_age == pytest.approx(age, rel=0.08)


def test_jitter_moves_samples_without_adding_up():
    generated = generation_times(
        play(scenario_of(PERFECT, sampling="periodic", sample_period=10, sample_jitter=3), 5000)[1]
    )
    assert np.ptp(generated - 10 * np.arange(len(generated))) in (2, 3)


def test_a_drifting_period_swings_by_its_share():
    generated = generation_times(
        play(scenario_of(PERFECT, sampling="periodic", sample_period=10, sample_drift=0.2), 6000)[1]
    )
    periods = (generated[20:] - generated[:-20]) / 20
    assert (periods.min(), periods.max()) == pytest.approx((8, 12), abs=0.1)


def test_a_queue_delivers_its_oldest_sample_and_drops_it_when_full():
    scenario = scenario_of(PERFECT, sampling="periodic", sample_period=10, queue=3)
    every = generation_times(play(scenario, 200)[1])
    late = generation_times(play(scenario, 200, lambda slot: [(0, 0, 0)] * (slot >= 99))[1])
    assert list(late) == list(every[np.searchsorted(every, 99, "right") - 3 :])


def test_a_group_overrules_the_common_keys():
    scenario = scenario_of(PERFECT, sampling="periodic", sample_period=10, groups={"a": {"sample_period": 4}})
    assert set(np.diff(generation_times(play(scenario, 100)[1]))) == {4}


@pytest.mark.parametrize(
    ("fault", "outcomes"),
    [
        ({"action": "die", "sources": 1}, {Outcome.NACK}),
        ({"action": "vanish", "sources": 1}, {None}),
        ({"action": "dry", "sources": 1}, {Outcome.NOT_SENT}),
        ({"action": "stick", "sources": 1}, {Outcome.ACK}),
        ({"action": "fail", "channel_type": "type-0"}, {Outcome.NACK}),
    ],
)
def test_an_unannounced_fault_shows_only_in_outcomes_and_ends(fault, outcomes):
    uplink, reports = play(scenario_of(PERFECT, events=[{"slot": 10, "until": 30, **fault}]), 50)
    reported = outcomes_of(reports)
    assert {reported.get(slot) for slot in range(10, 30)} == outcomes
    assert {reported[slot] for slot in (*range(10), *range(30, 49))} == {Outcome.ACK}
    assert ages_of(uplink).source_ages.peak_age == 21
    assert all(each.usable_channel_types is None and not len(each.empty_source_ids) for each in reports)


@pytest.mark.parametrize(("sampling", "outcome"), [("stuck", Outcome.ACK), ("absent", Outcome.NOT_SENT)])
def test_a_group_that_never_samples_is_unreachable(sampling, outcome):
    uplink, reports = play(scenario_of(PERFECT, sampling=sampling), 50)
    assert set(outcomes_of(reports).values()) == {outcome}
    assert (ages_of(uplink).source_ages.peak_age, len(ages_of(uplink).out_of_reach)) == (50, 1)


def test_a_sleeping_source_delivers_only_while_it_is_awake():
    acks = np.array(list(outcomes_of(play(scenario_of(PERFECT, sleep_period=10, awake_slots=3), 101)[1]).values())) == 1
    assert acks.sum() == 30
    assert (acks[10:] == acks[:-10]).all()


def test_a_gateway_may_report_only_acks_and_no_sample_ages():
    full = outcomes_of(play(scenario_of(small_cell(), sampling="random", sample_period=3), 200)[1])
    reports = play(
        scenario_of(small_cell(), sampling="random", sample_period=3, reports="acks", sample_ages=False), 200
    )[1]
    assert len(set(full.values())) == 3
    assert outcomes_of(reports) == {slot: each for slot, each in full.items() if each == Outcome.ACK}
    assert not any(len(each.sample_ages) or len(each.ages) for each in reports)


@pytest.mark.parametrize("mean", [0.05, 0.5, 0.9])
def test_fading_keeps_the_mean_success(mean):
    cell = small_cell(success=(mean, 1), sources=50, counts=(50, 1))
    uplink, _ = play(scenario_of(cell, fading_slots=2), 2000, lambda slot: [(each, 0, each) for each in range(50)])
    assert ages_of(uplink).channel_types[0].delivered == pytest.approx(mean, abs=0.008)
    assert not ages_of(uplink).bounds.bound_is_proven


def test_fades_are_rayleigh_and_last_as_long_as_set():
    sinr = measurements(scenario_of(small_cell(sources=200), fading_slots=20, measure_every=2), 1000)[:, :, 0]
    power = 10 ** (sinr / 10)
    assert stats.kstest(power.ravel() / power.mean(), "expon").statistic < 0.02
    near, far = (np.corrcoef(power[lag:].ravel(), power[:-lag].ravel())[0, 1] for lag in (1, 20))
    assert near > 0.95
    assert abs(far) < 0.06


@pytest.mark.parametrize(("quality", "predicts"), [("sinr", True), ("cqi", True), ("useless", False)])
def test_a_measurement_predicts_the_success_of_its_slot_unless_it_is_useless(quality, predicts):
    reports = play(scenario_of(small_cell(sources=1), fading_slots=2, measure_every=1, quality=quality), 5000)[1]
    reported = outcomes_of(reports)
    values, acks = np.array(
        [(each.quality[0, 0], reported[each.quality_slot] == Outcome.ACK) for each in reports[1:]]
    ).T
    correlation = np.corrcoef(values, acks)[0, 1]
    assert correlation > 0.6 if predicts else abs(correlation) < 0.06
    assert (set(values) <= set(range(16))) == (quality == "cqi")


def test_measurements_can_be_stale_partial_biased_and_noisy():
    scenario = scenario_of(small_cell(sources=1000), measure_every=10)
    reports = play(scenario.with_radio(feedback_delay=2, measurement_delay=25), 60)[1]
    assert [(each.slot, each.quality_slot) for each in reports if len(each.quality)] == [
        (28, 0),
        (38, 10),
        (48, 20),
        (58, 30),
    ]
    true = measurements(scenario, 20)
    bias, noise = (
        measurements(scenario.with_radio(**{f"measurement_{key}": 3}), 20) - true for key in ("bias", "noise")
    )
    assert (bias[0] == bias[1]).all()
    assert (bias.min(), bias.max(), noise.std()) == pytest.approx((-3, 3, 3), abs=0.15)
    assert np.isfinite(measurements(scenario.with_radio(measured_share=0.3), 10)).sum() == pytest.approx(600, abs=80)


def test_a_source_that_has_left_is_in_no_later_measurement():
    scenario = scenario_of(small_cell(sources=5), replace_every=3, measure_every=1, measurement_delay=7)
    members = set(range(5))
    for report in play(scenario, 100, lambda slot: [])[1]:
        members = members.difference(report.left_source_ids).union(report.joined_source_ids)
        assert set(report.quality_source_ids) <= members


@pytest.mark.parametrize(
    ("reports_types", "reported"), [(True, [(0, 2, 0), (4, 2, 4), (8, 1, 8)]), (False, [(0, 2, 0), (0, 1, 0)])]
)
def test_a_failed_sample_is_sent_again_on_an_instance_that_is_reserved_for_it(reports_types, reported):
    events = [{"slot": 0, "action": "fail", "channel_type": "type-1", "until": 6}]
    scenario = scenario_of(PERFECT, harq_retries=3, harq_slots=4, outcome_channel_types=reports_types, events=events)
    uplink, reports = play(scenario, 20, lambda slot: [(0, 1, 0)] * (slot == 0))
    assert [
        row for each in reports for row in zip(each.outcome_slots, each.outcomes, each.sample_ages, strict=True)
    ] == reported
    assert [m for each in reports for m in each.outcome_channel_types] == [1, 1, 1] * reports_types
    barred = [(each.slot, list(each.usable_channel_types)) for each in reports if len(each.empty_source_ids)]
    assert barred == [(4, [0]), (8, [0])]
    assert (ages_of(uplink).retransmissions, ages_of(uplink).source_ages.peak_age) == (2, 19)


@pytest.mark.parametrize(("grant", "complaint"), [((0, 0, 0), "retransmits"), ((1, 1, 0), "another source has")])
def test_a_grant_that_disturbs_a_retransmission_stops_the_run(grant, complaint):
    scenario = scenario_of(small_cell(success=(1, 0), learn="group"), harq_retries=1)
    with pytest.raises(ServiceError, match=f"slot 8: .*{complaint}"):
        play(scenario, 20, {0: [(0, 1, 0)], 8: [grant]}.get)
