import re

import numpy as np
import pytest

from scheduler import mdp
from scheduler.errors import InputError, LimitError
from scheduler.mdp import Arm, Swim, System, check_indexability, fluid_bound, partial_indices, simulate

TRANSITIONS = [[[0.5, 0.5], [0, 1]], [[1, 0], [1, 0]]]
ARM = Arm(TRANSITIONS, [0, 1])
SYSTEM = System([ARM], [2], [1])

BAD_CALLS = {
    "transitions: expected shape (actions, states, states)": lambda: Arm(TRANSITIONS[0], [0, 1]),
    "the passive action and at least one more; got (1, 2, 2)": lambda: Arm(TRANSITIONS[:1], [0, 1]),
    "transitions: expected a rectangular array": lambda: Arm([[[1]], [[1, 0]]], [0]),
    "transitions[1, 0]: expected a row that sums to 1; got 0.9": lambda: Arm([[[1]], [[0.9]]], [0]),
    "transitions[0, 0, 1]: expected a probability": lambda: Arm([[[2, -1], [0, 1]], TRANSITIONS[1]], [0, 1]),
    "costs[1]: expected a finite number; got nan": lambda: Arm(TRANSITIONS, [0, np.nan]),
    "costs: expected a rectangular array of real numbers": lambda: Arm(TRANSITIONS, [0, 1j]),
    "costs: expected shape (states, actions) = (2, 2) or (2,); got (3,)": lambda: Arm(TRANSITIONS, [0, 1, 2]),
    "arms: expected a list of one Arm or more": lambda: System(ARM, [1], [1]),
    "arms[1]: expected 1 resources": lambda: System([ARM, Arm([[[1]]] * 3, [0])], [1, 1], [1]),
    "counts[0]: expected a whole number": lambda: System([ARM], [1.5], [1]),
    "counts: expected at least one arm": lambda: System([ARM], [0], [1]),
    "capacity[0]: expected a whole number, 0 or more; got -1": lambda: System([ARM], [1], [-1]),
    "capacity: expected shape (1,), one for each resource; got (2,)": lambda: System([ARM], [1], [1, 1]),
    "arm: expected a scheduler.mdp.Arm; got <System": lambda: partial_indices(SYSTEM, [0]),
    "arm: expected a scheduler.mdp.Arm; got None": lambda: check_indexability(None, [0]),
    "dual_costs: expected shape (1,)": lambda: partial_indices(ARM, [0, 0]),
    "dual_costs[0]: expected a finite number; got inf": lambda: check_indexability(ARM, [np.inf]),
    "system: expected a scheduler.mdp.System; got <Arm": lambda: fluid_bound(ARM),
    "system: expected a scheduler.mdp.System; got [<Arm": lambda: Swim([ARM], dual_costs=[0]),
    "system: expected a scheduler.mdp.System; got None": lambda: simulate(None, np.zeros_like, 1),
    "start[1]: expected less than 2; got 2": lambda: fluid_bound(SYSTEM, start=[0, 2]),
    "dual_costs[0]: expected 0 or more": lambda: Swim(SYSTEM, dual_costs=[-1]),
    "cost_step: expected a number from 0 to 1": lambda: Swim(SYSTEM, cost_step=1.5),
    "epoch_slots: expected a whole number, 1 or more": lambda: Swim(SYSTEM, epoch_slots=0),
    "capacity: expected a unit of some resource": lambda: Swim(System([ARM], [1], [0])),
    "states: expected shape (2,), one for each arm": lambda: Swim(SYSTEM)([0]),
    "slots: expected a whole number, 1 or more; got 0": lambda: simulate(SYSTEM, np.zeros_like, 0),
    "seed: expected a whole number": lambda: simulate(SYSTEM, np.zeros_like, 1, seed=-1),
    "policy: expected a function": lambda: simulate(SYSTEM, "swim", 1),
    "the policy's actions[1]: expected less than 2": lambda: simulate(SYSTEM, lambda states: [0, 2], 1),
    "slot 0: expected at most [1] units of the resources; got [2]": lambda: simulate(SYSTEM, np.ones_like, 1),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(InputError, match=re.escape(message)):
        BAD_CALLS[message]()


def test_an_arm_that_mixes_too_slowly_is_refused_rather_than_answered_wrongly():
    matrix = [[1 - 1e-13, 1e-13], [1e-13, 1 - 1e-13]]
    with pytest.raises(LimitError, match="Set negligible probabilities to 0"):
        partial_indices(Arm([matrix, matrix], [0, 1]), [0])


def test_an_arm_keeps_its_own_read_only_arrays():
    costs = np.ones((2, 2))
    arm = Arm(TRANSITIONS, costs)
    costs[:] = 7
    assert (arm.costs == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        arm.costs[0, 0] = 7


def test_the_public_names_stay_as_released():
    classes = {"Arm", "Counterexample", "FluidBound", "Run", "Swim", "System", "Verdict"}
    functions = {"check_indexability", "check_precise_division", "fluid_bound", "partial_indices", "simulate"}
    assert set(mdp.__all__) == classes | functions
