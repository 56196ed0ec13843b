"""The lower bounds that a run's total age is compared with. `scheduler/solver/lower_bound.py` computes each.

| Bound | Allows for |
|---|---|
| plain | Neither a feedback delay nor the age of samples, as in the paper |
| late | The feedback delay |
| sampling | The age of each source's newest sample |

The *tightest* is the greatest of the three, and tables and plots show the gap to it. Events can change the cell, so a
run is cut into *stretches* in which it stays the same. Each bound is solved for each stretch, and averaged over time.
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
from scheduler.solver.bound import Demand
from scheduler.solver.late_bound import LateBound
from scheduler.solver.lower_bound import lower_bound, periodic_sample_ages

Value = TypeVar("Value")

# The tolerance to which the sampling bound is solved. The server solves its own sampling bound to the same one.
_SAMPLING_TOLERANCE = 1e-6
# The number of late bounds that are kept. A comparison needs one for each stretch.
_CACHED_LATE_BOUNDS = 64


class Steps(NamedTuple):
    """A bound as a step function over the measured slots."""

    edges: list[int]  # the first slot of each stretch, and the end of the last
    values: list[float]  # the bound in each stretch

    def time_average(self) -> float:
        return float(np.diff(self.edges) @ self.values) / (self.edges[-1] - self.edges[0])


def over_stretches(uplink: Uplink, evaluate: Callable[[Demand], Value]) -> tuple[list[int], list[Value]]:
    """Evaluate a function of the cell for each stretch that has measured slots.

    Returns the edges of those stretches, cut to the measured slots, and the function's value in each.
    """
    stretches = uplink.world.stretches
    end = uplink.warmup + uplink.slots
    edges = np.clip([*(each.first for each in stretches), end], uplink.warmup, end).tolist()
    values = []
    for stretch, (start, stop) in zip(stretches, itertools.pairwise(edges), strict=True):
        if stop > start:
            values.append(evaluate(stretch.demand))
    return sorted(set(edges)), values


def plain_bound(uplink: Uplink) -> Steps:
    edges, bounds = over_stretches(uplink, lower_bound)
    return _steps_of(edges, bounds)


def bounds_of(uplink: Uplink) -> tuple[Bounds, Steps, Steps]:
    """Returns a run's bounds as time averages, the steps of the plain bound, and the steps of the tightest one.

    The late bound is NaN without a feedback delay, and the sampling bound is NaN if every sample is fresh.
    """
    delay = uplink.world.radio.delay
    plain = plain_bound(uplink)
    candidates = [plain]
    notes = []

    late_average = math.nan
    solved_delay = 0
    if delay:
        late, solved_delay = _late_bound(uplink, delay)
        candidates.append(late)
        late_average = late.time_average()
        if solved_delay < delay:
            notes.append(
                f"A delay of {delay} is too large to solve here, so the late bound takes one of {solved_delay}."
            )

    sampling_average = math.nan
    sample_ages = _sample_ages(uplink.world.air.groups)
    if sample_ages.any():
        sampling = _sampling_bound(uplink, sample_ages)
        candidates.append(sampling)
        sampling_average = sampling.time_average()
    if uplink.world.scenario.has_old_samples:
        notes.append("The plain bound assumes that every grant finds a fresh sample.")

    tightest = max(candidates, key=Steps.time_average)
    broken_assumptions = _broken_assumptions(uplink)
    bounds = Bounds(
        bound=plain.time_average(),
        late_bound=late_average,
        late_bound_delay=solved_delay,
        sampling_bound=sampling_average,
        bound_is_proven=not broken_assumptions,
        bound_notes=broken_assumptions + notes,
        tightest_bound=tightest.time_average(),
    )
    return bounds, plain, tightest


def _broken_assumptions(uplink: Uplink) -> list[str]:
    """A note for each feature of the scenario by which a policy could beat the bounds."""
    world = uplink.world
    notes = []
    if world.radio.burst_slots or world.scenario.replay or world.air.groups["fading_slots"].any():
        notes.append("The bounds take each link at its mean. A policy that picks good moments can beat them.")
    if world.radio.replace_every:
        notes.append("The bounds leave out that new sources start at age 1, which can take the age below them.")
    return notes


def _steps_of(edges: list[int], bounds: list[LateBound]) -> Steps:
    return Steps(edges, [each.total_age for each in bounds])


def _sampling_bound(uplink: Uplink, sample_ages: Floats) -> Steps:
    solve = functools.partial(lower_bound, sample_ages=sample_ages, tolerance=_SAMPLING_TOLERANCE)
    edges, bounds = over_stretches(uplink, solve)
    return _steps_of(edges, bounds)


def _late_bound(uplink: Uplink, delay: int) -> tuple[Steps, int]:
    """Returns the late bound, and the shortest delay that was solved in any stretch. That may be less than `delay`."""

    def solve(demand: Demand) -> LateBound:
        demand_bytes = tuple(np.asarray(each, np.float64).tobytes() for each in demand)
        return _cached_late_bound(demand_bytes, delay)

    edges, bounds = over_stretches(uplink, solve)
    return _steps_of(edges, bounds), min(each.delay for each in bounds)


@functools.lru_cache(maxsize=_CACHED_LATE_BOUNDS)
def _cached_late_bound(demand_bytes: tuple[bytes, ...], delay: int) -> LateBound:
    """The late bound of a `Demand` whose arrays are given as bytes, so that they can be the key of a cache.

    Solving it can take seconds, and every run of a comparison needs the same bounds.
    """
    success, weights, sources, capacity, (max_grants,) = (np.frombuffer(each).copy() for each in demand_bytes)
    return lower_bound(Demand(success.reshape(len(weights), -1), weights, sources, capacity, max_grants), delay=delay)


def _sample_ages(groups: Records) -> Floats:
    """The mean age of a source's newest sample in each group, in slots.

    Random samples come with probability 1 / period in each slot, so that age is geometric with mean period − 1. Jitter
    and drift are left out. They could only raise the age, so the bound stays valid.
    """
    periods = groups["sample_period"]
    is_random = groups["sampling"] == RANDOM
    is_periodic = np.isin(groups["sampling"], (POLLED, PERIODIC))
    ages: Floats = np.select([is_random, is_periodic], [periods - 1, periodic_sample_ages(periods)], 0.0)
    return ages
