"""Made-up interval series ``(batch, beats)`` and waves ``(batch, time)``, for training only."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from afgpu.findings.cuts import FS
from afgpu.training.data.chance import Chance


def breathing(rr: Tensor) -> Tensor:
    """Sinus arrhythmia, which is scarce in AF patients: a share to add to each interval.

    It is a gentle wave, or at a slow rate the vagus's sudden slowing and gradual recovery.
    """
    chance, beats = Chance(rr), rr.shape[1]
    pace = chance.uniform(0.09, 0.36) * (chance.uniform(0.1, 0.35) * chance.normal(beats)).exp()
    breaths = (rr * pace).cumsum(1) + chance.uniform()
    phase, peak = breaths % 1, chance.uniform(0.05, 0.4)
    burst = torch.minimum(phase / peak, (-chance.uniform(2, 7) * (phase - peak)).exp())
    depths = 1 - chance.uniform(0.2, 1) * chance.uniform(width=beats)
    burst = burst * depths.gather(1, breaths.long() % beats) * chance.uniform(0.1, 0.7)
    wave = chance.uniform(0, 0.2) * torch.sin(2 * math.pi * breaths)
    sudden = chance.happens(0.6) & (rr.mean(1, keepdim=True) > 0.65)
    return torch.where(sudden, burst, wave) * (1 + 0.15 * chance.normal(beats))


def erratic(rr: Tensor) -> Tensor:
    """Sinus intervals as in some people's sleep, in place of ``rr``.

    Either their own swings are exaggerated, or the vagus slows beats at random, and soon lets go.
    """
    chance, beats = Chance(rr), rr.shape[1]
    around = avg_pool1d(rr.log()[:, None], 9, 1, 4, count_include_pad=False)[:, 0]
    swings = (chance.uniform(1.5, 5) * (rr.log() - around) / 0.3).tanh() * 0.3
    slowings = chance.happens(chance.uniform(0.12, 0.45), beats) * chance.uniform(0.3, 1, beats)
    slowings = (slowings + chance.uniform(0, 0.7) * slowings.roll(1, 1)) * chance.uniform(0.1, 0.45)
    return torch.where(chance.happens(0.5), (around + swings).exp(), rr * (1 + slowings))


def fibrillating(mean_s: Tensor, beats: int) -> Tensor:
    """In AF, intervals are skewed to the long side and nearly independent of each other."""
    chance = Chance(mean_s)
    spread = chance.uniform(0.12, 0.32) * (mean_s / 0.7).clamp_max(1.0).sqrt()
    return (0.22 + (mean_s - 0.22) * (1.4 * spread * chance.normal(beats)).exp()).clamp(0.3, 2.0)


def premature(like: Tensor, beats: int) -> Tensor:
    """Which beats come early: now and then, often, or as every second, third or fourth."""
    chance, period = Chance(like), Chance(like).whole(2, 12)
    patterned = (torch.arange(beats, device=like.device) % period == 0) & chance.happens(0.9, beats)
    scattered = chance.happens(0.03 + 0.4 * chance.uniform() ** 3, beats)
    return torch.where(period <= 4, patterned, scattered)


def mostly_premature(like: Tensor, beats: int) -> Tensor:
    """As in sick sinus syndrome: each sinus beat is followed by one to four early ones."""
    chance, order = Chance(like), torch.arange(beats, device=like.device)
    patterned = (order % chance.whole(2, 6) > 0) & chance.happens(0.95, beats)
    return torch.where(
        chance.happens(0.5), patterned, chance.happens(chance.uniform(0.4, 0.75), beats)
    )


def waves(
    like: Tensor, hertz: Tensor, unsteadiness: Tensor | float, sharpness: Tensor | float
) -> Tensor:
    """Waves of about unit size, whose period, size and harmonics wander.

    An ``unsteadiness`` of 0 is a flutter's sawtooth, and 1 is fibrillation.
    """
    chance, samples = Chance(like), like.shape[1]

    def wandering(most: float, every: int) -> Tensor:
        knots = (
            chance.normal(samples // every + 2) * chance.uniform(0.2 * most, most) * unsteadiness
        )
        return interpolate(knots[:, None], samples, mode="linear")[:, 0].exp()

    phase = (hertz * wandering(0.35, 20)).cumsum(1) * (2 * math.pi / FS) + chance.uniform(0, 7)
    total = phase.sin()
    for harmonic in (2, 3, 4):
        size = chance.uniform() * sharpness / harmonic**1.3 * wandering(0.6, 60)
        total = total + size * (harmonic * phase + chance.uniform(0, 7)).sin()
    return total * wandering(0.5, 50)
