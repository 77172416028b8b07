"""Layers that sum a window up in a few named numbers, which can be an ANFIS's inputs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from afgpu.checks import checked
from afgpu.dsp.layer import SIGNALS, Layer
from afgpu.dsp.normalise import normalise
from afgpu.dsp.padding import row_lengths, valid_mask
from afgpu.dsp.sods import sods
from afgpu.dsp.statistics import masked_mean, masked_std
from afgpu.dsp.wavelets import DWT
from afgpu.errors import UsageError

_ROWS = SIGNALS | {"x": "float (batch, time)"}
STATISTICS = "energy", "sparseness", "maximum", "minimum", "mean", "sd"


class SODSFeatures(Layer, shapes=_ROWS):
    """The finite-difference :func:`sods` of each row, summed up: ``(batch, time) -> (batch, 6)``.

    A row is first given unit variance. ``names`` lists the outputs: the geometric mean of the
    magnitude of ω in rad/s, of ζ and of μ, and then the standard deviation of each one's logarithm.
    Unlike a median, these pass a gradient to every sample, and the poles of SODS do not rule them.

    >>> layer = dsp.SODSFeatures(fs=100)
    >>> x = torch.sin(30 * torch.arange(500, dtype=torch.float64) / 100)  # 30 rad/s
    >>> layer.names[:3], round(float(layer(x[None])[0, 0]))
    (('omega', 'zeta', 'mu'), 30)
    """

    @checked()
    def __init__(self, fs: float) -> None:
        super().__init__()
        self.fs = float(fs)
        self.floor = 0.01  # of ω in radians a sample, of ζ and of μ; smaller values are all alike
        parameters = "omega", "zeta", "mu"
        self.names = (*parameters, *(f"{name}_spread" for name in parameters))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        omega, zeta, mu = sods(normalise(x, "zscore", lengths), 1.0)
        logs = 0.5 * (torch.stack([omega, zeta, mu], 1).square() + self.floor**2).log()
        inside = valid_mask(row_lengths(x, lengths) - 4, logs.shape[-1])[:, None]
        usual = masked_mean(logs, inside).exp()
        return torch.cat([self.fs * usual[:, :1], usual[:, 1:], masked_std(logs, inside)], 1)


class WaveletFeatures(Layer, shapes=_ROWS):
    """Statistics of each row's wavelet details: ``(batch, time) -> (batch, len(names))``.

    A row is first given unit variance, and then goes through ``dwt``, a :class:`DWT`.

    Args:
        bands: The details to use, from 1, the finest, up to ``level``. By default, all.
        statistics: Of each band. ``energy`` is the mean square, and ``sparseness`` the root of that
            over the mean magnitude. The others are ``maximum``, ``minimum``, ``mean`` and ``sd``.

    >>> layer = dsp.WaveletFeatures("db4", level=5, bands=[4, 5], learnable=True)
    >>> layer.names, layer(torch.randn(3, 1200)).shape
    (('d4_energy', 'd4_sparseness', 'd5_energy', 'd5_sparseness'), torch.Size([3, 4]))
    """

    @checked()
    def __init__(
        self,
        wavelet: str = "db4",
        *,
        level: int = 5,
        bands: Sequence[int] | None = None,
        statistics: Sequence[str] = STATISTICS[:2],
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.dwt = DWT(wavelet, level=level, learnable=learnable)
        self.bands = list(range(1, level + 1) if bands is None else bands)
        if not self.bands or not all(band in range(1, level + 1) for band in self.bands):
            raise UsageError(f"bands lists some of the details 1 to {level}, not {bands}")
        if not statistics or not all(name in STATISTICS for name in statistics):
            raise UsageError(f"statistics lists some of {', '.join(STATISTICS)}; not {statistics}")
        self.statistics = list(statistics)
        self.names = tuple(f"d{band}_{name}" for band in self.bands for name in statistics)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        details = self.dwt(normalise(x, "zscore", lengths), lengths)
        columns: list[Tensor] = []
        for band in self.bands:
            detail = details[-band]
            counts = self.dwt.output_lengths(row_lengths(x, lengths), band)
            inside = valid_mask(counts, detail.shape[-1])
            columns += [_statistic(name, detail, inside) for name in self.statistics]
        return torch.stack(columns, -1)


def _statistic(name: str, x: Tensor, inside: Tensor) -> Tensor:
    if name == "maximum":
        return torch.where(inside, x, x[:, :1]).amax(-1)
    if name == "minimum":
        return torch.where(inside, x, x[:, :1]).amin(-1)
    if name == "mean":
        return masked_mean(x, inside)
    if name == "sd":
        return masked_std(x, inside)
    energy = masked_mean(x.square(), inside)
    if name == "energy":
        return energy
    return (energy + 1e-12).sqrt() / (masked_mean(x.abs(), inside) + 1e-6)
