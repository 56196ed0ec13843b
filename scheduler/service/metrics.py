"""Prometheus metrics. A scrape works from each cell's frozen record, so a slot pays nothing for them."""

import itertools
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from scheduler.errors import ReportErrorCode
from scheduler.service.answering import TIME_BOUNDS
from scheduler.service.live_cell import CellRecord
from scheduler.service.registry import Registry
from scheduler.service.servicer import Servicer

T = TypeVar("T")

_WORK_SECONDS, _PAUSE_SECONDS = 100e-6, 700e-6
GROUP_LABELS = 32
OTHER_GROUPS = "(others)"

# Name, the labels after `cell`, and help. A name that ends in _total is a counter's.
_CELL_METRICS = {
    "swim_sources": ((), "Sources in the cell, dead ones too"),
    "swim_dead_sources": ((), "Sources that stopped answering and are only probed"),
    "swim_living_weight": ((), "Sum of the weights of the living sources"),
    "swim_mean_age_slots": ((), "Mean age of the living sources in the last slot"),
    "swim_max_age_slots": ((), "Greatest age of a living source in the last slot"),
    "swim_group_mean_age_slots": (("group",), "Mean age of a group's living sources in the last slot"),
    "swim_summed_age_slots_total": ((), "Total weighted age of the living sources, summed over the decided slots"),
    "swim_slots_total": ((), "Slots decided"),
    "swim_bound_slots": ((), "Lower bound on the total weighted age of the living sources"),
    "swim_dual_cost": (("channel_type",), "Dual cost of one instance for one slot"),
    "swim_grants_total": (("channel_type",), "Grants made, or reported as substitutes"),
    "swim_idle_instances_total": (("channel_type",), "Usable instances left without a grant"),
    "swim_outcomes_total": (("channel_type", "outcome"), "Grants by what became of them"),
    "swim_grants_in_flight": ((), "Grants whose outcomes are not known yet"),
    "swim_feedback_delay_slots": ((), "Slots usually decided between a grant and its outcome"),
    "swim_probes_total": ((), "Grants to dead sources"),
    "swim_membership_changes_total": ((), "Joins, leaves and moves between groups"),
    "swim_substituted_slots_total": ((), "Slots in which the gateway did not use the assignment"),
    "swim_ignored_total": (("reason",), "Parts of accepted reports that were ignored"),
    "swim_rejected_reports_total": (("reason",), "Reports refused whole"),
    "swim_model_mismatch": ((), "Largest gap, beyond chance, between a given success probability and the observed one"),
    "swim_estimate_deviation": ((), "Standard deviation of the learned probabilities, averaged over recent grants"),
    "swim_grid_misses_total": ((), "Refreshes by the exact solver because the dual costs left the index table's grid"),
    "swim_slot_duration_seconds": ((), "The length of a slot, if the cell states it"),
    "swim_last_report_timestamp_seconds": ((), "When the last report was accepted, or else the cell was loaded"),
}
_TIMINGS = {
    "swim_decision_seconds": ("decision_times", "Time from reading a report to having its answer"),
    "swim_table_refresh_seconds": ("refresh_times", "Time to compute an epoch's index table"),
}

Sample = tuple[str, tuple[str, ...], float]


