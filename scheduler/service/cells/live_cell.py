"""One cell in a running server: its lock, and the choice of the thread on which each piece of its work runs.

A *cell* is the sources and channels of one base station. Its *gateway*, the base station's side, sends a *report* for
each slot and gets the slot's grants, on a *stream* or in a unary call. A *channel type* is a set of equal channels. The
*bounds* are lower bounds on the total age that any policy could reach, and are shown for comparison with the real age.

The *registry* holds the server's cells, and makes the changes to their definitions. The *engine* is the scheduling
algorithm. Its `Core` holds a cell's scheduling state and is not thread-safe. So each cell has a lock, a C mutex that
compiled kernels can take too. Slots wait for that lock, so slow work is usually done without it, on a copy such as
`CellStatistics` or a snapshot. The lock is held to make that copy, and to apply a result such as a new definition.

The event loop serves all cells, and so never waits for the lock. It takes the lock only if it is free and the work is
small. Otherwise it passes a slot, or the start or end of a refresh, to the cell's own thread, so that no cell's slots
queue behind another's.

The *index table* holds the sources' precomputed scores by age, and a *refresh* recomputes it at the end of each
*epoch*, which is usually some tens of slots. The `advance_epoch_…` methods start that refresh, and install its table
when it is done. The refresh itself runs in a pool of threads that all cells share, and slots go on with the old table
meanwhile. A cell may set `wait_for_refresh` to make its runs reproducible. Its refresh then runs on the thread that
holds its lock, and its slots wait.
"""

import asyncio
import collections
import contextlib
import logging
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from scheduler.engine.core import Change, Core
from scheduler.engine.diagnostics.summary import Summary
from scheduler.engine.driver import Driver, Refresh
from scheduler.engine.planning import Plan, quick_bound, quick_sampling_bound
from scheduler.errors import InputError, ReportError, ReportErrorCode
from scheduler.jit.kernel import Floats
from scheduler.jit.system import Mutex
from scheduler.model.cell import Cell
from scheduler.model.messages import Checkpoint, Snapshot
from scheduler.service.native.answering import Answerer, SharedCell
from scheduler.service.native.capture import Capture, CellState
from scheduler.service.native.timings import Timings
from scheduler.service.thread_pools import MAX_REQUEST_BYTES_ON_LOOP, run_on
from scheduler.solver.bound import Demand

log = logging.getLogger(__name__)

# A slot scores pairs of a source and a channel type. Scoring more than this many takes over half a millisecond or so,
# which the event loop's other cells should not have to wait for.
_MAX_PAIRS_ON_LOOP = 40_000
# The bounds are solved again only if an input changes by more than this fraction. One input, the recent capacity, is a
# moving average whose last digits never settle.
_BOUND_INPUT_TOLERANCE = 1e-4


class CellStatistics(NamedTuple):
    """A copy of a cell's counters and figures, made between two slots. Any thread may read it without the lock."""

    cell: Cell
    summary: Summary  # the engine's own counters and figures, such as the sources' ages
    bound: float  # the lower bound on the total weighted age, in slots
    sampling_bound: float  # the lower bound that also allows for the sources' sample periods
    taken_at: float  # seconds on the monotonic clock
    last_slot: int | None
    last_report_at: float  # Unix time of the last report, or of the cell's loading if there was none
    rejected: Mapping[ReportErrorCode, int]  # the number of rejected reports, by reason
    decision_times: Timings
    refresh_times: Timings


def _solve_bounds(demand: Demand, periods: Floats) -> tuple[float, float]:
    """Two lower bounds on a cell's total weighted age.

    `demand` has the channels' capacity, and a row for each set of sources with the same weight and link. `periods` has
    each row's slots between two samples, or 1 if its sources have no period.

    Returns the bound for sources that always have a fresh sample, and the bound that allows for their periods.
    """
    bound = quick_bound(demand).total_age
    if periods.max() > 1:
        return bound, max(bound, quick_sampling_bound(demand, periods))
    return bound, bound


def _bound_inputs_differ(new_inputs: Iterable[object], old_inputs: Iterable[object]) -> bool:
    """Whether any of the arrays or numbers differs from its counterpart in shape, or by more than the tolerance."""
    for new, old in zip(map(np.asarray, new_inputs), map(np.asarray, old_inputs), strict=True):
        if new.shape != old.shape or not np.allclose(new, old, rtol=_BOUND_INPUT_TOLERANCE, atol=0):
            return True
    return False


