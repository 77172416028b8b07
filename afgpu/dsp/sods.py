"""The second-order dynamic system (SODS) that a signal obeys: at each sample, or over a stretch.

The model is ``x''/ω² + 2ζx'/ω + x = μ`` (Abdul-Kadir et al. 2014). Differentiating it once
and twice gives two linear equations for ``ω²`` and ``2ζω`` at each sample. Driven by noise, the
system has its own free decay as its autocorrelation, and that gives one ω and ζ for a stretch.
"""

import math

import torch
from torch import Tensor, nn

from afgpu.checks import checked
from afgpu.dsp.layer import SIGNALS, Layer
from afgpu.dsp.padding import check_length
from afgpu.dsp.products import exact_matmul
from afgpu.errors import AfgpuError, UsageError


def finite_differences(x: Tensor, step: int = 1) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The signal and its first four five-point derivatives, per sample and not per second.

    Each is ``(..., time - 4)``, or every ``step``-th of those. They are built from
    differences of neighbours, which autocast and TF32 leave alone.
    """
    if x.element_size() < 4:
        x = x.float()
    first = x.diff()
    second = first.diff()
    third = second.diff()
    before, after = third[..., :-1:step], third[..., 1::step]
    d3, d4 = torch.lerp(before, after, 0.5), after - before
    d1 = torch.lerp(first[..., 1:-2:step], first[..., 2:-1:step], 0.5).sub_(d3, alpha=1 / 6)
    return x[..., 2:-2:step], d1, torch.sub(second[..., 1:-1:step], d4, alpha=1 / 12), d3, d4


def soft_reciprocal(x: Tensor, eps: float) -> Tensor:
    """Return ``1 / x``, bent to pass through zero where ``|x|`` is below ``eps``."""
    return x / (x * x).add_(eps * eps)


@checked(x=SIGNALS["x"])
def sods(x: Tensor, fs: float, step: int = 1, eps: float = 1e-9) -> tuple[Tensor, Tensor, Tensor]:
    """Natural frequency ω (rad/s), damping ζ and forcing μ, each ``(..., time - 4)``.

    ``ω²`` is negative where the signal grows or decays without oscillating; ω is then the
    root of its magnitude. ``eps`` softens the pole where the equations are singular, and
    suits a signal of about unit size.

    >>> x = torch.sin(10 * torch.arange(200, dtype=torch.float64) / 100)  # 10 rad/s, at 100 Hz
    >>> omega, zeta, mu = dsp.sods(x, fs=100, eps=1e-12)
    >>> round(float(omega.median()), 1), round(float(zeta.abs().median()), 2)
    (10.0, 0.0)
    """
    check_length(x, 5)
    centre, d1, d2, d3, d4 = finite_differences(x, step)
    inverse = soft_reciprocal((d1 * d3).addcmul_(d2, d2, value=-1.0), eps)
    stiffness = (d2 * d4).addcmul_(d3, d3, value=-1.0) * inverse
    friction = (d2 * d3).addcmul_(d1, d4, value=-1.0) * inverse
    size = stiffness.abs().add_(1e-12)
    slowness, zero = size.rsqrt(), size.new_zeros([])
    motion = torch.addcmul(d2, friction, d1)
    forcing = torch.addcmul(centre, motion, soft_reciprocal(stiffness, 1e-6))
    omega = torch.addcmul(zero, size, slowness, value=fs)
    return omega, torch.addcmul(zero, friction, slowness, value=0.5), forcing


@checked(x=SIGNALS["x"])
def autocorrelation(x: Tensor, lags: int) -> Tensor:
    """Return ``(..., lags)``: the mean product of samples that lie 0, 1, 2... apart.

    >>> dsp.autocorrelation(torch.tensor([1.0, -1.0, 1.0, -1.0]), 3).tolist()
    [1.0, -1.0, 1.0]
    """
    shifted = nn.functional.pad(x, [0, lags - 1]).unfold(-1, x.shape[-1], 1)
    pairs = (x.shape[-1] - torch.arange(lags, device=x.device)).clamp_min(1)
    return exact_matmul(shifted, x[..., None])[..., 0] / pairs


class SODSFit(Layer, shapes={"correlations": "float (..., lags)"}):
    """Fits ``exp(-ζωt)·cos(ω√(1-ζ²)·t)`` to autocorrelations ``(..., lags)`` at ``fs`` Hz.

    It gives ω in rad/s, ζ, and the cosine between the autocorrelation and its fit, each ``(...)``.
    The autocorrelation's size does not matter. It is compared with a bank of decays, of some
    ``frequencies`` from ``low`` to ``high`` Hz and some ``dampings`` from 0.01 to 0.6. A soft
    choice of the nearest interpolates between them and has a gradient; ``sharpness`` narrows it.
    For a system that noise drives, ω comes out low by a share of up to 1.5ζ².

    >>> waves = torch.sin(2 * torch.pi * 5 * torch.arange(500) / 50)  # 300 a minute, undamped
    >>> omega, zeta, fit = dsp.SODSFit(fs=50, lags=40)(dsp.autocorrelation(waves, 40))
    >>> round(float(omega) / (2 * torch.pi), 1), float(zeta) < 0.03, float(fit) > 0.99
    (5.0, True, True)
    """

    decays: Tensor
    logs: Tensor

    @checked()
    def __init__(
        self,
        fs: float,
        lags: int,
        low: float = 3.0,
        high: float = 10.0,
        *,
        frequencies: int = 71,
        dampings: int = 16,
        sharpness: float = 500.0,
    ) -> None:
        super().__init__()
        if not 0 < low < high < fs / 2:
            raise AfgpuError(f"the fit needs 0 < low < high < {fs / 2} Hz, not {low}, {high}")
        omegas = 2 * math.pi * torch.linspace(low, high, frequencies, dtype=torch.float64)
        zetas = torch.linspace(0.01**0.5, 0.6**0.5, dampings, dtype=torch.float64).square()
        bank = torch.cartesian_prod(omegas, zetas)
        turn, zeta = bank[:, :1] * torch.arange(lags) / fs, bank[:, 1:]
        decays = (-zeta * turn).exp() * (turn * (1 - zeta.square()).sqrt()).cos()
        self.sharpness = sharpness
        self.register_buffer("decays", nn.functional.normalize(decays), persistent=False)
        self.register_buffer("logs", bank.log(), persistent=False)

    def forward(self, correlations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if correlations.shape[-1] != self.decays.shape[1]:
            raise UsageError(f"correlations must have {self.decays.shape[1]} lags")
        unit = correlations / correlations.detach().abs().amax(-1, keepdim=True).clamp_min(1e-20)
        unit, decays = (
            unit * (unit.square().sum(-1, True) + 1e-9).rsqrt(),
            self.decays.to(unit.dtype),
        )
        choice = exact_matmul(unit, self.sharpness * decays.T).softmax(-1)
        chosen = exact_matmul(choice, torch.cat([self.logs.to(decays), decays], 1))
        return chosen[..., 0].exp(), chosen[..., 1].exp(), (chosen[..., 2:] * unit).sum(-1)
