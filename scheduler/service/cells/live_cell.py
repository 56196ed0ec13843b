"""A cell in a running server: who owns it when, and where its work runs.

A cell has one owner at a time: whoever has its *turn*, a lock that kernels can take too. Everyone else works from a
frozen `CellRecord` or a snapshot, made in a turn and so between slots. Turns are short, since slots wait for them.

The event loop never waits for a turn. It takes one only if that is free and the work is small; all else goes to the
cell's own thread, so that no cell ever queues behind another.
"""

import asyncio
import collections
import contextlib
import logging
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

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
from scheduler.service.native.answering import Answerer, SharedCell, Timings
from scheduler.service.native.capture import State, Taken
from scheduler.solver.bound import Demand

log = logging.getLogger(__name__)
T = TypeVar("T")

# More than either takes about half a millisecond, which the event loop's other cells should not wait for.
_PAIRS_ON_THE_LOOP, _BYTES_ON_THE_LOOP = 40_000, 100_000


async def by_size(work: Callable[[bytes], T], request: bytes) -> T:
    """Do `work` on the event loop only if the request is small."""
    return work(request) if len(request) <= _BYTES_ON_THE_LOOP else await asyncio.to_thread(work, request)


class CellRecord(NamedTuple):
    """A cell as it was between two slots."""

    cell: Cell
    summary: Summary
    bound: float
    sampling_bound: float
    taken_at: float  # on the monotonic clock
    last_slot: int | None
    last_report_at: float  # on the wall clock; when the cell was loaded, if there was no report
    rejected: Mapping[ReportErrorCode, int]
    decision_times: Timings
    refresh_times: Timings


def _bounds_of(demand: Demand, periods: Floats) -> tuple[float, float]:
    """Without and with the periods."""
    bound = quick_bound(demand).total_age
    return bound, max(bound, quick_sampling_bound(demand, periods)) if periods.max() > 1 else bound


def _differ(one: Iterable[object], other: Iterable[object]) -> bool:
    # The recent capacity is a running mean, which takes for ever to settle in its last digits.
    pairs = zip(map(np.asarray, one), map(np.asarray, other), strict=True)
    return not all(a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=0) for a, b in pairs)


class _Refreshes:
    """Runs and times a cell's refreshes. It holds the cell weakly, so that a deleted one frees its memory at once."""

    def __init__(self, pool: Executor, loop: asyncio.AbstractEventLoop, on_done: Callable[[], None]) -> None:
        self.times = Timings()
        self._pool, self._loop, self._on_done = pool, loop, weakref.WeakMethod(on_done)

    def run(self, refresh: Refresh) -> Plan:
        started = time.perf_counter()
        plan = refresh()
        self.times = self.times.plus(time.perf_counter() - started)
        return plan

    def submit(self, refresh: Refresh) -> Future[Plan]:
        future = self._pool.submit(self.run, refresh)
        future.add_done_callback(self._announce)
        return future

    def _announce(self, _: object) -> None:
        # A refresh may outlast its cell, and the loop too when the server stops.
        if on_done := self._on_done():
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(on_done)


