"""Settings of a whole process, which a program may make and a library should not."""

import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import get_context, parent_process
from typing import TypeVar

Made = TypeVar("Made")
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """Stop glibc from returning each freed tensor to the system, only to fault it in again."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_TRIM_THRESHOLD, 2**28)
        if (os.cpu_count() or 1) <= 4:  # only the first arena heeds these, but threads queue for it
            libc.mallopt(_ARENA_MAX, 1)


def keep_kernels() -> None:
    """Let oneDNN keep a kernel for each shape. Training has more than its usual thousand."""
    for name in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(name, "20000")


@contextmanager
def quick_imports() -> Iterator[None]:
    """Spare the collector from searching over and over the objects that torch's import makes."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def while_torch_loads(job: Callable[[], Made], load: Callable[[], None]) -> Callable[[], Made]:
    """Do a job that needs no torch in another process during ``load``; return what fetches it."""
    if sys.platform != "linux" or "torch" in sys.modules:
        load()
        return job
    context = get_context("fork")
    ours, theirs = context.Pipe(duplex=False)

    def work() -> None:
        become_helper()
        with suppress(Exception):
            theirs.send(job())

    def fetch() -> Made:
        with ours, suppress(EOFError, OSError):
            return ours.recv()
        return job()  # it failed there, and will say why here

    with theirs:
        context.Process(target=work, daemon=True).start()
    load()
    return fetch


def _parent_ends() -> None:
    if parent := parent_process():
        parent.join()


def become_helper(wait_for_parent: Callable[[], object] = _parent_ends) -> None:
    """Leave Ctrl+C to the parent, and end when it does, or a killed run would keep its locks."""

    def end_with_parent() -> None:
        wait_for_parent()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    keep_freed_memory()
