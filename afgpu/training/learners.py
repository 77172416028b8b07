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
from afgpu.batching.forking import loader_context
from afgpu.training.data.batches import Batch, Batches, moved
from afgpu.training.gradients import check_gradients, differentiable
from afgpu.training.held_out import Judgement, confusion_of
from afgpu.training.options import Schedule
from afgpu.training.seeds import set_seed

_WARM_UP = 0.08  # of the steps


def adamw(module: nn.Module, learning_rate: float, share_of: Any) -> torch.optim.Optimizer:
    """Matrices decay. ``share_of`` gives a parameter's share of the learning rate, by its name."""
    alike: dict[tuple[float, float], list[Tensor]] = {}
    for name, weights in module.named_parameters():
        if weights.requires_grad:
            decay = 0.1 if name.endswith("weight") and weights.dim() > 1 else 0.0
            alike.setdefault((decay, share_of(name)), []).append(weights)
    groups = [
        {"params": own, "weight_decay": decay, "share": share, "lr": learning_rate * share}
        for (decay, share), own in sorted(alike.items(), reverse=True)
    ]
    return torch.optim.AdamW(groups, betas=(0.9, 0.99))


def one_cycle(progress: float) -> float:
    """The share of the peak learning rate: a short rise, and then half a cosine down to 1%."""
    return min(progress / _WARM_UP, 0.505 + 0.495 * math.cos(math.pi * progress))


class Learner(lightning.LightningModule):
    """One cycle of AdamW over seeded batches, judged on ``held_out`` ones if there are any.

    ``epoch`` and ``step`` count from the start of the run, and so across a resume.
    """

    classes: tuple[str, ...] = "not_af", "af"
    resumes_within_an_epoch = True

    def __init__(
        self, batches: Batches, schedule: Schedule, held_out: Batches | None = None
    ) -> None:
        super().__init__()
        self.batches, self.schedule, self.held_out = batches, schedule, held_out
        self.epoch, self.step, self.workers = 0, 0, 0

    def loss(self, batch: Any) -> Tensor:
        """Summed over the batch."""
        raise NotImplementedError

    def judge(self, batch: Any) -> Judgement:
        """On a held-out batch, as it was recorded."""
        raise NotImplementedError

    def begin_stage(self) -> None:
        """Once it is on its device."""

    def end_epoch(self) -> None:
        """Before it is judged."""

    def step_size(self, name: str) -> float:
        """A parameter's share of the learning rate."""
        return 1.0

    def train_dataloader(self) -> DataLoader[Batch]:
        self.batches.begin(self.epoch, self.global_rank, self.trainer.world_size)
        rest, pinned = range(self.step, len(self.batches)), self.device.type == "cuda"
        return DataLoader(
            self.batches,
            None,
            sampler=rest,
            num_workers=self.workers,
            pin_memory=pinned,
            multiprocessing_context=loader_context(self.workers),
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return adamw(self, self.schedule.learning_rate, self.step_size)

    def on_train_epoch_start(self) -> None:
        settled = self.epoch >= self.schedule.settle * self.schedule.epochs
        for module in self.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.train(module.weight.requires_grad and not settled)

    def training_step(self, batch: Any, _: int) -> Tensor:
        set_seed(hash((self.batches.seed, self.epoch, self.step, self.global_rank)), self.device)
        self.step += 1
        progress = (self.epoch + self.step / len(self.batches)) / self.schedule.epochs
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.schedule.learning_rate * one_cycle(progress) * group["share"]
        # DDP averages over processes, each of which has its share of one batch.
        loss = self.loss(batch) * self.trainer.world_size / self.batches.batch_size
        return differentiable(loss, self)

    def on_after_backward(self) -> None:
        if self.trainer.global_step == 0:
            check_gradients(self)


class FuzzyLearner(Learner):
    """Trains an ANFIS on a table of inputs.

    In hybrid learning the consequents get no gradient. Each batch adds to the normal
    equations, which are summed over processes and solved when the epoch ends.
    """

    FREEDOM = 0.2  # of the way to its neighbour that a set may move
    resumes_within_an_epoch = False  # each process has normal equations of its own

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

    def judged_on(self, held_out: Batches | None, classes: tuple[str, ...]) -> "FuzzyLearner":
        self.held_out, self.classes = held_out, classes
        return self

    def loss(self, batch: Batch) -> Tensor:
        if self.schedule.hybrid:
            return self.hybrid.observe(batch.x, batch.targets, batch.weights)
        each = self.objective.loss(self.anfis(batch.x), batch.targets)
        shares = len(self.batches) * self.trainer.world_size
        penalty = self.ridge.penalty(self.anfis.consequents) / shares
        return (each * batch.weights).sum() + penalty

    def judge(self, batch: Batch) -> Judgement:
        outputs, targets = self.anfis(batch.x), batch.targets
        loss = (self.objective.loss(outputs, targets) * batch.weights).sum()
        if outputs.shape[1] == 1:  # the number of the class, from 1
            numbers = torch.arange(1, len(self.classes) + 1, device=outputs.device)
            outputs, targets = -(outputs - numbers).abs(), (targets == numbers).float()
        return Judgement(loss, batch.weights.sum(), confusion_of(outputs, targets))

    @torch.no_grad()
    def _solve_with_sets_fixed(self, passes: int) -> None:
        for _ in range(passes if self.schedule.hybrid else 0):
            for index in range(len(self.batches)):
                self.loss(moved(self.batches[index], self.device))
            self.hybrid.solve()

    def begin_stage(self) -> None:
        self.hybrid = Hybrid(self.anfis, self.objective, self.ridge, self.constraints)
        self._solve_with_sets_fixed(0 if self.epoch else self.solves)

    def on_train_batch_end(self, *_: Any) -> None:
        self.anfis.sets.keep_distinct(self.FREEDOM)
        if self.constraints and not self.schedule.hybrid:
            self.constraints.restore(self.anfis.consequents)

    def end_epoch(self) -> None:
        if self.schedule.hybrid:
            self.hybrid.solve()
            if self.epoch + 1 == self.schedule.epochs:
                self._solve_with_sets_fixed(min(self.solves, 2))
