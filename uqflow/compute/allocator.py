"""Keeping the C allocator from handing every batch's arrays back to the kernel."""

import ctypes
import platform
import sys
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # malloc.h


@cache
def reuse_freed_memory() -> None:
    """Let glibc keep up to 64 MiB that were freed. Page faults otherwise cost a quarter more time.

    It would reach these thresholds by itself, but only after freeing a 32 MiB array, and never
    under Dask.
    """
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, 2**25)
        set_option(_M_TRIM_THRESHOLD, 2**26)
