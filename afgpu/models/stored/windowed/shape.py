"""Measures of the beats' shapes, each beat against the mean of its ten neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.beats import interval_ranges
from afgpu.dsp.padding import valid_mask
from afgpu.dsp.statistics import centre_and_spread, correlation, detrend, root_mean_square
from afgpu.dsp.windows import cut, moving_sum
from afgpu.findings.cuts import Span
from afgpu.models.stored.windowed.pooling import WindowMeasure, WindowPooling, geometric, peak
from afgpu.models.stored.windowed.rhythm import Intervals

INPUTS = (
    WindowMeasure(
        "p_coherence", "", "correlation of each P wave with its neighbours'", (0.1, 0.5, 0.85)
    ),
    geometric("p_height", "% of R", "size of the averaged P wave"),
    WindowMeasure("pr_interval", "ms", "from the centre of the averaged P wave to R"),
    WindowMeasure("qrs_width", "ms", "spread in time of the averaged QRS slope"),
    WindowMeasure("qrs_slowness", "ms", "area of the averaged QRS over its total rise and fall"),
    WindowMeasure(
        "qrs_likeness", "", "correlation of each QRS with its neighbours'", (0.7, 0.88, 0.98)
    ),
    peak("qrs_oddness", "", "mismatch of the oddest QRS", sharpness=8),
    WindowMeasure("r_variation", "%", "change in QRS size from beat to beat"),
    WindowMeasure("st_level", "% of R", "averaged level 120 ms after R"),
    geometric("t_height", "% of R", "size of the averaged T wave"),
    WindowMeasure("t_delay", "ms", "from R to the centre of the averaged T wave"),
    geometric("residue", "% of R", "what is left between beats once the average is taken away"),
    peak("early_narrow", "%", "earliness of clean beats of the usual shape", sharpness=25),
    peak("early_wide", "%", "earliness of broad beats before a pause", sharpness=25),
    peak("clean_pause", "%", "lateness of clean beats", sharpness=20),
    WindowMeasure("clean_step", "%", "change in RR between clean beats"),
)


def span(start_ms: int, end_ms: int) -> Span:
    """A part of a beat as these measures cut it, from 320 ms before R to 400 ms after."""
    return Span(start_ms, end_ms, cut_from_ms=-320)


class BeatWaves(NamedTuple):
    """Each beat, ``(batch, beats, samples)``, and the ``mean`` of it and its neighbours.

    ``members`` counts the beats in that mean, and ``others`` is the sum of the neighbours alone.
    """

    own: Tensor
    mean: Tensor
    others: Tensor
    members: Tensor


def _slowness(qrs: Tensor) -> Tensor:
    area = (qrs - qrs[..., :2].mean(-1, keepdim=True)).abs().sum(-1)
    return area / (qrs.diff().abs().sum(-1) + 1e-4)


class ShapeMeasures(nn.Module):
    """The prepared signal to a reading ``(batch, intervals)`` of the beat that ends each."""

    def __init__(self) -> None:
        super().__init__()
        self.whole = span(-320, 400)
        self.before_qrs = span(-320, -70)
        self.baseline = span(-100, -70)
        self.p_wave, self.p_search = span(-260, -70), span(-300, -70)
        self.qrs, self.wide_qrs = span(-80, 100), span(-100, 120)
        self.st_segment, self.t_wave = span(110, 140), span(140, 400)
        self.reach = 5  # beats either side
        self.pooling = WindowPooling(INPUTS)

    def forward(self, z: Tensor, beats: Tensor, rr: Intervals) -> dict[str, Tensor]:
        cuts = self._cut(z, beats, rr)
        readings = self._atrial(cuts)
        readings.update(self._ventricular(cuts))
        readings.update(self._timing(cuts, rr, readings["qrs_likeness"]))
        return readings

    def pool(self, readings: dict[str, Tensor], beats: Tensor, windows: Tensor) -> Tensor:
        return self.pooling.columns(self.pooling(readings, interval_ranges(beats, windows)))

    def _cut(self, z: Tensor, beats: Tensor, rr: Intervals) -> BeatWaves:
        present = valid_mask(rr.counts, rr.log.shape[-1])
        position = torch.where(present, beats[:, 1:], 0.0) * (1000 // self.whole.sample_ms)
        start = position.floor()
        first = start.long() + self.whole.start_ms // self.whole.sample_ms
        wide = cut(z, first, self.whole.size + 1) * present[..., None]
        own = torch.lerp(wide[..., :-1], wide[..., 1:], (position - start).to(z.dtype)[..., None])
        total = moving_sum(own, self.reach)
        members = moving_sum(present[..., None].to(z.dtype), self.reach).clamp_min(1.0)
        return BeatWaves(own, total / members, total - own, members)

    def _atrial(self, cuts: BeatWaves) -> dict[str, Tensor]:
        own, mean = detrend(self.p_wave(cuts.own)), detrend(self.p_wave(cuts.mean))
        bump = detrend(self.p_search(cuts.mean)).clamp_min(0.0)
        centre, _ = centre_and_spread(bump.square().square() * 1e4)
        return {
            "p_coherence": correlation(own, cuts.members * mean - own),
            "p_height": root_mean_square(mean),
            "pr_interval": -self.p_search.start_ms - self.p_search.sample_ms * centre,
            "residue": root_mean_square(self.before_qrs(cuts.own - cuts.mean).diff()),
        }

    def _ventricular(self, cuts: BeatWaves) -> dict[str, Tensor]:
        own, mean, sample_ms = self.qrs(cuts.own), self.qrs(cuts.mean), self.qrs.sample_ms
        level = self.baseline(cuts.mean).mean(-1, keepdim=True)
        t_wave = self.t_wave(cuts.mean) - level
        likeness = correlation(own.diff(), self.qrs(cuts.others).diff())
        _, spread = centre_and_spread(self.wide_qrs(cuts.mean).diff().square())
        t_centre, _ = centre_and_spread(t_wave.square())
        size = root_mean_square(own) / root_mean_square(mean)
        return {
            "qrs_width": sample_ms * spread,
            "qrs_slowness": sample_ms * _slowness(mean),
            "qrs_likeness": likeness,
            "qrs_oddness": (1 - likeness).clamp(0.0, 1.0),
            "r_variation": size.log().abs().clamp_max(1.0),
            "st_level": (self.st_segment(cuts.mean) - level).mean(-1),
            "t_height": root_mean_square(t_wave),
            "t_delay": self.t_wave.start_ms + sample_ms * t_centre,
        }

    def _timing(self, cuts: BeatWaves, rr: Intervals, likeness: Tensor) -> dict[str, Tensor]:
        clean = torch.sigmoid(20 * (likeness - 0.75))
        both_clean = clean * pad(clean, [1, -1], value=1.0)
        rebound = (rr.after - rr.log).clamp(0.0, 0.8)
        early = (rr.before.minimum(rr.usual) - rr.log).clamp(0.0, 0.6).minimum(rebound)
        # A false beat splits an interval of the usual length in two.
        real = torch.sigmoid(20 * (torch.logaddexp(rr.log, rr.after) - rr.usual - 0.3))
        slower = (_slowness(self.qrs(cuts.own)) + 1e-3) / (_slowness(self.qrs(cuts.mean)) + 1e-3)
        return {
            "early_narrow": early * both_clean,
            "early_wide": early * (1 - clean) * torch.sigmoid(4 * slower.log()) * real,
            "clean_pause": (rr.log - rr.usual).clamp(0.0, 0.7) * both_clean,
            "clean_step": (rr.log - rr.before).abs().clamp_max(0.4) * both_clean,
        }
