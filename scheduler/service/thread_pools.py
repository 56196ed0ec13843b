"""Moving slow work off the event loop.

One event loop serves the gRPC calls and streams of all cells (base stations). Whatever runs on it thus delays every
cell that is waiting for a slot's grants over gRPC.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from scheduler.jit.background import enter_background

T = TypeVar("T")

# Handling a larger request takes over half a millisecond or so, which the other cells should not have to wait for.
MAX_REQUEST_BYTES_ON_LOOP = 100_000


class ThreadPools(NamedTuple):
    """The server's background threads. Each kind of work has its own pool, so that it never queues behind another."""

    refreshes: Executor  # computes index tables, which hold the sources' scores by age
    calls: Executor  # does the slow parts of RPCs, such as building a cell or converting a large message
    bounds: Executor  # solves the lower bounds on each cell's age
    event_log: Executor  # checks the cells for changes that should be logged
    storage: Executor  # writes to the state folder, and has one thread because the store is not thread-safe


def new_thread_pools() -> ThreadPools:
    """Make a server's pools. `enter_background` marks each of their threads as batch work for the operating system.

    Long compiled functions pause now and then on such a thread, which leaves the processor to the threads that decide
    slots.
    """

    def pool(name: str, threads: int) -> Executor:
        """A pool of this many background threads, whose names begin with `name`."""
        return ThreadPoolExecutor(threads, name, initializer=enter_background)

    return ThreadPools(
        refreshes=pool("refreshes", threads=2),
        calls=pool("calls", threads=2),
        bounds=pool("bounds", threads=1),
        event_log=pool("event_log", threads=1),
        storage=pool("storage", threads=1),
    )


async def run_on(executor: Executor, work: Callable[..., T], *arguments: Any) -> T:
    """Call `work(*arguments)` on one of the executor's threads, and return its result without blocking the loop."""
    return await asyncio.wrap_future(executor.submit(work, *arguments))


async def run_on_thread_if_large(work: Callable[[bytes], T], request: bytes) -> T:
    """Return `work(request)`. A small request is handled on the event loop, which saves the switch to a thread."""
    if len(request) <= MAX_REQUEST_BYTES_ON_LOOP:
        return work(request)
    return await asyncio.to_thread(work, request)
