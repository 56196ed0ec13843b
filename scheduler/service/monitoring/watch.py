"""Tells the log what has changed in a cell: failed channel types, dead or overdue sources, and broken limits."""

import logging

import numpy as np

from scheduler.engine.limits.standing import Standing
from scheduler.engine.limits.verdict import Verdict
from scheduler.engine.state.limits import CHANNELS
from scheduler.jit.kernel import Records
from scheduler.model.cell import Cell
from scheduler.model.messages import LIMIT_REASONS
from scheduler.service.cells.live_cell import LiveCell

log = logging.getLogger(__name__)

_MOST_NAMED = 20  # sources in one line of the log


class Watch:
    """Of one cell, which it does not keep alive."""

    def __init__(self) -> None:
        self._answers = 0
        self._outages: dict[str, tuple[int, bool]] = {}  # how many, and whether it is down, by channel type
        self._dead: set[int] = set()  # those that the log has named
        self._overdue: set[int] = set()
        self._failing: dict[int, int] = {}  # by source id, the cause that the log has named

    def look(self, live: LiveCell) -> None:
        if self._answers == live.shared.answers:
            return
        with live.turn() as core:
            cell, slot, self._answers = core.cell, core.last_slot, live.shared.answers
            dead = core.dead_sources()
            standing = core.limit_standing()
            outages, cut_off, overdue = core.outages(), core.cut_off_sources(), core.overdue_sources()
        self._tell_of_outages(cell, slot, outages)
        self._tell_of_deaths(live, slot, dead - (cut_off - self._dead))
        self._tell_of_overdue(live, slot, overdue | (self._overdue & dead))
        self._tell_of_limits(cell, slot, standing)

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

    def _tell_of_limits(self, cell: Cell, slot: int | None, standing: Standing) -> None:
        """For the log a source fails until it holds, so that one near its share is not named again and again."""
        source_ids = standing.source_ids
        is_named = np.isin(source_ids, np.fromiter(self._failing, np.uint64))
        holds = standing.verdicts == Verdict.HOLDS
        if recovered := set(source_ids[is_named & holds].tolist()):
            log.info("cell %r by slot %d: the age limit of %s holds again", cell.name, slot, _named(recovered))
        self._failing = {each: self._failing[each] for each in source_ids[is_named & ~holds].tolist()}

        news: dict[int, list[int]] = {}  # rows, by cause
        for row in standing.failing.tolist():
            source_id = int(source_ids[row])
            cause = int(standing.causes[row])
            if self._failing.get(source_id) != cause:
                self._failing[source_id] = cause
                news.setdefault(cause, []).append(row)
        for cause, rows in news.items():
            _tell_of_failures(cell, slot, standing, [*LIMIT_REASONS.values()][cause - CHANNELS], rows)


def _tell_of_failures(cell: Cell, slot: int | None, standing: Standing, reason: str, rows: list[int]) -> None:
    """One line for sources that fail for one reason, with the figures of the first and worst."""
    worst = rows[0]
    group = cell.groups[standing.groups[worst]]
    least_share = standing.least_shares[worst]
    infeasible = f". That is infeasible: the best possible is {100 * least_share:.3g}%"
    log.warning(
        "cell %r by slot %d: the age limit of %s does not hold: %s. "
        "%r is above %g slots %.3g%% of the time, and %g%% is allowed%s",
        cell.name,
        slot,
        _named(set(standing.source_ids[rows].tolist())),
        reason,
        standing.name_of(worst, cell.groups),
        group.age_limit,
        100 * standing.uses[worst] * group.limit_share,
        100 * group.limit_share,
        infeasible if least_share > group.limit_share else "",
    )


def _stayed_and_left(live: LiveCell, source_ids: set[int]) -> tuple[set[int], set[int]]:
    left = source_ids.difference(live.snapshot()[1].source_ids.tolist() if source_ids else ())
    return source_ids - left, left


def _are(source_ids: set[int]) -> str:
    return f"{_named(source_ids)} {'are' if len(source_ids) > 1 else 'is'}"


def _named(source_ids: set[int]) -> str:
    names = ", ".join(map(str, sorted(source_ids)[:_MOST_NAMED]))
    more = f" and {len(source_ids) - _MOST_NAMED:,} more" if len(source_ids) > _MOST_NAMED else ""
    return f"source{'s' * (len(source_ids) > 1)} {names}{more}"
