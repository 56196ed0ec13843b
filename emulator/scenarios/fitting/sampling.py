"""Estimates one source's traffic model from what its grants found in a recording. The rules are heuristics.

An *observation* is a grant that shows whether the source had a sample: it ended in an ACK or in NOT_SENT. A sample's
*generation time* is its grant's time minus its sample age, and a *gap* lies between the generation times of two new
samples that were delivered one after the other. A source is periodic if its gaps are multiples of one period. Times are
in slots, and `grants` are GRANT records of `scheduler/recording/analysis/block.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, NOT_SENT, UNREPORTED, Records

# So many of the latest gaps are kept, which is enough to tell a period from chance.
_KEPT_GAPS = 200
# With fewer gaps, no model is estimated.
_FEWEST_GAPS = 4
# Empty grants, and samples that waited in a queue, are taken as accidents up to this share. It is a tuned value.
_NEGLIGIBLE_SHARE = 0.02
# A source that queues is given this depth, because the true depth would show only when the queue overflows.
_ASSUMED_QUEUE = 8

# A source may be granted less often than it samples, so even its shortest gaps may span up to so many periods.
_MAX_PERIODS_PER_GAP = 8
# This share of the gaps must be close to a multiple of the period. The rest may be outliers.
_REGULAR_SHARE = 0.9
# The period must be so many times their error. By chance alone, the errors would spread over half a period.
_MIN_PERIOD_OVER_ERROR = 6
# Gaps are whole slots, which hides errors below so many slots.
_MIN_VISIBLE_ERROR = 0.5
# Rounding to whole slots explains an error of so many slots in a gap.
_ROUNDING_ERROR = 1
# Only a greater error, in slots, is taken as jitter.
_MIN_JITTER_ERROR = 1.5


class Sampling(NamedTuple):
    """A traffic model in the terms of the emulator's `Devices`. The default is a source that samples when granted."""

    kind: str = "polled"
    period: float = 1.0
    jitter: float = 0.0
    queue: int = 1
    latency: int = 0  # the least age of a sample when it was sent


