"""Building the status RPC's answer for one cell.

A *cell* is the sources and channels of one base station, whose side is the *gateway*. A *group* is sources that share
their settings. A *channel type* is a set of equal channels, and its *dual cost* is the price of using one for a slot.
A group's *age limit* lets each source's age exceed `age_limit` for the share `limit_share` of the time. A `Standing`
has, for each source with a limit, a row with the *verdict* (holds, undecided or fails) and the *cause* of a failure.
Its `of_groups` has the same by group, and it is `settled` once a new cell's first slots, which do not count, are over.

*Recent* figures are the differences between the cell's present counters and those of some seconds ago. A *living*
source is one that has not stopped answering. The proto file describes each field of the messages.

`CellStatistics` is a copy of a cell's figures at one moment. Its `summary` has the running totals, in `counters` for
the cell and in `by_type` for each channel type, and the `Standing` in `limits`. For each group, `living` counts its
living sources and `age_sums` adds up their ages. A type's record in `outages` says whether it is `down`, having stopped
delivering, and has the `count` of such failures.
"""

import math
import time
from typing import Any

import numpy as np

from scheduler.engine.diagnostics.summary import Summary
from scheduler.engine.limits.standing import Standing
from scheduler.engine.limits.verdict import Verdict, figures_of
from scheduler.service.cells.live_cell import CellStatistics, LiveCell
from scheduler.v1 import scheduler_pb2 as pb


def cell_status(live: LiveCell, stalest_count: int, worst_count: int) -> pb.CellStatus:
    """The cell's status, without the fields about its stream, which the caller fills in.

    If `stalest_count` is 0, it has only the figures of the whole cell. Otherwise it also lists the groups, the channel
    types, that many of the stalest sources, and the `worst_count` sources that do worst against their age limits.
    """
    # The history's oldest entry is a copy of the statistics from some seconds ago.
    before = live.history[0]
    now = live.statistics()
    status = _overview(before, now)
    if stalest_count:
        _add_groups(status, now)
        _add_channel_types(status, before, now)
        _add_source_limits(status, now, worst_count)
        _add_stalest_sources(status, live, stalest_count)
    return status


def _overview(before: CellStatistics, now: CellStatistics) -> pb.CellStatus:
    """A status with the figures of the whole cell. Its recent figures cover the time from `before` to `now`.

    A *dead* source has stopped answering, and an *overdue* one answers but has long had no new sample. `bound` is a
    lower bound on the total weighted age under any policy, and `sampling_bound` also allows for the sources' sample
    periods. `assumes_fresh_samples` means that the gateway reports no ages, so a sample counts as generated when it is
    sent.
    """
    cell = now.cell
    summary = now.summary
    standing = summary.limits
    living_sources = summary.living.sum()
    recent_seconds = now.taken_at - before.taken_at  # `taken_at` is when a copy was made.
    recent_slots = _increase("slots", before.summary, summary)
    # A slot is late if its grants did not reach the gateway in time. A gateway that was disconnected also reports late
    # slots that were never decided here, so they can outnumber the decided ones.
    recent_late_slots = min(_increase("late_slots", before.summary, summary), recent_slots)
    return pb.CellStatus(
        name=cell.name,
        policy=cell.policy,
        slot_duration=cell.slot_duration,
        last_slot=now.last_slot,
        idle_seconds=None if now.last_slot is None else max(0.0, time.time() - now.last_report_at),
        sources=summary.sources,
        dead_sources=summary.dead_sources,
        overdue_sources=summary.overdue_sources,
        failed_channel_types=int(summary.outages["down"].sum()),
        slots=int(summary.counters["slots"]),
        late_slots=int(summary.counters["late_slots"]),
        rejected_reports=sum(now.rejected.values()),
        recent_seconds=recent_seconds,
        slots_per_second=recent_slots / recent_seconds,
        late_share=_ratio(recent_late_slots, recent_slots),
        total_age=_recent_total_age(before.summary, summary),
        bound=now.bound,
        sampling_bound=now.sampling_bound,
        limits=sum(group.age_limit is not None for group in cell.groups),
        # A group's cause is 0 unless the limit of one of its sources fails.
        broken_limits=int(np.count_nonzero(standing.of_groups.causes)) if standing.settled else None,
        limited_sources=len(standing.source_ids),
        failing_sources=len(standing.failing),
        undecided_sources=int(np.count_nonzero(standing.verdicts == Verdict.UNDECIDED)),
        assumes_fresh_samples=standing.assumes_fresh_samples,
        mean_age=_ratio(summary.age_sums.sum(), living_sources),
        max_age=summary.max_age if living_sources else None,
    )


def _increase(counter: str, before: Summary, now: Summary) -> float:
    """How much one of the cell's counters has grown between two summaries."""
    return (now.counters[counter] - before.counters[counter]).item()  # type: ignore[no-any-return]


def _recent_total_age(before: Summary, now: Summary) -> float | None:
    """The total weighted age, averaged over the slots between two summaries. It is None if there were none.

    The counter "summed_age" adds up that age over "summed_slots" slots. The scheduler resets both when the sum grows
    too large to be precise. After a reset, the average covers the slots since then.
    """
    summed_slots = _increase("summed_slots", before, now)
    was_reset = summed_slots != _increase("slots", before, now)
    if was_reset:
        return _ratio(now.counters["summed_age"].item(), now.counters["summed_slots"].item())
    return _ratio(_increase("summed_age", before, now), summed_slots)


