"""The two small networks that supply learned inputs."""

import torch
from torch import Tensor, nn

from afgpu.dsp.normalise import compress
from afgpu.dsp.padding import ceil_div, valid_mask
from afgpu.dsp.windows import range_means
from afgpu.errors import UsageError
from afgpu.findings.inputs import Input
from afgpu.findings.layers import ConvLayer, as_image, as_sequence
from afgpu.models.stored.windowed.rhythm import Intervals
from afgpu.models.stored.windowed.waveform import frame_ranges


def learned(name: str, meaning: str) -> Input:
    """Describe an input that a network supplies as log-odds."""
    return Input(name, "log-odds", meaning, (-3.0, 0.0, 3.0), learned=True)


RHYTHM = learned("af_rhythm", "the RR intervals are those of AF")
MORPHOLOGY = (
    learned("fibrillation", "the tracing shows AF"),
    learned("abnormality", "a tracing without AF is abnormal"),
    learned("ectopy", "there are premature beats"),
    learned("noise", "the tracing is too noisy to read"),
)

# Inputs, outputs, taps and stride of the layers that go down to 160 ms; then the gaps of the rest.
_ENCODERS = {
    "small": ([(1, 32, 15, 4), (32, 32, 5, 2), (32, 48, 5, 2)], (1, 3, 8)),
    "large": (
        [(1, 16, 11, 2), (16, 32, 7, 2), (32, 48, 5, 2), (48, 48, 3, 1), (48, 64, 5, 2)],
        (1, 2, 4, 8),
    ),
}


def interval_channels(rr: Intervals) -> Tensor:
    """What the networks see of each interval: ``(batch, intervals, 4)``."""
    changes = [rr.log - rr.usual, rr.log - rr.before, rr.log - rr.two_before]
    return torch.cat([compress(12 * torch.stack(changes, -1)), 3 * rr.log[..., None] + 0.9], -1)


class RhythmNet(nn.Module):
    """The log-odds ``(batch, intervals)`` that each interval is AF, from 35 either side."""

    def __init__(self) -> None:
        super().__init__()
        layers = [ConvLayer(4, 48, 5)] + [
            ConvLayer(48, 48, 3, gap=gap) for gap in (1, 2, 4, 8, 16, 2)
        ]
        self.layers = nn.ModuleList(layers)
        self.out = nn.Linear(48, 1)

    def forward(self, rr: Intervals) -> Tensor:
        x = as_image(interval_channels(rr) * valid_mask(rr.counts, rr.log.shape[-1])[..., None])
        for layer in self.layers:
            x = layer(x, rr.counts)
        return self.out(as_sequence(x))[..., 0].float()


class Encoder(nn.Module):
    """The prepared signal to ``(batch, windows, len(MORPHOLOGY))``.

    Convolutions are poor at comparing one beat with another, so each frame is also told the
    timing and the shape measures of the beat that comes next, as ``hints``.
    """

    worth_compiling = True

    def __init__(self, hints: int, size: str) -> None:
        super().__init__()
        if size not in _ENCODERS:
            raise UsageError(f"no encoder {size!r}; choose {' or '.join(_ENCODERS)}")
        shapes, gaps = _ENCODERS[size]
        width = shapes[-1][1]
        self.front = nn.ModuleList(ConvLayer(*shape) for shape in shapes)
        self.hint = nn.Linear(hints, width, bias=False)
        self.back = nn.ModuleList(ConvLayer(width, width, 3, gap=gap) for gap in gaps)
        self.project = ConvLayer(width, 32, 1)
        self.head = nn.Sequential(
            nn.Dropout(0.1), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, len(MORPHOLOGY))
        )

    def forward(self, z: Tensor, lengths: Tensor | None, hints: Tensor, windows: Tensor) -> Tensor:
        x = as_image(compress(5 * z)[..., None])
        for layer in self.front:
            if lengths is not None:
                lengths = ceil_div(lengths, layer.stride)  # type: ignore[arg-type]
            x = layer(x, lengths)
        x = x + as_image(self.hint(hints))
        for layer in self.back:
            x = layer(x, lengths)
        h = as_sequence(self.project(x, lengths)).float()
        ranges = frame_ranges(windows)
        mean, peak = range_means(h, ranges), range_means((2 * h).clamp_max_(20.0).exp_(), ranges)
        soft_peak = 0.5 * peak.clamp_min(1.0).log()
        return self.head(torch.cat([2 * mean, soft_peak], -1)).float()
