"""Tells the log what has changed in a cell: failed channel types, dead or overdue sources, and broken limits."""

import logging

import numpy as np

from scheduler.cell import Cell
from scheduler.engine.steering import Verdicts
from scheduler.messages import LIMIT_REASONS
from scheduler.service.cells.live_cell import LiveCell
from scheduler.solver.kernel import Records

log = logging.getLogger(__name__)

_MOST_NAMED = 20  # sources in one line of the log


class Watch:
    """Of one cell, which it does not keep alive."""

    def __init__(self) -> None:
        self._answers = 0
        self._outages: dict[str, tuple[int, bool]] = {}  # how many, and whether it is down, by channel type
        self._dead: set[int] = set()  # those that the log has named
        self._overdue: set[int] = set()
        self._broken: dict[str, int] = {}  # the cause, by group

    def look(self, live: LiveCell) -> None:
        if self._answers == live.shared.answers:
            return
        with live.turn() as core:
            cell, slot, self._answers = core.cell, core.last_slot, live.shared.answers
            dead, verdicts = core.dead_sources(), core.verdicts()
            outages, cut_off, overdue = core.outages(), core.cut_off_sources(), core.overdue_sources()
        self._tell_of_outages(cell, slot, outages)
        self._tell_of_deaths(live, slot, dead - (cut_off - self._dead))
        self._tell_of_overdue(live, slot, overdue | (self._overdue & dead))
        self._tell_of_limits(cell, slot, verdicts)

    def _tell_of_outages(self, cell: Cell, slot: int | None, outages: Records) -> None:
        """The engine counts them, so one that was over before this look is told too."""
        for channel_type, (count, down, since, until) in zip(cell.channel_types, outages.tolist(), strict=True):
            told, was_down = self._outages.get(channel_type.name, (0, False))
            self._outages[channel_type.name], names = (count, down), (cell.name, slot, channel_type.name)
            if count > told:
                times = f" {count - told:,} times" if count > told + 1 else ""
                log.warning("cell %r by slot %d: channel type %r stopped delivering%s", *names, times)
            if (count > told or was_down) and not down and channel_type.count:
                log.info(
                    "cell %r by slot %d: channel type %r delivers again, after %d slots", *names, until - since + 1
                )

    def _tell_of_overdue(self, live: LiveCell, slot: int | None, overdue: set[int]) -> None:
        before, self._overdue = self._overdue, overdue
        if late := overdue - before:
            log.warning(
                "cell %r by slot %d: %s overdue, with no new sample for far longer than usual",
                *(live.name, slot, _are(late)),
            )
        back, left = _stayed_and_left(live, before - overdue)
        if back:
            log.info("cell %r by slot %d: %s no longer overdue", live.name, slot, _are(back))
        if left:
            log.info("cell %r by slot %d: overdue %s left", live.name, slot, _named(left))

    def _tell_of_deaths(self, live: LiveCell, slot: int | None, dead: set[int]) -> None:
        were_dead, self._dead = self._dead, dead
        if died := dead - were_dead:
            log.warning("cell %r by slot %d: %s stopped answering", live.name, slot, _named(died))
        back, left = _stayed_and_left(live, were_dead - dead)
        if back:
            log.info("cell %r by slot %d: %s answered again", live.name, slot, _named(back))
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


def _stayed_and_left(live: LiveCell, source_ids: set[int]) -> tuple[set[int], set[int]]:
    left = source_ids.difference(live.snapshot()[1].source_ids.tolist() if source_ids else ())
    return source_ids - left, left


def _are(source_ids: set[int]) -> str:
    return f"{_named(source_ids)} {'are' if len(source_ids) > 1 else 'is'}"


def _named(source_ids: set[int]) -> str:
    names = ", ".join(map(str, sorted(source_ids)[:_MOST_NAMED]))
    more = f" and {len(source_ids) - _MOST_NAMED:,} more" if len(source_ids) > _MOST_NAMED else ""
    return f"source{'s' * (len(source_ids) > 1)} {names}{more}"
