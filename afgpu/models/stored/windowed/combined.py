"""The inputs of the ``rr``, ``transparent`` and ``default`` models of format 1."""

import torch
from torch import Tensor, nn

from afgpu.dsp.beats import interval_ranges
from afgpu.dsp.padding import ceil_div, row_lengths, valid_mask
from afgpu.dsp.windows import range_means
from afgpu.models.stored.windowed import rhythm, shape, waveform
from afgpu.models.stored.windowed.networks import (
    MORPHOLOGY,
    RHYTHM,
    Encoder,
    RhythmNet,
    interval_channels,
)
from afgpu.models.stored.windowed.rhythm import Intervals, RhythmMeasures, intervals_of
from afgpu.models.stored.windowed.shape import ShapeMeasures
from afgpu.models.stored.windowed.waveform import WaveformMeasures
from afgpu.models.windowed.upright import Upright


class BeatInputs(nn.Module):
    """RR measures and the rhythm network's opinion. The signal is not looked at."""

    def __init__(self) -> None:
        super().__init__()
        self.fs, self.inputs = waveform.FS, (*rhythm.INPUTS, RHYTHM)
        self.measures, self.net = RhythmMeasures(), RhythmNet()

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        return self.of_intervals(beats, intervals_of(beats), windows)

    def of_intervals(self, beats: Tensor, rr: Intervals, windows: Tensor) -> Tensor:
        share = range_means(self.net(rr).sigmoid()[..., None], interval_ranges(beats, windows))
        opinion = (share + 1e-3).log() - (1.001 - share).log()
        return torch.cat([self.measures(beats, rr, windows), opinion], -1)


class FormulaInputs(nn.Module):
    """RR, beat shape, SODS and wavelet measures, each defined by a formula."""

    def __init__(self) -> None:
        super().__init__()
        self.fs, self.inputs = waveform.FS, (*rhythm.INPUTS, *shape.INPUTS, *waveform.INPUTS)
        self.prepare, self.rhythm, self.waveform = Upright(), RhythmMeasures(), WaveformMeasures()
        self.shape = ShapeMeasures()

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        z, rr = self.prepare(x, lengths), intervals_of(beats)
        shapes = self.shape.pool(self.shape(z, beats, rr), beats, windows)
        waves = self.waveform(z, lengths, windows)
        return torch.cat([self.rhythm(beats, rr, windows), shapes, waves], -1)


def encoder_hints(
    shapes: dict[str, Tensor], rr: Intervals, beats: Tensor, frames: Tensor, size: int
) -> Tensor:
    """Return, for each frame, measures of the first beat not yet over, scaled to about ±1."""
    scaled = [
        2 * shapes["p_coherence"] - 1,
        shapes["p_height"].log() + 3.5,
        shapes["pr_interval"] / 40 - 4,
        shapes["qrs_width"] / 8 - 2.5,
        4 * shapes["qrs_likeness"] - 3.5,
        4 * shapes["r_variation"],
        shapes["residue"].log() + 3.8,
        25 / 3 * shapes["early_narrow"],
        25 / 3 * shapes["early_wide"],
    ]
    measures = torch.cat([interval_channels(rr), torch.stack(scaled, -1).detach()], -1)
    time = torch.arange(size, device=beats.device, dtype=torch.float64) * 0.16 - 0.16
    index = torch.searchsorted(beats.contiguous(), time.expand(beats.shape[0], -1).contiguous()) - 1
    known = (index >= 0) & (index < rr.counts[:, None]) & valid_mask(frames, size)
    rows = torch.arange(beats.shape[0], device=beats.device)[:, None]
    return measures[rows, index.clamp(0, measures.shape[1] - 1)] * known[..., None]


class AllInputs(nn.Module):
    """The formula-defined measures and five learned ones."""

    def __init__(self, encoder: str = "small") -> None:
        super().__init__()
        self.options = {"encoder": encoder}
        self.prepare, self.rhythm, self.waveform = Upright(), BeatInputs(), WaveformMeasures()
        self.shape, self.encoder = ShapeMeasures(), Encoder(13, encoder)
        self.fs = waveform.FS
        self.inputs = (*self.rhythm.inputs, *shape.INPUTS, *waveform.INPUTS, *MORPHOLOGY)

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        z, rr = self.prepare(x, lengths), intervals_of(beats)
        shapes = self.shape(z, beats, rr)
        frames = ceil_div(row_lengths(x, lengths), 16)
        hints = encoder_hints(shapes, rr, beats, frames, (x.shape[-1] + 15) // 16)
        parts = [
            self.rhythm.of_intervals(beats, rr, windows),
            self.shape.pool(shapes, beats, windows),
            self.waveform(z, lengths, windows),
            self.encoder(z, lengths, hints, windows),
        ]
        return torch.cat(parts, -1)
