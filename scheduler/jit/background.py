"""Letting a long kernel on a background thread step aside.

Linux lets a busy thread keep its core until the next tick, up to 4 ms, whatever its priority. A slot's threads that
wake on that core would wait as long. So long kernels sleep for a moment after each 100 µs or so, on threads that ask
for it. The thread's scheduling policy is the flag, since a kernel can read that without the interpreter.
"""

import contextlib
import os
import sys

from numba import types

from scheduler.jit.kernel import kernel

# Spreading the work thinly leaves room for slots even where they take most of the processor.
_PAUSE_MICROSECONDS = 300
_BATCH = getattr(os, "SCHED_BATCH", -1)
_policy = types.ExternalFunction("sched_getscheduler", types.int32(types.int32))
_sleep = types.ExternalFunction("usleep", types.int32(types.uint32))
_LINUX = sys.platform == "linux"


def enter_background() -> None:
    """Mark the calling thread. Its share of the processor stays the same, so it cannot starve while it holds a lock."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@kernel
def step_aside() -> None:
    if _LINUX:  # noqa: SIM102 (numba drops the whole branch only if the test stands alone)
        if _policy(0) == _BATCH:
            _sleep(_PAUSE_MICROSECONDS)
