"""The engine's count of each source's violations, and its verdicts, against the true ages of a field."""

import numpy as np
import pytest

from scheduler import Engine
from scheduler.engine.limits.counting import SETTLING_SLOTS
from scheduler.engine.limits.verdict import Verdict
from scheduler.engine.state.limits import CHANNELS, LINK, NO_NEW_SAMPLE, SAMPLING, WATCHED
from tests.engine.field import Field
from tests.engine.gateway import ACK, NACK, Gateway, group, make_cell
from tests.engine.limits.cells import LIMITED, SLOTS, cell_with, field_of, group_causes, standing


def violation_lengths(is_above):
    """The length of each run of True in a series."""
    edges = np.flatnonzero(np.diff(is_above, prepend=False, append=False))
    return edges[1::2] - edges[::2]


@pytest.mark.parametrize("policy", ["swim", "round-robin"])
@pytest.mark.parametrize("settings", [{}, {"delay": 3}, {"delay": 2, "told": (), "ages": True}, {"told": (ACK,)}])
def test_each_sources_counts_match_its_true_ages(seed, policy, settings):
    engine = Engine(cell_with(14, policy=policy))
    field = field_of(seed, **settings)
    field.success[5000:5100, 3] = 0
    ages = field.play(engine)
    counted = standing(engine)
    for source, tally in zip(counted.source_ids, counted.tallies, strict=True):
        # The count ends at the source's last review, up to 32 slots ago.
        lengths = violation_lengths(ages[SETTLING_SLOTS:, source] > 14)
        assert tally["watched"] == pytest.approx(SLOTS - SETTLING_SLOTS, abs=40)
        assert tally["above"] == pytest.approx(lengths.sum(), rel=0.03, abs=5)
        assert tally["violations"] == pytest.approx(len(lengths), rel=0.02, abs=3)
        assert tally["longest"] == pytest.approx(lengths.max(initial=0), abs=0.5)
    assert counted.totals[0, WATCHED] == pytest.approx(12 * SLOTS, abs=12 * 40)
    assert counted.totals[0, CHANNELS:].sum() == pytest.approx((ages[:, LIMITED] > 14).sum(), rel=0.03)


def test_one_silent_source_fails_though_its_group_is_within_its_share(seed):
    field, engine = field_of(seed), Engine(cell_with(20))
    field.success[5000:5400, 7] = 0
    ages = field.play(engine)
    assert (ages[SETTLING_SLOTS:, LIMITED] > 20).mean() < 0.01
    assert standing(engine).source_ids[standing(engine).failing].tolist() == [7]
    assert group_causes(engine) == [LINK, 0]


def test_a_verdict_is_undecided_until_there_is_evidence_and_holds_again_once_an_outage_leaves_the_window(seed):
    field, engine, seen = field_of(seed, 12_000), Engine(cell_with(20, limit_share=0.05)), {}
    field.success[4000:4600] = 0

    def look(report):
        if report.slot % 1000 == 10:
            seen[report.slot - 10] = standing(engine).of_groups.verdicts[0]

    field.play(engine, look)
    expected = [Verdict.UNDECIDED, Verdict.UNDECIDED, Verdict.HOLDS, Verdict.FAILS, Verdict.HOLDS]
    assert [seen[slot] for slot in (1000, 2000, 4000, 5000, 11_000)] == expected


@pytest.mark.parametrize("first_outcome", [[(0, NACK, 0)], []], ids=["after a NACK", "ACKs alone"])
def test_a_retransmission_that_is_reported_under_its_first_slot_counts_from_when_it_arrived(seed, first_outcome):
    field, engine, arrivals = field_of(seed, delay=2), Engine(cell_with(14, policy="round-robin")), []

    def send(slot, source, m, held, luck):
        later = 0 if luck < 0.9 else 8
        arrivals.append((slot + later, source, slot))
        return slot, [*first_outcome, (8, ACK, 0)] if later else [(0, ACK, 0)]

    field.play(engine, send=send)
    held = np.full((SLOTS + 9, 52), -1)
    for arrived, source, generation_time in arrivals:
        held[arrived + 1, source] = max(held[arrived + 1, source], generation_time)
    ages = np.arange(SLOTS)[:, None] - np.maximum.accumulate(held)[:SLOTS]
    true_share = (ages[SETTLING_SLOTS:, LIMITED] > 14).mean()
    assert true_share > 0.03
    assert standing(engine).of_groups.shares[0] == pytest.approx(true_share, rel=0.1)


def test_a_delivery_whose_ack_is_lost_is_no_violation_once_the_source_is_found_empty(seed):
    field, engine = field_of(seed, delay=2), Engine(cell_with(60, sample_period=40))
    lost = np.random.default_rng(seed + 1).random(field.made.shape) < 0.05
    for source in range(12):
        field.sample_at(source, np.arange(3 * source, SLOTS, 40))

    def send(slot, source, *rest):
        generation_time, outcomes = field.send(slot, source, *rest)
        return generation_time, [] if lost[slot, source] else outcomes

    ages = field.play(engine, send=send)
    assert standing(engine).of_groups.shares[0] == pytest.approx(
        (ages[SETTLING_SLOTS:, LIMITED] > 60).mean(), abs=0.003
    )


def test_a_pause_and_a_period_beyond_the_limit_have_causes_of_their_own(seed):
    groups = (group([source], [0.9], age_limit=20, sample_period=period) for source, period in enumerate((5, 30)))
    engine = Engine(make_cell([1], *groups))
    field = Field.of(5000, 2, [0.9], seed)
    field.sample_at(0, np.r_[0:3000:5, 3500:5000:5])
    field.sample_at(1, np.arange(0, 5000, 30))
    field.play(engine)
    assert group_causes(engine) == [NO_NEW_SAMPLE, SAMPLING]


@pytest.mark.parametrize(
    ("settings", "assumes"),
    [({}, False), ({"sample_ages": False}, True), ({"sample_ages": False, "ages": True}, False)],
)
def test_the_verdict_says_when_it_takes_samples_to_be_fresh(seed, settings, assumes):
    engine = Engine(cell_with(10))
    field_of(seed, 200, **settings).play(engine)
    assert standing(engine).assumes_fresh_samples == assumes


def test_a_group_whose_sources_come_and_go_can_hold():
    gateway = Gateway(make_cell([4], group(range(20), [1.0], age_limit=10, limit_share=0.004)))
    gateway.run(SETTLING_SLOTS)
    # A source joins every 20 slots, so there is always one that is too new for a verdict.
    for oldest in range(60):
        gateway.replace_source(oldest, oldest + 20)
        gateway.run(19)
    counted = gateway.core.limit_standing()
    assert Verdict.UNDECIDED in counted.verdicts
    assert counted.of_groups.verdicts.tolist() == [Verdict.HOLDS]


def test_a_limit_is_no_longer_infeasible_once_an_update_has_corrected_its_link():
    engine = Engine(make_cell([4], group(range(4), [0.1], age_limit=10)))
    Field.of(100, 4, [0.1]).play(engine)
    assert (standing(engine).least_shares > 0.001).all()
    engine.update(make_cell([4], group(range(4), [0.9], age_limit=10)))
    assert (standing(engine).least_shares < 0.001).all()
