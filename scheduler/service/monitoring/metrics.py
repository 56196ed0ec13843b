"""Prometheus metrics. A scrape works from each cell's frozen record, so a slot pays nothing for them."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample
from prometheus_client.utils import floatToGoString

from scheduler.engine.limits.verdict import Verdict
from scheduler.engine.state.counters import AGE_EDGES, AGE_GROUPS
from scheduler.engine.state.limits import CHANNELS, WATCHED
from scheduler.errors import ReportErrorCode
from scheduler.jit.kernel import Ints
from scheduler.model.cell import Cell
from scheduler.model.messages import LIMIT_REASONS
from scheduler.service.cells.live_cell import CellRecord
from scheduler.service.cells.registry import Registry
from scheduler.service.native.answering import TIME_BOUNDS
from scheduler.service.pace import Pace
from scheduler.service.recorder import Recorder
from scheduler.service.transport.servicer import Servicer

OTHER_GROUPS = "(others)"
# Of each cell. When more fail than an operator can look at, the cause is the cell's, and the count tells the rest.
_MOST_FAILING_SOURCES = 20

# Name, the labels after `cell`, and help. A name that ends in _total is a counter's.
_CELL_METRICS = {
    "swim_cell_info": (("escaped",), "Always 1. The label is the name as it can stand between a query's quotes"),
    "swim_sources": ((), "Sources in the cell, dead ones too"),
    "swim_dead_sources": ((), "Sources that stopped answering and are only probed"),
    "swim_overdue_sources": ((), "Living sources without a new sample for far longer than their period or usual gap"),
    "swim_living_weight": ((), "Sum of the weights of the living sources"),
    "swim_mean_age_slots": ((), "Mean age of the living sources in the last slot"),
    "swim_max_age_slots": ((), "Greatest age of a living source in the last slot"),
    "swim_group_mean_age_slots": (("group",), "Mean age of a group's living sources in the last slot"),
    "swim_summed_age_slots_total": ((), "Total weighted age of the living sources, summed over the decided slots"),
    "swim_summed_sampling_age_slots_total": ((), "The part of the summed age that no delivery could have removed"),
    "swim_slots_total": ((), "Slots decided"),
    "swim_bound_slots": ((), "Lower bound on the total weighted age of the living sources"),
    "swim_sampling_bound_slots": ((), "The bound, allowing for the sources' periods"),
    "swim_age_limit_slots": (("group",), "A group's age limit"),
    "swim_limit_use": (("group",), "The recent share of time above the limit, over the share that is allowed"),
    "swim_limit_worst_use": (("group",), "The same, of the group's source for which it is highest"),
    "swim_limit_broken": (("group", "reason"), "1 if the limit of one of its sources fails, the worst for this reason"),
    "swim_limited_sources": (("verdict",), "Sources with an age limit, by whether it holds, is undecided or fails"),
    "swim_failing_source_limit_use": (
        ("source", "source_id", "reason"),
        f"The limit use of each source whose limit fails, for the worst {_MOST_FAILING_SOURCES} of a cell",
    ),
    "swim_limit_watched_slots_total": (("group",), "Slots under an age limit, summed over the sources"),
    "swim_above_limit_slots_total": (("group", "reason"), "Those of them in which the source was above its limit"),
    "swim_dual_cost": (("channel_type",), "Dual cost of one instance for one slot"),
    "swim_channel_type_failed": (("channel_type",), "1 from when the type has failed until it delivers again"),
    "swim_channel_type_failures_total": (("channel_type",), "Times that the type has failed"),
    "swim_grants_total": (("channel_type",), "Grants made, or reported as substitutes"),
    "swim_idle_instances_total": (("channel_type",), "Usable instances left without a grant"),
    "swim_outcomes_total": (("channel_type", "outcome"), "Grants by what became of them"),
    "swim_grants_in_flight": ((), "Grants whose outcomes are not known yet"),
    "swim_feedback_delay_slots": ((), "Slots usually decided between a grant and its outcome"),
    "swim_empty_grants_total": ((), "Grants that found nothing to send"),
    "swim_probes_total": ((), "Grants to dead sources"),
    "swim_membership_changes_total": ((), "Joins, leaves and moves between groups"),
    "swim_substituted_slots_total": ((), "Slots in which the gateway did not use the assignment"),
    "swim_late_slots_total": ((), "Substituted slots whose assignment did not come in time"),
    "swim_ignored_total": (("reason",), "Parts of accepted reports that were ignored"),
    "swim_rejected_reports_total": (("reason",), "Reports refused whole"),
    "swim_model_mismatch": ((), "Largest gap, beyond chance, between a given success probability and the observed one"),
    "swim_estimate_deviation": ((), "Standard deviation of the learned probabilities, averaged over recent grants"),
    "swim_quality_skill": ((), "Share of the squared error in predicting outcomes that measurements remove"),
    "swim_grid_misses_total": ((), "Refreshes by the exact solver because the dual costs left the index table's grid"),
    "swim_slot_duration_seconds": ((), "The length of a slot, if the cell states it"),
    "swim_last_report_timestamp_seconds": ((), "When the last report was accepted, or else the cell was loaded"),
}
_HISTOGRAMS = {
    "swim_decision_seconds": ((), "Time from reading a report to having its answer", TIME_BOUNDS),
    "swim_table_refresh_seconds": ((), "Time to compute an epoch's index table", TIME_BOUNDS),
    "swim_group_age_slots": (("group",), "Ages of a group's living sources, from a sample of the slots", AGE_EDGES),
}

Labels = tuple[str, ...]


class _PacedSamples(list[Sample]):
    """Writing samples as text takes longer than making them, and happens inside prometheus-client's loops."""

    def __init__(self, samples: list[Sample], pace: Pace) -> None:
        super().__init__(samples)
        self._pace = pace

    def __iter__(self) -> Iterator[Sample]:
        return self._pace.over(super().__iter__())


