"""What a server does now and then for all its cells: checkpoints, bounds, and a look for the log."""

import asyncio
import logging
import time
import weakref
from collections.abc import Awaitable, Callable, Sequence

from scheduler.errors import ServiceError
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.cells.registry import Registry, on_thread
from scheduler.service.monitoring.watch import Watch
from scheduler.service.pace import Pace

log = logging.getLogger(__name__)

_BOUND_SECONDS, _HISTORY_SECONDS, _WATCH_SECONDS = 5.0, 5.0, 1.0
# A chore rests for this many times as long as it worked, so that huge cells cannot make it a steady load.
_REST = 20


class Upkeep:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._checkpoints_fail = False
        self._watches: weakref.WeakKeyDictionary[LiveCell, Watch] = weakref.WeakKeyDictionary()

    async def run(self, checkpoint_seconds: float) -> None:
        threads, cells = self._registry.threads, self._registry.cells
        await asyncio.gather(
            _repeat(checkpoint_seconds, self._checkpoint),
            _repeat(_BOUND_SECONDS, lambda: on_thread(threads.bounds, _each, LiveCell.update_bound, [*cells.values()])),
            _repeat(_WATCH_SECONDS, lambda: on_thread(threads.watch, _each, self._watch, [*cells.values()])),
        )

    async def _checkpoint(self) -> None:
        try:
            await asyncio.shield(self._registry.checkpoint())
        except ServiceError as error:
            if not self._checkpoints_fail:
                log.error("%s; scheduling goes on without checkpoints", error)
            self._checkpoints_fail = True
            self._registry.checkpoint_failures += 1
        else:
            if self._checkpoints_fail:
                log.info("checkpoints are written again")
            self._checkpoints_fail = False

    def _watch(self, live: LiveCell) -> None:
        if time.monotonic() - live.history[-1].taken_at >= _HISTORY_SECONDS:
            live.history.append(live.record())
        self._watches.setdefault(live, Watch()).look(live)


async def _repeat(seconds: float, chore: Callable[[], Awaitable[None]]) -> None:
    worked = 0.0
    while True:
        await asyncio.sleep(max(seconds, _REST * worked))
        started = time.monotonic()
        try:
            await chore()
        except Exception:
            log.exception("upkeep failed, and will be tried again")
        worked = time.monotonic() - started


def _each(chore: Callable[[LiveCell], None], cells: Sequence[LiveCell]) -> None:
    for live in Pace().over(cells):
        try:
            chore(live)
        except Exception:
            log.exception("cell %r missed its upkeep", live.name)
