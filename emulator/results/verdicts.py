"""Whether a group's age limit holds: the share of time above it, with an interval that is fit for rare events.

Slots above a limit come in spells, and often to several sources at once, so they are no independent trials. Their count
is taken as a weighted sum of Poisson counts, which gives the gamma interval of Fay and Feuer (Statistics in Medicine,
1997). Its variance comes from batches of a run, and from seeds. Its upper end allows for one spell that was not seen,
so a run with none at all still proves no more than its length allows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np
from scipy import special

from emulator.radio.uplink import Uplink
from emulator.results.summaries import Distribution, LimitVerdict, Tally, Verdict, percentiles, ratio
from scheduler.cell import Cell, Group
from scheduler.solver.kernel import Ints

_TAIL = 0.025  # on each side of a 95% interval
# A batch lasts at least so many spells, or neighbours would share one and seem to agree.
_SPELLS_A_BATCH = 4
# A share that needs a run of over 2^10 times the length is, for all practical ends, at its limit.
_MOST_DOUBLINGS = 10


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

    def verdict(self, allowed: float) -> Verdict:
        if not self.slots:
            return "no_sources"
        low, high = self.interval()
        if high <= allowed:
            return "holds"
        return "fails" if low > allowed else "too_short"

    def times(self, factor: float) -> "Count":
        """What a run so many times as long would count, if it went on alike."""
        return Count(factor * self.above, factor * self.variance, factor * self.slots, self.spell)


def tallies_of(uplink: Uplink) -> list[Tally]:
    """For each group with a limit.

    A source that has missed its turn waits about its mean age for the next, or until its link or its sleep lets it.
    """
    now, tallies = uplink.world.air, []
    for g, group in enumerate(uplink.world.cell.groups):
        if group.age_limit is not None:
            own = now.groups[g]
            wait = min(own["age_sum"] / max(own["slots"], 1), group.age_limit)
            spell = max(1, wait, uplink.world.radio.burst_slots or 0, own["fading_slots"], own["sleep_period"])
            tallies.append(Tally(g, now.batches[None, :, g].copy(), uplink.slots, float(spell)))
    return tallies


def count_of(tally: Tally) -> Count:
    parts = tally.batches.shape[1]
    merged = int(np.clip(tally.slots // (_SPELLS_A_BATCH * tally.spell), 1, parts))
    starts = np.arange(merged) * parts // merged
    above, slots = (np.add.reduceat(tally.batches[key], starts, axis=1) for key in ("slots_above_own_limit", "slots"))
    variance = _variance(above.ravel(), slots.ravel())
    if len(above) > 1:
        # Some luck lasts a whole run, such as the phases of periodic sensors.
        variance = max(variance, _variance(above.sum(axis=1), slots.sum(axis=1)))
    return Count(float(above.sum()), variance, float(slots.sum()), tally.spell)


def judged(cell: Cell, tallies: Sequence[Tally], ages: Distribution) -> list[LimitVerdict]:
    return [_judged(cell.groups[each.group], each, ages) for each in tallies]


def worst(limits: Sequence[LimitVerdict]) -> Verdict | None:
    return max((each.verdict for each in limits), key=get_args(Verdict).index, default=None)


def _judged(group: Group, tally: Tally, ages: Distribution) -> LimitVerdict:
    assert group.age_limit is not None
    count = count_of(tally)
    verdict, (low, high) = count.verdict(group.limit_share), count.interval()
    return LimitVerdict(
        name=group.name,
        age_limit=group.age_limit,
        limit_share=group.limit_share,
        share=ratio(count.above, count.slots),
        share_low=low,
        share_high=high,
        p999_age=percentiles(ages.ages, ages.counts[:, tally.group], 0.999)[0],
        verdict=verdict,
        slots_needed=_slots_needed(count, group.limit_share, tally.slots) if verdict == "too_short" else None,
    )


def _slots_needed(count: Count, allowed: float, slots: int) -> int | None:
    """Twice the length that would just tell, since that one tells only every other time."""
    # With no slot above the limit, any length can be foreseen.
    for doublings in range(_MOST_DOUBLINGS if count.above else 64):
        factor = 2 ** (doublings + 1)
        if count.times(factor).verdict(allowed) != "too_short":
            return int(float(f"{2 * factor * slots:.2g}"))
    return None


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
