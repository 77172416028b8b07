"""Batches of beat series, for the rhythm network."""

from collections.abc import Sequence

import numpy as np
import torch

from afgpu.training.batches import Batch, Batches
from afgpu.training.examples import Series
from afgpu.training.windowed.augment import breathing


def _with_coupled_beats(rr: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ventricular beats at a fixed coupling, up to bigeminy, which do not make AF any less AF."""
    column = len(rr), 1
    coupling = rng.uniform(0.38, 0.6, column) * (1 + rng.normal(0, 0.025, rr.shape))
    wanted = rng.random(rr.shape) < rng.uniform(0.2, 1, column) * (rng.random(column) < 0.12)
    early = wanted & (np.arange(rr.shape[1]) % 2 == 0) & (rr > coupling)
    return np.where(early, coupling, rr * (1 + np.roll(early, 1, 1) * rng.uniform(0, 0.4, column)))


class BeatBatches(Batches):
    """Runs of beats, with the faults of a beat detector and the sway of a young heart.

    ``extra`` marks the intervals that are AF; the targets say if most of the run is.
    """

    def __init__(self, series: Sequence[Series], seed: int, batch_size: int) -> None:
        super().__init__(seed, batch_size)
        self.rr = np.concatenate([one.rr for one in series])
        self.af = np.concatenate([one.af for one in series])
        self.sizes = np.array([len(one.rr) for one in series])
        self.firsts = self.sizes.cumsum() - self.sizes
        self.changes = np.setdiff1d(np.flatnonzero(np.diff(self.af)) + 1, self.firsts)

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        plan = []
        for _ in range(int(np.clip(len(self.rr) / self.batch_size / 30, 4, 100))):
            size = min(rng.choice([8, 16, 32, 64, 96, 128, 128, 192]), self.sizes.max())
            odds = np.sqrt(self.sizes) * (self.sizes >= size)
            owner = rng.choice(len(odds), self.batch_size, p=odds / odds.sum())
            first, last = self.firsts[owner], self.firsts[owner] + self.sizes[owner] - size
            start = rng.integers(first, last + 1)
            low, high = np.searchsorted(self.changes, [first, last])
            if len(self.changes):  # onsets and offsets are rare, and worth more than their share
                near = self.changes[
                    rng.integers(low, np.maximum(high, low + 1)) % len(self.changes)
                ]
                wanted = (high > low) & (rng.random(len(start)) < 0.15)
                start = np.where(
                    wanted, (near - rng.integers(0, size, len(near))).clip(first), start
                )
            plan.append(start[:, None] + np.arange(size))
        return plan

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Batch:
        rows, af = len(members), self.af[members]
        column = rows, 1
        rr = self.rr[members].clip(0.2, 3) * np.exp(rng.normal(0, 0.1, column))
        rr = np.where(af, _with_coupled_beats(rr, rng), rr * (1 + breathing(rr, rng)))
        times = rr.cumsum(1)
        times += rng.normal(0, 1, rr.shape) * rng.uniform(0, 0.008, column)
        faulty = rng.random(rr.shape) < rng.uniform(0, 0.08, column) * (rng.random(column) < 0.3)
        # A beat that is moved elsewhere is one missed and one false.
        times = np.where(faulty, rng.uniform(0, times[:, -1:], rr.shape), times)
        order = times.argsort(1)
        beats = torch.from_numpy(np.pad(np.take_along_axis(times, order, 1), ((0, 0), (1, 0))))
        marks = torch.from_numpy(af).float()
        mostly = (marks.mean(1) > 0.5).float()
        return Batch(beats, torch.stack([1 - mostly, mostly], 1), torch.ones(rows), marks)
