"""Tells the log what has changed in a cell: sources that die or return, and limits that break or hold again."""

import logging

import numpy as np

from scheduler.cell import Cell
from scheduler.engine.steering import Verdicts
from scheduler.messages import LIMIT_REASONS
from scheduler.service.cells.live_cell import LiveCell

log = logging.getLogger(__name__)

_MOST_NAMED = 20  # sources in one line of the log


class Watch:
    """Of one cell, which it does not keep alive."""

    def __init__(self) -> None:
        self._answers = 0
        self._dead: set[int] = set()
        self._broken: dict[str, int] = {}  # the cause, by group

    def look(self, live: LiveCell) -> None:
        if self._answers == live.shared.answers:
            return
        with live.turn() as core:
            cell, slot, self._answers = core.cell, core.last_slot, live.shared.answers
            dead, verdicts = set(core.dead_sources()), core.verdicts()
        self._tell_of_deaths(live, slot, dead)
        self._tell_of_limits(cell, slot, verdicts)

    def _tell_of_deaths(self, live: LiveCell, slot: int | None, dead: set[int]) -> None:
        were_dead, self._dead = self._dead, dead
        if died := dead - were_dead:
            log.warning("cell %r by slot %d: %s stopped answering", live.name, slot, _named(died))
        if not_dead := were_dead - dead:
            left = not_dead.difference(live.snapshot()[1].source_ids.tolist())
            if returned := not_dead - left:
                log.info("cell %r by slot %d: %s answered again", live.name, slot, _named(returned))
            if left:
                log.info("cell %r by slot %d: dead %s left", live.name, slot, _named(left))

    def _tell_of_limits(self, cell: Cell, slot: int | None, verdicts: Verdicts) -> None:
        before, self._broken = self._broken, {}
        for position in np.flatnonzero(verdicts.causes):
            group, cause = cell.groups[position], int(verdicts.causes[position])
            self._broken[group.name] = cause
            if before.get(group.name) != cause:
                log.warning(
                    "cell %r by slot %d: the age limit of group %r does not hold: %s. Its sources are above %g slots "
                    "%.3g%% of the time, and %g%% is allowed",
                    *(cell.name, slot, group.name, [*LIMIT_REASONS.values()][cause - 1], group.age_limit),
                    *(100 * verdicts.shares[position], 100 * group.limit_share),
                )
        for group in cell.groups if before.keys() - self._broken.keys() else ():
            if group.age_limit and group.name in before and group.name not in self._broken:
                log.info("cell %r by slot %d: the age limit of group %r holds again", cell.name, slot, group.name)


def _named(source_ids: set[int]) -> str:
    names = ", ".join(map(str, sorted(source_ids)[:_MOST_NAMED]))
    more = f" and {len(source_ids) - _MOST_NAMED:,} more" if len(source_ids) > _MOST_NAMED else ""
    return f"source{'s' * (len(source_ids) > 1)} {names}{more}"
