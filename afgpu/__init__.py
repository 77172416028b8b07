"""Finds atrial fibrillation in ECG recordings, and shows why. Not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from afgpu.errors import AfgpuError, ReadError, UsageError

if TYPE_CHECKING:
    from afgpu.analysis.api import score
    from afgpu.analysis.episodes import Episode
    from afgpu.analysis.explanation import Explanation, explain
    from afgpu.analysis.live import Monitor
    from afgpu.analysis.result import Result
    from afgpu.anfis.estimators import ANFISClassifier, ANFISRegressor
    from afgpu.io.reader import read
    from afgpu.io.recording import Recording
    from afgpu.models.checkpoint import load

__version__ = "0.1.0"
__all__ = [
    "ANFISClassifier",
    "ANFISRegressor",
    "AfgpuError",
    "Episode",
    "Explanation",
    "Monitor",
    "ReadError",
    "Recording",
    "Result",
    "UsageError",
    "explain",
    "load",
    "read",
    "score",
]

# Imported on first use, as torch takes a second to load.
_HOMES = {
    "ANFISClassifier": "anfis.estimators",
    "ANFISRegressor": "anfis.estimators",
    "Episode": "analysis.episodes",
    "Explanation": "analysis.explanation",
    "Monitor": "analysis.live",
    "Recording": "io.recording",
    "Result": "analysis.result",
    "explain": "analysis.explanation",
    "load": "models.checkpoint",
    "read": "io.reader",
    "score": "analysis.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'afgpu' has no attribute {name!r}")
    return getattr(import_module(f"afgpu.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