class LiveCell:
    def __init__(
        self, core: Core, refreshes: Executor, loop: asyncio.AbstractEventLoop, recorded: bool = False
    ) -> None:
        self.name = core.cell.name
        self._core, self._refreshes = core, _Refreshes(refreshes, loop, self.turn_epoch_soon)
        self._driver = Driver(core, self._refreshes.submit, self._refreshes.run)
        self._mutex = Mutex()
        self._thread = ThreadPoolExecutor(1, "cell")  # starts when it is first needed
        self._rejected: collections.Counter[ReportErrorCode] = collections.Counter()
        self.shared = SharedCell(core, self._mutex, recorded)
        self._publish()
        self._demand, self._periods = core.demand(), core.periods()
        self._bounds = _bounds_of(self._demand, self._periods)
        # For rates: records of the recent past, oldest first.
        self.history = collections.deque([self.record()], maxlen=2)

    @contextlib.contextmanager
    def turn(self) -> Iterator[Core]:
        """Own the cell. This waits, so it is not for the event loop."""
        self._mutex.take()
        try:
            # Such a cell's runs repeat exactly, so nobody may see it before its refresh.
            if self.definition.wait_for_refresh:
                self._turn_epoch()
            yield self._core
        finally:
            self._end_turn()

    def record(self) -> CellRecord:
        with self.turn() as core:
            return CellRecord(
                core.cell,
                core.summary(),
                *self._bounds,
                time.monotonic(),
                core.last_slot,
                self.shared.last_report_at,
                self._rejected.copy(),
                self.shared.decision_times(),
                self._refreshes.times,
            )

    def snapshot(self) -> tuple[Cell, Snapshot]:
        with self.turn() as core:
            return core.cell, core.snapshot()

    def checkpoint(self) -> tuple[Cell, Checkpoint]:
        with self.turn() as core:
            return core.cell, core.checkpoint()

    def finish_change(self, change: Change, offer_new_types: bool, known_types: int | None) -> None:
        """`known_types` are those that the gateway which made the change has listed."""
        with self.turn() as core:
            core.finish_change(change, offer_new_types=offer_new_types)
            if known_types is not None:
                core.offer_types(known_types)
            if self.shared.tape:
                self.shared.tape.add_state()
        self.update_bound()

    def take_tape(self, with_state: bool) -> tuple[Taken, State | None]:
        """What is on it, and the state that follows. A gap always needs that. This is the shortest of turns."""
        tape = self.shared.tape
        assert tape is not None
        self._mutex.take()
        try:
            state = tape.state() if with_state or tape.is_broken else None
            return tape.take(), state
        finally:
            self._mutex.release()

    def update_bound(self) -> None:
        """Solve the bound again, if what it depends on has changed."""
        with self.turn() as core:
            demand, periods = core.demand(), core.periods()
        if _differ((*demand, periods), (*self._demand, self._periods)):
            self._demand, self._periods = demand, periods
            bounds = _bounds_of(demand, periods)
            # A later change may have overtaken this one.
            if self._demand is demand:
                self._bounds = bounds

    async def answer(self, answerer: Answerer, request: bytes) -> bytes | None:
        """As `answer_in_turn`, for the event loop."""
        if self._is_small and len(request) <= _BYTES_ON_THE_LOOP and self._mutex.take_if_free():
            try:
                response = answerer.usual_answer(self.shared, request)
            finally:
                self._mutex.release()
            if response is not None:
                return response
        return await asyncio.wrap_future(self._thread.submit(self.answer_in_turn, answerer, request))

    def answer_in_turn(self, answerer: Answerer, request: bytes) -> bytes | None:
        """The response to any request, or None if its stream has ended."""
        with self.turn():
            try:
                return answerer.any_answer(self.shared, request)
            except ReportError as error:
                self._rejected[error.code] += 1
                # Without the traceback, which would keep the request's buffers until the next garbage collection.
                rejection = ReportError(error.code, str(error))
            if self.shared.tape:
                self.shared.tape.add_rejection(request, answerer.rejection(rejection))
        log.warning(
            "cell %r rejected the report of slot %d as %s: %s",
            self.name,
            answerer.slot or 0,
            rejection.code.name,
            rejection,
        )
        return answerer.refusal(rejection)

    def after_slot(self) -> None:
        """On the event loop, once an answer has left."""
        if self.shared.refresh_due:
            self.turn_epoch_soon()

    def turn_epoch_soon(self) -> None:
        """On the event loop, when an epoch is over or its refresh is done."""
        if self._is_small and not self.definition.wait_for_refresh and self._mutex.take_if_free():
            try:
                self._turn_epoch()
            finally:
                self._end_turn()
        else:
            self._thread.submit(self._turn_epoch_in_turn)

    def _turn_epoch_in_turn(self) -> None:
        with self.turn():
            self._turn_epoch()

    def _turn_epoch(self) -> None:
        for step in (self._driver.finish_refresh, self._driver.begin_refresh):
            try:
                step()
            except Exception as error:
                unexpected = not isinstance(error, InputError)
                log.error("cell %r keeps its last index table: %s", self.name, error, exc_info=unexpected)
        self._publish()

    def _end_turn(self) -> None:
        try:
            self._publish()
        finally:
            self._mutex.release()

    def _publish(self) -> None:
        """Set what others may read without a turn."""
        core = self._core
        self.shared.follow(self._driver.is_refreshing)
        self.definition, self.table_bytes = core.cell, core.table_bytes
        self._is_small = core.state.scratch.scores.size <= _PAIRS_ON_THE_LOOP
