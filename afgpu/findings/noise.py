"""Noise by formula: what no template explains."""

import torch

from afgpu.dsp.statistics import root_mean_square
from afgpu.findings.cuts import QRS, Cuts, Span
from afgpu.findings.finding import Finding
from afgpu.findings.measures import Measure, Reading, geometric_mean
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing

_LIKENESS = Measure(
    "qrs_likeness",
    "",
    "correlation of each QRS with its neighbours'",
    words=("beats that differ in shape", "beats of one shape"),
    anchors=(0.62, 0.8, 0.97),
    opposes="noisy",
)
_WANDER = geometric_mean(
    "wander",
    "% of R",
    "what is left of a beat once the template is taken away",
    words=("a steady baseline", "a wandering baseline"),
    anchors=(4, 14, 45),
    supports="noisy",
)


@register
class Mismatch(Finding):
    """Noise by formula. Ventricular beats are expected to differ, and count little."""

    measures = (
        _LIKENESS.near(4),
        _WANDER.near(6),
        geometric_mean(
            "residue",
            "% of R",
            "the slope of what is left before the QRS",
            words=("a quiet baseline", "a restless baseline"),
            anchors=(0.9, 3.2, 11),
            supports="noisy",
        ),
        geometric_mean(
            "qrs_prominence",
            "",
            "slope of the QRS over that of the rest of the beat",
            words=("beats that hardly stand out", "beats that stand out"),
            anchors=(1.4, 3, 7),
            opposes="noisy",
        ),
        Measure(
            "r_variation",
            "%",
            "difference in size between each QRS and its template",
            words=("beats of one size", "beats of varying size"),
            anchors=(4, 15, 50),
            supports="noisy",
            logarithmic=True,
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self.qrs, self.before, self.after = QRS, Span(-260, -70), Span(110, 260)

    def forward(self, timing: Timing, cuts: Cuts, found: dict[str, Reading]) -> dict[str, Reading]:
        left = cuts.own - cuts.template
        weight = cuts.intact * (1 - 0.7 * found["v_beats"].value)
        beside = [self.before(cuts.own).diff(), self.after(cuts.own).diff()]
        rest = root_mean_square(torch.cat(beside, -1))
        size = root_mean_square(self.qrs(cuts.own)) / root_mean_square(self.qrs(cuts.template))
        return {
            "qrs_likeness": Reading(cuts.likeness, weight),
            "residue": Reading(100 * root_mean_square(self.before(left).diff()), weight),
            "wander": Reading(100 * root_mean_square(left), weight),
            "qrs_prominence": Reading(root_mean_square(self.qrs(cuts.own).diff()) / rest, weight),
            "r_variation": Reading(100 * size.log().abs().clamp_max(1.0), weight),
        }
