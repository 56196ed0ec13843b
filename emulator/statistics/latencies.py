"""A histogram of durations whose size does not grow with the run."""

import math

import numpy as np

from emulator.statistics.summaries import RoundTrips

_LEAST, _STEP, _BINS = 1e-7, 1.005, 6000


class Latencies:
    def __init__(self) -> None:
        self.counts = [0] * _BINS

    def add(self, seconds: float) -> None:
        self.counts[min(int(math.log(max(seconds, _LEAST) / _LEAST, _STEP)), _BINS - 1)] += 1

    def merge(self, other: "Latencies") -> None:
        self.counts = [ours + theirs for ours, theirs in zip(self.counts, other.counts, strict=True)]

    def microseconds(self) -> RoundTrips:
        """Percentiles, to within 0.25%."""
        reached = np.cumsum(self.counts)
        places = reached.searchsorted(np.array([0.5, 0.9, 0.99, 0.999]) * reached[-1]).tolist()
        return RoundTrips(
            *(round(1e6 * _LEAST * _STEP ** (each + 0.5), 1) if reached[-1] else math.nan for each in places)
        )
