"""Pausing a long kernel on a background thread, so that the threads that serve slots can run.

Linux lets a busy thread keep its core until the next tick, up to 4 ms, whatever its priority. A slot's threads that
wake on that core would wait as long. So a long kernel sleeps for a moment after each 100 µs or so, if its thread is
marked as a background thread. The mark is the scheduling policy SCHED_BATCH, which a kernel can read without Python.
"""

import contextlib
import os
import sys

from numba import types

from scheduler.jit.kernel import kernel

# Spreading the work thinly leaves room for slots even where they take most of the processor.
_PAUSE_MICROSECONDS = 300
_SCHED_BATCH = getattr(os, "SCHED_BATCH", -1)
_sched_getscheduler = types.ExternalFunction("sched_getscheduler", types.int32(types.int32))
_usleep = types.ExternalFunction("usleep", types.int32(types.uint32))
_LINUX = sys.platform == "linux"


def enter_background() -> None:
    """Mark the calling thread as a background thread, where the system allows it.

    Its share of the processor stays the same, so it cannot starve while it holds a lock.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@kernel
def pause_if_background() -> None:
    """Sleep for a moment if the calling thread has called `enter_background`. On other threads this does nothing."""
    if _LINUX:  # noqa: SIM102 (numba drops the whole branch only if the test stands alone)
        if _sched_getscheduler(0) == _SCHED_BATCH:
            _usleep(_PAUSE_MICROSECONDS)