class _RefreshRunner:
    """Runs a cell's refreshes, and keeps a histogram of how long they take.

    `on_done` is a method of the cell. It is held weakly, so that a deleted cell's memory is freed at once.
    """

    def __init__(self, pool: Executor, loop: asyncio.AbstractEventLoop, on_done: Callable[[], None]) -> None:
        self.times = Timings()
        self._pool = pool
        self._loop = loop
        self._on_done = weakref.WeakMethod(on_done)

    def run(self, refresh: Refresh) -> Plan:
        """Run and time the refresh on this thread. Returns the plan, which holds the new index table."""
        started = time.perf_counter()
        plan = refresh()
        self.times = self.times.plus(time.perf_counter() - started)
        return plan

    def submit(self, refresh: Refresh) -> Future[Plan]:
        """Start the refresh in the pool. When it is done, the event loop calls `on_done`."""
        future = self._pool.submit(self.run, refresh)
        future.add_done_callback(self._notify_loop)
        return future

    def _notify_loop(self, _: object) -> None:
        """Have the event loop call `on_done`, unless the cell was deleted or the loop closed during the refresh."""
        on_done = self._on_done()
        if on_done is not None:
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(on_done)


class LiveCell:
    """A cell's `Core` behind its lock. A method may wait for the lock, unless it says that it is for the event loop.

    The attributes `name`, `definition`, `table_bytes` and `history` may be read without the lock.
    """

    def __init__(
        self, core: Core, refreshes: Executor, loop: asyncio.AbstractEventLoop, recorded: bool = False
    ) -> None:
        """Wrap `core` for serving, and solve its first bounds.

        The pool `refreshes` computes the index tables, and `loop` is the server's event loop, which is told when one is
        ready. If the cell is `recorded`, its requests and responses are copied into a buffer for the recorder.
        """
        self.name = core.cell.name
        self._core = core
        self._refreshes = _RefreshRunner(refreshes, loop, self.advance_epoch_soon)
        # The driver starts a refresh when one is due, and installs its table in `core`.
        self._driver = Driver(core, self._refreshes.submit, self._refreshes.run)
        self._mutex = Mutex()
        self._thread = ThreadPoolExecutor(1, "cell")  # The thread starts only when it is first needed.
        self._rejected: collections.Counter[ReportErrorCode] = collections.Counter()
        # The cell as the compiled kernels see it, with the counters and flags that they write as they decide slots.
        self.shared = SharedCell(core, self._mutex, recorded)
        self._publish()
        # The inputs from which the bounds were last solved. `_solve_bounds` describes them.
        self._demand = core.demand()
        self._periods = core.periods()
        self._bounds = _solve_bounds(self._demand, self._periods)
        # Statistics of some seconds ago, the oldest first. The status RPC computes its recent rates against them.
        self.history = collections.deque([self.statistics()], maxlen=2)

    @contextlib.contextmanager
    def locked(self) -> Iterator[Core]:
        """Hold the cell's lock, and yield its core. This may wait, so it must not be called on the event loop."""
        self._mutex.take()
        try:
            # A refresh that is due comes first, so that what the caller sees does not depend on the threads' timing.
            if self.definition.wait_for_refresh:
                self._advance_epoch()
            yield self._core
        finally:
            self._publish_and_unlock()

    def statistics(self) -> CellStatistics:
        """A consistent copy of the cell's present figures, for the metrics and the status RPC."""
        with self.locked() as core:
            bound, sampling_bound = self._bounds
            return CellStatistics(
                cell=core.cell,
                summary=core.summary(),
                bound=bound,
                sampling_bound=sampling_bound,
                taken_at=time.monotonic(),
                last_slot=core.last_slot,
                last_report_at=self.shared.last_report_at,
                rejected=self._rejected.copy(),
                decision_times=self.shared.decision_times(),
                refresh_times=self._refreshes.times,
            )

    def snapshot(self) -> tuple[Cell, Snapshot]:
        """The cell's definition, and a copy of its sources, ages and estimates, both from the same moment.

        It serves the RPCs that return a cell's state or its present sources, and the log of events.
        """
        with self.locked() as core:
            return core.cell, core.snapshot()

    def checkpoint(self) -> tuple[Cell, Checkpoint]:
        """The cell's definition, and a copy of all the state that is stored for a restart, from the same moment."""
        with self.locked() as core:
            return core.cell, core.checkpoint()

    def finish_change(self, change: Change, offer_new_types: bool, known_types: int | None) -> None:
        """Switch the cell to a prepared new definition, note that in its recording, and solve its bounds again.

        With `offer_new_types`, channel types that the change adds may be granted at once. If the cell's gateway made
        the change, `known_types` is the number of types that it listed, and only that many are granted.

        The registry calls this once the change is stored. It sets `offer_new_types` and `known_types` so that a gateway
        is not granted a type that it has not heard of.
        """
        with self.locked() as core:
            core.finish_change(change, offer_new_types=offer_new_types)
            if known_types is not None:
                core.offer_types(known_types)  # Only the first `known_types` types are granted from now on.
            if self.shared.capture_buffer:
                # Only a recorded cell has this buffer. The recording gets the new definition, sources and ages.
                self.shared.capture_buffer.add_state()
        self.update_bounds()

    def drain_capture_buffer(self, with_state: bool) -> tuple[Capture, CellState | None]:
        """Empty the buffer in which the cell's requests and responses wait to be recorded.

        Returns what the buffer held, and the cell's present state. The state is None unless the caller asks for it or
        the buffer overflowed, in which case the recording needs it to resume after the gap.
        """
        buffer = self.shared.capture_buffer
        assert buffer is not None
        # The core does not change here, so the extra work of `locked` would only keep slots waiting.
        self._mutex.take()
        try:
            state = buffer.current_state() if with_state or buffer.has_overflowed else None
            return buffer.drain(), state
        finally:
            self._mutex.release()

    def update_bounds(self) -> None:
        """Solve the lower bounds on the cell's age again if their inputs have changed. Slots go on during the solve."""
        with self.locked() as core:
            demand = core.demand()
            periods = core.periods()
        if _bound_inputs_differ((*demand, periods), (*self._demand, self._periods)):
            self._demand = demand
            self._periods = periods
            bounds = _solve_bounds(demand, periods)
            # Another thread may have begun a solve from newer inputs meanwhile. Then its result is the one to keep.
            if self._demand is demand:
                self._bounds = bounds

    async def answer(self, answerer: Answerer, request: bytes) -> bytes | None:
        """Do as `answer_blocking` does, from the event loop.

        An ordinary small request for a small cell is answered right here if the lock is free, which saves two switches
        of threads. That path does not use `locked`, since the kernel changes only arrays that it shares with the core,
        and declines a slot that must wait for a refresh. Any other request goes to the cell's own thread.
        """
        if self._is_small and len(request) <= MAX_REQUEST_BYTES_ON_LOOP and self._mutex.take_if_free():
            try:
                # This gives None, and leaves the cell unchanged, if the report is bad or needs slow work.
                response = answerer.try_fast_answer(self.shared, request)
            finally:
                self._mutex.release()
            if response is not None:
                return response
        return await run_on(self._thread, self.answer_blocking, answerer, request)

    def answer_blocking(self, answerer: Answerer, request: bytes) -> bytes | None:
        """Decide one slot. Returns the serialized response, or None if the request's stream has been ended.

        A bad report is counted, recorded and logged. A stream then gets a rejection as its response, while for a unary
        call this raises InputError.

        `answerer` holds the buffers of the stream or call that sent the serialized `request`.
        """
        with self.locked():
            try:
                return answerer.answer(self.shared, request)
            except ReportError as error:
                self._rejected[error.code] += 1
                # The copy has no traceback, which would keep the request's buffers until the next garbage collection.
                rejection = ReportError(error.code, str(error))
            if self.shared.capture_buffer:
                self.shared.capture_buffer.add_rejection(request, answerer.rejection_response(rejection))
        log.warning(
            "cell %r rejected the report of slot %d as %s: %s",
            self.name,
            answerer.slot or 0,
            rejection.code.name,
            rejection,
        )
        return answerer.reject(rejection)

    def advance_epoch_if_due(self) -> None:
        """Start a refresh if the last slot ended an epoch. The event loop calls this after it has sent the answer."""
        if self.shared.refresh_due:  # The kernel that decides a slot sets this flag.
            self.advance_epoch_soon()

    def advance_epoch_soon(self) -> None:
        """Run `_advance_epoch` without blocking the event loop: here if that is quick, or else on the cell's thread.

        The event loop calls this when an epoch has ended, and when a refresh is done.
        """
        if self._is_small and not self.definition.wait_for_refresh and self._mutex.take_if_free():
            try:
                self._advance_epoch()
            finally:
                self._publish_and_unlock()
        else:
            self._thread.submit(self._lock_and_advance_epoch)

    def _lock_and_advance_epoch(self) -> None:
        """The job that `advance_epoch_soon` gives to the cell's thread, which may wait for the lock."""
        with self.locked():
            self._advance_epoch()

    def _advance_epoch(self) -> None:
        """Install the index table of a finished refresh, and begin the next refresh if the epoch is over.

        The caller holds the lock. A refresh that fails is logged, and the cell goes on with the table that it has.
        """
        for step in (self._driver.finish_refresh, self._driver.begin_refresh):
            try:
                step()
            except Exception as error:
                unexpected = not isinstance(error, InputError)
                log.error("cell %r keeps its last index table: %s", self.name, error, exc_info=unexpected)
        self._publish()

    def _publish_and_unlock(self) -> None:
        """Release the lock after work that may have changed the core, so that the next slot sees the changes."""
        try:
            self._publish()
        finally:
            self._mutex.release()

    def _publish(self) -> None:
        """Pass the core's changes on to the kernels' view of it, and to the attributes that need no lock."""
        core = self._core
        self.shared.sync(self._driver.is_refreshing)
        self.definition = core.cell
        self.table_bytes = core.table_bytes  # The registry adds these up, to limit the memory of all index tables.
        # `scores` has an entry for each pair of a source and a channel type, so its size measures a slot's work.
        self._is_small = core.state.scratch.scores.size <= _MAX_PAIRS_ON_LOOP
