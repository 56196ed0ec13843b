"""The lower bounds that a run is held against. Each is averaged over the stretches between events.

`bound` is the paper's, which knows of no delay and of no sampling. The other two each allow for one of these.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from emulator.radio.state import PERIODIC, POLLED, RANDOM
from emulator.radio.uplink import Uplink
from emulator.results.summaries import Bounds
from scheduler.solver.bound import Demand, fluid_bound
from scheduler.solver.kernel import Floats, Records
from scheduler.solver.late_bound import LateBound, late_bound

Found = TypeVar("Found")


def over_stretches(uplink: Uplink, find: Callable[[Demand], Found]) -> tuple[list[int], list[Found]]:
    """The measured slots, cut at events: the edges of the stretches, and what `find` gives for each."""
    stretches, end = uplink.world.stretches, uplink.warmup + uplink.slots
    cuts = np.clip([*(each.first for each in stretches), end], uplink.warmup, end).tolist()
    measured = [each for each, (first, stop) in zip(stretches, itertools.pairwise(cuts), strict=True) if stop > first]
    return sorted(set(cuts)), [find(each.demand) for each in measured]


def plain_bound(demand: Demand) -> float:
    return fluid_bound(*demand).total_age


def time_average(edges: list[int], values: list[float]) -> float:
    return float(np.diff(edges) @ values) / (edges[-1] - edges[0])


def bounds_of(uplink: Uplink, bound: float) -> Bounds:
    scenario, radio = uplink.world.scenario, uplink.world.radio
    late, delay, sampling, doubts, notes = math.nan, 0, math.nan, [], []
    if radio.delay:
        edges, found = over_stretches(uplink, lambda demand: _late_bound(demand, radio.delay))
        late, delay = time_average(edges, [each.total_age for each in found]), min(each.delay for each in found)
        if delay < radio.delay:
            notes.append(
                f"A delay of {radio.delay} is too large to solve here, so the late bound takes one of {delay}."
            )
    floors = _sampling_floors(uplink.world.air.groups)
    if floors.max() > 1:
        sampling = time_average(*over_stretches(uplink, lambda demand: _with_floors(demand, floors)))
    if radio.burst_slots or scenario.replay or uplink.world.air.groups["fading_slots"].any():
        doubts.append("The bounds take each link at its mean. A policy that picks good moments can beat them.")
    if radio.replace_every:
        doubts.append("The bounds leave out that new sources start at age 1, which can take the age below them.")
    if scenario.has_old_samples:
        notes.append("The plain bound assumes that every grant finds a fresh sample.")
    return Bounds(bound, late, delay, sampling, not doubts, doubts + notes)


def _late_bound(demand: Demand, delay: int) -> LateBound:
    return _solved_late(tuple(np.asarray(each, np.float64).tobytes() for each in demand), delay)


@functools.lru_cache(maxsize=64)
def _solved_late(demand: tuple[bytes, ...], delay: int) -> LateBound:
    """It can take seconds, and every run of a comparison asks for the same ones."""
    success, weights, sources, capacity, (most,) = (np.frombuffer(each).copy() for each in demand)
    return late_bound(Demand(success.reshape(len(weights), -1), weights, sources, capacity, most), delay)


def _sampling_floors(groups: Records) -> Floats:
    """The mean age of each group's sources, were every sample delivered at birth. Uneven gaps only add to it."""
    period, sampling = groups["sample_period"], groups["sampling"]
    floors: Floats = np.select(
        [sampling == RANDOM, np.isin(sampling, (POLLED, PERIODIC))], [period, (period + 1) / 2], 1.0
    )
    return floors


def _with_floors(demand: Demand, floors: Floats) -> float:
    """Any groups may be counted at their floor, and take no capacity from the bound of the rest.

    Those gain from it whose floor is high beside their age in the plain bound, which goes as 1 / √(weight × success).
    """
    best = np.where(demand.capacity > 0, demand.success, 0).max(axis=1)
    rank, at_floor = floors * np.sqrt(demand.weights * best), demand.sources * demand.weights * floors
    cuts = [math.inf, *np.unique(np.quantile(rank, np.linspace(0, 1, 17), method="lower"))]
    return max(
        float(at_floor[rank >= cut].sum()) + plain_bound(demand._replace(sources=demand.sources * (rank < cut)))
        for cut in cuts
    )
