"""A network that judges the shape of a beat's template."""

from typing import Any

from torch import nn

from afgpu.dsp.normalise import compress
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing
from afgpu.models.stored.layers import linear_of_parts

_P_TO_T = Span(-320, 440)


@register
class AbnormalShape(Finding):
    """A network that sees the template beat, and no timing."""

    name = "shape"
    measures = (
        Measure(
            "abnormal_shape",
            "log-odds",
            "the conducted beat's shape is abnormal",
            words=("a normal beat shape", "an abnormal beat shape"),
            anchors=(-4.0, -1.0, 2.0),
            opposes="normal",
        ),
    )

    def __init__(self, width: int = 48, stride: int = 0) -> None:
        super().__init__(stride)
        self.p_to_t = _P_TO_T
        self.network: Any = nn.Sequential(
            nn.Linear(2 * _P_TO_T.size - 1, width),
            nn.ReLU(),
            nn.Dropout(0.2),
            nn.Linear(width, width // 2),
            nn.ReLU(),
            nn.Linear(width // 2, 1),
        )

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        template = self.p_to_t(cuts.template)
        waves = [compress(6 * template), compress(template.diff().mul_(25))]
        hidden = linear_of_parts(self.network[0].weight, self.network[0].bias, waves)
        for at, layer in enumerate(self.network):
            hidden = layer(hidden) if at else hidden
        log_odds = hidden[..., 0].float()
        return {"abnormal_shape": Reading(log_odds, cuts.intact * conducted(found))}
