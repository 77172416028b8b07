"""Batches of augmented windows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch

from afgpu.dsp.resample import Resample
from afgpu.training.batches import Batch, Batches, class_weights, sample_weights, targets_of
from afgpu.training.examples import Example
from afgpu.training.windowed.augment import Augmented, Augmenter

_speed = lru_cache(lambda percent: Resample(percent, 100))


class SignalBatches(Batches[Batch]):
    """Augmented 100 Hz examples of like length.

    An epoch takes √n of a patient's n examples, so that long recordings do not take over.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        classes: tuple[str, ...],
        augment: Augmenter | None,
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
            part = replace(example, signal=torch.as_tensor(example.signal[start : start + size]))
            if part.ectopy == 1 and size < 0.9 * len(example.signal):
                part = replace(part, ectopy=math.nan)
            changed = self.augment(part, rng) if self.augment else Augmented(part)
            label, noisy = changed.example.label, changed.maybe_noisy
            signals.append(changed.example.signal)
            row = targets_of(label, self.classes)
            targets.append([*row[:-1], max(row[-1], noisy)])
            ectopy.append(0.0 if label == "normal" else changed.example.ectopy)
        x = _speed(int(rng.integers(95, 106)))(torch.stack(signals))
        wanted = torch.tensor(targets)
        weights = sample_weights(wanted, self.by_class)
        return Batch(x[:, : x.shape[1] // 64 * 64], wanted, weights, torch.tensor(ectopy))
