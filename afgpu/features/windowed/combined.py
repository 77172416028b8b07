"""The inputs of the ``rr``, ``transparent`` and ``default`` models."""

import torch
from torch import Tensor, nn

from afgpu.dsp.beats import interval_ranges
from afgpu.dsp.padding import ceil_div, row_lengths, valid_mask
from afgpu.dsp.windows import range_means
from afgpu.features.windowed import rhythm, shape, waveform
from afgpu.features.windowed.networks import (
    MORPHOLOGY,
    RHYTHM,
    Encoder,
    RhythmNet,
    interval_channels,
)
from afgpu.features.windowed.rhythm import Intervals, RhythmMeasures, intervals_of
from afgpu.features.windowed.shape import beat_shapes, pool_shapes
from afgpu.features.windowed.waveform import Prepare, WaveformMeasures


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
        self.prepare, self.rhythm, self.waveform = Prepare(), RhythmMeasures(), WaveformMeasures()

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        z, rr = self.prepare(x, lengths), intervals_of(beats)
        shapes = pool_shapes(beat_shapes(z, beats, rr), beats, windows)
        return torch.cat(
            [self.rhythm(beats, rr, windows), shapes, self.waveform(z, lengths, windows)], -1
        )


def encoder_hints(
    shapes: Tensor, rr: Intervals, beats: Tensor, frames: Tensor, size: int
) -> Tensor:
    """For each frame, measures of the first beat that is not yet over."""
    s = shapes.detach().unbind(-1)
    scaled = [2 * s[0] - 1, s[1] + 3.5, s[2] / 40 - 4, s[3] / 8 - 2.5, 4 * s[5] - 3.5, 4 * s[7]]
    scaled += [s[11] + 3.8, s[12].log() / 3, s[13].log() / 3]
    measures = torch.cat([interval_channels(rr), torch.stack(scaled, -1)], -1)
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
        self.prepare, self.rhythm, self.waveform = Prepare(), BeatInputs(), WaveformMeasures()
        self.encoder = Encoder(13, encoder)
        self.fs = waveform.FS
        self.inputs = (*self.rhythm.inputs, *shape.INPUTS, *waveform.INPUTS, *MORPHOLOGY)

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        z, rr = self.prepare(x, lengths), intervals_of(beats)
        shapes = beat_shapes(z, beats, rr)
        frames = ceil_div(row_lengths(x, lengths), 16)
        hints = encoder_hints(shapes, rr, beats, frames, (x.shape[-1] + 15) // 16)
        parts = [
            self.rhythm.of_intervals(beats, rr, windows),
            pool_shapes(shapes, beats, windows),
            self.waveform(z, lengths, windows),
            self.encoder(z, lengths, hints, windows),
        ]
        return torch.cat(parts, -1)
