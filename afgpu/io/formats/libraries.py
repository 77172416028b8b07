"""Calling another library's reader, whose messages may quote a file's personal details."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from afgpu.errors import ReadError


def optional(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ReadError(f"its format needs {name}: pip install 'afgpu[formats]'") from error


@contextmanager
def guarded(kind: str, logger: str = "") -> Iterator[list[warnings.WarningMessage]]:
    """Silence a library, and give its errors words of our own. Yields its warnings."""
    log = logging.getLogger(logger or __name__)
    level = log.level
    log.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield caught
    except (ReadError, PermissionError):
        raise
    except Exception:  # any field may be wrong, and each library raises many kinds
        raise ReadError(f"it is damaged or truncated, or is not {kind}") from None
    finally:
        log.setLevel(level)
