"""A cell on the event loop. Its slots run there; its refreshes, and whatever else is slow, run on other threads."""

import asyncio
import bisect
import collections
import logging
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import NamedTuple, TypeVar

from scheduler.cell import Cell
from scheduler.engine.core import Core
from scheduler.engine.planning import Plan
from scheduler.errors import ReportErrorCode
from scheduler.messages import Assignment, Report, Snapshot

log = logging.getLogger(__name__)
T = TypeVar("T")

# A slot with more (source, type) pairs takes about half a millisecond, which other cells should not wait for.
_PAIRS_ON_THE_LOOP = 40_000


class Threads(NamedTuple):
    """Separate pools, so that no kind of work queues behind another."""

    slots: Executor  # work that a slot waits for
    refreshes: Executor
    definitions: Executor
    bounds: Executor
    storage: Executor


class Timings:
    """A histogram without the lock and the label look-up that prometheus-client's would cost in every slot."""

    BOUNDS = (*(step / 10**power for power in (5, 4, 3) for step in (1, 1.5, 2, 3, 5, 7.5)), 0.01, 0.03, 0.1, 0.3, 1, 3)

    def __init__(self) -> None:
        self.counts = [0] * (len(self.BOUNDS) + 1)
        self.total = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect.bisect_left(self.BOUNDS, seconds)] += 1
        self.total += seconds


class LiveCell:
    def __init__(self, core: Core, threads: Threads) -> None:
        self.core = core
        self.bound = core.begin_bound()().total_age
        self.decision_times, self.refresh_times = Timings(), Timings()
        self.rejected: collections.Counter[ReportErrorCode] = collections.Counter()
        self.last_report_at = time.time()
        self.revision = 0  # rises with every slot and change, so that upkeep can skip an idle cell
        self._threads = threads
        self._turn = asyncio.Lock()
        self._refresh: Future[Plan] | None = None

    async def decide(self, report: Report, restart_slots: bool) -> Assignment:
        if self._is_small() and not self._turn.locked() and not self._must_wait():
            return self._decide(report, restart_slots)

        def turn_epoch_and_decide() -> Assignment:
            self._turn_epoch()
            return self._decide(report, restart_slots)

        return await self.exclusively(turn_epoch_and_decide, for_slot=True)

    def after_slot(self) -> None:
        """Work that can wait until the answer has left."""
        if (self.core.refresh_due or self._refresh) and self._is_small() and not self._turn.locked():
            self._turn_epoch()

    async def snapshot(self) -> tuple[Cell, Snapshot]:
        return await self.exclusively(lambda: (self.core.cell, self.core.snapshot()))

    async def exclusively(self, work: Callable[[], T], *, for_slot: bool = False) -> T:
        """Run `work` while nothing else uses the core."""

        async def take_turn() -> T:
            async with self._turn:
                if for_slot and self._must_wait():
                    await self._in_turn(self._begin_refresh)
                    assert self._refresh is not None
                    await asyncio.wait([asyncio.wrap_future(self._refresh)])
                return await self._in_turn(work)

        # A caller that is cancelled must not free the core while a thread still works on it.
        return await asyncio.shield(take_turn())

    async def _in_turn(self, work: Callable[[], T]) -> T:
        if self._is_small():
            return work()
        return await asyncio.wrap_future(self._threads.slots.submit(work))

    def _is_small(self) -> bool:
        return self.core.state.scratch.scores.size <= _PAIRS_ON_THE_LOOP

    def _must_wait(self) -> bool:
        return self.core.cell.wait_for_refresh and (self.core.refresh_due or self._refresh is not None)

    def _turn_epoch(self) -> None:
        if self._refresh is not None and self._refresh.done():
            refresh, self._refresh = self._refresh, None
            try:
                self.core.finish_refresh(refresh.result())
            except Exception:
                log.exception("cell %r keeps its last index table", self.core.cell.name)
        self._begin_refresh()

    def _decide(self, report: Report, restart_slots: bool) -> Assignment:
        assignment = self.core.decide(report, restart_slots)
        self.revision += 1
        self.last_report_at = time.time()
        return assignment

    def _begin_refresh(self) -> None:
        if self.core.refresh_due and self._refresh is None:
            pool = self._threads.slots if self.core.cell.wait_for_refresh else self._threads.refreshes
            self._refresh = pool.submit(self._timed, self.core.begin_refresh())

    def _timed(self, refresh: Callable[[], Plan]) -> Plan:
        started = time.perf_counter()
        plan = refresh()
        self.refresh_times.observe(time.perf_counter() - started)
        return plan
