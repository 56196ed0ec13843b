"""Slowing down background work in Python, so that it does not delay the threads that answer slots.

A background job that sleeps often leaves the processor and the GIL free most of the time.
`jit/background.py` does the same for compiled code.
"""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# A job pauses after the first item that brings its work since the last pause to this long.
_WORK_SECONDS = 100e-6
# The length of a pause. It is a tuned value: a longer one leaves more time to slots, and makes the job take longer.
_PAUSE_SECONDS = 700e-6
# A job that has taken this long stops pausing, so that a Prometheus scrape of many cells does not time out.
_MAX_THROTTLED_SECONDS = 1.0


class Throttle:
    """Inserts pauses into the loops of one background job, during the job's first _MAX_THROTTLED_SECONDS."""

    def __init__(self) -> None:
        """Start the job's clock. Each run of a job, such as one scrape of the metrics, makes its own Throttle."""
        self._working_since = time.perf_counter()
        self._throttled_until = self._working_since + _MAX_THROTTLED_SECONDS

    def iterate(self, items: Iterable[T]) -> Iterator[T]:
        """Yield the items, and sleep between two of them whenever the caller has worked for _WORK_SECONDS."""
        for item in items:
            yield item
            now = time.perf_counter()
            if now > self._working_since + _WORK_SECONDS and now < self._throttled_until:
                time.sleep(_PAUSE_SECONDS)
                self._working_since = time.perf_counter()
