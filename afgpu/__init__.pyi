from . import anfis as anfis
from . import dsp as dsp
from . import findings as findings
from .analysis.events import Event
from .analysis.explanation import Explanation
from .analysis.result import Episode, Result
from .anfis.estimators import ANFISClassifier, ANFISRegressor
from .api.correcting import corrected
from .api.evaluating import evaluate
from .api.features import feature_table
from .api.live import Monitor
from .api.reports import write_report
from .api.scoring import score_files
from .api.signals import explain, score
from .api.training import train
from .errors import AfgpuError, ReadError, UsageError
from .evaluation.evaluate import Evaluation
from .findings.registry import register
from .io.reader import read
from .io.recording import Recording
from .models.at_rate import Analysis
from .models.checkpoint import load, save
from .models.export import export
from .models.flags import Flag
from .models.windowed.pipeline import Pipeline
from .training.data_module import AFDataModule
from .training.module import AFModule

__version__: str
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
