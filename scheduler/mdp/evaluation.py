"""The long-run worth of one fixed policy of one arm, whatever its chain: periodic, or with several recurrent classes.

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

# Rounding grows with the time that a chain takes to mix. Beyond this, ties can no longer be told from differences.
_WORST_CONDITION = 1e10


class Evaluation(NamedTuple):
    excess: Floats  # (levels, states, actions, 1 + resources)
    size: Floats  # (levels, 1 + resources) how large the terms behind `excess` are, and so its rounding errors


def evaluate(outflows: Floats, costs: Floats, policy: Ints) -> Evaluation:
    """`outflows` is I − transitions, `costs` (states, actions, 1 + resources), and `policy` each state's action."""
    states = np.arange(len(policy))
    chain, own_costs = outflows[policy, states], costs[states, policy]
    anchors, absorption = _recurrent_classes(chain)
    # I − P is singular once for each class. With these columns added, the solution at an anchor is the class's mean.
    chain[:, anchors] += absorption
    factors = _factor(chain)

    def split(values: Floats) -> tuple[Floats, Floats]:
        """The long-run mean of `values` from each state, and the expected sum of the deviations from it."""
        solution = _solve(factors, values)
        return absorption @ solution[anchors], solution - absorption @ _solve(factors, solution)[anchors]

    gain, bias = split(own_costs)
    terms = np.stack([gain, bias, split(-bias)[1]])
    excess = -(outflows @ terms[:, None]).transpose(0, 2, 1, 3)
    excess[1] += costs - gain[:, None]
    excess[2] -= bias[:, None]
    # These are 0 but for rounding.
    excess -= excess[:, states, policy][:, :, None]
    size = np.maximum.accumulate(np.maximum(abs(terms).max(axis=1), abs(own_costs).max(axis=0)))
    return Evaluation(np.ascontiguousarray(excess), size)


def _recurrent_classes(chain: Floats) -> tuple[Ints, Floats]:
    """One state of each recurrent class of I − P, and the chance (states, classes) to end in the class."""
    linked = chain < 0
    count, labels = connected_components(csr_array(linked), connection="strong")
    leaks = np.zeros(count, bool)
    leaks[labels[(linked & (labels[:, None] != labels)).any(axis=1)]] = True
    closed = np.flatnonzero(~leaks)
    absorption = (labels[:, None] == closed).astype(np.float64)
    anchors, transient = absorption.argmax(axis=0), leaks[labels]
    if len(closed) == 1:
        absorption[:] = 1.0
    elif transient.any():
        factors = _factor(chain[np.ix_(transient, transient)])
        absorption[transient] = _solve(factors, -chain[transient] @ absorption)
    return anchors, absorption


def _solve(factors: tuple[Floats, Ints], right: Floats) -> Floats:
    # Given several columns OpenBLAS wakes its threads even for a tiny matrix, which takes milliseconds under load.
    return np.column_stack([lapack.dgetrs(*factors, column)[0] for column in right.T])


def _factor(matrix: Floats) -> tuple[Floats, Ints]:
    factors, pivots, _ = lapack.dgetrf(matrix)
    inverse_condition = lapack.dgecon(factors, 1.0, norm="I")[0]
    if not inverse_condition * _WORST_CONDITION >= 1.0:
        slots = f"about {1 / inverse_condition:.0e}" if inverse_condition > 0 else "more"
        raise LimitError(
            f"the arm is too close to falling apart for double precision: expected each policy to mix within "
            f"{_WORST_CONDITION:.0e} slots; got one that takes {slots}. Set negligible probabilities to 0, use "
            "fewer states, or give every state a small chance to restart"
        )
    return factors, pivots
