"""A group's share of time above its age limit, over all its sources, with an interval that is valid for rare events.

The share is a figure of the results, and shows whether a run has settled. It does not decide verdicts, which are made
for each source.

Slots above a limit come in runs, called *violations*, and often to several sources at once. So they are not independent
trials. Their count is taken as a weighted sum of Poisson counts, which gives the gamma interval of Fay and Feuer
(Statistics in Medicine, 1997). Its variance is estimated from equal parts of a run, called *batches*, and from seeds.
Its upper end allows for one violation that was not seen, so a run with none proves no more than its length allows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from emulator.radio.uplink import Uplink
from scheduler.jit.kernel import Floats, Ints, Records

# The probability on each side of a 95% interval.
_TAIL_PROBABILITY = 0.025
# Batches are merged until each is this many typical violations long. Shorter neighbours would often share a violation,
# and the variance would come out too low.
_MIN_VIOLATIONS_PER_BATCH = 4


class GroupBatches(NamedTuple):
    """One group's slots above its limit, counted for each batch of one or more runs."""

    group: int  # the group's position in the cell
    batches: Records  # (runs, batches) of `state.BATCH`
    slots: int  # the slots that the batches of one run cover
    violation_slots: float  # how long a violation is likely to last


class Count(NamedTuple):
    """A group's time above its limit. Slots are summed over its sources."""

    slots_above: float
    variance: float  # the estimated variance of `slots_above`
    slots: float
    violation_slots: float  # how long a violation is likely to last

    def interval(self) -> tuple[float, float]:
        """The lower and upper end of the 95% gamma interval of the share of time above the limit."""
        if not self.slots:
            return math.nan, math.nan
        low = 0.0
        unseen_slots = self.violation_slots
        if self.slots_above:
            low = _gamma_quantile(self.slots_above, self.variance, _TAIL_PROBABILITY)
            # Variance over mean is the typical length of the violations that were seen.
            unseen_slots = max(unseen_slots, self.variance / self.slots_above)
        high = _gamma_quantile(self.slots_above + unseen_slots, self.variance + unseen_slots**2, 1 - _TAIL_PROBABILITY)
        return low / self.slots, min(high / self.slots, 1.0)


def batches_of(uplink: Uplink, outage_slots: Floats) -> list[GroupBatches]:
    """The batches of each group that has a limit. `outage_slots` is how long a group's bursts, fades or sleeps last.

    The length of a violation is a heuristic. A source that has missed a delivery waits about its mean age for the next
    one, or until its outage ends.
    """
    air = uplink.world.air
    batches = []
    for position, group in enumerate(uplink.world.cell.groups):
        if group.age_limit is None:
            continue
        counters = air.groups[position]
        mean_age = counters["age_sum"] / max(counters["slots"], 1)
        wait_slots = min(mean_age, group.age_limit)
        violation_slots = float(max(1, wait_slots, outage_slots[position]))
        batches.append(GroupBatches(position, air.batches[None, :, position].copy(), uplink.slots, violation_slots))
    return batches


def stacked(runs: Sequence[GroupBatches]) -> GroupBatches:
    """One group's batches from several runs of the same length, as one record with a row for each run."""
    return runs[0]._replace(
        batches=np.vstack([run.batches for run in runs]),
        violation_slots=max(run.violation_slots for run in runs),
    )


def count_of(group: GroupBatches) -> Count:
    """Sum a group's slots above its limit, and estimate the variance of that sum from its batches and its runs."""
    run_count, batch_count = group.batches.shape
    min_batch_slots = _MIN_VIOLATIONS_PER_BATCH * group.violation_slots
    merged_count = int(np.clip(group.slots // min_batch_slots, 1, batch_count))
    merged_starts = np.arange(merged_count) * batch_count // merged_count
    slots_above = np.add.reduceat(group.batches["slots_above_own_limit"], merged_starts, axis=1)
    slots = np.add.reduceat(group.batches["slots"], merged_starts, axis=1)
    variance = _variance_of_sum(slots_above.ravel(), slots.ravel())
    if run_count > 1:
        # Some draws last a whole run, such as the phases of periodic sensors. Their effect shows only between runs.
        variance = max(variance, _variance_of_sum(slots_above.sum(axis=1), slots.sum(axis=1)))
    return Count(float(slots_above.sum()), variance, float(slots.sum()), group.violation_slots)


def _variance_of_sum(slots_above: Ints, slots: Ints) -> float:
    """The variance of the sum of `slots_above`, from its spread between batches that have `slots` slots each.

    It is inflated by (t / z)², so that the interval is as wide as Student's t would make it with so few batches.
    """
    batch_count = np.count_nonzero(slots)
    total = float(slots_above.sum())
    # The variance is least if the slots are independent, as in a Poisson count, and greatest if they are one violation.
    min_variance = total
    max_variance = total**2
    if batch_count < 2:
        return max_variance
    residuals = slots_above - slots * (total / slots.sum())
    variance = residuals @ residuals * batch_count / (batch_count - 1)
    t_over_z = special.stdtrit(batch_count - 1, 1 - _TAIL_PROBABILITY) / special.ndtri(1 - _TAIL_PROBABILITY)
    return float(np.clip(variance * t_over_z**2, min_variance, max_variance))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    """A quantile of the gamma distribution with that mean and variance."""
    return float(special.gammaincinv(mean**2 / variance, probability)) * variance / mean
