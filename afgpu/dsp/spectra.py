"""The power spectrum about each step of a signal, in one band, as one matrix product."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.products import exact_matmul


class StepSpectra(nn.Module):
    """Power spectra ``(..., steps, len(hertz))`` of a signal ``(..., steps * step)`` at ``fs``.

    The band is from ``low`` to ``high`` Hz. Each step is read through a Hann window of ``size``
    samples about its middle, with zeros past the ends. A sine wave in the band has powers that sum
    to about its mean square.
    """

    waves: Tensor
    hertz: Tensor

    def __init__(self, fs: float, step: int, size: int, low: float, high: float) -> None:
        super().__init__()
        self.step, self.size = step, size
        numbers = torch.arange(math.ceil(low * size / fs), math.floor(high * size / fs) + 1)
        time = torch.arange(size, dtype=torch.float64)[:, None] + 0.5
        window, turns = (math.pi * time / size).sin().square(), 2 * math.pi * time * numbers / size
        waves = torch.cat([turns.cos(), turns.sin()], 1) * window * (4 / size / 3**0.5)
        self.register_buffer("waves", waves, persistent=False)
        self.register_buffer("hertz", numbers * (fs / size), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        margin = (self.size - self.step) // 2
        windows = pad(x, [margin, margin]).unfold(-1, self.size, self.step)
        even, odd = exact_matmul(windows.contiguous(), self.waves.to(x.dtype)).square().chunk(2, -1)
        return even + odd
