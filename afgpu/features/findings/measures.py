"""What a finding reads off each beat, and how readings are pooled into the rules' inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from afgpu.dsp.banded import exact_matmul
from afgpu.dsp.windows import side_by_side, window_sums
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
    """Readings to the values of ``measures``, around each beat or over given windows.

    Every kind of pooling is a weighted sum, of values that are first made additive.
    """

    kernels: Tensor

    def __init__(self, measures: Sequence[Measure]) -> None:
        super().__init__()
        self.names = [measure.reading for measure in measures]
        self.kinds = [str(measure.pooling) for measure in measures]
        self.softness = [float(measure.softness) for measure in measures]
        self.priors = [_additive_neutral(measure) for measure in measures]
        self.prior_beats = 0.05  # the weight of the neutral value
        kernels = torch.stack([measure.kernel() for measure in measures])
        self.register_buffer("kernels", kernels.repeat(2, 1), persistent=False)

    def forward(self, readings: dict[str, Reading]) -> Tensor:
        """``(batch, beats, measures)``."""
        return self._from_sums(window_sums(self._summands(readings), self.kernels))

    def over(self, readings: dict[str, Reading], beats: Tensor, windows: Tensor) -> Tensor:
        """``(batch, windows, measures)`` for windows ``(batch, windows, 2)`` in seconds."""
        summands = self._summands(readings)
        members = (beats[:, None] >= windows[..., :1]) & (beats[:, None] < windows[..., 1:])
        return self._from_sums(exact_matmul(members.to(summands.dtype), summands))

    def _summands(self, readings: dict[str, Reading]) -> Tensor:
        """Each measure's weighted values, and then each one's weights."""
        weighted: list[Tensor] = []
        for at, name in enumerate(self.names):
            value = readings[name].value
            if self.kinds[at] == "geometric":
                value = value.clamp_min(1e-6).log()
            elif self.kinds[at] == "peak":
                value = (value / self.softness[at]).clamp(-40.0, 40.0).exp()
            weighted.append(value * readings[name].weight)
        return side_by_side(weighted + [readings[name].weight for name in self.names])

    def _from_sums(self, sums: Tensor) -> Tensor:
        totals, weights = sums.movedim(-1, 0).contiguous().chunk(2)
        weights = weights + self.prior_beats
        pooled: list[Tensor] = []
        for at, kind in enumerate(self.kinds):
            value = totals[at]
            if kind != "total":
                value = (value + self.prior_beats * self.priors[at]) / weights[at]
            if kind == "geometric":
                value = value.clamp_max(40.0).exp()
            elif kind == "peak":
                value = self.softness[at] * value.clamp_min(1e-12).log()
            pooled.append(value)
        return side_by_side(pooled)


def _additive_neutral(measure: Measure) -> float:
    middle = float(measure.anchors[1])
    if measure.pooling == "peak":
        return 1.0  # that of a value of zero
    return math.log(middle) if measure.pooling == "geometric" else middle
