import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from scheduler.solver.matching import UNMATCHED, match, max_weight_matching, new_workspace

WEIGHTS = {
    "distinct": lambda random, shape: random.uniform(0, 10, shape),
    "tied": lambda random, shape: random.integers(0, 4, shape).astype(float),
    "partly negative": lambda random, shape: random.normal(size=shape),
    "equal rows": lambda random, shape: random.uniform(-1, 9, (3, shape[1]))[random.integers(0, 3, shape[0])],
    "equal columns": lambda random, shape: random.uniform(0, 9, (shape[0], 1)) * np.ones(shape[1]),
    "far apart": lambda random, shape: random.uniform(size=shape) * 10.0 ** random.integers(-6, 7, (shape[0], 1)),
}


def random_problems(kind, count):
    random = np.random.default_rng(0)
    for _ in range(count):
        rows, types = random.integers(0, 40), random.choice([1, 2, 3, 4, 5, 6, 8, 11, 16, 19])
        yield WEIGHTS[kind](random, (rows, types)), random.integers(0, random.choice([2, 4, 20]), types)


def assert_optimal(weights, capacity, chosen, duals):
    matched = np.flatnonzero(chosen != UNMATCHED)
    won, used = weights[matched, chosen[matched]], np.bincount(chosen[matched], minlength=len(capacity))
    assert (won > 0).all()
    assert (used <= capacity).all()

    slack = 1e-12 * max(1.0, weights.max(initial=0))
    by_instance = np.maximum(0, np.repeat(weights, capacity, axis=1))
    best = by_instance[linear_sum_assignment(by_instance, maximize=True)].sum()
    assert won.sum() == pytest.approx(best, abs=100 * slack, rel=0)

    # Complementary slackness: a type with room is free, and every row has its best action at these prices.
    assert (duals >= 0).all()
    assert (duals[used < capacity] <= slack).all()
    gained = np.zeros(len(weights))
    gained[matched] = won - duals[chosen[matched]]
    assert (gained >= (weights - duals)[:, capacity > 0].max(axis=1, initial=0) - slack).all()


@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_matching_is_optimal_and_its_duals_prove_it(kind):
    for weights, capacity in random_problems(kind, 200):
        assert_optimal(weights, capacity, *max_weight_matching(weights, capacity))


@pytest.mark.parametrize("kind", WEIGHTS)
def test_any_guess_of_the_duals_and_a_used_workspace_give_the_optimum(kind):
    random, workspaces = np.random.default_rng(1), {types: new_workspace(40, types, 400) for types in range(1, 20)}
    for rotation, (weights, capacity) in enumerate(random_problems(kind, 200)):
        duals = random.choice([0.0, 1.0, 3.0, 8.0, 1e9], len(capacity))
        chosen = np.empty(len(weights), np.int64)
        match(weights, capacity, 0, rotation, duals, chosen, workspaces[len(capacity)])
        assert_optimal(weights, capacity, chosen, duals)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_under_a_cap_the_matching_is_that_of_a_linear_program_and_its_duals_prove_it(kind):
    random = np.random.default_rng(2)
    for weights, capacity in random_problems(kind, 60):
        (rows, types), most = weights.shape, random.integers(1, capacity.sum() + 2)
        chosen, duals = np.empty(rows, np.int64), random.choice([0.0, 3.0, 1e9], types)
        match(weights, capacity, max(capacity.sum() - most, 0), 0, duals, chosen, new_workspace(40, types, 400))
        matched = np.flatnonzero(chosen != UNMATCHED)
        assert len(matched) <= most
        assert (np.bincount(chosen[matched], minlength=types) <= capacity).all()
        if rows and capacity.any():
            won, scale = weights[matched, chosen[matched]].sum(), max(weights.max(), 1.0)
            limits = np.vstack((np.eye(rows).repeat(types, 1), np.tile(np.eye(types), rows), np.ones(rows * types)))
            best = -linprog(-weights.ravel() / scale, limits, np.r_[np.ones(rows), capacity, most]).fun * scale
            assert won == pytest.approx(best, abs=1e-5 * scale)
            costs, paid = duals[capacity > 0], capacity[capacity > 0]
            gains = (weights[:, capacity > 0] - costs).max(axis=1, initial=0)
            proven = gains.sum() + costs @ paid - max(capacity.sum() - most, 0) * costs.min()
            assert won == pytest.approx(proven, abs=1e-9 * scale)


def test_a_large_matching_is_optimal():
    weights, capacity = np.random.default_rng(0).uniform(size=(1024, 16)), np.arange(16)
    assert_optimal(weights, capacity, *max_weight_matching(weights, capacity))


def test_the_dual_is_the_weight_of_the_weakest_winner():
    chosen, duals = max_weight_matching(np.array([[5.0], [1.0], [3.0]]), np.array([2]))
    assert chosen.tolist() == [0, UNMATCHED, 0]
    assert duals.tolist() == [3.0]


def test_the_rotation_decides_who_wins_a_tie():
    work, chosen, winners = new_workspace(5, 1, 1), np.empty(5, np.int64), []
    for rotation in range(5):
        match(np.ones((5, 1)), np.array([1]), 0, rotation, np.zeros(1), chosen, work)
        winners.append(chosen.argmax())
    assert sorted(winners) == [0, 1, 2, 3, 4]


def test_a_wrong_shape_is_refused_with_the_shapes():
    with pytest.raises(ValueError, match=r"\(3, 2\), \(1,\)"):
        max_weight_matching(np.ones((3, 2)), np.array([1]))
