"""The emulated MAC, which may overrule the scheduler's assignment."""

import numpy as np
import pytest

from emulator.radio.uplink import Uplink
from emulator.runs.run import RunPlan, run_in_process
from emulator.scenarios.scenario import load_scenario
from scheduler import InputError, ServiceError
from tests.emulator.scenarios import grants, scenario_of, small_cell

CELL = small_cell((1, 1), sources=12, counts=(3, 3))


def issued(slots=1, candidates=(), **radio):
    """The sources that the MAC grants in each slot, if the scheduler assigns 0 to 5 and lists these `candidates`."""
    uplink = Uplink(scenario_of(CELL, **radio), 0, 0, slots)
    sent = []
    for slot in range(slots):
        uplink.report(slot)
        answer = grants(slot, *((source, source // 3, source % 3) for source in range(6)))
        answer.candidate_source_ids = np.array(candidates, np.uint64)
        answer.worths = np.arange(len(candidates), 0, -1, np.float32)[:, None] * [0, 1]
        sent.append((uplink.transmit(slot, answer) or answer).source_ids.tolist())
    return sent


def test_a_cap_drops_the_last_grants():
    assert issued(mac_grants=4) == [[0, 1, 2, 3]]


def test_a_mac_with_a_budget_of_blocks_takes_the_candidates_on_the_types_that_they_allow():
    assert issued(mac_blocks=5, grant_blocks=2) == [[0, 1]]
    assert issued(candidates=[9, 8, 7, 6], mac_blocks=9, grant_blocks=2) == [[9, 8, 7]]


def test_a_crowded_control_channel_drops_grants_and_candidates_fill_in():
    alone, filled = (issued(200, each, mac_elements=12, grant_elements=2) for each in ((), range(6, 12)))
    assert all(each[:2] == [0, 1] for each in alone)
    assert 4 < np.mean([*map(len, alone)]) < np.mean([*map(len, filled)]) < 6


def test_an_assignment_past_the_cells_cap_is_infeasible():
    with pytest.raises(ServiceError, match="more than max_grants"):
        Uplink(scenario_of(CELL.replace(max_grants=1)), 0, 0, 1).transmit(0, grants(0, (0, 0, 0), (1, 0, 1)))


def test_a_grant_that_can_never_fit_is_refused():
    with pytest.raises(InputError, match="needs mac_blocks"):
        scenario_of(CELL, grant_blocks=3, mac_blocks=2).checked()


def test_the_bound_allows_for_the_macs_cap_and_swim_meets_it():
    summary = run_in_process(scenario_of(CELL, mac_grants=3), RunPlan(500, 100)).summary.measured
    assert (summary.bounds.bound, summary.total_age) == pytest.approx((30, 30), rel=0.01)


def test_candidates_lower_the_age_where_grants_differ_in_blocks():
    scenario = load_scenario("crowded-mac")
    worths, plain = (run_in_process(scenario.with_cell(candidates=each), RunPlan(2000, 500)) for each in (32, 0))
    assert worths.summary.measured.total_age < 0.99 * plain.summary.measured.total_age
