"""Statistics of the chosen values along the last axis. Where none is chosen they are zero."""

import torch
from torch import Tensor


def masked_mean(x: Tensor, keep: Tensor) -> Tensor:
    """Return the mean of the values to ``keep``."""
    return torch.where(keep, x, 0.0).sum(-1) / keep.sum(-1).clamp_min(1)


def masked_std(x: Tensor, keep: Tensor) -> Tensor:
    """The sample standard deviation."""
    squares = torch.where(keep, x - masked_mean(x, keep)[..., None], 0.0).square().sum(-1)
    return (squares / (keep.sum(-1) - 1).clamp_min(1) + 1e-20).sqrt()


def masked_moment(x: Tensor, keep: Tensor, order: int) -> Tensor:
    """Skewness (3) or kurtosis (4)."""
    centred = x - masked_mean(x, keep)[..., None]
    spread = (masked_mean(centred.square(), keep) + 1e-12).sqrt()
    return masked_mean(torch.where(keep, centred / spread[..., None], 0.0).pow(order), keep)


def masked_quantile(x: Tensor, keep: Tensor, level: float) -> Tensor:
    """Return ``numpy.quantile`` of the values to ``keep``."""
    count = keep.sum(-1, keepdim=True)
    ordered = torch.where(keep, x, torch.inf).sort(-1).values
    ordered = torch.where(ordered.isfinite(), ordered, 0.0)
    at = (count - 1).clamp_min(0).to(x.dtype) * level
    low, high = ordered.gather(-1, at.floor().long()), ordered.gather(-1, at.ceil().long())
    return torch.lerp(low, high, at - at.floor())[..., 0]


def masked_mode(x: Tensor, keep: Tensor) -> Tensor:
    """The middle of the narrowest range that holds half of the values."""
    count = keep.sum(-1, keepdim=True)
    ordered = torch.where(keep, x, torch.inf).sort(-1).values
    ordered = torch.where(ordered.isfinite(), ordered, 0.0)
    upper = torch.arange(x.shape[-1], device=x.device) + count // 2
    above = ordered.gather(-1, upper.clamp_max(x.shape[-1] - 1))
    width = torch.where(upper < count, above - ordered, torch.inf)
    # A soft choice, so that rounding cannot flip it between two ranges of one width.
    merit = -width.detach() / (0.05 * width.detach().amin(-1, keepdim=True) + 1e-4)
    return (merit.nan_to_num(-1e9).softmax(-1) * (above + ordered) / 2).sum(-1)


def energy(x: Tensor) -> Tensor:
    """Return the sum of squares along the last axis."""
    return (x * x).sum(-1)


def root_mean_square(x: Tensor) -> Tensor:
    """Return the RMS along the last axis, with a floor that keeps its gradient finite."""
    return ((x * x).mean(-1) + 1e-8).sqrt()


def correlation(a: Tensor, b: Tensor) -> Tensor:
    """The cosine of the angle between two curves: 1 if alike, -1 if opposite."""
    return cosines((a * b).sum(-1), energy(a) * energy(b))


def cosines(products: Tensor, energies: Tensor) -> Tensor:
    """Correlations, from the sums of two curves' products and the product of their energies."""
    return products * (energies + 1e-10).rsqrt()


def detrend(x: Tensor) -> Tensor:
    """What is left when the least-squares line is taken away."""
    ramp = torch.linspace(-1.0, 1.0, x.shape[-1], device=x.device, dtype=x.dtype)
    slope = (x * ramp).sum(-1, keepdim=True) / ramp.square().sum()
    return x - x.mean(-1, keepdim=True) - slope * ramp


def centre_and_spread(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and standard deviation of position, in samples."""
    at = torch.arange(weights.shape[-1], device=weights.device, dtype=weights.dtype)
    total = weights.sum(-1) + 1e-8
    mean = (weights * at).sum(-1) / total
    return mean, ((weights * at.square()).sum(-1) / total - mean.square()).clamp_min(1e-4).sqrt()
