"""Scoring the test sets, each with a model that has not seen it."""

from collections.abc import Iterator
from typing import Any

from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.evaluate import Judged, evaluate, judge
from scripts import datasets

# Cross-validated figures need the checkpoints that `train_models folds` leaves in runs/.
MODELS = "default", "transparent", "encoder"


def analyser(model: str, fold: int | None = None, **options: Any) -> Analyser:
    """`encoder` has no folds. Of the cross-validated sets, it has seen only holter."""
    if fold is not None and model != "encoder":
        model = str(datasets.fold_path(model, fold))
    return Analyser(ScoreOptions(model, **options))


def cross_validated(model: str, name: str, **options: Any) -> Iterator[Judged]:
    for number in range(datasets.FOLDS):
        yield from judge(analyser(model, number, **options), datasets.left_out(name, number))


def by_label(model: str, items: list[Labelled]) -> dict[str, Any]:
    return evaluate(judge(analyser(model), items)).metrics["labels"]
