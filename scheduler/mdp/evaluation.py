"""Evaluating one fixed policy of one arm, also if its chain is periodic or has several recurrent classes.

With P and c the policy's transitions and costs, the gain g, the bias h and the next term w of the discounted cost's
expansion near discount 1 obey (I − P)·g = 0, (I − P)·h = c − g and (I − P)·w = −h. One step of action a then costs
more than the policy by three *levels*, each of which counts only where those before it are 0:

    P_a·g − g,      c_a − g + P_a·h − h,      −h + P_a·w − w

All are affine in the dual costs, so they are kept as coefficients of (1, *dual_costs).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from scheduler.errors import LimitError
from scheduler.jit.kernel import Floats, Ints

# The largest condition number that is accepted, which is about the slots that a chain takes to mix. Rounding errors
# grow with it, and beyond this, ties can no longer be told from differences.
_WORST_CONDITION = 1e10


class Evaluation(NamedTuple):
    """A policy's three levels, as coefficients of (1, *dual_costs)."""

    excess: Floats  # (levels, states, actions, 1 + resources) what one step of the action costs more than the policy
    size: Floats  # (levels, 1 + resources) how large the terms behind `excess` are, and so its rounding errors


def evaluate(outflows: Floats, costs: Floats, policy: Ints) -> Evaluation:
    """The three levels of every action against `policy` (states,), which gives each state's action.

    `outflows` (actions, states, states) is I − P for each action, and `costs` is (states, actions, 1 + resources).
    """
    states = np.arange(len(policy))
    chain = outflows[policy, states]
    own_costs = costs[states, policy]
    reference_states, absorption = _recurrent_classes(chain)
    # I − P lacks one rank for each recurrent class. With these columns added it is regular, and the solution at a
    # class's reference state is the class's long-run mean of the right-hand side.
    chain[:, reference_states] += absorption
    factors = _factor(chain)

    def mean_and_deviation(values: Floats) -> tuple[Floats, Floats]:
        """The long-run mean of `values` from each state, and the expected sum of the deviations from it."""
        solution = _solve(factors, values)
        mean = absorption @ solution[reference_states]
        mean_of_solution = absorption @ _solve(factors, solution)[reference_states]
        return mean, solution - mean_of_solution

    gain, bias = mean_and_deviation(own_costs)
    _, next_term = mean_and_deviation(-bias)
    terms = np.stack([gain, bias, next_term])
    excess = -(outflows @ terms[:, None]).transpose(0, 2, 1, 3)
    excess[1] += costs - gain[:, None]
    excess[2] -= bias[:, None]
    # The levels of the policy's own actions are 0 but for rounding, and this makes them exactly 0.
    excess -= excess[:, states, policy][:, :, None]
    # Each level inherits the rounding errors of the levels before it.
    largest_terms = np.maximum(abs(terms).max(axis=1), abs(own_costs).max(axis=0))
    size = np.maximum.accumulate(largest_terms)
    return Evaluation(np.ascontiguousarray(excess), size)


def _recurrent_classes(chain: Floats) -> tuple[Ints, Floats]:
    """Find the recurrent classes of `chain`, which is I − P: its strongly connected components that cannot be left.

    Returns one reference state of each class, and the probability (states, classes) of being absorbed in each class.
    """
    linked = chain < 0
    count, labels = connected_components(csr_array(linked), connection="strong")
    has_exit = (linked & (labels[:, None] != labels)).any(axis=1)
    can_be_left = np.zeros(count, bool)
    can_be_left[labels[has_exit]] = True
    closed = np.flatnonzero(~can_be_left)
    absorption = (labels[:, None] == closed).astype(np.float64)
    reference_states = absorption.argmax(axis=0)
    transient = can_be_left[labels]
    if len(closed) == 1:
        absorption[:] = 1.0
    elif transient.any():
        factors = _factor(chain[np.ix_(transient, transient)])
        absorption[transient] = _solve(factors, -chain[transient] @ absorption)
    return reference_states, absorption


def _solve(factors: tuple[Floats, Ints], right: Floats) -> Floats:
    """Solve for each column of `right`, given the LU factors of the matrix."""
    # Given several columns OpenBLAS wakes its threads even for a tiny matrix, which takes milliseconds under load.
    return np.column_stack([lapack.dgetrs(*factors, column)[0] for column in right.T])


def _factor(matrix: Floats) -> tuple[Floats, Ints]:
    """The LU factors and pivots of `matrix`. Raises LimitError if it is too badly conditioned."""
    factors, pivots, _ = lapack.dgetrf(matrix)
    inverse_condition = lapack.dgecon(factors, 1.0, norm="I")[0]
    if not inverse_condition * _WORST_CONDITION >= 1.0:
        slots = f"about {1 / inverse_condition:.0e}" if inverse_condition > 0 else "more"
        raise LimitError(
            f"the arm mixes too slowly for double precision: expected each policy to mix within "
            f"{_WORST_CONDITION:.0e} slots; got one that takes {slots}. Set negligible probabilities to 0, use "
            "fewer states, or give every state a small probability of restarting"
        )
    return factors, pivots
