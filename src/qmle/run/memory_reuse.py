"""How a process of ours takes and frees memory. Each default costs a few per cent of a job's time."""

import ctypes
import gc
import platform

# The names and numbers of glibc's mallopt(3).
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MOST_KEPT_BYTES, _LARGEST_REUSED_BYTES = 128 * 2**20, 32 * 2**20
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def tune_memory() -> None:
    """This holds for the whole process, so only our own commands and jobs call it."""
    # Imports and compilation make millions of small objects, and hardly any garbage.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Each forest reuses the pages of the last one's arrays.
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_BYTES)
