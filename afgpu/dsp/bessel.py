"""The zero-order Fourier-Bessel expansion."""

import math

import torch
from torch import Tensor

from afgpu.checks import checked
from afgpu.dsp.layer import SIGNALS
from afgpu.dsp.padding import row_lengths, valid_mask, zero_tail
from afgpu.dsp.products import exact_matmul


def bessel_roots(count: int, like: Tensor) -> Tensor:
    """The first positive roots of J0: McMahon's estimate, polished by Newton's method."""
    beta = (torch.arange(count, dtype=torch.float64, device=like.device) + 0.75) * math.pi
    roots = beta + 1 / (8 * beta)
    for _ in range(2):
        roots = roots + torch.special.bessel_j0(roots) / torch.special.bessel_j1(roots)
    return roots


@checked(**SIGNALS)
def fourier_bessel(x: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Coefficients ``A`` of ``x(t) = Σ A_i J0(λ_i t)`` on (0, 1): ``(batch, n) -> (batch, n)``.

    A row has as many coefficients as samples, which lie at the middles of equal steps.

    >>> t = (torch.arange(200) + 0.5) / 200
    >>> first = torch.special.bessel_j0(2.4048 * t)  # the first term alone
    >>> dsp.fourier_bessel(first[None])[0, :3].abs().round(decimals=2).tolist()
    [1.0, 0.0, 0.0]
    """
    size = x.shape[-1]
    roots = bessel_roots(size, x)
    count = row_lengths(x[:1], lengths)[:, None].clamp_min(1)
    t = (torch.arange(size, dtype=torch.float64, device=x.device) + 0.5) / count
    basis = torch.special.bessel_j0(t[:, :, None] * roots) * (t / count)[:, :, None]
    basis = (2 * basis / torch.special.bessel_j1(roots).square()).to(x.dtype)
    if lengths is None:
        return exact_matmul(x, basis[0])
    return zero_tail(exact_matmul(zero_tail(x, lengths)[:, None], basis)[:, 0], lengths)


@checked(coefficients="float (batch, n)", lengths=SIGNALS["lengths"])
def bessel_spectrum(coefficients: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The energy ``A_i² J1(λ_i)² / 2`` of each order; it sums to ``∫ t·x(t)² dt``.

    ``(batch, n) -> (batch, n)``.

    >>> round(float(dsp.bessel_spectrum(dsp.fourier_bessel(torch.ones(1, 200))).sum()), 1)
    0.5
    """
    size = coefficients.shape[-1]
    weight = torch.special.bessel_j1(bessel_roots(size, coefficients)).square() / 2
    inside = valid_mask(row_lengths(coefficients, lengths), size)
    return coefficients.square() * weight.to(coefficients.dtype) * inside
