"""The arrays that hold a cell's counters. Metrics and `status` read them, and no grant depends on what they count.

The one exception is `slots`, which also seeds each slot's pseudo-random choices.

A *group* is sources that share their settings and link. A source is labelled *dead* after an improbably long run of
failed transmissions.
"""

from typing import Annotated, NamedTuple

from numpy import float64, int64

from scheduler.engine.state.declaring import TYPES, Array, record
from scheduler.jit.kernel import Floats, Records

CELL_COUNTERS = record(
    slots=int64,  # Slots that were decided.
    membership_changes=int64,  # Joins, leaves and moves between groups.
    probes=int64,  # Grants to dead sources.
    substituted_slots=int64,  # Slots in which the gateway did not use the assignment.
    late_slots=int64,  # Substituted slots whose assignment did not reach the gateway in time.
    empty_grants=int64,  # Grants that found no new sample.
    measurements=int64,  # Channel measurements, each of one source on one channel type.
    stray_outcomes=int64,  # Outcomes that matched no grant in flight.
    expired_outcomes=int64,  # Outcomes that came after their grant's expiry.
    stray_removals=int64,  # Leaves of sources that were not in the cell.
    summed_age=float64,  # The total weighted age of the living sources, in slots, summed over `summed_slots`.
    summed_sampling_age=float64,  # The part of `summed_age` that no delivery could have removed.
    summed_slots=int64,  # The number of slots in those two sums. It is less than `slots` if the sums have restarted.
)
# The counters of one channel type.
TYPE_COUNTERS = record(
    grants=int64,  # Grants that were put in flight. Each ends in one of the last four counters.
    idle=int64,  # Usable instances that got no grant, summed over the slots.
    ack=int64,  # Grants that delivered.
    nack=int64,  # Grants whose transmission failed.
    not_sent=int64,  # Grants on which nothing was sent, or that the gateway withdrew.
    expired=int64,  # Grants that were given up without an outcome.
)

# This many groups each have a histogram of their ages. All later groups share one more.
AGE_GROUPS = 32
# The upper edges of a histogram's buckets, in slots.
AGE_EDGES = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 1000, 2000, 5000, 10_000)


class Counters(NamedTuple):
    """Totals since the cell started."""

    cell: Annotated[Records, Array(CELL_COUNTERS)]
    types: Annotated[Records, Array(TYPE_COUNTERS, (TYPES,))]
    # A row is a histogram of ages: a count for each edge, the count above the last edge, and the sum of the ages.
    age_counts: Annotated[Floats, Array(float64, ("age_groups", len(AGE_EDGES) + 2))]
