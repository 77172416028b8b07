"""Cross-validation by patient."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from afgpu.analysis.analyser import Analyser
from afgpu.analysis.options import ScoreOptions
from afgpu.datasets.labels import Labelled
from afgpu.evaluation.evaluate import Judged, judge
from afgpu.evaluation.splits import hold_out, patient_folds
from afgpu.models.checkpoint import choose_device
from afgpu.training.options import TrainOptions
from afgpu.training.train import train


def cross_validate(
    items: Sequence[Labelled], count: int, training: TrainOptions, scoring: ScoreOptions
) -> Iterator[Judged]:
    """Each recording's result from a model that was trained afresh on the other folds."""
    folds = patient_folds(items, count, training.seed)
    for fold in folds:
        rest = [item for other in folds if other is not fold for item in other]
        model = train(*hold_out(rest, training.seed), training, scoring.reading)
        model.to(choose_device(scoring.device))
        yield from judge(Analyser(replace(scoring, model=model.name), model), fold)
