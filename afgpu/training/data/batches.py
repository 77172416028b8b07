"""An epoch as a dataset whose items are whole batches.

A batch depends on the seed, the epoch and its index alone. So a resumed run, a run with
loader workers and a run on several devices all see the same data.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from afgpu.training.seeds import set_seed


class Batch(NamedTuple):
    """Rows of the rules' inputs ``x``. ``extra`` is one more number about each row."""

    x: Tensor
    targets: Tensor
    weights: Tensor
    extra: Tensor

    def rows(self, chosen: Any) -> "Batch":
        return Batch(*(part[chosen] for part in self))


Item = TypeVar("Item", bound=tuple)


def join(batches: Sequence[Batch]) -> Batch:
    return Batch(*(torch.cat(parts) for parts in zip(*batches, strict=True)))


def moved(batch: Item, device: torch.device | str) -> Item:
    """A copy to a GPU does not block."""
    return type(batch)(*(part.to(device, non_blocking=part.is_cpu) for part in batch))


class Batches(Dataset[Item]):
    """Each item is a named tuple of tensors, which has the ``weights`` of its rows."""

    def __init__(self, seed: int, batch_size: int) -> None:
        self.seed, self.batch_size = seed, batch_size
        self.epoch, self.rank, self.world = 0, 0, 1
        self.plan: list[np.ndarray] = []

    def begin(self, epoch: int, rank: int = 0, world: int = 1) -> "Batches[Item]":
        self.epoch, self.rank, self.world = epoch, rank, world
        self.plan = self.draw(np.random.default_rng([self.seed, epoch]))
        return self

    def __bool__(self) -> bool:
        return True  # before an epoch begins, too

    def __len__(self) -> int:
        return len(self.plan)

    def __getitem__(self, index: int) -> Item:
        members = self.plan[index]
        share = members[self.rank :: self.world]
        rng = np.random.default_rng([self.seed, self.epoch, index, self.rank])
        batch: Any = self.make(share if len(share) else members[:1], rng)
        return batch if len(share) else batch._replace(weights=0 * batch.weights)

    def once(self, device: torch.device, epoch: int = 0) -> Iterator[Item]:
        """An epoch that training never takes, with torch seeded for each batch's augmentation."""
        self.begin(1_000_000 + epoch)
        for index in range(len(self)):
            set_seed(hash((self.seed, epoch, index)), device)
            yield moved(self[index], device)

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        raise NotImplementedError

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Item:
        raise NotImplementedError


class TableBatches(Batches[Batch]):
    """Inputs that were measured beforehand."""

    def __init__(self, table: Batch, seed: int, batch_size: int) -> None:
        super().__init__(seed, batch_size)
        self.table = table

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        size = len(self.table.x)
        return np.array_split(rng.permutation(size), math.ceil(size / self.batch_size))

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Batch:
        return self.table.rows(members)


def class_weights(targets: Tensor) -> Tensor:
    """Weights by class that go halfway, on a log scale, to making the classes equal."""
    counts = (targets / targets.sum(-1, keepdim=True)).sum(0).clamp_min(1)
    weights = counts.rsqrt()
    return weights * counts.sum() / (weights * counts).sum()


def sample_weights(targets: Tensor, by_class: Tensor) -> Tensor:
    """A sample that may be of several classes has the weight of the commonest."""
    return torch.where(targets > 0, by_class, torch.inf).amin(-1)
