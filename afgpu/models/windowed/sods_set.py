"""The twelve SODS parameters of Abdul-Kadir et al. (2014, 2016)."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu.dsp.filters import BandPass
from afgpu.dsp.normalise import normalise
from afgpu.dsp.sods import sods, soft_reciprocal
from afgpu.dsp.windows import range_means, sliding_windows
from afgpu.errors import UsageError
from afgpu.findings.inputs import Input

NAMES = (
    *("omega", "zeta", "mu", "mu_over_omega", "mu_over_zeta", "omega_over_zeta"),
    *("domega_dt", "dzeta_dt", "dmu_dt", "dmu_domega", "dmu_dzeta", "domega_dzeta"),
)


def _ratios(values: Tensor) -> Tensor:
    """``(..., 3, n)`` of ω, ζ, μ to μ/ω, μ/ζ, ω/ζ."""
    omega, zeta, mu = values.unbind(-2)
    over_omega, over_zeta = soft_reciprocal(omega, 1e-6), soft_reciprocal(zeta, 1e-6)
    return torch.stack([mu * over_omega, mu * over_zeta, omega * over_zeta], -2)


class SodsSet(nn.Module):
    """The mean, over a window, of the parameters of its 4 s segments, which are 1 s apart.

    The papers leave open how samples become one value; here it is the median magnitude.
    ``convention="paper"`` divides by 4 s for d/dt, as their tables do, and ``"true"`` takes
    differences between successive samples.
    """

    def __init__(self, domain: str = "time", convention: str = "paper") -> None:
        super().__init__()
        if domain not in ("time", "spectrum") or convention not in ("paper", "true"):
            raise UsageError("the domain is time or spectrum, and the convention paper or true")
        self.options = {"domain": domain, "convention": convention}
        self.spectrum, self.paper = domain == "spectrum", convention == "paper"
        self.fs, self.inputs = 250.0, tuple(Input(name) for name in NAMES)
        self.segment_s, self.hop_s = 4.0, 1.0
        self.band = BandPass(1.0, 30.0, self.fs)

    def forward(self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor) -> Tensor:
        y = pad(self.band(x, lengths), [0, max(0, 1000 - x.shape[-1])])
        values = self.of_segments(sliding_windows(y, 1000, 250))
        first, last = (windows[..., 0] - 1e-3).ceil(), (windows[..., 1] + 1e-3).floor() - 3
        return range_means(values, torch.stack([first, last], -1).long())

    def of_segments(self, segments: Tensor) -> Tensor:
        """Filtered ``(..., 1000)`` to ``(..., 12)``."""
        y, rate = normalise(segments), self.fs
        if self.spectrum:  # up to 30 Hz; the bins are then read as samples one unit apart
            y, rate = torch.fft.rfft(y)[..., :121].abs() / math.sqrt(1000), 1.0
        omega, zeta, mu = sods(y, rate, eps=1e-12)
        series = torch.stack([omega, zeta, mu], -2)
        level = series.abs().median(-1, keepdim=True).values
        ratios = _ratios(level)
        if self.paper:
            changes = torch.cat([level / 4, ratios], -2)
        else:
            steps = series.diff()
            both = torch.cat([steps * rate, _ratios(steps)], -2)
            changes = both.abs().median(-1, keepdim=True).values
        return torch.cat([level, ratios, changes], -2)[..., 0]
