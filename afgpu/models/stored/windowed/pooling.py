"""How what is read off each beat or frame becomes a window's value, in its measure's unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from afgpu.dsp.windows import range_means
from afgpu.findings.inputs import Input


@dataclass(frozen=True, kw_only=True)
class WindowMeasure(Input):
    """An input that pools the reading of the same name. A share is read as such, and given in %.

    A ``peak`` is a soft maximum of values that are not negative: the log of the mean of
    ``exp(sharpness * value)``, over ``sharpness``.
    """

    pooling: Literal["mean", "geometric", "peak"] = "mean"
    sharpness: float = 1.0


geometric = partial(WindowMeasure, pooling="geometric")


def peak(name: str, unit: str, meaning: str, sharpness: float) -> WindowMeasure:
    """Describe a measure that is pooled by a soft maximum."""
    meaning += " (soft maximum)"
    return WindowMeasure(name, unit, meaning, pooling="peak", sharpness=sharpness)


class WindowPooling(nn.Module):
    """Readings by name to the windows' values by name, for those of ``inputs`` that pool one."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        super().__init__()
        measures = [spec for spec in inputs if isinstance(spec, WindowMeasure)]
        self.order = [spec.name for spec in inputs]
        self.kinds = {spec.name: str(spec.pooling) for spec in measures}
        self.sharpness = {spec.name: float(spec.sharpness) for spec in measures}
        self.percent = {spec.name: spec.unit.startswith("%") for spec in inputs}

    def forward(self, readings: dict[str, Tensor], ranges: Tensor) -> dict[str, Tensor]:
        """A reading that no measure names is a plain mean."""
        additive: dict[str, Tensor] = {}
        for name, value in readings.items():
            kind = self.kinds.get(name, "mean")
            if kind == "peak":
                value = (self.sharpness[name] * value).exp()
            additive[name] = value.log() if kind == "geometric" else value
        names = list(additive.keys())
        means = range_means(torch.stack([additive[name] for name in names], -1), ranges)
        pooled = {name: means[..., at] for at, name in enumerate(names)}
        for name, kind in self.kinds.items():
            if kind == "geometric":
                pooled[name] = pooled[name].exp()
            elif kind == "peak":
                pooled[name] = pooled[name].clamp_min(1.0).log() / self.sharpness[name]
        return pooled

    def columns(self, values: dict[str, Tensor]) -> Tensor:
        """Return ``(batch, windows, inputs)``, in the inputs' order and units."""
        scaled = [values[name] * (100 if self.percent[name] else 1) for name in self.order]
        return torch.stack(scaled, -1)
