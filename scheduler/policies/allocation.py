"""The two ways from scores to grants that are not a matching: the paper's relaxed and rounded policies."""

import numpy as np

from scheduler.jit.kernel import Floats, Ints, inlined, stage
from scheduler.solver.matching import UNMATCHED


@inlined
def scramble(number: int) -> int:
    """A pseudo-random number in [0, 2^62) that depends on `number` alone (the SplitMix64 finalizer)."""
    # As functions these wrap around in silence, also where a test runs them as plain Python.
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
    """Let each source take the type that gains it most over its cost, however many others do."""
    for m in range(len(costs)):
        demand[m] = 0.0
    for row in range(len(scores)):
        chosen[row], best = UNMATCHED, 0.0
        for m, cost in enumerate(costs):
            if capacity[m] > 0 and scores[row, m] - cost > best:
                chosen[row], best = m, scores[row, m] - cost
        if chosen[row] != UNMATCHED:
            demand[chosen[row]] += 1.0


@stage
def round_to_capacity(scores: Floats, stakes: Floats, capacity: Ints, turn: int, chosen: Ints, demand: Floats) -> None:
    """Section 5.2: an oversubscribed type keeps a random subset, and an undersubscribed one adds the oldest sources."""
    rows, types = scores.shape
    for m in range(types):
        asking, room = int(demand[m]), capacity[m]
        for row in range(rows):
            if chosen[row] == m:
                # Selection sampling: every subset of the right size is equally likely.
                if scramble(turn + row) % asking < room:
                    room -= 1
                else:
                    chosen[row] = UNMATCHED
                asking -= 1
    for step in range(types):
        m = (turn + step) % types
        room = capacity[m] - int(demand[m])
        while room > 0:
            oldest = 0.0
            for row in range(rows):
                if chosen[row] == UNMATCHED and scores[row, m] > 0.0:
                    oldest = max(oldest, stakes[row])
            if oldest == 0.0:
                break
            for place in range(rows):
                row = (turn + place) % rows
                if room > 0 and chosen[row] == UNMATCHED and scores[row, m] > 0.0 and stakes[row] == oldest:
                    chosen[row] = m
                    room -= 1
