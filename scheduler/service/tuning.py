"""Settings of the whole process, for a server that runs for months and answers within microseconds."""

import ctypes
import gc
import platform
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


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
