"""How a caller is shown progress: by a function that passes items on as it counts them."""

from collections.abc import Callable, Iterable
from typing import Any

ShowProgress = Callable[..., Iterable[Any]]


def silently(items: Iterable[Any], *_: Any, **__: Any) -> Iterable[Any]:
    """Pass the items on, and show no progress."""
    return items
