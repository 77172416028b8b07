"""What a finding reads off each beat, and how readings are pooled into the rules' inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from afgpu.dsp.banded import exact_matmul
from afgpu.dsp.windows import window_sums
from afgpu.features.inputs import Input

WIDE_REACH = 16  # beats either side, which makes about the half minute of a hand-held ECG
LOG_ODDS = (-4.0, 0.0, 4.0)


class Reading(NamedTuple):
    """A value for each beat, ``(batch, beats)``, and how far it counts, from 0 to 1."""

    value: Tensor
    weight: Tensor


@dataclass(frozen=True, kw_only=True)
class Measure(Input):
    """An input of the rules: the reading of the same name, pooled over ``reach`` beats either side.

    A ``peak`` is a soft maximum, to which values within ``softness`` of the highest add much.
    Where no beat counts, a mean is the middle anchor, which is evidence of nothing. The rules
    lay their sets on a ``logarithmic`` scale for a measure that is positive and skewed.
    """

    anchors: tuple[float, float, float]
    pooling: Literal["mean", "geometric", "peak", "total"] = "mean"
    softness: float = 1.0
    reach: int = WIDE_REACH
    logarithmic: bool = False

    @property
    def reading(self) -> str:
        return self.name.removesuffix("_near")

    def near(self, reach: int) -> "Measure":
        """The same over a short span, in which the nearest beats count most."""
        meaning = self.meaning + (
            f", over the nearest {2 * reach + 1} beats" if reach else ", at this beat"
        )
        return replace(self, name=f"{self.name}_near", meaning=meaning, reach=reach)

    def kernel(self) -> Tensor:
        distance = torch.arange(-WIDE_REACH, WIDE_REACH + 1).abs()
        taper = 1 - distance / (self.reach + 1) if self.reach < WIDE_REACH else torch.ones(1)
        return taper * (distance <= self.reach)


class Pooling(nn.Module):
    """Readings to the values of ``measures``, around each beat or over given windows."""

    kernels: Tensor
    neutral: Tensor
    softness: Tensor
    geometric: Tensor
    peak: Tensor
    total: Tensor

    def __init__(self, measures: Sequence[Measure]) -> None:
        super().__init__()
        self.names = [measure.reading for measure in measures]
        self.prior_beats = 0.05  # the weight of the neutral value
        constants = {
            "kernels": torch.stack([measure.kernel() for measure in measures]).repeat(2, 1),
            "neutral": torch.tensor([float(measure.anchors[1]) for measure in measures]),
            "softness": torch.tensor([float(measure.softness) for measure in measures]),
        }
        for kind in ("geometric", "peak", "total"):
            constants[kind] = torch.tensor([measure.pooling == kind for measure in measures])
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, readings: dict[str, Reading]) -> Tensor:
        """``(batch, beats, measures)``."""
        return self._from_sums(window_sums(self._summands(readings), self.kernels))

    def over(self, readings: dict[str, Reading], beats: Tensor, windows: Tensor) -> Tensor:
        """``(batch, windows, measures)`` for windows ``(batch, windows, 2)`` in seconds."""
        summands = self._summands(readings)
        members = (beats[:, None] >= windows[..., :1]) & (beats[:, None] < windows[..., 1:])
        return self._from_sums(exact_matmul(members.to(summands.dtype), summands))

    def _additive(self, values: Tensor) -> Tensor:
        exponential = (values / self.softness).clamp(-40.0, 40.0).exp()
        values = torch.where(self.geometric, values.clamp_min(1e-6).log(), values)
        return torch.where(self.peak, exponential, values)

    def _summands(self, readings: dict[str, Reading]) -> Tensor:
        values = torch.stack([readings[name].value for name in self.names], -1)
        weights = torch.stack([readings[name].weight for name in self.names], -1)
        return torch.cat([self._additive(values) * weights, weights], -1)

    def _from_sums(self, sums: Tensor) -> Tensor:
        total, weight = sums.chunk(2, -1)
        prior = self._additive(torch.where(self.peak, 0.0, self.neutral))
        mean = (total + self.prior_beats * prior) / (weight + self.prior_beats)
        pooled = torch.where(self.geometric, mean.clamp_max(40.0).exp(), mean)
        pooled = torch.where(self.peak, self.softness * mean.clamp_min(1e-12).log(), pooled)
        return torch.where(self.total, total, pooled)
