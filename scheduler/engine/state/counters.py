"""The arrays that hold a cell's counters."""

from typing import Annotated, NamedTuple

from numpy import float64, int64

from scheduler.engine.state.declaring import TYPES, Array, record
from scheduler.jit.kernel import Floats, Records

CELL_COUNTERS = record(
    **dict.fromkeys(("slots", "membership_changes", "probes", "substituted_slots", "late_slots"), int64),
    **dict.fromkeys(("empty_grants", "measurements", "stray_outcomes", "expired_outcomes", "stray_removals"), int64),
    summed_age=float64,
    summed_sampling_age=float64,  # the part of that which no delivery could have removed
    summed_slots=int64,  # behind those two sums
)
TYPE_COUNTERS = record(**dict.fromkeys(("grants", "idle", "ack", "nack", "not_sent", "expired"), int64))

# The first groups each have a histogram of their ages, and the others share one.
AGE_GROUPS = 32
AGE_EDGES = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 1000, 2000, 5000, 10_000)


class Counters(NamedTuple):
    """What only ever rises."""

    cell: Annotated[Records, Array(CELL_COUNTERS)]
    types: Annotated[Records, Array(TYPE_COUNTERS, (TYPES,))]
    # The ages up to each edge, the rest, and their sum.
    age_counts: Annotated[Floats, Array(float64, ("age_groups", len(AGE_EDGES) + 2))]
