"""An epoch as a dataset whose items are whole batches.

A batch depends on the seed, the epoch and its index alone. So a resumed run, a run with
loader workers and a run on several devices all see the same data.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from afgpu.datasets.labels import possible_classes
from afgpu.dsp.resample import Resample
from afgpu.training.augment import Augmenter
from afgpu.training.examples import Example

_speed = lru_cache(lambda percent: Resample(percent, 100))


class Batch(NamedTuple):
    """``x`` is a signal, beat times or a row of inputs; ``extra`` is for side losses."""

    x: Tensor
    targets: Tensor
    weights: Tensor
    extra: Tensor


class Batches(Dataset[Batch]):
    def __init__(self, seed: int, batch_size: int) -> None:
        self.seed, self.batch_size = seed, batch_size
        self.epoch, self.rank, self.world = 0, 0, 1
        self.plan: list[np.ndarray] = []

    def begin(self, epoch: int, rank: int = 0, world: int = 1) -> "Batches":
        self.epoch, self.rank, self.world = epoch, rank, world
        self.plan = self.draw(np.random.default_rng([self.seed, epoch]))
        return self

    def __len__(self) -> int:
        return len(self.plan)

    def __getitem__(self, index: int) -> Batch:
        members = self.plan[index]
        share = members[self.rank :: self.world]
        rng = np.random.default_rng([self.seed, self.epoch, index, self.rank])
        batch = self.make(share if len(share) else members[:1], rng)
        return batch if len(share) else batch._replace(weights=0 * batch.weights)

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        raise NotImplementedError

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Batch:
        raise NotImplementedError


class TableBatches(Batches):
    """Inputs that were measured beforehand."""

    def __init__(self, table: Batch, seed: int, batch_size: int) -> None:
        super().__init__(seed, batch_size)
        self.table = table

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        size = len(self.table.x)
        return np.array_split(rng.permutation(size), math.ceil(size / self.batch_size))

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Batch:
        return Batch(*(part[members] for part in self.table))


def targets_of(label: str, classes: tuple[str, ...]) -> list[float]:
    return [float(name in possible_classes(label, classes)) for name in classes]


def class_weights(targets: Tensor) -> Tensor:
    """Weights by class that go halfway, on a log scale, to making the classes equal."""
    counts = (targets / targets.sum(-1, keepdim=True)).sum(0).clamp_min(1)
    weights = counts.rsqrt()
    return weights * counts.sum() / (weights * counts).sum()


def sample_weights(targets: Tensor, by_class: Tensor) -> Tensor:
    """A sample that may be of several classes has the weight of the commonest."""
    return torch.where(targets > 0, by_class, torch.inf).amin(-1)


class SignalBatches(Batches):
    """Augmented 100 Hz examples of like length.

    An epoch takes √n of a patient's n examples, so that long recordings do not take over.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        classes: tuple[str, ...],
        augment: Augmenter,
        seed: int,
        batch_size: int,
    ) -> None:
        super().__init__(seed, batch_size)
        self.examples, self.classes, self.augment = examples, classes, augment
        by_patient = defaultdict(list)
        for index, example in enumerate(examples):
            by_patient[example.patient].append(index)
        self.patients = list(by_patient.values())
        usual = [examples[index].label for index in self.choose()]
        self.by_class = class_weights(torch.tensor([targets_of(u, classes) for u in usual]))

    def choose(self, rng: np.random.Generator | None = None) -> np.ndarray:
        rng = rng or np.random.default_rng(self.seed)
        return np.concatenate(
            [rng.permutation(own)[: round(math.sqrt(len(own)))] for own in self.patients]
        )

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        chosen = self.choose(rng)
        lengths = np.array([len(self.examples[index].signal) for index in chosen])
        # One odd beat may be why a recording is "other", so only steady rhythms are cut short.
        steady = np.array([self.examples[i].label in ("normal", "af", "not_af") for i in chosen])
        short = steady & (rng.random(len(chosen)) < 0.2)
        lengths = np.where(
            short, lengths.clip(max=rng.choice([700, 1000, 1500], len(short))), lengths
        )
        order = np.lexsort([rng.random(len(chosen)), lengths // 50])
        rows = np.stack([chosen, lengths], 1)[order]
        bands = np.floor(np.log(rows[:, 1] / 990) / np.log(1.2))
        plan = [
            batch
            for band in np.split(rows, np.flatnonzero(np.diff(bands)) + 1)
            for batch in np.split(band, range(self.batch_size, len(band), self.batch_size))
        ]
        return [plan[index] for index in rng.permutation(len(plan))]

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Batch:
        size = int(members[:, 1].min()) - 16
        signals, targets, ectopy = [], [], []
        for index in members[:, 0]:
            example = self.examples[index]
            start = rng.integers(len(example.signal) - size + 1)
            part = replace(example, signal=example.signal[start : start + size])
            if part.ectopy == 1 and size < 0.9 * len(example.signal):
                part = replace(part, ectopy=math.nan)
            changed = self.augment(part, rng)
            label, noisy = changed.example.label, changed.maybe_noisy
            signals.append(changed.example.signal)
            row = targets_of(label, self.classes)
            targets.append([*row[:-1], max(row[-1], noisy)])
            ectopy.append(0.0 if label == "normal" else changed.example.ectopy)
        x = _speed(int(rng.integers(95, 106)))(torch.stack(signals))
        wanted = torch.tensor(targets)
        weights = sample_weights(wanted, self.by_class)
        return Batch(x[:, : x.shape[1] // 64 * 64], wanted, weights, torch.tensor(ectopy))
