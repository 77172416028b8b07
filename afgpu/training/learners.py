"""The Lightning modules that all models share: seeded epochs, and hybrid learning on a table."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from afgpu.anfis import ANFIS, Hybrid, Ridge
from afgpu.anfis.constraints import Constraints
from afgpu.anfis.objectives import Objective
from afgpu.training.batches import Batch, Batches
from afgpu.training.options import Schedule


class Learner(lightning.LightningModule):
    """One cycle of AdamW over seeded batches. ``done`` counts epochs from before a resume."""

    def __init__(self, batches: Batches, schedule: Schedule) -> None:
        super().__init__()
        self.batches, self.schedule = batches, schedule
        self.done, self.workers = 0, 0

    @property
    def epoch(self) -> int:
        return self.done + self.current_epoch

    def loss(self, batch: Any) -> Tensor:
        """Summed over the batch."""
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Batch]:
        self.batches.begin(self.epoch, self.global_rank, self.trainer.world_size)
        pinned = self.device.type == "cuda"
        return DataLoader(self.batches, None, num_workers=self.workers, pin_memory=pinned)

    def step_size(self, name: str) -> float:
        """A parameter's share of the learning rate."""
        return 1.0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        alike: dict[tuple[float, float], list[Tensor]] = {}
        for name, weights in self.named_parameters():
            if weights.requires_grad:
                decay = 0.1 if name.endswith("weight") and weights.dim() > 1 else 0.0
                alike.setdefault((decay, self.step_size(name)), []).append(weights)
        groups = [
            {"params": own, "weight_decay": decay, "share": share}
            for (decay, share), own in sorted(alike.items(), reverse=True)
        ]
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)

    def on_train_epoch_start(self) -> None:
        settled = self.epoch >= self.schedule.settle * self.schedule.epochs
        for module in self.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.train(module.weight.requires_grad and not settled)

    def training_step(self, batch: Any, index: int) -> Tensor:
        torch.manual_seed(hash((self.batches.seed, self.epoch, index, self.global_rank)))
        progress = (self.epoch + (index + 1) / len(self.batches)) / self.schedule.epochs
        shape = min(progress / 0.08, 0.505 + 0.495 * math.cos(math.pi * progress))
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.schedule.learning_rate * shape * group["share"]
        # DDP averages over processes, each of which has its share of one batch.
        loss = self.loss(batch) * self.trainer.world_size / self.batches.batch_size
        self.log(
            "loss", loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True
        )
        return loss


class FuzzyLearner(Learner):
    """Trains an ANFIS on a table of inputs.

    In hybrid learning the consequents get no gradient. Each batch adds to the normal
    equations, which are summed over processes and solved when the epoch ends.
    """

    FREEDOM = 0.2  # of the way to its neighbour that a set may move

    def __init__(
        self,
        anfis: ANFIS,
        objective: Objective,
        ridge: Ridge,
        batches: Batches,
        schedule: Schedule,
        constraints: Constraints | None = None,
    ) -> None:
        super().__init__(batches, schedule)
        self.constraints = constraints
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
        self.hybrid = Hybrid(self.anfis, self.objective, self.ridge, self.constraints)
        self._solve_with_sets_fixed(0 if self.done else self.solves)

    def on_train_batch_end(self, *_: Any) -> None:
        self.anfis.sets.keep_distinct(self.FREEDOM)
        if self.constraints and not self.schedule.hybrid:
            self.constraints.restore(self.anfis.consequents)

    def on_train_epoch_end(self) -> None:
        if self.schedule.hybrid:
            self.hybrid.solve()
            if self.epoch + 1 == self.schedule.epochs:
                self._solve_with_sets_fixed(min(self.solves, 2))
