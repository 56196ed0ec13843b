"""Slow, plain solvers that share nothing with the kernels, and the reference answers."""

import json
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from scheduler.files.cell_file import load_cell
from scheduler.model.cell import known_success

ROOT = Path(__file__).parents[2]
SCENARIOS = ["paper", "near-far", "blocked-beams", "factory"]
# Ages stop here. With probabilities of 0.25 and more, a source all but never gets that old.
AGE_CAP = 90


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def scenario(name):
    return load_cell(ROOT / "emulator" / "scenarios" / f"{name}.toml")


def scenario_arrays(name):
    """A bundled scenario's success probabilities, weights, source counts and capacity."""
    cell = scenario(name)
    return (
        known_success(cell),
        np.array([group.weight for group in cell.groups]),
        np.array([float(len(group.source_ids)) for group in cell.groups]),
        np.array([float(each.count) for each in cell.channel_types]),
    )


def action_values(success, weight, costs):
    """Dense policy iteration. Returns what each action costs over idling as (ages, 1 + types), and f(age + 1)."""
    probability = np.append(0.0, success)
    price = np.append(0.0, costs)
    states = np.arange(AGE_CAP)
    following = np.minimum(states + 1, AGE_CAP - 1)
    policy = np.full(AGE_CAP, probability.argmax())
    for _ in range(100):
        equations = np.eye(AGE_CAP)
        equations[states, following] -= 1 - probability[policy]
        # f(1) = 0, so its column is free to hold the average cost.
        equations[:, 0] = 1.0
        values = np.linalg.solve(equations, weight * (states + 1) + price[policy])[following]
        actions = price - probability * values[:, None]
        better = actions.min(axis=1) < actions[states, policy] - 1e-10
        better[-1] = False
        if not better.any():
            return actions, values
        policy = np.where(better, actions.argmin(axis=1), policy)
    raise AssertionError("policy iteration did not end")


def partial_index(success, weight, costs, age, channel_type):
    """The largest cost at which the type is optimal at this age, by bisection."""
    costs = np.array(costs, float)
    low = 0.0
    high = weight * (age + 1) * (age + 4.0) + 2 * costs.max()
    while high - low > 1e-6:
        costs[channel_type] = (low + high) / 2
        actions = action_values(success, weight, costs)[0][age - 1]
        if actions[channel_type + 1] <= np.delete(actions, channel_type + 1).min():
            low = costs[channel_type]
        else:
            high = costs[channel_type]
    return low


def whittle_index(success, weight, ages):
    return weight * success * ages * (ages + (2 - success) / success) / 2


def linear_program_bound(success, weights, sources, capacity):
    """The fluid LP over the share of each group's sources at each age that take each action."""
    actions = success.shape[1] + 1
    blocks = []
    for row in success:
        failure = 1 - np.append(0.0, row)
        flow = np.kron(np.eye(AGE_CAP), np.ones(actions)) - np.kron(np.eye(AGE_CAP, k=-1), failure)
        flow[-1, -actions:] -= failure
        # The balance of age 1 follows from the others, so its row says that the shares add up to 1.
        flow[0] = 1.0
        blocks.append(sparse.csr_array(flow))
    result = linprog(
        np.kron(weights * sources, np.repeat(np.arange(1.0, AGE_CAP + 1), actions)),
        A_ub=np.kron(np.repeat(sources, AGE_CAP), np.eye(actions)[1:]),
        b_ub=capacity,
        A_eq=sparse.block_diag(blocks),
        b_eq=np.tile(np.eye(AGE_CAP)[0], len(success)),
    )
    assert result.success
    return result.fun
