"""How the models of windows learn under a user's own ``Trainer``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from afgpu.anfis import Ridge, SquaredError
from afgpu.datasets.labelled import Labelled
from afgpu.io.recording import ReadOptions
from afgpu.training.data.batches import Batch
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import Lead
from afgpu.training.data.strips import Strips
from afgpu.training.lessons import HybridLessons, Lessons
from afgpu.training.options import TrainOptions
from afgpu.training.windowed import encoder, heads, pipeline, published
from afgpu.training.windowed.tables import load_windows, strip_rows


class _OfWindows(Lessons):
    def load(self, items: Sequence[Labelled], reading: ReadOptions, cache: Cache) -> list[Lead]:
        return load_windows(self.model, items, reading, cache)

    def examined(self, strips: Strips) -> tuple[Tensor | float, Batch]:
        rows = strip_rows(self.model, strips)
        return 0.0, rows.rows(rows.weights > 0)


class WindowLessons(_OfWindows, HybridLessons):
    """An ANFIS, whose gradients also reach whatever weights its features have."""

    def __init__(self, model: Any, options: TrainOptions) -> None:
        super().__init__(model, options)
        self.rate = options.schedule(1, heads.SET_RATE).learning_rate
        self.augments = model.knows_noise
        self.is_rounded = model.design.head == "rounded"
        self.objective = SquaredError() if self.is_rounded else self.objective

    def lay_out(self, table: Batch) -> None:
        heads.lay_out_head(self.model, table, self.options)

    def ridge(self) -> Ridge:
        return heads.ridge_for(self.model, self.options)

    def head_loss(self, rows: Batch) -> Tensor:
        return super().head_loss(heads.numbered(rows) if self.is_rounded else rows)


class EncoderLessons(WindowLessons):
    def __init__(self, model: Any, options: TrainOptions) -> None:
        super().__init__(model, options)
        self.rate = options.schedule(*encoder.CYCLE).learning_rate
        encoder.start_rhythm(model, from_shipped=not options.init)

    def examined(self, strips: Strips) -> tuple[Tensor | float, Batch]:
        rows = super().examined(strips)[1]
        return (encoder.side_losses(self.model, rows) * rows.weights).sum(), rows


class PipelineLessons(WindowLessons):
    def __init__(self, model: Any, options: TrainOptions) -> None:
        super().__init__(model, options)
        self.rate = options.schedule(*pipeline.CYCLE).learning_rate

    def examined(self, strips: Strips) -> tuple[Tensor | float, Batch]:
        penalty, rows = pipeline.penalty_and_rows(self.model, strips)
        return penalty, rows.rows(rows.weights > 0)


class TableLessons(_OfWindows):
    """A threshold or a forest has no gradient, and is fitted afresh to each epoch's rows."""

    def lay_out(self, table: Batch) -> None:
        device = self.model.columns.device
        published.fit_head(self.model, table, self.options)
        self.model.to(device)

    @torch.no_grad()
    def loss(self, strips: Strips) -> None:
        self.note(self.examined(strips)[1])

    def solve(self) -> None:
        self.lay_out(self.take_seen())
