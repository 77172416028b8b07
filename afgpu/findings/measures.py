"""What a finding reads off each beat, and how readings are pooled into the rules' inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn

from afgpu.checks import checked
from afgpu.dsp.products import exact_matmul
from afgpu.dsp.windows import window_sums
from afgpu.errors import UsageError
from afgpu.findings.inputs import Input

WIDE_REACH = 16  # beats either side, which makes about the half minute of a hand-held ECG
LOG_ODDS = (-4.0, 0.0, 4.0)
Pooled = Literal["mean", "geometric", "peak", "total"]


class Reading(NamedTuple):
    """A value for each beat, ``(batch, beats)``, and how far it counts, from 0 to 1."""

    value: Tensor
    weight: Tensor


@checked()
@dataclass(frozen=True, kw_only=True)
class Measure(Input):
    """An input of the rules: the reading of the same name, pooled over ``reach`` beats either side.

    ``Measure(name, unit, meaning, anchors=(low, medium, high))`` gives the typical values on which
    the fuzzy sets are first laid; on a ``logarithmic`` scale if they are positive and skewed. A
    high value may only ever add to the class that it ``supports``, or take from the one that it
    ``opposes``. If it names neither, training finds its signs. ``words`` say a low and a high
    value plainly, for reports.

    Readings are pooled as a weighted ``mean``, ``geometric`` mean or ``total``, or as a ``peak``:
    a soft maximum, to which values within ``softness`` of the highest add much. Where no beat
    counts, a mean is the middle anchor, which is evidence of nothing.

    Raises:
        UsageError: If the name, the anchors, the pooling or the reach cannot be used.
    """

    anchors: tuple[float, float, float]
    pooling: Pooled = "mean"
    softness: float = 1.0
    reach: int = WIDE_REACH
    logarithmic: bool = False

    def __post_init__(self) -> None:
        ascending = len(self.anchors) == 3 and self.anchors[0] < self.anchors[1] < self.anchors[2]
        positive = self.logarithmic or self.pooling == "geometric"
        needs = {
            "a name that is one word": self.name.isidentifier(),
            "three anchors that ascend": ascending,
            "anchors above zero, for its logarithms": not positive or min(self.anchors) > 0,
            f"one of the poolings {', '.join(get_args(Pooled))}": self.pooling in get_args(Pooled),
            f"a reach of 0 to {WIDE_REACH} beats": 0 <= self.reach <= WIDE_REACH,
        }
        if unmet := [need for need, met in needs.items() if not met]:
            raise UsageError(f"the measure {self.name!r} needs {unmet[0]}")

    @property
    def reading(self) -> str:
        return self.name.removesuffix("_near")

    @property
    def bears_on(self) -> str:
        """The class that it is evidence about."""
        return self.supports or self.opposes or "af"

    def as_log_odds(self, value: Tensor) -> Tensor:
        """A value as evidence for that class, which is about ±4 at the outer anchors."""
        low, middle, high = self.anchors
        sign = -1 if self.opposes == self.bears_on else 1
        return (value - middle) * (sign * (LOG_ODDS[2] - LOG_ODDS[0]) / (high - low))

    def near(self, reach: int) -> "Measure":
        """The same over a short span, in which the nearest beats count most."""
        span = f"over the nearest {2 * reach + 1} beats" if reach else "at this beat"
        meaning = f"{self.meaning}, {span}"
        return replace(self, name=f"{self.name}_near", meaning=meaning, reach=reach)

    def kernel(self) -> Tensor:
        distance = torch.arange(-WIDE_REACH, WIDE_REACH + 1).abs()
        taper = 1 - distance / (self.reach + 1) if self.reach < WIDE_REACH else torch.ones(1)
        return taper * (distance <= self.reach)


# For sizes, which are positive and skewed; and for what one beat can show, against normal.
geometric_mean = partial(Measure, pooling="geometric", logarithmic=True)
worst_beat = partial(Measure, opposes="normal", pooling="peak", softness=4.0, logarithmic=True)
count_of_beats = partial(Measure, opposes="normal", pooling="total", logarithmic=True)


class Pooling(nn.Module):
    """Readings to the values of ``measures``, around each beat or over given windows.

    Every kind of pooling is a weighted sum, of values that are first made additive.
    """

    kernels: Tensor
    order: Tensor
    softness: Tensor
    priors: Tensor

    def __init__(self, measures: Sequence[Measure]) -> None:
        super().__init__()
        # Measures of a kind lie together, so that each kind takes a few operations in all.
        kinds = [get_args(Pooled).index(measure.pooling) for measure in measures]
        places = torch.tensor(kinds).argsort(stable=True)
        ordered = [measures[at] for at in places.tolist()]
        self.names = [measure.reading for measure in ordered]
        self.counts = [kinds.count(kind) for kind in range(len(get_args(Pooled)))]
        self.prior_beats = 0.05  # the weight of the neutral value
        constants = {
            "kernels": torch.stack([measure.kernel() for measure in ordered]).repeat(2, 1),
            "order": places.argsort(),
            "softness": torch.tensor([one.softness for one in ordered if one.pooling == "peak"]),
            "priors": torch.tensor(list(map(_additive_neutral, ordered))),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, readings: dict[str, Reading]) -> Tensor:
        """Pool the readings about each beat, to ``(batch, beats, measures)``."""
        return self._from_sums(window_sums(self._summands(readings), self.kernels))

    def over(self, readings: dict[str, Reading], beats: Tensor, windows: Tensor) -> Tensor:
        """Pool the readings over windows ``(batch, windows, 2)``, timed as the beats are."""
        return self._from_sums(_sums_over(self._summands(readings), beats, windows))

    def both(self, readings: dict[str, Reading], beats: Tensor, windows: Tensor) -> Tensor:
        """Pool about each beat, then over each window: ``(batch, beats + windows, measures)``."""
        summands = self._summands(readings)
        sums = [window_sums(summands, self.kernels), _sums_over(summands, beats, windows)]
        return self._from_sums(torch.cat(sums, 1))

    def _summands(self, readings: dict[str, Reading]) -> Tensor:
        """Each measure's weighted values, and then each one's weights."""
        values = torch.stack([readings[name].value for name in self.names])
        weights = torch.stack([readings[name].weight for name in self.names])
        mean, geometric, peak, total = values.split(self.counts)
        peak = (peak / self.softness[:, None, None]).clamp(-40.0, 40.0).exp()
        additive = torch.cat([mean, geometric.clamp_min(1e-6).log(), peak, total])
        return torch.cat([additive * weights, weights]).movedim(0, -1).contiguous()

    def _from_sums(self, sums: Tensor) -> Tensor:
        totals, weights = sums.movedim(-1, 0).contiguous().chunk(2)
        means = totals.add(self.priors[:, None, None], alpha=self.prior_beats)
        means = means / (weights + self.prior_beats)
        mean, geometric, peak, _ = means.split(self.counts)
        peak = self.softness[:, None, None] * peak.clamp_min(1e-12).log()
        pooled = [mean, geometric.clamp_max(40.0).exp(), peak, totals.split(self.counts)[3]]
        # Each input's values stay together, as is fastest.
        return torch.cat(pooled).index_select(0, self.order).movedim(0, -1)


def _sums_over(summands: Tensor, beats: Tensor, windows: Tensor) -> Tensor:
    members = (beats[:, None] >= windows[..., :1]) & (beats[:, None] < windows[..., 1:])
    return exact_matmul(members.to(summands.dtype), summands)


def _additive_neutral(measure: Measure) -> float:
    middle = float(measure.anchors[1])
    if measure.pooling == "peak":
        return 1.0  # that of a value of zero
    return math.log(middle) if measure.pooling == "geometric" else middle
