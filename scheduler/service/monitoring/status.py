"""How a cell is doing, for people: its present record, held against one from some seconds ago."""

import math
import time
from typing import Any

import numpy as np

from scheduler.engine.limits.standing import Standing
from scheduler.engine.limits.verdict import Verdict, figures_of
from scheduler.service.cells.live_cell import CellRecord, LiveCell
from scheduler.v1 import scheduler_pb2 as pb


def cell_status(live: LiveCell, stalest: int, worst: int) -> pb.CellStatus:
    """With `stalest` above 0 it goes into detail, and also lists the `worst` sources with an age limit.

    The caller knows the cell's stream.
    """
    before, now = live.history[0], live.record()
    cell, summary, seconds = now.cell, now.summary, now.taken_at - before.taken_at
    slots, late, summed_age, summed_slots = (
        (summary.counters[name] - before.summary.counters[name]).item()
        for name in ("slots", "late_slots", "summed_age", "summed_slots")
    )
    if summed_slots != slots:
        # The sum has started again meanwhile.
        summed_age, summed_slots = summary.counters["summed_age"].item(), summary.counters["summed_slots"].item()
    living = summary.living.sum()
    standing = summary.limits
    status = pb.CellStatus(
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
        recent_seconds=seconds,
        slots_per_second=slots / seconds,
        # A gateway that was away reports slots that were never decided here.
        late_share=_ratio(min(late, slots), slots),
        total_age=_ratio(summed_age, summed_slots),
        bound=now.bound,
        sampling_bound=now.sampling_bound,
        limits=sum(group.age_limit is not None for group in cell.groups),
        broken_limits=int(np.count_nonzero(standing.of_groups.causes)) if standing.settled else None,
        limited_sources=len(standing.source_ids),
        failing_sources=len(standing.failing),
        undecided_sources=int(np.count_nonzero(standing.verdicts == Verdict.UNDECIDED)),
        assumes_fresh_samples=standing.assumes_fresh_samples,
        mean_age=_ratio(summary.age_sums.sum(), living),
        max_age=summary.max_age if living else None,
    )
    if stalest:
        _add_details(status, before, now)
        _add_source_limits(status, now, worst)
        with live.turn() as core:
            groups, sources = core.cell.groups, core.stalest(stalest)
        for source_id, group, age, reason in sources:
            status.stalest.add(
                source_id=source_id, group=groups[group].name, age=age, reason=f"STALE_REASON_{reason.name}"
            )
    return status


def _add_details(status: pb.CellStatus, before: CellRecord, now: CellRecord) -> None:
    summary = now.summary
    for g, (group, living) in enumerate(zip(now.cell.groups, summary.living, strict=True)):
        added = status.groups.add(
            name=group.name,
            weight=group.weight,
            living_sources=int(living),
            mean_age=_ratio(summary.age_sums[g], living),
        )
        if group.age_limit is not None:
            added.age_limit = group.age_limit
            added.limit_share = group.limit_share
            _add_group_verdict(added, summary.limits, g)
    earlier = before.summary.by_type  # it lacks the types that were added since
    for m, channel_type in enumerate(now.cell.channel_types):
        grants, idle, acks, nacks, unsent = (
            summary.by_type[name][m] - (earlier[name][m] if m < len(earlier) else 0)
            for name in ("grants", "idle", "ack", "nack", "not_sent")
        )
        status.channel_types.add(
            name=channel_type.name,
            count=channel_type.count,
            dual_cost=summary.dual_costs[m],
            used_share=_ratio(grants, grants + idle),
            ack_share=_ratio(acks, acks + nacks),
            not_sent_share=_ratio(unsent, acks + nacks + unsent),
            failed=bool(summary.outages["down"][m]),
            failures=int(summary.outages["count"][m]),
            withheld=m >= summary.known_types,
        )


def _add_group_verdict(status: pb.GroupStatus, standing: Standing, group: int) -> None:
    # Both enums have the engine's numbers.
    verdict: Any = int(standing.of_groups.verdicts[group])
    cause: Any = int(standing.of_groups.causes[group])
    status.verdict = verdict
    status.limit_reason = cause
    if standing.settled:
        status.above_limit = standing.of_groups.shares[group]
        if verdict in (Verdict.HOLDS, Verdict.FAILS):
            status.limit_holds = verdict == Verdict.HOLDS


def _add_source_limits(status: pb.CellStatus, record: CellRecord, count: int) -> None:
    standing = record.summary.limits
    for row in standing.worst_first[:count].tolist():
        group = record.cell.groups[standing.groups[row]]
        figures = figures_of(standing.tallies[row])._asdict()
        status.source_limits.add(
            source_id=int(standing.source_ids[row]),
            name=standing.name_of(row, record.cell.groups),
            group=group.name,
            age_limit=group.age_limit,
            limit_share=group.limit_share,
            verdict=int(standing.verdicts[row]),
            limit_reason=int(standing.causes[row]),
            least_above_limit=standing.least_shares[row],
            **{name: value for name, value in figures.items() if not math.isnan(value)},
        )


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
