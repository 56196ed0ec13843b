"""Grants by worth, a cap on them, candidates, and a MAC that chooses for itself."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from scheduler import Engine, InputError, Report, ReportError, Substitution
from scheduler.engine.planning import quick_bound
from scheduler.solver.bound import fluid_bound
from scheduler.solver.sizing import demand_of, size_cell
from tests.engine.field import Field
from tests.engine.gateway import FEASIBLE_POLICIES, NACK, assert_feasible, group, make_cell, total


def mixed_cell(counts=(2, 1, 2), sources=40, **settings):
    """Returns a cell with a random link for each source, and those links. Every fifth source cannot use type 0."""
    rows = np.random.default_rng(0).uniform(0.3, 0.95, (sources, len(counts)))
    rows[::5, 0] = 0
    return make_cell(counts, *(group([source], row.tolist()) for source, row in enumerate(rows)), **settings), rows


class Watched:
    """Keeps an engine's assignments. `issue` chooses the grants of each, which are reported `lag` slots late."""

    def __init__(self, cell, issue=None, lag=0):
        self.engine = Engine(cell)
        self.issue = issue
        self.answers = []
        self.sent = [[]] * (lag + 1)

    def decide(self, report):
        report.substitutions = self.sent.pop(0) if self.issue else []
        answer = self.engine.decide(report)
        self.answers.append(answer)
        if self.issue is None:
            return answer
        grants = self.issue(answer)
        self.sent.append([Substitution(report.slot, [each[0] for each in grants], [each[1] for each in grants])])
        return grants


def answers(cell, success, slots=150):
    """The assignments of a run on links with these success probabilities."""
    watched = Watched(cell)
    Field.of(slots, len(success), success, delay=1).play(watched)
    return watched.answers


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
@pytest.mark.parametrize(("counts", "sources", "most"), [((2, 1, 2), 40, 3), ((30, 20), 150, 40)])
def test_grants_and_candidates_come_by_falling_worth_and_the_matching_is_the_best_under_the_cap(
    policy, counts, sources, most
):
    cell, success = mixed_cell(counts, sources, policy=policy, max_grants=most, candidates=sources)
    for answer in answers(cell, success, 70):
        assert_feasible(answer, counts)
        rows = {source: row for row, source in enumerate(answer.candidate_source_ids.tolist())}
        granted = np.array([answer.worths[rows[source], m] for source, m, _ in answer])
        assert 0 < len(granted) <= most
        assert (np.diff(granted) <= 0).all()
        assert (np.diff(answer.worths.max(axis=1)) <= 0).all()
        assert not answer.worths[answer.candidate_source_ids % 5 == 0, 0].any()
        if policy != "rounded":
            worths, blocker = answer.worths.astype(float).repeat(counts, axis=1), 2 * answer.worths.max()
            worths = np.vstack((worths, np.full((sum(counts) - most, sum(counts)), blocker)))
            best = worths[linear_sum_assignment(worths, maximize=True)].sum() - blocker * (sum(counts) - most)
            assert granted.sum() == pytest.approx(best, rel=1e-5)


def test_a_short_list_is_the_start_of_the_whole_one_and_changes_no_worth():
    for short, whole in zip(*(answers(*mixed_cell(sources=300, candidates=each)) for each in (20, 300)), strict=True):
        assert short.worths == pytest.approx(whole.worths[:20])


def test_a_reports_cap_holds_for_its_slot_and_beside_the_cells():
    engine = Engine(mixed_cell(max_grants=3, candidates=4)[0])
    got = [engine.decide(Report(slot, max_grants=most)) for slot, most in enumerate((1, None, 0, 9))]
    assert [len(each) for each in got] == [1, 3, 0, 3]
    assert {each.worths.shape for each in got} == {(4, 3)}
    assert engine.decide(Report(2)).worths.tolist() == got[2].worths.tolist()


