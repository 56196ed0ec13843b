"""The server's Prometheus metrics. A scrape locks each cell only to copy its statistics, and then works on the copy.

A *cell* is the sources and channels of one base station, and a *group* is sources that share their settings. A *channel
type* is a set of equal channels, called *instances*, and its *dual cost* is the price of using one for a slot. A
*living* source is one that has not stopped answering. The *gateway* is the base station's side. It sends a *report* for
each slot and gets an *assignment*, the slot's grants. In a *substitution* it reports that it issued other grants, or
none, in place of an assignment.

The *index table* holds the sources' precomputed scores, and a *refresh* recomputes it at the end of each *epoch*,
usually some tens of slots. A cell may have a *grid*: scores for a range of dual costs, from which a refresh
interpolates. A *measurement* is a channel quality, such as an SINR, that the gateway reports.

A group's *age limit* lets each source's age exceed `age_limit` for the share `limit_share` of the time. The limit's
*use* is the actual share divided by the allowed one, and its *verdict* is that it holds, is undecided or fails. Each
slot above the limit is put down to one *cause*, such as a bad link, which the label `reason` names. The help texts in
`_CELL_METRICS` say what each value means.
"""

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
from scheduler.service.cells.live_cell import CellStatistics, LiveCell
from scheduler.service.cells.registry import Registry
from scheduler.service.native.timings import TIME_BOUNDS
from scheduler.service.recorder import Recorder
from scheduler.service.throttle import Throttle
from scheduler.service.transport.servicer import Servicer

OTHER_GROUPS = "(others)"
# At most this many failing sources of a cell get a series of their own. If more fail than an operator can look at, the
# cause lies in the cell as a whole, and `swim_limited_sources` still counts them all.
_MAX_FAILING_SOURCES = 20

# Each metric's labels after `cell`, and its help text. It is a counter if its name ends in _total, and else a gauge.
_CELL_METRICS = {
    "swim_cell_info": (("escaped",), "Always 1. The label is the cell's name, escaped for a string in a query"),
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
    "swim_limit_worst_use": (("group",), "The highest limit use of any one source in the group"),
    "swim_limit_broken": (("group", "reason"), "1 if the group's worst source fails its age limit for this reason"),
    "swim_limited_sources": (("verdict",), "Sources with an age limit, by whether it holds, is undecided or fails"),
    "swim_failing_source_limit_use": (
        ("source", "source_id", "reason"),
        f"The limit use of each source whose limit fails, for the worst {_MAX_FAILING_SOURCES} of a cell",
    ),
    "swim_limit_watched_slots_total": (("group",), "Slots in which an age limit applied, summed over the sources"),
    "swim_above_limit_slots_total": (("group", "reason"), "Slots above the age limit, summed over the sources"),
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
    "swim_quality_skill": ((), "How far channel measurements cut the squared error of ACK predictions, from 0 to 1"),
    "swim_grid_misses_total": ((), "Index tables solved exactly, as the dual costs were outside the precomputed grid"),
    "swim_slot_duration_seconds": ((), "The length of a slot, if the cell states it"),
    "swim_last_report_timestamp_seconds": ((), "When the last report was accepted, or else the cell was loaded"),
}
# Each histogram's labels after `cell`, its help text, and the upper bounds of its buckets.
_HISTOGRAMS = {
    "swim_decision_seconds": ((), "Time from reading a report to having its answer", TIME_BOUNDS),
    "swim_table_refresh_seconds": ((), "Time to compute an epoch's index table", TIME_BOUNDS),
    "swim_group_age_slots": (("group",), "Ages of a group's living sources, from a sample of the slots", AGE_EDGES),
}

# The value of the label `reason` for each cause, by the scheduler's number for it. Cause and reason are one thing. The
# numbers rise in the order of LIMIT_REASONS, and the constant CHANNELS is the number of the first cause,
# "too_few_channels".
_CAUSE_LABELS = dict(enumerate(LIMIT_REASONS, start=CHANNELS))

Labels = tuple[str, ...]  # the values of a metric's labels, apart from `cell`
Value = tuple[str, Labels, float]  # a metric's name, its labels and its value


