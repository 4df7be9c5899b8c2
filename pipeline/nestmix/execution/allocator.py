"""Settings of glibc's allocator. Clearing fresh pages for an array costs more than most arithmetic on it."""

import contextlib
import ctypes

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8


def reuse_freed_memory() -> None:
    """Keep freed blocks for reuse. By default large ones go back to the system, which clears every page again."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        for setting, value in ((_TRIM_THRESHOLD, 2**26), (_TOP_PAD, 2**26), (_MMAP_THRESHOLD, 2**25)):
            ctypes.CDLL(None).mallopt(setting, value)


def share_one_heap() -> None:
    """Make all threads share one heap. Otherwise each would keep freed memory that the others cannot use."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).mallopt(_ARENA_MAX, 1)
