"""Batches of runs of beats, with the faults of a beat detector and of a beat classifier."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool1d

from afgpu.datasets.marks import Mark
from afgpu.findings.measures import Reading
from afgpu.training.data.draws import Draws
from afgpu.training.data.series import Series

_CHUNK, _SPARE = 32, 8  # beats: the unit of sampling, and room for those that are missed
_SIZES = 8, 12, 24, 40, 64, 128, 128, 128, 256
_BEATS_PER_ROW, _MOST_BATCHES = 256, 400
_HARD_SHARE = 0.6  # of the training runs, which are drawn by how much they teach


class Runs(NamedTuple):
    """A batch of RR intervals, ``(batch, beats)`` in seconds. ``af`` is NaN where it is not known.

    ``weights`` undo the favour that hard runs get.
    """

    rr: Tensor
    af: Tensor
    ventricular: Tensor
    weights: Tensor


def _interest(rr: np.ndarray, af: np.ndarray, chunk: int) -> np.ndarray:
    """The odds of drawing each chunk. Most sinus rhythm is steady, and teaches nothing."""
    steps = np.abs(np.diff(np.log(rr), prepend=0)).reshape(-1, chunk)
    restless, share = np.quantile(steps, 0.4, axis=1), np.nan_to_num(af).reshape(-1, chunk).mean(1)
    odds = np.where(share == 0, 0.3 + 60 * restless.clip(0, 0.08), 0.8 + 1.5 * (restless < 0.06))
    odds = np.where((share > 0) & (share < 1), 6.0, odds)
    return 1 - _HARD_SHARE + _HARD_SHARE * odds / odds.mean()


class RunBatches:
    """Batches of runs, drawn by the root of each patient's beats and by their difficulty."""

    def __init__(self, series: Sequence[Series], batch_size: int, seed: int, varied: bool) -> None:
        self.batch_size, self.seed = batch_size, seed
        self.sizes = np.array([len(one.rr) for one in series])
        self.rr = np.concatenate([one.rr for one in series], dtype=np.float32).clip(0.2, 8)
        af = [np.where(one.unsure, np.nan, one.af).astype(np.float32) for one in series]
        ventricular = [np.broadcast_to(one.ventricular, len(one.rr)) for one in series]
        self.af, self.ventricular = np.concatenate(af), np.concatenate(ventricular)
        # Only fast hearts would fill longer runs of short strips, and those are mostly in AF.
        self.longest = int(np.quantile(self.sizes, 0.05, weights=self.sizes, method="inverted_cdf"))
        self.chunk = chunk = min(_CHUNK, self.longest)
        self.ends, whole = self.sizes.cumsum(), len(self.rr) // chunk * chunk
        self.owner = np.searchsorted(self.ends[:-1], np.arange(chunk // 2, whole, chunk), "right")
        self.interest = np.ones(len(self.owner))
        if varied:
            self.interest = _interest(self.rr[:whole], self.af[:whole], chunk)
        self.odds = self.interest / np.sqrt(self.sizes[self.owner].clip(1000))
        self.most_batches = _MOST_BATCHES if varied else _MOST_BATCHES // 4

    def plan(self, epoch: int) -> list[tuple[np.ndarray, int]]:
        """Return each batch's chunks, and the length of its runs."""
        rng, room = np.random.default_rng([self.seed, epoch]), self.sizes[self.owner]
        beats = self.batch_size * _BEATS_PER_ROW
        count = int(np.clip(len(self.rr) / beats, 8, self.most_batches))
        sizes, plan = rng.choice(_SIZES, count).clip(max=self.longest), []
        for size, batches in zip(*np.unique(sizes, return_counts=True), strict=True):
            total = (self.odds * (room >= min(size + _SPARE, self.longest))).cumsum()
            drawn = rng.random((batches, math.ceil(beats / size))) * total[-1]
            plan += [(chunks, int(size)) for chunks in np.searchsorted(total, drawn, "right")]
        return [plan[index] for index in rng.permutation(len(plan))]

    def make(self, members: tuple[np.ndarray, int], rng: Generator) -> Runs:
        chunks, size = members
        end = self.ends[self.owner[chunks]]
        start = chunks * self.chunk + rng.integers(-size, self.chunk, len(chunks))
        start = np.maximum(
            np.minimum(start, end - size - _SPARE), end - self.sizes[self.owner[chunks]]
        )
        beats = np.minimum(start[:, None] + np.arange(size + _SPARE), end[:, None] - 1)
        columns = self.rr[beats], self.af[beats], self.ventricular[beats]
        return Runs(
            *map(torch.from_numpy, (*columns, 1 / self.interest[chunks].astype(np.float32)))
        )


def _breathing(rr: Tensor) -> Tensor:
    """Sinus arrhythmia, which is scarce in AF patients: a share to add to each interval.

    It is a gentle wave, or at a slow rate the vagus's sudden slowing and gradual recovery.
    """
    draws, beats = Draws(rr), rr.shape[1]
    pace = draws.uniform(0.09, 0.36) * (draws.uniform(0.1, 0.35) * draws.normal(beats)).exp()
    breaths = (rr * pace).cumsum(1) + draws.uniform()
    phase, peak = breaths % 1, draws.uniform(0.05, 0.4)
    burst = torch.minimum(phase / peak, (-draws.uniform(2, 7) * (phase - peak)).exp())
    depths = 1 - draws.uniform(0.2, 1) * draws.uniform(width=beats)
    burst = burst * depths.gather(1, breaths.long() % beats) * draws.uniform(0.1, 0.7)
    wave = draws.uniform(0, 0.2) * torch.sin(2 * math.pi * breaths)
    sudden = draws.happens(0.6) & (rr.mean(1, keepdim=True) > 0.65)
    return torch.where(sudden, burst, wave) * (1 + 0.15 * draws.normal(beats))


def _erratic(rr: Tensor) -> Tensor:
    """Sinus intervals as in some people's sleep, in place of ``rr``.

    Either their own swings are exaggerated, or the vagus slows beats at random, and soon lets go.
    """
    draws, beats = Draws(rr), rr.shape[1]
    around = avg_pool1d(rr.log()[:, None], 9, 1, 4, count_include_pad=False)[:, 0]
    swings = (draws.uniform(1.5, 5) * (rr.log() - around) / 0.3).tanh() * 0.3
    slowings = draws.happens(draws.uniform(0.12, 0.45), beats) * draws.uniform(0.3, 1, beats)
    slowings = (slowings + draws.uniform(0, 0.7) * slowings.roll(1, 1)) * draws.uniform(0.1, 0.45)
    return torch.where(draws.happens(0.5), (around + swings).exp(), rr * (1 + slowings))


def _other_hearts(runs: Runs, draws: Draws) -> Runs:
    """Another rate; sinus arrhythmia; and ventricular beats, which make AF no less AF."""
    size, af = runs.rr.shape[1], runs.af > 0
    slow = af.all(1, True) & draws.happens(0.12)  # slow AF is rare in the databases
    rr = runs.rr * (0.1 * draws.normal() + slow * draws.uniform(0.2, 0.6)).exp()
    rr = rr * (1 + _breathing(rr) * (~af & draws.happens(0.25)))
    asleep = ~af.any(1, True) & (rr.mean(1, True) > 0.75) & draws.happens(0.15)
    rr = torch.where(asleep & ~runs.ventricular.any(1, True), _erratic(rr), rr)
    coupling = draws.uniform(0.38, 0.6) * (1 + draws.uniform(0.01, 0.12) * draws.normal(size))
    period = draws.whole(2, 12)
    patterned = (torch.arange(size, device=rr.device) % period == 0) & draws.happens(0.9, size)
    early = torch.where(
        period <= 4, patterned, draws.happens(0.03 + 0.4 * draws.uniform() ** 3, size)
    )
    early &= draws.happens(0.12) & (rr > coupling)
    sooner = (rr - coupling) * early
    rr = rr - sooner + sooner.roll(1, 1) * torch.where(af, draws.uniform(0, 0.6), 1.0)
    return runs._replace(rr=rr.clamp_min(0.2), ventricular=runs.ventricular | early)


def _as_classified(true: Tensor, draws: Draws) -> Reading:
    """What a classifier might say: mostly right, sometimes blind, sometimes crying wolf."""
    sureness = draws.uniform(1.0, 8.0) * (2 * true.float() - 1) - 6 * draws.happens(0.15) * true
    log_odds = sureness - 2 * ~true + draws.uniform(0.5, 2.2) * draws.normal(true.shape[1])
    return Reading(log_odds.sigmoid(), torch.ones_like(log_odds))


def as_detected(runs: Runs, changed: bool) -> tuple[Tensor, Tensor, dict[str, Reading], Tensor]:
    """The beats, gaps, readings of types, and marks that a detector and a classifier might give.

    If ``changed``, beats jitter, go missing and appear from nowhere, and packets are lost.
    """
    draws, size = Draws(runs.rr), runs.rr.shape[1]
    runs = _other_hearts(runs, draws) if changed else runs
    times = runs.rr.double().cumsum(1) + draws.uniform(0, 0.008 * changed) * draws.normal(size)
    faults = draws.uniform(0, 0.08) * draws.happens(0.25 * changed)
    lost = draws.happens(0.1 * draws.happens(0.1 * changed), size)
    missed = draws.happens(faults * draws.uniform(), size) | lost
    missed &= missed.cumsum(1) <= _SPARE
    extra = torch.lerp(times[:, :-1], times[:, 1:], draws.uniform(0.25, 0.75, size - 1).double())
    extra = torch.where(draws.happens(faults * draws.uniform(), size - 1), extra, torch.inf)
    beats, order = torch.cat([torch.where(missed, torch.inf, times), extra], 1).sort(1)
    order = order[:, : size - _SPARE]
    false, source = order >= size, order % size
    found = {
        "v_beats": _as_classified(runs.ventricular.gather(1, source) & ~false, draws),
        "false_beats": _as_classified(false, draws),
    }
    gaps = torch.where(lost & missed, times, torch.inf).sort(1).values[:, :_SPARE, None]
    af = runs.af.gather(1, source)
    marks = int(Mark.AF) * (af != 0) | int(Mark.NOT_AF) * (af != 1)
    return beats[:, : size - _SPARE], torch.cat([gaps - 0.05, gaps + 0.05], -1), found, marks
