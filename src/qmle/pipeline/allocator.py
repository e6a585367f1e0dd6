"""How a process of ours takes memory from the system."""

import ctypes
import platform

# The names and numbers of glibc's mallopt(3).
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MOST_KEPT_BYTES, _LARGEST_REUSED_BYTES = 128 * 2**20, 32 * 2**20


def keep_freed_memory() -> None:
    """Let each forest reuse the last one's arrays. Fresh pages from the system cost up to a tenth of the time.

    This holds for the whole process, so only our own commands and jobs call it.
    """
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_BYTES)
