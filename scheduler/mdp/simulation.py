"""Runs a policy on a system. It draws the transitions and checks every slot's actions, and knows nothing of indices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints
from scheduler.mdp.inputs import require_type, whole_number, whole_numbers
from scheduler.mdp.model import System, checked_states, members


@dataclass(frozen=True, eq=False)
class Run:
    """Figures of the slots after the warm-up. Dual costs are no part of any cost here."""

    total_cost: float  # a slot, of all arms together
    usage: Floats  # (resources,) mean units in use
    slot_costs: Floats  # (slots,)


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
    slots, warmup = whole_number("slots", slots, 1), whole_number("warmup", warmup, 0)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    if not callable(policy):
        raise InputError(
            f"policy: expected a function from states to actions, such as Swim(system); got {policy!r:.80}"
        )
    states = np.zeros(system.counts.sum(), np.int64) if start is None else checked_states(system, "start", start)
    sums = [arm.transitions.cumsum(axis=2) for arm in system.arms]
    # Each row ends at exactly 1, so that no draw lands on a state that cannot follow.
    groups = list(zip(system.arms, members(system), [each / each[:, :, -1:] for each in sums], strict=True))

    costs, usage = np.zeros(warmup + slots), np.zeros(len(system.capacity))
    for slot in range(warmup + slots):
        actions = whole_numbers("the policy's actions", policy(states.copy()), len(states), "arm", len(usage) + 1)
        used = np.bincount(actions, minlength=len(usage) + 1)[1:]
        if (used > system.capacity).any():
            raise InputError(
                f"the policy's actions in slot {slot}: expected at most {system.capacity.tolist()} units of the "
                f"resources; got {used.tolist()}"
            )
        if slot >= warmup:
            usage += used
        draws = random.random((len(states), 1))
        for arm, group, thresholds in groups:
            costs[slot] += arm.costs[states[group], actions[group]].sum()
            states[group] = (thresholds[actions[group], states[group]] <= draws[group]).sum(axis=1)
    return Run(float(costs[warmup:].mean()), usage / slots, costs[warmup:])
