"""A source's own link, shrunk toward its group's."""

import numpy as np
import pytest

from scheduler import Engine
from scheduler.engine.beliefs.links import expected_success
from tests.engine.field import Field
from tests.engine.gateway import group, make_cell


def estimates(field):
    engine = Engine(make_cell([4], group(range(12), [0.9])))
    field.play(engine)
    state = engine._core.state
    return np.array([expected_success(state.sources, state.links, row, 0) for row in range(12)])


def test_a_source_unlike_its_group_gets_its_own_figure_and_the_others_keep_the_groups():
    field = Field.of(4000, 12, [0.9])
    field.success[:, 0] = 0.5
    weak, *others = estimates(field)
    assert weak == pytest.approx(0.5, abs=0.1)
    assert others == pytest.approx([0.9] * 11, abs=0.02)


def test_a_source_that_returns_to_its_groups_figure_soon_has_that_again():
    field = Field.of(3300, 12, [0.9])
    field.success[:3000, 0] = 0.4
    assert estimates(field)[0] == pytest.approx(0.9, abs=0.02)
