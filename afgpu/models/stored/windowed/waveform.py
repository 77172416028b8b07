"""The prepared 100 Hz signal, and its SODS and wavelet measures in frames of 160 ms."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.padding import ceil_div
from afgpu.dsp.sods import sods
from afgpu.dsp.wavelets import DWT
from afgpu.dsp.windows import frames
from afgpu.findings.cuts import FS
from afgpu.models.stored.windowed.pooling import WindowMeasure, WindowPooling, geometric

FRAME = 16  # samples
INPUTS = (
    geometric("sods_omega", "rad/s", "geometric mean of the natural frequency ω"),
    WindowMeasure("sods_zeta", "", "mean size of the damping ζ, limited to 2"),
    WindowMeasure("sods_mu", "% of R", "mean size of the forcing μ, limited to R"),
    geometric("wavelet_d1", "% of R", "typical db4 detail at 25 to 50 Hz"),
    geometric("wavelet_d2", "% of R", "typical db4 detail at 12 to 25 Hz"),
    geometric("wavelet_d3", "% of R", "typical db4 detail at 6 to 12 Hz"),
    geometric("wavelet_d4", "% of R", "typical db4 detail at 3 to 6 Hz"),
    geometric("wavelet_a4", "% of R", "typical db4 approximation below 3 Hz"),
    WindowMeasure("overshoot", "%", "share of frames that tower over the nearby beats"),
)


def frame_ranges(windows: Tensor) -> Tensor:
    """The frames of each window, which is given in seconds."""
    return (windows * 6.25 + 0.01).long()


class WaveformMeasures(nn.Module):
    """SODS and wavelet measures of each window, ``(batch, windows, len(INPUTS))``."""

    def __init__(self) -> None:
        super().__init__()
        self.dwt, self.pooling = DWT("db4", level=4, mode="zero"), WindowPooling(INPUTS)
        self.fs, self.frame = FS, FRAME

    def forward(self, z: Tensor, lengths: Tensor | None, windows: Tensor) -> Tensor:
        framed = frames(z, self.frame)
        signal, count = framed.flatten(1), framed.shape[1]
        omega, zeta, mu = sods(pad(signal, [0, 1]), self.fs, step=4, eps=1e-7)
        whole_frames = None if lengths is None else self.frame * ceil_div(lengths, self.frame)
        a4, d4, d3, d2, d1 = self.dwt(signal, whole_frames)
        readings = {
            "sods_omega": _by_frame(omega.clamp(5.0, 300.0).log(), count, 4).exp(),
            "sods_zeta": _by_frame(zeta.abs().clamp_max(2.0), count, 4),
            "sods_mu": _by_frame(mu.abs().clamp_max(1.0), count, 4),
            "wavelet_d1": _band_size(d1, count, 8),
            "wavelet_d2": _band_size(d2, count, 4),
            "wavelet_d3": _band_size(d3, count, 2),
            "wavelet_d4": _band_size(d4, count, 1),
            "wavelet_a4": _band_size(a4, count, 1),
            "overshoot": torch.sigmoid(8 * (framed.abs().amax(-1) - 1.6)),
        }
        return self.pooling.columns(self.pooling(readings, frame_ranges(windows)))


def _by_frame(values: Tensor, count: int, each: int) -> Tensor:
    return values.unflatten(-1, [count, each]).mean(-1)


def _band_size(band: Tensor, count: int, each: int, delay: int = 2) -> Tensor:
    """The root mean square in each frame of a band, which db4 delays by two coefficients."""
    return (_by_frame(band.narrow(1, delay, count * each).square(), count, each) + 1e-5).sqrt()
