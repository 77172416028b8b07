"""A deep network of the shape in Hannun et al., Nature Medicine 25:65 (2019), with random weights.

It reads one lead at 200 Hz, and names one of 12 rhythms for every 256 samples.
"""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad

from scripts.benchmarks.gpu.setting import Figures, Setting

FS, ROW_SAMPLES = 200, 24 * 256
_WIDTH, _FIRST_FILTERS, _BLOCKS, _RHYTHMS = 16, 32, 16, 12


def _activation(channels: int) -> nn.Sequential:
    return nn.Sequential(nn.BatchNorm1d(channels), nn.ReLU(inplace=True))


class _ResidualBlock(nn.Module):
    """Two convolutions. The first one's padding adds a sample, and the second's takes it away."""

    def __init__(self, inputs: int, outputs: int, stride: int, is_first: bool) -> None:
        super().__init__()
        self.stride, self.added = stride, outputs - inputs
        self.layers = nn.Sequential(
            nn.Identity() if is_first else _activation(inputs),
            nn.Conv1d(inputs, outputs, _WIDTH, stride, _WIDTH // 2),
            _activation(outputs),
            nn.Dropout(0.2),
            nn.Conv1d(outputs, outputs, _WIDTH, 1, _WIDTH // 2 - 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        shortcut = max_pool1d(x, self.stride) if self.stride > 1 else x
        return self.layers(x) + (pad(shortcut, [0, 0, 0, self.added]) if self.added else shortcut)


def network() -> nn.Sequential:
    """Every fourth block doubles the filters, and every second one halves the rate."""
    filters = [_FIRST_FILTERS, *(_FIRST_FILTERS * 2 ** (at // 4) for at in range(_BLOCKS))]
    blocks = (
        _ResidualBlock(filters[at], filters[at + 1], 1 + at % 2, at == 0) for at in range(_BLOCKS)
    )
    return nn.Sequential(
        nn.ConstantPad1d((_WIDTH // 2 - 1, _WIDTH // 2), 0),
        nn.Conv1d(1, filters[0], _WIDTH),
        _activation(filters[0]),
        *blocks,
        _activation(filters[-1]),
        nn.Conv1d(filters[-1], _RHYTHMS, 1),
        nn.Softmax(1),
    )


def _best(figures: dict[str, float]) -> float:
    return max((value for name, value in figures.items() if name.startswith("h/s")), default=0)


@torch.inference_mode()
def throughput(precision: str, setting: Setting) -> Figures:
    """ECG hours a second by batch size; and its best time over the best of afgpu's eager model.

    cuDNN may search for its fastest kernels, and the weights themselves have the ``precision``.
    """
    torch.backends.cudnn.benchmark = True
    dtype, figures = getattr(torch, precision), {}
    peer = network().eval().to(setting.device, dtype)
    for wanted in setting.sizes.peer_hours:
        rows = max(round(wanted * 3600 * FS / ROW_SAMPLES), 1)
        x = torch.randn(rows, 1, ROW_SAMPLES, device=setting.device, dtype=dtype)
        name = f"h/s at {(hours := x.numel() / FS / 3600):.3g} h"
        figures[name] = hours / setting.median_seconds(partial(peer, x))
        yield name, figures[name]
    if ours := _best(setting.figures_of("model", "eager float32")):
        yield "time over afgpu's in float32", ours / _best(figures)
