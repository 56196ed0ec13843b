"""A histogram of round-trip times with logarithmic bins, so that its size does not grow with the run."""

import math

import numpy as np

from emulator.statistics.summaries import RoundTrips

# The lower edge of the first bin, which is far below any round trip.
_MIN_SECONDS = 1e-7
# The ratio between the edges of a bin. The middle of a bin is then within 0.25% of every time in it.
_BIN_RATIO = 1.005
# This many bins reach to about 11 days.
_BIN_COUNT = 6000


class Latencies:
    """Counts durations, and gives their percentiles."""

    def __init__(self) -> None:
        self.counts = [0] * _BIN_COUNT

    def add(self, seconds: float) -> None:
        bin_index = int(math.log(max(seconds, _MIN_SECONDS) / _MIN_SECONDS, _BIN_RATIO))
        self.counts[min(bin_index, _BIN_COUNT - 1)] += 1

    def merge(self, other: "Latencies") -> None:
        """Add the counts of another histogram to this one."""
        self.counts = [ours + theirs for ours, theirs in zip(self.counts, other.counts, strict=True)]

    def microseconds(self) -> RoundTrips:
        """The percentiles in microseconds, each as the middle of its bin. They are NaN if nothing was counted."""
        cumulative = np.cumsum(self.counts)

        def percentile(share: float) -> float:
            if not cumulative[-1]:
                return math.nan
            bin_index = int(cumulative.searchsorted(share * cumulative[-1]))
            return round(1e6 * _MIN_SECONDS * math.pow(_BIN_RATIO, bin_index + 0.5), 1)

        return RoundTrips(percentile(0.5), percentile(0.9), percentile(0.99), percentile(0.999))
