"""The channels that the wave network reads: the filtered signal, wavelet bands and SODS."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad

from afgpu.dsp.banded import apply_banded, banded_matrix
from afgpu.dsp.filters import BandPass
from afgpu.dsp.normalise import compress
from afgpu.dsp.padding import zero_tail
from afgpu.dsp.sods import sods
from afgpu.dsp.wavelets import SWT
from afgpu.dsp.windows import frames, side_by_side, window_sums
from afgpu.findings.cuts import USUAL_BAND
from afgpu.findings.marks import COARSE_FRAME, FRAME

_LEVELS = 4, 3, 2  # of the detail bands, which span about 3 to 25 Hz
_GAIN = 8.0  # before compression, so that a P wave is not lost beside the QRS
_REACH = 20  # coarse frames either side, over which the QRS's height and polarity are taken
STEP = 2 * FRAME  # the samples that the network reads at once
CHANNELS = 2 * STEP + STEP // 2 * len(_LEVELS) + 4


class Channels(NamedTuple):
    """The network's input. ``values`` is ``(rows, steps, CHANNELS)``, and has the signal's sign.

    So does ``polarity``, ``(rows, coarse frames)``, which is near ±1 where the QRS points one way.
    ``signal`` is the filtered signal in mV, ``(rows, samples)``.
    """

    values: Tensor
    polarity: Tensor
    signal: Tensor


class WaveChannels(nn.Module):
    """Millivolts ``(rows, samples)`` at 100 Hz to :class:`Channels` that do not depend on gain.

    The band-pass's cut-offs and the wavelet's filters are weights.
    """

    around: Tensor
    gains: Tensor
    bank: Tensor | None

    def __init__(self, wavelet: str = "db2") -> None:
        super().__init__()
        band: dict[str, Any] = USUAL_BAND | {"learnable": True}
        self.band = BandPass(**band)
        self.wavelets = SWT(wavelet, level=max(_LEVELS), learnable=True)
        self.step, self.coarse_frame, self.gain = STEP, COARSE_FRAME, _GAIN
        self.floor_mv = 0.02  # a flat line is not blown up into noise
        around = _REACH + 1 - torch.arange(-_REACH, _REACH + 1.0).abs()
        gains = torch.tensor([_GAIN * 2 ** (1 - level / 2) for level in _LEVELS])
        self.register_buffer("around", around[None], persistent=False)
        self.register_buffer("gains", gains[:, None], persistent=False)
        self.register_buffer("bank", None, persistent=False)

    def fold(self) -> None:
        self.bank = self._bank()

    def _bank(self) -> Tensor:
        """For each two samples: both, amplified, and the detail bands."""
        details = self.wavelets.kernels()[1:4].to(self.gains.dtype) * self.gains
        reach = self.wavelets.reach
        both = pad(self.gain * torch.eye(2).to(details), [reach, reach - 1])
        return banded_matrix(torch.cat([both, details]), 2, 16)

    def forward(self, x: Tensor, lengths: Tensor | None, present: Tensor) -> Channels:
        """Return the channels.

        ``present`` is 1 for each coarse frame that holds some of its row.
        """
        signal = zero_tail(self.band(x, lengths), lengths)
        blocks = frames(signal, self.coarse_frame)
        height, polarity = self._height_and_polarity(blocks, present)
        scaled, bank = (blocks / height[..., None]).flatten(1), self.bank
        if bank is None:
            bank = self._bank()
        wide = pad(scaled, [self.wavelets.reach, self.wavelets.reach])
        bands = compress(apply_banded(wide, bank, 2, scaled.shape[1] // 2))
        by_step = bands.reshape(x.shape[0], -1, self.step // 2 * bands.shape[2])
        linear = (2 * scaled).unflatten(1, [-1, self.step])
        values = torch.cat([linear, by_step, self._sods(scaled, by_step[..., 10])], -1)
        return Channels(values, polarity, signal)

    def _height_and_polarity(self, blocks: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The height is a mean of square roots, which one artefact or one pause moves little."""
        top, bottom = blocks.amax(-1), blocks.amin(-1)
        peak = max_pool1d(torch.maximum(top, -bottom)[:, None], 3, 1, 1)[:, 0] + 1e-6
        skew = (top.pow(3) + bottom.pow(3)) / peak.pow(3)
        summands = side_by_side([peak.sqrt() * present, skew, present])
        root, skew, count = window_sums(summands, self.around).unbind(-1)
        count = count.clamp_min(1.0)
        return (root / count).square().clamp_min(self.floor_mv), (6 * skew / count).tanh()

    def _sods(self, scaled: Tensor, size: Tensor) -> Tensor:
        """ω, ζ and μ in the middle of each step, at 50 Hz, and the signal's ``size`` there.

        The first two count by that size, as they say nothing where the signal is flat.
        """
        halved = pad(scaled[:, ::2] + scaled[:, 1::2], [0, 4])
        omega, zeta, mu = sods(halved, 1.0, 4, 1e-4)
        # On the line across a gap, μ has a pole in which only rounding is left. It is then at rest.
        a, b, c, d = halved[:, :-4].unflatten(1, [-1, 4]).unbind(-1)
        roughness = max_pool1d((d - a + 3 * (b - c)).square()[:, None], 3, 1, 1)[:, 0]
        mu = torch.where(roughness > 1e-5, mu, c)
        omega, zeta, mu = torch.stack([omega - 1, zeta, 2 * mu]).clamp(-2.0, 2.0).unbind()
        return side_by_side([0.5 * size * omega, 0.5 * size * zeta, mu, size])
