"""Whether the conducted beat has an abnormal shape."""

from typing import Any

from torch import Tensor, nn

from afgpu.dsp.normalise import compress
from afgpu.dsp.statistics import centre_and_spread, detrend
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import QRS, Cuts, Span, slowness
from afgpu.findings.disturbance import abnormality_loss
from afgpu.findings.finding import Finding
from afgpu.findings.labels import Labels
from afgpu.findings.layers import linear_of_parts
from afgpu.findings.measures import Measure, Reading
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing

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

    def loss(self, found: dict[str, Reading], labels: Labels) -> Tensor:
        """Beside :class:`Disturbance`, it learns from that finding's loss, which they share."""
        return abnormality_loss(found, labels) * ("disturbed" not in found)


@register
class Conduction(Finding):
    """Shape by formula: how long the template takes from P to QRS, and through the QRS."""

    measures = (
        Measure(
            "pr_interval",
            "ms",
            "from the centre of the template's P wave to R",
            words=("no long PR interval", "a long PR interval"),
            anchors=(120, 155, 195),
            opposes="normal",
        ),
        Measure(
            "qrs_width",
            "ms",
            "spread in time of the template's QRS slope",
            words=("a narrow QRS", "a broad QRS"),
            anchors=(17, 22.5, 30),
            opposes="normal",
            logarithmic=True,
        ),
        Measure(
            "qrs_slowness",
            "ms",
            "area of the template's QRS over its total rise and fall",
            words=("a sharp QRS", "a slurred QRS"),
            anchors=(12, 18, 28),
            opposes="normal",
            logarithmic=True,
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self.qrs, self.before = QRS, Span(-300, -70)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        qrs, weight = self.qrs(cuts.template), cuts.intact * conducted(found)
        bump = 10 * detrend(self.before(cuts.template)).clamp_min(0.0)
        p_centre, _ = centre_and_spread(bump.square().square())
        _, spread = centre_and_spread(qrs.diff().square())
        pr_ms = -self.before.start_ms - self.before.sample_ms * p_centre
        return {
            "pr_interval": Reading(pr_ms, weight),
            "qrs_width": Reading(self.qrs.sample_ms * spread, weight),
            "qrs_slowness": Reading(self.qrs.sample_ms * slowness(qrs), weight),
        }