class SchedulerCollector(Collector):
    def __init__(self, registry: Registry, servicer: Servicer, recorder: Recorder | None) -> None:
        self._registry, self._servicer, self._recorder = registry, servicer, recorder

    def collect(self) -> Iterator[Metric]:
        cells, pace = list(self._registry.cells.values()), Pace()
        yield GaugeMetricFamily("swim_cells", "Cells on this server", len(cells))
        yield GaugeMetricFamily("swim_streams", "Open scheduling streams", len(self._servicer.streams))
        yield CounterMetricFamily(
            "swim_unauthenticated_calls", "Calls with a missing or wrong token", self._servicer.unauthenticated_calls
        )
        yield CounterMetricFamily(
            "swim_checkpoint_failures", "Checkpoints that could not be written", self._registry.checkpoint_failures
        )
        dropped = self._recorder.dropped if self._recorder else 0
        yield CounterMetricFamily("swim_recording_dropped_reports", "Reports missing from the recording", dropped)
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                name, text, labels=("cell", *labels)
            )
            for name, (labels, text) in _CELL_METRICS.items()
        }
        histograms = {
            name: HistogramMetricFamily(name, text, labels=("cell", *labels))
            for name, (labels, text, _) in _HISTOGRAMS.items()
        }
        edges = {name: [*map(floatToGoString, bounds), "+Inf"] for name, (_, _, bounds) in _HISTOGRAMS.items()}
        for live in cells:
            record = live.record()
            for name, labels, value in pace.over(_samples(record)):
                families[name].add_metric((live.name, *labels), float(value))
            for name, labels, counts, total in pace.over(_histograms(record)):
                buckets = list(zip(edges[name], itertools.accumulate(counts), strict=True))
                histograms[name].add_metric((live.name, *labels), buckets, total)
        for family in (*families.values(), *histograms.values()):
            family.samples = _PacedSamples(family.samples, pace)
            yield family