class SchedulerCollector(Collector):
    def __init__(self, registry: Registry, servicer: Servicer) -> None:
        self._registry, self._servicer = registry, servicer

    def collect(self) -> Iterator[Metric]:
        return _with_pauses(self._families())

    def _families(self) -> Iterator[Metric]:
        cells = self._registry.cells.copy()
        yield GaugeMetricFamily("swim_cells", "Cells on this server", len(cells))
        yield GaugeMetricFamily("swim_streams", "Open scheduling streams", len(self._servicer.streams))
        yield CounterMetricFamily(
            "swim_unauthenticated_calls", "Calls with a missing or wrong token", self._servicer.unauthenticated_calls
        )
        yield CounterMetricFamily(
            "swim_checkpoint_failures", "Checkpoints that could not be written", self._registry.checkpoint_failures
        )
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                name, text, labels=("cell", *labels)
            )
            for name, (labels, text) in _CELL_METRICS.items()
        }
        records = {name: live.record() for name, live in _with_pauses(cells.items())}
        for cell_name, record in _with_pauses(records.items()):
            for name, labels, value in _samples(record):
                families[name].add_metric((cell_name, *labels), float(value))
        yield from families.values()

        edges = [*map(floatToGoString, TIME_BOUNDS), "+Inf"]
        for name, (attribute, text) in _TIMINGS.items():
            family = HistogramMetricFamily(name, text, labels=["cell"])
            for cell_name, record in records.items():
                timings = getattr(record, attribute)
                buckets = zip(edges, itertools.accumulate(timings.counts), strict=True)
                family.add_metric([cell_name], list(buckets), timings.total)
            yield family


def _with_pauses(items: Iterable[T]) -> Iterator[T]:
    """Sleep now and then, as background kernels do. The time that the caller spends on each item counts as work."""
    rested = time.perf_counter()
    for item in items:
        yield item
        if time.perf_counter() - rested > _WORK_SECONDS:
            time.sleep(_PAUSE_SECONDS)
            rested = time.perf_counter()


def _samples(record: CellRecord) -> Iterator[Sample]:
    cell, summary, counters = record.cell, record.summary, record.summary.counters
    for name, value in (
        ("swim_sources", summary.sources),
        ("swim_dead_sources", summary.dead_sources),
        ("swim_living_weight", summary.living_weight),
        ("swim_mean_age_slots", summary.age_sums.sum() / max(summary.living.sum(), 1)),
        ("swim_max_age_slots", summary.max_age),
        ("swim_summed_age_slots_total", counters["summed_age"]),
        ("swim_slots_total", counters["slots"]),
        ("swim_bound_slots", record.bound),
        ("swim_grants_in_flight", summary.grants_in_flight),
        ("swim_feedback_delay_slots", round(summary.feedback_delay, 2)),
        ("swim_probes_total", counters["probes"]),
        ("swim_membership_changes_total", counters["membership_changes"]),
        ("swim_substituted_slots_total", counters["substituted_slots"]),
        ("swim_model_mismatch", summary.mismatch),
        ("swim_estimate_deviation", summary.deviation),
        ("swim_grid_misses_total", summary.grid_misses),
        ("swim_last_report_timestamp_seconds", record.last_report_at),
    ):
        yield name, (), value
    if cell.slot_duration is not None:
        yield "swim_slot_duration_seconds", (), cell.slot_duration
    for reason in ("stray_outcome", "expired_outcome", "stray_removal"):
        yield "swim_ignored_total", (reason,), counters[f"{reason}s"]
    for code in ReportErrorCode:
        yield "swim_rejected_reports_total", (code.name.lower(),), record.rejected.get(code, 0)

    for channel_type, counters, cost in zip(cell.channel_types, summary.by_type, summary.dual_costs, strict=True):
        yield "swim_dual_cost", (channel_type.name,), cost
        yield "swim_grants_total", (channel_type.name,), counters["grants"]
        yield "swim_idle_instances_total", (channel_type.name,), counters["idle"]
        for outcome in ("ack", "nack", "not_sent", "expired"):
            yield "swim_outcomes_total", (channel_type.name, outcome), counters[outcome]

    names = [group.name for group in cell.groups[:GROUP_LABELS]]
    others = np.ones(len(summary.living), bool)
    for position, name in enumerate(names):
        others[position] = name == OTHER_GROUPS
        if summary.living[position] and not others[position]:
            yield "swim_group_mean_age_slots", (name,), summary.age_sums[position] / summary.living[position]
    if living := summary.living[others].sum():
        yield "swim_group_mean_age_slots", (OTHER_GROUPS,), summary.age_sums[others].sum() / living
