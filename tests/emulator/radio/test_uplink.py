"""The emulator's true ages and its reports, with scripted grants in place of a scheduler."""

import numpy as np
import pytest

from emulator.statistics.ages import ages_of
from scheduler import Outcome, ServiceError
from tests.emulator.scenarios import outcomes_of, play, scenario_of, small_cell


def test_a_source_that_always_sends_has_a_geometric_age():
    summary = ages_of(play(scenario_of(small_cell(success=(0.25, 0.1), sources=1, weight=3)), 100_000)[0])
    assert summary.source_ages.mean_age == pytest.approx(4, rel=0.025)
    assert summary.total_age == pytest.approx(3 * summary.source_ages.mean_age)
    assert summary.mean_peak_age == pytest.approx(4, rel=0.025)
    assert abs(summary.source_ages.p99_age - np.log(0.01) / np.log(0.75)) < 1.5
    assert [each.use for each in summary.channel_types] == [1, 0]


def test_a_source_that_never_sends_ages_by_one_a_slot():
    summary = ages_of(play(scenario_of(small_cell(sources=1)), 10_000, lambda slot: [])[0])
    assert (summary.total_age, summary.source_ages.peak_age) == (5000.5, 10_000)
    assert summary.source_ages.p99_age == pytest.approx(9900, rel=0.002)


def test_a_delivered_sample_keeps_the_age_that_it_had_when_sent():
    uplink, reports = play(scenario_of(small_cell(success=(1, 1), sources=1), sample_period=5), 5000)
    assert ages_of(uplink).source_ages.mean_age == pytest.approx(3, abs=0.01)
    assert {int(age) for report in reports for age in report.sample_ages} == {0, 1, 2, 3, 4}


@pytest.mark.parametrize(("jitter", "lags"), [(0, {5}), (2, {5, 6, 7})])
def test_outcomes_come_as_late_as_set(jitter, lags):
    _, reports = play(scenario_of(small_cell(), feedback_delay=4, feedback_jitter=jitter), 300)
    assert {report.slot - int(slot) for report in reports for slot in report.outcome_slots} == lags


def test_reported_ages_follow_from_the_reported_outcomes():
    _, reports = play(scenario_of(small_cell(), feedback_delay=3, reports="both"), 200)
    acks = [slot for slot, outcome in outcomes_of(reports).items() if outcome == Outcome.ACK]
    for report in reports[3:]:
        assert report.ages_slot == report.slot - 3
        assert report.ages[0] == report.ages_slot - max([-1] + [slot for slot in acks if slot < report.ages_slot])


def test_losses_and_unsent_grants_have_their_rates():
    outcomes = outcomes_of(play(scenario_of(small_cell(), lost_outcomes=0.2, unsent_grants=0.1), 10_000)[1])
    assert len(outcomes) == pytest.approx(8000, rel=0.02)
    assert list(outcomes.values()).count(Outcome.NOT_SENT) == pytest.approx(800, rel=0.1)


def test_bursts_keep_the_mean_and_last_as_long_as_set():
    cell = small_cell(success=(0.8, 0.3))
    acks = (
        np.array(list(outcomes_of(play(scenario_of(cell, burst_slots=10, burst_share=0.2), 60_000)[1]).values())) == 1
    )
    # With this mean a good slot always delivers and a bad one never, so the NACKs show the chain itself.
    assert acks.mean() == pytest.approx(0.8, abs=0.02)
    assert (~acks).sum() / (acks[:-1] & ~acks[1:]).sum() == pytest.approx(10, rel=0.1)


def test_policies_meet_the_same_channels_and_seeds_do_not():
    scenario = scenario_of(small_cell(), burst_slots=5)
    always = outcomes_of(play(scenario, 500)[1])
    sometimes = outcomes_of(play(scenario, 500, lambda slot: [(1, 1, 0), (0, 0, 0)] if slot % 3 == 0 else [])[1])
    assert len(sometimes) > 100
    assert sometimes.items() <= always.items()
    assert outcomes_of(play(scenario, 500, seed=1)[1]) != always


def test_only_uplink_slots_are_reported():
    _, reports = play(scenario_of(small_cell(), tdd="DDSUU", skipped_slots=0.25), 5000)
    assert {report.slot % 5 for report in reports} == {3, 4}
    assert len(reports) == pytest.approx(1500, rel=0.05)


@pytest.mark.parametrize(
    ("triples", "radio", "complaint"),
    [
        ([(7, 0, 0)], {}, "not in the cell"),
        ([(0, 0, 0), (0, 0, 1)], {}, "granted twice"),
        ([(0, 0, 0), (1, 0, 0)], {}, "another source has"),
        ([(0, 0, 2)], {}, "not usable"),
        ([(0, 2, 0)], {}, "not usable"),
        ([(0, 1, 0)], {}, "known to be 0"),
        ([(0, 0, 0)], {"empty_buffers": 0.5}, "nothing to send"),
        ([(0, 0, 0)], {"busy_instances": 0.5}, "not usable"),
        ([(0, 0, 0)], {"events": [{"slot": 9, "action": "outage", "until": 10}]}, "slot 9: .* not usable"),
        ([(0, 0, 0)], {"events": [{"slot": 9, "action": "leave", "source_ids": [0]}]}, "slot 9: .* not in the cell"),
    ],
)
def test_an_infeasible_assignment_stops_the_run(triples, radio, complaint):
    with pytest.raises(ServiceError, match=complaint):
        play(scenario_of(small_cell(success=(0.5, 0), counts=(2, 1)), **radio), 50, lambda slot: triples)


def test_churn_is_reported_and_departed_sources_are_removed():
    uplink, reports = play(scenario_of(small_cell(sources=5), replace_every=2), 1000, lambda slot: [])
    members = set(range(5))
    for report in reports:
        members = members.difference(report.left_source_ids).union(report.joined_source_ids)
    assert sum(len(report.joined_source_ids) for report in reports) == 499
    assert members == set(uplink.world.air.sources["id"].tolist())
    assert len(members) == 5


def test_a_source_whose_only_link_is_on_a_type_without_instances_is_unreachable():
    uplink, _ = play(scenario_of(small_cell(success=(0.9, 0), sources=1, counts=(0, 1))), 10, lambda slot: [])
    assert [each.slots for each in ages_of(uplink).out_of_reach] == [10]


def test_the_bound_follows_events():
    steady = [ages_of(play(scenario_of(small_cell(counts=(n, 1))), 1)[0]).bounds.bound for n in (1, 2)]
    event = {"slot": 30, "action": "update", "channel_type": "type-0", "count": 2}
    changing = ages_of(play(scenario_of(small_cell(), events=[event]), 100)[0]).bounds.bound
    assert steady[1] < steady[0]
    assert changing == pytest.approx(0.3 * steady[0] + 0.7 * steady[1])
