import pytest

from scheduler import Group, Outcome, Report, ReportError, ServiceError, SlotUnwrapper
from scheduler.client.states import State
from tests.client.rig import Rig
from tests.service.cells import small_cell

ACK, NACK = Outcome.ACK, Outcome.NACK


@pytest.fixture
def rig():
    return Rig(small_cell())


def substitutions(report):
    return [(each.slot, each.source_ids[:], each.channel_types[:]) for each in report.substitutions]


def stall(rig, slot=0):
    rig.late(Report(slot))
    assert rig.session.state is State.STALLED


def test_a_late_answer_is_replaced_and_the_scheduler_told_what_was_sent(rig):
    assignment = rig.radio.step(rig.late)
    assert assignment.fallback
    rig.answer()
    rig.assert_scheduler_knows_the_truth()
    assert substitutions(rig.sent[-1]) == [(0, assignment.source_ids.tolist(), assignment.channel_types.tolist())]


@pytest.mark.parametrize(("arrived", "late"), [(4.9, False), (5.1, True)])
def test_an_answer_that_arrived_after_the_deadline_is_not_used(rig, arrived, late):
    rig.submit(Report(0))
    rig.session.receive(rig.decide_next(), arrived)
    assert rig.session.collect(0, arrived_by=5.0).fallback == late
    rig.in_time(Report(1))
    assert len(rig.sent[-1].substitutions) == late


@pytest.mark.parametrize("max_overdue", [0, 8])
def test_a_stall_leaves_no_backlog_and_loses_no_outcome(max_overdue):
    rig = Rig(small_cell(), max_overdue=max_overdue)
    for _ in range(100):
        rig.radio.step(rig.late, joined_source_ids=[1], joined_groups=[0])
    assert len(rig.waiting) == 1 + max_overdue
    rig.answer()
    rig.assert_scheduler_knows_the_truth()
    assert sum(len(report.outcomes) for report in rig.sent) == 100 * 3


def test_a_stall_leaves_no_backlog_where_reports_carry_ages(rig):
    for slot in range(50):
        rig.late(Report(slot, age_source_ids=[1, 2], ages=[500 + slot, 700 + slot]))
    rig.late(Report(50, age_source_ids=[1], ages=[9]))
    assert len(rig.waiting) == 1
    rig.answer()
    rig.in_time(Report(51))
    assert (rig.ages()[1], rig.ages()[2]) == (10, 751)


