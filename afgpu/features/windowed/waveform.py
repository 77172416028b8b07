"""The prepared 100 Hz signal, and its SODS and wavelet measures in frames of 160 ms."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.filters import BandPass
from afgpu.dsp.normalise import normalise_locally
from afgpu.dsp.padding import ceil_div
from afgpu.dsp.sods import sods
from afgpu.dsp.wavelets import DWT
from afgpu.dsp.windows import frames, moving_sum, range_means
from afgpu.features.inputs import Input

FS = 100.0
INPUTS = (
    Input("sods_omega", "rad/s", "geometric mean of the natural frequency ω"),
    Input("sods_zeta", "", "mean size of the damping ζ, limited to 2"),
    Input("sods_mu", "% of R", "mean size of the forcing μ, limited to R"),
    Input("wavelet_d1", "% of R", "typical db4 detail at 25 to 50 Hz"),
    Input("wavelet_d2", "% of R", "typical db4 detail at 12 to 25 Hz"),
    Input("wavelet_d3", "% of R", "typical db4 detail at 6 to 12 Hz"),
    Input("wavelet_d4", "% of R", "typical db4 detail at 3 to 6 Hz"),
    Input("wavelet_a4", "% of R", "typical db4 approximation below 3 Hz"),
    Input("overshoot", "%", "share of frames that tower over the nearby beats"),
)


def frame_ranges(windows: Tensor) -> Tensor:
    """The frames of each window, which is given in seconds."""
    return (windows * 6.25 + 0.01).long()


class Prepare(nn.Module):
    """Band-pass from 0.7 to 40 Hz, scale nearby beats to 1, and turn them upright.

    Gain and polarity thus cannot reach anything downstream.
    """

    def __init__(self) -> None:
        super().__init__()
        self.band = BandPass(0.7, 40.0, FS, tolerance=1e-4)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        framed = frames(normalise_locally(self.band(x, lengths), lengths, 16), 16)
        # The sharpest turn of a beat is the tip of its main wave, however tall the T wave.
        tip = -framed.detach().clamp(-1.5, 1.5).diff(2)
        upright = moving_sum((tip * tip * tip).sum(-1, keepdim=True), 96).sign()
        return (framed * upright).flatten(1)[:, : x.shape[-1]]


class WaveformMeasures(nn.Module):
    """``(prepared signal, windows) -> (batch, windows, len(INPUTS))``."""

    def __init__(self) -> None:
        super().__init__()
        self.dwt = DWT("db4", level=4, mode="zero")

    def forward(self, z: Tensor, lengths: Tensor | None, windows: Tensor) -> Tensor:
        framed = frames(z, 16)
        count = framed.shape[1]
        omega, zeta, mu = sods(pad(framed.flatten(1), [0, 1]), 100.0, 4, 1e-7)
        system = [omega.clamp(5.0, 300.0).log(), zeta.abs().clamp_max(2.0), mu.abs().clamp_max(1.0)]
        local = [value.unflatten(-1, [count, 4]).mean(-1) for value in system]
        bands = self.dwt(framed.flatten(1), None if lengths is None else 16 * ceil_div(lengths, 16))
        for level, size in enumerate([8, 4, 2, 1, 1]):
            band = bands[4 - level][:, 2 : 2 + count * size].unflatten(-1, [count, size])
            local.append(0.5 * (band.square().mean(-1) + 1e-5).log())
        local.append(torch.sigmoid(8 * (framed.abs().amax(-1) - 1.6)))
        m = range_means(torch.stack(local, -1), frame_ranges(windows))
        parts = [m[..., :1].exp(), m[..., 1:2], 100 * m[..., 2:3], 100 * m[..., 3:8].exp()]
        return torch.cat(parts + [100 * m[..., 8:]], -1)
