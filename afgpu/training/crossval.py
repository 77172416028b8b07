"""Cross-validation by patient."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.datasets.labelled import Labelled
from afgpu.errors import UsageError
from afgpu.evaluation.evaluate import Scored, score_labelled
from afgpu.evaluation.splits import patient_folds, split_by_patient, stated_folds
from afgpu.models.checkpoint import verified_bytes
from afgpu.models.designs import DESIGNS
from afgpu.models.devices import choose_device
from afgpu.models.model import Model
from afgpu.training.options import TrainOptions
from afgpu.training.seeds import restoring_random_state, set_seed
from afgpu.training.train import train


def afresh(model: Model, **settings: Any) -> TrainOptions:
    """The options that train a model of this one's kind from nothing."""
    inputs, options = tuple(spec.name for spec in model.inputs), model.feature_options()
    named = (name for name, design in DESIGNS.items() if design.kind == model.design.kind)
    if model.design.stored:
        raise UsageError(f"the networks of {model.name} are no longer trained, so it has no folds")
    if name := next(named, None):
        own = {key: value for key, value in options.items() if key != "band"}
        kept: dict[str, Any] = {"classes": model.classes, "keeps_noisy": False, "inputs": inputs}
        return TrainOptions(name, features=own, **kept, **settings)
    if model.is_trained():  # a pipeline, whose features are made again with new weights
        verified_bytes(model)
        with restoring_random_state():
            set_seed(settings["seed"])
            model = model.restored(model.name, model.design, model.classes, options, inputs)
    return TrainOptions(model, **settings)


def cross_validate(
    items: Sequence[Labelled], count: int, training: TrainOptions, scoring: ScoreOptions
) -> Iterator[Scored]:
    """Yield each recording's result from a model that was trained afresh on the other folds."""
    folds = stated_folds(items, count) or patient_folds(items, count, training.seed)
    for fold in folds:
        rest = [replace(item, split="") for other in folds if other is not fold for item in other]
        model = train(split_by_patient(rest, training.seed), training, scoring.reading)
        model.to(choose_device(scoring.device))
        yield from score_labelled(Analyser(replace(scoring, model=model.name), model), fold)
