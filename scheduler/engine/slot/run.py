"""The slot function: one report in, one assignment out. Its two halves are compiled apart."""

from collections.abc import Callable

import numba
import numpy as np

from scheduler.engine.slot.answer import answer
from scheduler.engine.slot.intake import TAKEN, take_in
from scheduler.engine.state.arrays import State
from scheduler.jit.calls import address_of, call_at
from scheduler.jit.kernel import kernel, specialize
from scheduler.model.messages import Columns, Report, to_columns
from scheduler.policies.table import IndexTable

# The slot is a Python int, which numba would take for a signed one.
EXAMPLE_COLUMNS = to_columns(Report(0))._replace(slot=np.uint64(0))


@kernel
def run_slot(state: State, table: IndexTable, report: Columns, restart: bool) -> tuple[int, int, int]:
    """Returns SOUND, whether the epoch is over, and the answer's entry in `state.answers`.

    Otherwise it has changed nothing, and returns a fault and two numbers for `Core.mend`.
    """
    result: tuple[int, int, int] = call_at(state.halves[0], (state, report, restart))
    if result[0] == TAKEN:
        result = call_at(state.halves[1], (state, table, report, result[1]))
    return result


def first_half(state: State) -> int:
    return address_of(take_in, (numba.typeof(state), numba.typeof(EXAMPLE_COLUMNS), numba.boolean))


def second_half(state: State, table: IndexTable) -> int:
    return address_of(answer, (*map(numba.typeof, (state, table, EXAMPLE_COLUMNS)), numba.int64))


def bind(state: State, table: IndexTable) -> Callable[[State, IndexTable, Columns, bool], tuple[int, int, int]]:
    """`run_slot`, ready for this state and for those that are made from it."""
    state.halves[:] = first_half(state), second_half(state, table)
    return specialize(run_slot, state, table, EXAMPLE_COLUMNS, False)
