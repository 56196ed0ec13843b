"""Preparing every kernel before the server opens its ports, so that slots do not wait for the compiler.

A *kernel* is a function that numba compiles, or loads from its cache on disk, when it is first called. At a first start
a child process compiles half of the kernels at the same time, and hands them over through that cache.

A *cell* is the sources and channels of one base station. The *engine*, the scheduling algorithm, decides a slot in two
halves: `take_in` applies the slot's report, and `answer` makes its grants. A *refresh* has a policy's *planner* compute
the *index table*, which holds the sources' scores by age. The engine's *state* is the arrays that hold all it knows of
a cell, and a `Core` is the object that owns a state and a table. A *group* is sources that share their settings and
link. "swim" is the default policy.
"""

import gc
import logging
import os
import subprocess
import threading
import time
from collections.abc import Callable

import numba
import numpy as np

from scheduler.engine import layout
from scheduler.engine.core import Core
from scheduler.engine.planning import Planner, Supply, population, quick_bound
from scheduler.engine.slot import run
from scheduler.engine.slot.intake import take_in
from scheduler.jit.kernel_cache import has_cache
from scheduler.jit.system import Mutex
from scheduler.model.cell import POLICY_NAMES, Cell, ChannelType, Group
from scheduler.model.messages import Report
from scheduler.policies.catalog import POLICIES
from scheduler.policies.table import new_table
from scheduler.service.native.answering import STREAM, Answerer, SharedCell, compile_kernels
from scheduler.service.processes import command_to_call

log = logging.getLogger(__name__)

# A tiny cell to call the kernels with. One group has given success probabilities, and the other learns them.
_CELL = Cell(
    name="warm-up",
    channel_types=(ChannelType(name="a"), ChannelType(name="b")),
    groups=(Group(name="a", source_ids=(0,), success=(0.9, 0.5)), Group(name="b", source_ids=(1, 2), learn="source")),
)
# The machine words to which `_with_huge_stack_frame` enlarges a function's stack frame. CPython then allocates a chunk
# of memory twice as large for stack frames. The compiler's deepest calls need a fraction of the half that is left.
_FRAME_WORDS = 2**17


def _with_huge_stack_frame(function: Callable[[], None]) -> Callable[[], None]:
    """A decorator that gives the function a huge stack frame, so that numba compiles faster when it is called there.

    A stack frame is the memory of one Python call. CPython keeps them in chunks of 16 KiB, and maps or unmaps one
    whenever the calls cross a chunk's end. The compiler's recursion does that 300,000 times, which takes a tenth of its
    time. A huge stack frame makes CPython allocate one huge chunk, whose free part then holds the stack frames of all
    deeper calls.
    """
    function.__code__ = function.__code__.replace(co_stacksize=_FRAME_WORDS)
    return function


@_with_huge_stack_frame
def warm_up() -> None:
    """Compile or load every kernel that a server needs, and log if that will take long.

    The server calls this before it opens its ports, so that no gateway's slot waits for the compiler.
    """
    started = time.monotonic()
    # Two of the engine's kernels stand for all: `take_in`, and `run_slot`, which runs both halves of a slot. The result
    # says whether they are in the cache, and is None if the cache cannot be written.
    cached = has_cache(take_in, run.run_slot)
    if cached is None:
        log.warning("compiling the kernels, as at every start: their cache cannot be written")
    elif not cached:
        log.info("compiling the kernels, which takes about half a minute; later starts take a second")
        if len(os.sched_getaffinity(0)) > 1:
            _compile_on_two_cores()
    _call_every_kernel()
    if not cached:
        log.info("compiled the kernels in %.0f s", time.monotonic() - started)


def _call_every_kernel() -> None:
    """Put the tiny cell through all that a served cell does, so that each kernel is compiled or loaded.

    Each round decides a slot, refreshes the table, and changes to the next policy, whose planner then computes a table.
    The last policy gets no slot and needs none, since all policies share the slot's kernels. All results are discarded.
    """
    core = Core(_CELL)
    for slot, policy in enumerate(POLICY_NAMES):
        core.decide(Report(slot))
        # Each `begin_…` returns a function that does the slow work, and `finish_…` installs that function's result.
        refresh = core.begin_refresh()
        core.finish_refresh(refresh())
        prepare_change = core.begin_change(_CELL.replace(policy=policy), keep_sources=True)
        core.finish_change(prepare_change())
    # The metrics show a lower bound on the cell's age, and a summary of its ages and counters.
    quick_bound(core.demand())
    core.summary()
    # These prepare the service's own kernels: those that answer a request, and the parser of a stream's first one.
    SharedCell(core, Mutex())
    Answerer(STREAM).open(b"")


def _compile_on_two_cores() -> None:
    """Compile the first half of the engine's slot and the planners here, while a child process compiles the rest.

    The two parts take about equally long. If the child fails, this process compiles the child's part on first use.
    """
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command_to_call(compile_in_child), stdin=subprocess.PIPE, stdout=quiet, stderr=quiet
    ) as child:
        # This builds the tiny cell's state. Only its type matters, which is the same for any policy as for "swim".
        state = layout.new_state(layout.definition_of(_CELL, POLICIES["swim"]), layout.listed_members(_CELL))
        run.compile_take_in(state)
        # Planning once under each policy compiles its kernels. The inputs are arbitrary: the sources' links, a supply
        # of one channel of each type, and nothing from an earlier plan (None, None). The plans are discarded.
        for policy in POLICIES.values():
            Planner(policy).plan(population(state, optimistic=True), Supply(np.ones(2), 0.0), None, None)
        child.wait()


@_with_huge_stack_frame
def compile_in_child() -> None:
    """The child process's work: compile the second half of the engine's slot, and the service's own kernels.

    They reach the server through the cache on disk. Only the types of the blank state and table below matter.
    """

    def exit_with_server() -> None:
        # The server holds the other end of standard input and never writes, so this returns when the server has ended.
        os.read(0, 1)
        os._exit(0)

    gc.disable()  # Collections would slow the compiler down. The server also has them off while it starts.
    threading.Thread(target=exit_with_server, daemon=True).start()
    # The state has room for one source and continues no earlier state (None). Any policy would do in place of "swim".
    state = layout.allocate_state(layout.definition_of(_CELL, POLICIES["swim"]), 1, None)
    table = new_table(np.ones(1), np.arange(2.0), np.ones((1, 2, 1), np.float32), np.ones((1, 1)), np.ones(1))
    run.compile_answer(state, table)
    # The service's kernels parse a request, run the slot, and serialize the response.
    compile_kernels(numba.typeof(state), numba.typeof(table))
    os._exit(0)  # The cache is written, so the server need not wait for the interpreter to clean up.
