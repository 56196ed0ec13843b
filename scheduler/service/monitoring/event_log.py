"""Logging when a fault begins in a cell, and when it ends. The faults are:

- an *outage*, in which a whole channel type has stopped delivering;
- a *dead* source, which has stopped answering;
- an *overdue* source, which answers but has had no new sample for far longer than usual;
- a source whose age limit fails.

A *cell* is the sources and channels of one base station, and a *channel type* is a set of equal channels. An *age
limit* belongs to a *group* of sources, and lets each one's age exceed `age_limit` for the share `limit_share` of the
time. Its *verdict* for a source is that it holds, is undecided or fails.

The server compares each cell's state with the last about once a second. So a log line can only say by which slot
something had happened.
"""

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

# One line lists at most this many source ids and counts the rest, so that it stays readable.
_MAX_LISTED_SOURCES = 20
# The text for each cause of a failing limit, by the scheduler's number of the cause. The numbers rise in the order of
# LIMIT_REASONS, and the constant CHANNELS is the number of the first cause, "too few channels".
_CAUSE_TEXTS = dict(enumerate(LIMIT_REASONS.values(), start=CHANNELS))


class EventLogger:
    """Remembers which faults of one cell have been logged. It does not refer to the cell, which may be deleted."""

    def __init__(self) -> None:
        """Begin with no fault logged, so that the first check logs all that the cell has."""
        self._answer_count = 0  # the reports that the cell had answered at the last check
        self._outages: dict[str, tuple[int, bool]] = {}  # by channel type: its outages so far, and whether it is down
        self._dead: set[int] = set()  # the ids of the sources that are logged as dead
        self._overdue: set[int] = set()  # the ids of those that are logged as overdue
        self._failing: dict[int, int] = {}  # by source id: the logged cause for which its age limit fails

    def log_changes(self, live: LiveCell) -> None:
        """Log the faults that have begun or ended since the last call.

        It does nothing if the cell has decided no slot since then, which `live.shared.answer_count` shows.
        """
        if self._answer_count == live.shared.answer_count:
            return
        # `core` is the cell's scheduling state. Its lock is held only to copy the faults, since slots wait for it.
        with live.locked() as core:
            self._answer_count = live.shared.answer_count
            cell = core.cell
            slot = core.last_slot
            dead = core.dead_sources()
            standing = core.limit_standing()  # the verdict and figures of each source with an age limit
            outages = core.outages()
            dead_from_outage = core.cut_off_sources()  # the dead sources whose failures an outage explains
            overdue = core.overdue_sources()
        self._log_outages(cell, slot, outages)
        # Sources that an outage has cut off are not listed as dead, since the outage has its own line. Those that were
        # logged as dead before stay in the set, or they would be logged as recovered.
        unlisted = dead_from_outage - self._dead
        self._log_dead_sources(live, slot, dead - unlisted)
        # The scheduler does not count a dead source as overdue, but the log must not announce that as a recovery.
        died_while_overdue = self._overdue & dead
        self._log_overdue_sources(live, slot, overdue | died_while_overdue)
        self._log_age_limits(cell, slot, standing)

    def _log_outages(self, cell: Cell, slot: int | None, outages: Records) -> None:
        """Log the channel types that have stopped delivering, and those that deliver again.

        `outages` has a record for each type: how many outages it has had, whether it is down now, and the first and
        last slot of its latest outage. The count reveals an outage that began and ended between two checks.
        """
        for channel_type, (count, is_down, first, last) in zip(cell.channel_types, outages.tolist(), strict=True):
            name = channel_type.name
            logged_count, was_down = self._outages.get(name, (0, False))
            self._outages[name] = count, is_down
            new_outages = count - logged_count
            if new_outages > 0:
                times = f" {new_outages:,} times" if new_outages > 1 else ""
                log.warning("cell %r by slot %d: channel type %r stopped delivering%s", cell.name, slot, name, times)
            has_ended = (new_outages > 0 or was_down) and not is_down
            # A type whose `count` of channels was set to 0 has been taken out of use, and has not recovered.
            if has_ended and channel_type.count > 0:
                message = "cell %r by slot %d: channel type %r delivers again, after %d slots"
                log.info(message, cell.name, slot, name, last - first + 1)

    def _log_overdue_sources(self, live: LiveCell, slot: int | None, overdue: set[int]) -> None:
        """Given the ids that are overdue now, log the new ones, and the former ones that have recovered or left."""
        were_overdue = self._overdue
        self._overdue = overdue
        newly_overdue = overdue - were_overdue
        if newly_overdue:
            message = "cell %r by slot %d: %s overdue, with no new sample for far longer than usual"
            log.warning(message, live.name, slot, _source_list_with_verb(newly_overdue))
        recovered, left = _split_by_presence(live, were_overdue - overdue)
        if recovered:
            log.info("cell %r by slot %d: %s no longer overdue", live.name, slot, _source_list_with_verb(recovered))
        if left:
            log.info("cell %r by slot %d: overdue %s left", live.name, slot, _source_list(left))

    def _log_dead_sources(self, live: LiveCell, slot: int | None, dead: set[int]) -> None:
        """Given the ids that are dead now, log the new ones, and the former ones that have recovered or left."""
        were_dead = self._dead
        self._dead = dead
        newly_dead = dead - were_dead
        if newly_dead:
            log.warning("cell %r by slot %d: %s stopped answering", live.name, slot, _source_list(newly_dead))
        recovered, left = _split_by_presence(live, were_dead - dead)
        if recovered:
            log.info("cell %r by slot %d: %s answered again", live.name, slot, _source_list(recovered))
        if left:
            log.info("cell %r by slot %d: dead %s left", live.name, slot, _source_list(left))

    def _log_age_limits(self, cell: Cell, slot: int | None, standing: Standing) -> None:
        """Log the sources whose age limit holds again, and those whose limit newly fails or fails for a new cause.

        `standing` has a row for each source with a limit. A logged failure lasts until the verdict is "holds", so that
        a source which wavers between "fails" and "undecided" is not logged again and again.
        """
        source_ids = standing.source_ids
        was_failing = np.isin(source_ids, np.fromiter(self._failing, np.uint64))
        holds = standing.verdicts == Verdict.HOLDS
        recovered = set(source_ids[was_failing & holds].tolist())
        if recovered:
            log.info("cell %r by slot %d: the age limit of %s holds again", cell.name, slot, _source_list(recovered))
        still_failing = source_ids[was_failing & ~holds].tolist()
        self._failing = {source_id: self._failing[source_id] for source_id in still_failing}

        # `failing` lists the rows whose limit fails, the worst first, and `causes` has the number of each row's cause.
        new_rows_by_cause: dict[int, list[int]] = {}
        for row in standing.failing.tolist():
            source_id = int(source_ids[row])
            cause = int(standing.causes[row])
            if self._failing.get(source_id) != cause:
                self._failing[source_id] = cause
                new_rows_by_cause.setdefault(cause, []).append(row)
        for cause, rows in new_rows_by_cause.items():
            _log_failing_limits(cell, slot, standing, _CAUSE_TEXTS[cause], rows)


