"""The model: an *arm* is one finite MDP, and a *system* is many arms that share resources.

Both classes check their input once, so that the solvers need not.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints
from scheduler.mdp.inputs import numbers, require, whole_numbers

# How far a row of probabilities may sum from 1. It is wide enough for rows that were normalised in single precision.
_ROW_SUM_TOLERANCE = 1e-6


class Arm:
    """A finite MDP with an average cost to minimise. Action 0 is passive; action m ≥ 1 takes a unit of resource m.

    `transitions` is (actions, states, states), and transitions[a, s] is the distribution of the next state after
    action a in state s. `costs` is (states, actions), or (states,) if the action makes no difference. Both are copied.
    """

    def __init__(self, transitions: ArrayLike, costs: ArrayLike) -> None:
        probabilities = numbers("transitions", transitions)
        stage_costs = numbers("costs", costs)
        shape = probabilities.shape
        if len(shape) != 3 or shape[1] != shape[2] or shape[0] < 2 or shape[1] < 1:
            raise InputError(
                "transitions: expected shape (actions, states, states), with a state, the passive action and at "
                f"least one more; got {shape}"
            )
        actions, states, _ = shape
        require("transitions", probabilities, probabilities >= 0, "a probability, 0 or more")
        sums = probabilities.sum(axis=2)
        require("transitions", sums, abs(sums - 1) <= _ROW_SUM_TOLERANCE, "a row that sums to 1")
        if stage_costs.shape == (states,):
            stage_costs = np.repeat(stage_costs[:, None], actions, axis=1)
        if stage_costs.shape != (states, actions):
            raise InputError(
                f"costs: expected shape (states, actions) = ({states}, {actions}) or ({states},); "
                f"got {stage_costs.shape}"
            )
        self.transitions: Floats = probabilities / sums[:, :, None]
        self.costs: Floats = stage_costs
        self.transitions.flags.writeable = False
        self.costs.flags.writeable = False

    @property
    def states(self) -> int:
        return len(self.costs)

    @property
    def resources(self) -> int:
        return len(self.transitions) - 1

    def __repr__(self) -> str:
        return f"<Arm: {self.states} states, {self.resources} resources>"


class System:
    """Groups of identical arms that share resources: `counts[g]` copies of `arms[g]`, and `capacity` units a slot.

    capacity[m − 1] belongs to action m. Arrays with one entry for each arm list the arms group by group.
    """

    def __init__(self, arms: Sequence[Arm], counts: ArrayLike, capacity: ArrayLike) -> None:
        if not isinstance(arms, Sequence) or not arms or not all(isinstance(arm, Arm) for arm in arms):
            raise InputError(f"arms: expected a list of one Arm or more; got {arms!r:.80}")
        resources = arms[0].resources
        for group, arm in enumerate(arms):
            if arm.resources != resources:
                raise InputError(f"arms[{group}]: expected {resources} resources, as in arms[0]; got {arm.resources}")
        self.arms: tuple[Arm, ...] = tuple(arms)
        self.counts: Ints = whole_numbers("counts", counts, len(arms), "group")
        self.capacity: Ints = whole_numbers("capacity", capacity, resources, "resource")
        if not self.counts.any():
            raise InputError(f"counts: expected at least one arm; got {self.counts.tolist()}")
        self.counts.flags.writeable = False
        self.capacity.flags.writeable = False

    def __repr__(self) -> str:
        return f"<System: counts {self.counts.tolist()}, capacity {self.capacity.tolist()}>"


def checked_states(system: System, name: str, states: ArrayLike) -> Ints:
    """`states` as integers (arms,). Raises InputError, for the argument `name`, unless each is a state of its arm."""
    sizes = np.repeat([arm.states for arm in system.arms], system.counts)
    return whole_numbers(name, states, len(sizes), "arm", below=sizes)


def group_slices(system: System) -> list[slice]:
    """Where each group lies in an array with one entry for each arm."""
    return [slice(end - count, end) for count, end in zip(system.counts, np.cumsum(system.counts), strict=True)]


def outflows(arm: Arm) -> Floats:
    """I − P for each action's transition matrix P, as (actions, states, states).

    A diagonal entry is summed from the rest of its row, since 1 − p would round a small probability of leaving away.
    """
    flows = -arm.transitions
    diagonal = np.arange(arm.states)
    flows[:, diagonal, diagonal] = 0.0
    flows[:, diagonal, diagonal] = -flows.sum(axis=2)
    return flows
