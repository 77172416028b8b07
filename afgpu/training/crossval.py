"""Cross-validation by patient."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.evaluate import Judged, judge
from afgpu.evaluation.splits import divide, patient_folds, stated_folds
from afgpu.models.devices import choose_device
from afgpu.training.options import TrainOptions
from afgpu.training.train import train


def cross_validate(
    items: Sequence[Labelled], count: int, training: TrainOptions, scoring: ScoreOptions
) -> Iterator[Judged]:
    """Each recording's result from a model that was trained afresh on the other folds."""
    folds = stated_folds(items, count) or patient_folds(items, count, training.seed)
    for fold in folds:
        rest = [replace(item, split="") for other in folds if other is not fold for item in other]
        model = train(*divide(rest, training.seed)[:2], training, scoring.reading)
        model.to(choose_device(scoring.device))
        yield from judge(Analyser(replace(scoring, model=model.name), model), fold)
