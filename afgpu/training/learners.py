"""The Lightning modules: hybrid learning on a table or a signal, and the rhythm network."""

import math
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.utils.data import DataLoader

from afgpu.anfis import ANFIS, CrossEntropy, Hybrid, Ridge
from afgpu.anfis.objectives import Objective
from afgpu.features.windowed.networks import MORPHOLOGY, RhythmNet
from afgpu.features.windowed.rhythm import intervals_of
from afgpu.models.model import Model
from afgpu.training.batches import Batch, Batches


@dataclass(frozen=True)
class Schedule:
    """Batch norms use their running statistics once ``settle`` of the epochs have passed."""

    epochs: int
    learning_rate: float
    hybrid: bool = True
    settle: float = 0.75


class Learner(lightning.LightningModule):
    """One cycle of AdamW over seeded batches. ``done`` counts epochs from before a resume."""

    def __init__(self, batches: Batches, schedule: Schedule) -> None:
        super().__init__()
        self.batches, self.schedule = batches, schedule
        self.done, self.workers = 0, 0

    @property
    def epoch(self) -> int:
        return self.done + self.current_epoch

    def loss(self, batch: Batch) -> Tensor:
        """Summed over the batch."""
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Batch]:
        self.batches.begin(self.epoch, self.global_rank, self.trainer.world_size)
        pinned = self.device.type == "cuda"
        return DataLoader(self.batches, None, num_workers=self.workers, pin_memory=pinned)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        free = [(name, p) for name, p in self.named_parameters() if p.requires_grad]
        decayed = [p for name, p in free if name.endswith("weight") and p.dim() > 1]
        rest = [p for name, p in free if not (name.endswith("weight") and p.dim() > 1)]
        groups = [{"params": decayed, "weight_decay": 0.1}, {"params": rest, "weight_decay": 0.0}]
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)

    def on_train_epoch_start(self) -> None:
        settled = self.epoch >= self.schedule.settle * self.schedule.epochs
        for module in self.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.train(module.weight.requires_grad and not settled)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        torch.manual_seed(hash((self.batches.seed, self.epoch, index, self.global_rank)))
        progress = (self.epoch + (index + 1) / len(self.batches)) / self.schedule.epochs
        shape = min(progress / 0.08, 0.505 + 0.495 * math.cos(math.pi * progress))
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.schedule.learning_rate * shape
        # DDP averages over processes, each of which has its share of one batch.
        loss = self.loss(batch) * self.trainer.world_size / self.batches.batch_size
        self.log(
            "loss", loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True
        )
        return loss


class RhythmLearner(Learner):
    def __init__(self, net: RhythmNet, batches: Batches, schedule: Schedule) -> None:
        super().__init__(batches, schedule)
        self.net = net

    def loss(self, batch: Batch) -> Tensor:
        each = cross_entropy(self.net(intervals_of(batch.x)), batch.extra, reduction="none")
        return (each.mean(1) * batch.weights).sum()


class FuzzyLearner(Learner):
    """Trains an ANFIS on a table of inputs.

    In hybrid learning the consequents get no gradient. Each batch adds to the normal
    equations, which are summed over processes and solved when the epoch ends.
    """

    def __init__(
        self, anfis: ANFIS, objective: Objective, ridge: Ridge, batches: Batches, schedule: Schedule
    ) -> None:
        super().__init__(batches, schedule)
        self.anfis, self.objective, self.ridge = anfis, objective, ridge
        self.solves = objective.solves
        anfis.consequents.requires_grad_(not schedule.hybrid)

    def inputs(self, batch: Batch) -> tuple[Tensor, Tensor | float]:
        """The ANFIS's inputs, and any loss of their own."""
        return batch.x, 0.0

    def loss(self, batch: Batch) -> Tensor:
        x, side = self.inputs(batch)
        if self.schedule.hybrid:
            return self.hybrid.observe(x, batch.targets, batch.weights) + side
        each = self.objective.loss(self.anfis(x), batch.targets)
        shares = len(self.batches) * self.trainer.world_size
        return (
            (each * batch.weights).sum()
            + side
            + self.ridge.penalty(self.anfis.consequents) / shares
        )

    @torch.no_grad()
    def _solve_with_sets_fixed(self, passes: int) -> None:
        for _ in range(passes if self.schedule.hybrid else 0):
            for batch in self.train_dataloader():
                self.loss(Batch(*(part.to(self.device, non_blocking=True) for part in batch)))
            self.hybrid.solve()

    def on_train_start(self) -> None:
        self.hybrid = Hybrid(self.anfis, self.objective, self.ridge)
        self._solve_with_sets_fixed(0 if self.done else self.solves)

    def on_train_batch_end(self, *_: Any) -> None:
        self.anfis.sets.keep_distinct()

    def on_train_epoch_end(self) -> None:
        if self.schedule.hybrid:
            self.hybrid.solve()
            if self.epoch + 1 == self.schedule.epochs:
                self._solve_with_sets_fixed(min(self.solves, 2))


class SignalLearner(FuzzyLearner):
    """Trains the ``default`` model from the signal on, so that gradients reach its encoder.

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
