"""A source's own link, shrunk toward its group's."""

import numpy as np
import pytest

from scheduler import Engine
from scheduler.engine.estimators.links import expected_success
from scheduler.engine.estimators.own_links import note_own_outcome, own_success
from tests.engine.estimators.alone import new_links
from tests.engine.field import Field
from tests.engine.gateway import group, make_cell


def estimates(field):
    """Each source's estimated success probability after a run, in a group whose link is given as 0.9."""
    engine = Engine(make_cell([4], group(range(12), [0.9])))
    field.play(engine)
    state = engine._core.state
    return np.array([expected_success(state.sources, state.links, row, 0) for row in range(12)])


def test_a_source_unlike_its_group_gets_its_own_estimate_and_the_others_keep_the_groups():
    field = Field.of(4000, 12, [0.9])
    field.success[:, 0] = 0.5
    weak, *others = estimates(field)
    assert weak == pytest.approx(0.5, abs=0.1)
    assert others == pytest.approx([0.9] * 11, abs=0.02)


def test_a_source_that_returns_to_its_groups_link_soon_has_the_groups_estimate_again():
    field = Field.of(3300, 12, [0.9])
    field.success[:3000, 0] = 0.4
    assert estimates(field)[0] == pytest.approx(0.9, abs=0.02)


def test_the_failures_on_a_type_that_a_source_avoids_fade_as_it_uses_another():
    links = new_links(types=2)
    avoided = links.runs[0, 0]
    for _ in range(50):
        note_own_outcome(links, 0, 0, False, 0.9)
    assert own_success(avoided, 0.9) < 0.1
    for delivered in [True, False] * 1000:
        note_own_outcome(links, 0, 1, delivered, 0.5)
    assert own_success(avoided, 0.9) == 0.9


def test_being_better_than_its_group_on_a_type_that_is_gone_costs_a_source_nothing():
    field = Field.of(12_000, 30, [0.5, 0.5])
    field.success[:, 0, 1] = 0.99

    def lose_second_type(report):
        if report.slot >= 8000:
            report.usable_channel_types, report.usable_instances = [0, 0], [0, 1]

    ages = field.play(make_cell([2, 2], group(range(30), [0.5, 0.5])), lose_second_type)[8500:]
    assert ages[:, 0].mean() < 1.25 * ages[:, 1:].mean()


@pytest.mark.parametrize("change", [{"success": [0.5]}, {"success": [0.9], "learn": "source"}])
def test_a_new_link_for_the_group_drops_what_was_counted_against_the_old_one(change):
    field = Field.of(4000, 12, [0.9])
    field.success[:, 0] = 0.5
    engine = Engine(make_cell([4], group(range(12), [0.9])))
    field.play(engine)
    engine.update(make_cell([4], group(range(12), [0.9], weight=2)))
    assert engine._core.state.links.unlike[0]
    engine.update(make_cell([4], group(range(12), **change)))
    assert not engine._core.state.links.unlike[0]
