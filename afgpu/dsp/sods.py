"""The second-order dynamic system (SODS) that a signal obeys at each sample.

The model is ``x''/ω² + 2ζx'/ω + x = μ`` (Abdul-Kadir et al. 2014). Differentiating it once
and twice gives two linear equations for ``ω²`` and ``2ζω``.
"""

import torch
from torch import Tensor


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
    """``1 / x``, bent to pass through zero where ``|x|`` is below ``eps``."""
    return x / (x * x).add_(eps * eps)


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
