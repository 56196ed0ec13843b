"""Spreading Python's background work thinly, as `jit/background.py` does for kernels."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_WORK_SECONDS, _PAUSE_SECONDS = 100e-6, 700e-6
_PACED_SECONDS = 1.0


class Pace:
    """Makes one job sleep now and then. After a second it hurries, so that a scrape of many cells does not time out."""

    def __init__(self) -> None:
        self._rested = time.perf_counter()
        self._hurry_at = self._rested + _PACED_SECONDS

    def over(self, items: Iterable[T]) -> Iterator[T]:
        """The time that the caller spends on each item counts as work."""
        for item in items:
            yield item
            if self._rested + _WORK_SECONDS < time.perf_counter() < self._hurry_at:
                time.sleep(_PAUSE_SECONDS)
                self._rested = time.perf_counter()
