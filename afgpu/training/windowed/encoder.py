"""The Lightning module that trains ``encoder`` from end to end."""

from typing import Any

import torch
from torch import Tensor

from afgpu.anfis import CrossEntropy, Ridge
from afgpu.datasets import fingerprints
from afgpu.errors import UsageError
from afgpu.findings.labels import cross_entropy
from afgpu.models.checkpoint import load, load_earlier
from afgpu.models.model import Model
from afgpu.models.windowed.networks import MORPHOLOGY
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import Batch, class_weights
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.held_out import Judgement
from afgpu.training.learners import FuzzyLearner
from afgpu.training.options import Schedule
from afgpu.training.windowed.tables import one_epoch, strip_rows, targets_of

CYCLE = 64, 0.004  # epochs, and the peak learning rate


class SignalLearner(FuzzyLearner):
    """Trains the ``encoder`` model from the signal on, so that gradients reach its encoder.

    Each learned input also has a loss of its own, which makes it mean what its name says.
    """

    def __init__(
        self,
        model: Model,
        teacher: Model | None,
        ridge: Ridge,
        batches: StripBatches,
        augment: Augmenter,
        schedule: Schedule,
    ) -> None:
        super().__init__(model.anfis(), CrossEntropy(), ridge, batches, schedule)
        self.model, self.solves = model, 0  # the first epoch's own solve is soon enough
        self.augment = augment
        self.by_class = class_weights(targets_of(one_epoch(batches), model.design.classes))
        self.teacher = teacher and teacher.requires_grad_(False)

    def _imitation(self, teacher: Model, strips: Strips, x: Tensor) -> Tensor:
        """Distillation at a temperature of 2 (Hinton et al. 2015), for each sample."""
        taught_too = (spec for spec in MORPHOLOGY if spec in teacher.inputs)
        shared = [spec for spec in taught_too if spec in self.model.inputs]
        measured = teacher.eval().measure_rows(strips.x, strips.lengths)
        taught = measured[:, [teacher.inputs.index(spec) for spec in shared]]
        own = x[:, [self.model.inputs.index(spec) for spec in shared]]
        return 4 * cross_entropy(own / 2, (taught / 2).sigmoid()).sum(1)

    def loss(self, batch: Any) -> Tensor:
        rows = strip_rows(self.model, strips := self.augment(batch), self.by_class)
        side = self._imitation(self.teacher, strips, rows.x) if self.teacher else 0.0
        side = side + side_losses(self.model, rows)
        return super().loss(rows) + (side * rows.weights).sum()

    def judge(self, batch: Any) -> Judgement:
        return super().judge(strip_rows(self.model, batch, self.by_class))


def start_rhythm(model: Model, from_shipped: bool) -> None:
    """The rhythm network has learned from far more beats than any signals hold, and is kept."""
    if from_shipped:
        shipped = load_earlier("rr")
        model.features.rhythm.load_state_dict(shipped.features.state_dict())
        model.fingerprints = fingerprints.joined(model.fingerprints, shipped.fingerprints)
    model.features.rhythm.requires_grad_(False)


def side_losses(model: Model, rows: Batch) -> Tensor | float:
    """``(rows,)``: those of the learned inputs against labels of their own."""
    columns = {spec.name: at for at, spec in enumerate(model.inputs)}
    truths = ((name, own) for name, own in side_targets(rows).items() if name in columns)
    return sum(cross_entropy(rows.x[:, columns[name]], own) for name, own in truths)


def side_targets(rows: Batch) -> dict[str, Tensor]:
    """What each learned input should say, as 0 or 1; NaN where the label leaves it open."""
    normal, af, other, noisy = (rows.targets > 0).unbind(-1)

    def verdict(yes: Tensor, no: Tensor) -> Tensor:
        return torch.where(yes ^ no, yes.float(), torch.nan)

    return {
        "af_rhythm": verdict(af, normal | other),
        "fibrillation": verdict(af, normal | other),
        "abnormality": verdict(other & ~af, normal),
        "ectopy": torch.where(noisy, torch.nan, rows.extra),
        "noise": verdict(noisy, normal | af | other),
    }


def teacher_named(name: str) -> Model:
    teacher = load("encoder" if name == "default" else name)
    if not set(MORPHOLOGY) & set(teacher.inputs):
        raise UsageError(f"--teacher is a model with an encoder, which {name} has not")
    return teacher
