"""What an arm and a system of arms are. Both check their input once, so that nothing after them has to."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints
from scheduler.mdp.inputs import numbers, require, whole_numbers

# Wide enough for rows that were normalised in single precision.
_ROW_SUM_TOLERANCE = 1e-6


class Arm:
    """A finite MDP with an average cost to minimise. Action 0 is passive; action m ≥ 1 takes a unit of resource m.

    `transitions` is (actions, states, states), and transitions[a, s] is the law of the next state after action a in
    state s. `costs` is (states, actions), or (states,) where the action makes no difference. Both are copied.
    """

    def __init__(self, transitions: ArrayLike, costs: ArrayLike) -> None:
        laws, stage_costs = numbers("transitions", transitions), numbers("costs", costs)
        if laws.ndim != 3 or laws.shape[1] != laws.shape[2] or laws.shape[0] < 2 or laws.shape[1] < 1:
            raise InputError(
                "transitions: expected shape (actions, states, states), with a state, the passive action and at "
                f"least one more; got {laws.shape}"
            )
        actions, states, _ = laws.shape
        require("transitions", laws, laws >= 0, "a probability, 0 or more")
        sums = laws.sum(axis=2)
        require("transitions", sums, abs(sums - 1) <= _ROW_SUM_TOLERANCE, "a row that sums to 1")
        if stage_costs.shape == (states,):
            stage_costs = np.repeat(stage_costs[:, None], actions, axis=1)
        if stage_costs.shape != (states, actions):
            raise InputError(
                f"costs: expected shape (states, actions) = ({states}, {actions}) or ({states},); "
                f"got {stage_costs.shape}"
            )
        self.transitions: Floats = laws / sums[:, :, None]
        self.costs: Floats = stage_costs
        self.transitions.flags.writeable = self.costs.flags.writeable = False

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

    capacity[m − 1] belongs to action m. Arrays with one entry an arm list the arms group by group.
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
        self.counts.flags.writeable = self.capacity.flags.writeable = False

    def __repr__(self) -> str:
        return f"<System: counts {self.counts.tolist()}, capacity {self.capacity.tolist()}>"


def checked_states(system: System, name: str, states: ArrayLike) -> Ints:
    sizes = np.repeat([arm.states for arm in system.arms], system.counts)
    return whole_numbers(name, states, len(sizes), "arm", below=sizes)


def members(system: System) -> list[slice]:
    """Where each group lies in an array with one entry an arm."""
    return [slice(end - count, end) for count, end in zip(system.counts, np.cumsum(system.counts), strict=True)]


def outflows(arm: Arm) -> Floats:
    """I − transitions. The diagonal is summed from the rest of its row, since 1 − p loses a small chance of leaving."""
    flows = -arm.transitions
    diagonal = np.arange(arm.states)
    flows[:, diagonal, diagonal] = 0.0
    flows[:, diagonal, diagonal] = -flows.sum(axis=2)
    return flows
