"""The ages of a finished run, all from the emulator's own count."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from emulator.radio import state
from emulator.radio.uplink import Uplink
from emulator.statistics.bounds import Steps, bounds_of
from emulator.statistics.settling import has_settled
from emulator.statistics.summaries import (
    Ages,
    ChannelUse,
    Distribution,
    GroupAges,
    OutOfReach,
    SourceAges,
    percentiles,
    ratio,
)
from emulator.statistics.verdicts import judge_seeds, limit_counts_of, worst
from scheduler.jit.kernel import Floats, Ints, Records

# Out of reach for a smaller share of the measured slots, a source is not worth setting apart.
_NOTABLE_SHARE = 0.02


def ages_of(uplink: Uplink) -> Ages:
    now, cell, head = uplink.world.air, uplink.world.cell, uplink.world.air.head[0]
    total, (bounds, plain, tightest) = float(head["total_age"]) / uplink.slots, bounds_of(uplink)
    excess = _excess(uplink, tightest)
    bins, counts = distribution = distribution_of(uplink)
    limit_counts = limit_counts_of(uplink)
    limits, source_limits = judge_seeds(cell, [limit_counts], distribution)
    limited = uplink.world.scenario.age_limit is not None
    sources = np.concatenate((now.sources, np.array(uplink.world.departed, state.SOURCE)))
    # One source that nothing can reach drowns all others in the total, so they are also counted without it.
    apart = sources[sources["slots_out_of_reach"] >= _NOTABLE_SHARE * uplink.slots]
    return Ages(
        **vars(bounds),
        **vars(_source_ages(now.groups, bins, counts.sum(axis=1), limited)),
        total_age=total,
        gap=ratio(total, bounds.bound) - 1,
        gap_ci=ratio(half_width(_excess(uplink, plain).tolist()), bounds.bound),
        late_gap=ratio(total, bounds.late_bound) - 1,
        sampling_gap=ratio(total, bounds.sampling_bound) - 1,
        tightest_gap=ratio(total, bounds.tightest_bound) - 1,
        tightest_gap_ci=ratio(half_width(excess.tolist()), bounds.tightest_bound),
        limits=limits,
        verdict=worst(limits),
        source_limits=source_limits,
        settled=has_settled(uplink, ratio(1, total) * excess, limit_counts.groups),
        mean_peak_age=ratio(head["peak_sum"], head["deliveries"]),
        empty_grants=int(now.groups["empty_grants"].sum()),
        retransmissions=int(head["retransmissions"]),
        groups=[
            GroupAges(**vars(_source_ages(now.groups[g : g + 1], bins, counts[:, g], limited)), name=group.name)
            for g, group in enumerate(cell.groups)
        ],
        channel_types=[
            ChannelUse(
                name=channel_type.name,
                use=ratio(counted["grants"], counted["instance_slots"]),
                delivered=ratio(counted["acks"], counted["instance_slots"]),
                grants=int(counted["grants"]),
                acks=int(counted["acks"]),
            )
            for channel_type, counted in zip(cell.channel_types, now.channel_types, strict=True)
        ],
        out_of_reach=[
            OutOfReach(
                source_id=int(source["id"]),
                group=cell.groups[source["group"]].name,
                slots=int(source["slots_out_of_reach"]),
                mean_age=ratio(source["age_sum"], source["slots"]),
            )
            for source in apart[np.argsort(-apart["weighted_sum"])]
        ],
        others_total_age=total - float(apart["weighted_sum"].sum()) / uplink.slots,
        others_mean_age=ratio(
            now.groups["age_sum"].sum() - apart["age_sum"].sum(), now.groups["slots"].sum() - apart["slots"].sum()
        ),
    )


def distribution_of(uplink: Uplink) -> Distribution:
    now = uplink.world.air
    exact, width = now.head["exact_ages"][0], now.head["bin_width"][0]
    places = np.arange(np.flatnonzero(now.age_counts.any(axis=1)).max(initial=0) + 1)
    ages = np.where(places < exact, places, np.ceil(exact * np.exp((places - exact) * width)))
    return Distribution(ages.astype(np.int64), now.age_counts[: len(places)].copy())


def half_width(values: Sequence[float]) -> float:
    """Of the 95% confidence interval of the mean, by Student's t."""
    if len(values) < 2:
        return math.nan
    return float(special.stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values)))


def _source_ages(groups: Records, bins: Ints, counts: Ints, limited: bool) -> SourceAges:
    slots, (p50, p90, p99, p999) = groups["slots"].sum(), percentiles(bins, counts, 0.5, 0.9, 0.99, 0.999)
    return SourceAges(
        mean_age=ratio(groups["age_sum"].sum(), slots),
        p50_age=p50,
        p90_age=p90,
        p99_age=p99,
        p999_age=p999,
        peak_age=int(groups["peak"].max()),
        above_limit=ratio(groups["slots_above_limit"].sum(), slots) if limited else math.nan,
        empty_share=ratio(groups["empty_grants"].sum(), groups["grants"].sum()),
    )


def _excess(uplink: Uplink, bound: Steps) -> Floats:
    """The total age less the bound, as means over equal batches of the run, which are nearly independent."""
    ages, (edges, bounds) = uplink.world.air.batch_ages, bound
    cuts = uplink.warmup + np.ceil(np.arange(len(ages) + 1) * uplink.slots / len(ages))
    bound_so_far = np.interp(cuts, edges, np.cumsum([0, *(np.diff(edges) * bounds)]))
    return np.asarray((ages - np.diff(bound_so_far)) / np.diff(cuts))
