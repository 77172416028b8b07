"""A user's own findings. They read the gain, which no shipped finding can see."""

import torch

from afgpu.findings import Cuts, Finding, Measure, Reading, Timing, register


@register
class Voltage(Finding):
    measures = (Measure("swing", "mV", anchors=(0.2, 0.5, 1.2), logarithmic=True),)

    def __init__(self, gain: float = 1.0) -> None:
        super().__init__()
        self.gain = gain

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        return {"swing": Reading(self.gain * cuts.scale.abs(), cuts.intact)}


@register
class LowVoltage(Finding):
    measures = (Measure("faint", "log-odds", anchors=(-4, 0, 4), supports="other"),)

    def __init__(self) -> None:
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        torch.nn.init.zeros_(self.layer.weight)
        torch.nn.init.zeros_(self.layer.bias)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        size = (2 * cuts.scale.abs()).log()[..., None]
        return {"faint": Reading(100 * self.layer(size)[..., 0], cuts.intact)}
