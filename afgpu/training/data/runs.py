"""Batches of runs of beats, with the faults of a beat detector and of a beat classifier."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afgpu.findings.measures import Reading
from afgpu.training.data import rhythms
from afgpu.training.data.batches import Batches
from afgpu.training.data.chance import Chance
from afgpu.training.data.series import Series
from afgpu.training.options import TrainOptions

_CHUNK, _SPARE = 32, 8  # beats: the unit of sampling, and room for those that are missed
_SIZES = 8, 12, 24, 40, 64, 128, 128, 128, 256
BEATS_PER_ROW, _MOST_BATCHES = 128, 400


class Runs(NamedTuple):
    """``rr`` is ``(batch, beats)`` in seconds. ``af`` is NaN where it is not known."""

    rr: Tensor
    af: Tensor
    ventricular: Tensor
    weights: Tensor


class DetectedRuns(NamedTuple):
    """Runs as a detector and a classifier might give them."""

    beats: Tensor
    gaps: Tensor
    found: dict[str, Reading]
    af: Tensor


def _interest(rr: np.ndarray, af: np.ndarray) -> np.ndarray:
    """The odds of drawing each chunk. Most sinus rhythm is steady, and teaches nothing."""
    steps = np.abs(np.diff(np.log(rr), prepend=0)).reshape(-1, _CHUNK)
    restless, share = np.quantile(steps, 0.4, axis=1), np.nan_to_num(af).reshape(-1, _CHUNK).mean(1)
    odds = np.where(share == 0, 0.3 + 60 * restless.clip(0, 0.08), 0.8 + 1.5 * (restless < 0.06))
    return np.where((share > 0) & (share < 1), 6.0, odds)


class RunBatches(Batches[Runs]):
    """A patient counts as the root of their beats. If ``hard``, so does the doubt in each run."""

    def __init__(
        self, series: Sequence[Series], seed: int, batch_size: int, hard: bool = True
    ) -> None:
        super().__init__(seed, batch_size)
        sizes = np.array([len(one.rr) for one in series])
        self.rr = np.concatenate([one.rr for one in series]).astype(np.float32).clip(0.2, 8)
        af = [np.where(one.unsure, np.nan, one.af) for one in series]
        self.af = np.concatenate(af, dtype=np.float32)
        ventricular = [np.broadcast_to(one.ventricular, len(one.rr)) for one in series]
        self.ventricular = np.concatenate(ventricular)
        self.ends, self.sizes = sizes.cumsum(), sizes
        whole = len(self.rr) // _CHUNK * _CHUNK
        self.owner = np.searchsorted(self.ends, np.arange(_CHUNK // 2, whole, _CHUNK), "right")
        interest = _interest(self.rr[:whole], self.af[:whole]) if hard else 1
        self.odds = interest / np.sqrt(sizes[self.owner].clip(1000))

    def draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        beats = self.batch_size * BEATS_PER_ROW
        count = int(np.clip(len(self.rr) / beats, 8, _MOST_BATCHES))
        sizes = rng.choice(_SIZES, count).clip(max=max(self.sizes[self.owner].max() - _SPARE, 4))
        plan = []
        for size in np.unique(sizes).tolist():
            rows = math.ceil(beats / size)
            room = self.sizes[self.owner]
            total = (self.odds * (room >= min(size + _SPARE, room.max()))).cumsum()
            for _ in range((sizes == size).sum()):
                chunk = np.searchsorted(total, rng.random(rows) * total[-1], "right")
                end = self.ends[self.owner[chunk]]
                first = end - self.sizes[self.owner[chunk]]
                beat = chunk * _CHUNK + rng.integers(_CHUNK, size=rows)
                start = beat - rng.integers(size, size=rows)
                start = np.maximum(np.minimum(start, end - size - _SPARE), first)
                plan.append(np.minimum(start[:, None] + np.arange(size + _SPARE), end[:, None] - 1))
        return [plan[index] for index in rng.permutation(len(plan))]

    def make(self, members: np.ndarray, rng: np.random.Generator) -> Runs:
        columns = self.rr, self.af, self.ventricular
        rr, af, ventricular = (torch.from_numpy(values[members]) for values in columns)
        return Runs(rr, af, ventricular, torch.ones(len(members)))


def plain_runs(series: Sequence[Series], options: TrainOptions) -> RunBatches:
    """Runs as they really come, with no favour to the hard ones."""
    return RunBatches(series, options.seed, 2 * options.batch_size, hard=False)


def _other_hearts(runs: Runs, chance: Chance) -> Runs:
    """Another rate; sinus arrhythmia; and ventricular beats, which make AF no less AF."""
    size, af = runs.rr.shape[1], runs.af > 0
    rr = runs.rr * (0.1 * chance.normal()).exp()
    rr = rr * (1 + rhythms.breathing(rr) * (~af & chance.happens(0.25)))
    asleep = ~af.any(1, True) & (rr.mean(1, True) > 0.75) & chance.happens(0.15)
    rr = torch.where(asleep & ~runs.ventricular.any(1, True), rhythms.erratic(rr), rr)
    coupling = chance.uniform(0.38, 0.6) * (1 + chance.uniform(0.01, 0.12) * chance.normal(size))
    early = rhythms.premature(rr, size) & chance.happens(0.12) & (rr > coupling)
    sooner = (rr - coupling) * early
    rr = rr - sooner + sooner.roll(1, 1) * torch.where(af, chance.uniform(0, 0.6), 1.0)
    return runs._replace(rr=rr.clamp_min(0.2), ventricular=runs.ventricular | early)


def _chances(true: Tensor, chance: Chance) -> Reading:
    """What a classifier might say: mostly right, sometimes blind, sometimes crying wolf."""
    sureness = chance.uniform(1.0, 8.0) * (2 * true.float() - 1) - 6 * chance.happens(0.15) * true
    log_odds = sureness - 2 * ~true + chance.uniform(0.5, 2.2) * chance.normal(true.shape[1])
    return Reading(log_odds.sigmoid(), torch.ones_like(log_odds))


def as_detected(runs: Runs, changed: bool = True) -> DetectedRuns:
    """Beats jitter, go missing and appear from nowhere, and packets are lost."""
    chance, size = Chance(runs.rr), runs.rr.shape[1]
    runs = _other_hearts(runs, chance) if changed else runs
    times = runs.rr.double().cumsum(1) + chance.uniform(0, 0.008 * changed) * chance.normal(size)
    faults = chance.uniform(0, 0.08) * chance.happens(0.25 * changed)
    lost = chance.happens(0.1 * chance.happens(0.1 * changed), size)
    missed = chance.happens(faults * chance.uniform(), size) | lost
    missed &= missed.cumsum(1) <= _SPARE
    extra = torch.lerp(times[:, :-1], times[:, 1:], chance.uniform(0.25, 0.75, size - 1).double())
    extra = torch.where(chance.happens(faults * chance.uniform(), size - 1), extra, torch.inf)
    beats, order = torch.cat([torch.where(missed, torch.inf, times), extra], 1).sort(1)
    order = order[:, : size - _SPARE]
    false, source = order >= size, order % size
    found = {
        "v_beats": _chances(runs.ventricular.gather(1, source) & ~false, chance),
        "false_beats": _chances(false, chance),
    }
    gaps = torch.where(lost & missed, times, torch.inf).sort(1).values[:, :_SPARE, None]
    around_lost = torch.cat([gaps - 0.05, gaps + 0.05], -1)
    return DetectedRuns(beats[:, : size - _SPARE], around_lost, found, runs.af.gather(1, source))