class _ThrottledSamples(list[Sample]):
    """A list that pauses now and then while it is iterated, to leave the GIL to the threads that decide slots.

    Formatting samples as text takes longer than making them. It happens in prometheus-client's own loops, which only
    such a list can slow down.
    """

    def __init__(self, samples: list[Sample], throttle: Throttle) -> None:
        """Copy `samples`. The scrape's `throttle` yields them later, and sleeps now and then between two of them."""
        super().__init__(samples)
        self._throttle = throttle

    def __iter__(self) -> Iterator[Sample]:
        return self._throttle.iterate(super().__iter__())


class SchedulerCollector(Collector):
    """Supplies all `swim_` metrics. prometheus-client calls `collect` for each scrape, on a thread of its own."""

    def __init__(self, registry: Registry, servicer: Servicer, recorder: Recorder | None) -> None:
        """The arguments are the server's parts that keep the figures. `recorder` is None if nothing is recorded."""
        self._registry = registry
        self._servicer = servicer
        self._recorder = recorder

    def collect(self) -> Iterator[Metric]:
        """The metrics for one scrape: first those of the whole server, and then those of its cells."""
        cells = list(self._registry.cells.values())
        yield from self._server_metrics(len(cells))
        yield from _cell_metrics(cells)

    def _server_metrics(self, cell_count: int) -> Iterator[Metric]:
        """The metrics of the server as a whole, which have no labels."""
        yield GaugeMetricFamily("swim_cells", "Cells on this server", cell_count)
        yield GaugeMetricFamily("swim_streams", "Open scheduling streams", len(self._servicer.streams))
        yield CounterMetricFamily(
            "swim_unauthenticated_calls", "Calls with a missing or wrong token", self._servicer.unauthenticated_calls
        )
        yield CounterMetricFamily(
            "swim_checkpoint_failures", "Checkpoints that could not be written", self._registry.checkpoint_failures
        )
        dropped = self._recorder.dropped_reports if self._recorder else 0
        yield CounterMetricFamily("swim_recording_dropped_reports", "Reports missing from the recording", dropped)


def _cell_metrics(cells: Sequence[LiveCell]) -> Iterator[Metric]:
    """Each metric that has the label `cell`, with all the cells' samples. The work pauses to let slots be decided."""
    throttle = Throttle()  # Its `iterate` yields the given items, and sleeps now and then between two of them.
    families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
    for name, (label_names, help_text) in _CELL_METRICS.items():
        family_class = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        families[name] = family_class(name, help_text, labels=("cell", *label_names))
    histograms: dict[str, HistogramMetricFamily] = {}
    bucket_labels: dict[str, list[str]] = {}
    for name, (label_names, help_text, upper_bounds) in _HISTOGRAMS.items():
        histograms[name] = HistogramMetricFamily(name, help_text, labels=("cell", *label_names))
        bucket_labels[name] = [*map(floatToGoString, upper_bounds), "+Inf"]

    for live in cells:
        statistics = live.statistics()  # a copy of the cell's figures, taken under its lock
        for name, labels, value in throttle.iterate(_cell_values(statistics)):
            families[name].add_metric((live.name, *labels), float(value))
        for name, labels, counts, total in throttle.iterate(_cell_histograms(statistics)):
            # Prometheus's buckets are cumulative.
            buckets = list(zip(bucket_labels[name], itertools.accumulate(counts), strict=True))
            histograms[name].add_metric((live.name, *labels), buckets, total)

    for family in (*families.values(), *histograms.values()):
        family.samples = _ThrottledSamples(family.samples, throttle)
        yield family


