"""The server's periodic background jobs: writing checkpoints, solving the bounds on age, and logging cells' events.

A *cell* is the sources and channels of one base station. A *checkpoint* stores its state for a restart. Its *bounds*
are lower bounds on the total age that any policy could reach. Its *history* holds earlier copies of its statistics,
from which the status RPC computes recent rates. An *event* is the start or the end of a fault, such as a *dead* source,
one that has stopped answering. The *registry* holds the server's cells, and its `pools` are the background threads.
"""

import asyncio
import logging
import time
import weakref
from collections.abc import Awaitable, Callable, Sequence

from scheduler.errors import ServiceError
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.cells.registry import Registry
from scheduler.service.monitoring.event_log import EventLogger
from scheduler.service.thread_pools import run_on
from scheduler.service.throttle import Throttle

log = logging.getLogger(__name__)

# The time between two updates of the bounds. They are only shown, and never used to schedule, so they may lag.
_BOUND_SECONDS = 5.0
# The time between two entries of a cell's history. The history holds only the last two entries, so the status RPC's
# rates cover the last 5 to 10 s.
_HISTORY_SECONDS = 5.0
# The time between two checks for events to log. A source that is dead for less than this may not be logged.
_EVENT_SECONDS = 1.0
# A job waits at least this many times as long as its last run took, so that huge cells cannot make it a steady load.
_IDLE_FACTOR = 20


class Maintenance:
    """Runs the periodic jobs on all the cells of a registry."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._last_checkpoint_failed = False
        # The keys are weak, so that a deleted cell is freed together with its logger.
        self._event_loggers: weakref.WeakKeyDictionary[LiveCell, EventLogger] = weakref.WeakKeyDictionary()

    async def run(self, checkpoint_seconds: float) -> None:
        """Repeat each job at its own interval, until this task is cancelled."""
        await asyncio.gather(
            _repeat(checkpoint_seconds, self._write_checkpoints),
            _repeat(_BOUND_SECONDS, self._update_bounds),
            _repeat(_EVENT_SECONDS, self._monitor_cells),
        )

    async def _write_checkpoints(self) -> None:
        """Store the cells' state for a restart.

        A ServiceError means that the store could not be written, as on a full disk. Each one is counted for the
        metrics, but only the first in a row and the recovery are logged. Any other error is left for `_repeat` to log.
        """
        try:
            # If this task is cancelled, the write goes on in its thread, and so must keep the registry's lock.
            await asyncio.shield(self._registry.write_checkpoints())
        except ServiceError as error:
            if not self._last_checkpoint_failed:
                log.error("%s; scheduling goes on without checkpoints", error)
            self._last_checkpoint_failed = True
            self._registry.checkpoint_failures += 1
        else:
            if self._last_checkpoint_failed:
                log.info("checkpoints are written again")
            self._last_checkpoint_failed = False

    async def _update_bounds(self) -> None:
        """Bring each cell's bounds up to date for the metrics and the status, on a background thread."""
        cells = list(self._registry.cells.values())
        await run_on(self._registry.pools.bounds, _for_each_cell, LiveCell.update_bounds, cells)

    async def _monitor_cells(self) -> None:
        """Run `_monitor_cell` for each cell, on a background thread because it waits for the cell's lock."""
        cells = list(self._registry.cells.values())
        await run_on(self._registry.pools.event_log, _for_each_cell, self._monitor_cell, cells)

    def _monitor_cell(self, live: LiveCell) -> None:
        """Add the cell's statistics to its history if an entry is due, and log the cell's new events."""
        if time.monotonic() - live.history[-1].taken_at >= _HISTORY_SECONDS:
            live.history.append(live.statistics())
        # A cell's logger remembers its faults, and logs those that have begun or ended since the last call.
        self._event_loggers.setdefault(live, EventLogger()).log_changes(live)


async def _repeat(interval_seconds: float, job: Callable[[], Awaitable[None]]) -> None:
    """Run `job` for ever, with a wait before each run that is longer after a slow run. A failure is only logged."""
    last_duration = 0.0
    while True:
        await asyncio.sleep(max(interval_seconds, _IDLE_FACTOR * last_duration))
        started = time.monotonic()
        try:
            await job()
        except Exception:
            log.exception("a periodic job failed, and will be tried again")
        last_duration = time.monotonic() - started


def _for_each_cell(job: Callable[[LiveCell], None], cells: Sequence[LiveCell]) -> None:
    """Apply `job` to each cell, with pauses that leave time for slots. One cell's failure does not stop the others."""
    # The throttle sleeps between two cells whenever the job has worked for a while.
    for live in Throttle().iterate(cells):
        try:
            job(live)
        except Exception:
            log.exception("a periodic job failed for cell %r", live.name)
