"""The lower bounds that a run is held against. Each is averaged over the stretches between events.

`bound` is the paper's, which knows of no delay and of no sampling. The other two each allow for one of these.
The greatest of the three is the tightest, which leads wherever a gap is shown.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from emulator.radio.state import PERIODIC, POLLED, RANDOM
from emulator.radio.uplink import Uplink
from emulator.statistics.summaries import Bounds
from scheduler.jit.kernel import Floats, Records
from scheduler.solver.bound import Demand, fluid_bound
from scheduler.solver.late_bound import LateBound, late_bound
from scheduler.solver.periodic import sampling_bound

Found = TypeVar("Found")


class Steps(NamedTuple):
    """A bound over the measured slots."""

    edges: list[int]
    values: list[float]  # between those slots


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


def bounds_of(uplink: Uplink) -> tuple[Bounds, Steps, Steps]:
    """The bounds, and the steps of the plain and of the tightest one."""
    scenario, radio = uplink.world.scenario, uplink.world.radio
    late, delay, sampling, doubts, notes = math.nan, 0, math.nan, [], []
    steps = [Steps(*over_stretches(uplink, plain_bound))]
    if radio.delay:
        edges, found = over_stretches(uplink, lambda demand: _late_bound(demand, radio.delay))
        steps.append(Steps(edges, [each.total_age for each in found]))
        late, delay = time_average(*steps[-1]), min(each.delay for each in found)
        if delay < radio.delay:
            notes.append(
                f"A delay of {radio.delay} is too large to solve here, so the late bound takes one of {delay}."
            )
    if (sample_ages := _sample_ages(uplink.world.air.groups)).any():
        steps.append(Steps(*over_stretches(uplink, lambda demand: sampling_bound(demand, sample_ages))))
        sampling = time_average(*steps[-1])
    if radio.burst_slots or scenario.replay or uplink.world.air.groups["fading_slots"].any():
        doubts.append("The bounds take each link at its mean. A policy that picks good moments can beat them.")
    if radio.replace_every:
        doubts.append("The bounds leave out that new sources start at age 1, which can take the age below them.")
    if scenario.has_old_samples:
        notes.append("The plain bound assumes that every grant finds a fresh sample.")
    plain, tightest = steps[0], max(steps, key=lambda each: time_average(*each))
    bounds = Bounds(time_average(*plain), late, delay, sampling, not doubts, doubts + notes, time_average(*tightest))
    return bounds, plain, tightest


def _late_bound(demand: Demand, delay: int) -> LateBound:
    return _solved_late(tuple(np.asarray(each, np.float64).tobytes() for each in demand), delay)


@functools.lru_cache(maxsize=64)
def _solved_late(demand: tuple[bytes, ...], delay: int) -> LateBound:
    """It can take seconds, and every run of a comparison asks for the same ones."""
    success, weights, sources, capacity, (most,) = (np.frombuffer(each).copy() for each in demand)
    return late_bound(Demand(success.reshape(len(weights), -1), weights, sources, capacity, most), delay)


def _sample_ages(groups: Records) -> Floats:
    """The mean age of the newest sample of each group's sources. Uneven gaps only add to it."""
    period, sampling = groups["sample_period"], groups["sampling"]
    ages: Floats = np.select(
        [sampling == RANDOM, np.isin(sampling, (POLLED, PERIODIC))], [period - 1, (period - 1) / 2], 0.0
    )
    return ages
