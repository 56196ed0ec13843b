"""Arms with known answers, and a solver by enumeration that shares no code with the library."""

import itertools

import numpy as np

from scheduler.mdp import Arm

# Gast and Khun's example of a non-indexable arm: `random_restless(4, seed=2791)` in the README of markovianbandit-pkg
# 0.4, rounded to four places, with its rewards negated and one entry moved by 0.0001 wherever a row missed 1.
NON_INDEXABLE = Arm(
    [
        [
            [0.2168, 0.7246, 0.0050, 0.0536],
            [0.4630, 0.2776, 0.0475, 0.2119],
            [0.0906, 0.1627, 0.0822, 0.6645],
            [0.4645, 0.1505, 0.1958, 0.1892],
        ],
        [
            [0.1013, 0.5090, 0.2344, 0.1553],
            [0.1655, 0.0166, 0.1173, 0.7006],
            [0.3943, 0.5640, 0.0156, 0.0261],
            [0.0543, 0.1092, 0.0992, 0.7373],
        ],
    ],
    [[-0.7235, -0.5426], [-0.8718, -0.1168], [-0.6831, -0.7152], [-0.5825, -0.8725]],
)


def deterministic(next_states, costs):
    """`next_states` is (actions, states)."""
    return Arm(np.eye(len(costs))[np.array(next_states)], costs)


def age_arm(success, weight, oldest):
    """State s is age s + 1, and ages stop at `oldest`."""
    states = np.arange(oldest)
    older, fresh = np.eye(oldest)[np.minimum(states + 1, oldest - 1)], np.eye(oldest)[0 * states]
    return Arm(
        [probability * fresh + (1 - probability) * older for probability in (0, *success)], weight * (states + 1)
    )


def random_arm(seed, states, resources):
    """Every transition is possible, but rows are uneven enough for actions to matter."""
    random = np.random.default_rng(seed)
    transitions = random.dirichlet(np.full(states, 0.3), (resources + 1, states))
    return Arm(0.99 * transitions + 0.01 / states, random.random((states, resources + 1)))


def best_policy(arm, dual_costs):
    """The least average cost, and the cost-to-go (states, actions). Every policy must visit every state."""
    states = np.arange(arm.states)
    costs = arm.costs + np.append(0.0, dual_costs)
    policies = np.array(list(itertools.product(range(arm.resources + 1), repeat=arm.states)))
    # State 0 has relative value 0, so its column is free to carry the average.
    equations = np.eye(arm.states) - arm.transitions[policies, states]
    equations[:, :, 0] = 1.0
    solutions = np.linalg.solve(equations, costs[states, policies][:, :, None])[:, :, 0]
    average, *values = solutions[solutions[:, 0].argmin()]
    return average, costs + (arm.transitions @ [0.0, *values]).T


def is_optimal(arm, dual_costs, state, action, cost):
    """Whether `action` is the best in `state` once its resource costs `cost`."""
    moved = np.array(dual_costs, float)
    moved[action - 1] = cost
    return best_policy(arm, moved)[1][state].argmin() == action
