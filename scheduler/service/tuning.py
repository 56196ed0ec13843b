"""Settings of the whole process, for a server that runs for months and answers within microseconds."""

import contextlib
import ctypes
import gc
import platform
import resource
import sys

# How long a background thread may keep the GIL from a thread that has a slot to decide. Python's default is 5 ms.
_SWITCH_INTERVAL_SECONDS = 20e-6

# The numbers of two parameters of glibc's `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# A block of this size or more is mapped by itself, and so is returned to the system when freed. It is glibc's default.
_MMAP_THRESHOLD_BYTES = 2**17
# A heap shrinks once this much is free at its top. A smaller value would save memory, and cost more system calls.
_TRIM_THRESHOLD_BYTES = 2**20

# A stream on the Unix socket holds two file descriptors: its connection, and an eventfd that wakes the event loop.
_FILES_PER_STREAM = 2
# File descriptors that are kept back for ports, calls, scrapes, the store, and streams that are being refused.
_RESERVED_FILES = 128


def tune_for_serving() -> None:
    """Set up the interpreter and the allocator for short delays and steady memory use.

    Call this once everything is imported and compiled.
    """
    # A full garbage collection would walk every imported object, for tens of milliseconds, in the middle of a slot.
    # Freezing hides the objects that exist now from the collector.
    gc.freeze()
    # The collector was switched off to speed up the start.
    gc.enable()
    sys.setswitchinterval(_SWITCH_INTERVAL_SECONDS)
    if platform.libc_ver()[0] == "glibc":
        # Unless both thresholds are set, glibc raises them after a large array is freed. Each thread's heap would then
        # stay at its peak size for good.
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _MMAP_THRESHOLD_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, _TRIM_THRESHOLD_BYTES)


def raise_open_file_limit(wanted_streams: int) -> int:
    """Raise the soft limit on open files to the hard limit. Returns how many of the wanted streams then fit.

    A *stream* is a base station's connection, which takes file descriptors. The server uses the result as its limit of
    streams, so that it refuses a stream before it runs out of descriptors.
    """
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft_limit == resource.RLIM_INFINITY:
        return wanted_streams
    fitting_streams = max((soft_limit - _RESERVED_FILES) // _FILES_PER_STREAM, 1)
    return min(wanted_streams, fitting_streams)