@pytest.mark.parametrize("slots", [300, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_delivery_early_in_a_long_stall_is_not_forgotten(rig, slots):
    rig.radio.play(rig.late, 50)
    for _ in range(slots):
        rig.radio.step(rig.late, empty_source_ids=[1])
    rig.answer()
    rig.assert_scheduler_knows_the_truth()


def test_joins_and_leaves_in_a_stall_reach_the_scheduler(rig):
    rig.radio.play(rig.late, 10)
    rig.radio.step(rig.late, joined_source_ids=[77, 78, 2], joined_groups=[1, 0, 1], left_source_ids=[1, 3])
    rig.radio.step(rig.late, joined_source_ids=[3], joined_groups=[1], left_source_ids=[78])
    rig.radio.play(rig.late, 10)
    rig.answer()
    rig.assert_scheduler_knows_the_truth()


def test_a_held_report_is_sent_as_soon_as_the_stall_ends(rig):
    stall(rig)
    rig.submit(Report(1, empty_source_ids=[1], usable_channel_types=[0], usable_instances=[1]))
    assert len(rig.sent) == 1
    assert rig.session.awaits_answer(1)
    rig.answer()
    assignment = rig.session.collect(1)
    assert not assignment.fallback
    assert [grant[1:] for grant in assignment] == [(0, 1)]
    assert rig.sent[1].empty_source_ids == [1]


def test_an_age_from_before_a_delivery_does_not_undo_it(rig):
    rig.in_time(Report(100))
    rig.in_time(Report(110, [108], [1], [ACK], age_source_ids=[1], ages=[50], ages_slot=105))
    rig.break_stream()
    rig.open(new_scheduler=True)
    rig.in_time(Report(111))
    assert rig.ages()[1] == 3


def test_an_outage_is_reported_like_a_stall_and_keeps_its_length(rig):
    rig.radio.play(rig.in_time, 10)
    rig.break_stream()
    rig.radio.play(rig.late, 20)
    assert not rig.session.must_restart_slots
    rig.open()
    rig.assert_scheduler_knows_the_truth()
    assert {each.slot for each in rig.sent[-1].substitutions} == set(rig.sent[-1].outcome_slots) == set(range(9, 30))


def test_a_stream_that_was_opened_before_the_numbering_restarted_is_not_used(rig):
    rig.in_time(Report(10))
    rig.break_stream()
    rig.submit(Report(9), restart_slots=True)
    assert rig.session.begin_stream(rig.members(), False, 2**21, 0) is None
    assert rig.session.state is State.CONNECTING


def test_a_large_cells_ages_are_sent_in_batches():
    cell = small_cell(groups=[Group(name="many", source_ids=range(2**60, 2**60 + 10_000), success=(1, 1))])
    rig = Rig(cell, max_request_bytes=2**19)
    rig.break_stream()
    rig.radio.play(rig.late, 20)
    rig.open(new_scheduler=True)
    rig.radio.play(rig.in_time, 2)
    rig.assert_scheduler_knows_the_truth()
    assert [len(report.ages) for report in rig.sent] == [4096, 4096, 1808]


def test_a_report_that_fits_no_packet_is_refused_and_changes_nothing():
    rig = Rig(small_cell(), max_request_bytes=1000)
    with pytest.raises(ReportError, match="at most 1,000"):
        rig.submit(Report(0, joined_source_ids=range(100, 1000), joined_groups=[0] * 900))
    rig.assert_scheduler_knows_the_truth()


def test_true_serves_as_an_ack(rig):
    source = int(rig.in_time(Report(0)).source_ids[0])
    assert not rig.in_time(Report(1, [0], [source], [True])).fallback
    assert rig.ages()[source] == 1


@pytest.mark.parametrize("sample_ages", [[], [0]])
def test_a_merged_report_has_sample_ages_only_if_they_were_given(rig, sample_ages):
    stall(rig)
    rig.late(Report(1, [0], [1], [ACK], sample_ages))
    rig.answer()
    rig.in_time(Report(2))
    assert rig.sent[-1].sample_ages == sample_ages


@pytest.mark.parametrize("new_scheduler", [False, True])
def test_an_ack_after_a_retransmission_counts_though_its_nack_went_to_an_older_stream(rig, new_scheduler):
    rig.in_time(Report(0))
    source = int(rig.in_time(Report(10)).source_ids[0])
    rig.in_time(Report(12, [10], [source], [NACK]))
    rig.break_stream()
    rig.open(new_scheduler)
    rig.in_time(Report(13))
    rig.in_time(Report(18, [10], [source], [ACK], sample_ages=[1]))
    assert rig.ages()[source] == 9
    rig.in_time(Report(19))
    assert not rig.sent[-1].ages


def test_a_superseded_gateway_never_reconnects(rig):
    rig.session.fail(ServiceError("ABORTED", "taken over"))
    rig.break_stream()
    rig.open()
    rig.submit(Report(5))
    rig.submit(Report(0), restart_slots=True)
    assert (rig.session.state, rig.session.error.status, rig.sent) == (State.SUPERSEDED, "ABORTED", [])


def test_ages_carry_over_when_the_numbering_restarts(rig):
    rig.in_time(Report(500, age_source_ids=[1], ages=[40]))
    rig.submit(Report(3), restart_slots=True)
    assert rig.session.awaits_answer(3)
    rig.open()
    rig.answer()
    assert not rig.session.collect(3).fallback
    assert rig.ages()[1] == 41


def test_one_stale_slot_again_and_again_restarts_nothing(rig):
    rig.in_time(Report(500))
    for _ in range(10):
        with pytest.raises(ReportError, match="does not follow slot 500"):
            rig.submit(Report(3))
    assert not rig.in_time(Report(501)).fallback


def test_the_greatest_slot_number_and_ages_cause_no_overflow(rig):
    rig.in_time(Report(7))
    rig.in_time(Report(2**64 - 1, [0], [1], [ACK], sample_ages=[2**64 - 1], age_source_ids=[2], ages=[2**64 - 1]))
    rig.submit(Report(8), restart_slots=True)
    rig.open()
    rig.answer()
    assert not rig.session.collect(8).fallback


@pytest.mark.parametrize("ahead", [0, 6])
@pytest.mark.parametrize("misread_slots", [1, 10])
@pytest.mark.parametrize(("frame", "read_as"), [(600, 0), (100, 0), (512, 0), (300, 301), (300, 700)])
def test_a_misread_frame_counter_costs_at_most_20_slots(rig, frame, read_as, misread_slots, ahead):
    unwrapper, submitted, served, ticks = SlotUnwrapper(), set(), 0, range(10 * frame - 20, 10 * frame + 80)
    for tick in ticks:
        now = unwrapper.unwrap(read_as if 0 <= tick - 10 * frame < misread_slots else tick // 10, tick % 10)
        try:
            rig.submit(Report(now + ahead))
            submitted.add(now + ahead)
        except ReportError:
            pass
        if rig.session.state is State.RENUMBERING:
            rig.open()
        rig.answer()
        if now in submitted:
            submitted.remove(now)
            served += not rig.session.collect(now).fallback
    assert len(ticks) - ahead - served <= 20