class SamplingEstimator:
    """Takes one source's grants, block by block. Counting begins after its first delivery."""

    def __init__(self) -> None:
        self.observations = 0
        self.empty_grants = 0  # observations that ended in NOT_SENT
        self.new_samples = 0  # deliveries of a fresher sample than any before
        self.acks_with_age = 0  # deliveries whose sample age was reported
        self._repeats = 0  # deliveries that brought nothing fresher
        self._queued_samples = 0  # new samples that were ready already at the delivery before theirs
        self._exposure = 0.0  # the slots of which it is known whether a sample was generated in them
        self._gaps = np.empty(0, np.int64)
        self._least_sample_age = 0
        self._greatest_sample_age = 0
        self._first_delivery: int | None = None
        self._last_observation = 0
        self._last_delivery = 0
        self._last_generation_time = 0

    def add(self, grants: Records, only_acks: bool) -> None:
        """Take in the source's grants of the next block, by time. `only_acks` says that no NACK has been reported."""
        if self._first_delivery is None:
            acks = grants[grants["outcome"] == ACK]
            if not len(acks):
                return
            self._start_at(acks[0])
            grants = grants[grants["time"] > self._first_delivery]
        observations = grants[(grants["outcome"] == ACK) | (grants["outcome"] == NOT_SENT)]
        acks = observations[observations["outcome"] == ACK]
        sample_ages = np.maximum(acks["sample_age"], 0)
        self._least_sample_age = int(sample_ages.min(initial=self._least_sample_age))
        self._greatest_sample_age = int(sample_ages.max(initial=self._greatest_sample_age))

        # These two begin with the last value of the earlier blocks.
        generation_times = np.append(self._last_generation_time, acks["time"] - sample_ages)
        delivery_times = np.append(self._last_delivery, acks["time"])
        # The rest go by ACK.
        gaps = np.diff(np.maximum.accumulate(generation_times))
        is_new = gaps > 0
        ready_times = generation_times[1:] + self._least_sample_age
        was_queued = is_new & (ready_times <= delivery_times[:-1])

        unreported_times = grants["time"][(grants["outcome"] == UNREPORTED) & only_acks]
        self._exposure += self._exposure_of(observations, is_new, ready_times[is_new], unreported_times)
        self.observations += len(observations)
        self.empty_grants += len(observations) - len(acks)
        self.new_samples += int(is_new.sum())
        self.acks_with_age += int((acks["sample_age"] >= 0).sum())
        self._repeats += int((~is_new).sum())
        self._queued_samples += int(was_queued.sum())
        self._gaps = np.append(self._gaps, gaps[is_new])[-_KEPT_GAPS:]
        if len(observations):
            self._last_observation = int(observations["time"][-1])
        self._last_delivery = int(delivery_times[-1])
        self._last_generation_time = int(generation_times.max())

    def _start_at(self, first_ack: np.void) -> None:
        time = int(first_ack["time"])
        self._least_sample_age = max(int(first_ack["sample_age"]), 0)
        self._first_delivery = time
        self._last_observation = time
        self._last_delivery = time
        self._last_generation_time = time - self._least_sample_age

    def _exposure_of(
        self,
        observations: Records,
        is_new: NDArray[np.bool_],
        ready_times: NDArray[np.int64],
        unreported_times: NDArray[np.int64],
    ) -> float:
        """The slots of which these observations show whether a sample was generated in them.

        An observation without a new sample covers all slots since the one before. One that finds a new sample covers
        only the slots since that became ready, because it may have replaced earlier samples. So exposure over new
        samples estimates the mean period of a random source.

        `is_new` goes by ACK, and `ready_times` are those of the new samples. `unreported_times` are those of the grants
        without an outcome, if only ACKs are reported. Such a grant is taken to have found nothing.
        """
        times = np.append(self._last_observation, observations["time"])
        covered = np.diff(times)
        finders = np.flatnonzero(observations["outcome"] == ACK)[is_new]
        slots_since_ready = observations["time"][finders] - ready_times + 1
        empty_times = np.append(0, unreported_times)
        last_empty_times = empty_times[np.maximum(empty_times.searchsorted(ready_times) - 1, 0)]
        slots_known_empty = np.maximum(last_empty_times - times[finders], 0)
        covered[finders] = np.minimum(covered[finders], slots_known_empty + slots_since_ready)
        return float(covered.sum())

    @property
    def is_always_fresh(self) -> bool:
        """Whether all samples were new and equally old when sent, as if each were taken when it was asked for."""
        return self.acks_with_age > 0 and self._greatest_sample_age == self._least_sample_age and not self._repeats

    def estimate(self, declared_period: float | None) -> Sampling | None:
        """The traffic model, or None if too little was seen. `declared_period` is the group's `sample_period`."""
        if len(self._gaps) < _FEWEST_GAPS or self._first_delivery is None:
            return None
        has_empty_grants = self.empty_grants > _NEGLIGIBLE_SHARE * self.observations
        if not self.acks_with_age:
            # Without sample ages, the gaps show only when the source was granted.
            if declared_period:
                return Sampling("periodic", declared_period)
            if not has_empty_grants:
                return Sampling()
            return Sampling("random", (self._last_delivery - self._first_delivery) / self.new_samples)

        latency = self._least_sample_age
        regularity = _period_and_jitter(self._gaps)
        # A source that samples when granted has regular gaps too, if it is granted regularly.
        is_periodic = regularity and (has_empty_grants or declared_period)
        if self.is_always_fresh and not is_periodic:
            return Sampling(latency=latency)
        queue = _ASSUMED_QUEUE if self._queued_samples > _NEGLIGIBLE_SHARE * self.new_samples else 1
        if regularity:
            # Without a new sample, a polled source repeats its last one, and a periodic source sends nothing.
            kind = "polled" if self._repeats > self.empty_grants else "periodic"
            return Sampling(kind, *regularity, queue, latency)
        # A queue delivers every sample, so its gaps are the true ones.
        period = float(self._gaps.mean()) if queue > 1 else self._exposure / self.new_samples
        return Sampling("random", max(period, 1.0), 0.0, queue, latency)


def _period_and_jitter(gaps: NDArray[np.int64]) -> tuple[float, float] | None:
    """The longest period of which nearly all gaps are multiples, and the jitter about it; None if there is no period.

    Unless the gaps have a common divisor, it tries whether the shortest gaps span one period, then two, and so on.
    """
    divisor = int(np.gcd.reduce(gaps))
    if divisor > 1:
        return float(divisor), 0.0
    shortest = np.quantile(gaps, 1 - _REGULAR_SHARE)
    for periods_per_gap in range(1, _MAX_PERIODS_PER_GAP + 1):
        # A first guess comes from the gaps within half a period of the shortest, and all gaps then refine it.
        short_gaps = gaps[gaps <= (1 + 0.5 / periods_per_gap) * shortest]
        guess = float(np.median(short_gaps)) / periods_per_gap
        multiples = np.maximum(np.round(gaps / guess), 1)
        period = float(gaps.sum() / multiples.sum())
        error = float(np.quantile(np.abs(gaps - multiples * period), _REGULAR_SHARE))
        if max(error, _MIN_VISIBLE_ERROR) < period / _MIN_PERIOD_OVER_ERROR:
            jitter = error - _ROUNDING_ERROR if error > _MIN_JITTER_ERROR else 0.0
            return period, jitter
    return None
