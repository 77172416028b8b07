"""Made-up interval series, for training only. Each is ``(batch, beats)``."""

import math

import torch
from torch import Tensor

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
