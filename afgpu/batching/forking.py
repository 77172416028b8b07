"""Starting child processes from a process that may hold a GPU's memory."""

import gc
import multiprocessing
import sys
import warnings
from multiprocessing import context
from typing import Any

if sys.platform == "linux":

    class _Process(context.ForkProcess):
        """A forked process that never collects the garbage which it inherits.

        Freeing a pinned buffer calls CUDA, and a forked process that calls CUDA aborts.
        """

        def start(self) -> None:
            self._collects = gc.isenabled()
            gc.disable()
            try:
                # Python warns of forking beside threads, which every DataLoader does too.
                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    super().start()
            finally:
                if self._collects:
                    gc.enable()

        def run(self) -> None:
            gc.freeze()
            if self._collects:
                gc.enable()
            super().run()

    class _Context(context.ForkContext):
        Process = _Process


def reader_context() -> Any:
    """Return the multiprocessing context for scoring's readers. They are forked on Linux alone."""
    return _Context() if sys.platform == "linux" else multiprocessing.get_context("spawn")


def loader_context(workers: int) -> Any:
    """Return a DataLoader's ``multiprocessing_context``, which is None unless it would fork."""
    forks = workers > 0 and sys.platform == "linux" and multiprocessing.get_start_method() == "fork"
    return _Context() if forks else None
