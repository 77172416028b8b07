"""The Lightning module that trains a user's pipeline from end to end."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from afgpu.anfis import CrossEntropy, Ridge
from afgpu.models.model import Model
from afgpu.training.data.batches import Batch
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.gradients import penalty_of
from afgpu.training.held_out import Judgement
from afgpu.training.learners import FuzzyLearner
from afgpu.training.options import Schedule
from afgpu.training.windowed.tables import strip_rows

CYCLE = 12, 0.01  # epochs, and the peak learning rate


def penalty_and_rows(
    model: Model, strips: Strips, by_class: Tensor | None = None
) -> tuple[Tensor, Batch]:
    """Rows of each length are measured apart, so a batch norm learns only from an even batch."""
    is_even = len(strips.x) > 1 and len(strips.lengths.unique()) == 1
    norms = [one for one in model.features.modules() if isinstance(one, _BatchNorm)]
    paused = [] if is_even else [norm.eval() for norm in norms if norm.training]
    rows = strip_rows(model, strips, by_class)
    for norm in paused:
        norm.train()
    return penalty_of(model.features) * rows.weights.sum(), rows


def cut_evenly(strips: Strips) -> Strips:
    """To the shortest row. afgpu's own batches have rows of like length, so little is lost."""
    return strips._replace(lengths=strips.lengths.min().expand_as(strips.lengths))


class PipelineLearner(FuzzyLearner):
    def __init__(
        self,
        model: Model,
        ridge: Ridge,
        batches: StripBatches,
        by_class: Tensor,
        schedule: Schedule,
    ) -> None:
        super().__init__(model.anfis(), CrossEntropy(), ridge, batches, schedule)
        self.model, self.by_class = model, by_class
        self.solves = 0  # the head comes solved

    def on_train_epoch_start(self) -> None:
        """A user's norms are left to learn throughout."""

    def loss(self, batch: Any) -> Tensor:
        penalty, rows = penalty_and_rows(self.model, cut_evenly(batch), self.by_class)
        return super().loss(rows) + penalty

    def on_before_optimizer_step(self, *_: Any) -> None:
        """Near a pole of SODS one row's gradient is huge, and would stall Adam for many steps."""
        torch.nn.utils.clip_grad_norm_(self.model.features.parameters(), 1.0)

    def judge(self, batch: Any) -> Judgement:
        return super().judge(strip_rows(self.model, batch, self.by_class))
