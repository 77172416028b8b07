"""Measures of the RR intervals.

Each is a function of the window's mean of some quantity that is local to one interval, so
overlapping windows share all the work. A soft maximum is the log of a mean of exponentials.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.banded import exact_matmul
from afgpu.dsp.beats import interval_ranges, rr_intervals
from afgpu.dsp.bessel import bessel_spectrum, fourier_bessel
from afgpu.dsp.entropy import ordinal_patterns, shannon_entropy
from afgpu.dsp.padding import neighbours, valid_mask
from afgpu.dsp.teager import teager_energy
from afgpu.dsp.windows import range_means
from afgpu.features.inputs import Input

INPUTS = (
    Input("heart_rate", "bpm", "beats a minute, from the running median RR", (48, 72, 106)),
    Input("rr_spread", "%", "standard deviation of RR over its mean"),
    Input("rr_step", "%", "mean change from one RR to the next"),
    Input("rr_irregularity", "%", "running median of that change", (1.5, 6, 15)),
    Input("rr_disorder", "%", "change left once patterns of 1 to 4 beats are allowed for"),
    Input("rr_repeats", "%", "share of the next 16 intervals that match within 3%"),
    Input("rr_entropy", "nats", "sample entropy of RR (m = 1, r = 3%)"),
    Input("rr_permutation", "nats", "permutation entropy of RR triples, ties within 2%"),
    Input("rr_teager", "%", "root Teager energy of RR about its running median"),
    Input("rr_bessel", "%", "Fourier-Bessel amplitude of the fast changes in RR"),
    Input("rr_alternation", "", "how far successive RR changes reverse: 1 always, -1 never"),
    Input("prematurity", "%", "how early the earliest beats come (soft maximum)"),
    Input("pause", "%", "how late the latest beats come (soft maximum)"),
)


class Intervals(NamedTuple):
    """Log RR ``(batch, slots)``, its four neighbours either side, and their median."""

    log: Tensor
    around: Tensor
    usual: Tensor
    counts: Tensor


def intervals_of(beats: Tensor) -> Intervals:
    rr, counts = rr_intervals(beats)
    log = rr.clamp(0.2, 3.0).log()
    around = neighbours(log, counts, 4)
    return Intervals(log, around, around.median(-1).values, counts)


def soft_maximum(mean_exponential: Tensor, sharpness: float) -> Tensor:
    """Undo ``mean(exp(sharpness * value))``, for values that are not negative."""
    return mean_exponential.clamp_min(1.0).log() / sharpness


def _matches(log: Tensor, counts: Tensor) -> Tensor:
    """Of the next 16 intervals: how many exist, match this one, and match for two in a row."""
    later = pad(log, [0, 17]).unfold(-1, 16, 1)[:, 1:]
    exists = pad(valid_mask(counts, log.shape[-1]).float(), [0, 17]).unfold(-1, 16, 1)[:, 2:]
    alike = torch.sigmoid(5 - (later - pad(log, [0, 1])[..., None]).abs() / 0.006)
    one = alike[:, :-1] * exists
    return torch.stack([exists.sum(-1), one.sum(-1), (one * alike[:, 1:]).sum(-1)], -1)


class RhythmMeasures(nn.Module):
    """``(intervals, ranges) -> (batch, windows, len(INPUTS))``."""

    bessel: Tensor

    def __init__(self) -> None:
        super().__init__()
        scale = bessel_spectrum(torch.ones(1, 9)).sqrt()
        fast = (fourier_bessel(torch.eye(9)) * scale)[:, 4:]
        self.register_buffer("bessel", fast.contiguous(), persistent=False)

    def forward(self, beats: Tensor, rr: Intervals, windows: Tensor) -> Tensor:
        lagged = (rr.around[..., :4] - rr.log[..., None]).abs().clamp_max(0.5)
        step = lagged[..., 3]
        repeated = rr.counts.repeat_interleave(4)
        by_lag = neighbours(lagged.transpose(1, 2).flatten(0, 1), repeated, 3).mean(-1)
        centred = (rr.around - rr.usual[..., None]).clamp(-0.7, 0.7)
        rise, fall = centred[..., 4] - centred[..., 3], centred[..., 4] - centred[..., 5]
        local = [
            rr.usual,
            rr.log,
            rr.log.square(),
            step,
            neighbours(step, rr.counts, 4).median(-1).values,
            by_lag.unflatten(0, [-1, 4]).amin(1),
            (teager_energy(centred[..., 3:6])[..., 0].abs() + 1e-6).sqrt(),
            torch.linalg.vector_norm(exact_matmul(centred, self.bessel), dim=-1),
            2 * rise * fall / (rise.square() + fall.square() + 4e-4),
            (-20 * centred[..., 4]).clamp_min(0.0).exp(),
            (20 * centred[..., 4]).clamp_min(0.0).exp(),
        ]
        patterns = ordinal_patterns(centred[..., 3:6], 0.02)[:, :, 0]
        stacked = torch.cat([torch.stack(local, -1), _matches(rr.log, rr.counts), patterns], -1)
        means = range_means(stacked, interval_ranges(beats, windows))
        m = means.unbind(-1)
        measures = [
            60 * (-m[0]).exp(),
            100 * (m[2] - m[1].square()).clamp_min(1e-6).sqrt(),
            100 * m[3],
            100 * m[4],
            100 * m[5],
            100 * m[12] / m[11].clamp_min(1e-3),
            ((m[12] + 0.5) / (m[13] + 0.1)).log(),
            shannon_entropy(means[..., 14:]),
            100 * m[6],
            100 * m[7],
            m[8],
            100 * soft_maximum(m[9], 20.0),
            100 * soft_maximum(m[10], 20.0),
        ]
        return torch.stack(measures, -1)
