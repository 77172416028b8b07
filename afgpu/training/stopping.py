"""Stopping on SIGTERM, as schedulers send it, at a point from which a run can resume."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Stopped(SystemExit):
    """Exits with 143, as a process that SIGTERM ended does."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


def _stop(*_: object) -> None:
    raise Stopped


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Raise :class:`Stopped` on SIGTERM. Only the main thread can have a handler."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