def _samples(record: CellRecord) -> Iterator[tuple[str, Labels, float]]:
    cell, summary, counters = record.cell, record.summary, record.summary.counters
    for name, value in (
        ("swim_sources", summary.sources),
        ("swim_dead_sources", summary.dead_sources),
        ("swim_overdue_sources", summary.overdue_sources),
        ("swim_living_weight", summary.living_weight),
        ("swim_mean_age_slots", summary.age_sums.sum() / max(summary.living.sum(), 1)),
        ("swim_max_age_slots", summary.max_age),
        ("swim_summed_age_slots_total", counters["summed_age"]),
        ("swim_summed_sampling_age_slots_total", counters["summed_sampling_age"]),
        ("swim_slots_total", counters["slots"]),
        ("swim_bound_slots", record.bound),
        ("swim_sampling_bound_slots", record.sampling_bound),
        ("swim_grants_in_flight", summary.grants_in_flight),
        ("swim_feedback_delay_slots", round(summary.feedback_delay, 2)),
        ("swim_empty_grants_total", counters["empty_grants"]),
        ("swim_probes_total", counters["probes"]),
        ("swim_membership_changes_total", counters["membership_changes"]),
        ("swim_substituted_slots_total", counters["substituted_slots"]),
        ("swim_late_slots_total", counters["late_slots"]),
        ("swim_model_mismatch", summary.mismatch),
        ("swim_estimate_deviation", summary.deviation),
        ("swim_quality_skill", summary.quality_skill),
        ("swim_grid_misses_total", summary.grid_misses),
        ("swim_last_report_timestamp_seconds", record.last_report_at),
    ):
        yield name, (), value
    yield "swim_cell_info", (re.sub(r"[^\w .-]", lambda found: f"\\U{ord(found[0]):08x}", cell.name),), 1
    yield from _limit_samples(record)
    if cell.slot_duration is not None:
        yield "swim_slot_duration_seconds", (), cell.slot_duration
    for reason in ("stray_outcome", "expired_outcome", "stray_removal"):
        yield "swim_ignored_total", (reason,), counters[f"{reason}s"]
    for code in ReportErrorCode:
        yield "swim_rejected_reports_total", (code.name.lower(),), record.rejected.get(code, 0)

    types = zip(cell.channel_types, summary.by_type, summary.dual_costs, summary.outages, strict=True)
    for channel_type, counters, cost, outage in types:
        yield "swim_dual_cost", (channel_type.name,), cost
        yield "swim_grants_total", (channel_type.name,), counters["grants"]
        yield "swim_idle_instances_total", (channel_type.name,), counters["idle"]
        for outcome in ("ack", "nack", "not_sent", "expired"):
            yield "swim_outcomes_total", (channel_type.name, outcome), counters[outcome]
        yield "swim_channel_type_failed", (channel_type.name,), outage["down"]
        yield "swim_channel_type_failures_total", (channel_type.name,), outage["count"]

    for label, groups in _labelled_groups(cell).items():
        if living := summary.living[groups].sum():
            yield "swim_group_mean_age_slots", (label,), summary.age_sums[groups].sum() / living


def _limit_samples(record: CellRecord) -> Iterator[tuple[str, Labels, float]]:
    groups = record.cell.groups
    standing = record.summary.limits
    _, causes, shares, worst_uses = standing.of_groups
    limited = np.flatnonzero([group.age_limit is not None for group in groups])
    if not len(limited):
        return
    for label, rows in _labelled_groups(record.cell, limited).items():
        if len(rows) == 1:
            yield "swim_age_limit_slots", (label,), groups[rows[0]].age_limit
        yield "swim_limit_use", (label,), max(shares[row] / groups[row].limit_share for row in rows)
        yield "swim_limit_worst_use", (label,), worst_uses[rows].max()
        yield "swim_limit_watched_slots_total", (label,), standing.totals[rows, WATCHED].sum()
        for cause, reason in enumerate(LIMIT_REASONS, CHANNELS):
            yield "swim_limit_broken", (label, reason), (causes[rows] == cause).any()
            yield "swim_above_limit_slots_total", (label, reason), standing.totals[rows, cause].sum()
    for verdict in Verdict:
        yield "swim_limited_sources", (verdict.word,), (standing.verdicts == verdict).sum()
    for row in standing.failing[:_MOST_FAILING_SOURCES]:
        source_id = int(standing.source_ids[row])
        name = standing.name_of(row, groups)
        reason = [*LIMIT_REASONS][standing.causes[row] - CHANNELS]
        yield "swim_failing_source_limit_use", (name, str(source_id), reason), standing.uses[row]


def _histograms(record: CellRecord) -> Iterator[tuple[str, Labels, Sequence[float], float]]:
    yield "swim_decision_seconds", (), *record.decision_times
    yield "swim_table_refresh_seconds", (), *record.refresh_times
    counts, sums = record.summary.age_counts, record.summary.age_count_sums
    for label, groups in _labelled_groups(record.cell).items():
        # The last row holds all the groups from there on.
        rows = groups[groups < len(counts)]
        yield "swim_group_age_slots", (label,), counts[rows].sum(axis=0).tolist(), float(sums[rows].sum())


def _labelled_groups(cell: Cell, positions: Ints | None = None) -> dict[str, Ints]:
    """The positions of each label's groups. The first groups go by their names, and the rest share one."""
    positions = np.arange(len(cell.groups)) if positions is None else positions
    labels = {cell.groups[position].name: np.array([position]) for position in positions[:AGE_GROUPS]}
    if len(positions) > AGE_GROUPS:
        labels[OTHER_GROUPS] = np.r_[labels.get(OTHER_GROUPS, slice(0)), positions[AGE_GROUPS:]]
    return labels
