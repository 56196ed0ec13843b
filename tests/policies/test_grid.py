import numpy as np
import pytest
from numpy.testing import assert_allclose

from scheduler.engine.core import Core
from scheduler.engine.engine import Engine
from scheduler.errors import InputError, LimitError
from scheduler.model.messages import Report
from scheduler.policies.catalog import swim_scores
from scheduler.policies.grid import build_grid, check_grid_size, cost_levels
from scheduler.policies.table import table_ages
from tests.engine.gateway import Gateway, decide, granted, group, make_cell

SUCCESS, WEIGHTS = np.array([[0.9, 0.5, 0.2], [0.0, 0.6, 0.8]]), np.array([1.0, 2.0])


def cell_of(first=range(8), second=range(8, 14), **settings):
    groups = group(first, SUCCESS[0].tolist()), group(second, SUCCESS[1].tolist(), weight=2)
    return make_cell([1, 1, 1], *groups, **settings)


@pytest.fixture(scope="module")
def grid():
    return build_grid(SUCCESS, WEIGHTS, cost_levels(Core(cell_of()).dual_costs, WEIGHTS, 7, 0.5, 1.8), lambda: None)


def exact_scores(grid, costs):
    return swim_scores(grid.success, grid.weights, costs, table_ages(grid.centres, grid.offsets))


@pytest.mark.parametrize("steps", [(0, 0, 0), (6, 6, 6), (1, 4, 2), (6, 0, 3)])
def test_the_grid_is_exact_at_its_points(grid, steps):
    costs = grid.levels[range(3), steps]
    assert grid.covers(costs)
    assert_allclose(grid.scores(costs), exact_scores(grid, costs), rtol=1e-5, atol=1e-5)


def test_the_grid_is_close_to_exact_between_its_points(grid):
    for costs in np.random.default_rng(0).uniform(grid.levels[:, 0], grid.levels[:, -1], (30, 3)):
        assert_allclose(grid.scores(costs), exact_scores(grid, costs), rtol=0.03, atol=0.05 * costs.max())


def test_a_grid_of_one_type_works_and_reports_each_point():
    points = []
    grid = build_grid(np.array([[0.5]]), np.ones(1), np.array([[2.0, 4.0, 6.0]]), lambda: points.append(1))
    assert len(points) == 3
    assert_allclose(grid.scores(np.array([4.0])), exact_scores(grid, np.array([4.0])), rtol=1e-5)


def test_a_cell_served_from_the_grid_is_as_fresh_as_from_the_solver(grid):
    from_grid, from_solver = Gateway(cell_of(index_table="grid"), grid=grid), Gateway(cell_of())
    grants = from_grid.run(4000)
    from_solver.run(4000)
    assert from_grid.core.summary().grid_misses == 0
    assert from_grid.mean_age() == pytest.approx(from_solver.mean_age(), rel=0.02)
    assert not any(source >= 8 and m == 0 for source, m in grants)


def test_costs_outside_the_grid_use_the_solver_and_are_counted(grid):
    settings = {"initial_costs": (3 * grid.levels[:, -1]).tolist(), "cost_step": 0}
    from_grid, from_solver = Gateway(cell_of(index_table="grid", **settings), grid=grid), Gateway(cell_of(**settings))
    assert from_grid.run(100) == from_solver.run(100)
    assert (from_grid.core.summary().grid_misses, from_solver.core.summary().grid_misses) == (3, 0)


def test_costs_that_start_outside_the_grid_come_back_to_it(grid):
    gateway = Gateway(cell_of(index_table="grid", initial_costs=[0, 0, 0]), grid=grid)
    gateway.run(1000)
    assert 0 < gateway.core.summary().grid_misses < 15
    assert grid.covers(gateway.core.dual_costs)


def test_the_grid_stays_valid_when_the_population_changes(grid):
    core = Core(cell_of(range(7), range(8, 15), index_table="grid"), grid)
    assignment = decide(core, 0, joined_source_ids=[99], joined_groups=[1], age_source_ids=[99], ages=[500])
    assert 99 in granted(assignment)
    assert core.summary().grid_misses == 0


def test_groups_find_their_rows_in_any_order(grid):
    cell = cell_of(index_table="grid")
    gateway = Gateway(cell.replace(groups=cell.groups[::-1]), grid=grid)
    grants = gateway.run(300)
    assert gateway.core.summary().grid_misses == 0
    assert sum(grants[source, 2] for source in range(8, 14)) > 280


@pytest.mark.parametrize(
    "other",
    [
        make_cell([1, 1, 1], group([1], [0.9, 0.5, 0.3]), index_table="grid"),
        make_cell([1, 1, 1], group([1], [0.9, 0.5, 0.2], weight=3), index_table="grid"),
        make_cell([1, 1], group([1], [0.9, 0.5]), index_table="grid"),
    ],
)
def test_a_grid_for_other_links_is_refused_by_name(grid, other):
    with pytest.raises(InputError, match=r"^grid: .*other probabilities.*'group-0'"):
        Core(other, grid)


def test_an_update_that_the_grid_does_not_fit_is_refused_and_the_cell_goes_on(grid):
    engine = Engine(cell_of(index_table="grid"), grid=grid)
    with pytest.raises(InputError, match="other probabilities"):
        engine.update(make_cell([1, 1, 1], group([1], [0.1, 0.1, 0.1]), index_table="grid"))
    assert len(engine.decide(Report(0))) == 3


def test_a_cell_that_names_a_grid_needs_it():
    with pytest.raises(InputError, match="'grid' was not loaded"):
        Core(cell_of(index_table="grid"))


def test_the_size_of_a_grid_is_known_beforehand(grid):
    assert check_grid_size(2, 3, 7) == grid.partial.nbytes + grid.passive.nbytes


def test_a_grid_too_large_is_refused_with_its_size():
    with pytest.raises(LimitError, match=r"takes [\d.,e+]+ GiB"):
        check_grid_size(5, 8, 10)


def test_a_free_type_gets_levels_that_rise_from_zero():
    levels = cost_levels(np.array([10.0, 0.0]), np.ones(1), 4, 0.5, 2.0)
    assert_allclose(levels[0], [5, 10, 15, 20])
    assert levels[1, 0] == 0
    assert (np.diff(levels[1]) > 0).all()


@pytest.mark.parametrize(("count", "low", "high"), [(1, 0.5, 2.0), (4, 2.0, 2.0), (4, -1.0, 2.0), (4, 0.5, np.nan)])
def test_levels_that_span_nothing_are_refused(count, low, high):
    with pytest.raises(InputError, match="at least 2 levels"):
        cost_levels(np.ones(2), np.ones(1), count, low, high)
