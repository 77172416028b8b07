"""Measures of the RR intervals.

Each is a function of the window's mean of some quantity that is local to one interval, so
overlapping windows share all the work.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.beats import interval_ranges, rr_intervals
from afgpu.dsp.bessel import bessel_spectrum, fourier_bessel
from afgpu.dsp.entropy import ordinal_patterns, shannon_entropy
from afgpu.dsp.medians import running_median
from afgpu.dsp.padding import neighbours, valid_mask
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.teager import teager_energy
from afgpu.dsp.windows import range_means
from afgpu.findings.inputs import Input
from afgpu.models.stored.windowed.pooling import WindowMeasure, WindowPooling, peak

INPUTS = (
    Input("heart_rate", "bpm", "beats a minute, from the running median RR", (48, 72, 106)),
    Input("rr_spread", "%", "standard deviation of RR over its mean"),
    WindowMeasure("rr_step", "%", "mean change from one RR to the next"),
    WindowMeasure(
        "rr_irregularity", "%", "running median of the change from one RR to the next", (1.5, 6, 15)
    ),
    WindowMeasure("rr_disorder", "%", "change left once patterns of 1 to 4 beats are allowed for"),
    Input("rr_repeats", "%", "share of the next 16 intervals that match within 3%"),
    Input("rr_entropy", "nats", "sample entropy of RR (m = 1, r = 3%)"),
    Input("rr_permutation", "nats", "permutation entropy of RR triples, ties within 2%"),
    WindowMeasure("rr_teager", "%", "root Teager energy of RR about its running median"),
    WindowMeasure("rr_bessel", "%", "Fourier-Bessel amplitude of the fast changes in RR"),
    WindowMeasure(
        "rr_alternation", "", "how far successive RR changes reverse: 1 always, -1 never"
    ),
    peak("prematurity", "%", "how early the earliest beats come", sharpness=20),
    peak("pause", "%", "how late the latest beats come", sharpness=20),
)


class Intervals(NamedTuple):
    """Log RR ``(batch, slots)``; the interval before it, the one before that, and the one after.

    ``around`` holds it amid four neighbours either side, and ``usual`` is their median.
    """

    log: Tensor
    before: Tensor
    two_before: Tensor
    after: Tensor
    around: Tensor
    usual: Tensor
    counts: Tensor


def intervals_of(beats: Tensor) -> Intervals:
    """Return the logs of the RR intervals, each beside its neighbours."""
    rr, counts = rr_intervals(beats)
    log = rr.clamp(0.2, 3.0).log()
    around = neighbours(log, counts, 4)
    _, _, two_before, before, _, after, _, _, _ = around.unbind(-1)
    return Intervals(log, before, two_before, after, around, running_median(log, counts, 4), counts)


def _matches(log: Tensor, counts: Tensor) -> dict[str, Tensor]:
    """Of the next 16 intervals: how many exist, match this one, and match for two in a row."""
    later = pad(log, [0, 17]).unfold(-1, 16, 1)[:, 1:]
    exists = pad(valid_mask(counts, log.shape[-1]).float(), [0, 17]).unfold(-1, 16, 1)[:, 2:]
    alike = torch.sigmoid(5 - (later - pad(log, [0, 1])[..., None]).abs() / 0.006)
    one = alike[:, :-1] * exists
    return {
        "compared": exists.sum(-1),
        "matched": one.sum(-1),
        "matched_twice": (one * alike[:, 1:]).sum(-1),
    }


class RhythmMeasures(nn.Module):
    """Measures of the RR intervals in each window, ``(batch, windows, len(INPUTS))``."""

    bessel: Tensor

    def __init__(self) -> None:
        super().__init__()
        scale = bessel_spectrum(torch.ones(1, 9)).sqrt()
        fast = (fourier_bessel(torch.eye(9)) * scale)[:, 4:]
        self.register_buffer("bessel", fast.contiguous(), persistent=False)
        self.pooling = WindowPooling(INPUTS)

    def forward(self, beats: Tensor, rr: Intervals, windows: Tensor) -> Tensor:
        ranges = interval_ranges(beats, windows)
        centred = (rr.around - rr.usual[..., None]).clamp(-0.7, 0.7)
        triple = centred[..., 3:6]  # the interval, between the one before and the one after
        readings = self._changes(rr, centred, triple)
        readings.update(_matches(rr.log, rr.counts))
        readings.update({"usual": rr.usual, "log": rr.log, "log_squared": rr.log.square()})
        means = self.pooling(readings, ranges)
        means["heart_rate"] = 60 * (-means["usual"]).exp()
        means["rr_spread"] = (means["log_squared"] - means["log"].square()).clamp_min(1e-6).sqrt()
        means["rr_repeats"] = means["matched"] / means["compared"].clamp_min(1e-3)
        means["rr_entropy"] = ((means["matched"] + 0.5) / (means["matched_twice"] + 0.1)).log()
        patterns = range_means(ordinal_patterns(triple, 0.02)[:, :, 0], ranges)
        means["rr_permutation"] = shannon_entropy(patterns)
        return self.pooling.columns(means)

    def _changes(self, rr: Intervals, centred: Tensor, triple: Tensor) -> dict[str, Tensor]:
        from_four_before = (rr.around[..., :4] - rr.log[..., None]).abs().clamp_max(0.5)
        step = (rr.before - rr.log).abs().clamp_max(0.5)
        lags = from_four_before.transpose(1, 2).flatten(0, 1)
        by_lag = neighbours(lags, rr.counts.repeat_interleave(4), 3).mean(-1)
        before, own, after = triple.unbind(-1)
        rise, fall = own - before, own - after
        return {
            "rr_step": step,
            "rr_irregularity": running_median(step, rr.counts, 4),
            "rr_disorder": by_lag.unflatten(0, [-1, 4]).amin(1),
            "rr_teager": (teager_energy(triple)[..., 0].abs() + 1e-6).sqrt(),
            "rr_bessel": torch.linalg.vector_norm(exact_matmul(centred, self.bessel), dim=-1),
            "rr_alternation": 2 * rise * fall / (rise.square() + fall.square() + 4e-4),
            "prematurity": (-own).clamp_min(0.0),
            "pause": own.clamp_min(0.0),
        }