def _log_failing_limits(cell: Cell, slot: int | None, standing: Standing, reason: str, rows: list[int]) -> None:
    """Log one line for sources whose age limits fail for the same reason, with the figures of the worst of them.

    `rows` are their rows in `standing`, the worst first. The line also says if no schedule could meet that one's limit.
    """
    worst = rows[0]
    group = cell.groups[standing.groups[worst]]  # `standing.groups` has the position of each source's group.
    # `uses` has each source's share of time above its limit, divided by the share that is allowed.
    percent_above_limit = 100 * standing.uses[worst] * group.limit_share
    # `least_shares` has the least share of time above the limit that each source's link and sample period allow.
    best_possible_share = standing.least_shares[worst]
    infeasible_note = ""
    if best_possible_share > group.limit_share:
        infeasible_note = f". That is infeasible: the best possible is {100 * best_possible_share:.3g}%"
    log.warning(
        "cell %r by slot %d: the age limit of %s does not hold: %s. "
        "%r is above %g slots %.3g%% of the time, and %g%% is allowed%s",
        cell.name,
        slot,
        _source_list(set(standing.source_ids[rows].tolist())),
        reason,
        standing.name_of(worst, cell.groups),
        group.age_limit,
        percent_above_limit,
        100 * group.limit_share,
        infeasible_note,
    )


def _split_by_presence(live: LiveCell, source_ids: set[int]) -> tuple[set[int], set[int]]:
    """Returns those of the sources that are still in the cell, and those that have left it.

    A source also drops out of a fault's set when it leaves, and the log must not call that a recovery.
    """
    if not source_ids:
        return set(), set()  # This saves taking a snapshot.
    # The snapshot is a copy of the cell's state, with the ids of the sources that it has now.
    _, snapshot = live.snapshot()
    left = source_ids.difference(snapshot.source_ids.tolist())
    return source_ids - left, left


def _source_list_with_verb(source_ids: set[int]) -> str:
    """The start of a sentence, such as "source 3 is" or "sources 3, 5 are"."""
    verb = "are" if len(source_ids) > 1 else "is"
    return f"{_source_list(source_ids)} {verb}"


def _source_list(source_ids: set[int]) -> str:
    """Text such as "source 3" or "sources 3, 5". A long list is cut short, and ends as in "and 12 more"."""
    noun = "sources" if len(source_ids) > 1 else "source"
    listed = ", ".join(map(str, sorted(source_ids)[:_MAX_LISTED_SOURCES]))
    if len(source_ids) > _MAX_LISTED_SOURCES:
        return f"{noun} {listed} and {len(source_ids) - _MAX_LISTED_SOURCES:,} more"
    return f"{noun} {listed}"
