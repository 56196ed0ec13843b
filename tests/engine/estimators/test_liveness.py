"""A source's liveness and backoff, run as plain Python on lists of outcomes."""

import numpy as np
import pytest

from scheduler.engine.estimators import liveness
from scheduler.engine.slot.outcomes import _apply_not_sent
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import GROUPS, SOURCES, TYPES, allocate
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.sources import Sources
from tests.engine.estimators.alone import grant, new_links, new_part


def state_after(outcomes, success=0.9, unreachable_load=1.0):
    """The cell's head record and a source's liveness record after these outcomes: "+" delivers and "-" fails."""
    part = new_links()
    head = part.head[0]
    source = part.liveness[0]
    for time, outcome in enumerate(outcomes):
        liveness.note_grant(source, time, success)
        if outcome == "+":
            liveness.note_delivery(head, source)
        else:
            liveness.note_failure(head, source, success, time)
    head["unreachable_load"] = unreachable_load
    return head, source


def relative_bid(outcomes, **settings):
    """The bid of a very old source 1,000 slots after these outcomes, over that of a healthy one. It is at most 10."""
    head, source = state_after(outcomes, **settings)
    return liveness.reduction_with_backoff(head, source, 1e4, source["reachable"], len(outcomes) + 1000) / 1000


def test_failures_that_the_link_explains_leave_the_bid_as_it_is():
    assert relative_bid("+" * 500 + "--") > 9.9
    assert relative_bid("+" * 20 + "-" * 30, success=0.05) > 9.9


@pytest.mark.parametrize("before", ["", "+" * 500])
def test_the_backoff_grows_with_further_failures(before):
    assert (
        1 > relative_bid(before + "-" * 9) > relative_bid(before + "-" * 50) > relative_bid(before + "-" * 500) > 0.01
    )


def test_probes_do_not_fall_in_step_with_a_source_that_wakes_periodically():
    head, source = state_after("-" * 200)
    waits = []
    for seed in range(300):
        liveness.note_failure(head, source, 0.9, seed)
        waits.append(source["backoff"])
    probe_times = np.cumsum(waits)
    for period in range(4, 65):
        probed_quarters = np.unique(probe_times % period // (period / 4))
        assert len(probed_quarters) == 4, period


def test_a_grant_that_ends_not_sent_ends_the_backoff():
    links = new_links()
    head = links.head[0]
    source = links.liveness[0]
    sizes = {SOURCES: 1, GROUPS: 1, TYPES: 1, "buckets": 1, "age_groups": 1}
    estimators = Estimators(allocate(Sources, sizes), new_part(Samples), links, quality=None, grants=None)
    for time in range(200):
        liveness.note_failure(head, source, 0.9, time)
    assert source["backoff"] > 10
    _apply_not_sent(estimators, allocate(Counters, sizes), 0, grant(200, 0, 0.9))
    assert source["backoff"] == 0
    # One more failure does not bring the long backoff back.
    liveness.note_failure(head, source, 0.9, 201)
    assert source["backoff"] < 2


def test_a_new_source_counts_as_unreachable_sooner_than_one_with_many_deliveries():
    assert state_after("---")[1]["reachable"] < 0.1 < 0.9 < state_after("+" * 500 + "---")[1]["reachable"]


def test_deliveries_after_long_runs_shorten_the_backoff_and_prompt_ones_restore_it():
    weak = ("-" * 30 + "+") * 3
    assert relative_bid(weak + "-" * 30, unreachable_load=0.1) > 3
    assert relative_bid(weak + "+" * 8 + "-" * 30, unreachable_load=0.1) < 1


def judged_by(tries, estimate=0.01, trials=100.0):
    """The success by which a learned link's failures are judged, after deliveries that took so many tries each."""
    part = new_links()
    judged = []
    head = part.head[0]
    source = part.liveness[0]
    for count in tries:
        judged.append(liveness.success_for_judging_failures(source, estimate, trials))
        for _ in range(count - 1):
            liveness.note_failure(head, source, judged[-1], 0)
        liveness.note_delivery(head, source)
    return np.median(judged[len(judged) // 2 :])


@pytest.mark.parametrize("success", [0.05, 0.2])
def test_a_weak_link_whose_estimate_has_started_again_is_judged_by_its_deliveries(success):
    assert judged_by(np.random.default_rng(0).geometric(success, 1000), 0.5, 0.0) == pytest.approx(success, rel=0.4)


def test_a_new_source_and_a_source_with_long_outages_do_not_pass_for_weak_links():
    assert judged_by([500]) == pytest.approx(0.6)
    assert judged_by([1, 30, 30, 30] * 50) == pytest.approx(0.6)


def test_of_two_sources_with_equally_few_good_first_tries_the_one_with_long_runs_is_judged_as_the_better_link():
    weak = judged_by([1, 4, 4, 4] * 50)
    sleeper = judged_by([1, 20, 20, 20] * 50)
    assert sleeper > 2 * weak


def test_a_link_that_is_known_to_be_good_is_judged_by_its_estimate():
    assert judged_by([1] * 10, 0.9, 1000.0) == pytest.approx(0.9, abs=0.01)


def test_a_source_is_dead_after_an_unlikely_run_and_alive_after_any_sign_of_life():
    assert not liveness.is_dead(state_after("-" * 8)[1])
    head, source = state_after("-" * 10)
    assert (liveness.is_dead(source), head["dead_sources"]) == (True, 1)
    liveness.mark_alive(head, source)
    assert (liveness.is_dead(source), head["dead_sources"]) == (False, 0)
    assert liveness.reduction_with_backoff(head, source, 1e4, source["reachable"], 20) < 12


def test_few_silent_sources_wait_less_than_many_and_a_return_hastens_the_others():
    loads = []
    for share in (0.02, 0.9):
        head, source = state_after("-" * 10)
        for _ in range(1000):
            liveness.update_unreachable_load(head, share)
        loads.append(head["unreachable_load"])
    liveness.note_delivery(head, source)
    assert loads[0] < 0.2 * loads[1]
    assert head["unreachable_load"] < 0.2 * loads[1]
