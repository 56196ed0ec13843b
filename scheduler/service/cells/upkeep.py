"""What a server does now and then for all its cells: checkpoints, bounds, and noting what became of their sources."""

import asyncio
import logging
import time
import weakref
from collections.abc import Awaitable, Callable, Sequence

from scheduler.errors import ServiceError
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.cells.registry import Registry, on_thread
from scheduler.service.pace import Pace

log = logging.getLogger(__name__)

_BOUND_SECONDS, _HISTORY_SECONDS, _WATCH_SECONDS = 5.0, 5.0, 1.0
# A chore rests for this many times as long as it worked, so that huge cells cannot make it a steady load.
_REST = 20
_MOST_NAMED = 20  # sources in one line of the log


class Upkeep:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._checkpoints_fail = False
        # As of each cell's last watch: how many reports it had answered, and its dead sources.
        self._seen: weakref.WeakKeyDictionary[LiveCell, tuple[int, set[int]]] = weakref.WeakKeyDictionary()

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
        answers, were_dead = self._seen.get(live, (0, set()))
        if answers == live.shared.answers:
            return
        with live.turn() as core:
            slot, dead, answers = core.last_slot, set(core.dead_sources()), live.shared.answers
        self._seen[live] = answers, dead
        if died := dead - were_dead:
            log.warning("cell %r by slot %d: %s stopped answering", live.name, slot, _named(died))
        if not_dead := were_dead - dead:
            left = not_dead.difference(live.snapshot()[1].source_ids.tolist())
            if returned := not_dead - left:
                log.info("cell %r by slot %d: %s answered again", live.name, slot, _named(returned))
            if left:
                log.info("cell %r by slot %d: dead %s left", live.name, slot, _named(left))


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


def _named(source_ids: set[int]) -> str:
    names = ", ".join(map(str, sorted(source_ids)[:_MOST_NAMED]))
    more = f" and {len(source_ids) - _MOST_NAMED:,} more" if len(source_ids) > _MOST_NAMED else ""
    return f"source{'s' * (len(source_ids) > 1)} {names}{more}"
