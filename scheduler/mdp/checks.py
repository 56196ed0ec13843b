"""Partial indexability and precise division (Zou et al., definitions 3.2 and 3.4), with counterexamples.

Each check follows one resource's cost over its whole range while the others stay as given, for every resource in turn.
A counterexample settles the matter. A pass covers only those lines, which are all costs if there is one resource.

A *piece* is a single cost or an open interval of costs, over which the optimal actions stay the same.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from scheduler.jit.kernel import Floats
from scheduler.mdp.inputs import numbers, require_type
from scheduler.mdp.model import Arm
from scheduler.mdp.subproblem import Piece, Subproblem

# Rounding can swap breakpoints that all but coincide, so a fault within this share below an index is ignored.
_RESOLUTION = 1e-8

_Kind = Literal["returns", "never_leaves", "tie", "jump"]


@dataclass(frozen=True)
class Counterexample:
    """What goes wrong with `action` in `state` when its resource costs `cost`, the other costs being as given.

    returns       it is not optimal at `cost`, but is at the higher `optimal_cost`
    never_leaves  it is optimal at `cost` and at every higher cost
    tie           another action is as good at `cost`, which is below the index
    jump          it is not optimal at `cost`, which is the index itself
    """

    kind: _Kind
    state: int
    action: int
    index: float
    cost: float
    optimal_cost: float  # a cost at which the action is optimal, from the last interval on which it is

    def __str__(self) -> str:
        fault = {
            "returns": f"is not optimal at cost {self.cost:.6g}, but is at the higher cost {self.optimal_cost:.6g}",
            "never_leaves": f"is optimal at every cost from {self.cost:.6g} up",
            "tie": f"ties with another action at cost {self.cost:.6g}, below its index {self.index:.6g}",
            "jump": f"is optimal just below its index {self.index:.6g}, but not at it",
        }
        return f"in state {self.state}, action {self.action} {fault[self.kind]}"


@dataclass(frozen=True)
class Verdict:
    """The result of a check: true if the property holds along the lines checked, or else with a counterexample."""

    counterexample: Counterexample | None

    def __bool__(self) -> bool:
        return self.counterexample is None

    def __str__(self) -> str:
        return "holds" if self else f"fails: {self.counterexample}"


def check_indexability(arm: Arm, dual_costs: ArrayLike, *, signed: bool = False) -> Verdict:
    """Whether, as each resource's cost rises from 0, every state gives the resource up and never takes it again.

    The other resources stay at `dual_costs` (resources,). With `signed` the cost rises from −inf, as Whittle's does.
    """
    return _check(arm, dual_costs, signed, _indexability_faults)


def check_precise_division(arm: Arm, dual_costs: ArrayLike, *, signed: bool = False) -> Verdict:
    """Whether the arm is indexable, and each resource is the only best action below its index and a best one at it.

    The lines checked are those of `check_indexability`. An index that is 0 only because it was cut off there counts as
    negative: the resource need not be optimal when it is free.
    """
    return _check(arm, dual_costs, signed, _indexability_faults, _division_faults)


@dataclass(frozen=True)
class _Line:
    """One action in one state along its cost, up to the last piece on which it is optimal."""

    state: int
    action: int
    pieces: list[Piece]  # in rising order; the last one ends at the index
    at_index: Piece | None  # the single cost that is the index, or None if the index is infinite
    scale: float  # the range of the arm's own costs

    def below_index(self) -> list[Piece]:
        """The pieces that start clearly below the index. The widest come first, as the clearest counterexamples."""
        index = self.pieces[-1].high
        limit = index - _RESOLUTION * max(abs(index), self.scale) if np.isfinite(index) else index
        return sorted((piece for piece in self.pieces if piece.low < limit), key=lambda piece: piece.low - piece.high)

    def fault(self, kind: _Kind, piece: Piece) -> Counterexample:
        """A counterexample of this kind, at a cost inside `piece`."""
        last = self.pieces[-1]
        # If the action is also optimal just below the index, that interval gives a clearer `optimal_cost`.
        if last.low == last.high and len(self.pieces) > 1 and self.pieces[-2].optimal[self.state, self.action]:
            last = self.pieces[-2]
        return Counterexample(kind, self.state, self.action, last.high, self._inside(piece), self._inside(last))

    def _inside(self, piece: Piece) -> float:
        """A cost inside the piece: its middle, or one well away from its finite end."""
        if np.isinf(piece.high):
            return piece.low + max(abs(piece.low), self.scale)
        if np.isinf(piece.low):
            return piece.high - max(abs(piece.high), self.scale)
        return (piece.low + piece.high) / 2


def _check(
    arm: Arm, dual_costs: ArrayLike, signed: bool, *searches: Callable[[_Line], Iterator[Counterexample]]
) -> Verdict:
    """Run each of `searches` in turn on every line, and report the first counterexample that one finds."""
    require_type("arm", arm, Arm)
    lines = _lines(arm, numbers("dual_costs", dual_costs, arm.resources, "resource"), signed)
    for search in searches:
        for line in lines:
            for counterexample in search(line):
                return Verdict(counterexample)
    return Verdict(None)


def _lines(arm: Arm, costs: Floats, signed: bool) -> list[_Line]:
    """A line for each resource and each state in which that resource is optimal at some cost."""
    subproblem = Subproblem(arm)
    scale = float(np.ptp(arm.costs)) or 1.0
    lines = []
    for action in range(1, arm.resources + 1):
        pieces = subproblem.sweep(costs, action, signed)
        points = {piece.low: piece for piece in pieces if piece.low == piece.high}
        optimal_by_piece = np.array([piece.optimal[:, action] for piece in pieces])  # (pieces, states)
        for state, optimal in enumerate(optimal_by_piece.T):
            if optimal.any():
                last = np.flatnonzero(optimal)[-1]
                lines.append(_Line(state, action, pieces[: last + 1], points.get(pieces[last].high), scale))
    return lines


def _indexability_faults(line: _Line) -> Iterator[Counterexample]:
    """The costs below the index at which the action is not optimal, and then an index that is infinite."""
    for piece in line.below_index():
        if not piece.optimal[line.state, line.action]:
            yield line.fault("returns", piece)
    if line.at_index is None:
        yield line.fault("never_leaves", line.pieces[-1])


def _division_faults(line: _Line) -> Iterator[Counterexample]:
    """The costs below the index at which actions tie, and then an index at which the action is not optimal."""
    for piece in line.below_index():
        if piece.optimal[line.state].sum() > 1:
            yield line.fault("tie", piece)
    if line.at_index is not None and not line.at_index.optimal[line.state, line.action]:
        yield line.fault("jump", line.at_index)
