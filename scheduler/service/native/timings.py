"""Histograms of how long a cell's decisions and refreshes take, with the buckets that the metrics show.

A *decision* makes one slot's grants for a cell (a base station). Decisions use the sources' precomputed scores, which a
*refresh* recomputes at the end of each *epoch*, usually some tens of slots.
"""

import bisect
from typing import NamedTuple

# The buckets' upper bounds in seconds. There are six to a decade from 10 µs to 10 ms, where a decision's time usually
# lies, and two to a decade from there on. One more bucket takes all longer times.
_FINE_BOUNDS = tuple(step / 10**power for power in (5, 4, 3) for step in (1, 1.5, 2, 3, 5, 7.5))
TIME_BOUNDS = (*_FINE_BOUNDS, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


class Timings(NamedTuple):
    """A histogram of durations. It is immutable, so another thread can read it while a new one is being made."""

    counts: tuple[int, ...] = (0,) * (len(TIME_BOUNDS) + 1)  # for each bucket, not cumulative
    total: float = 0.0  # the sum of the durations, in seconds

    def plus(self, seconds: float) -> "Timings":
        """A copy of the histogram that also counts this duration.

        Each refresh's duration is added in this way, for the metrics.
        """
        counts = list(self.counts)
        counts[bisect.bisect_left(TIME_BOUNDS, seconds)] += 1
        return Timings(tuple(counts), self.total + seconds)
