"""The ages of a finished run. They come from the emulator's own counters, and never from the scheduler.

Confidence intervals use the method of batch means: the measured slots are cut into equal *batches*, whose means are
nearly independent.
"""

import math

import numpy as np

from emulator.radio import state
from emulator.radio.uplink import Uplink
from emulator.statistics.bounds import Steps, bounds_of
from emulator.statistics.distribution import Distribution
from emulator.statistics.means import half_width, ratio
from emulator.statistics.settling import has_settled
from emulator.statistics.summaries import ChannelUse, GroupAges, Judgement, MeasuredAges, SourceAges, UnreachableSource
from emulator.statistics.verdicts import judge_seeds, limit_counts_of, worst_verdict
from scheduler.jit.kernel import Floats, Records

# A source is reported as unreachable if it was so in at least this share of the measured slots. This keeps brief
# outages out of the list.
_MIN_UNREACHABLE_SHARE = 0.02


def ages_of(uplink: Uplink) -> MeasuredAges:
    """Compute the ages, gaps, verdicts and channel use over the measured slots of a finished run."""
    cell = uplink.world.cell
    groups = uplink.world.air.groups
    totals = uplink.world.air.head[0]
    total_age = float(totals["total_age"]) / uplink.slots

    bounds, plain_steps, tightest_steps = bounds_of(uplink)
    excess_over_plain = _batch_excess(uplink, plain_steps)
    excess_over_tightest = _batch_excess(uplink, tightest_steps)

    distribution = distribution_of(uplink)
    limit_counts = limit_counts_of(uplink)
    limits, source_limits = judge_seeds(cell, [limit_counts], distribution)
    settled = has_settled(uplink, ratio(1, total_age) * excess_over_tightest, limit_counts.groups)

    # The age of one unreachable source can dominate the total, so the other sources are also counted on their own.
    unreachable = _unreachable_sources(uplink)
    others_age_sum = groups["age_sum"].sum() - unreachable["age_sum"].sum()
    others_slots = groups["slots"].sum() - unreachable["slots"].sum()
    return MeasuredAges(
        bounds=bounds,
        source_ages=_source_ages(uplink, distribution, None),
        judgement=Judgement(limits, worst_verdict(limits), source_limits, settled),
        total_age=total_age,
        gap=ratio(total_age, bounds.bound) - 1,
        gap_ci=ratio(half_width(excess_over_plain.tolist()), bounds.bound),
        late_gap=ratio(total_age, bounds.late_bound) - 1,
        sampling_gap=ratio(total_age, bounds.sampling_bound) - 1,
        tightest_gap=ratio(total_age, bounds.tightest_bound) - 1,
        tightest_gap_ci=ratio(half_width(excess_over_tightest.tolist()), bounds.tightest_bound),
        mean_peak_age=ratio(totals["peak_sum"], totals["deliveries"]),
        empty_grants=int(groups["empty_grants"].sum()),
        retransmissions=int(totals["retransmissions"]),
        groups=[
            GroupAges(_source_ages(uplink, distribution, position), group.name)
            for position, group in enumerate(cell.groups)
        ],
        channel_types=_channel_use(uplink),
        out_of_reach=[
            UnreachableSource(
                source_id=int(source["id"]),
                group=cell.groups[source["group"]].name,
                slots=int(source["unreachable_slots"]),
                mean_age=ratio(source["age_sum"], source["slots"]),
            )
            for source in unreachable[np.argsort(-unreachable["weighted_sum"])]
        ],
        others_total_age=total_age - float(unreachable["weighted_sum"].sum()) / uplink.slots,
        others_mean_age=ratio(others_age_sum, others_slots),
    )


def distribution_of(uplink: Uplink) -> Distribution:
    """The radio's histogram of ages, up to its last bin that is in use.

    Each of the first bins holds one age, and the later ones are spaced logarithmically.
    """
    air = uplink.world.air
    exact_bins = air.head["exact_ages"][0]
    log_bin_width = air.head["bin_width"][0]
    last_used_bin = np.flatnonzero(air.age_counts.any(axis=1)).max(initial=0)
    bins = np.arange(last_used_bin + 1)
    logarithmic_ages = np.ceil(exact_bins * np.exp((bins - exact_bins) * log_bin_width))
    ages = np.where(bins < exact_bins, bins, logarithmic_ages)
    return Distribution(ages.astype(np.int64), air.age_counts[: len(bins)].copy())


def _source_ages(uplink: Uplink, distribution: Distribution, group: int | None) -> SourceAges:
    """The ages of the sources of the group at that position, or of the whole cell for None."""
    counters = uplink.world.air.groups
    if group is not None:
        counters = counters[group : group + 1]
    slots = counters["slots"].sum()
    has_age_limit_option = uplink.world.scenario.age_limit is not None
    return SourceAges(
        mean_age=ratio(counters["age_sum"].sum(), slots),
        p50_age=distribution.percentile(0.5, group),
        p90_age=distribution.percentile(0.9, group),
        p99_age=distribution.percentile(0.99, group),
        p999_age=distribution.percentile(0.999, group),
        peak_age=int(counters["peak"].max()),
        above_limit=ratio(counters["slots_above_limit"].sum(), slots) if has_age_limit_option else math.nan,
        empty_share=ratio(counters["empty_grants"].sum(), counters["grants"].sum()),
    )


def _channel_use(uplink: Uplink) -> list[ChannelUse]:
    world = uplink.world
    return [
        ChannelUse(
            name=channel_type.name,
            use=ratio(counters["grants"], counters["instance_slots"]),
            delivered=ratio(counters["acks"], counters["instance_slots"]),
            grants=int(counters["grants"]),
            acks=int(counters["acks"]),
        )
        for channel_type, counters in zip(world.cell.channel_types, world.air.channel_types, strict=True)
    ]


def _unreachable_sources(uplink: Uplink) -> Records:
    """The radio's records of the sources that were unreachable for long, including those that have left the cell."""
    sources = np.concatenate((uplink.world.air.sources, np.array(uplink.world.departed, state.SOURCE)))
    unreachable: Records = sources[sources["unreachable_slots"] >= _MIN_UNREACHABLE_SHARE * uplink.slots]
    return unreachable


def _batch_excess(uplink: Uplink, bound: Steps) -> Floats:
    """The mean of the total age less the bound, over each batch.

    Subtracting the bound removes the changes that events cause, which would otherwise count as noise.
    """
    age_sums = uplink.world.air.batch_ages
    batch_count = len(age_sums)
    batch_edges = uplink.warmup + np.ceil(np.arange(batch_count + 1) * uplink.slots / batch_count)
    # The bound is a step function, so its integral is piecewise linear and can be interpolated exactly.
    integral_at_steps = np.cumsum([0, *(np.diff(bound.edges) * bound.values)])
    bound_sums = np.diff(np.interp(batch_edges, bound.edges, integral_at_steps))
    return np.asarray((age_sums - bound_sums) / np.diff(batch_edges))
