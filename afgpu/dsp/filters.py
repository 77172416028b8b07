"""Butterworth band-pass filters, in a form that is parallel in time.

The filter's frequency response has a closed form that is differentiable in the cut-offs.
Its impulse response, cut where it has died away, is applied by matrix products, or by
overlap-save FFTs while the cut-offs are learnable.
"""

import cmath
import math

import torch
from torch import Tensor, nn

from afgpu.checks import checked
from afgpu.dsp.layer import SIGNALS, Layer
from afgpu.dsp.lowrank import BLOCK, BlockFilter
from afgpu.dsp.padding import hold_edges
from afgpu.errors import AfgpuError


def _prototype_poles(order: int) -> list[complex]:
    return [cmath.exp(1j * math.pi * (2 * k + order + 1) / (2 * order)) for k in range(order)]


def decay_samples(low: float, high: float, fs: float, order: int, tolerance: float) -> int:
    """How many samples the slowest pole takes to fall to ``tolerance``."""
    a, b = math.tan(math.pi * low / fs), math.tan(math.pi * high / fs)
    halves = [pole * (b - a) / 2 for pole in _prototype_poles(order)]
    poles = [h + sign * cmath.sqrt(h * h - a * b) for h in halves for sign in (1, -1)]
    radius = max(abs((1 + s) / (1 - s)) for s in poles)
    return math.ceil(math.log(tolerance) / math.log(radius))


def butterworth_response(
    band: Tensor, fs: float, order: int, size: int, zero_phase: bool
) -> Tensor:
    """Circular impulse response of ``scipy.signal.butter(order, band, "bandpass", fs=fs)``."""
    edges = torch.tan(band.double() * (math.pi / fs))
    angle = torch.arange(1, size // 2, device=band.device, dtype=torch.float64) * (math.pi / size)
    warped = torch.tan(angle)
    detuning = (warped.square() - edges[0] * edges[1]) / (warped * (edges[1] - edges[0]))
    gain = 1 / (1 + detuning.pow(2 * order))
    if zero_phase:
        return torch.fft.irfft(nn.functional.pad(gain, [1, 1]), size)
    poles = (2 * torch.arange(order, device=band.device).double() + order + 1) / (2 * order)
    real, imaginary = torch.cos(math.pi * poles), torch.sin(math.pi * poles)
    phase = -torch.atan2(detuning[:, None] - imaginary, -real).sum(-1)
    return torch.fft.irfft(nn.functional.pad(torch.polar(gain.sqrt(), phase), [1, 1]), size)


def fft_convolve(x: Tensor, kernel: Tensor) -> Tensor:
    """The valid part of a convolution: ``(..., time) -> (..., time - taps + 1)``."""
    taps = kernel.shape[-1]
    count = x.shape[-1] - taps + 1
    size = 512
    while size < 4 * taps:
        size *= 2
    step = size - taps + 1
    blocks = (count + step - 1) // step
    x = nn.functional.pad(x, [0, blocks * step - count])
    spectrum = torch.fft.rfft(x.unfold(-1, size, step)) * torch.fft.rfft(kernel.to(x.dtype), size)
    return torch.fft.irfft(spectrum, size)[..., taps - 1 :].flatten(-2)[..., :count]


class BandPass(Layer, shapes=SIGNALS):
    """Butterworth band-pass from ``low`` to ``high`` Hz: ``(..., time) -> (..., time)``.

    It equals SciPy's ``sosfiltfilt`` (or ``sosfilt`` if not ``zero_phase``) on a signal that
    holds its edge values, to about ``tolerance``. Learnable cut-offs can move an octave
    either way, and keep their order.

    >>> time = torch.arange(2500) / 250
    >>> y = dsp.BandPass(1, 30, fs=250)(5 + torch.sin(2 * torch.pi * 6.25 * time)[None])
    >>> round(float(y[0, 500:-500].max()), 2)  # the offset has gone, and the wave is whole
    1.0
    """

    initial: Tensor

    @checked()
    def __init__(
        self,
        low: float,
        high: float,
        fs: float,
        *,
        order: int = 2,
        zero_phase: bool = True,
        learnable: bool = False,
        tolerance: float = 1e-6,
    ) -> None:
        super().__init__()
        if not 0 < low < high < fs / 2:
            raise AfgpuError(f"a pass band needs 0 < low < high < {fs / 2} Hz, not {low}, {high}")
        self.fs, self.order = float(fs), order
        self.zero_phase, self.learnable = zero_phase, learnable
        self.reach = decay_samples(low, high, fs, order, tolerance) * (2 if learnable else 1)
        band = torch.tensor([low, high], dtype=torch.float64)
        self.register_buffer("initial", band, persistent=False)
        self.shift: Tensor
        if learnable:
            self.shift, self.fixed = nn.Parameter(torch.zeros(2)), None
        else:
            self.fixed = self._as_blocks(band)
            self.register_buffer("shift", torch.zeros(2), persistent=False)

    def _as_blocks(self, band: Tensor) -> BlockFilter:
        blocks, both_ways = -(-self.reach // BLOCK), self.zero_phase
        size = 8 * (blocks + 1) * BLOCK
        response = butterworth_response(band, self.fs, self.order, size, both_ways)
        return BlockFilter(response, blocks, blocks * both_ways, 2 * self.order * (1 + both_ways))

    def fold(self) -> None:
        if self.fixed is None:
            self.fixed = self._as_blocks(self.cutoffs().cpu()).float().to(self.shift.device)

    def cutoffs(self) -> Tensor:
        """The pass band in Hz."""
        band = self.initial * torch.exp2(torch.tanh(self.shift.to(self.initial.dtype)))
        high = band[1].clamp_max(0.499 * self.fs)
        return torch.stack([torch.minimum(band[0], 0.99 * high), high])

    @checked(x=SIGNALS["x"])
    def recursive(self, x: Tensor) -> Tensor:
        """The exact causal filter, from rest, as SciPy's ``sosfilt``. It needs torchaudio.

        It goes sample by sample, and is the reference for the fast form.
        """
        from scipy.signal import butter

        try:
            from torchaudio.functional import lfilter
        except (ImportError, OSError, RuntimeError) as error:
            raise AfgpuError(
                f"the exact causal filter needs torchaudio, which does not load here ({error}); "
                "BandPass(zero_phase=False) works without it"
            ) from error
        sections = butter(self.order, self.cutoffs().tolist(), "bandpass", fs=self.fs, output="sos")
        y = x.double()
        for section in torch.from_numpy(sections).to(x.device):
            y = lfilter(y, section[3:], section[:3], clamp=False)
        return y.to(x.dtype)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        if self.fixed is not None:
            return self.fixed(x, lengths)
        ahead = self.reach if self.zero_phase else 0
        size = 4 * self.reach
        response = butterworth_response(self.cutoffs(), self.fs, self.order, size, self.zero_phase)
        kernel = response.roll(ahead)[: ahead + self.reach + 1]
        return fft_convolve(hold_edges(x, lengths, self.reach, ahead), kernel - kernel.mean())
