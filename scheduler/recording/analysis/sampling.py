"""How a source samples, from what its grants found."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, NOT_SENT, Records

_GAPS = 200  # the latest are kept, which is enough to tell a period from chance
_FEWEST_GAPS = 4
_MOST_SKIPPED = 8  # samples between the two closest deliveries
_MOSTLY = 0.9
_NOTABLE = 0.02  # a share of the grants or deliveries
_DEEP_QUEUE = 8  # the depth shows only when a queue overflows


class Sampling(NamedTuple):
    """In the emulator's words."""

    kind: str = "polled"
    period: float = 1.0
    jitter: float = 0.0
    queue: int = 1
    latency: int = 0  # the least age of a sample when it was sent


class Looks:
    """One source's grants that were not failures."""

    def __init__(self) -> None:
        self.count = self.empty = self.news = self.stamped = self.repeats = self.waited = 0
        self._watched, self._gaps = 0.0, np.empty(0, np.int64)
        self._latency = self._oldest = self._first = 0
        self._last: tuple[int, int, int] | None = None  # the time of the last look and delivery, and its sample's

    def add(self, grants: Records, only_acks: bool) -> None:
        """By time."""
        every, silent = grants, np.append(0, grants["time"][(grants["outcome"] == 0) & only_acks])
        grants = grants[(grants["outcome"] == ACK) | (grants["outcome"] == NOT_SENT)]
        acks = grants[grants["outcome"] == ACK]
        if self._last is None:
            if not len(acks):
                return
            self._first, self._latency = int(acks["time"][0]), max(int(acks["sample_age"][0]), 0)
            self._last = self._first, self._first, self._first - self._latency
            return self.add(every[every["time"] > self._first], only_acks)
        looked, sent, born = self._last
        times, ages = np.append(looked, grants["time"]), np.maximum(acks["sample_age"], 0)
        births, sendings = np.append(born, acks["time"] - ages), np.append(sent, acks["time"])
        gaps = np.diff(np.maximum.accumulate(births))
        self._latency = min(self._latency, int(ages.min(initial=self._latency)))
        self._oldest = max(self._oldest, int(ages.max(initial=0)))
        # A look that finds a sample of age a shows only that there was none in the a slots since.
        seen = np.diff(times)
        found = np.flatnonzero(grants["outcome"] == ACK)[gaps > 0]
        # Where only ACKs are reported, the silent grants before that sample were looks too.
        last_silent = silent[np.maximum(silent.searchsorted(births[1:][gaps > 0] + self._latency) - 1, 0)]
        before = np.maximum(last_silent - times[found], 0)
        seen[found] = np.minimum(seen[found], before + ages[gaps > 0] - self._latency + 1)
        self._watched += float(seen.sum())
        self.count, self.empty = self.count + len(grants), self.empty + len(grants) - len(acks)
        self.news, self.repeats = self.news + int((gaps > 0).sum()), self.repeats + int((gaps == 0).sum())
        self.stamped += int((acks["sample_age"] >= 0).sum())
        self.waited += int(((births[1:] + self._latency <= sendings[:-1]) & (gaps > 0)).sum())
        self._gaps = np.append(self._gaps, gaps[gaps > 0])[-_GAPS:]
        self._last = int(times[-1]), int(sendings[-1]), int(births.max())

    @property
    def is_fresh(self) -> bool:
        """Whether each sample was made when it was asked for."""
        return self.stamped > 0 and self._oldest == self._latency and not self.repeats

    def sampling(self, declared: float | None) -> Sampling | None:
        """None if too little was seen."""
        if len(self._gaps) < _FEWEST_GAPS or self._last is None:
            return None
        declines = self.empty > _NOTABLE * self.count
        if not self.stamped:
            if declared or not declines:
                return Sampling("periodic", declared) if declared else Sampling()
            return Sampling("random", (self._last[1] - self._first) / self.news)
        queue = _DEEP_QUEUE if self.waited > _NOTABLE * self.news else 1
        found = _period(self._gaps)
        if self.is_fresh and not (found and (declines or declared)):
            return Sampling(latency=self._latency)
        if found:
            return Sampling("polled" if self.repeats > self.empty else "periodic", *found, queue, self._latency)
        period = float(self._gaps.mean()) if queue > 1 else self._watched / self.news
        return Sampling("random", max(period, 1.0), 0.0, queue, self._latency)


def _period(gaps: NDArray[np.int64]) -> tuple[float, float] | None:
    """The longest period of which nearly all gaps are multiples, and the jitter about it."""
    if (divisor := int(np.gcd.reduce(gaps))) > 1:
        return float(divisor), 0.0
    shortest = np.quantile(gaps, 1 - _MOSTLY)
    for skipped in range(1, _MOST_SKIPPED + 1):
        period = float(np.median(gaps[gaps <= (1 + 0.5 / skipped) * shortest])) / skipped
        counts = np.maximum(np.round(gaps / period), 1)
        period = float(gaps.sum() / counts.sum())
        errors = np.abs(gaps - counts * period)
        # By chance the errors would spread over half a period, and whole slots hide half a slot of them.
        if max(error := float(np.quantile(errors, _MOSTLY)), 0.5) < period / 6:
            return period, error - 1 if error > 1.5 else 0.0
    return None
