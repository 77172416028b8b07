"""Stopping on SIGTERM, as schedulers send it, at a point from which a run can resume."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Stopped(SystemExit):
    """Exits with 143, as a process that SIGTERM ended does."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


def handle_sigterm(handler: Callable[..., Any] | int | None) -> Any:
    """Returns the handler that there was. Only the main thread can have one."""
    if threading.current_thread() is not threading.main_thread():
        return None
    return signal.signal(signal.SIGTERM, signal.SIG_DFL if handler is None else handler)


def stop_at_once(*_: object) -> None:
    raise Stopped


@contextmanager
def on_sigterm(handler: Callable[..., Any]) -> Iterator[None]:
    before = handle_sigterm(handler)
    try:
        yield
    finally:
        handle_sigterm(before)