def test_what_a_report_bars_is_worth_nothing():
    engine = Engine(mixed_cell(sources=3, candidates=9)[0])
    answer = engine.decide(Report(0, empty_source_ids=[1], usable_channel_types=[2], usable_instances=[0]))
    assert sorted(answer.candidate_source_ids) == [0, 2]
    assert (answer.worths > 0).tolist() == [[False, False, True]] * 2
    assert engine.decide(Report(1, usable_channel_types=[])).worths.shape == (0, 3)


@pytest.mark.parametrize("most", [-1, 1.5, "2", 2**32])
def test_a_bad_cap_is_refused_whole(most):
    engine = Engine(mixed_cell()[0])
    with pytest.raises(ReportError, match="max_grants"):
        engine.decide(Report(0, left_source_ids=[1], max_grants=most))
    assert len(engine.snapshot().ages) == 40


@pytest.mark.parametrize(
    "settings", [{"max_grants": 0}, {"max_grants": True}, {"candidates": -1}, {"candidates": 4097}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        mixed_cell()[0].replace(**settings)


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_behind_a_mac_that_drops_the_last_grants_all_sources_are_served_evenly(policy):
    watched = Watched(make_cell([6], group(range(12), [1.0]), policy=policy), lambda answer: list(answer)[:3])
    assert Field.of(600, 12, [1.0]).play(watched)[100:].mean() < (2.55 if policy != "rounded" else 3.5)
    assert total(watched.engine._core, "not_sent") == 3 * 599


@pytest.mark.parametrize("policy", ["swim", "max-age", "round-robin"])
@pytest.mark.parametrize("instances", [8, 16])
def test_none_starves_when_substitutions_come_late(policy, instances):
    cell = make_cell([instances], group(range(32), [1.0]), policy=policy)
    watched = Watched(cell, lambda answer: list(answer)[:5], lag=4)
    assert Field.of(1500, 32, [1.0], delay=4).play(watched)[500:].mean(axis=0).max() < 20


def test_a_silent_source_whose_grants_are_dropped_is_still_tried():
    field = Field.of(3000, 12, [1.0])
    field.success[:1000, 0] = 0
    watched = Watched(make_cell([6], group(range(12), [1.0])), lambda answer: list(answer)[:3])
    assert field.play(watched)[1500:, 0].mean() < 3


def test_a_candidate_counts_as_granted_once_a_substitution_says_so():
    engine = Engine(make_cell([1], group(range(3), None), candidates=3))
    other = int(engine.decide(Report(0, max_grants=0)).candidate_source_ids[1])
    engine.decide(Report(1, [0], [other], [NACK], max_grants=0))
    assert engine.snapshot().trials.sum() == 0
    engine.decide(Report(2, [1], [other], [NACK], substitutions=[Substitution(1, [other], [0])]))
    assert engine.snapshot().trials.sum() == pytest.approx(1, abs=0.01)


def test_under_a_cap_the_age_and_the_costs_come_near_the_bound_that_allows_for_it():
    cell, success = mixed_cell((4, 4, 4), max_grants=3)
    bound, engine = fluid_bound(*demand_of(cell)), Engine(cell)
    assert 1 < Field.of(4000, 40, success).play(engine)[500:].sum(axis=1).mean() / bound.total_age < 1.03
    assert engine.snapshot().dual_costs == pytest.approx(bound.dual_costs, rel=0.2)
    assert quick_bound(engine._core.demand()).total_age == pytest.approx(bound.total_age, rel=1e-4)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_cap_on_equal_types_gives_the_bound_of_that_many_instances(delay):
    capped = size_cell(make_cell([3, 2, 0], group(range(20), [0.8, 0.8, 0.9]), max_grants=2), delay)
    fewer = size_cell(make_cell([2], group(range(20), [0.8])), delay)
    assert capped.bound.total_age == pytest.approx(fewer.bound.total_age, rel=1e-4)
    assert capped.ages == pytest.approx(fewer.ages, rel=1e-3)
    assert capped.gains[:2] == pytest.approx(0, abs=0.02)
