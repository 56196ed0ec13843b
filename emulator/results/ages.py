"""The figures of a finished run, all from the emulator's own ages."""

import itertools
import math
from typing import Any

import numpy as np

from emulator.radio import air
from emulator.radio.uplink import Uplink
from scheduler.solver.bound import fluid_bound

# Out of reach for a smaller share of the measured slots, a source is not worth setting apart.
_NOTABLE_SHARE = 0.02


def bound_steps(uplink: Uplink) -> tuple[list[int], list[float]]:
    """The measured slots, cut at events: the edges of the stretches, and the bound of each."""
    stretches, end = uplink.world.stretches, uplink.warmup + uplink.slots
    cuts = np.clip([*(each.first for each in stretches), end], uplink.warmup, end).tolist()
    measured = [each for each, (first, stop) in zip(stretches, itertools.pairwise(cuts), strict=True) if stop > first]
    return sorted(set(cuts)), [fluid_bound(*each.demand).total_age for each in measured]


def mean_bound(uplink: Uplink) -> float:
    edges, bounds = bound_steps(uplink)
    return float(np.diff(edges) @ bounds) / uplink.slots


def total_age(uplink: Uplink) -> float:
    return float(uplink.world.air.head["total_age"][0]) / uplink.slots


def age_figures(uplink: Uplink) -> dict[str, Any]:
    now, cell = uplink.world.air, uplink.world.cell
    total, bound, reached = total_age(uplink), mean_bound(uplink), now.age_counts.cumsum()
    return {
        "total_age": total,
        "mean_age": ratio(now.groups["age_sum"].sum(), now.groups["slots"].sum()),
        "bound": bound,
        "gap": ratio(total, bound) - 1,
        "p99_age": _age_of_bin(reached.searchsorted(0.99 * reached[-1])),
        "peak_age": max(int(now.sources["peak"].max(initial=0)), _age_of_bin(reached.searchsorted(reached[-1]))),
        "mean_peak_age": ratio(now.head["peak_sum"][0], now.head["deliveries"][0]),
        "groups": [
            {"name": group.name, "mean_age": ratio(counted["age_sum"], counted["slots"])}
            for group, counted in zip(cell.groups, now.groups, strict=True)
        ],
        "channel_types": [
            {
                "name": channel_type.name,
                "use": ratio(counted["grants"], counted["instance_slots"]),
                "delivered": ratio(counted["acks"], counted["instance_slots"]),
                "grants": int(counted["grants"]),
                "acks": int(counted["acks"]),
            }
            for channel_type, counted in zip(cell.channel_types, now.channel_types, strict=True)
        ],
        **_out_of_reach(uplink),
    }


def _out_of_reach(uplink: Uplink) -> dict[str, Any]:
    """One source that nothing can reach drowns all others in the total, so they get figures of their own."""
    world, groups = uplink.world, uplink.world.air.groups
    sources = np.concatenate((world.air.sources, np.array(world.departed, air.SOURCE)))
    named = sources[sources["slots_out_of_reach"] >= _NOTABLE_SHARE * uplink.slots]
    return {
        "out_of_reach": [
            {
                "source_id": int(source["id"]),
                "group": world.cell.groups[source["group"]].name,
                "slots": int(source["slots_out_of_reach"]),
                "mean_age": ratio(source["age_sum"], source["slots"]),
            }
            for source in named[np.argsort(-named["weighted_sum"])]
        ],
        "others_total_age": total_age(uplink) - float(named["weighted_sum"].sum()) / uplink.slots,
        "others_mean_age": ratio(
            groups["age_sum"].sum() - named["age_sum"].sum(), groups["slots"].sum() - named["slots"].sum()
        ),
    }


def _age_of_bin(place: np.intp) -> int:
    return int(place if place < air.EXACT_AGES else air.EXACT_AGES * air.AGE_STEP ** (place - air.EXACT_AGES))


def ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan
