"""Finds atrial fibrillation in ECG recordings, and shows why. Not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from afgpu.errors import AfgpuError, ReadError, UsageError

if TYPE_CHECKING:
    from afgpu.analysis.events import Event
    from afgpu.analysis.explanation import Explanation
    from afgpu.analysis.result import Episode, Result
    from afgpu.anfis.estimators import ANFISClassifier, ANFISRegressor
    from afgpu.api.correcting import corrected
    from afgpu.api.evaluating import evaluate
    from afgpu.api.features import feature_table
    from afgpu.api.live import Monitor
    from afgpu.api.reports import write_report
    from afgpu.api.scoring import score_files
    from afgpu.api.signals import explain, score
    from afgpu.api.training import train
    from afgpu.evaluation.evaluate import Evaluation
    from afgpu.findings.registry import register
    from afgpu.io.reader import read
    from afgpu.io.recording import Recording
    from afgpu.models.at_rate import Analysis
    from afgpu.models.checkpoint import load, save
    from afgpu.models.export import export
    from afgpu.models.flags import Flag
    from afgpu.models.windowed.pipeline import Pipeline
    from afgpu.training.data_module import AFDataModule
    from afgpu.training.module import AFModule

__version__ = "0.3.0"
__all__ = [
    "AFDataModule",
    "AFModule",
    "ANFISClassifier",
    "ANFISRegressor",
    "AfgpuError",
    "Analysis",
    "Episode",
    "Evaluation",
    "Event",
    "Explanation",
    "Flag",
    "Monitor",
    "Pipeline",
    "ReadError",
    "Recording",
    "Result",
    "UsageError",
    "corrected",
    "evaluate",
    "explain",
    "export",
    "feature_table",
    "load",
    "read",
    "register",
    "save",
    "score",
    "score_files",
    "train",
    "write_report",
]

# Imported on first use, as torch takes a second to load.
_MODULES = {
    "analysis.events": "Event",
    "analysis.explanation": "Explanation",
    "analysis.result": "Episode Result",
    "anfis.estimators": "ANFISClassifier ANFISRegressor",
    "api.correcting": "corrected",
    "api.evaluating": "evaluate",
    "api.features": "feature_table",
    "api.live": "Monitor",
    "api.reports": "write_report",
    "api.scoring": "score_files",
    "api.signals": "explain score",
    "api.training": "train",
    "evaluation.evaluate": "Evaluation",
    "findings.registry": "register",
    "io.reader": "read",
    "io.recording": "Recording",
    "models.at_rate": "Analysis",
    "models.flags": "Flag",
    "models.checkpoint": "load save",
    "models.export": "export",
    "models.windowed.pipeline": "Pipeline",
    "training.data_module": "AFDataModule",
    "training.module": "AFModule",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in ("anfis", "dsp", "findings"):
        return import_module(f"afgpu.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'afgpu' has no attribute {name!r}")
    return getattr(import_module(f"afgpu.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
