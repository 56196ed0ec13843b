"""Simulating a system under a policy. It draws transitions and checks each slot's actions, and uses no indices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints
from scheduler.mdp.inputs import require_type, whole_number, whole_numbers
from scheduler.mdp.model import Arm, System, checked_states, group_slices


@dataclass(frozen=True, eq=False)
class Run:
    """The results of a simulation, over the slots after the warm-up. The costs do not include dual costs."""

    total_cost: float  # the mean cost a slot of all arms together
    usage: Floats  # (resources,) the mean units in use
    slot_costs: Floats  # (slots,) the cost of all arms in each slot


def simulate(
    system: System,
    policy: Callable[[Ints], ArrayLike],
    slots: int,
    *,
    warmup: int = 0,
    seed: int = 0,
    start: ArrayLike | None = None,
) -> Run:
    """Run `warmup` and then `slots` slots from the states `start` (arms,), or with every arm in state 0.

    `policy` maps states (arms,) to actions (arms,): a `Swim`, or any function to compare it with.
    """
    require_type("system", system, System)
    slots = whole_number("slots", slots, 1)
    warmup = whole_number("warmup", warmup, 0)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    if not callable(policy):
        raise InputError(
            f"policy: expected a function from states to actions, such as Swim(system); got {policy!r:.80}"
        )
    states = np.zeros(system.counts.sum(), np.int64) if start is None else checked_states(system, "start", start)
    groups = list(zip(system.arms, group_slices(system), map(_cumulative_transitions, system.arms), strict=True))

    costs = np.zeros(warmup + slots)
    usage = np.zeros(len(system.capacity))
    action_count = len(system.capacity) + 1
    for slot in range(warmup + slots):
        actions = whole_numbers("the policy's actions", policy(states.copy()), len(states), "arm", action_count)
        used = np.bincount(actions, minlength=action_count)[1:]
        if (used > system.capacity).any():
            raise InputError(
                f"the policy's actions in slot {slot}: expected at most {system.capacity.tolist()} units of the "
                f"resources; got {used.tolist()}"
            )
        if slot >= warmup:
            usage += used
        draws = random.random((len(states), 1))
        for arm, group, cumulative in groups:
            costs[slot] += arm.costs[states[group], actions[group]].sum()
            # The next state is drawn by inverting its distribution function.
            states[group] = (cumulative[actions[group], states[group]] <= draws[group]).sum(axis=1)
    return Run(float(costs[warmup:].mean()), usage / slots, costs[warmup:])


def _cumulative_transitions(arm: Arm) -> Floats:
    """The distribution function of the next state, as (actions, states, states)."""
    sums: Floats = arm.transitions.cumsum(axis=2)
    # Each row is made to end at exactly 1, so that no draw lands on a state that cannot follow.
    return sums / sums[:, :, -1:]
