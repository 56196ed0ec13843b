"""The verdict on counted violations, whose true rates are known."""

import math

import numpy as np
import pytest

from scheduler.engine.limits.verdict import (
    TALLY,
    Verdict,
    figures_of,
    group_verdicts,
    judge,
    judge_together,
    summed,
    worst_first,
)

HOLDS, UNDECIDED, FAILS = Verdict


def tallies_of(watched, *lengths):
    """One source for each list of violations' lengths."""
    rows = [(watched, sum(each), len(each), sum(np.square(each)), max(each, default=0)) for each in lengths]
    return np.array(rows, TALLY)


def judged(tallies, limit=40, share=0.001):
    return judge(tallies, np.full(len(tallies), float(limit)), np.full(len(tallies), share)).tolist()


def drawn(random, sources, watched, share):
    """Violations of 4 slots on average, at the rate that gives this true share."""
    return tallies_of(watched, *(random.geometric(0.25, random.poisson(watched * share / 4)) for _ in range(sources)))


def test_a_run_without_a_violation_holds_only_once_it_is_long_enough():
    # No event in a Poisson count has the probability exp(−mean), and an unseen one is a quarter of the limit long.
    enough = -math.log(0.02) * 10 / 0.001
    assert judged(tallies_of(0.99 * enough, [])) == [UNDECIDED]
    assert judged(tallies_of(1.01 * enough, [])) == [HOLDS]


def test_one_long_outage_fails_its_source_alone():
    assert judged(tallies_of(600_000, [1960], *[[3, 2]] * 23)) == [FAILS] + [HOLDS] * 23


def test_a_source_that_is_a_little_over_its_share_is_undecided_whatever_its_pool_shows():
    assert judged(tallies_of(20_000, [12, 11], *[[]] * 99)) == [UNDECIDED] + [HOLDS] * 99


def test_like_sources_pool_their_evidence_and_unlike_ones_do_not():
    tallies = tallies_of(5000, *[[]] * 20)
    assert judged(tallies) == [HOLDS] * 20
    assert judge(tallies, 40.0 + np.arange(20), np.full(20, 0.001)).tolist() == [UNDECIDED] * 20


def test_a_newcomer_does_not_borrow_its_pools_evidence():
    assert judged(np.r_[tallies_of(100, []), tallies_of(10**6, [2])]) == [UNDECIDED, HOLDS]


def test_sources_that_are_all_somewhat_over_fail_together():
    somewhat_over = [4] * 8
    assert judged(tallies_of(20_000, somewhat_over)) == [UNDECIDED]
    assert judged(tallies_of(20_000, *[somewhat_over] * 30)) == [FAILS] * 30


@pytest.mark.parametrize("sources", [1, 200])
@pytest.mark.parametrize("watched", [5000, 100_000])
def test_a_group_just_within_its_share_seldom_fails_however_many_are_tested(sources, watched):
    random = np.random.default_rng(0)
    assert np.mean([FAILS in judged(drawn(random, sources, watched, 0.0009)) for _ in range(200)]) <= 0.02


@pytest.mark.parametrize("sources", [1, 200])
@pytest.mark.parametrize("watched", [5000, 100_000])
def test_a_group_just_over_its_share_seldom_holds(sources, watched):
    random = np.random.default_rng(0)
    assert np.mean([max(judged(drawn(random, sources, watched, 0.0011))) == HOLDS for _ in range(200)]) <= 0.02


def test_summed_tallies_are_those_of_all_their_violations():
    sums = summed(tallies_of(1000, [3, 7], [2], [5]), np.array([1, 0, 1]), 2)
    assert sums.tolist() == np.r_[tallies_of(1000, [2]), tallies_of(2000, [3, 7, 5])].tolist()


def test_briefly_watched_sources_can_be_decided_as_one():
    tallies = tallies_of(500, *[[]] * 101)
    sets = np.append(np.zeros(100, np.int64), -1)
    assert judged(tallies) == [UNDECIDED] * 101
    together = judge_together(np.full(101, UNDECIDED), tallies, np.full(101, 40.0), np.full(101, 0.001), sets)
    assert together.tolist() == [HOLDS] * 100 + [UNDECIDED]


def test_a_group_has_the_verdict_of_its_worst_source():
    verdicts = np.array([HOLDS, FAILS, HOLDS, UNDECIDED, HOLDS])
    assert group_verdicts(verdicts, np.array([0, 0, 1, 1, 3]), 4).tolist() == [FAILS, UNDECIDED, 0, HOLDS]


def test_failing_sources_come_first_and_then_those_that_used_most_of_their_share():
    tallies = tallies_of(1000, [1], [9], [5], [2])
    assert worst_first(tallies, np.full(4, 0.01), np.array([HOLDS, HOLDS, HOLDS, FAILS])).tolist() == [3, 1, 2, 0]


def test_a_sources_figures_follow_from_its_tally():
    assert figures_of(tallies_of(1000, [3, 7])[0]) == (1000, 0.01, 2, 7, 500)
    assert math.isnan(figures_of(tallies_of(1000, [])[0]).mean_time_between_violations)


def test_no_sources_have_no_verdicts():
    assert judged(tallies_of(0)) == []
