"""Settings of the whole process, for a server that runs for months and answers within microseconds."""

import contextlib
import ctypes
import gc
import platform
import resource
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_FILES_A_STREAM = 2  # a socket's connection and its bell
_OTHER_FILES = 128  # for ports, calls, scrapes, the store, and streams that are being refused


def tune_for_serving() -> None:
    """Call this once all is imported and compiled."""
    # A full collection would walk all that was imported, for tens of milliseconds, in the middle of some slot.
    gc.freeze()
    gc.enable()
    # How long a scrape or a refresh may keep the interpreter's lock from a slot. Python's default is 5 ms.
    sys.setswitchinterval(20e-6)
    if platform.libc_ver()[0] == "glibc":
        # Left alone, it raises both after a large array is freed, and then each thread's heap keeps its peak for good.
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, 2**17)
        library.mallopt(_M_TRIM_THRESHOLD, 2**20)


def most_streams(wanted: int) -> int:
    """Raise the limit on open files as far as is allowed. Returns how many of the streams then fit."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return wanted if files == resource.RLIM_INFINITY else min(wanted, max((files - _OTHER_FILES) // _FILES_A_STREAM, 1))
