"""Scoring the test sets, each with a model that has not seen it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.evaluate import Scored, evaluate, score_labelled
from afgpu.evaluation.splits import Split
from afgpu.models.model import Model
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.seeds import set_seed
from afgpu.training.steps import step
from afgpu.training.table import InputTable, join
from scripts import datasets

MODELS = "default", "transparent"


def analyser(model: str, fold: int | None = None, **options: Any) -> Analyser:
    if fold is not None:
        model = str(datasets.fold_path(model, fold))
    return Analyser(ScoreOptions(model, **options))


def cross_validated(model: str, name: str, **options: Any) -> Iterator[Scored]:
    for number in range(datasets.FOLDS):
        yield from score_labelled(
            analyser(model, number, **options), datasets.left_out(name, number)
        )


def by_label(model: str, items: list[Labelled]) -> dict[str, Any]:
    return evaluate(score_labelled(analyser(model), items)).metrics["labels"]


@torch.no_grad()
def table_of(model: Model, batches: Iterable[Strips], held_out: bool) -> InputTable:
    """The rows of the head's inputs that training would take from some batches."""
    set_seed(0)
    tables = (step(model, batch, True, held_out).rows for batch in batches)
    return join([table for table in tables if table is not None])


def rows_of(model: Model, items: list[Labelled]) -> InputTable:
    """The rows of recordings as they are, without augmentation."""
    data = afgpu.AFDataModule(Split([], [], items), cache=datasets.RUNS / "cache")
    stretches = [one for own in data.examples("test", model, False).values() for one in own]
    batches = StripBatches(stretches, 32, varied=False)
    made = (batches.make(one, np.random.default_rng(at)) for at, one in enumerate(batches.plan(0)))
    return table_of(model, made, held_out=True)
