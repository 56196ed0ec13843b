"""The slot function, which takes one report and makes one assignment.

A *report* comes from the base station, with the slot to decide and the feedback on earlier ones. An *assignment* is the
slot's grants. `state` is all the arrays of a cell, and `table` holds the sources' precomputed scores by age. An *epoch*
is the slots that share one table.

The two halves of the function are `take_in`, which applies the report, and `answer`, which decides the slot. It calls
them by their addresses in `state.halves`, so that they are compiled apart, and on two cores at once at a first start.
"""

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

# A report with the types that the kernels are compiled for. numba would take a Python int for a signed slot number.
EXAMPLE_COLUMNS = to_columns(Report(0))._replace(slot=np.uint64(0))


@kernel
def run_slot(state: State, table: IndexTable, report: Columns, restart: bool) -> tuple[int, int, int]:
    """Apply the report and decide its slot.

    The caller sets `restart` when the base station has started its slot numbers anew. The slot then follows the last
    one whatever its number.

    Returns VALID, 1 if the epoch is over and otherwise 0, and the assignment's entry in `state.answers`. A recent slot
    that is reported again gets its earlier assignment. If the report is refused, nothing has changed, and the result is
    a fault with the two numbers that `take_in` describes.
    """
    result: tuple[int, int, int] = call_at(state.halves[0], (state, report, restart))
    # TAKEN means that the report was applied, and comes with the slots that have passed since the one before.
    if result[0] == TAKEN:
        elapsed = result[1]
        result = call_at(state.halves[1], (state, table, report, elapsed))
    return result


def compile_take_in(state: State) -> int:
    """Compile `take_in` for the type of `state`, or load it from the cache. Returns the address of its code.

    `bind` needs the address. A starting server also calls this, while another process compiles `answer`.
    """
    return address_of(take_in, (numba.typeof(state), numba.typeof(EXAMPLE_COLUMNS), numba.boolean))


def compile_answer(state: State, table: IndexTable) -> int:
    """Compile `answer` for the types of the arguments, or load it from the cache. Returns the address of its code.

    `bind` needs the address. A starting server also has a second process call this, to fill the cache.
    """
    return address_of(answer, (numba.typeof(state), numba.typeof(table), numba.typeof(EXAMPLE_COLUMNS), numba.int64))


def bind(state: State, table: IndexTable) -> Callable[[State, IndexTable, Columns, bool], tuple[int, int, int]]:
    """Store the addresses of both halves in `state`, and return the compiled `run_slot`.

    A cell calls this once, before its first slot. The result also serves the states that are later made from this one,
    because they inherit the addresses.
    """
    state.halves[0] = compile_take_in(state)
    state.halves[1] = compile_answer(state, table)
    return specialize(run_slot, state, table, EXAMPLE_COLUMNS, False)
