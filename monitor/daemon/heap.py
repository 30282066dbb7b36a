"""Giving freed memory back to the system."""

import ctypes

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory() -> None:
    """glibc keeps all that lies below its newest block, however little of it is in use."""
    if _malloc_trim:
        _malloc_trim(0)
