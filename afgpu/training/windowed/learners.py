"""The Lightning modules of the rhythm network and of the encoder."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from afgpu.anfis import CrossEntropy, Ridge
from afgpu.features.windowed.networks import MORPHOLOGY, RhythmNet
from afgpu.features.windowed.rhythm import intervals_of
from afgpu.models.model import Model
from afgpu.training.batches import Batch, Batches
from afgpu.training.held_out import Judgement, af_confusion
from afgpu.training.learners import FuzzyLearner, Learner
from afgpu.training.options import Schedule


class RhythmLearner(Learner):
    def __init__(
        self, net: RhythmNet, batches: Batches, schedule: Schedule, held_out: Batches | None
    ) -> None:
        super().__init__(batches, schedule, held_out)
        self.net = net

    def loss(self, batch: Batch) -> Tensor:
        each = cross_entropy(self.net(intervals_of(batch.x)), batch.extra, reduction="none")
        return (each.mean(1) * batch.weights).sum()

    def judge(self, batch: Batch) -> Judgement:
        confusion = af_confusion(self.net(intervals_of(batch.x)), batch.extra)
        return Judgement(self.loss(batch), batch.weights.sum(), confusion)


class SignalLearner(FuzzyLearner):
    """Trains the ``encoder`` model from the signal on, so that gradients reach its encoder.

    Each learned input also has a loss of its own, which makes it mean what its name says.
    """

    def __init__(
        self,
        model: Model,
        teacher: Model | None,
        ridge: Ridge,
        batches: Batches,
        schedule: Schedule,
    ) -> None:
        super().__init__(model.anfis(), CrossEntropy(), ridge, batches, schedule)
        self.model, self.solves = model, 0  # the first epoch's own solve is soon enough
        self.names = [spec.name for spec in model.inputs]
        self.teacher = teacher and teacher.requires_grad_(False)
        model.features.rhythm.requires_grad_(False)

    def _imitation(self, teacher: Model, signal: Tensor, x: Tensor) -> Tensor:
        """Distillation at a temperature of 2 (Hinton et al. 2015), for each sample."""
        shared = [
            spec for spec in MORPHOLOGY if spec in self.model.inputs and spec in teacher.inputs
        ]
        taught = teacher.eval().measure_rows(signal)[
            :, [teacher.inputs.index(spec) for spec in shared]
        ]
        own = x[:, [self.model.inputs.index(spec) for spec in shared]]
        return 4 * cross_entropy(own / 2, (taught / 2).sigmoid(), reduction="none").sum(1)

    def inputs(self, batch: Batch) -> tuple[Tensor, Tensor | float]:
        x = self.model.measure_rows(batch.x)
        side = x.new_zeros(())
        if self.teacher:
            side = (self._imitation(self.teacher, batch.x, x) * batch.weights).sum()
        for name, truth in side_targets(batch.targets, batch.extra).items():
            if name in self.names:
                logit, weights = x[:, self.names.index(name)], batch.weights * truth.isfinite()
                side = side + cross_entropy(logit, truth.nan_to_num(), weights, reduction="sum")
        return x, side


def side_targets(targets: Tensor, ectopy: Tensor) -> dict[str, Tensor]:
    """What each learned input should say, as 0 or 1; NaN where the label leaves it open."""
    normal, af, other, noisy = (targets > 0).unbind(-1)

    def verdict(yes: Tensor, no: Tensor) -> Tensor:
        return torch.where(yes ^ no, yes.float(), torch.nan)

    return {
        "af_rhythm": verdict(af, normal | other),
        "fibrillation": verdict(af, normal | other),
        "abnormality": verdict(other & ~af, normal),
        "ectopy": torch.where(noisy, torch.nan, ectopy),
        "noise": verdict(noisy, normal | af | other),
    }
