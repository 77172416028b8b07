"""The shape of the conducted beat, by formula."""

from afgpu.dsp.statistics import centre_and_spread, detrend
from afgpu.findings.beat_type import conducted
from afgpu.findings.cuts import QRS, Cuts, Span, slowness
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing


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