def _add_groups(status: pb.CellStatus, now: CellStatistics) -> None:
    """List each group with its living sources and their mean age, and with the verdict on its age limit, if any."""
    summary = now.summary
    for position, (group, living_sources) in enumerate(zip(now.cell.groups, summary.living, strict=True)):
        group_status = status.groups.add(
            name=group.name,
            weight=group.weight,
            living_sources=int(living_sources),
            mean_age=_ratio(summary.age_sums[position], living_sources),
        )
        if group.age_limit is not None:
            group_status.age_limit = group.age_limit
            group_status.limit_share = group.limit_share
            _add_group_verdict(group_status, summary.limits, position)


def _add_channel_types(status: pb.CellStatus, before: CellStatistics, now: CellStatistics) -> None:
    """List each channel type with its dual cost, its outages, and its use and outcomes between `before` and `now`."""
    summary = now.summary

    def recent(counter: str, position: int) -> Any:
        """How much a counter of the channel type at this position has grown since `before`."""
        count = summary.by_type[counter][position]
        # A type that was added since `before` has no earlier count.
        if position < len(before.summary.by_type):
            return count - before.summary.by_type[counter][position]
        return count

    for position, channel_type in enumerate(now.cell.channel_types):
        grants = recent("grants", position)
        idle = recent("idle", position)  # usable channels that got no grant, summed over the slots
        # A grant's transmission was received (ack) or lost (nack), or the grant was not used (not_sent).
        acks = recent("ack", position)
        nacks = recent("nack", position)
        not_sent = recent("not_sent", position)
        status.channel_types.add(
            name=channel_type.name,
            count=channel_type.count,
            dual_cost=summary.dual_costs[position],
            used_share=_ratio(grants, grants + idle),
            ack_share=_ratio(acks, acks + nacks),
            not_sent_share=_ratio(not_sent, acks + nacks + not_sent),
            failed=bool(summary.outages["down"][position]),
            failures=int(summary.outages["count"][position]),
            # The gateway has heard only of the first `known_types` types, and the later ones are not granted.
            withheld=position >= summary.known_types,
        )


def _add_group_verdict(status: pb.GroupStatus, standing: Standing, group: int) -> None:
    """Fill in whether the age limit of the group at this position holds, why not, and its share of time above it."""
    # A group has the verdict of its worst source, and that source's cause if it fails. The message's enums use the same
    # numbers as `Standing`.
    verdict: Any = int(standing.of_groups.verdicts[group])
    cause: Any = int(standing.of_groups.causes[group])
    status.verdict = verdict
    status.limit_reason = cause
    # A new cell's first slots are not counted, and until counting begins these fields stay absent.
    if standing.settled:
        status.above_limit = standing.of_groups.shares[group]
        # While the verdict is undecided, `limit_holds` stays absent.
        if verdict in (Verdict.HOLDS, Verdict.FAILS):
            status.limit_holds = verdict == Verdict.HOLDS


def _add_source_limits(status: pb.CellStatus, now: CellStatistics, count: int) -> None:
    """List the `count` sources that do worst against their age limits. A figure that is NaN is left absent."""
    standing = now.summary.limits
    for row in standing.worst_first[:count].tolist():
        group = now.cell.groups[standing.groups[row]]
        # A tally holds a source's counts of slots and of violations, which are runs of slots above the limit.
        # `figures_of` turns it into the message's fields: the slots counted, the share of them above the limit, and the
        # violations' number, greatest length and mean spacing.
        figures = figures_of(standing.tallies[row])._asdict()
        known_figures = {name: value for name, value in figures.items() if not math.isnan(value)}
        status.source_limits.add(
            source_id=int(standing.source_ids[row]),
            name=standing.name_of(row, now.cell.groups),
            group=group.name,
            age_limit=group.age_limit,
            limit_share=group.limit_share,
            verdict=int(standing.verdicts[row]),
            limit_reason=int(standing.causes[row]),
            # This is the least share of time above the limit that the source's link and sample period allow.
            least_above_limit=standing.least_shares[row],
            **known_figures,
        )


def _add_stalest_sources(status: pb.CellStatus, live: LiveCell, count: int) -> None:
    """List the `count` stalest sources, each with its age and the reason for that age.

    The stalest are those whose age is highest in relation to the age that their age limit or sampling leads one to
    expect. The list shows an operator which sources need attention.
    """
    # `core` is the cell's scheduling state, which may be read only under its lock.
    with live.locked() as core:
        groups = core.cell.groups
        sources = core.stalest(count)
    # `group` is a position in `groups`. The message's enum names each reason with the prefix STALE_REASON_.
    for source_id, group, age, reason in sources:
        status.stalest.add(source_id=source_id, group=groups[group].name, age=age, reason=f"STALE_REASON_{reason.name}")


def _ratio(part: float, whole: float) -> float | None:
    """`part / whole`, or None if `whole` is 0. None leaves an optional field of a message absent."""
    return float(part / whole) if whole else None