def _cell_values(statistics: CellStatistics) -> Iterator[Value]:
    """The values of all of one cell's counters and gauges."""
    cell = statistics.cell
    summary = statistics.summary
    for name, value in _unlabelled_values(statistics):
        yield name, (), value
    yield "swim_cell_info", (_escape_for_promql(cell.name),), 1
    yield from _age_limit_values(statistics)
    if cell.slot_duration is not None:
        yield "swim_slot_duration_seconds", (), cell.slot_duration
    # An outcome is the gateway's feedback on a grant. These count outcomes that matched no grant, outcomes that came
    # too late, and removals of sources that were not in the cell. Each counter's name is the plural of its label.
    for reason in ("stray_outcome", "expired_outcome", "stray_removal"):
        yield "swim_ignored_total", (reason,), summary.counters[f"{reason}s"]
    # Each code is a reason for refusing a whole report, and `rejected` counts the refusals by code.
    for code in ReportErrorCode:
        yield "swim_rejected_reports_total", (code.name.lower(),), statistics.rejected.get(code, 0)
    yield from _channel_type_values(statistics)
    for label, groups in _groups_by_label(cell).items():
        # For each group, `living` counts its living sources and `age_sums` adds up their ages.
        living_sources = summary.living[groups].sum()
        if living_sources:
            yield "swim_group_mean_age_slots", (label,), summary.age_sums[groups].sum() / living_sources


def _unlabelled_values(statistics: CellStatistics) -> Sequence[tuple[str, float]]:
    """The name and value of each metric that every cell has, and whose only label is `cell`.

    `summary` is the scheduler's own figures for the cell, and its `counters` are running totals. Each value means what
    its metric's help text in `_CELL_METRICS` says. `age_sums` and `living` have, for each group, the summed ages and
    the number of its living sources.
    """
    summary = statistics.summary
    counters = summary.counters
    return (
        ("swim_sources", summary.sources),
        ("swim_dead_sources", summary.dead_sources),
        ("swim_overdue_sources", summary.overdue_sources),
        ("swim_living_weight", summary.living_weight),
        ("swim_mean_age_slots", summary.age_sums.sum() / max(summary.living.sum(), 1)),
        ("swim_max_age_slots", summary.max_age),
        ("swim_summed_age_slots_total", counters["summed_age"]),
        ("swim_summed_sampling_age_slots_total", counters["summed_sampling_age"]),
        ("swim_slots_total", counters["slots"]),
        ("swim_bound_slots", statistics.bound),
        ("swim_sampling_bound_slots", statistics.sampling_bound),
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
        ("swim_last_report_timestamp_seconds", statistics.last_report_at),
    )


def _escape_for_promql(name: str) -> str:
    """The name with each special character as a Unicode escape, so that the dashboard can put it between quotes."""
    return re.sub(r"[^\w .-]", lambda found: f"\\U{ord(found[0]):08x}", name)


def _channel_type_values(statistics: CellStatistics) -> Iterator[Value]:
    """For each of a cell's channel types: its dual cost, its grants and their outcomes, and its failures.

    A type has *failed* once several sources' transmissions on it have been lost, with no delivery between them, for an
    improbably long time, while another type still works. Its `outage` record says whether it is `down`, which lasts
    until it delivers again, and has the `count` of such failures.
    """
    summary = statistics.summary
    # `by_type` has each type's running totals, in which "idle" counts the usable instances that got no grant.
    types = zip(statistics.cell.channel_types, summary.by_type, summary.dual_costs, summary.outages, strict=True)
    for channel_type, counters, cost, outage in types:
        yield "swim_dual_cost", (channel_type.name,), cost
        yield "swim_grants_total", (channel_type.name,), counters["grants"]
        yield "swim_idle_instances_total", (channel_type.name,), counters["idle"]
        # "ack" is a transmission that was received, and "nack" one that was lost. "not_sent" is a grant that was not
        # used, which says nothing about the link: its source had nothing to send, or the gateway did not issue it, or
        # moved it to another type. A grant has "expired" if the scheduler gave up waiting for its outcome.
        for outcome in ("ack", "nack", "not_sent", "expired"):
            yield "swim_outcomes_total", (channel_type.name, outcome), counters[outcome]
        yield "swim_channel_type_failed", (channel_type.name,), outage["down"]
        yield "swim_channel_type_failures_total", (channel_type.name,), outage["count"]


