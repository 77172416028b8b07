"""Resampling with a Hann-windowed sinc, whose settings are torchaudio's defaults."""

import math
from fractions import Fraction
from functools import lru_cache

import torch
from torch import Tensor

from afgpu.checks import checked
from afgpu.dsp.banded import apply_held, banded_matrix
from afgpu.dsp.layer import SIGNALS, Layer
from afgpu.dsp.padding import ceil_div
from afgpu.errors import AfgpuError

_ZERO_CROSSINGS, _ROLL_OFF = 6, 0.99


@lru_cache(256)
def rate_ratio(fs: float, target_fs: float) -> Fraction:
    """Return ``fs / target_fs`` as a small fraction, right to 1 part in 10,000.

    The kernel grows with the product of numerator and denominator, and the exact ratio
    for a rate such as 512.508 Hz would take gigabytes.
    """
    if not (0 < fs < float("inf") and 0 < target_fs < float("inf")):
        raise AfgpuError(f"sampling rates must be positive, not {fs} and {target_fs}")
    exact = Fraction(fs / target_fs)
    limit = 128 if exact < 16 else 16
    while abs((ratio := exact.limit_denominator(limit)) / exact - 1) > 1e-4:
        limit *= 2
    return ratio


def _sinc_kernel(down: int, up: int) -> tuple[Tensor, int]:
    """``(up, taps)``, a row for each phase of the output, and how far it reaches back."""
    cutoff = _ROLL_OFF * min(down, up) / down  # as a share of the input's Nyquist frequency
    reach = math.ceil(_ZERO_CROSSINGS / cutoff)
    phases = torch.arange(up, dtype=torch.float64)[:, None] * down / up
    crossings = (torch.arange(-reach, reach + down) - phases) * cutoff
    crossings = crossings.clamp(-_ZERO_CROSSINGS, _ZERO_CROSSINGS)
    kernel = crossings.sinc() * torch.cos(crossings * math.pi / (2 * _ZERO_CROSSINGS)).square()
    # Unit gain in every phase, or an electrode's offset would come out as a ripple.
    return kernel / kernel.sum(-1, keepdim=True), reach


class Resample(Layer, shapes=SIGNALS):
    """Resample ``(..., time)`` at ``fs`` to ``(..., ceil(time * up / down))`` near ``target_fs``.

    Unlike torchaudio, the signal holds its edge values and does not drop to zero.
    ``output_fs`` is the exact rate that comes out.

    >>> dsp.Resample(360, 100)(torch.zeros(2, 3600)).shape
    torch.Size([2, 1000])
    """

    matrix: Tensor

    @checked()
    def __init__(self, fs: float, target_fs: float) -> None:
        super().__init__()
        ratio = rate_ratio(fs, target_fs)
        self.down, self.up = ratio.numerator, ratio.denominator
        self.output_fs = fs * self.up / self.down
        identity = torch.ones(1, 1), 0
        kernel, self.reach = _sinc_kernel(self.down, self.up) if ratio != 1 else identity
        matrix = banded_matrix(kernel, self.down, max(1, 16 // self.up))
        self.register_buffer("matrix", matrix, persistent=False)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        if self.down == self.up:
            return x
        size = x.shape[-1]
        count = (size + self.down - 1) // self.down
        y = apply_held(x, lengths, self.reach, self.matrix, self.down, count)
        return y.flatten(-2).narrow(-1, 0, (size * self.up + self.down - 1) // self.down)

    def output_lengths(self, lengths: Tensor) -> Tensor:
        return ceil_div(lengths * self.up, self.down)
