import numpy as np
import pytest

from scheduler.engine.estimators import bursts, links, liveness, scale
from tests.engine.estimators.alone import grant, new_links, new_quality


def lived(outcomes, chance=0.9, unreachable_load=1.0):
    """The head and the record of a source after these outcomes, written as in "++-"."""
    part = new_links()
    head, source = part.head[0], part.liveness[0]
    for time, outcome in enumerate(outcomes):
        liveness.note_grant(source, time, chance)
        liveness.note_delivery(head, source) if outcome == "+" else liveness.note_failure(head, source, chance, time)
    head["unreachable_load"] = unreachable_load
    return head, source


def pace(outcomes, **settings):
    """What is left of a great stake 1,000 slots later, as a share of a healthy source's."""
    head, source = lived(outcomes, **settings)
    return liveness.reduction_with_backoff(head, source, 1e4, source["reachable"], len(outcomes) + 1000) / 1000


def test_failures_that_chance_explains_leave_the_stake():
    assert pace("+" * 500 + "--") > 9.9
    assert pace("+" * 20 + "-" * 30, chance=0.05) > 9.9


@pytest.mark.parametrize("before", ["", "+" * 500])
def test_further_failures_use_it_up_and_slow_it_ever_more(before):
    assert 1 > pace(before + "-" * 9) > pace(before + "-" * 50) > pace(before + "-" * 500) > 0.01


def test_a_newcomer_gets_fewer_tries_than_a_veteran():
    assert lived("---")[1]["reachable"] < 0.1 < 0.9 < lived("+" * 500 + "---")[1]["reachable"]


def test_deliveries_earn_a_weak_link_more_and_prompt_ones_take_that_back():
    weak = ("-" * 30 + "+") * 3
    assert pace(weak + "-" * 30, unreachable_load=0.1) > 3
    assert pace(weak + "+" * 8 + "-" * 30, unreachable_load=0.1) < 1


def judged_by(tries, estimate=0.01, trials=100.0):
    """The success by which a learned link's failures are judged, after deliveries that took so many tries each."""
    part, judged = new_links(), []
    head, source = part.head[0], part.liveness[0]
    for count in tries:
        judged.append(liveness.success_against_failures(source, estimate, trials))
        for _ in range(count - 1):
            liveness.note_failure(head, source, judged[-1], 0)
        liveness.note_delivery(head, source)
    return np.median(judged[len(judged) // 2 :])


@pytest.mark.parametrize("success", [0.05, 0.2])
def test_a_weak_link_whose_estimate_has_started_again_is_judged_by_its_deliveries(success):
    assert judged_by(np.random.default_rng(0).geometric(success, 1000), 0.5, 0.0) == pytest.approx(success, rel=0.4)


def test_a_newcomer_and_a_source_with_long_outages_do_not_pass_for_weak_links():
    assert judged_by([500]) == pytest.approx(0.6)
    assert judged_by([1, 30, 30, 30] * 50) == pytest.approx(0.6)


def test_a_link_that_is_known_to_be_good_is_judged_by_its_estimate():
    assert judged_by([1] * 10, 0.9, 1000.0) == pytest.approx(0.9, abs=0.01)


def test_the_label_follows_the_surprise_and_any_sign_of_life():
    assert not liveness.is_dead(lived("-" * 8)[1])
    head, source = lived("-" * 10)
    assert (liveness.is_dead(source), head["dead_sources"]) == (True, 1)
    liveness.note_activity(head, source)
    assert (liveness.is_dead(source), head["dead_sources"]) == (False, 0)
    assert liveness.reduction_with_backoff(head, source, 1e4, source["reachable"], 20) < 12


def test_few_silent_sources_wait_less_than_many_and_a_return_hastens_the_others():
    crowds = []
    for share in (0.02, 0.9):
        head, source = lived("-" * 10)
        for _ in range(1000):
            liveness.update_unreachable_load(head, share)
        crowds.append(head["unreachable_load"])
    liveness.note_delivery(head, source)
    assert crowds[0] < 0.2 * crowds[1]
    assert head["unreachable_load"] < 0.2 * crowds[1]


def estimate(outcomes, weight=1.0):
    part = new_links()
    for seed, delivered in enumerate(outcomes):
        links.observe(part.success[0], part.evidence[0], 0, delivered, *[1.0 if delivered else weight] * 2, True, seed)
    return part.success[0, 0]


def test_an_estimate_is_the_share_of_deliveries_and_a_little_more():
    assert estimate([True, False, False, False] * 100) == pytest.approx(0.25 + np.sqrt(0.25 * 0.75 / 400), abs=0.01)


def test_an_estimate_starts_again_after_a_sudden_change_but_not_after_an_outage():
    usual = [True] * 9 + [False]
    assert estimate(usual * 100 + [not each for each in usual] * 4) < 0.3
    assert estimate(usual * 100 + [False] * 400, weight=0.001) > 0.85


def chances_after(outcomes):
    """Of one source on two types, after these outcomes on the first, which was expected to deliver half the time."""
    part = new_links(types=2)
    for time, delivered in enumerate(outcomes):
        bursts.note_outcome(part, 0, grant(time, 0, 0.5, bursts.failure_state_of(part, 0, 0, time)), delivered)
    chances = np.ones(2)
    bursts.discount(part, 0, len(outcomes), False, chances)
    return chances.tolist()


def test_a_run_lowers_a_chance_only_where_such_runs_have_gone_on():
    assert chances_after([*(np.random.default_rng(0).random(2000) < 0.5), True, *[False] * 4]) == [1, 1]
    assert chances_after(([True] * 20 + [False] * 20) * 50 + [True] + [False] * 4) == [pytest.approx(0.2, abs=0.2), 1]


@pytest.mark.parametrize(("sources", "fails"), [(1, False), (12, True)])
def test_it_takes_several_sources_to_fail_a_type_and_one_delivery_to_clear_it(sources, fails):
    part, counts = new_links(sources=12, types=2), np.ones(2, int)
    for time in range(24):
        bursts.note_outcome(part, time % sources, grant(time, 0, 0.9), False)
        bursts.find_failed_types(part, counts)
    assert bursts.has_failed(part, 0) == fails
    bursts.note_outcome(part, 0, grant(24, 0, 0.9), True)
    bursts.find_failed_types(part, counts)
    assert not bursts.has_failed(part, 0)


def scale_of(values):
    part = new_quality()
    for value in values:
        scale.add_to_pool(part.scale[0], part.pool, value)
    return part.scale[0]["median"], part.scale[0]["spread"]


def test_the_scale_ignores_outliers_and_follows_a_change_of_unit():
    random = np.random.default_rng(0)
    values = random.uniform(10, 20, 640)
    odd = np.where(random.random(640) < 0.06, random.choice([2e9, -999, -np.inf, np.nan], 640), values)
    assert scale_of(odd) == pytest.approx((15, 2.5), abs=0.7)
    assert scale_of([*1e6 * values, *values]) == pytest.approx((15, 2.5), abs=0.7)