def _age_limit_values(statistics: CellStatistics) -> Iterator[Value]:
    """The metrics of a cell's age limits: by group, by verdict, and for the worst failing sources.

    A cell without any limit has none of them. The arrays of `standing` have a row for each source with a limit, and
    `failing` lists the rows that fail, the worst first. Only `of_groups` and `totals` go by group. In `totals`, the
    column WATCHED counts all slots in which the limit applied, whatever the age was, and each cause's column counts the
    slots above the limit for that cause.

    The label OTHER_GROUPS, "(others)", stands for several groups. Its two uses are the maximum over those groups, its
    slots are their sum, and it is broken if any of them is.
    """
    groups = statistics.cell.groups
    standing = statistics.summary.limits
    # For each group: its verdict (unused), the cause for which its worst source fails (0 if none does), its sources'
    # share of time above the limit, and the highest use among them.
    _, causes, shares_above_limit, worst_uses = standing.of_groups
    limited_groups = np.flatnonzero([group.age_limit is not None for group in groups])
    if len(limited_groups) == 0:
        return
    for label, positions in _groups_by_label(statistics.cell, limited_groups).items():
        # Groups that share a label may have different limits, so such a label gets no limit of its own.
        if len(positions) == 1:
            yield "swim_age_limit_slots", (label,), groups[positions[0]].age_limit
        uses = [shares_above_limit[position] / groups[position].limit_share for position in positions]
        yield "swim_limit_use", (label,), max(uses)
        yield "swim_limit_worst_use", (label,), worst_uses[positions].max()
        yield "swim_limit_watched_slots_total", (label,), standing.totals[positions, WATCHED].sum()
        for cause, reason in _CAUSE_LABELS.items():
            yield "swim_limit_broken", (label, reason), (causes[positions] == cause).any()
            yield "swim_above_limit_slots_total", (label, reason), standing.totals[positions, cause].sum()
    # A verdict's `word` is its name as text, such as "holds".
    for verdict in Verdict:
        yield "swim_limited_sources", (verdict.word,), (standing.verdicts == verdict).sum()
    for row in standing.failing[:_MAX_FAILING_SOURCES]:
        source_id = int(standing.source_ids[row])
        name = standing.name_of(row, groups)
        reason = _CAUSE_LABELS[standing.causes[row]]
        yield "swim_failing_source_limit_use", (name, str(source_id), reason), standing.uses[row]


def _cell_histograms(statistics: CellStatistics) -> Iterator[tuple[str, Labels, Sequence[float], float]]:
    """For each of one cell's histograms: its name, its labels, the count in each bucket, and the sum of its values."""
    # Each of these two is a pair: the count in each bucket, and the sum of the durations in seconds.
    yield "swim_decision_seconds", (), *statistics.decision_times
    yield "swim_table_refresh_seconds", (), *statistics.refresh_times
    # Each row of `age_counts` is a group's histogram of ages, and `age_count_sums` has the sum of each row's ages.
    counts = statistics.summary.age_counts
    sums = statistics.summary.age_count_sums
    for label, groups in _groups_by_label(statistics.cell).items():
        # Only the first AGE_GROUPS groups have rows of their own. One last row has all the others together, so their
        # label takes just that row.
        rows = groups[groups < len(counts)]
        yield "swim_group_age_slots", (label,), counts[rows].sum(axis=0).tolist(), float(sums[rows].sum())


def _groups_by_label(cell: Cell, positions: Ints | None = None) -> dict[str, Ints]:
    """For each value of the label `group`, the positions in the cell of the groups that it stands for.

    Of the groups at `positions`, or else of all, the first AGE_GROUPS are labelled with their names. The rest share the
    label OTHER_GROUPS, which bounds the number of series.
    """
    if positions is None:
        positions = np.arange(len(cell.groups))
    labels = {cell.groups[position].name: np.array([position]) for position in positions[:AGE_GROUPS]}
    others = positions[AGE_GROUPS:]
    if len(others) > 0:
        # One of the first groups may itself have the name of the shared label.
        if OTHER_GROUPS in labels:
            others = np.concatenate((labels[OTHER_GROUPS], others))
        labels[OTHER_GROUPS] = others
    return labels
