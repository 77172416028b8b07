"""Allocator and collector settings, which a program may make and a library should not."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """Stop glibc from returning each freed tensor to the system, only to fault it in again."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_TRIM_THRESHOLD, 2**28)
        if (os.cpu_count() or 1) <= 4:  # only the first arena heeds these, but threads queue for it
            libc.mallopt(_ARENA_MAX, 1)


@contextmanager
def quick_imports() -> Iterator[None]:
    """Spare the collector from searching over and over the objects that torch's import makes."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
