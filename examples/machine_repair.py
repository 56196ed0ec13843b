"""Machine repair with unequal crews: the general framework on a problem that has nothing to do with age.

Machines wear from state 0 (new) to state 4 (broken), lose more output the more worn they are, and now and then break
without warning. A broken machine stays broken until it is repaired. A mechanic undoes one step of wear and cannot mend
a broken machine; a specialist makes a machine new, but costs more and is scarce.

    python examples/machine_repair.py
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from scheduler.mdp import (
    Arm,
    Swim,
    System,
    check_indexability,
    check_precise_division,
    fluid_bound,
    partial_indices,
    simulate,
)

Ints = NDArray[np.int64]

IDLE, MECHANIC, SPECIALIST = range(3)
BROKEN = 4
SUDDEN_FAILURE = 0.01  # the probability, in each slot, of breaking without warning
FEES = np.array([0.0, 0.5, 2.0])  # the cost of each action


def machine(wear: float, losses: list[float], mechanic: float, specialist: float) -> Arm:
    """One machine, which loses `losses[state]` in each slot.

    `wear` is its probability of getting one step worse in a slot. `mechanic` and `specialist` are the probabilities
    that their repairs succeed.
    """
    # These are transition matrices. Each list gives the next state for the states 0 to 4.
    stay = np.eye(BROKEN + 1)
    worse = stay[[1, 2, 3, 4, 4]]
    better = stay[[0, 0, 1, 2, 4]]
    new = stay[[0, 0, 0, 0, 0]]
    idle = (1 - wear) * stay + wear * worse
    planned = np.array([idle, mechanic * better + (1 - mechanic) * idle, specialist * new + (1 - specialist) * idle])
    transitions = (1 - SUDDEN_FAILURE) * planned + SUDDEN_FAILURE * stay[BROKEN]
    return Arm(transitions, np.array(losses)[:, None] + FEES)


MACHINES = {
    "press": machine(wear=0.25, losses=[0, 2, 5, 10, 30], mechanic=0.4, specialist=0.9),
    "lathe": machine(wear=0.20, losses=[0, 1, 2, 4, 10], mechanic=0.8, specialist=0.6),
}


def factory(scale: int) -> System:
    """`scale` times 8 presses and 12 lathes, which share `scale` times 3 mechanics and 1 specialist."""
    return System(list(MACHINES.values()), counts=[8 * scale, 12 * scale], capacity=[3 * scale, scale])


def worst_first(system: System) -> Callable[[Ints], Ints]:
    """The rule of thumb: specialists go to the greatest losses, and mechanics to the greatest that they can mend."""
    groups = np.repeat(np.arange(len(system.arms)), system.counts)
    losses = np.array([arm.costs[:, IDLE] for arm in system.arms])
    mechanics, specialists = system.capacity

    def policy(states: Ints) -> Ints:
        queue = np.argsort(-losses[groups, states], kind="stable")
        queue = queue[states[queue] > 0]
        rest = queue[specialists:]
        actions = np.full(len(states), IDLE)
        actions[queue[:specialists]] = SPECIALIST
        actions[rest[states[rest] < BROKEN][:mechanics]] = MECHANIC
        return actions

    return policy


def main() -> None:
    dual_costs = fluid_bound(factory(1)).dual_costs
    print(f"dual costs: mechanic {dual_costs[0]:.2f}, specialist {dual_costs[1]:.2f}")
    for name, arm in MACHINES.items():
        print(f"\n{name}")
        print(f"  partial indexability {check_indexability(arm, dual_costs)}")
        print(f"  precise division {check_precise_division(arm, dual_costs)}")
        print("  state     idle  mechanic  specialist")
        for state, row in enumerate(partial_indices(arm, dual_costs)):
            print(f"  {state:5} {row[IDLE]:8.2f} {row[MECHANIC]:9.2f} {row[SPECIALIST]:11.2f}")

    print("\ncost a slot, and how far above the bound")
    print("machines    bound             SWIM      worst first")
    for scale in (1, 5, 25):
        system = factory(scale)
        bound = fluid_bound(system).total_cost
        line = f"{system.counts.sum():8} {bound:8.1f}"
        for policy in (Swim(system), worst_first(system)):
            cost = simulate(system, policy, 2000, warmup=500, seed=1).total_cost
            line += f" {cost:8.1f} {cost / bound - 1:7.1%}"
        print(line)


if __name__ == "__main__":
    main()
