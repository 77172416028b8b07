"""Fuzzy sets. Memberships are kept as logarithms, because their products underflow."""

import torch
from torch import Tensor, nn

from afgpu.errors import UsageError

SHAPES = ("gaussian", "bell", "triangular")


def log_membership(distance: Tensor, shape: str, slopes: Tensor) -> Tensor:
    """Log membership at a distance from the centre, in half-widths: one half at ±1."""
    if shape == "gaussian":
        return -0.6931471805599453 * distance.square()
    if shape == "bell":  # 1 / (1 + |distance|^(2 * slope))
        return -nn.functional.softplus(slopes * (distance.square() + 1e-12).log())
    # Past the feet, the nearer triangle still wins, so that some rule always fires.
    height = 1 - 0.5 * distance.abs()
    return height.clamp_min(1e-6).log() + height.clamp_max(0.0)


class Memberships(nn.Module):
    """Sets on each input: ``(..., inputs) -> (..., inputs, sets)`` log memberships.

    With ``shoulders``, the lowest set stays at 1 below its centre and the highest above,
    so that an extreme value is still "low" or "high".
    """

    floor: Tensor
    ceiling: Tensor
    initial: Tensor

    def __init__(self, centres: Tensor, widths: Tensor, shape: str, shoulders: bool) -> None:
        super().__init__()
        if shape not in SHAPES:
            raise UsageError(f"no membership shape {shape!r}; choose from {', '.join(SHAPES)}")
        self.shape, self.shoulders = shape, shoulders
        self.centres = nn.Parameter(centres.clone())
        self.log_widths = nn.Parameter(widths.log())
        self.log_slopes = nn.Parameter(torch.full_like(centres, 2.0).log(), shape == "bell")
        start = torch.stack([self.centres, self.log_widths, self.log_slopes]).detach()
        self.register_buffer("initial", start)
        ceiling = torch.full_like(centres[0], torch.inf)
        floor = -ceiling
        if shoulders:
            floor[0], ceiling[-1] = 0.0, 0.0
        self.register_buffer("floor", floor, persistent=False)
        self.register_buffer("ceiling", ceiling, persistent=False)

    def forward(self, z: Tensor) -> Tensor:
        return self.evaluate(z, self.centres, self.log_widths, self.log_slopes)

    def evaluate(self, z: Tensor, centres: Tensor, log_widths: Tensor, slopes: Tensor) -> Tensor:
        # With the samples last, each step runs along memory, which is several times as fast.
        across = z.reshape(-1, z.shape[-1]).T.contiguous()[:, None]
        distance = (across - centres[..., None]) / log_widths.exp()[..., None]
        distance = distance.maximum(self.floor[:, None]).minimum(self.ceiling[:, None])
        grades = log_membership(distance, self.shape, slopes.exp()[..., None])
        return grades.movedim(-1, 0).reshape(list(z.shape) + [centres.shape[1]])

    def before_training(self, z: Tensor) -> Tensor:
        return self.evaluate(z, *self.initial)

    @torch.no_grad()
    def keep_distinct(self, freedom: float = 0.2) -> None:
        """Pull shouldered sets back into order, narrow enough to deserve their names.

        A centre may move ``freedom`` of the way to where its neighbour began, and no set is more
        than a quarter at a neighbour's centre.
        """
        if not self.shoulders or self.centres.shape[1] < 2:
            return
        start = self.initial[0]
        below, above = _gaps(start)
        self.centres.clamp_(start - freedom * below, start + freedom * above)
        nearest = torch.minimum(*_gaps(self.centres))
        self.log_widths.clamp_((0.35 * nearest).log(), (0.7 * nearest).log())


def _gaps(centres: Tensor) -> tuple[Tensor, Tensor]:
    """The distance to the centre below and above; an outer set has the same on both sides."""
    gap = centres.diff()
    return torch.cat([gap[:, :1], gap], 1), torch.cat([gap, gap[:, -1:]], 1)


def crossing_widths(centres: Tensor) -> Tensor:
    """Half-widths at which ascending sets meet their nearest neighbour at one half."""
    return torch.minimum(*_gaps(centres)) / 2 if centres.shape[1] > 1 else torch.ones_like(centres)


def half_distance(sets: Memberships, power: float) -> Tensor:
    """How many half-widths from its centre each set, raised to a power, is one half."""
    slopes, grade = sets.log_slopes.exp(), 0.5 ** (1 / power)
    if sets.shape == "bell":
        return (1 / grade - 1) ** (0.5 / slopes)
    return torch.full_like(slopes, power**-0.5 if sets.shape == "gaussian" else 2 * (1 - grade))
