"""Compiling every kernel, or loading it from the cache, so that no slot ever waits for one.

At a first start another process compiles half of them meanwhile, and hands them over through the cache.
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
from scheduler.service.native.answering import STREAM, Answerer, SharedCell, kernels_for
from scheduler.service.processes import python_calling

log = logging.getLogger(__name__)

_GROUPS = Group(name="a", source_ids=(0,), success=(0.9, 0.5)), Group(name="b", source_ids=(1, 2), learn="source")
_CELL = Cell(name="warm-up", channel_types=(ChannelType(name="a"), ChannelType(name="b")), groups=_GROUPS)
_STACK_WORDS = 2**17  # CPython doubles this, and the compiler's deepest calls need a fraction of the rest


def _on_roomy_stack(function: Callable[[], None]) -> Callable[[], None]:
    """CPython maps and unmaps 16 KiB each time that calls cross the end of a chunk of its stack.

    The compiler's recursion does so 300,000 times, a tenth of its time. A huge frame gets a chunk with room for it.
    """
    function.__code__ = function.__code__.replace(co_stacksize=_STACK_WORDS)
    return function


@_on_roomy_stack
def warm_up() -> None:
    started, cached = time.monotonic(), has_cache(take_in, run.run_slot)
    if cached is None:
        log.warning("compiling the kernels, as at every start: their cache cannot be written")
    elif not cached:
        log.info("compiling the kernels, which takes about half a minute; later starts take a second")
        if len(os.sched_getaffinity(0)) > 1:
            _compile_on_two_cores()
    core = Core(_CELL)
    for slot, policy in enumerate(POLICY_NAMES):
        core.decide(Report(slot))
        core.finish_refresh(core.begin_refresh()())
        core.finish_change(core.begin_change(_CELL.replace(policy=policy), keep_sources=True)())
    quick_bound(core.demand())
    core.summary()
    SharedCell(core, Mutex())
    Answerer(STREAM).open(b"")
    if not cached:
        log.info("compiled the kernels in %.0f s", time.monotonic() - started)


def _compile_on_two_cores() -> None:
    """The shares take about as long. Whatever the other process fails to compile, this one does afterwards."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen(python_calling(compile_share), stdin=subprocess.PIPE, stdout=quiet, stderr=quiet) as other:
        state = layout.new_state(layout.definition_of(_CELL, POLICIES["swim"]), layout.listed_members(_CELL))
        run.first_half(state)
        for policy in POLICIES.values():
            Planner(policy).plan(population(state, optimistic=True), Supply(np.ones(2), 0.0), None, None)
        other.wait()


@_on_roomy_stack
def compile_share() -> None:
    """The other process's. It ends with the server, which holds its standard input."""

    def end_with_server() -> None:
        os.read(0, 1)
        os._exit(0)

    gc.disable()  # as in the server, while it starts
    threading.Thread(target=end_with_server, daemon=True).start()
    state = layout.blank(layout.definition_of(_CELL, POLICIES["swim"]), 1, None)
    table = new_table(np.ones(1), np.arange(2.0), np.ones((1, 2, 1), np.float32), np.ones((1, 1)), np.ones(1))
    run.second_half(state, table)
    kernels_for(numba.typeof(state), numba.typeof(table))
    os._exit(0)
