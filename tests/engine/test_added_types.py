"""A channel type that is added to a running cell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scheduler import Engine, InputError, Report, ReportError
from scheduler.engine.core import Core
from tests.engine.gateway import ACK, Gateway, ages, decide, group, make_cell, outcomes


def cell_of(types, **settings):
    given = [0.9, 0.4, 0.8][:types]
    groups = group([0, 1], given), group([2, 3], given, learn="group"), group([4, 5], None, learn="source")
    return make_cell([1] * types, *groups, **settings)


def with_third_type(core, **options):
    """Add a third channel type to the core's cell, and return the core."""
    core.finish_change(core.begin_change(cell_of(3, candidates=core.cell.candidates), True)(), **options)
    return core


def measuring(*row):
    """The fields of a report that gives sources 0 and 4 this row of measurements."""
    return {"quality_source_ids": [0, 4], "quality": [row, row]}


def test_what_was_learned_of_the_other_types_stays_also_through_a_restart():
    gateway = Gateway(cell_of(2), [[0.9, 0.4, 0.8], [0.2, 0.8, 0.8], [0.7, 0.1, 0.8]], delay=2)
    gateway.run(400, **measuring(1, 2))
    core = gateway.core
    before, summary, regression_weights = core.snapshot(), core.summary(), core.state.quality.weights.copy()
    after = with_third_type(core).snapshot()
    assert_array_equal(after.estimates[:, :2], before.estimates)
    assert_array_equal(after.trials, np.c_[before.trials, [0, 4, 0, 0, 0]])
    assert_array_equal(core.summary().by_type[:2], summary.by_type)
    assert_array_equal(core.state.quality.weights, regression_weights)
    assert core.summary().grants_in_flight == summary.grants_in_flight > 0
    assert_allclose(Core(core.cell, None, core.checkpoint()).snapshot().estimates, after.estimates, atol=1e-6)
    assert sum(count for (_, m), count in gateway.run(100, **measuring(1, 2)).items() if m == 2) > 90
    assert core.summary().counters["stray_outcomes"] == 0


def test_a_remembered_answer_forbids_the_new_type_and_its_grants_still_count():
    engine = Engine(cell_of(2, candidates=3))
    first = engine.decide(Report(0, age_source_ids=range(6), ages=[9] * 6))
    engine.update(cell_of(3, candidates=3))
    again = engine.decide(Report(0))
    assert list(again) == list(first)
    assert_array_equal(again.worths, np.c_[first.worths, np.zeros(3)])
    source = int(first.source_ids[0])
    engine.decide(Report(1, **outcomes((0, source, ACK))))
    assert ages(engine)[source] == 1


def test_a_row_of_the_old_length_is_one_that_does_not_measure_the_new_type():
    cores = with_third_type(Core(cell_of(2))), with_third_type(Core(cell_of(2)))
    for core, row in zip(cores, [(4, 5), (4, 5, np.nan)], strict=True):
        decide(core, 5, **measuring(1, 2, 3), quality_slot=5)
        decide(core, 9, **measuring(*row), quality_slot=9)
        assert core.state.quality.values[4].tolist() == [4, 5, 3]
        assert core.state.quality.lags[4].tolist() == [0, 0, 4]
    for core, row in ((cores[0], [1]), (cores[0], [1, 2, 3, 4]), (Core(cell_of(3)), [1, 2])):
        with pytest.raises(ReportError, match="values for 2 sources"):
            decide(core, 10, **measuring(*row))


@pytest.mark.parametrize("report_fields", [measuring(1, 2, 3), {"usable_channel_types": [2], "usable_instances": [0]}])
def test_a_withheld_type_is_granted_once_a_report_shows_that_it_is_known(report_fields):
    core = with_third_type(Core(cell_of(2)), offer_new_types=False)
    assert sorted(decide(core, 0, **measuring(1, 2)).channel_types) == [0, 1]
    decide(core, 10, **report_fields)
    assert sorted(decide(core, 20).channel_types) == [0, 1, 2]


@pytest.mark.parametrize("names", [["type-0", "new", "type-1"], ["type-0", "renamed", "new"]])
def test_a_type_is_added_only_at_the_end(names):
    with pytest.raises(InputError, match="at the end"):
        Engine(cell_of(2)).update(cell_of(3).replace(channel_types=[{"name": name} for name in names]))
