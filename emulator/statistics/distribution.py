"""The histogram of the sources' ages, and its percentiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scheduler.jit.kernel import Ints


class Distribution(NamedTuple):
    """How many slots the sources of each group spent at each age."""

    ages: Ints  # (bins,) the least age of each bin
    counts: Ints  # (bins, groups) the slots, summed over a group's sources

    def counts_of(self, group: int | None) -> Ints:
        """The (bins,) counts of the group at that position, or of all groups together for None."""
        counts: Ints = self.counts.sum(axis=1) if group is None else self.counts[:, group]
        return counts

    def percentile(self, share: float, group: int | None = None) -> float:
        """The least age that is not exceeded in `share` of the time, in one group or in all."""
        cumulative = self.counts_of(group).cumsum()
        age: float = self.ages[cumulative.searchsorted(share * cumulative[-1])].item()
        return age


def pooled(distributions: Sequence[Distribution]) -> Distribution:
    """The sum of the distributions of runs of one scenario. Their bins are the same, but some runs fill fewer."""
    longest = max(distributions, key=lambda each: len(each.ages))
    counts = np.zeros_like(longest.counts)
    for each in distributions:
        counts[: len(each.ages)] += each.counts
    return Distribution(longest.ages, counts)
