"""The two ways from scores to grants that are not a matching: the relaxed and the rounded policy of Zou et al.

The module also has the stateless pseudo-random numbers that these and other kernels use, so that a run can be repeated.
`scores` is (sources, types) throughout, and `chosen` (sources,) holds each source's channel type or UNMATCHED.
"""

import numpy as np

from scheduler.jit.kernel import Floats, Ints, inlined, stage
from scheduler.solver.matching import UNMATCHED


@inlined
def scramble(number: int) -> int:
    """A pseudo-random number in [0, 2^62) that depends on `number` alone (the SplitMix64 finalizer)."""
    # Unlike the operator, np.multiply overflows without a warning when a test runs this as plain Python.
    mixed = np.multiply(np.uint64(number), np.uint64(0x9E3779B97F4A7C15))
    mixed = np.multiply(mixed ^ (mixed >> np.uint64(30)), np.uint64(0xBF58476D1CE4E5B9))
    mixed = np.multiply(mixed ^ (mixed >> np.uint64(27)), np.uint64(0x94D049BB133111EB))
    return np.int64((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(2))  # type: ignore[return-value]


@inlined
def uniform(number: int) -> float:
    """A pseudo-random number in [0, 1) that depends on `number` alone."""
    return scramble(number) / 2.0**62


@stage
def relax(scores: Floats, costs: Floats, capacity: Ints, chosen: Ints, demand: Floats) -> None:
    """The relaxed policy: each source takes the type whose score exceeds its dual cost most, however many others do.

    A source stays idle if no type with capacity scores above its cost. This fills `chosen`, and fills `demand` (types,)
    with the number of sources that took each type.
    """
    for channel_type in range(len(costs)):
        demand[channel_type] = 0.0
    for row in range(len(scores)):
        chosen[row] = UNMATCHED
        best_gain = 0.0
        for channel_type, cost in enumerate(costs):
            gain = scores[row, channel_type] - cost
            if capacity[channel_type] > 0 and gain > best_gain:
                chosen[row] = channel_type
                best_gain = gain
        if chosen[row] != UNMATCHED:
            demand[chosen[row]] += 1.0


@stage
def round_to_capacity(scores: Floats, ages: Floats, capacity: Ints, seed: int, chosen: Ints, demand: Floats) -> None:
    """The rounded policy (Zou et al., section 5.2): change the `chosen` of `relax` so that it fits the capacity.

    A type with more `demand` than capacity keeps a random subset of its sources. A type with less adds the oldest idle
    sources, by `ages` (sources,). `seed` ≥ 0 decides the random subsets and the ties.
    """
    rows, types = scores.shape
    for channel_type in range(types):
        _keep_random_subset(channel_type, int(demand[channel_type]), capacity[channel_type], seed, chosen[:rows])
    for step in range(types):
        channel_type = (seed + step) % types
        _add_oldest(channel_type, capacity[channel_type] - int(demand[channel_type]), scores, ages, seed, chosen)


@inlined
def _keep_random_subset(channel_type: int, asking: int, room: int, seed: int, chosen: Ints) -> None:
    """Of the `asking` sources that chose the type, keep at most `room` and make the others idle.

    This is selection sampling (Knuth's algorithm S), under which every subset of the right size is equally likely.
    """
    for row in range(len(chosen)):
        if chosen[row] == channel_type:
            if scramble(seed + row) % asking < room:
                room -= 1
            else:
                chosen[row] = UNMATCHED
            asking -= 1


@inlined
def _add_oldest(channel_type: int, room: int, scores: Floats, ages: Floats, seed: int, chosen: Ints) -> None:
    """Give the type to up to `room` idle sources that score above 0 on it, the oldest first."""
    rows = len(scores)
    while room > 0:
        oldest = 0.0
        for row in range(rows):
            if chosen[row] == UNMATCHED and scores[row, channel_type] > 0.0:
                oldest = max(oldest, ages[row])
        if oldest == 0.0:
            return
        # The scan starts at a row that depends on the seed, so that ties favour no source.
        for step in range(rows):
            row = (seed + step) % rows
            if room > 0 and chosen[row] == UNMATCHED and scores[row, channel_type] > 0.0 and ages[row] == oldest:
                chosen[row] = channel_type
                room -= 1
