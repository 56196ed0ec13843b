"""A group's share of time above its limit, over all its sources, with an interval that is fit for rare events.

It is a figure of the results, and shows whether a run has settled. Verdicts are made for each source, and not from it.

Slots above a limit come in spells, and often to several sources at once, so they are no independent trials. Their count
is taken as a weighted sum of Poisson counts, which gives the gamma interval of Fay and Feuer (Statistics in Medicine,
1997). Its variance comes from batches of a run, and from seeds. Its upper end allows for one spell that was not seen,
so a run with none at all still proves no more than its length allows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from emulator.radio.uplink import Uplink
from emulator.statistics.summaries import GroupBatches
from scheduler.jit.kernel import Floats, Ints

_TAIL = 0.025  # on each side of a 95% interval
# A batch lasts at least so many spells, or neighbours would share one and seem to agree.
_SPELLS_A_BATCH = 4


class Count(NamedTuple):
    """In slots of one source."""

    above: float
    variance: float  # of `above`
    slots: float
    spell: float

    def interval(self) -> tuple[float, float]:
        """Of the share of time above the limit."""
        if not self.slots:
            return math.nan, math.nan
        unseen = max(self.spell, self.variance / self.above if self.above else 0)
        low = _gamma_quantile(self.above, self.variance, _TAIL) if self.above else 0.0
        high = _gamma_quantile(self.above + unseen, self.variance + unseen**2, 1 - _TAIL)
        return low / self.slots, min(high / self.slots, 1.0)


def batches_of(uplink: Uplink, trouble_lengths: Floats) -> list[GroupBatches]:
    """For each group with a limit.

    A source that has missed its turn waits about its mean age for the next, or until its link or its sleep lets it.
    """
    now, batches = uplink.world.air, []
    for g, group in enumerate(uplink.world.cell.groups):
        if group.age_limit is not None:
            own = now.groups[g]
            wait = min(own["age_sum"] / max(own["slots"], 1), group.age_limit)
            spell = max(1, wait, trouble_lengths[g])
            batches.append(GroupBatches(g, now.batches[None, :, g].copy(), uplink.slots, float(spell)))
    return batches


def of_all_runs(runs: Sequence[GroupBatches]) -> GroupBatches:
    """One group's batches in several runs of one length, as one record."""
    return runs[0]._replace(batches=np.vstack([run.batches for run in runs]), spell=max(run.spell for run in runs))


def count_of(group: GroupBatches) -> Count:
    parts = group.batches.shape[1]
    merged = int(np.clip(group.slots // (_SPELLS_A_BATCH * group.spell), 1, parts))
    starts = np.arange(merged) * parts // merged
    above, slots = (np.add.reduceat(group.batches[key], starts, axis=1) for key in ("slots_above_own_limit", "slots"))
    variance = _variance(above.ravel(), slots.ravel())
    if len(above) > 1:
        # Some luck lasts a whole run, such as the phases of periodic sensors.
        variance = max(variance, _variance(above.sum(axis=1), slots.sum(axis=1)))
    return Count(float(above.sum()), variance, float(slots.sum()), group.spell)


def _variance(above: Ints, slots: Ints) -> float:
    """Of the sum of `above`, widened as Student's t widens an interval. A lone batch may be one single spell."""
    parts, total = np.count_nonzero(slots), float(above.sum())
    if parts < 2:
        return total**2
    residuals = above - slots * (total / slots.sum())
    widening = special.stdtrit(parts - 1, 1 - _TAIL) / special.ndtri(1 - _TAIL)
    # At most it is one spell, and at least each slot stands alone.
    return float(np.clip(residuals @ residuals * parts / (parts - 1) * widening**2, total, total**2))


def _gamma_quantile(mean: float, variance: float, share: float) -> float:
    return float(special.gammaincinv(mean**2 / variance, share)) * variance / mean
